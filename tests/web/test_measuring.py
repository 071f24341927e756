"""What lies behind the view Measure."""

import json
from pathlib import Path
from unittest import mock

import pytest
from browsing import console
from helpers import PREPARERS, STATE, bench_like, points_in, save

import labctl
from labctl.experiments.kinds.scan import Scan
from labctl.web.axes import Axes


def statuses(state):
    return [job["status"] for job in state["jobs"]]


def test_the_forecast_says_what_the_run_then_does():
    save("few.yaml", projectors=["HH", "Psi-"], dwell_s=7)
    with console(simulate=True, speed=500) as link:
        link.done("move", what="delay", position=2.5)
        link.done("move", what="hwp_a", position=0)
        link.until(lambda state: "unknown" not in [axis["condition"] for axis in state["axes"]])
        forecast = link.post("forecast", task="scan", sequence="few.yaml")
        assert forecast["homes"] == ["qwp_a", "qwp_b", "hwp_b"] and not Path("runs").exists()
        warnings = " ".join(forecast["warnings"])
        assert all(text in warnings for text in ("cannot determine", "no calibration", "delay from 2.5000 mm"))
        asked = link.post("start", task="scan", sequence="few.yaml", agreed=["qwp_a"])
        assert "This homes qwp_a, qwp_b and hwp_b" in asked["question"] and not link.get("state.json")["jobs"]
        link.done("start", task="scan", sequence=str(Path("few.yaml").resolve()), agreed=asked["agreed"])
        points = points_in("runs/0001/journal.jsonl")
        assert set(forecast["moves"]) == {role for point in points for role in point["commanded"]}
        assert forecast["seconds"] == pytest.approx(json.loads(Path("runs/0001/plan.json").read_text())["total_s"])


def test_refusals_name_the_fields_as_the_form_does():
    sweep = {"task": "sweep", "axis": "delay", "start": "−0", "stop": 3}
    with console(simulate=True) as link:
        assert link.post("forecast", **sweep)["settings"] == 21
        assert link.refusal("forecast", **sweep | {"start": "1,5"}).startswith("Write 1,5 with a decimal point")
        assert link.refusal("forecast", **sweep | {"start": "near"}) == "From should be a number, not 'near'."
        assert link.refusal("forecast", **sweep | {"stop": ""}) == "Fill in To."
        assert link.refusal("start", **sweep, dwell=0).startswith("Dwell (s) must be between")
        assert link.refusal("queue", **sweep, at="HH", sequence="mub") == "Give either “At” or “Sequence”."


def test_a_queue_waits_after_a_stop_and_goes_on_with_resume(until):
    with console(simulate=True, speed=300, seed=1) as link:
        link.post("queue", task="scan", sequence="jkmw", state=STATE, dwell=30)
        for note in ("unwanted", "wanted"):
            link.post("queue", task="sweep", axis="delay", start=1.8, stop=2.2, note=note)
        link.post("unqueue", job=2)
        link.until(lambda state: state["progress"].get("done"))
        state = link.done("stop")
        assert statuses(state) == ["stopped", "waiting"] and state["is_held"]
        link.post("resume", job=1)
        link.until(lambda state: statuses(state) == ["finished", "finished"])
        assert [(run.status, run.note) for run in labctl.runs()] == [("finished", ""), ("finished", "wanted")]

        shown, result = link.get("progress.json", job=4), json.loads(Path("runs/0001/result.json").read_text())
        assert float(shown["figures"]["Fidelity"].split()[0]) == pytest.approx(result["fidelity"], abs=1e-4)
        assert shown["matrix"]["rho"] == result["rho"]
        (bars,) = shown["counted"]["curves"]
        outcomes = [point["outcomes"][0] for point in points_in("runs/0001/journal.jsonl")]
        counted = {each["projector"]: each["coincidences"] / 30 for each in outcomes}
        assert dict(zip(bars["x"], bars["y"], strict=True)) == pytest.approx(counted)


def test_a_queue_that_is_held_outlasts_an_edit_of_the_bench_file():
    path = bench_like("ideal", "b.yaml")
    with console(bench=path, simulate=True, speed=300) as link:
        link.post("queue", task="chsh", dwell=3000)
        link.post("queue", task="scan", sequence="jkmw", note="waited")
        link.done("stop")
        good = path.read_text()
        for text in ("devices: 3", good.replace("dip_mm: 2.0", "dip_mm: 2.1")):
            path.write_text(text)
            link.post("reload")
        state = link.get("state.json")
        assert statuses(state) == ["stopped", "waiting"] and state["is_held"]
        assert statuses(link.done("go-on")) == ["stopped", "finished"] and labctl.runs()[-1].note == "waited"


def test_a_queue_waits_after_a_failure():
    dark = bench_like("ideal", "b.yaml", PREPARERS, simulation={"pair_rate_hz": 0})
    with console(bench=dark, simulate=True, speed=300) as link:
        for _ in range(2):
            link.post("queue", task="scan", sequence="jkmw")
        state = link.until(lambda state: state["is_held"])
        assert statuses(state) == ["failed", "waiting"] and state["jobs"][0]["outcome"]
        link.post("go-on")
        link.until(lambda state: statuses(state) == ["failed", "failed"])


def test_a_run_that_was_stopped_yesterday_is_resumed():
    labctl.run("jkmw", simulate=True, state=STATE, seed=1, report=False)
    journal = Path("runs/0001/journal.jsonl")
    whole = points_in(journal)
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:6]))
    for name in ("result.json", "headline.json"):
        Path("runs/0001", name).unlink()
    with console(simulate=True, speed=1000) as link:
        assert "first 5 points" in link.get("report.json", folder="runs/0001")["page"]
        assert statuses(link.done("resume", folder="runs/0001")) == ["finished"]
        assert "not a stopped run" in link.refusal("resume", folder="runs/0001")
    assert [point["step"] for point in points_in(journal)] == [point["step"] for point in whole]


def test_a_timing_calibration_ends_with_its_answer():
    with console(bench="tagger", simulate=True, speed=300, seed=1) as link:
        state = link.done("start", task="calibrate", part="timing")
        shown = link.get("progress.json", job=1)
        assert "Only the timing" in shown["remarks"][0]["text"] and not shown["has_matrix"]
        assert state["calibration"]["parts"] == ["timing"] and not state["calibration"]["is_named"]


@pytest.mark.parametrize("command", ["start", "queue", "start-night"])
def test_stop_overtakes_a_command_that_is_still_being_checked(command):
    job = {"task": "scan", "sequence": "jkmw", "state": STATE}
    with console(simulate=True, speed=10) as link:
        draft, stops = Scan.draft, [lambda: link.post("stop")]
        with mock.patch.object(Scan, "draft", lambda *given: (stops and stops.pop()(), draft(*given))[1]):
            link.post(command, **job, jobs=[job])
        state = link.until(lambda state: not (state["doing"] or (state["night"] and state["night"]["is_active"])))
        assert not stops and (state["night"] or state["jobs"][0])["outcome"].startswith("Stopped")
        assert not any(points_in(journal) for journal in Path().rglob("runs/*/journal.jsonl"))


def test_stop_overtakes_a_command_that_is_still_on_its_way():
    with console(simulate=True, speed=100) as link:
        seen = link.get("state.json")["version"]
        link.post("stop")
        assert "Stop was pressed meanwhile" in link.refusal("home", seen=seen)
        assert not link.motors["hwp_a"].homed
        link.done("home", seen=link.get("state.json")["version"])
        assert link.motors["hwp_a"].homed


def test_homed_axes_are_not_asked_about_just_after_a_reload():
    with console(simulate=True, speed=300) as link:
        link.done("home")
        with mock.patch.object(Axes, "look"):  # as if the console had not got round to reading them
            link.post("reload")
            link.lab.controls.runner.rig.seen.clear()
            assert not link.post("start", task="chsh", agreed=[])
            state = link.until(lambda state: state["question"] or not state["doing"])
    assert statuses(state) == ["finished"]


def test_an_axis_that_has_not_been_read_yet_is_still_not_homed_unasked():
    with mock.patch.object(Axes, "look"), console(simulate=True, speed=300) as link:
        link.post("start", task="chsh", agreed=[])
        assert "hwp_a" in link.until(lambda state: state["question"])["question"]["text"]
        assert not link.motors["hwp_a"].homed


@pytest.mark.parametrize("at_start", [0, 2])
def test_resume_asks_before_it_undoes_an_alignment_made_since_the_stop(at_start):
    with console(simulate=True, speed=30) as link:
        link.done("move", what="compensator", position=at_start)
        link.post("start", task="scan", state="Phi+", dwell=30)
        link.until(lambda state: state["progress"] and state["progress"].get("done"))
        link.done("stop")
        link.done("move", what="compensator", position=2)
        asked = link.post("resume", agreed=[])
        assert "compensator from 2.00°" in asked["question"] and not link.get("state.json")["doing"]
        assert not link.post("resume", agreed=asked["agreed"])
        link.until(lambda state: link.motors["compensator"].position == 0)


@pytest.mark.parametrize("pump", [21, 45], ids=["as it was before", "as in a later step"])
def test_resume_asks_before_a_calibration_moves_a_source_that_was_set_since_the_stop(pump):
    with console(simulate=True, speed=30) as link:
        link.done("move", what="pump", position=21)
        link.post("start", task="calibrate", part="plates", dwell=30)
        link.until(lambda state: state["progress"] and state["progress"].get("done"))
        link.done("stop")
        link.done("move", what="pump", position=pump)
        assert f"pump from {pump}.00°" in link.post("resume", agreed=[])["question"]


def test_a_calibration_that_is_stopped_says_where_the_source_stood():
    with console(simulate=True, speed=30) as link:
        link.done("move", what="pump", position=21)
        link.post("start", task="calibrate", part="plates")
        link.until(lambda state: state["progress"] and state["progress"].get("done"))
        outcome = link.done("stop")["jobs"][0]["outcome"]
        assert "as the calibration was using it" in outcome and "pump at 21.00°" in outcome


def test_the_forms_warn_of_a_source_that_a_calibration_has_left_until_each_axis_is_set():
    with console(bench=bench_like("ideal", "b.yaml", ["prep_"]), simulate=True, speed=100, seed=1) as link:

        def is_warned(route, **fields):
            return "as the calibration was using it" in " ".join(link.post(route, **fields)["warnings"])

        link.post("start", task="calibrate", part="plates", dwell=30)
        link.until(lambda state: abs(link.motors["compensator"].position) > 5)
        link.done("stop")
        link.done("move", what="pump", position=22.5)
        assert is_warned("forecast", task="scan") and is_warned("plan-night", jobs=[{"task": "scan"}])
        assert not is_warned("forecast", task="scan", state="Phi+")
        link.done("move", what="compensator", position=1)
        assert not is_warned("forecast", task="scan")
