"""labctl check, on benches that labctl's own simulator had no hand in."""

import json
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import STATE, Killed, points_in
from otherbench import OtherBench, Scans

import labctl
from labctl.calibration.check import Checker
from labctl.live.state import Live
from labctl.records.calibrationfile import load_calibration
from labctl.records.checkfile import load_checked
from labctl.tomography import fitting

FLAGS = "--bench", "other.yaml", "--calibration", "cal.yaml"


def check(bench, emits="HH", **flags):
    bench.emit(emits)
    return labctl.check(bench="other.yaml", calibration="cal.yaml", **{"report": False} | flags)


def scan(bench):
    bench.emit(STATE, 0.05)
    return labctl.run("mub", bench="other.yaml", calibration="cal.yaml", report=False)


def values():
    return load_calibration(Path("cal.yaml")).values


def make_older(days):
    calibration = load_calibration(Path("cal.yaml"))
    parts = {
        name: part.model_copy(update={"date": (datetime.fromisoformat(part.date) - timedelta(days)).isoformat()})
        for name, part in calibration.parts.items()
    }
    Path("cal.yaml").write_text(calibration.model_copy(update={"parts": parts}).to_yaml(), encoding="utf-8")


def test_an_unchanged_bench_passes_quickly_and_its_results_say_when(daily, cli):
    bench = daily(2)
    make_older(days=3)
    before, old = Path("cal.yaml").read_bytes(), scan(bench)
    assert old.calibration_age_s == pytest.approx(3 * 86400, rel=0.01)
    assert "made 3 days before the run, and has not been checked" in " ".join(old.notes)
    bench.emit("HH")
    found = json.loads(cli("check", *FLAGS, "--update", "--out", "check", "--json").stdout)
    assert found["passed"] and found["moved"] == [] and not found["updated"]
    assert sum(point["seconds"] for point in points_in("check/journal.jsonl")) < 60
    assert Path("cal.yaml").read_bytes() == before and "<img" in Path("check/report.html").read_text(encoding="utf-8")
    assert (new := scan(bench)).calibration_age_s < 600 and "last checked" in " ".join(new.notes)
    make_older(days=1)  # The verdict was on another file than this one.
    assert scan(bench).calibration_age_s == pytest.approx(4 * 86400, rel=0.01)


def test_a_slipped_plate_is_named_warned_of_and_amended(daily, cli, monkeypatch):
    bench, before = daily(2), values()
    bench.zero_deg["hwp_b"] += 1.2
    assert "hwp_b has changed" in cli("check", *FLAGS, "--no-report", status=1).stdout
    warned = scan(bench)
    assert values() == before and "found a change of hwp_b" in warned.warnings[0]
    labctl.export(warned.source, out="counts.mat")
    for source in (Path(warned.source, "counts.csv"), "counts.mat", warned.source):
        flags = {"calibration": "cal.yaml"} if source == warned.source else {}
        again = labctl.reconstruct(source, resamples=0, **flags)
        assert (again.warnings[0], again.calibration_age_s) == (warned.warnings[0], warned.calibration_age_s)
        assert "[]" not in again.warnings
    with monkeypatch.context() as hurried, pytest.raises(labctl.LabctlError, match=r"no verdict.*longer --dwell"):
        hurried.setattr(Checker, "_is_time_up", lambda *_: True)
        check(bench, dwell=0.02)
    assert not load_checked(Path("cal.yaml")).last_check.holds
    found = check(bench, update=True, out="update")
    assert (found.passed, found.moved, found.updated) == (False, ["hwp_b"], True)
    assert values() == before | {"hwp_b.zero_deg": pytest.approx(before["hwp_b.zero_deg"] + 1.2, abs=0.45)}
    kept, (slip,) = load_calibration(Path("update/calibration.yaml")), (each for each in found.quantities if each.moved)
    error_deg = np.hypot(kept.errors[slip.name], slip.error)
    assert kept.values == before
    assert load_calibration(Path("cal.yaml")).errors[slip.name] == pytest.approx(error_deg, rel=0.05)
    assert [each.limit for each in found.quantities[:4]] == [2, 1, 2, 1]  # as the manual has them
    assert not scan(bench).warnings
    amended = Path("cal.yaml").read_bytes()
    labctl.resume("update", report=False)
    assert Path("cal.yaml").read_bytes() == amended


def test_a_dip_that_has_moved_far_is_found_again(daily):
    bench = daily(2)
    bench.dip_mm += 0.3
    assert check(bench, update=True).moved == ["delay"]
    assert values()["dip.centre_mm"] == pytest.approx(bench.dip_mm, abs=0.005)
    assert bench.at["delay"] == pytest.approx(values()["dip.centre_mm"])


def test_fibres_that_were_peaked_again(daily):
    bench = daily(4)
    bench.efficiency = tuple(np.multiply(bench.efficiency, [1, 1.08, 1, 1]))
    moved, after = check(bench, update=True).moved, values()
    assert moved in (["A2"], ["A"], ["A", "A2"])
    ratio = after["detector_a2.efficiency"] / after.get("detector_a.efficiency", 1)
    assert ratio == pytest.approx(bench.efficiency[1] / bench.efficiency[0], rel=0.03)
    scans = Scans(bench, "other.yaml", calibration=load_calibration(Path("cal.yaml")))
    assert sum(bool(scans.take(STATE)[0].warnings) for _ in range(4)) <= 1


def test_a_plate_that_was_knocked_far_round(daily):
    bench, before = daily(2), values()["qwp_b.zero_deg"]
    bench.zero_deg["qwp_b"] += 80  # For HH in local mode, that looks like −10°.
    assert check(bench, update=True).moved == ["qwp_b"]
    assert (values()["qwp_b.zero_deg"] - before) % 180 == pytest.approx(80, abs=1)


def test_an_arm_whose_plates_slip_together_is_told_from_nothing_but_a_turned_photon(daily):
    bench, before = daily(2), values()
    bench.zero_deg["qwp_a"] += 6
    bench.zero_deg["hwp_a"] += 3
    (warning,) = check(bench, update=True).warnings
    assert abs(float(re.search(r"Photon A arrives turned about the beam by (.*?)°", warning)[1])) == pytest.approx(
        6, abs=1
    )
    assert values() == before


def test_a_copied_value_in_the_bench_file_is_no_edit_after_an_update(daily):
    bench, keys = daily(2), yaml.safe_load(Path("other.yaml").read_text())
    keys["devices"]["delay"]["dip_mm"] = round(values()["dip.centre_mm"], 4)
    Path("other.yaml").write_text(yaml.safe_dump(keys))
    bench.dip_mm += 0.02
    assert check(bench, update=True).updated and not scan(bench).warnings


def test_a_dimmer_source_and_more_room_light_are_no_change_of_the_bench(daily):
    bench = daily(2)
    bench.pair_hz, bench.room_hz = 0.7 * bench.pair_hz, 2 * bench.room_hz
    assert check(bench).passed


def test_the_wrong_light_or_none_amends_nothing(daily):
    bench, before = daily(2), values()
    with pytest.raises(labctl.LabctlError, match=r"source is far from.*emits HH, or say with --state"):
        check(bench, emits="VV", update=True)
    bench.pair_hz = bench.room_hz = 0
    with pytest.raises(labctl.LabctlError, match="no light"):
        check(bench, update=True)
    assert values() == before


def test_a_change_that_the_model_lacks_fails_the_check_and_amends_nothing(daily, monkeypatch):
    bench, before = daily(2), values()
    monkeypatch.setattr("labctl.calibration.check._SOUND_S", 40)  # It would count in vain until its time is up.
    bench.bell_window, bench.retardance["qwp_b"] = (20, 0.3), 1.5
    found = check(bench, update=True)
    assert not (found.passed or found.updated) and "labctl calibrate" in found.finding and values() == before
    assert "did not follow its calibration" in scan(bench).warnings[0]


def test_an_entangled_source(bench_time):
    bench = OtherBench.in_daily_use(4)
    bench.emit("Phi+", 0.04)
    labctl.calibrate(bench=bench.plug_in(), state="Phi+", out="cal.yaml", report=False)
    flags = {"bench": "other.yaml", "calibration": "cal.yaml", "report": False}
    bench.emit("Phi+", 0.15)  # A source that is less pure is no loss of overlap.
    assert labctl.check(**flags).passed
    bench.zero_deg["hwp_b"] += 5
    bench.zero_deg["qwp_b"] += 10
    assert "either arm" in labctl.check(**flags).warnings[0]


def test_after_a_break_it_starts_over(daily, monkeypatch):
    bench, count, gates = daily(2), OtherBench.count, []

    def failing(self, seconds):
        gates.append(seconds)
        if len(gates) == 9:
            raise Killed
        return count(self, seconds)

    monkeypatch.setattr(OtherBench, "count", failing)
    with pytest.raises(Killed):
        check(bench, out="check")
    bench.dip_mm += 0.02
    before = Path("cal.yaml").read_bytes()
    make_older(days=1)
    with pytest.raises(labctl.LabctlError, match="has changed since this check began"):
        labctl.resume("check", report=False)
    assert len(gates) == 9
    Path("cal.yaml").write_bytes(before)
    found = labctl.resume("check", report=False)
    assert found.moved == ["delay"] and "8 points were set aside" in " ".join(found.notes)


def test_a_warning_ends_only_for_what_is_calibrated_again(daily):
    bench = daily(2)
    bench.dip_mm += 0.3
    bench.zero_deg["hwp_b"] += 2
    assert check(bench, out="check", report=True).moved == ["hwp_b", "delay"]
    assert 'class="good"' not in Path("check/report.html").read_text(encoding="utf-8")
    assert Live(Path("check")).state()["remarks"][0]["is_bad"] and Live(Path("check")).state()["done"] > 20
    edited = Path("cal.yaml").read_text(encoding="utf-8").replace(str(values()["dip.centre_mm"]), "2.1")
    Path("cal.yaml").write_text(edited, encoding="utf-8")
    labctl.calibrate("dip", bench="other.yaml", calibration="cal.yaml", report=False)
    assert "found a change of hwp_b, and the calibration" in scan(bench).warnings[0]


def test_there_must_be_a_calibration(cli):
    assert "labctl calibrate" in cli("check", "--simulate", status=2).stderr
    assert not Path("runs").exists()


def test_a_fit_that_has_not_converged_amends_nothing(daily, monkeypatch):
    bench = daily(2)
    bench.zero_deg["hwp_b"] += 10
    monkeypatch.setattr(fitting, "MAX_STEPS", 1)
    monkeypatch.setattr(Checker, "_is_time_up", lambda *_: True)
    found = check(bench, update=True)
    assert "did not converge" in found.finding and not (found.passed or found.updated)


def test_nothing_is_amended_beside_a_value_that_the_counts_cannot_show(daily, monkeypatch):
    bench, before = daily(2), values()
    bench.dip_mm += 0.04
    monkeypatch.setattr(Checker, "_is_time_up", lambda *_: True)  # It has counted only at the dip's flanks.
    found = check(bench, update=True, dwell=20)
    assert found.moved == ["delay"] and not found.updated and values() == before
