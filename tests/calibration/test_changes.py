"""Scans that follow a change, in the hard case: nearly pure states and long dwells, whose dark rows show everything."""

import csv
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import STATE, distance
from otherbench import ACROSS, OtherBench, Scans

import labctl
from labctl.records.calibrationfile import load_calibration
from labctl.sequencer.engine import Engine

GOOD = {"overlap": 0.995, "leak": (0, 0), "transmission": (0.5, 0.5)}
BENCHES = {
    "good": lambda: OtherBench.drawn(1, **GOOD),
    "fair": lambda: OtherBench(4, overlap=0.95),
    "dual": lambda: OtherBench.drawn(2, pairs=ACROSS, **GOOD),
}


@pytest.fixture
def clean(shared, bench_time):
    """Plug in a calibrated bench with no leak in its cubes, so that its dark rows are dark."""

    def calibrated(name):
        bench = BENCHES[name]()
        return pickle.dumps((bench, labctl.calibrate(bench=bench.plug_in(), out="cal.yaml", report=False).to_yaml()))

    def fresh(name):
        bench, calibration = pickle.loads(shared(f"clean-{name}", lambda: calibrated(name)))
        Path("cal.yaml").write_text(calibration, encoding="utf-8")
        return bench

    return fresh


def scanned(bench, protocol, dwell_s, state, mix=0.0, seed=1):
    """Return the result, and its quoted error over its real one."""
    bench.rng = np.random.default_rng(seed)
    scans = Scans(bench, bench.plug_in(), protocol, load_calibration(Path("cal.yaml")), dwell_s)
    result, truth = scans.take(state, mix, resamples=60)
    return result, np.linalg.norm(result.errors.rho) / np.linalg.norm(result.rho - truth)


def new_visibility(result):
    said = re.search(r"dip\.visibility from [\d.]+ to (\d\.\d+)", " ".join(result.warnings))
    return said and float(said[1])


@pytest.mark.parametrize(
    ("name", "protocol", "dwell_s", "state", "mix", "left"),
    [
        ("fair", "optimal", 100, "Phi+", 0, 0.7),
        ("fair", "optimal", 5, "Phi+", 0.05, 0.25),
        ("fair", "optimal", 30, "0.8HV+0.6iVH", 0.01, 0.8),
        ("dual", "mub", 100, "Psi+", 0, 0.92),
    ],
)
def test_a_fallen_overlap_is_measured_and_the_error_bars_are_fair(clean, name, protocol, dwell_s, state, mix, left):
    bench = clean(name)
    bench.overlap = left
    result, quoted_over_real = scanned(bench, protocol, dwell_s, state, mix)
    assert result.fit.passed and new_visibility(result) == pytest.approx(left, abs=0.04)
    assert 0.5 < quoted_over_real < 4


@pytest.mark.parametrize(
    ("name", "dwell_s", "state", "mix", "plate", "slip_deg", "seed"),
    [
        ("good", 100, "HH", 0.01, "hwp_b", -5, 1),
        ("fair", 30, "VV", 0.003, "hwp_a", 3, 124),
    ],
)
def test_a_slipped_plate_does_not_pass_for_a_new_visibility(clean, name, dwell_s, state, mix, plate, slip_deg, seed):
    bench = clean(name)
    bench.zero_deg[plate] = bench.zero_deg.get(plate, 0) + slip_deg
    result, _ = scanned(bench, "mub", dwell_s, state, mix, seed)
    assert not result.fit.passed


def test_a_detector_that_has_lost_a_third_is_followed(clean):
    bench = clean("dual")
    bench.efficiency = np.multiply(bench.efficiency, [1, 0.65, 1, 1])
    after, quoted_over_real = scanned(bench, "optimal", 5, STATE, 0.05)
    assert after.fit.passed and "detector_a2.efficiency from" in after.warnings[0] and 0.5 < quoted_over_real < 2.5


def new_efficiencies(result):
    """Return each named detector's new efficiency over its old one."""
    said = re.findall(r"detector_(\w+)\.efficiency from ([\d.]+) to (\d\.\d+)", result.warnings[0])
    return {name: float(now) / float(before) for name, before, now in said}


def test_a_detector_that_has_lost_most_of_its_light_is_named_with_its_ratio_and_the_other_arm_is_not(clean):
    bench, ratios = clean("dual"), []
    bench.efficiency = np.multiply(bench.efficiency, [1, 0.25, 1, 1])
    for seed in range(4):
        after, quoted_over_real = scanned(bench, "optimal", 5, STATE, 0.05, seed)
        factors = new_efficiencies(after)
        assert factors.keys() == {"a", "a2"} and 0.5 < quoted_over_real < 2.5
        ratios.append(factors["a2"] / factors["a"])
    assert np.mean(ratios) == pytest.approx(0.25, rel=0.06)  # One scan gives the ratio only to 4%.


def test_an_efficiency_and_the_overlap_that_change_together_are_both_named(clean):
    bench = clean("dual")
    bench.efficiency, bench.overlap = np.multiply(bench.efficiency, [1, 0.5, 1, 1]), 0.8
    after, quoted_over_real = scanned(bench, "optimal", 5, "Phi+", 0.05)
    assert new_efficiencies(after).keys() == {"a", "a2"} and new_visibility(after) == pytest.approx(0.8, abs=0.05)
    assert after.fit.passed and 0.5 < quoted_over_real < 2.5


@pytest.mark.parametrize("seed", [1, 9, 13])  # The last two give wide bars if the overall rate is left in doubt.
def test_a_dead_detector_leaves_fair_error_bars(clean, seed):
    bench = clean("dual")
    bench.efficiency = np.multiply(bench.efficiency, [1, 0, 1, 1])
    after, quoted_over_real = scanned(bench, "optimal", 5, "Phi+", 0.05, seed)
    assert after.fit.passed and new_efficiencies(after)["a2"] < 0.01
    assert after.errors.fidelity < 0.012 and 0.5 < quoted_over_real < 2.5


def test_a_calibrations_errors_shrink_with_the_light_of_a_detector(clean):
    bench = clean("dual")
    bench.efficiency = np.multiply(bench.efficiency, [1, 0.02, 1, 1])
    bench.emit(STATE, 0.5)
    labctl.run("optimal", bench=bench.plug_in(), calibration="cal.yaml", out="run", report=False)
    with Path("run/counts.csv").open(encoding="utf-8") as file:
        shares = [float(cell) for row in csv.DictReader(file) for name, cell in row.items() if "_calibration_" in name]
    assert 0.001 < np.abs(shares).max() < 0.03  # of a row's count, for one error of the calibration


def test_linear_inversion_follows_a_change_on_a_bench_without_singles(bench_time):
    bench = OtherBench.drawn(1, has_singles=False, window_ns=0, dark_hz=0, dead_ns=0)
    flags = {"bench": bench.plug_in(), "report": False}
    labctl.calibrate(out="cal.yaml", **flags)
    bench.overlap -= 0.2
    bench.emit("Phi+", 0.3)
    result = labctl.run("optimal", dwell=20, method="linear", calibration="cal.yaml", **flags)
    assert new_visibility(result) == pytest.approx(bench.overlap, abs=0.04) and distance(result.rho, bench.rho) < 0.035


def test_a_change_within_the_calibrations_own_error_is_followed_without_a_warning(clean):
    bench = clean("fair")
    calibration = load_calibration(Path("cal.yaml")).amended({"dip.visibility": -0.05}, np.array([[0.03**2]]), {})
    Path("cal.yaml").write_text(calibration.to_yaml(), encoding="utf-8")
    result, quoted_over_real = scanned(bench, "optimal", 100, "Phi+", 0.01)
    assert result.fit.passed and not result.warnings and 0.5 < quoted_over_real < 4


def test_a_source_that_drifts_between_separate_protocols_does_not_pass_for_a_change(clean, monkeypatch):
    bench, measure, mixes = clean("dual"), Engine.measure, {}

    def drifting(engine, step):
        bench.emit("Phi+", mixes.setdefault(step.protocol, 0.05 + 0.03 * len(mixes)))
        return measure(engine, step)

    monkeypatch.setattr(Engine, "measure", drifting)
    flags = {"bench": bench.plug_in(), "calibration": "cal.yaml", "target": "Phi+", "report": False}
    result = labctl.run("all", separate=True, dwell=20, **flags)
    read_back = labctl.reconstruct(result.folder / "counts.csv", resamples=0)
    for each, again in zip(result.protocols, read_back.protocols, strict=True):
        assert abs(each.fidelity - (1 - 0.75 * mixes[each.protocol])) < 3.5 * each.errors.fidelity
        assert abs(each.rho - again.rho).max() < 1e-5 and again.warnings[0] == each.warnings[0]
    assert not result.fit.passed and "all together, fit no state" in labctl.compare(result.folder).warnings[0]
    assert all("run: labctl check" in each.warnings[1] for each in (result, *result.protocols))
    assert all(len(set(each.warnings)) == len(each.warnings) for each in result.protocols)
    with (result.folder / "counts.csv").open(encoding="utf-8") as file:
        uses = {name.split("_")[1] for name in next(csv.reader(file)) if "_calibration_" in name}
    assert uses == {"doubt"}  # Nothing was refined.


def test_rows_that_hide_a_slipped_plate_warn_that_the_whole_run_fails(clean):
    bench = clean("fair")
    bench.zero_deg = {"qwp_a": 5}
    bench.emit("Phi+", 0.3)
    flags = {"bench": bench.plug_in(), "calibration": "cal.yaml", "dwell": 100, "report": False}
    part = labctl.reconstruct(labctl.run("standard", **flags).folder, protocol="jkmw", resamples=0)
    assert part.fit.passed and distance(part.rho, bench.rho) > 0.05 and "fit no state" in part.warnings[0]
    exported = labctl.run("all", **flags).folder / "counts.csv"
    assert "fit no state" in " ".join(labctl.reconstruct(exported, protocol="jkmw", resamples=0).warnings)


def test_a_calibrations_small_flaws_do_not_complete_rows_that_leave_the_state_open(clean):
    bench = clean("good")
    bench.emit(STATE, 0.05)
    lacking = [a + b for a in "HVDR" for b in "HVDR" if a + b != "DD"] + ["HA", "VA", "HL", "VL", "AH", "AV", "LH"]
    result = labctl.run(lacking, bench=bench.plug_in(), calibration="cal.yaml", out="run", report=False)
    assert result.rho is None and "only 15 of its 16 parameters" in result.warnings[0]
    with pytest.raises(labctl.InputError, match="only 15 of its 16 parameters"):
        labctl.reconstruct("run/counts.csv")
