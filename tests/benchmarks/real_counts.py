"""Counts that fit no state: error bars that cover, the cause, and self-calibration."""

import tracemalloc
from collections import Counter
from functools import partial

import faults
import numpy as np
from helpers import PREPARERS, Trial, bench_like, concurrence, distance, random_ket, written
from measuring import Figure, in_parallel, seconds

import labctl
from labctl.tomography.states import parse

PAPER = [f"paper:{number}" for number in range(1, 18)]


def _standard(name, **flags):
    return labctl.reconstruct(name, protocol="standard", **flags)


def paper():
    left_out = []
    for half in (0, 1):
        labctl.self_calibrate(PAPER[half::2], out=f"{half}.yaml", report=False)
        left_out += [
            _standard(name, calibration=f"{half}.yaml", resamples=0).fit.deviance for name in PAPER[1 - half :: 2]
        ]
    nominal = [_standard(name) for name in PAPER]
    note = f"nominal {np.median([each.fit.deviance for each in nominal]):.0f}"
    yield Figure(
        "The paper, standard: median deviance of the half that was left out", np.median(left_out), most=70, note=note
    )
    labctl.self_calibrate(PAPER, out="all.yaml", report=False)
    purities = [_standard(name, calibration="all.yaml", resamples=0).purity for name in PAPER]
    low, high = np.array([each.intervals.purity for each in nominal]).T
    note = f"median purity {np.median([each.purity for each in nominal]):.3f}, then {np.median(purities):.3f}"
    yield Figure(
        "Nominal intervals that hold the self-calibrated purity",
        sum((low <= purities) & (purities <= high)),
        14,
        note=note,
    )
    yield Figure("Their median half-width", np.median(high - low) / 2, most=0.07)
    for name, results in (("standard", nominal), ("all rows", map(labctl.reconstruct, PAPER))):
        yield Figure(
            f"States whose cause is the analysers, {name}", sum(each.fit.cause == "analyser" for each in results)
        )
    for calibration in (None, "all.yaml"):
        apart = [
            {(p.first, p.second): p.trace_distance for p in labctl.compare(n, calibration=calibration).pairs}
            for n in PAPER
        ]
        note = f"standard to jkmw {np.median([each['standard', 'jkmw'] for each in apart]):.3f}"
        yield Figure(
            f"Median distance between two protocols, calibration {calibration}",
            np.median([[*each.values()] for each in apart]),
            note=note,
        )


def _holds(result, rho):
    true = {"purity": np.vdot(rho, rho).real, "concurrence": concurrence(rho)}
    held = [
        [each[name][0] - 1e-9 <= value <= each[name][1] for name, value in true.items()]
        for each in (result.intervals, result.counting_intervals)
    ]
    return not result.fit.passed, *held[0], *held[1], result.fit.cause == "analyser"


def _misaligned_table(by_plates, seed):
    rng = np.random.default_rng(seed)
    rho = faults.some_state(rng)
    counts = faults.drawn(
        rng, faults.means(rho, 10 ** rng.uniform(3.4, 4.7), faults.misaligned(rng, by_plates=by_plates))
    )
    return _holds(labctl.reconstruct(counts), rho)


def _misaligned_scan(sequence, seed):
    rng = np.random.default_rng(seed)
    flaws = {
        role: {
            "zero_error": rng.uniform(1, 3) * float(rng.choice([-1, 1])),
            "retardance_error": rng.uniform(-0.02, 0.02),
        }
        for role in ("qwp_a", "hwp_a", "qwp_b", "hwp_b")
    }
    bench = bench_like("ideal", f"{seed}.yaml", PREPARERS, simulation={"flaws": flaws})
    state = written(random_ket(rng)) if seed % 2 else f"psi{seed % 17 + 1}"
    result, rho, _ = Trial(sequence, bench, state, mix=0.05, dwell_s=20).take(seed, resamples=500)
    return result, rho, state


def _misaligned_run(sequence, seed):
    return _holds(*_misaligned_scan(sequence, seed)[:2])


def coverage():
    cases = {
        "tables, plates out": partial(_misaligned_table, True),
        "tables, each setting out": partial(_misaligned_table, False),
        "runs of standard": partial(_misaligned_run, "standard"),
        "runs of optimal": partial(_misaligned_run, "optimal"),
    }
    for name, case in cases.items():
        found = np.array(in_parallel(case, range(100)))
        purity, entanglement, *counting, named = 100 * found[found[:, 0], 1:].mean(axis=0)
        note = f"{found[:, 0].sum()} of 100 fits fail, {named:.0f}% blame the analysers; counting alone "
        yield Figure(
            f"Analysers 1 to 3 degrees out, {name}: purity held, %", purity, 85, note=f"{note}{counting[0]:.0f}%"
        )
        yield Figure("The same, concurrence held, %", entanglement, 85, note=f"counting alone {counting[1]:.0f}%")


def _quoted_and_real(result, ket, rho):
    """Return whether the fit fails, and the quoted and the real errors of the fidelity and of the matrix."""
    of_fidelity = result.errors.fidelity, abs(result.fidelity - (ket.conj() @ rho @ ket).real)
    return not result.fit.passed, *of_fidelity, np.linalg.norm(result.errors.rho), np.linalg.norm(result.rho - rho)


def _short_table(rows, spoiler, seed):
    counts, ket, rho = faults.few_rows(rows, spoiler, seed)
    return _quoted_and_real(labctl.reconstruct(counts, target=written(ket), resamples=100), ket, rho)


def _short_run(sequence, seed):
    result, rho, state = _misaligned_scan(sequence, seed)
    return _quoted_and_real(result, parse(state), rho)


def few_rows():
    cases = {f"{n} rows, {name}": partial(_short_table, n, name) for n in faults.FEW_ROWS for name in faults.SPOILERS}
    cases |= {f"Runs of {name}, plates": partial(_short_run, name) for name in ("jkmw", "mub")}
    for name, case in cases.items():
        found = np.array(in_parallel(case, range(200)))
        failed = found[found[:, 0] > 0, 1:]
        quoted, real, quoted_of_rho, real_of_rho = np.sqrt(np.mean(failed**2, axis=0))
        note = f"{len(failed)} fail; really {real:.3f}; for the matrix {quoted_of_rho / real_of_rho:.2f}"
        yield Figure(f"{name}: the fidelity's quoted error over its real one", quoted / real, 0.7, 3, note)


def _named(cause, seed):
    return labctl.reconstruct(faults.planted(cause, seed)[0], resamples=0).fit.cause


def causes():
    for cause in faults.CAUSES:
        named = Counter(filter(None, in_parallel(partial(_named, cause), range(200))))
        yield Figure(
            f"Planted {cause}: failed fits that are named rightly, %",
            100 * named[cause] / named.total(),
            85,
            note=str(dict(named)),
        )


def _relearnt(is_flawed, seed):
    rng = np.random.default_rng(seed)
    arms = faults.misaligned(rng, by_plates=False) if is_flawed else (faults.PHOTON, faults.PHOTON)
    truths = [faults.some_state(rng, (0, 0.05)[seed % 2]) for _ in range(16)]
    tables = [faults.drawn(rng, faults.means(rho, 5000, arms)) for rho in truths]
    learnt = labctl.self_calibrate(tables[:8], out=(out := f"{is_flawed}{seed}.yaml"), report=False)
    errors = [
        np.mean(
            [
                distance(labctl.reconstruct(t, calibration=c, resamples=0).rho, rho)
                for t, rho in zip(tables, truths, strict=True)
            ]
        )
        for c in (None, out)
    ]
    return errors[1] / errors[0], learnt.confirmed


def eight_states():
    for name, is_flawed in (("Clean", False), ("Misaligned", True)):
        ratio, confirmed = np.array(in_parallel(partial(_relearnt, is_flawed), range(30))).T
        note = f"median {np.median(ratio):.2f}, {confirmed.sum():.0f} of 30 confirmed"
        yield Figure(f"{name} counts of eight states: worst error after over before", ratio.max(), most=1.1, note=note)


def speed():
    few_s = seconds(partial(labctl.self_calibrate, PAPER, out="few.yaml", report=False), 3)
    yield Figure("Self-calibrating 17 states, seconds", few_s, most=20)
    many = partial(labctl.self_calibrate, PAPER * 10, out="many.yaml", report=False)
    yield Figure("170 states, times as long", seconds(many) / few_s, most=12)
    tracemalloc.start()
    many()
    yield Figure("170 states, peak MB", tracemalloc.get_traced_memory()[1] / 1e6, most=500)
    tracemalloc.stop()
    yield Figure(
        "The slowest whole reconstruct of the paper's, seconds",
        max(seconds(partial(labctl.reconstruct, name), 3) for name in PAPER),
        most=0.3,
    )


BENCHMARKS = paper, coverage, few_rows, causes, eight_states, speed
