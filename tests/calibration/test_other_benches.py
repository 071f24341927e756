"""Calibrating, through the plug-in interface, benches that labctl's own simulator had no hand in."""

from pathlib import Path

import numpy as np
import pytest
from helpers import PREPARERS, STATE, Trial, bench_like, distance, points_in
from otherbench import OtherBench, Scans, mean_error

import labctl
from labctl.records.calibrationfile import load_calibration

STATES = (STATE, "psi4", "psi13")
IDEAL_AT_100_S = 0.0053  # a flawless bench's error, which a calibration's own errors then add to


def calibrate(bench, what=None, without=(), **flags):
    return labctl.calibrate(what, bench=bench.plug_in(without=without), out="cal.yaml", **{"report": False} | flags)


def error(bench, calibration, sequence="optimal", **freedom):
    return mean_error(Scans(bench, "other.yaml", sequence, calibration, dwell_s=100), STATES, 2, **freedom)


def assumed(calibration):
    return " ".join(each.assumed for each in calibration.assumptions)


def test_plates_at_any_angle_a_splitter_of_180_degrees_flicker_and_dead_time():
    bench = OtherBench.drawn(2, any_angle=True, phase_deg=180, flicker=0.03, pair_hz=2.5e6)
    found = calibrate(bench, report=True)
    assert error(bench, found, mirrors=True) < IDEAL_AT_100_S
    assert found.values["flicker"] == pytest.approx(0.03, rel=0.15)
    assert found.values["detector_a.dead_time_ns"] == pytest.approx(50, abs=4 * found.errors["detector_a.dead_time_ns"])
    assert found.errors["detector_a.dead_time_ns"] < 15 and found.parts["rates"].check.passed and not found.warnings
    assert Scans(bench, "other.yaml", "optimal", found).take(STATE)[0].condition_number < 1.6
    page = Path("cal-0001/report.html").read_text(encoding="utf-8")
    assert "flip-handedness" in page and "from the bench file" in page and "were predicted" in page


def test_an_entangled_source_is_fitted_and_its_impurity_is_no_flaw_of_the_bench():
    bench = OtherBench.drawn(4, leak=(0, 0), overlap=0.95, transmission=(0.58, 0.57))
    bench.emit("Phi+", 0.04)
    found = calibrate(bench, state="Phi+")
    assert found.values["qwp_a.zero_deg"] == found.values["qwp_b.zero_deg"] == 0
    assert found.values["detector_a.leak"] + found.values["detector_b.leak"] == pytest.approx(0, abs=0.008)
    assert "turned about the beam" in assumed(found)
    assert error(bench, found, turns=True) < 3 * IDEAL_AT_100_S


def test_the_steady_singles_of_an_entangled_source_are_not_taken_for_dark_counts(bench_time):
    bench, bench_time.speed = OtherBench.drawn(3), 0.002  # The gates then seem to follow each other with no pause.
    bench.emit("Phi+", 0.04)
    values, (for_h, for_v) = calibrate(bench, state="Phi+").values, bench.transmission
    assert values["detector_b.dark_hz"] < 2000  # of 5,000 singles/s
    assert values["splitter.transmission_h_less_v"] == pytest.approx(for_h - for_v, abs=0.1)


def test_bell_mode_settles_the_relative_handedness_and_a_flip_the_common_one(cli):
    bench = OtherBench.drawn(6, has_singles=False)
    bench.zero_deg["qwp_b"] += 90
    assert "either may be wrong alone" in assumed(calibrate(bench, "plates"))
    assert error(bench, load_calibration(Path("cal.yaml")), "standard", mirrors=True) > 0.2
    bench.emit("HH")
    calibrate(bench, "dip")
    assert "wrong alone" not in assumed(found := calibrate(bench, "rates"))
    assert error(bench, found, mirrors=True) < 4 * IDEAL_AT_100_S  # With no singles, the calibration sets the floor.
    bench.emit(STATE, 0.1)
    before = labctl.run("optimal", bench="other.yaml", calibration="cal.yaml", out="run", report=False)
    assert "flip both" in cli("flip-handedness", "cal.yaml", "--arm", "a", status=2).stderr
    cli("flip-handedness", "cal.yaml")
    after = labctl.reconstruct("run", calibration="cal.yaml")
    assert distance(after.rho, before.rho.conj()) < 1e-4
    assert after.errors.purity == pytest.approx(before.errors.purity, rel=0.15)


@pytest.mark.parametrize("has_singles", [True, False])
def test_a_flaw_that_the_model_lacks_is_not_passed_over(has_singles):
    with pytest.raises(labctl.LabctlError, match=r"rates failed.*plates and the dip is in"):
        calibrate(OtherBench.drawn(0, has_singles=has_singles, bell_window=(30, 0.15)))
    assert list(load_calibration(Path("cal.yaml")).parts) == ["plates", "dip"]


def test_a_small_unknown_flaw_leaves_a_doubt_that_scans_repeat():
    found = calibrate(bench := OtherBench.drawn(0, bell_window=(30, 0.015)))
    assert "does not fit" in found.warnings[0]
    assert "left a doubt" in " ".join(Scans(bench, "other.yaml", "mub", found).take(STATE)[0].notes)


def test_a_short_dwell_is_stretched_and_a_part_that_succeeded_is_kept():
    bench = OtherBench.drawn(3, dip_mm=3.0)
    with pytest.raises(labctl.LabctlError, match=r"no dip between.*labctl calibrate dip; labctl calibrate rates"):
        calibrate(bench, dwell=0.2)
    assert 0.1 < max(point["seconds"] for point in points_in("cal-0001/journal.jsonl")) <= 16 * 0.2
    bench.dip_mm = 2.2
    found = calibrate(bench, "dip", dwell=0.2)
    assert list(found.parts) == ["plates", "dip"] and found.values["dip.centre_mm"] == pytest.approx(2.2, abs=0.005)


@pytest.mark.parametrize("kinds", [("hwp",), ("polariser",), ("qwp", "polariser")])
def test_simpler_analysers(kinds):
    rng = np.random.default_rng(len(kinds))
    flaws = {f"{kind}_{arm}": {"zero_error": rng.uniform(-40, 40), "wedge": 0.04} for kind in kinds for arm in "ab"}
    without = (*PREPARERS, "qwp", "hwp", "splitter", "output_plate", "delay")
    bench = bench_like(
        "ideal", "b.yaml", without, {role: {"driver": "twin"} for role in flaws}, simulation={"flaws": flaws}
    )
    found = labctl.calibrate(bench=bench, simulate=True, seed=1, out="cal.yaml", report=False)
    for role, flaw in flaws.items():
        assert found.values[f"{role}.zero_deg"] == pytest.approx(flaw["zero_error"], abs=0.3)
    if "qwp" in kinds:
        assert Trial("standard", bench, STATE, found, 0.05, dwell_s=100).error([0]) < 0.015


def test_preparation_plates_and_a_pump_at_any_angle():
    rng, roles = np.random.default_rng(5), ("qwp_a", "hwp_a", "qwp_b", "hwp_b")
    flaws = {role: {"zero_error": rng.uniform(-40, 40)} for role in (*roles, *(f"prep_{r}" for r in roles))}
    flaws |= {"pump": {"zero_error": 15}, "compensator": {"zero_error": -17}}
    bench = bench_like("realistic", "b.yaml", simulation={"flaws": flaws})
    found = labctl.calibrate("plates", bench=bench, simulate=True, seed=1, out="cal.yaml", report=False)
    assert found.parts["plates"].check.passed
    assert Trial("standard", bench, STATE, found, dwell_s=100).take(0)[0].fidelity > 0.99


def test_a_run_without_a_calibration_says_so_once(cli):
    outcome = cli("run", "all", "--simulate", "--no-report", "--method", "linear")
    assert (outcome.stdout + outcome.stderr).count("no calibration") == 1
