"""That the counter's gate is as long as it says, and holds only light from after the move. No model is needed."""

from collections.abc import Sequence

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.bench.benchfile import Bench
from labctl.bench.station import Station
from labctl.commissioning.findings import Finding, Outcome
from labctl.records.entries import Point
from labctl.tomography.operators import Array

_SIGMAS = 5.0
_LEAST_SHARE = 0.04  # A smaller error in a gate this short is lost in a scan's longer ones.
_STEP_SCATTER = 0.1  # of a step in the rate. Without it, one dark setting after a bright one would decide alone.


def time_gates(station: Station, dwell_s: float) -> Outcome:
    """Compare a short and a long gate with the PC's clock. What both take beyond their length cancels."""
    long_s = min(2 * dwell_s, getattr(station.devices["counter"], "max_gate_s", dwell_s))

    def timed(seconds: float) -> tuple[float, float]:
        began = station.clock.monotonic()
        return station.count(seconds).seconds, station.clock.monotonic() - began

    jitter_s = 0.05 * station.clock.pace + min(station.bench.counter.overhead_s(long_s), 0.3)
    for _ in range(2):  # A PC that stalls can only make a gate seem longer, so a long one is timed again.
        (short_s, short_took_s), (claimed_s, took_s) = timed(long_s / 8), timed(long_s)
        excess_s = (took_s - short_took_s) - (claimed_s - short_s)
        if excess_s < 0.05 * claimed_s + jitter_s:
            break
    found = Outcome(measured={"counter": {"gate_s": claimed_s, "took_s": round(took_s, 3)}})
    text = f"The counter took {took_s:.2f} s over a gate that it calls {claimed_s:g} s long."
    if took_s < 0.1 * claimed_s:
        found.warnings.append(f"{text} A real counter that answers at once gives light from before it was asked.")
    elif excess_s > 0.2 * claimed_s + jitter_s or took_s < 0.9 * claimed_s - 0.02:
        found.findings.append(
            Finding.of("counter", "gate", f"{text} Check the unit of time in its commands or its code.")
        )
    elif excess_s > 0.05 * claimed_s + jitter_s:
        found.warnings.append(f"{text} If that is not time spent on reading it out, its rates are too high.")
    return found


def dead_inputs(bench: Bench, points: Sequence[Point]) -> Outcome:
    singles = {name: sum(point.reading.singles[name] or 0 for point in points) for name in bench.detectors}
    silent = [name for name, count in singles.items() if not count] if any(singles.values()) else []
    text = (
        "Nothing comes in where the file has the detector {}. Check its cable, power and threshold, and the channels."
    )
    return Outcome([Finding.of("counter", "inputs", text.format(name)) for name in silent])


def compare_gates(bench: Bench, points: Sequence[Point]) -> Outcome:
    """Each setting has a short gate and then a long one, whose rates should agree.

    Their difference is fitted as  first − second = offset · rate + stale · (the rate at the setting before − rate).
    """
    first, second = (PointArrays(bench, points[n::2]) for n in range(2))
    counts = [np.hstack([each.pairs, np.nan_to_num(each.singles)]) for each in (first, second)]
    seconds = [each.seconds[:, None] for each in (first, second)]
    rates = (counts[0] + counts[1]) / (seconds[0] + seconds[1])
    drops = np.vstack([rates[:1], rates[:-1]]) - rates  # from the setting before
    variances = (rates + 1) * (1 / seconds[0] + 1 / seconds[1]) + (0.04 * rates) ** 2
    errors = np.sqrt(variances + (_STEP_SCATTER * drops) ** 2)
    differences = (counts[0] / seconds[0] - counts[1] / seconds[1]) / errors
    terms = np.stack([rates, drops], axis=-1) / errors[..., None]
    (offset, stale), (offset_error, stale_error) = _regression(differences, terms)
    if abs(stale) > max(_SIGMAS * stale_error, _LEAST_SHARE):
        key = "latency_s" if hasattr(bench.counter, "latency_s") else "each plate's settle_s"
        text = (
            f"The counter gives light from before a move: a gate straight after one differs from the next by "
            f"{abs(stale):.0%} of the change. Have it start a fresh gate for each count, or raise {key}."
        )
        return Outcome([Finding.of("counter", "stale", text)])
    if abs(offset) > max(_SIGMAS * offset_error, _LEAST_SHARE):
        ratio = (counts[0].sum() / seconds[0].sum()) / (counts[1].sum() / seconds[1].sum())
        text = (
            f"The counter's gate is not as long as it says: a short one gives {ratio:.2f} times the rate of a long "
            "one. Check that it takes the gate that is asked for, and returns counts and not rates."
        )
        return Outcome([Finding.of("counter", "gate", text)])
    return Outcome()


def _regression(values: Array, terms: Array) -> tuple[Array, Array]:
    """Return the least-squares sizes of the terms, and their errors.

    A flicker moves all the counts of a setting together, so the errors come from how whole settings scatter.
    """
    inverse = np.linalg.pinv(np.einsum("nci,ncj->ij", terms, terms))
    sizes = inverse @ np.einsum("nci,nc->i", terms, values)
    pulls = np.einsum("nci,nc->ni", terms, values - terms @ sizes) @ inverse
    return sizes, np.sqrt(np.maximum(np.square(pulls).sum(axis=0), np.diag(inverse)))
