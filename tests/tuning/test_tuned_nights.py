import json
import shutil
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fibrebench import CASES, FibreBench, at_count, kill, plugged_in
from helpers import ROOT, Killed, bench_like, distance, launched, matrix, save
from otherbench import LAB

import labctl
from labctl.campaign.upkeep import level_in_force
from labctl.experiments.kinds.calibration import Calibrate
from labctl.records.calibrationfile import load_calibration
from labctl.records.campaignfolder import CampaignFolder
from labctl.views.formatting import with_error


def night(simulation=None, **keys):
    """Run a night on a bench with only the source's controls, which tunes quickly."""
    bench_like(
        "wandering", "b.yaml", without=["prep_"], simulation={"fibres": {}, "white_noise": 0, **(simulation or {})}
    )
    save("n.yaml", bench="b.yaml", **keys)
    return labctl.run_campaign("n.yaml", simulate=True, seed=1, out="night", report=False)


def test_it_tunes_at_the_start_and_when_the_fidelity_falls(cli):
    slip = [{"what": "compensator", "by": 15, "from_s": 800}]
    result = night(
        {"changes": slip}, states=["HH+iVV"], sequences=["jkmw"], repeats=4, dwell_s=20, tune={"below": 0.95}
    )
    assert [run.fidelity > 0.96 for run in result.runs] == [True, False, True, True]
    first, second = result.tunings
    assert (first.before_run, second.before_run) == (1, 3) and min(first.fidelity, second.fidelity) > 0.99
    assert second.fidelity_before == pytest.approx(0.8, abs=0.06)  # cos² of half of 0.88 · 60°
    page = Path("night/summary.html").read_text(encoding="utf-8")
    assert "Tunings" in page and f"{second.fidelity - second.fidelity_before:+.3f}" in page
    assert abs(second.fidelity_before - 0.805) < 3 * second.fidelity_before_error
    assert with_error(second.fidelity, second.fidelity_error) in page and second.fidelity_error < 0.01
    assert "Fidelity before" in cli("campaign", "run", "n.yaml", "--simulate", "--out", "night", "--no-report").stdout


def test_a_level_that_the_source_cannot_reach_does_not_tune_for_ever():
    result = night({"white_noise": 0.1}, sequences=["standard"], repeats=3, dwell_s=40, tune={"below": 0.99})
    assert len(result.tunings) == 1 and all(run.fidelity == pytest.approx(0.925, abs=0.01) for run in result.runs)


@pytest.mark.parametrize(
    ("reached", "in_force"),
    [
        ([], 0.95),
        ([0.96, 0.949], 0.95),  # Noise must not switch the watch off.
        ([0.96, 0.93], 0.91),
        ([0.93, 0.96], 0.95),
        ([0.948, 0.945], 0.95),
        ([0.96, 0.948, 0.945, 0.947], 0.927),
    ],
)
def test_a_level_is_given_up_only_when_it_is_surely_out_of_reach(reached, in_force):
    tunings = [{"fidelity": fidelity, "fidelity_error": 0.004} for fidelity in reached]
    assert level_in_force(0.95, tunings) == pytest.approx(in_force)


def test_a_level_that_was_missed_in_a_bad_spell_holds_again_after_it():
    bench = FibreBench.random(2, **CASES["source"], white=0, admixture=0)
    phase_deg = bench.phase_offset_deg

    def counting(seconds):
        now_s = LAB["clock"].monotonic()
        bench.dephasing = 0.4 if 400 < now_s < 1200 else 0.01
        bench.phase_offset_deg = phase_deg + 50 * (now_s > 2200)
        return FibreBench.count(bench, seconds)

    bench.count = counting
    with plugged_in(bench) as path:
        save(
            "n.yaml", bench=str(path), states=["Phi+"], sequences=["jkmw"], repeats=9, dwell_s=12, tune={"below": 0.93}
        )
        result = labctl.run_campaign("n.yaml", report=False)
    assert min(each.fidelity for each in result.tunings) < 0.85 and bench.fidelity("Phi+") > 0.98


def test_another_state_that_reaches_the_level_calls_for_no_tuning():
    """Dephasing spoils Phi+ for good, and leaves HH alone."""
    bench = FibreBench.random(2, **CASES["source"], white=0, dephasing=0.2, admixture=0)
    with plugged_in(bench) as path:
        scans = {"states": ["Phi+", "HH"], "sequences": ["jkmw"], "repeats": 4, "dwell_s": 5}
        result = labctl.run_campaign(save("n.yaml", bench=str(path), tune={"below": 0.95}, **scans), report=False)
    assert len(result.tunings) <= 2  # Noise may call for one more.


def test_it_tunes_again_after_a_job_that_calibrates_the_plates():
    flaws = {"pump_zero_deg": 0, "crystals": 1, "white": 0, "admixture": 0, "flicker": 0, "drift_per_s": 0}
    bench = FibreBench.random(3, **CASES["source"], **flaws)
    bench.move("pump", 22.5)
    jobs = [{"routine": "calibrate", "what": ["plates"]}, {"state": "Phi+", "sequence": "jkmw"}]
    with plugged_in(bench) as path:
        save("n.yaml", bench=str(path), jobs=jobs, tune={"target": "Phi+"})
        labctl.run_campaign("n.yaml", out="night", report=False)
    held = load_calibration(Path("night/runs/0002/calibration.yaml"))
    assert "plates" in held.parts and held.tuning


def test_a_night_that_was_not_asked_to_tune_does_not_when_a_calibration_drops_the_tuning():
    jobs = [{"routine": "tune", "target": "Phi+"}, {"routine": "calibrate", "what": ["plates"]}, {"sequence": "jkmw"}]
    save("n.yaml", bench=str(bench_like("ideal", "b.yaml", without=["prep_"])), jobs=jobs)
    result = labctl.run_campaign("n.yaml", simulate=True, seed=1, out="night", report=False)
    assert result.tally.startswith("3 of 3 runs done") and not result.tunings
    before, after = (load_calibration(Path(f"night/runs/000{number}/calibration.yaml")) for number in (2, 3))
    assert before.tuning and not after.tuning


def test_a_second_calibration_that_fails_too_makes_up_for_nothing(monkeypatch):
    def failing(*_):
        raise labctl.LabctlError("It cannot be calibrated.")

    monkeypatch.setattr(Calibrate, "acquire", failing)
    fibres = {"before_a": {"turn_deg": [40, -75, 20]}}
    result = night({"fibres": fibres}, sequences=["jkmw"], tune={"frame": True}, calibrate={"parts": "plates"})
    assert "2 of 2 calibrations not done" in result.tally


def test_intervals_are_planned_and_kept():
    keys = {
        "sequences": ["jkmw"],
        "repeats": 3,
        "dwell_s": 20,
        "tune": {"at_start": False, "every_min": 10, "target": "Phi-"},
    }
    result = night(**keys)
    planned = labctl.plan_campaign("n.yaml")
    assert [slot.kind for slot in planned.timeline] == [
        "run",
        "run",
        "tune",
        "run",
    ] and "prepares Phi-" in planned.warnings[0]
    assert [each.before_run for each in result.tunings] == [3]
    assert result.runs[1].fidelity < 0.9 < 0.98 < result.runs[2].fidelity


def test_what_a_tuning_gained_is_not_counted_from_another_state():
    result = night(states=["Phi+", "Phi-"], sequences=["jkmw"], repeats=2, dwell_s=20, tune={"every_min": 10})
    assert result.tunings[1].before_run == 3 and result.tunings[1].fidelity_before > 0.97


def test_tunings_as_jobs_stay_and_reach_the_later_runs():
    jobs = [
        {"routine": "tune", "target": "Phi-"},
        {"routine": "tune", "maximise": "rate", "axes": ["mirror_1", "mirror_2"], "range": {"mirror_1": [-9, 9]}},
        {"sequence": "jkmw", "state": "HH+iVV", "dwell_s": 20},
    ]
    scan = night(jobs=jobs).runs[2]
    assert scan.fidelity > 0.98 and scan.rate_hz == pytest.approx(800, rel=0.04)


def test_a_job_with_no_state_finds_that_of_the_last_tuning_and_only_its_own_fidelity_calls_for_another():
    scan = {"sequence": "jkmw", "dwell_s": 10}
    jobs = [scan | {"state": "Phi+", "target": "Phi-"}, {"routine": "tune", "target": "HH+iVV"}, scan]
    result = night(jobs=jobs, tune={"target": "Phi+", "below": 0.9})
    assert len(result.tunings) == 1 and result.runs[2].state == "HH+iVV" and result.runs[2].fidelity > 0.97


def test_a_tuning_that_fails_is_undone_and_the_night_goes_on():
    lost = [{"what": "counter", "from_s": 30, "for_s": 3}]
    jobs = [{"routine": "tune", "target": "Phi-"}, {"sequence": "jkmw"}]
    result = night({"outages": lost}, jobs=jobs, recovery={"retries": 0})
    conditions = labctl.reconstruct(result.runs[1].folder, resamples=0).conditions
    assert [run.status for run in result.runs] == ["failed", "done"]
    assert (conditions["pump"], conditions["compensator"]) == pytest.approx((22.5, 0))


def test_behind_fibres_it_tunes_so_that_it_can_calibrate():
    fibres = {"before_a": {"turn_deg": [40, -75, 20]}}
    result = night(
        {"fibres": fibres}, sequences=["jkmw"], dwell_s=10, tune={"frame": True}, calibrate={"parts": "plates"}
    )
    assert len(result.tunings) == 2 and "not done" not in result.tally  # The first calibration was made up for.
    assert result.runs[0].fidelity > 0.97 and result.runs[0].in_frame
    assert "plates" in load_calibration(Path(result.runs[0].folder, "calibration.yaml")).parts


def test_a_night_that_ends_with_a_tuning_leaves_the_source_tuned():
    bench = FibreBench.random(2, **CASES["source"])
    with plugged_in(bench) as path:
        save("n.yaml", bench=str(path), jobs=[{"routine": "tune", "target": "Phi+"}])
        labctl.run_campaign("n.yaml", report=False)
    assert bench.best_fidelity("Phi+") - bench.fidelity("Phi+") < 0.002


SWEEP = """
import labctl

@labctl.experiment
def sweep(bench):
    for _ in range(6):
        bench.count(1)
    bench.move(tip=40)
"""


@pytest.mark.parametrize(
    ("job", "status", "left_at"),
    [
        ({"routine": "tune", "maximise": "rate", "at": "HH", "axes": ["tip"]}, "failed", 8),
        ({"experiment": "s.py"}, "done", 0),
    ],
)
def test_an_alignment_in_a_pause_outlasts_a_tuning_but_an_experiment_is_still_undone(monkeypatch, job, status, left_at):
    bench = FibreBench(1, axes=("tip",), coupling=lambda at: np.exp(-(((at["tip"] - 8) / 5) ** 2)))
    at_count(bench, 4, lambda: CampaignFolder(Path("night")).ask("pause"))
    Path("s.py").write_text(SWEEP)

    def align_and_go_on(seconds):
        bench.move("tip", 8.0)
        CampaignFolder(Path("night")).ask("")

    monkeypatch.setattr("labctl.campaign.supervisor.time", SimpleNamespace(sleep=align_and_go_on))
    with plugged_in(bench) as path:
        result = labctl.run_campaign(save("n.yaml", bench=str(path), jobs=[job]), out="night", report=False)
    assert (result.runs[0].status, bench.commanded["tip"]) == (status, left_at)


def test_a_tuning_that_is_finished_after_a_kill_starts_the_interval_afresh():
    bench = FibreBench.random(2, **CASES["source"])
    at_count(bench, 20, kill)
    with plugged_in(bench) as path:
        save("n.yaml", bench=str(path), states=["Phi+"], sequences=["jkmw"], repeats=2, tune={"every_min": 60})
        with pytest.raises(Killed):
            launched("n.yaml", now=LAB["clock"].now(), out="night", report=False)
        LAB["clock"].sleep(7200)
        folder = launched("n.yaml", now=LAB["clock"].now(), out="night", report=False)
    assert [each["status"] for each in folder.logbook().upkeep["tune"].values()] == ["done"]


def test_a_tuning_that_was_killed_does_not_discard_the_calibration_that_falls_due_meanwhile():
    bench = FibreBench.random(2, **CASES["source"])
    bench.move("pump", 22.5)
    at_count(bench, 20, kill)
    with plugged_in(bench) as path:
        upkeep = {"tune": {"target": "Phi+"}, "calibrate": {"at_start": False, "every_min": 60, "parts": ["plates"]}}
        save("n.yaml", bench=str(path), states=["Phi+"], sequences=["jkmw"], **upkeep)
        with pytest.raises(Killed):
            launched("n.yaml", now=LAB["clock"].now(), out="night", report=False)
        LAB["clock"].sleep(7200)
        launched("n.yaml", now=LAB["clock"].now(), out="night", report=False)
    held = load_calibration(Path("night/runs/0001/calibration.yaml"))
    assert "plates" in held.parts and held.tuning  # The plates' first calibration dropped one, and another was made.
    assert labctl.reconstruct("night/runs/0001", resamples=0).fidelity > 0.93


def test_a_tuning_that_was_killed_and_has_outlived_its_night_is_undone():
    bench = FibreBench.random(2, **CASES["source"])
    bench.move("pump", 22.5)
    at_count(bench, 20, kill)
    with plugged_in(bench) as path:
        stop_by = f"{LAB['clock'].now() + timedelta(minutes=30):%Y-%m-%d %H:%M}"
        save("n.yaml", bench=str(path), timezone="UTC", stop_by=stop_by, sequences=["jkmw"], tune={"target": "Phi+"})
        with pytest.raises(Killed):
            launched("n.yaml", now=LAB["clock"].now(), out="night", report=False)
        LAB["clock"].sleep(3600)
        launched("n.yaml", now=LAB["clock"].now(), out="night", report=False)
    assert (bench.commanded["pump"], bench.commanded["compensator"]) == (22.5, 0)


def test_calibrations_of_version_5_and_their_tunings_open_and_go_on():
    """The bench was tuned in a frame, and its night was stopped in the middle of a second tuning. Never rewrite it."""
    shutil.copytree(ROOT / "tests" / "data" / "version6", ".", dirs_exist_ok=True)
    for folder in ("tuned", "night/runs/0001"):
        stored = json.loads(Path(folder, "result.json").read_text())
        again = labctl.resume(folder, report=False)
        assert again.value == pytest.approx(stored["value"], abs=1e-3) and again.moved == stored["moved"]
    stored = json.loads(Path("night/runs/0003/result.json").read_text())
    for source in ("night/runs/0003", "night/runs/0003/counts.csv"):
        again = labctl.reconstruct(source, resamples=0)
        assert distance(again.rho, matrix(stored["rho"])) < 1e-3 and again.in_frame
    other = labctl.run("standard", state="Phi-", bench="bench.yaml", simulate=True, seed=1, report=False)
    assert other.in_frame and other.fidelity > 0.95
    result = labctl.run_campaign("night/campaign.yaml", simulate=True, out="night", report=False)
    assert (
        result.tally.startswith("4 of 4 runs done") and [each.fidelity > 0.95 for each in result.tunings] == [True] * 2
    )
