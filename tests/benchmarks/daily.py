"""A bench in daily use: fresh from its calibration, checked, changed, and amended."""

import copy
import shutil
from functools import partial
from pathlib import Path

import numpy as np
from calibration import STATES
from helpers import distance
from measuring import Figure, in_parallel
from otherbench import ACROSS, OtherBench, Scans, mean_error

import labctl
from labctl.records.calibrationfile import load_calibration
from labctl.records.runfolder import RunFolder

BENCHES, CHECKS = 30, 5
# By the number of detectors: their pairs, the most that the error may be over the ideal bench's, and what changes.
KINDS = {2: (("A-B",), 1.45, ("hwp", "delay")), 4: (ACROSS, 1.2, ("hwp", "delay", "fibres"))}


def _bench_s(folder):
    """These mounts move at once, so each move is charged as at 25°/s, with a second to start, settle and turn back."""
    seconds, at = 0.0, {}
    for point in RunFolder(Path(folder)).ledger().points.values():
        farthest = max(abs(position - at.get(role, position)) for role, position in point.step.positions.items())
        seconds, at = seconds + point.seconds + (1 + farthest / 25 if farthest else 0), at | point.step.positions
    return seconds


def calibrated(detectors, seed):
    bench, name = OtherBench.in_daily_use(seed, pairs=KINDS[detectors][0]), f"daily{detectors}.{seed}"
    labctl.calibrate(bench=bench.plug_in(f"{name}.yaml"), out=f"{name}.cal.yaml", report=False)
    return bench, name


def scanned(bench, name, calibration, repeats, resamples=0):
    """Return the mean error of some scans, and the shares that fail the fit test and that mislead."""
    scans = Scans(bench, bench.plug_in(f"{name}.yaml"), calibration=load_calibration(Path(calibration)))
    taken = [scans.take(state, resamples=resamples) for state in STATES * repeats]

    def misleads(result, truth):
        off, errors = result.rho - truth, result.errors.rho
        is_far = any((abs(part(off)) > 4 * part(errors) + 1e-9).any() for part in (np.real, np.imag))
        return result.fit.passed and is_far

    error = np.mean([distance(result.rho, truth) for result, truth in taken])
    failed = np.mean([not result.fit.passed for result, _ in taken])
    return error, failed, np.mean([misleads(*each) for each in taken]) if resamples else np.nan


def checked(bench, name, emits=("HH", 0), **flags):
    """Check a copy of the calibration. Return what is said to have moved, the bench time, and the copy."""
    copied = f"{name}.copy.yaml"
    shutil.copy(f"{name}.cal.yaml", copied)
    Path(f"{name}.copy.checked.json").unlink(missing_ok=True)
    shutil.rmtree(out := f"{name}.check", ignore_errors=True)
    bench.emit(*emits)
    try:
        found = labctl.check(bench=bench.plug_in(f"{name}.yaml"), calibration=copied, out=out, report=False, **flags)
    except labctl.LabctlError:
        return ["no verdict"], _bench_s(out), copied
    return found.moved or ["unexplained"] * (not found.passed), _bench_s(out), copied


def is_named(moved, changes):
    """Something must be named, and nothing that has not changed."""
    return bool(moved) and set(moved) <= set(changes)


def _changed(bench, name, what):
    bench, rng = copy.deepcopy(bench), np.random.default_rng([bench.seed, len(what)])
    changes = bench.change(f"hwp_{'ab'[bench.seed % 2]}" if what == "hwp" else what, rng)
    unmended = scanned(bench, name, f"{name}.cal.yaml", 1, resamples=200)
    named = [is_named(checked(bench, name)[0], changes)]
    moved, seconds, amended = checked(bench, name, update=True)
    named.append(is_named(moved, changes))
    return np.mean(named), scanned(bench, name, amended, 3)[0], seconds, *unmended


def _week(detectors, seed):
    bench, name = calibrated(detectors, seed)
    checks = [checked(bench, name) for _ in range(CHECKS)]
    return {
        "minutes": _bench_s(f"{name}.cal-0001") / 60,
        "fresh": scanned(bench, name, f"{name}.cal.yaml", 4, resamples=200),
        "checks": [(bool(moved), seconds) for moved, seconds, _ in checks],
    } | {what: _changed(bench, name, what) for what in KINDS[detectors][2]}


def _figures(detectors):
    pairs, most, changes = KINDS[detectors]
    flawless = OtherBench.in_daily_use(0, flaws=False, noise=False, further=False, pairs=pairs)
    ideal = mean_error(Scans(flawless, flawless.plug_in()), STATES, 60)
    weeks = in_parallel(partial(_week, detectors), range(BENCHES))
    found, title = {key: np.array([week[key] for week in weeks]) for key in weeks[0]}, f"{detectors} detectors"
    error, failed, misled = found["fresh"].mean(axis=0)
    alarms, seconds = found["checks"].reshape(-1, 2).T
    yield Figure(
        f"{title}: a calibration, minutes", found["minutes"].mean(), note=f"longest {found['minutes'].max():.1f}"
    )
    yield Figure(f"{title}: error over ideal", error / ideal, most=most, note=f"ideal {ideal:.4f}")
    yield Figure(f"{title}: good scans that fail the fit test, %", 100 * failed, most=5)
    yield Figure(f"{title}: scans that pass with an element four errors off, %", 100 * misled, most=2)
    yield Figure(f"{title}: a check, seconds", seconds.mean(), most=120, note=f"longest {seconds.max():.0f}")
    yield Figure(f"{title}: its false alarms, %", 100 * alarms.mean(), most=2, note=f"of {len(alarms)}")
    for what in changes:
        named, after, seconds, before, failed, misled = found[what].mean(axis=0)
        note = f"unmended {before / error:.2f}, with {failed:.0%} failing and {misled:.0%} misled"
        yield Figure(f"{title}, {what} changed: named rightly, %", 100 * named, 90)
        yield Figure(
            "The same: error after the update, over that before the change", after / error, most=1.2, note=note
        )
        yield Figure(
            "The same: seconds with the update", seconds, most=300, note=f"longest {found[what][:, 2].max():.0f}"
        )


def two_detectors():
    return _figures(2)


def four_detectors():
    return _figures(4)


def _entangled_week(seed):
    bench, name = OtherBench.in_daily_use(seed), f"entangled.{seed}"
    bench.emit("Phi+", 0.04)
    labctl.calibrate(bench=bench.plug_in(f"{name}.yaml"), state="Phi+", out=f"{name}.cal.yaml", report=False)
    # The source is as it was, then less pure, and then of another phase.
    sources = ("Phi+", 0.04), ("Phi+", 0.04), ("Phi+", 0.12), ("HH+(0.985+0.174i)VV", 0.04)
    sound = [checked(bench, name, emits)[:2] for emits in sources]
    found = {"sound": [(bool(moved), seconds) for moved, seconds in sound]}
    for what in (f"hwp_{'ab'[seed % 2]}", "delay"):
        changed = copy.deepcopy(bench)
        changes = changed.change(what, np.random.default_rng([seed, len(what)]))
        moved = checked(changed, name, sources[0])[0]
        found[what.partition("_")[0]] = bool(moved), is_named(moved, changes)
    return found


def entangled_source():
    weeks = in_parallel(_entangled_week, range(BENCHES))
    sound = np.array([week["sound"] for week in weeks])
    yield Figure("Phi+: a check, seconds", sound[:, :2, 1].mean(), most=120)
    yield Figure("Phi+: its false alarms, %", 100 * sound[:, :2, 0].mean(), most=2, note=f"of {2 * BENCHES}")
    yield Figure("The same if the source has drifted, %", 100 * sound[:, 2:, 0].mean(), note=f"of {2 * BENCHES}")
    for what in ("hwp", "delay"):
        noticed, named = 100 * np.mean([week[what] for week in weeks], axis=0)
        yield Figure(f"Phi+, {what} changed: named rightly, %", named, note=f"noticed {noticed:.0f}")


BENCHMARKS = two_detectors, four_detectors, entangled_source
