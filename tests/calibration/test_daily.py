"""A bench in daily use, simulated apart from labctl: its flaws, its noise, and scans after it has changed."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import STATE, distance
from otherbench import ACROSS, PLATES, OtherBench, Scans, mean_error

import labctl
from labctl.records.calibrationfile import load_calibration
from labctl.tomography import fitting

STATES = (STATE, "psi4", "psi13")


def scans(bench, **flags):
    return Scans(bench, "other.yaml", calibration=load_calibration(Path("cal.yaml")), **flags)


def run(bench, sequence="optimal", **flags):
    bench.emit(STATE, 0.05)
    return labctl.run(sequence, bench="other.yaml", calibration="cal.yaml", out="run", report=False, **flags)


def test_each_flaw_is_measured_and_taken_out():
    """With a bright source and no noise, whatever the model got wrong would stand far above the counting error."""
    pairs = (*ACROSS, "A-A2", "B-B2")
    bench = OtherBench.in_daily_use(1, noise=False, further=False, pairs=pairs, pair_hz=1e6, cube_deg=(2.5, -2))
    found = labctl.calibrate(bench=bench.plug_in(), out="cal.yaml", report=False)
    for role in PLATES:
        size, phase = bench.eccentric[role][0], np.radians(bench.eccentric[role][1])
        parts = [found.values.get(f"{role}.eccentric_{part}_deg", 0) for part in ("cos", "sin")]
        assert parts == pytest.approx([size * np.sin(phase), size * np.cos(phase)], abs=0.07)
        assert found.values[f"{role}.slack_deg"] == pytest.approx(bench.backlash[role], abs=0.06)
    assert found.values["detector_a2.efficiency"] == pytest.approx(bench.efficiency[1] / bench.efficiency[0], rel=0.02)
    assert not found.warnings and mean_error(scans(bench, dwell_s=50), STATES, 1) < 0.003


@pytest.mark.parametrize("detectors", [2, 4])
def test_noise_goes_into_the_error_bars_and_raises_no_alarm(daily, detectors):
    bench, found = daily(detectors), load_calibration(Path("cal.yaml"))
    noise = found.values
    assert not found.warnings
    assert np.hypot(noise["noise.room_light_hz"], noise["noise.stray_light_hz"]) == pytest.approx(150, rel=0.2)
    assert noise["flicker"] == pytest.approx(0.015, rel=0.35)
    if detectors == 4:  # One pair of detectors counts too few to show it.
        assert noise["noise.pair_flicker"] == pytest.approx(0.022, rel=0.35)
    # At a long dwell the noise that it has seen is well above the counting error.
    long_scans = scans(bench, dwell_s=50 if detectors == 4 else 10)
    taken = [long_scans.take(state, resamples=100) for state in STATES * 3]
    in_errors = [np.linalg.norm(result.rho - truth) / np.linalg.norm(result.errors.rho) for result, truth in taken]
    assert 0.65 < np.mean(in_errors) < 1.4 and sum(not result.fit.passed for result, _ in taken) <= 1


def test_backlash_that_was_found_is_taken_up_from_then_on(daily):
    bench = daily(2)
    slacks = {role: load_calibration(Path("cal.yaml")).values.get(f"{role}.slack_deg", 0) for role in PLATES}
    role = max(slacks, key=slacks.get)
    for calibration, trails in (("none", bench.backlash[role]), ("cal.yaml", 0)):
        with labctl.open_bench("other.yaml", calibration=calibration) as opened:
            opened.move(role, 60)
            opened.move(role, 20)
        assert bench.optic[role] == pytest.approx(20 + trails)


@pytest.mark.parametrize(("what", "named"), [("fibres", "efficiency from"), ("delay", "dip.visibility")])
def test_a_scan_follows_a_change_that_its_own_counts_show(daily, what, named):
    bench = daily(4)
    states = (STATE, "psi7", "psi15")  # Their Bell rows depend on the overlap.
    before = mean_error(unchanged := scans(bench), states, 2)
    assert not unchanged.take(STATE)[0].warnings
    bench.change(what, np.random.default_rng(0), size=2)
    taken = [unchanged.take(state, resamples=60) for state in states * 2]
    assert np.mean([distance(result.rho, truth) for result, truth in taken]) < 1.4 * before
    assert sum(result.fit.passed and named in " ".join(result.warnings) for result, _ in taken) >= 5


def test_a_kwiat_file_allows_for_what_the_cubes_leak(daily):
    bench = daily(2)
    own = run(bench, "standard", dwell=500)
    labctl.export("run", out="kwiat.txt")
    read_back = labctl.reconstruct("kwiat.txt", resamples=0)
    assert min(bench.leak) > 0.001 and distance(read_back.rho, own.rho) < 0.003


def test_a_fit_that_has_not_converged_says_so(daily, monkeypatch):
    bench = daily(4)
    bench.change("fibres", np.random.default_rng(0), size=2)
    monkeypatch.setattr(fitting, "MAX_STEPS", 1)
    assert "did not converge" in " ".join(run(bench).warnings)
    shutil.rmtree("run")
    whole = run(bench, "all")
    assert all("did not converge" in " ".join(each.warnings) for each in (whole, *whole.protocols))
    assert "did not converge" in labctl.self_calibrate("paper:all", out="self.yaml", report=False).warnings[0]


@pytest.mark.parametrize("detectors", [2, 4])
def test_every_export_of_counts_reads_back_as_the_runs_own_result(daily, detectors):
    own = run(daily(detectors), target=STATE)
    labctl.export("run", out="counts.csv", format="counts")
    for suffix in ("npz", "mat", "h5"):
        labctl.export("run", out=f"counts.{suffix}")
    for path in ("run/counts.csv", *Path().glob("counts.*")):
        again = labctl.reconstruct(path)
        assert distance(again.rho, own.rho) < 1e-3 and again.fit.deviance == pytest.approx(own.fit.deviance, abs=0.1)
        assert again.errors.fidelity == pytest.approx(own.errors.fidelity, rel=0.2), path
    heading, *lines = Path("run/counts.csv").read_text().splitlines()
    Path("resaved.csv").write_text("\n".join([heading.replace("_", " ").title(), *sorted(lines)]))
    assert distance(labctl.reconstruct("resaved.csv", resamples=0).rho, own.rho) < 1e-3
    assert heading.startswith("projector,counts,seconds,singles_a,singles_b,efficiency,background,origin,")


def test_the_counts_of_a_scan_that_was_stopped_read_back_as_its_folder_does(daily, monkeypatch):
    bench, count, gates = daily(2), OtherBench.count, itertools.count()

    def stopping(self, seconds):
        if next(gates) == 33:
            raise KeyboardInterrupt
        return count(self, seconds)

    monkeypatch.setattr(OtherBench, "count", stopping)
    with pytest.raises(KeyboardInterrupt):
        run(bench, "standard", dwell=50)
    own, again = (labctl.reconstruct(source, resamples=0) for source in ("run", "run/counts.csv"))
    assert distance(again.rho, own.rho) < 1e-3 and again.fit.deviance == pytest.approx(own.fit.deviance, abs=0.1)


def test_singles_that_are_filled_with_zero_leave_the_calibrated_background(daily, monkeypatch):
    bench, count = daily(2), OtherBench.count

    def with_zeros(self, seconds):
        return labctl.bench.Reading(count(self, seconds).coincidences, seconds, 0, 0)

    monkeypatch.setattr(OtherBench, "count", with_zeros)
    run(bench)
    backgrounds = np.genfromtxt("run/counts.csv", delimiter=",", names=True)["background"]
    assert backgrounds == pytest.approx(5 * load_calibration(Path("cal.yaml")).values["background_hz"], rel=1e-4)
    assert backgrounds.min() > 0.05


def test_singles_that_flicker_for_no_known_reason_cannot_give_a_negative_variance():
    bench = OtherBench.in_daily_use(0, flaws=False, noise=False, further=False, pairs=ACROSS)
    assert mean_error(Scans(bench, bench.plug_in()), ("psi1", "psi4", "psi7", "psi13", "psi15", STATE), 6) < 0.03
