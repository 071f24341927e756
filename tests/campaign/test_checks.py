"""A campaign that checks its calibration between its runs."""

import csv
import re
import shutil
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from helpers import Killed, bench_like, launched, records, save

import labctl
from labctl.calibration import probes
from labctl.calibration.check import Checker
from labctl.campaign import summary
from labctl.records import checkfile
from labctl.records.calibrationfile import LastCheck
from labctl.records.campaignfolder import Logbook
from labctl.records.checkfile import load_checked
from labctl.records.checkverdict import Verdict
from labctl.records.headline import read_result, write_result
from labctl.records.vouching import Vouching, standing
from labctl.sequencer.engine import Engine

SCAN = {"sequence": "jkmw"}
EVENING = datetime(2027, 3, 27, 17, tzinfo=UTC)
WITHOUT = ("prep_", "compensator")


@pytest.fixture
def calibration(shared):
    def calibrate():
        bench = bench_like("ideal", "b.yaml", WITHOUT)
        return labctl.calibrate(bench=bench, simulate=True, seed=1, report=False).to_yaml().encode()

    return shared("ideal", calibrate)


@pytest.fixture
def verdicts(monkeypatch):
    """A list of what the checks are to conclude or raise, in turn. Each still counts once, as any check does."""
    script = []

    def scripted(checker, engine):
        checker._take(engine, probes.first_settings(checker._known, engine.station.positions()))
        if isinstance(verdict := script.pop(0), BaseException):
            raise verdict
        return verdict

    monkeypatch.setattr(Checker, "_verdict", scripted)
    return script


def night(calibration, changes=(), **keys):
    Path("cal.yaml").write_bytes(calibration)
    bench = bench_like("ideal", "b.yaml", WITHOUT, simulation={"changes": list(changes)}, calibration="cal.yaml")
    campaign = save("night.yaml", **{"sequences": "mub", "timezone": "UTC"} | keys)
    folder = launched(campaign, bench=bench, simulate=True, seed=1, out="out", report=False, now=EVENING)
    return summary.outcomes(folder, folder.logbook())


def checks():
    return [each for each in records("out/events.jsonl") if each["type"] == "check" and each["status"] != "started"]


def test_the_runs_between_a_good_check_and_a_bad_one_are_marked(calibration):
    slip = {"what": "hwp_a", "by": 4, "from_s": 560}  # during the third run
    runs = night(calibration, [slip], repeats=5, check={"every_min": 3, "update": True})
    found = [(each.get("before", "the end"), each["last_check"]["moved"]) for each in checks()]
    assert found == [(0, []), (2, []), (4, ["hwp_a"]), ("the end", [])]
    assert [run.run for run in runs if run.doubt] == [3, 4] and runs[3].fidelity < 0.99 < runs[4].fidelity
    assert "after it, the check of Sat" in runs[2].doubt and "hwp_a" in runs[2].doubt
    assert runs[2].doubt in read_result(Path(runs[2].folder))["warnings"] and summary.repeats(runs)[0].runs == 3
    assert ["may be wrong" in run.figure for run in labctl.runs("out/runs")] == [False, False, True, True, False]
    page = Path("out/summary.html").read_text(encoding="utf-8")
    assert page.count("It may be wrong") == 2 and "in doubt after a check" in page
    assert "--calibration checks/NNNN/calibrated.yaml" in page
    with Path("out/summary.csv").open(encoding="utf-8") as file:
        assert [row["doubt"] for row in csv.DictReader(file)] == [run.doubt for run in runs]
    # The lab's own file was not amended, so the morning's runs must be told.
    assert Path("cal.yaml").read_bytes() == calibration
    assert "change of hwp_a" in labctl.run("mub", bench="b.yaml", simulate=True, report=False).warnings[0]
    shutil.copy("out/checks/0003/calibrated.yaml", "cal.yaml")
    assert load_checked(Path("cal.yaml")).last_check.holds


def test_without_an_update_the_runs_after_a_bad_check_are_marked(calibration):
    (run,) = night(calibration, [{"what": "hwp_a", "by": 4}], check={})
    assert "before it, the check of Sat" in run.doubt and len(checks()) == 1
    assert "change of hwp_a" in read_result(Path(run.folder))["warnings"][0]


def test_neither_a_damaged_run_nor_another_warning_keeps_a_run_from_being_marked(calibration, verdicts, monkeypatch):
    mark_runs, verdicts[:] = summary.mark_runs, [Verdict(), Verdict(moved=["hwp_a"])]

    def after_damage(*arguments, **keys):
        for name in ("0001/run.json", "0002/calibration.yaml", "0003/journal.jsonl"):
            path = Path("out/runs", name)
            path.write_bytes(b"{[\n" + path.read_bytes())
        last = Path("out/runs/0004")
        write_result(last, read_result(last) | {"warnings": ["For another reason, it may be wrong."]})
        mark_runs(*arguments, **keys)

    monkeypatch.setattr(summary, "mark_runs", after_damage)
    runs = night(calibration, sequences="jkmw", repeats=4, check={})
    assert "hwp_a" in runs[3].doubt and runs[3].doubt in read_result(Path(runs[3].folder))["warnings"]
    assert Path("out/summary.html").read_text(encoding="utf-8").count("It may be wrong") == 4
    shutil.copy("cal.yaml", "out/runs/0002/calibration.yaml")
    assert runs[1].doubt in labctl.reconstruct("out/runs/0002", resamples=0).warnings


def test_the_lab_is_told_of_all_that_a_night_has_amended(calibration, verdicts):
    def amending(role, value):
        return Verdict(moved=[role], offsets={value: 0.001}, covariance=[[1e-8]])

    verdicts[:] = [amending("hwp_a", "hwp_a.zero_deg"), amending("delay", "dip.centre_mm"), Verdict()]
    night(calibration, sequences="jkmw", repeats=2, check={"every_min": 1, "update": True})
    assert load_checked(Path("cal.yaml")).last_check.moved == ("hwp_a", "delay")
    for check, holds in ((1, False), (2, True), (3, True)):
        shutil.copy(f"out/checks/000{check}/calibrated.yaml", "cal.yaml")
        assert load_checked(Path("cal.yaml")).last_check.holds == holds


def test_a_check_with_no_verdict_clears_no_run(calibration, verdicts):
    verdicts[:] = [Verdict(), Verdict(problem="the source is far from the state that it should emit.")]
    (run,) = night(calibration, sequences="jkmw", check={})
    assert "gave no verdict" in run.doubt and run.doubt in read_result(Path(run.folder))["warnings"]


def test_a_night_that_is_stopped_marks_the_runs_that_it_has_found_wrong(calibration, verdicts):
    verdicts[:] = [Verdict(), Verdict(moved=["hwp_a"]), KeyboardInterrupt()]
    with pytest.raises(KeyboardInterrupt):
        night(calibration, sequences="jkmw", repeats=3, check={"every_min": 1})
    assert "change of hwp_a" in read_result(Path("out/runs/0001"))["warnings"][0]


def test_a_calibration_does_not_hide_what_had_moved_before_it(calibration):
    keys = {"repeats": 2, "check": {}, "calibrate": {"at_start": False, "every_min": 2, "parts": ["dip"]}}
    changes = [{"what": "delay", "by": 0.03, "from_s": 100}, {"what": "hwp_b", "by": 4, "from_s": 620}]
    runs = night(calibration, changes, **keys)
    assert "change of delay" in runs[0].doubt and "change of hwp_b" in runs[1].doubt
    assert load_checked(Path("cal.yaml")).last_check.moved == ("delay", "hwp_b")  # The night's new dip is not in it.
    kinds = [slot.kind for slot in labctl.plan_campaign("night.yaml", bench="b.yaml").timeline]
    assert kinds == ["check", "run", "check", "calibration", "run", "check"]


def test_a_plate_that_is_knocked_far_round_does_not_pass_for_darkness_all_night(calibration):
    (run,) = night(calibration, [{"what": "hwp_a", "by": 35, "from_s": 100}], check={})
    assert run.status == "done" and "may be wrong" in run.doubt


def test_only_a_check_or_a_whole_calibration_clears_the_runs_before_it():
    def verdict(is_check, *moved):
        last = LastCheck(date="2027-03-27T18:00:00+00:00", moved=moved) if is_check else None
        return standing(SimpleNamespace(last_check=last), is_check, is_whole=False)

    logbook = Logbook()
    story = [
        ("run", "done", {}, []),
        ("check", "failed", {"no_verdict": True}, [0]),
        ("check", "done", verdict(True), []),
        ("run", "done", {}, []),
        ("calibration", "done", verdict(False), []),  # of the dip alone
        ("check", "done", verdict(True, "hwp_a"), [3]),
        ("check", "done", verdict(True), [3]),
        ("run", "done", {}, [3]),
        ("check", "failed", {"no_verdict": True}, [3, 7]),
        ("calibration", "done", verdict(False), [3, 7]),
        ("check", "done", verdict(True), [3, 7]),
    ]
    for number, (kind, status, more, in_doubt) in enumerate(story):
        logbook.add({"type": kind, "number": number, "status": status, "at": ""} | more)
        assert list(logbook.vouching.doubts) == in_doubt


def test_the_last_runs_are_checked_before_the_stop_time(calibration):
    runs = night(calibration, [{"what": "delay", "by": 0.03, "from_s": 200}], repeats=6, check={}, stop_by="17:08")
    done = [run for run in runs if run.status == "done"]
    assert 0 < len(done) < 6 and all("delay" in run.doubt for run in done)
    assert datetime.fromisoformat(checks()[-1]["at"]) < EVENING.replace(minute=8)
    plan = labctl.plan_campaign(save("plan.yaml", sequences="mub", repeats=3, check={"every_min": 3}), bench="b.yaml")
    assert [slot.kind for slot in plan.timeline] == ["check", "run", "run", "check", "run", "check"]


def test_the_stop_time_still_holds_for_the_run_after_a_check(calibration, monkeypatch):
    measure = Engine.measure

    def slowly(engine, step):
        if step.purpose != "check":
            engine.station.rig.clock.sleep(60)
        return measure(engine, step)

    monkeypatch.setattr(Engine, "measure", slowly)
    (run,) = night(calibration, [], repeats=1, check={}, stop_by="17:15")
    assert checks()[0]["before"] == 0 and "The stop time came first" in run.reason


def test_a_night_that_dies_in_its_last_check_goes_on_with_it(calibration, monkeypatch):
    measure, checked = Engine.measure, []

    def dying(engine, step):
        checked.append(step.purpose == "check" and Path("out/runs/0001").exists())
        if sum(checked) == 3 and checked[-1]:
            raise Killed
        return measure(engine, step)

    monkeypatch.setattr(Engine, "measure", dying)
    with pytest.raises(Killed):
        night(calibration, check={})
    assert night(calibration, check={})[0].fidelity > 0.98  # The source is back where the check found it.
    assert [(each["number"], each["status"]) for each in checks()] == [(0, "done"), (1, "done")]
    assert checks()[1]["finding"] == "The calibration still holds."


def test_a_check_can_be_a_job_or_part_of_a_users_experiment(calibration):
    jobs = [{"sequence": "mub"}, {"routine": "check", "update": True}, {"sequence": "mub"}]
    runs = night(calibration, [{"what": "hwp_b", "by": -5}], sequences=(), jobs=jobs)
    assert [bool(run.doubt) for run in runs] == [True, False, False] and "amended" in runs[1].finding
    assert runs[0].fidelity < 0.99 < runs[2].fidelity

    @labctl.experiment
    def mended(bench):
        bench.move(pump=10)
        bench.record(moved=bench.check(update=True).moved, pump=bench.positions()["pump"], holds=bench.check().passed)

    with labctl.open_bench("b.yaml", simulate=True, seed=1) as bench:
        (row,) = mended(bench, report=False).records
    assert row == {"moved": ["hwp_b"], "pump": pytest.approx(10, abs=0.01), "holds": True}


def test_checks_need_a_calibration():
    with pytest.raises(labctl.InputError, match=r"night.yaml:2: check.*labctl calibrate"):
        labctl.plan_campaign(save("night.yaml", sequences="mub", check={"every_min": 30}))
    assert (
        labctl.plan_campaign(save("night.yaml", sequences="mub", check={}, calibrate={})).timeline[-1].kind == "check"
    )


def test_a_dark_bell_row_hides_no_wrong_state_behind_a_new_visibility(calibration):
    """The calibration's visibility is a little low, so every scan finds reason to fit it again."""
    keys = yaml.safe_load(calibration)
    for part in keys["parts"].values():
        if visibility := part["values"].get("dip.visibility"):
            visibility["value"] = 0.97
    flags = {"bench": "b.yaml", "calibration": save("cal.yaml", **keys), "simulate": True, "report": False}
    bench_like("ideal", "b.yaml", WITHOUT)
    sound = labctl.run("mub", seed=1, **flags)
    assert "dip.visibility from 0.970" in sound.warnings[0] and sound.fit.passed
    assert 1 - sound.fidelity < 3 * sound.errors.fidelity < 0.02
    again = labctl.reconstruct(sound.folder / "counts.csv")
    assert again.errors.fidelity == pytest.approx(sound.errors.fidelity, rel=0.25)
    assert again.fit.deviance == pytest.approx(sound.fit.deviance, abs=0.02)
    bench_like("ideal", "b.yaml", WITHOUT, simulation={"changes": [{"what": "hwp_a", "by": 4}]})
    for seed in (1, 3):
        slipped = labctl.run("mub", seed=seed, **flags)
        assert not slipped.fit.passed and slipped.fit.cause == "analyser"
        assert set(re.findall(r"visibility from 0.970 to (\d\.\d+)", " ".join(slipped.warnings))) <= {"1.000"}
        assert 1 - slipped.fidelity < 3 * slipped.errors.fidelity < 0.3


@pytest.mark.parametrize(("moved_mm", "mix"), [(0.02, 0.3), (0.03, 0.05)])
def test_each_protocol_of_a_run_uses_the_change_that_all_its_rows_show_and_so_does_its_export(
    calibration, moved_mm, mix
):
    """A lower overlap hides in the state that the rows of mub give by themselves."""
    Path("cal.yaml").write_bytes(calibration)
    bench = bench_like("ideal", "b.yaml", WITHOUT, simulation={"changes": [{"what": "delay", "by": moved_mm}]})
    flags = {"bench": bench, "calibration": "cal.yaml", "simulate": True, "seed": 1, "report": False}
    labctl.run("all", state="Phi+", mix=mix, dwell=20, out="run", **flags)
    for protocol in ("mub", "jkmw"):
        own, read_back = (
            labctl.reconstruct(each, protocol=protocol, resamples=30) for each in ("run", "run/counts.csv")
        )
        assert "dip.visibility from" in own.warnings[0] and read_back.warnings == own.warnings
        assert own.fidelity == pytest.approx(1 - 0.75 * mix, abs=0.02) and own.errors.fidelity < 0.02
        assert abs(own.rho - read_back.rho).max() < 1e-6
    assert own.fit.deviance == pytest.approx(sum(row.residual**2 for row in own.fit.rows), abs=0.5)
    assert labctl.compare("run").warnings == own.warnings[:1]
    text = Path("run/counts.csv").read_text(encoding="utf-8")
    Path("bad.csv").write_text(re.sub(r"held_penalty=[\d.]+", "held_penalty=1e30", text), encoding="utf-8")
    with pytest.raises(labctl.InputError, match="held_penalty is an impossible number"):
        labctl.reconstruct("bad.csv")


@pytest.fixture
def stopped(calibration, monkeypatch):
    """Begin something with `cal.yaml`, and stop it at its twentieth point."""
    Path("cal.yaml").write_bytes(calibration)
    flags = {"bench": bench_like("ideal", "b.yaml", WITHOUT), "calibration": "cal.yaml", "simulate": True}
    measure = Engine.measure

    def stopping(engine, step):
        point = measure(engine, step)
        if len(engine.ledger.points) == 20:
            raise KeyboardInterrupt
        return point

    def begin(command, what):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="labctl resume"):
            patch.setattr(Engine, "measure", stopping)
            command(what, out="run", seed=1, **flags)

    return begin


def checked(*moved, updated=False):
    verdict = LastCheck(date=EVENING.isoformat(), moved=moved, updated=updated)
    checkfile.write(Path("cal.yaml"), load_checked(Path("cal.yaml")), verdict)


@pytest.mark.parametrize("finding", [(), ("hwp_b",)])
def test_a_scan_that_is_resumed_after_a_check_warns_of_what_that_found(stopped, finding):
    stopped(labctl.run, "mub")
    checked(*finding)
    warnings = labctl.resume("run", report=False).warnings
    assert ["stopped" in each and "a change of hwp_b" in each for each in warnings] == [True] * len(finding)
    assert labctl.reconstruct("run/counts.csv", resamples=0).warnings == warnings


def test_a_change_that_was_amended_before_a_scan_began_casts_no_doubt_when_it_is_resumed(stopped):
    checked("hwp_b", updated=True)
    stopped(labctl.run, "mub")
    assert labctl.resume("run", report=False).warnings == []


def test_a_scan_inside_an_experiment_warns_if_the_calibration_was_changed_while_it_was_stopped(stopped):
    Path("own.py").write_text("import labctl\n@labctl.experiment\ndef one(bench):\n    bench.run('mub')\n")
    stopped(labctl.experiment, "own.py")
    amend_the_labs_file()
    checked()
    labctl.resume("run", report=False)
    assert "the calibration was changed" in labctl.reconstruct("run/runs/0001", resamples=0).warnings[0]


def test_resuming_a_finished_scan_casts_no_doubt_on_it(stopped):
    stopped(labctl.run, "mub")
    labctl.resume("run", report=False)
    checked("hwp_b")
    with labctl.open_bench(bench="b.yaml", calibration="cal.yaml", simulate=True) as bench:
        assert bench.resume("run", report=False).warnings == []


def test_an_open_bench_resumes_a_run_by_that_runs_own_calibration(stopped):
    stopped(labctl.run, "mub")
    checked("delay")
    with labctl.open_bench(bench="b.yaml", simulate=True) as bench:
        result = bench.resume("run", report=False)
    assert "a change of delay" in result.warnings[0] and "not been checked" not in " ".join(result.notes)


@contextmanager
def stopped_in(run, monkeypatch):
    """Stop the night that is launched inside, once that run has a point."""
    measure = Engine.measure

    def stopping(engine, step):
        if Path("out/runs", run).exists() and engine.ledger.points:
            raise KeyboardInterrupt
        return measure(engine, step)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Engine, "measure", stopping)
        yield


def stopped_night(calibration, monkeypatch, **keys):
    """Stop a night in its second run. Return a function that goes on with it."""
    with stopped_in("0002", monkeypatch):
        night(calibration, **{"sequences": "jkmw", "repeats": 3} | keys)

    def go_on():
        folder = launched("night.yaml", bench="b.yaml", simulate=True, out="out", report=False)
        return summary.outcomes(folder, folder.logbook())

    return go_on


def amend_the_labs_file():
    amended = load_checked(Path("cal.yaml")).amended({"hwp_b.zero_deg": 2}, np.array([[0.01]]), {})
    Path("cal.yaml").write_text(amended.to_yaml(), encoding="utf-8")


@pytest.mark.parametrize("updated", [False, True])
def test_a_night_that_goes_on_after_the_labs_own_check_marks_its_runs(calibration, monkeypatch, updated):
    go_on = stopped_night(calibration, monkeypatch)
    if updated:
        amend_the_labs_file()
    checked("hwp_b", updated=updated)
    runs = go_on()
    when = [run.doubt.split(",")[0].split(": ")[1] for run in runs]
    assert when == ["after it", "while it was stopped", "before it"]
    assert all("hwp_b" in run.doubt and run.doubt in read_result(Path(run.folder))["warnings"] for run in runs)
    assert sum(each["type"] == "news" for each in records("out/events.jsonl")) == 1


def test_a_good_check_does_not_clear_a_run_that_began_before_the_lab_found_a_change(calibration, monkeypatch, verdicts):
    verdicts[:] = [Verdict()] * 3
    go_on = stopped_night(calibration, monkeypatch, check={})
    checked("hwp_b")
    with stopped_in("0002", monkeypatch):
        go_on()
    runs = go_on()
    assert ["hwp_b" in run.doubt for run in runs] == [True, True, False]
    own = read_result(Path(runs[1].folder))
    assert own["rho"] and runs[1].doubt in own["warnings"]


def test_a_check_job_that_was_under_way_is_not_marked_by_the_labs_finding(calibration, monkeypatch):
    go_on = stopped_night(calibration, monkeypatch, sequences=(), repeats=1, jobs=[SCAN, {"routine": "check"}])
    checked("hwp_b")
    assert [bool(run.doubt) for run in go_on()] == [True, False]


def test_stopping_a_night_leaves_unmarked_the_results_that_a_check_job_can_clear(calibration, monkeypatch, verdicts):
    verdicts[:] = [Verdict()]
    go_on = stopped_night(calibration, monkeypatch, sequences=(), repeats=1, jobs=[SCAN, SCAN, {"routine": "check"}])
    amend_the_labs_file()
    with stopped_in("0002", monkeypatch):
        go_on()
    assert not any(run.doubt for run in go_on())
    assert "may be wrong" not in " ".join(read_result(Path("out/runs/0001"))["warnings"])


def test_stopping_a_night_without_checks_marks_its_runs_own_results(calibration, monkeypatch):
    go_on = stopped_night(calibration, monkeypatch)
    amend_the_labs_file()
    with stopped_in("0003", monkeypatch):
        go_on()
    for run in ("out/runs/0001", "out/runs/0002"):
        assert "the lab's calibration was changed" in labctl.reconstruct(run, resamples=0).warnings[0]


def test_a_night_with_checks_makes_one_when_the_lab_has_changed_its_calibration(calibration, monkeypatch, verdicts):
    verdicts[:] = [Verdict()] * 3
    go_on = stopped_night(calibration, monkeypatch, check={})
    amend_the_labs_file()
    with stopped_in("0002", monkeypatch):
        go_on()
    assert not any(run.doubt for run in go_on())
    assert [each.get("before", "the end") for each in checks()] == [0, 2, "the end"]


def test_a_calibration_that_the_lab_changes_during_the_last_run_marks_them_all(calibration, monkeypatch):
    measure = Engine.measure

    def amending(engine, step):
        if Path("out/runs/0002").exists() and not engine.ledger.points:
            amend_the_labs_file()
        return measure(engine, step)

    monkeypatch.setattr(Engine, "measure", amending)
    runs = night(calibration, sequences="jkmw", repeats=2)
    assert [run.doubt for run in runs] == ["It may be wrong: after it, the lab's calibration was changed."] * 2


def test_a_night_takes_neither_a_good_check_nor_its_own_for_news(calibration, monkeypatch, verdicts):
    verdicts[:] = [Verdict(moved=["hwp_a"], offsets={"hwp_a.zero_deg": 0.001}, covariance=[[1e-8]]), Verdict()]
    go_on = stopped_night(calibration, monkeypatch, check={"update": True})
    shutil.copy("out/checks/0001/calibrated.yaml", "cal.yaml")
    checked()
    assert not any(run.doubt or run.warning for run in go_on())
    assert not any(each["type"] == "news" for each in records("out/events.jsonl"))


def test_a_run_that_the_stop_time_cut_short_is_marked_too():
    vouching, failed = Vouching(), LastCheck(date=EVENING.isoformat(), moved=("delay",))
    for number, points in enumerate([9, 0]):
        vouching.add({"type": "run", "number": number, "status": "skipped", "points": points})
    vouching.add({"type": "check", "status": "done", "vouches": True, "last_check": failed.model_dump()})
    assert list(vouching.doubts) == [0]


def test_the_summary_tells_of_a_runs_own_warning(calibration):
    (run,) = night(calibration, [{"what": "delay", "by": 0.03}], sequences="optimal", states="Phi+")
    assert run.fit_passed and "dip.visibility from" in run.warning
    page = Path("out/summary.html").read_text(encoding="utf-8")
    assert "1 with a warning" in page and "dip.visibility from" in page


def test_a_plan_warns_if_its_checks_will_see_entangled_light_that_the_calibration_has_not(cli):
    keys = {"optics": {"source_state": "Phi+"}, "simulation": {"pair_rate_hz": 1e5}}
    flags = {"bench": bench_like("thorlabs", "b.yaml", ("splitter", "output", "delay"), **keys), "simulate": True}
    labctl.calibrate("rates", state="HH", seed=1, out="cal.yaml", report=False, **flags)
    save("night.yaml", jobs=[SCAN], check={"every_min": 60})
    (warning,) = labctl.plan_campaign("night.yaml", calibration="cal.yaml", **flags).warnings
    advised = warning.partition("run: labctl ")[2].split()
    cli(*advised, "--bench", "b.yaml", "--calibration", "cal.yaml", "--simulate", "--seed", 2, "--no-report")
    assert labctl.plan_campaign("night.yaml", calibration="cal.yaml", **flags).warnings == []
