from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import KET, PREPARERS, ROOT, STATE, Trial, bench_like, distance, emulated, noisy, points_in, records

import labctl
from labctl.bench import roles
from labctl.records.calibrationfile import load_calibration

FLAWS = yaml.safe_load((ROOT / "config" / "realistic.yaml").read_text())["simulation"]["flaws"]


def calibrate(what=None, **flags):
    return labctl.calibrate(
        what, **{"bench": "realistic", "simulate": True, "seed": 1, "out": "cal.yaml", "report": False} | flags
    )


def assert_plates(calibration, flaws):
    for name, found in calibration.parts["plates"].values.items():
        role, _, key = name.partition(".")
        if not key.startswith(("zero", "retardance")):
            continue
        true = (
            flaws[role]["zero_error"]
            if "zero" in key
            else (0.25 if "qwp" in role else 0.5) * (1 + flaws[role]["retardance_error"])
        )
        assert found.value == pytest.approx(true, abs=4 * found.error), name
        assert found.error < (0.5 if "zero" in key else 0.002)


def test_it_finds_every_flaw_and_takes_them_out():
    found = calibrate(report=True)
    assert_plates(found, FLAWS)
    split = 0.47**2 + 0.53**2
    expected = {"dip.centre_mm": (2.037, 0.004), "dip.fwhm_mm": (0.09, 0.008), "transmission": (0.47, 0.005)}
    expected |= {
        "bell_to_local": (0.9 * split / 0.47**2, 0.06),
        "dip.visibility": (0.92 * 2 * 0.47 * 0.53 / split, 0.02),
    }
    for name, (value, slack) in expected.items():
        assert found.values[name] == pytest.approx(value, abs=slack), name
    assert load_calibration(Path("cal.yaml")) == found
    assert Path("cal-0001/report.html").read_text().count("<img") == 3
    assert sum(r["seconds"] + r["motion_s"] for r in points_in("cal-0001/journal.jsonl")) < 1800
    ideal, raw, mended = (
        Trial("optimal", bench, STATE, calibration, 0.05).error(range(12))
        for bench, calibration in (("ideal", None), ("realistic", None), ("realistic", found))
    )
    assert raw > 2 * ideal and mended < 1.3 * ideal


def test_a_pump_plate_with_no_other_preparation():
    found = calibrate("plates", bench=bench_like("realistic", "b.yaml", ("prep_", "compensator")))
    assert "pump.zero_deg" in found.parts["plates"].values
    assert_plates(found, FLAWS)


def test_zeros_five_degrees_out():
    rng = np.random.default_rng(0)
    flaws = {
        role: {"zero_error": float(rng.choice([-5, 5])), "retardance_error": float(rng.choice([-0.03, 0.03]))}
        for role in roles.ANALYSIS + roles.PREPARATION + roles.SOURCE_CONTROLS
    }
    assert_plates(calibrate("plates", bench=bench_like("realistic", "b.yaml", simulation={"flaws": flaws})), flaws)


def test_only_the_simulator_reads_the_flaws():
    """With the section cut out of a run's own bench file, its plan and its analysis are the same."""
    calibrate("dip")
    result = labctl.run("optimal", bench="realistic", simulate=True, calibration="cal.yaml", out="run", report=False)
    stored = Path("run/bench.yaml")
    stored.write_text(stored.read_text().split("simulation:")[0])
    assert (labctl.reconstruct("run").rho == result.rho).all()
    assert labctl.plan("optimal", bench=stored, calibration="cal.yaml") == labctl.plan(
        "optimal", bench="realistic", calibration="cal.yaml"
    )
    readers = [
        path.name
        for path in (ROOT / "labctl").rglob("*.py")
        if ".simulation" in path.read_text(encoding="utf-8").replace("setup.simulation", "")
    ]
    assert readers == ["benchfile.py"]


def test_an_old_run_gains_from_a_newer_calibration():
    bench = bench_like("realistic", "b.yaml", (*PREPARERS, "delay"))
    before = labctl.run(
        "optimal", bench=bench, simulate=True, state=STATE, mix=0.1, dwell=30, seed=1, out="run", report=False
    )
    raw = {path: path.read_bytes() for path in Path("run").iterdir()}
    calibrate(bench=bench)
    after = labctl.reconstruct("run", calibration="cal.yaml")
    assert distance(after.rho, noisy(KET, 0.1)) < 0.03 < distance(before.rho, noisy(KET, 0.1)) / 3
    assert after.fit.passed and not before.fit.passed
    assert raw == {path: path.read_bytes() for path in Path("run").iterdir()}


def test_its_uncertainty_enters_the_error_bars():
    bench = bench_like("realistic", "b.yaml", (*PREPARERS, "delay"))
    labctl.run("standard", bench=bench, simulate=True, state=STATE, mix=0.1, dwell=5000, out="run", report=False)
    errors = []
    for dwell in (1, 100):
        calibrate("plates", bench=bench, dwell=dwell)
        errors.append(np.abs(labctl.reconstruct("run", calibration="cal.yaml").counting_errors.rho).mean())
    assert errors[0] > 3 * errors[1]


def test_parts_add_up_and_a_bench_can_name_the_file():
    bench = bench_like("realistic", "b.yaml", calibration="own.yaml")
    with pytest.raises(labctl.InputError, match="labctl calibrate"):
        labctl.plan("mub", bench=bench)
    calibrate("dip", bench=bench, out=None)
    found = calibrate("rates", bench=bench, out=None)
    assert list(found.parts) == ["dip", "rates"]
    folder = labctl.run("mub", bench=bench, simulate=True, report=False).folder
    assert load_calibration(folder / "calibration.yaml") == found
    assert records(folder / "journal.jsonl")[0]["commanded"]["delay"] == found.values["dip.centre_mm"]
    with pytest.raises(labctl.InputError, match="for the bench realistic, not ideal"):
        labctl.plan("mub", calibration="own.yaml")


@pytest.mark.parametrize("simulation", [{"dip_error_mm": 3}, {"overlap": 0}, {"pair_rate_hz": 0}])
def test_no_dip_is_an_error_and_replaces_nothing(simulation):
    calibrate("dip")
    before = Path("cal.yaml").read_bytes()
    for seed in range(3):
        with pytest.raises(labctl.LabctlError, match="no dip between"):
            calibrate("dip", bench=bench_like("realistic", "b.yaml", simulation=simulation), seed=seed)
    assert Path("cal.yaml").read_bytes() == before


@pytest.mark.parametrize("simulation", [{"emits": [{"state": "Phi+", "weight": 1}]}, {"pair_rate_hz": 0}])
def test_plates_are_not_fitted_to_the_wrong_light(simulation):
    with pytest.raises(labctl.LabctlError, match="plates failed"):
        calibrate("plates", bench=bench_like("realistic", "b.yaml", PREPARERS, simulation=simulation))
    assert not Path("cal.yaml").exists()


def test_an_entangled_source_leaves_the_transmission_as_it_was():
    bench = bench_like("realistic", "b.yaml", (*PREPARERS, "delay"))
    first, second = calibrate("rates", bench=bench, state="HH"), calibrate("rates", bench=bench, seed=2)
    assert second.values["transmission"] == first.values["transmission"] == pytest.approx(0.47, abs=0.01)
    assert second.values["bell_to_local"] != first.values["bell_to_local"]


def test_a_rehearsal_never_replaces_another_benchs_file():
    calibrate("dip")
    with pytest.raises(labctl.InputError, match="holds the simulated calibration of realistic"):
        calibrate("dip", bench="ideal")


def test_it_resumes():
    whole = calibrate("dip")
    journal = Path("cal-0001/journal.jsonl")
    journal.write_bytes(journal.read_bytes()[:-9000])
    for name in ("cal.yaml", "cal-0001/calibrated.yaml"):
        Path(name).unlink()
    assert labctl.resume("cal-0001", report=False).values == pytest.approx(whole.values, abs=1e-3)
    assert Path("cal.yaml").exists()


def test_through_the_real_drivers():
    flaws = {role: FLAWS[role] | {"backlash": 0} for role in roles.ANALYSIS}
    simulation = {"flaws": flaws, "pair_rate_hz": 4e5, "dip_error_mm": 0.05}
    with emulated(bench_like("elliptec", "b.yaml", simulation=simulation), "emulated.yaml", "HH"):
        found = labctl.calibrate(bench="emulated.yaml", dwell=0.01, out="cal.yaml", report=False)
    assert found.origin == "emulated" and found.values["dip.centre_mm"] == pytest.approx(14.05, abs=0.005)
    assert_plates(found, flaws)
