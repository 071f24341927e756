"""The routes that programs already use."""

import json
from pathlib import Path

import pytest
from browsing import ask, console
from helpers import PREPARERS, bench_like, emulated, points_in

import labctl
from labctl.records.calibrationfile import load_calibration


def state(link):
    return json.loads(ask(link + "state.json")[1])


def axis(link, name):
    return next(each for each in state(link)["axes"] if each["name"] == name)


def test_only_its_own_page_with_the_secret_is_obeyed(until):
    with console(simulate=True, speed=20) as link:
        move, bare = {"what": "hwp_a", "position": 10}, link.rsplit("/", 2)[0]
        assert link.startswith("http://127.0.0.1:")
        assert {ask(f"{bare}/{route}")[0] for route in ("", "state.json", "wrong/state.json", "%C3%A9/")} == {403}
        assert ask(f"{bare}/wrong/move", move)[0] == 403
        for headers in ({"Origin": "http://example.invalid"}, {"Origin": "null"}, {"Host": "example.invalid"}):
            assert ask(link + "move", move, **headers)[0] == 403
        assert ask(link + "move", move, **{"Content-Type": "text/plain"})[0] == 400
        for fields in ({"position": 1e4}, {"position": "nan"}, {"position": "far"}, {"what": "nothing"}):
            assert ask(link + "move", move | fields)[0] == 400
        assert ask(link + "start", {"task": "sweep", "axis": "delay", "start": 0, "stop": 99})[0] == 400
        assert "not homed" in until(lambda: (text := axis(link, "hwp_a")["text"]) != "…" and text)
        assert ask(link + "move", move, Origin=bare)[0] == 200
        until(lambda: axis(link, "hwp_a")["text"] == "10.00°")


def test_it_counts_through_moves_and_faults_and_stop_halts_a_move_or_a_run(until):
    bench = bench_like("thorlabs", "b.yaml", devices={"hwp_a": {"speed_per_s": 0.05}})
    with emulated(bench, "emulated.yaml", speed=10) as rack, console(bench="emulated.yaml") as link:
        motor = rack.world.motors["hwp_a"]

        def counts_on():
            before = until(lambda: state(link)["rates"])
            until(lambda: state(link)["rates"] not in (before, None))

        for command, fields in [
            ("move", {"what": "hwp_a", "position": 300}),
            ("start", {"task": "sweep", "axis": "hwp_a", "start": 200, "stop": 300}),
        ]:
            assert ask(link + command, fields)[0] == 200
            until(lambda: motor.moving and motor.homed)
            if command == "move":
                counts_on()
                assert "busy" in ask(link + "home", {})[1]
            ask(link + "stop", {})
            until(lambda: not motor.moving and not state(link)["doing"])
        assert "press Resume" in state(link)["messages"][-1]
        rack.unplug("delay")
        assert "delay" in until(lambda: state(link)["faults"])[0]
        counts_on()


def done(link, until, command, fields):
    assert ask(link + command, fields) == (200, "")
    until(lambda: not state(link)["doing"])


def test_jogs_and_accidentals_are_what_they_say(until):
    bench = bench_like("ideal", "b.yaml", devices={"counter": {"window_ns": 100}}, simulation={"dark_hz": 2e4})
    with console(bench=bench, simulate=True, speed=200) as link:
        done(link, until, "move", {"what": "hwp_a", "position": 10})
        for by, text in ((2.5, "12.50°"), (-4, "8.50°")):
            done(link, until, "jog", {"what": "hwp_a", "by": by})
            assert axis(link, "hwp_a")["text"] == text
        done(link, until, "move", {"what": "HV"})  # The state has no such pairs, so all that come are accidental.
        before = until(lambda: state(link)["rates"])["ended_at"]
        rates = until(lambda: (now := state(link)["rates"])["ended_at"] > before + 0.5 and now)
        assert rates["accidentals"] == pytest.approx(rates["pairs"]["A-B"], rel=0.15)


def test_a_run_sees_the_alignment_and_is_resumed_after_a_stop(until):
    with console(simulate=True, speed=100, seed=1) as link:
        assert ask(link + "resume", {})[0] == 400
        done(link, until, "move", {"what": "pump", "position": 5})
        assert ask(link + "start", {"task": "scan", "sequence": "jkmw", "dwell": 20, "out": "elsewhere"})[0] == 200
        until(lambda: Path("runs/0001/journal.jsonl").exists() and points_in("runs/0001/journal.jsonl"))
        done(link, until, "stop", {})
        assert state(link)["can_resume"] and len(points_in("runs/0001/journal.jsonl")) < 16
        done(link, until, "resume", {})
        assert not state(link)["can_resume"] and len(points_in("runs/0001/journal.jsonl")) == 16
        assert "Concurrence" in ask(link + "run/report.html")[1] and link.get("run/state.json")["done"] == 16
        assert labctl.reconstruct("runs/0001").concurrence == pytest.approx(0.342, abs=0.06)
        ask(link + "start", {"task": "chsh", "state": "Phi+", "dwell": 3000})
        done(link, until, "stop", {})  # so early that it may have no folder yet
        assert all((folder / "run.json").exists() for folder in Path("runs").iterdir())


def test_it_calibrates_on_top_of_its_calibration_even_after_an_edit(until):
    flags = {"bench": bench_like("ideal", "b.yaml", PREPARERS), "simulate": True, "seed": 1}
    for part in ("rates", "dip"):
        labctl.calibrate(part, out="mine.yaml", report=False, **flags)
    bench_like("ideal", "b.yaml", PREPARERS, {"delay": {"dip_mm": 5}})
    with console(calibration="mine.yaml", speed=300, **flags) as link:
        assert "delay.dip_mm was 2" in state(link)["messages"][0] and ask(link + "start", {"task": "chsh"})[0] == 400
        done(link, until, "start", {"task": "calibrate", "part": "dip"})
        done(link, until, "move", {"what": "bell"})
        assert float(axis(link, "delay")["text"].split()[0]) == pytest.approx(5, abs=0.01)
    assert list(load_calibration(Path("mine.yaml")).parts) == ["rates", "dip"]
