"""How close a calibrated bench comes to a perfect one."""

import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from helpers import STATE, Trial, bench_like, concurrence, distance, noisy, save
from measuring import Figure, in_parallel
from otherbench import ACROSS, OtherBench, Scans, best_frame, mean_error

import labctl
from labctl.records.runfolder import RunFolder
from labctl.tomography.states import parse

STATES = ("psi1", "psi4", "psi7", "psi13", "psi15", STATE)
MIXES = {"5% noise": 0.05, "pure": 0.0}


def _calibrate(bench, seed):
    return labctl.calibrate(bench=bench, simulate=True, seed=seed, out=f"{Path(bench).stem}.{seed}.yaml", report=False)


def _errors(bench, calibration, seeds, sequence="optimal"):
    return [
        np.mean([Trial(sequence, bench, s, calibration, mix).error(seeds) for s in STATES]) for mix in MIXES.values()
    ]


def _asked_for(bench, calibration, seeds):
    trials = {state: Trial("optimal", bench, state, calibration, 0.05) for state in STATES}
    return np.mean(
        [distance(trial.take(seed)[0].rho, noisy(parse(s), 0.05)) for s, trial in trials.items() for seed in seeds]
    )


def _bundled(bench, seed):
    began = time.process_time()
    calibration, computing_s = _calibrate(bench, seed), time.process_time() - began
    points, seeds = RunFolder(Path(f"{bench}.{seed}-0001")).ledger().points.values(), range(5 * seed, 5 * seed + 5)
    minutes = sum(point.seconds + point.motion_s for point in points) / 60
    return *_errors(bench, calibration, seeds), _asked_for(bench, calibration, seeds), minutes, computing_s


def bundled():
    ideal = _errors("ideal", None, range(50))
    for bench in ("realistic", "worn"):
        found = np.array(in_parallel(partial(_bundled, bench), range(8)))
        (noisy_error, pure_error, asked), (minutes, computing_s) = found[:, :3].mean(axis=0), found[:, 3:].max(axis=0)
        yield Figure(f"{bench}, uncalibrated over ideal", _errors(bench, None, range(2))[0] / ideal[0], 2)
        yield Figure(
            f"{bench}, calibrated over ideal", noisy_error / ideal[0], most=1.25 if bench == "realistic" else 1.6
        )
        yield Figure(
            f"{bench}, the same for pure states", pure_error / ideal[1], note=f"ideal: {ideal[0]:.4f}, {ideal[1]:.4f}"
        )
        yield Figure(
            f"{bench}, distance to the state asked for", asked / ideal[0], most=1.2 if bench == "realistic" else None
        )
        yield Figure(f"{bench}, longest calibration, minutes", minutes, most=30)
        yield Figure(f"{bench}, longest computing, seconds", computing_s, most=30)


# Each kind of bench: how it differs from the plain draw, and the most that its median and its worst error may be.
KINDS = {
    "HH": ({}, 1.25, 1.5),
    "any_angle": ({"any_angle": True}, 1.25, 1.5),
    "entangled": ({}, 1.4, None),
    "flicker": ({"flicker": 0.03}, 1.6, None),
    "no_singles": ({"has_singles": False}, None, None),
    "no_singles_flicker": ({"has_singles": False, "flicker": 0.03}, 1.6, None),
    "bright": ({"pair_hz": 2.5e6}, None, None),
    "dual": ({"pairs": (*ACROSS, "A-A2", "B-B2"), "flicker": 0.03}, None, None),
}


def _random_bench(kind, seed):
    """Return the mean error, and for each scan: a false alarm, misled, and whether two intervals held."""
    bench = OtherBench.drawn(seed, **KINDS[kind][0])
    path, state = bench.plug_in(f"{kind}{seed}.yaml"), "Phi+" if kind == "entangled" else None
    bench.emit(state or "HH", 0.04 * bool(state))
    calibration = labctl.calibrate(bench=path, state=state, out=f"{kind}{seed}.cal.yaml", report=False)
    scans = Scans(bench, path, calibration=calibration)
    taken = [scans.take(each, resamples=200) for each in STATES * 4]
    frame = best_frame(
        [(r.rho, truth) for r, truth in taken], turns=bool(state), mirrors=bool(state) or kind == "any_angle"
    )
    verdicts = []
    for result, truth in taken:
        off, errors = result.rho - frame(truth), result.errors.rho
        sigmas = max((np.abs(part(off)) / np.maximum(part(errors), 1e-9)).max() for part in (np.real, np.imag))
        true = {"purity": np.vdot(truth, truth).real, "concurrence": concurrence(truth)}
        held = [result.intervals[name][0] - 1e-9 <= value <= result.intervals[name][1] for name, value in true.items()]
        verdicts.append((not result.fit.passed, result.fit.passed and sigmas > 4, *held))
    error = np.mean([distance(result.rho, frame(truth)) for result, truth in taken])
    return error, bool(calibration.warnings), *np.mean(verdicts, axis=0)


def _random_benches(kind):
    changes, median, worst = KINDS[kind]
    flawless = OtherBench(**{key: value for key, value in changes.items() if key in ("pair_hz", "pairs")})
    ideal = mean_error(Scans(flawless, flawless.plug_in()), STATES, 50)
    found = np.array(in_parallel(partial(_random_bench, kind), range(30)))
    doubted, alarms, misled, purity, entanglement = 100 * found[:, 1:].mean(axis=0)
    yield Figure(
        f"{kind}: error over ideal, median", np.median(found[:, 0]) / ideal, most=median, note=f"ideal {ideal:.4f}"
    )
    yield Figure(
        f"{kind}: error over ideal, worst", found[:, 0].max() / ideal, most=worst, note=f"seed {found[:, 0].argmax()}"
    )
    yield Figure(f"{kind}: scans that pass with an element four errors off, %", misled, most=2)
    yield Figure(f"{kind}: false alarms, %", alarms, most=5, note=f"{doubted:.0f}% of the calibrations had a doubt")
    yield Figure(f"{kind}: intervals that hold the purity, %", purity, 90)
    yield Figure(f"{kind}: intervals that hold the concurrence, %", entanglement, 90)


def _named(kind):
    benchmark = partial(_random_benches, kind)
    benchmark.__name__ = kind
    return benchmark


def _with_window(waves, has_singles, seed):
    """Return whether the calibration said that it does not fit, and else the share of scans that misled."""
    bench = OtherBench.drawn(seed, has_singles=has_singles, bell_window=(10 + 37 * seed, waves))
    path = bench.plug_in(f"window{seed}.yaml")
    try:
        calibration = labctl.calibrate(bench=path, out=f"window{waves}{has_singles}{seed}.yaml", report=False)
    except labctl.LabctlError:
        return 1, 0
    if calibration.warnings:
        return 1, 0
    scans = Scans(bench, path, calibration=calibration)
    taken = (scans.take(state, resamples=200) for state in STATES * 2)
    return 0, np.mean([r.fit.passed and (np.abs(r.rho - truth) > 4 * np.abs(r.errors.rho)).any() for r, truth in taken])


def window():
    for waves, has_singles in product((0.01, 0.03, 0.1), (True, False)):
        said, misled = 100 * np.mean(in_parallel(partial(_with_window, waves, has_singles), range(8)), axis=0)
        name = (
            f"A window of {waves} waves in Bell mode, {'with' if has_singles else 'no'} singles: misled in silence, %"
        )
        yield Figure(name, misled, most=2, note=f"{said:.0f}% of the calibrations said so")


def drift():
    corrected = save("references.yaml", protocol="optimal", reference={"every": 7})
    passes = save("passes.yaml", protocol="optimal", passes=2)
    steady = _errors("ideal", None, range(30))
    for name, sequence, most in (
        ("uncorrected", "optimal", None),
        ("references", corrected, 1.25),
        ("two passes", passes, 1.25),
    ):
        period_s = 2 * np.pi * labctl.plan(sequence, state=STATE).total_s / 0.1
        bench = bench_like("ideal", "drifting.yaml", simulation={"rate_drift": -1, "drift_period_s": period_s})
        for mix, error, base in zip(MIXES, _errors(bench, None, range(30), sequence), steady, strict=True):
            yield Figure(f"10% drift, {name}, over no drift, {mix}", error / base, most=most)


BENCHMARKS = bundled, *map(_named, KINDS), window, drift
