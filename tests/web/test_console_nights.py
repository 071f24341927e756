"""What lies behind the view Night."""

import json
import math
import threading
from datetime import timedelta
from pathlib import Path

import pytest
from browsing import console
from helpers import bench_like, emulated, points_in

import labctl
from labctl.campaign.access import Access
from labctl.campaign.leftoff import where_left
from labctl.campaign.night import Night
from labctl.campaign.supervisor import Supervisor
from labctl.errors import Interrupted
from labctl.records.campaignfolder import CampaignFolder
from labctl.simulators.twins import TwinCounter

NIGHT = "campaigns/0001"
SCAN = {"task": "scan", "sequence": "jkmw"}


def test_a_plan_says_whether_it_fits_and_blames_the_forms_own_fields():
    with console(simulate=True) as link:
        night = {"start": "2099-03-27 22:00", "stop_by": "23:00", "jobs": [SCAN | {"dwell": "60", "repeats": "5"}]}
        planned = link.post("plan-night", **night)
        assert [slot["fits"] for slot in planned["slots"]] == [True] * 3 + [False] * 2  # Each takes over 16 minutes.
        assert not planned["fits"] and "2 of its 5 jobs" in planned["verdict"]
        assert link.refusal("plan-night", **night | {"stop_by": "7 am"}).startswith("Stop by: '7 am' is not a time")
        assert link.refusal("plan-night", jobs=[SCAN, SCAN | {"state": "XX"}]).startswith("Job 2: ")
        assert link.refusal("start-night", jobs=[SCAN | {"dwell": "soon"}]).startswith("Job 1: Dwell (s) should be")
    assert not list(Path().iterdir())


def test_a_rehearsal_moves_nothing_of_the_open_bench():
    with console(simulate=True) as link:
        link.post("rehearse-night", jobs=[SCAN | {"state": "HV", "dwell": "600"}], start="22:00")
        link.until(lambda state: not state["rehearsal"]["is_active"])
        assert link.get("progress.json", folder="campaigns/rehearsal-0001")["remarks"][0]["text"] == "1 of 1 runs done."
        assert [run["folder"] for run in link.get("runs.json")] == ["campaigns/rehearsal-0001"]
        assert not link.motors["hwp_a"].homed and link.motors["pump"].position == 22.5


def test_a_night_is_paused_realigned_and_continued():
    with console(simulate=True, speed=200, seed=1) as link:
        link.done("move", what="pump", position=5)
        link.post("start-night", jobs=[SCAN | {"dwell": "20", "repeats": "2"}])
        link.until(lambda state: Path(NIGHT, "runs/0002/journal.jsonl").exists())
        assert "busy running a night" in link.refusal("move", what="pump", position=10)
        link.post("steer-night", folder=NIGHT, request="pause")
        link.until(lambda state: not state["doing"] and link.get("progress.json", folder=NIGHT)["status"] == "paused")
        link.done("move", what="pump", position=15)
        asked = link.post("steer-night", folder=NIGHT, request="continue", agreed=[])
        assert asked["question"].startswith("Since the night had the bench, pump went from 5.00° to 15.00°.")
        assert link.done("stop")["night"]["is_active"]  # Esc must not end a night that has left us the bench.
        link.post("steer-night", folder=NIGHT, request="continue")
        assert not link.until(lambda state: not state["night"]["is_active"])["night"]["outcome"]
        link.done("move", what="HH")
    found = [json.loads(Path(NIGHT, f"runs/000{n}/result.json").read_text())["concurrence"] for n in (1, 2)]
    assert found == pytest.approx([math.sin(math.radians(4 * pump_deg)) for pump_deg in (5, 15)], abs=0.06)


def test_stop_halts_a_night_without_parking_and_it_is_resumed_by_the_next_console(until):
    slow = {"speed_per_s": 0.2, "settle_s": 0}
    bench = bench_like(
        "thorlabs", "b.yaml", ("splitter", "output", "delay"), {"hwp_a": slow}, simulation={"pair_rate_hz": 1e5}
    )
    sweep = {"task": "sweep", "axis": "hwp_a", "start": 40, "stop": 41, "points": 2, "dwell": 0.02}
    with emulated(bench, "emulated.yaml", speed=100) as rack:
        motor = rack.world.motors["hwp_a"]
        with console(bench="emulated.yaml") as link:
            link.post("start-night", jobs=[sweep])
            until(lambda: motor.moving and motor.homed and motor.position > 8)
            link.post("stop")
            state = link.until(lambda state: not state["night"]["is_active"] and not state["doing"])
            assert "Resume" in state["night"]["outcome"] and not motor.moving and 8 < motor.position < 39
            # It has the bench back. The encoder's step may tip the last digit of the reading.
            near = [f"{motor.position + step:.2f}°" for step in (-0.001, 0.001)]
            link.until(lambda state: state["axes"][1]["text"] in near)
        with console(bench="emulated.yaml") as link:
            link.post("resume", folder=NIGHT)
            assert not link.until(lambda state: not state["night"]["is_active"])["night"]["outcome"]
    read_backs = [point["read_back"]["hwp_a"] for point in points_in(f"{NIGHT}/runs/0001/journal.jsonl")]
    assert [x for x in read_backs if 39 < x < 42] == pytest.approx([40, 41], abs=0.01)


def test_the_bench_is_free_until_a_night_starts_and_ending_the_console_ends_the_night():
    with console(simulate=True, speed=100) as link:
        link.post("start-night", jobs=[SCAN], start="2099-03-27 22:00")
        link.until(lambda state: state["night"]["has_folder"])
        link.until(lambda state: link.get("progress.json", folder=NIGHT)["status"] == "waiting for its start")
        link.done("move", what="pump", position=5)
        assert link.done("stop")["night"]["is_active"]
        assert "still under way" in link.refusal("start-night", jobs=[SCAN])
        assert "night" in link.refusal("reload") and "night" in link.refusal("keep", what="pump")
    assert labctl.campaign_status(NIGHT)["status"] == "stopped"


def status(link):
    return link.get("progress.json", folder=NIGHT)["status"]


def has_ended(state):
    return not state["night"]["is_active"]


def test_a_pause_is_shown_once_the_bench_is_free_and_leaves_it_to_the_user(monkeypatch):
    is_counting, may_end, gate = threading.Event(), threading.Event(), TwinCounter.gate

    def held_gate(counter, seconds):
        if seconds == 30:
            is_counting.set()
            may_end.wait(60)
        return gate(counter, seconds)

    monkeypatch.setattr(TwinCounter, "gate", held_gate)
    with console(simulate=True, speed=20) as link:
        link.post("start-night", jobs=[SCAN | {"state": "Phi+", "dwell": "30"}])
        assert is_counting.wait(60)
        link.post("queue", task="chsh")
        link.post("steer-night", folder=NIGHT, request="pause")
        night = link.get("state.json")["night"]
        assert night["is_pausing"] and not night["is_paused"]
        may_end.set()
        link.until(lambda state: state["night"]["is_paused"] and not state["doing"])
        state = link.done("move", what="pump", position=24)
        assert [job["status"] for job in state["jobs"]] == ["waiting"]

        assert "pump from 24.00°" in link.post("plan-night", jobs=[SCAN | {"state": "Phi+"}])["warnings"][-1]
        asked = link.post("steer-night", folder=NIGHT, request="continue", agreed=[])
        assert "pump from 24.00°" in asked["question"] and link.get("state.json")["night"]["is_paused"]
        link.post("steer-night", folder=NIGHT, request="continue", agreed=asked["agreed"])
        assert link.done("stop") and link.until(has_ended)["night"]["outcome"].startswith("Stopped")
        link.done("move", what="pump", position=25)
        assert "pump from 25.00°" in link.post("resume", folder=NIGHT, agreed=[])["question"]
    with console(simulate=True) as link:
        assert "hwp_a" in link.post("resume", folder=NIGHT, agreed=[])["question"]
        assert link.get("state.json")["night"] is None


def questions_before(link, command, **fields):
    """Say yes to each, as the page would, and so go on."""
    questions, agreed = [], []
    while asked := link.post(command, folder=NIGHT, agreed=agreed, **fields):
        questions, agreed = [*questions, asked["question"]], agreed + asked["agreed"]
    return questions


def points_so_far(run):
    journal = Path(NIGHT, run, "journal.jsonl")
    lines = journal.read_text().splitlines() if journal.exists() else []
    return [line for line in lines if '"type":"point"' in line and '"probe"' not in line]


def pause_in(link, run):
    link.until(lambda state: points_so_far(run))
    link.post("steer-night", folder=NIGHT, request="pause")
    link.until(lambda state: state["night"]["is_paused"] and not state["doing"])


def test_a_later_console_asks_about_the_source_before_it_resumes_a_night():
    with console(simulate=True, speed=100) as link:
        link.done("move", what="pump", position=5)
        link.post("start-night", jobs=[SCAN | {"dwell": "60"}])
        pause_in(link, "runs/0001")
        assert not questions_before(link, "steer-night", request="continue")
    with console(simulate=True, speed=100) as link:
        link.done("move", what="pump", position=0)
        source, homing = questions_before(link, "resume")
        assert "pump went from 5.00° to 0.00°" in source and "This homes" in homing


def test_a_yes_to_undoing_an_alignment_is_no_yes_to_measuring_another_source():
    with console(simulate=True, speed=100) as link:
        link.post("start-night", jobs=[SCAN | {"dwell": "60"}, {"task": "tune", "target": "Phi-"}])
        pause_in(link, "runs/0001")
        link.done("move", what="pump", position=10)
        undoing, source = questions_before(link, "steer-night", request="continue")
        assert "This moves" in undoing and "pump went from 22.50° to 10.00°" in source


@pytest.mark.parametrize(
    "last",
    [
        {"task": "tune", "target": "Phi-"},
        {"task": "sweep", "axis": "pump", "start": 3, "stop": 9, "points": 3},
        SCAN | {"state": "HH+iVV"},
        {"task": "calibrate", "part": "rates"},
    ],
    ids=lambda job: job["task"],
)
def test_the_journals_tell_where_a_night_has_left_the_source(last):
    bench = bench_like("ideal", "b.yaml", ["prep_"], simulation={"pair_rate_hz": 1e5})
    with console(bench=bench, simulate=True, speed=2000, seed=1) as link:
        link.done("move", what="compensator", position=2)
        link.post("start-night", jobs=[SCAN | {"state": "HH+0.5VV"}, last])
        link.until(has_ended)
        left = where_left(CampaignFolder(Path(NIGHT)))
        for role in ("pump", "compensator"):
            assert left.positions[role] == pytest.approx(link.motors[role].position, abs=1e-3)
        assert not left.will_set_again


@pytest.mark.parametrize("move", [{"what": "pump", "position": 0}, {"state": "HH"}])
def test_a_climb_that_will_give_way_leaves_the_question_of_the_source(move):
    climb = {"task": "tune", "maximise": "visibility", "axes": "pump,compensator", "dwell": "10"}
    with console(simulate=True, speed=100, seed=1) as link:
        link.post("start-night", jobs=[climb, SCAN])
        pause_in(link, "runs/0001")
        link.done("move", **move)
        (source,) = questions_before(link, "steer-night", request="continue")
        assert "pump went from" in source and "measure the source as it is now" in source


def test_continue_asks_before_it_homes_what_has_lost_its_power():
    with console(simulate=True, speed=100) as link:
        link.post("start-night", jobs=[SCAN | {"dwell": "60"}])
        pause_in(link, "runs/0001")
        link.motors["hwp_a"].lose_home()
        link.until(lambda state: link.axis("hwp_a")["condition"] == "unhomed")
        assert "This homes hwp_a," in questions_before(link, "steer-night", request="continue")[0]


@pytest.fixture
def calibrated():
    flags = {"bench": bench_like("ideal", "b.yaml", simulation={"pair_rate_hz": 1e5}), "simulate": True}
    labctl.calibrate("rates", out="mine.yaml", report=False, seed=1, **flags)
    with console(calibration="mine.yaml", speed=100, **flags) as link:
        yield link


@pytest.fixture
def checking(calibrated):
    """A console whose night has begun with a check, which turns the pump to make HH."""
    calibrated.done("move", what="pump", position=21)
    calibrated.post("start-night", jobs=[SCAN | {"dwell": "60"}], check="600", check_dwell="40")
    calibrated.until(lambda state: calibrated.motors["pump"].position == 0)
    return calibrated


def test_a_night_says_that_an_interrupted_check_will_put_the_source_back(checking):
    pause_in(checking, "checks/0001")
    checking.done("move", what="pump", position=10)
    (undoing,) = questions_before(checking, "steer-night", request="continue")
    assert "pump from 10.00°" in undoing
    pause_in(checking, "runs/0001")
    assert checking.motors["pump"].position == 21


@pytest.mark.parametrize("ending", ["End", "Stop", "End in a pause"])
def test_a_check_that_is_cut_short_gives_the_source_back_or_the_next_run_is_warned(checking, ending):
    is_left = ending != "End"
    checking.until(lambda state: len(points_so_far("checks/0001")) > 2)
    if ending == "End in a pause":
        pause_in(checking, "checks/0001")
    checking.post("stop" if ending == "Stop" else "steer-night", folder=NIGHT, request="stop")
    outcome = checking.until(lambda state: has_ended(state) and not state["doing"])["night"]["outcome"]
    assert checking.motors["pump"].position == (0 if is_left else 21) and ("pump at 21.00°" in outcome) == is_left
    for asked, is_at_risk in (({}, is_left), ({"target": "HH"}, False), ({"state": "Phi+"}, False)):
        night = checking.post("plan-night", jobs=[SCAN | {"target": "HH"}, SCAN | asked])
        for told in (night, checking.post("forecast", **SCAN | asked)):
            assert ("far less entangled" in " ".join(told["warnings"])) == is_at_risk
    assert ending == "Stop" or not questions_before(checking, "resume")  # A Stop may leave the delay on its way.


@pytest.mark.parametrize("job", [{"task": "tune", "target": "Phi-"}, {"task": "calibrate", "part": "plates"}])
def test_other_upkeep_that_is_ended_gives_the_source_back_and_can_be_resumed(plain, job):
    plain.post("start-night", jobs=[job | {"dwell": "20"}])
    plain.until(lambda state: len(points_so_far("runs/0001")) > 2 and plain.motors["pump"].position != 21)
    plain.post("steer-night", folder=NIGHT, request="stop")
    plain.until(lambda state: has_ended(state) and not state["doing"])
    assert [plain.motors[role].position for role in ("pump", "compensator", "delay")] == [21, 0, 2]
    assert "may still be" not in " ".join(plain.get("state.json")["messages"])
    taken = len(points_so_far("runs/0001"))
    assert not questions_before(plain, "resume")
    plain.until(lambda state: len(points_so_far("runs/0001")) > taken)


@pytest.fixture
def plain():
    """A console whose pump was set by hand, on a bench with no plates behind the source."""
    bench = bench_like("ideal", "b.yaml", ["prep_"], simulation={"pair_rate_hz": 1e4})
    with console(bench=bench, simulate=True, speed=100, seed=1) as link:
        link.done("move", what="pump", position=21)
        yield link


def events_of(link):
    return " ".join(each["text"] for each in link.get("progress.json", folder=NIGHT)["events"])


@pytest.mark.parametrize("job", [{"task": "tune", "target": "Phi-"}, {"task": "calibrate", "part": "plates"}])
def test_upkeep_that_is_paused_past_the_stop_time_gives_the_source_back_only_on_continue(plain, job):
    clock = plain.lab.controls.runner.rig.clock
    stop = clock.now().astimezone() + timedelta(seconds=plain.post("forecast", **job, dwell="2")["seconds"] + 600)
    plain.post("start-night", jobs=[job | {"dwell": "2"}], stop_by=f"{stop:%Y-%m-%d %H:%M}")
    pause_in(plain, "runs/0001")
    plain.done("move", what="pump", position=20)
    plain.until(lambda state: clock.now() > stop and state["night"]["is_paused"])
    assert "The stop time has come" in events_of(plain) and plain.motors["pump"].position == 20
    assert "pump from 20.00°" in questions_before(plain, "steer-night", request="continue")[0]
    plain.until(lambda state: has_ended(state) and not state["doing"])
    assert [plain.motors[role].position for role in ("pump", "compensator")] == [21, 0]
    assert where_left(CampaignFolder(Path(NIGHT))).positions["pump"] == pytest.approx(21)


def test_a_calibration_that_is_paused_warns_and_gives_the_source_back_when_resumed_after_the_stop_time(plain):
    def is_warned():
        return "as the calibration was using it" in " ".join(plain.post("forecast", **SCAN)["warnings"])

    clock = plain.lab.controls.runner.rig.clock
    night = {"jobs": [SCAN], "calibrate": "on"}
    planned_s = sum(slot["seconds"] for slot in plain.post("plan-night", **night)["slots"])
    stop = clock.now().astimezone() + timedelta(seconds=planned_s + 600)  # 6 s of real time to start in
    plain.post("start-night", **night, stop_by=f"{stop:%Y-%m-%d %H:%M}")
    plain.until(lambda state: points_so_far("calibrations/0001") and plain.motors["pump"].position != 21)
    pause_in(plain, "calibrations/0001")
    assert "pump at 21.00°" in plain.get("state.json")["messages"][-1] and is_warned()
    plain.post("steer-night", folder=NIGHT, request="stop")
    plain.until(lambda state: has_ended(state) and clock.now() > stop)
    questions_before(plain, "resume")
    plain.until(lambda state: has_ended(state) and not state["doing"])
    assert [plain.motors[role].position for role in ("pump", "compensator")] == [21, 0] and not is_warned()


@pytest.mark.parametrize("aligned_to", [None, 10, 21])
def test_a_climb_that_is_paused_past_the_stop_time_is_put_back_unless_it_was_aligned(plain, aligned_to, monkeypatch):
    checkpoint, asked = Supervisor.checkpoint, []

    def pausing_once_both_have_moved(supervisor):
        if not asked and abs(plain.motors["pump"].position - 21) > 0.2 and plain.motors["compensator"].position != 0:
            asked.append(supervisor.folder.ask("pause"))
        checkpoint(supervisor)

    monkeypatch.setattr(Supervisor, "checkpoint", pausing_once_both_have_moved)
    climb = {"task": "tune", "maximise": "visibility", "axes": "pump,compensator", "dwell": "5"}
    clock = plain.lab.controls.runner.rig.clock
    stop = clock.now().astimezone() + timedelta(seconds=plain.post("forecast", **climb)["seconds"] + 180)
    plain.post("start-night", jobs=[climb], stop_by=f"{stop:%Y-%m-%d %H:%M}")
    plain.until(lambda state: state["night"]["is_paused"] and not state["doing"])
    if aligned_to:
        plain.done("move", what="pump", position=aligned_to)
    plain.until(lambda state: clock.now() > stop and state["night"]["is_paused"])
    questions_before(plain, "steer-night", request="continue")
    plain.until(lambda state: has_ended(state) and not state["doing"])
    assert plain.motors["pump"].position == (aligned_to or 21)
    assert ("stay as they are" in events_of(plain)) == (aligned_to == 10)
    assert aligned_to == 10 or plain.motors["compensator"].position == 0


def test_what_is_aligned_in_a_pause_between_two_jobs_is_where_the_next_begins(plain, monkeypatch):
    end = Night._end

    def and_then_pause(night, kind, number, *more):
        end(night, kind, number, *more)
        if number == 0:
            CampaignFolder(Path(NIGHT)).ask("pause")

    monkeypatch.setattr(Night, "_end", and_then_pause)
    plain.post("start-night", jobs=[SCAN, {"task": "calibrate", "part": "rates"}])
    plain.until(lambda state: state["night"]["is_paused"] and not state["doing"])
    assert not Path(NIGHT, "runs/0002").exists()
    plain.done("move", what="pump", position=22.5)
    questions_before(plain, "steer-night", request="continue")
    plain.until(lambda state: has_ended(state) and not state["doing"])
    assert plain.motors["pump"].position == 22.5 and len(points_so_far("runs/0002")) > 0


def test_a_check_that_was_stopped_gives_the_source_back_when_resumed_after_the_stop_time(calibrated):
    clock = calibrated.lab.controls.runner.rig.clock
    stop = clock.now().astimezone() + timedelta(seconds=900)
    calibrated.done("move", what="pump", position=21)
    calibrated.post("start-night", jobs=[SCAN], check="600", stop_by=f"{stop:%Y-%m-%d %H:%M}")
    calibrated.until(lambda state: calibrated.motors["pump"].position == 0)
    calibrated.post("stop")
    calibrated.until(lambda state: has_ended(state) and clock.now() > stop)
    assert calibrated.motors["pump"].position != 21
    questions_before(calibrated, "resume")
    calibrated.until(lambda state: has_ended(state) and not state["doing"])
    assert calibrated.motors["pump"].position == 21


def test_a_pause_just_before_the_first_job_still_leads_to_the_question_of_the_source(plain, monkeypatch):
    acquire = Night._acquire

    def after_a_request(*asked):
        CampaignFolder(Path(NIGHT)).ask("pause")
        acquire(*asked)

    monkeypatch.setattr(Night, "_acquire", after_a_request)
    plain.post("start-night", jobs=[SCAN])
    plain.until(lambda state: state["night"]["has_folder"] and "Paused" in events_of(plain) and not state["doing"])
    plain.done("move", what="pump", position=0)
    assert "pump went from 21.00° to 0.00°" in questions_before(plain, "steer-night", request="continue")[0]


def test_the_closing_check_does_not_take_the_bench_in_a_pause(calibrated):
    stop = calibrated.lab.controls.runner.rig.clock.now().astimezone() + timedelta(seconds=1800)
    jobs = [SCAN | {"dwell": "10", "repeats": "4"}]
    calibrated.post("start-night", jobs=jobs, check="600", stop_by=f"{stop:%Y-%m-%d %H:%M}")
    pause_in(calibrated, "runs/0002")
    calibrated.until(has_ended)
    assert "Check 2 was skipped" in events_of(calibrated) and not Path(NIGHT, "checks/0002").exists()


def test_a_tuning_that_has_finished_stays_when_its_night_is_ended(plain, monkeypatch):
    def end(night, folder):
        raise Interrupted("Stopped on request.")

    monkeypatch.setattr(Night, "_conclude", end)
    plain.post("start-night", jobs=[{"task": "tune", "target": "Phi+"}])
    assert "may still be" not in plain.until(has_ended)["night"]["outcome"]
    assert abs(plain.motors["pump"].position % 45 - 22.5) < 0.5


def test_a_stop_while_the_source_is_given_back_leaves_the_analysers_unparked(checking, monkeypatch):
    put_back = Access.put_back

    def and_then_stop(access, *asked):
        put_back(access, *asked)
        access.runner.station.move({"hwp_a": 11})
        checking.post("stop")

    monkeypatch.setattr(Access, "put_back", and_then_stop)
    checking.post("steer-night", folder=NIGHT, request="stop")
    checking.until(lambda state: has_ended(state) and not state["doing"])
    assert checking.motors["hwp_a"].position == 11


def test_any_step_of_a_tuning_is_where_a_stop_may_have_left_it_unless_the_user_went_there(plain):
    plain.post("start-night", jobs=[{"task": "tune", "target": "Phi-", "dwell": "5"}])
    plain.until(lambda state: len(points_so_far("runs/0001")) > 40)
    pause_in(plain, "runs/0001")
    left, motion = where_left(CampaignFolder(Path(NIGHT))), plain.lab.controls.runner.station.bench.motions["pump"]
    visited = {each.step.positions["pump"] for each in CampaignFolder(Path(NIGHT)).run(0).ledger().taken}
    assert all(left.explains("pump", x, motion, was_set_by_user=False) for x in visited)
    assert not all(left.explains("pump", x, motion, was_set_by_user=True) for x in visited)


def test_a_source_left_at_hh_is_warned_of_for_the_jobs_that_will_find_it_so(plain):
    plain.done("move", what="pump", position=0)
    tune, check = {"task": "tune", "target": "Phi+"}, {"task": "calibrate", "part": "rates"}
    for jobs, is_at_risk in (([SCAN, tune], True), ([tune, SCAN], False), ([SCAN, check], False)):
        assert ("far less entangled" in " ".join(plain.post("plan-night", jobs=jobs)["warnings"])) == is_at_risk


def test_resume_asks_about_an_alignment_that_this_console_has_not_made():
    with console(simulate=True, speed=100) as link:
        link.post("start-night", jobs=[SCAN | {"state": "Phi+", "dwell": "60"}])
        pause_in(link, "runs/0001")
    with console(simulate=True, speed=100) as link:
        link.motors["compensator"].place(3, is_homed=True)
        link.until(lambda state: link.axis("compensator")["text"] == "3.00°")
        assert "by hand: compensator from 3.00°. " in link.post("resume", folder=NIGHT, agreed=[])["question"]


def test_a_source_that_was_realigned_in_a_pause_is_not_taken_for_darkness():
    """HH, at which the night judges its light, falls to a quarter."""
    with console(simulate=True, speed=200, seed=1) as link:
        link.post("start-night", jobs=[SCAN | {"target": "Phi+", "dwell": "40"}])
        pause_in(link, "runs/0001")
        link.done("move", what="pump", position=35)
        link.post("steer-night", folder=NIGHT, request="continue")
        link.until(lambda state: link.get("progress.json", folder=NIGHT)["current"]["done"] > 4)
        link.post("steer-night", folder=NIGHT, request="pause")
        link.until(lambda state: state["night"]["is_paused"] and not state["doing"])
        world = link.lab.controls.runner.rig.world  # A later break must still notice a source that has got brighter.
        world.truth = world.truth.model_copy(update={"pair_rate_hz": 1.6 * world.truth.pair_rate_hz})
        link.post("steer-night", folder=NIGHT, request="continue")
        link.until(has_ended)
        events = events_of(link)
    assert "taken again from its start" in events and "no light" not in events
    assert "brightness has changed" in events or "may have lacked light" in events


def test_stop_ends_a_night_that_waits_for_a_device():
    bench = bench_like("ideal", "b.yaml", simulation={"outages": [{"what": "counter", "from_s": 200, "for_s": 1e6}]})
    with console(bench=bench, simulate=True, speed=100) as link:
        link.post("start-night", jobs=[SCAN | {"dwell": "60"}])
        link.until(lambda state: state["night"]["has_folder"] and status(link) == "waiting for a device")
        link.post("stop")
        assert link.until(has_ended)["night"]["outcome"].startswith("Stopped")


def test_a_question_that_was_left_open_does_not_hold_up_a_night():
    with console(simulate=True, speed=300) as link:
        link.post("move", what="HH", agreed=[])
        link.until(lambda state: state["question"])
        link.post("start-night", jobs=[SCAN])
        assert not link.until(has_ended)["night"]["outcome"] and status(link) == "finished"


def test_a_night_that_waits_for_a_run_can_be_ended():
    with console(simulate=True, speed=100) as link:
        soon = link.lab.controls.runner.rig.clock.now().astimezone() + timedelta(minutes=6)
        link.post("start-night", jobs=[SCAN], start=f"{soon:%Y-%m-%d %H:%M}")
        link.until(lambda state: state["night"]["has_folder"] and status(link) == "waiting for its start")
        link.post("start", **SCAN, dwell=3600)
        link.until(lambda state: "The night waits, since the bench is measuring." in state["messages"])
        link.post("steer-night", folder=NIGHT, request="stop")
        assert link.until(has_ended)["doing"] == "Measuring"


def test_a_rehearsal_leaves_no_verdict_on_the_calibration_in_use():
    flags = {"bench": bench_like("ideal", "b.yaml", simulation={"pair_rate_hz": 1e5}), "simulate": True}
    labctl.calibrate("rates", out="mine.yaml", report=False, seed=1, **flags)
    with console(calibration="mine.yaml", **flags) as link:
        link.post("rehearse-night", jobs=[SCAN], check="60", check_dwell="4")
        assert not link.until(lambda state: not state["rehearsal"]["is_active"])["rehearsal"]["outcome"]
    assert json.loads(Path("campaigns/rehearsal-0001/checks/0001/run.json").read_text())["options"]["dwell"] == 4
    assert [each.name for each in Path().glob("mine.*")] == ["mine.yaml"]
