"""How near tuning comes to the best state and to the peak, in how much bench time, and how a search compares."""

import tempfile
from contextlib import chdir, redirect_stderr
from functools import partial
from io import StringIO
from unittest.mock import patch

import numpy as np
from fibrebench import CASES, FibreBench, mirrors, plugged_in, tune
from firstday import MOTIONS
from helpers import STATE, save
from measuring import Figure, in_parallel
from otherbench import ACROSS, LAB, PLATES
from scipy.optimize import minimize

import labctl
from labctl.bench.motion import path_s
from labctl.campaign import launch
from labctl.flags.campaign import NightOptions
from labctl.sequencer.engine import Engine
from labctl.tomography import states
from labctl.tuning.confirmation import in_bases_of

BENCHES = range(30)
TARGETS = {"source": ("Phi+", "Phi-", "0.8HH+0.6iVV"), "everything": ("Phi+", STATE, "psi4")}
OTHERS = {"source": "HH+iVV", "everything": "0.5HV-0.87iVH"}
MOST_SEARCH_S = 4 * 3600


def target_of(case, seed):
    return TARGETS.get(case, ("Phi+", "Psi-", "psi4"))[seed % 3]


def scratched(function):
    """Run a function in a folder of its own, and keep its announcements out of the figures."""
    with tempfile.TemporaryDirectory(dir=".") as scratch, chdir(scratch), redirect_stderr(StringIO()):
        return function()


def tuned(case, changes, seed):
    """Return the loss, the minutes, the report's miss in errors, the loss of another state, and any warning."""

    def trial():
        bench, target, other = (
            FibreBench.random(seed, **CASES[case], **changes),
            target_of(case, seed),
            OTHERS.get(case, "Psi+"),
        )
        result, seconds = tune(bench, target=target)
        reached, best = bench.fidelity(target), bench.best_fidelity(target)
        with plugged_in(bench) as path, labctl.open_bench(path, calibration="calibrations/b.yaml") as opened:
            try:
                opened.move(state=other)
                other_loss = bench.best_fidelity(other) - bench.fidelity(other)
            except labctl.InputError:  # Between two fibres, a state may be out of reach.
                other_loss = np.nan
        miss = (result.fidelity - reached) / result.errors.fidelity
        return best - reached, seconds / 60, miss, other_loss, bool(result.warnings)

    return scratched(trial)


def figures(title, case, most_min=None, aim_min=None, **changes):
    loss, minutes, miss, other, warned = np.array(in_parallel(partial(tuned, case, changes), BENCHES)).T
    is_required = most_min is not None
    yield Figure(f"{title}: loss, median", np.median(loss), most=0.002 if is_required else None, note="aim 0.0005")
    yield Figure(f"{title}: loss, worst", loss.max(), most=0.006 if is_required else None, note="aim 0.002")
    yield Figure(f"{title}: minutes, median", np.median(minutes), note=f"aim {aim_min}" if aim_min else "")
    yield Figure(f"{title}: minutes, worst", minutes.max(), most=most_min)
    yield Figure(f"{title}: reported within two errors", np.mean(np.abs(miss) < 2), least=0.9 if is_required else None)
    yield Figure(f"{title}: reported less true, in errors, median", np.median(miss))
    note = f"worst {np.nanmax(other):.4f}; {np.isnan(other).sum()} refused"
    yield Figure(f"{title}: loss of another state, median", np.nanmedian(other), note=note)
    yield Figure(f"{title}: results with a warning", warned.sum())


def targets():
    yield from figures("Fibres before", "before", 6, 3)
    yield from figures("The source's controls", "source", 9, 4)
    yield from figures("Fibres after", "after", 14, 6)


def harder():
    yield from figures("Every control, fibres on both sides", "everything")
    yield from figures("Fibres before, four detectors", "before", pairs=ACROSS, efficiency=(0.2, 0.16, 0.2, 0.23))
    # The model lacks the second harmonic and the diattenuation, and without a calibration knows none of the rest.
    flaws = {
        "wedge": dict.fromkeys(PLATES, (0.02, 50)),
        "twice_around": dict.fromkeys(PLATES, (0.01, 20)),
        "diattenuation": dict.fromkeys(PLATES, 0.005),
        "eccentric": dict.fromkeys(PLATES, (0.25, 100)),
        "pair_flicker": 0.03,
    }
    yield from figures("Fibres before, analysers with unknown flaws", "before", **flaws)
    yield from figures("The same, and polarisers that leak", "before", **flaws, leak=(0.005, 0.005))


class Reached(Exception):
    pass


def searched_s(bench, axes, cost, is_reached, step, seed):
    """Return the bench time that Nelder and Mead's simplex needs, restarted with a longer dwell whenever it stalls.

    ``cost(dwell_s)`` counts where the axes stand, and returns what is minimised and the time that this took. The search
    is stopped the moment that its best place is truly good enough, which no lab could know.
    """
    spent_s, dwell_s, rng = 0.0, 0.5, np.random.default_rng(seed)
    best = {"cost": np.inf, "place": np.array([bench.commanded[role] for role in axes])}

    def evaluate(place):
        nonlocal spent_s
        at = dict(zip(axes, place, strict=True))
        spent_s += path_s(dict.fromkeys(axes, MOTIONS["deg"]), bench.commanded, [at])[0]
        for role, x in at.items():
            bench.move(role, x)
        value, seconds = cost(dwell_s)
        spent_s += seconds
        if value < best["cost"]:
            best.update(cost=value, place=place.copy())
            if is_reached():
                raise Reached
        if spent_s > MOST_SEARCH_S:
            raise Reached
        return value

    try:
        while True:
            ways = np.linalg.qr(rng.normal(size=(len(axes), len(axes))))[0]
            simplex = best["place"] + np.vstack([np.zeros(len(axes)), step * ways])
            best["cost"] = np.inf
            options = {"initial_simplex": simplex, "xatol": step / 10, "fatol": np.inf, "maxfev": 25 * len(axes)}
            minimize(evaluate, simplex[0], method="Nelder-Mead", options=options)
            dwell_s, step = min(2 * dwell_s, 16), max(step / 2, 1.0)
    except Reached:
        return spent_s


def against_search(case, seed):
    """Return the time of a search on three dark projectors over the tuning's, and whether it gave up."""
    target = target_of(case, 3 * (seed // 3) + seed % 2)  # a Bell state, for which those are enough

    def trial():
        bench = FibreBench.random(seed, **CASES[case])
        _, tuning_s = tune(bench, target=target)
        reached, bench = bench.fidelity(target), FibreBench.random(seed, **CASES[case])
        with plugged_in(bench) as path, labctl.open_bench(path) as opened:
            stops = [opened.targets(in_bases_of(states.parse(target), label)) for label in ("HV", "DA", "LL")]

        def cost(dwell_s):
            stops.reverse()  # Its first stop is then where the analysers stand.
            total, moving_s = 0, path_s(dict.fromkeys(PLATES, MOTIONS["deg"]), bench.commanded, stops).sum()
            for stop in stops:
                for role, x in stop.items():
                    bench.move(role, x)
                total += bench.count(dwell_s).coincidences
            return total / dwell_s, moving_s + 3 * dwell_s

        search_s = searched_s(bench, bench.axes, cost, lambda: bench.fidelity(target) >= reached, 20.0, seed)
        return search_s / tuning_s, search_s > MOST_SEARCH_S

    return scratched(trial)


def nelder_mead():
    for case in ("before", "source", "after"):
        ratio, gave_up = np.array(in_parallel(partial(against_search, case), BENCHES)).T
        note = f"aim 10; {gave_up.sum():.0f} searches gave up"
        yield Figure(f"Nelder-Mead's time over the tuning's, {case}, median", np.median(ratio), least=4, note=note)


def climbed(axes, share, seed):
    def trial():
        bench, names = mirrors(seed, axes, share)
        _, seconds = tune(bench, maximise="rate", axes=names)
        return bench.coupling(bench.optic), seconds / 60

    return scratched(trial)


def by_scipy(method, seed):
    """Return the share at which one of SciPy's optimisers ends, with counts of 1 s and at most 60 of them."""
    bench, names = mirrors(seed)

    def cost(place):
        for role, x in zip(names, place, strict=True):
            bench.move(role, x)
        return -bench.count(1.0).coincidences

    options = {"maxfev": 60} | (
        {"initial_simplex": [[0, 0], [2, 0], [0, 2]]} if method == "Nelder-Mead" else {"initial_tr_radius": 2}
    )
    return bench.coupling(dict(zip(names, minimize(cost, [0, 0], method=method, options=options).x, strict=True)))


def peaks():
    for axes in (2, 4):
        share, minutes = np.array(in_parallel(partial(climbed, axes, 1 / 3), BENCHES)).T
        yield Figure(f"{axes} mirror axes: share, median", np.median(share), least=0.97, note="aim 0.99")
        yield Figure(f"{axes} mirror axes: share, worst", share.min(), least=0.97, note="aim 0.99")
        yield Figure(f"{axes} mirror axes: minutes, median", np.median(minutes), note="aim 2")
        yield Figure(f"{axes} mirror axes: minutes, worst", minutes.max(), most=6)
    for start in (0.99, 0.9999):
        share, _ = np.array(in_parallel(partial(climbed, 2, start), BENCHES)).T
        yield Figure(f"From {start} of the peak: the most that was lost", max(start - share.min(), 0))
    for method in ("Nelder-Mead", "COBYQA"):
        share = [by_scipy(method, seed) for seed in BENCHES]
        yield Figure(f"SciPy's {method} on 2 axes: share, median", np.median(share), note=f"worst {min(share):.3f}")


def night(tunings, seed):
    """Return the worst loss at any point of a run, and the share of the night that went into tuning."""

    def trial():
        bench, losses = FibreBench.random(seed, **CASES["before"], wander_deg=6.0), []
        best, measure = bench.best_fidelity("Phi+"), Engine.measure  # The plates reach it through any fibres.

        def watched(engine, step):
            point = measure(engine, step)
            if step.dwell_s == 15:
                losses.append(best - bench.fidelity("Phi+"))
            return point

        with plugged_in(bench) as path, patch.object(Engine, "measure", watched):
            keys = {"states": ["Phi+"], "sequences": ["standard"], "repeats": 44, "dwell_s": 15, "tune": tunings(best)}
            folder = launch.launch(NightOptions(save("n.yaml", **keys), bench=path, report=False))
        spent_s = sum(each["counting_s"] + each["moving_s"] for each in folder.logbook().upkeep["tune"].values())
        return max(losses), spent_s / LAB["clock"].monotonic()

    return scratched(trial)


def at_intervals(best):
    return {"every_min": 30}


def on_falling(best):
    return {"below": round(float(best) - 0.008, 4)}


def at_the_start(best):
    return {"at_start": True}


def nights():
    for tunings, benches, most in ((at_intervals, 30, 0.02), (on_falling, 30, 0.02), (at_the_start, 10, None)):
        worst, share = np.array(in_parallel(partial(night, tunings), range(benches))).T
        title = f"{benches} nights, tuned {tunings.__name__.replace('_', ' ')}"
        yield Figure(f"{title}: worst loss, median", np.median(worst), note="aim 0.01" if most else "")
        yield Figure(f"{title}: worst loss of all", worst.max(), most=most)
        yield Figure(f"{title}: share of the time in tuning", np.mean(share))


BENCHMARKS = [targets, harder, nelder_mead, peaks, nights]
