"""A lab's own plain classes, named in the bench file as FILE.py:CLASS."""

import json
import os
import re
import shutil
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import KET, ROOT, STATE, bench_like, distance, emulated, opened, points_in, pure, save
from otherbench import PLATES, OtherBench

import labctl
from labctl.bench import Reading
from labctl.bench.benchfile import load_bench

OURS = """\
import numpy
import room

room.loads += 1


class Mount:
    def __init__(self, port, **more):
        self.role, room.made[port] = port, more
        room.act("open", port)

    def move(self, position):
        room.act("move", self.role)
        room.bench.move(self.role, position)

    def position(self):
        return numpy.float32(room.bench.at[self.role] % 360)

    def stop(self):
        room.act("stop", self.role)

    def close(self):
        room.act("close", self.role)


class Box:
    def count(self, seconds):
        return room.act("count", "counter") or numpy.int64(room.bench.count(seconds).coincidences)
"""


@pytest.fixture
def room(monkeypatch):
    """Plug the lab's classes into a bench whose physics is not labctl's. ``on`` holds what else a call does."""
    room = SimpleNamespace(bench=OtherBench(pair_hz=1e7), loads=0, made={}, calls=[], on={}, over=threading.Event())

    def act(*call):
        room.calls.append((*call, threading.get_ident()))
        return room.on.get(call, lambda: None)()

    room.act = act
    room.bench.emit(STATE)
    monkeypatch.setitem(sys.modules, "room", room)
    Path("lab").mkdir()
    Path("lab/ours.py").write_text(OURS)
    yield room
    room.over.set()


def bench_file(**changes):
    devices = {role: {"driver": "ours.py:Mount", "settle_s": 0, "options": {"port": role}} for role in PLATES}
    devices["counter"] = {"driver": "ours.py:Box"}
    return save("lab/bench.yaml", devices={role: keys | changes.get(role, {}) for role, keys in devices.items()})


def scan(**changes):
    return labctl.run("jkmw", bench=bench_file(**changes), dwell=0.1, out="run", report=False)


def after(calls, action):
    """Return something to do at a call, once so many have passed."""
    left = iter(range(calls, -1000, -1))
    return lambda: action() if next(left) == 0 else None


def test_a_scan_through_plain_classes(room):
    assert distance(scan().rho, pure(KET)) < 0.03
    assert room.loads == 1 and Path("run/drivers/ours.py").read_text() == OURS
    for role in PLATES:
        assert len({thread for _, who, thread in room.calls if who == role}) == 1
    assert sorted(who for what, who, _ in room.calls if what in ("close", "stop")) == sorted(PLATES)


def test_reading_planning_and_rehearsing_never_run_the_file(room, cli):
    scan()
    room.loads = 0
    cli("plan", "jkmw", "--bench", "lab/bench.yaml")
    assert labctl.run("jkmw", bench="lab/bench.yaml", simulate=True, state=STATE, report=False).fidelity > 0.97
    shutil.rmtree("lab")
    for command in ("reconstruct", "resume", "runs"):
        cli(command, "run")
    assert room.loads == 0


def test_axes_move_together_unless_they_share_a_queue(room):
    meeting, busy = threading.Barrier(2, timeout=20), threading.Lock()

    def alone():
        assert busy.acquire(blocking=False)
        time.sleep(0.05)
        busy.release()

    room.on = {("move", role): alone if role.startswith("q") else meeting.wait for role in PLATES}
    with labctl.open_bench(bench_file(qwp_a={"queue": "hub"}, qwp_b={"queue": "hub"})) as bench:
        # The class reads 330° for −30°.
        assert bench.move(qwp_a=1, qwp_b=2, hwp_a=-30, hwp_b=4) == {"qwp_a": 1, "qwp_b": 2, "hwp_a": -30, "hwp_b": 4}
        with pytest.raises(labctl.InputError, match="cannot go to 400"):
            bench.move(hwp_a=400)


@pytest.mark.parametrize(
    ("call", "fault", "message"),
    [
        (("move", "hwp_b"), "hang", r"hwp_b \(hwp_b\) failed while moving to .*Mount.move did not return in"),
        (("move", "hwp_b"), "raise", r"Mount.move failed at ours.py:13: ZeroDivisionError: division by zero\."),
        (("move", "hwp_b"), "exit", r"Mount.move failed at ours.py:13: SystemExit: no\."),
        (("count", "counter"), "hang", r"counter \(ours.py:Box\) failed while counting: Box.count did not return in"),
        (("count", "counter"), "three", r"Box.count returned '\(1, 2, 3\)', where it should return the coincidences"),
    ],
)
def test_a_class_that_fails_is_named_and_the_run_resumes(room, call, fault, message):
    faults = {
        "hang": room.over.wait,
        "raise": lambda: 1 / 0,
        "exit": lambda: sys.exit("no"),
        "three": lambda: (1, 2, 3),
    }
    room.on[call] = after(2, faults[fault])
    with pytest.raises(labctl.DeviceError, match=rf"{message}.* points are saved.*labctl resume run"):
        scan(
            **{call[1]: {"timeout_s": 1 if fault == "hang" else 60} | ({"speed_per_s": 1e3} if "move" in call else {})}
        )
    told = [what for what, who, _ in room.calls if who == "hwp_b"]
    assert told[-1] == "close" and ("stop" in told) == ("move" in call)
    result = labctl.resume("run", report=False)
    assert distance(result.rho, pure(KET)) < 0.03 and not any("edited" in text for text in result.warnings)


def test_a_file_that_is_mended_before_resuming_is_kept_too(room):
    room.on["count", "counter"] = after(3, lambda: 1 / 0)
    with pytest.raises(labctl.DeviceError):
        scan()
    Path("lab/ours.py").write_text(mended := OURS + "# mended\n")
    bench_file(hwp_a={"options": {"port": "hwp_a", "gear": 2}})
    with pytest.raises(labctl.InputError, match=r"hwp_a\.options was"):
        labctl.resume("run", report=False)
    bench_file(hwp_a={"timeout_s": 99})
    assert "ours.py was edited" in " ".join(labctl.resume("run", report=False).warnings)
    assert [Path("run/drivers", name).read_text() for name in ("ours.py", "ours-2.py")] == [OURS, mended]


def test_an_open_bench_refuses_a_run_after_its_driver_was_edited(room):
    with labctl.open_bench(bench_file()) as bench, pytest.raises(labctl.InputError, match=r"ours\.py has changed"):
        Path("lab/ours.py").write_text(OURS + "# edited\n")
        bench.run("jkmw")


def test_stop_reaches_a_move_and_a_count(room):
    halted = threading.Event()

    def until_stopped():
        bench.stop()
        halted.wait(20)
        raise RuntimeError("stopped")

    room.on = {("move", "hwp_a"): after(0, until_stopped), ("stop", "hwp_a"): halted.set}
    with labctl.open_bench(bench_file()) as bench:
        with pytest.raises(labctl.Interrupted):
            bench.move(hwp_a=50)
        assert halted.wait(20) and bench.move(hwp_a=20) == {"hwp_a": 20}
        room.on["count", "counter"] = after(0, lambda: bench.stop() or time.sleep(0.3) or 10**9)
        with pytest.raises(labctl.Interrupted):
            bench.count(100)
        assert bench.count(0.01).coincidences < 1e5  # and not the count that was abandoned


def test_a_campaign_opens_a_hung_class_afresh(room, monkeypatch):
    monkeypatch.setattr("labctl.campaign.launch._awake", lambda *_: threading.Lock())
    monkeypatch.setattr("labctl.bench.clock.RealClock.sleep", lambda self, seconds: time.sleep(min(seconds, 0.002)))
    monkeypatch.setattr("labctl.bench.clock.RealClock.monotonic", lambda self: 20 * time.perf_counter())
    room.on["count", "counter"] = after(6, room.over.wait)
    night = save("night.yaml", sequences="jkmw", dwell_s=0.1)
    labctl.run_campaign(night, bench=bench_file(counter={"timeout_s": 0.5}), out="night", report=False)
    assert distance(labctl.reconstruct("night/runs/0001").rho, pure(KET)) < 0.03
    assert Path("night/drivers/ours.py").read_text() == Path("night/runs/0001/drivers/ours.py").read_text() == OURS


def test_options_arrive_as_they_were_meant(room):
    options = '{port: hwp_a, a: 1, b: -2.5e3, c: true, d: "27000001", e: 0042, f: [0x21, no, 22:30], g: {h: }}'
    text = bench_file(hwp_a={"options": "HERE"}).read_text().replace("HERE", options)
    Path("lab/bench.yaml").write_text(text)
    with opened("lab/bench.yaml", "hwp_a"):
        meant = {"a": 1, "b": -2500.0, "c": True, "d": "27000001", "e": "0042", "f": [33, "no", "22:30"]}
        assert json.dumps(room.made["hwp_a"]) == json.dumps(meant | {"g": {"h": None}})


@pytest.mark.parametrize(
    ("keys", "code", "message"),
    [
        ({"driver": "theirs.py:Mount"}, "", r"bench.yaml:\d+: devices.hwp_a.driver: there is no file .*theirs.py"),
        ({"driver": "ours.py"}, "", "should be FILE.py:CLASS"),
        ({"driver": "ours.py:Mont"}, "", "ours.py has no class Mont. Did you mean 'Mount'"),
        ({"driver": "ours.py:Box"}, "", "Box in ours.py needs a method move"),
        ({}, "def (", "ours.py:29: not valid Python"),
        ({"port": "COM3"}, "", "hwp_a.port: unknown key"),
        ({"kind": "linear"}, "", "needs an axis in deg"),
        ({"unit": "V"}, "", "needs limits"),
    ],
)
def test_a_mistake_is_found_without_running_the_file(room, keys, code, message):
    Path("lab/ours.py").write_text(OURS + code)
    with pytest.raises(labctl.InputError, match=message):
        load_bench(bench_file(hwp_a=keys))
    assert room.loads == 0


@pytest.mark.parametrize(
    ("keys", "code", "message"),
    [
        ({}, "import vendor_sdk", "Loading ours.py failed at ours.py:29: ModuleNotFoundError"),
        ({"options": {}}, "", r"Mount\(\) failed: TypeError: .*'port'"),
        ({"timeout_s": 0.3}, "room.over.wait()", "Loading ours.py did not return in 0.3 s"),
        ({}, "Mount.position = property(lambda self: 5)", "Mount needs a method position"),
        ({}, "Mount.position = lambda self: None", "Mount.position returned 'None', where it should return a number"),
        ({}, "Mount.is_homed = lambda self: False", "is_homed stays False, and it has no method home"),
        ({"timeout_s": 0.3}, "Mount.is_homed = Mount.home = lambda self: False", "although home has returned"),
        ({"timeout_s": 0.3}, "Mount.__getattr__ = lambda *_: room.over.wait()", "Looking at Mount did not return"),
        ({}, "Mount.move = lambda self, position: None", "stopped at 0.00°. Check that its move returns only once"),
    ],
)
def test_a_mistake_that_shows_when_it_runs(room, keys, code, message):
    Path("lab/ours.py").write_text(OURS + code)
    with pytest.raises(labctl.DeviceError, match=message), opened(bench_file(hwp_a=keys), "hwp_a") as station:
        station.move({"hwp_a": 10})


@pytest.mark.parametrize(
    ("limits", "reading", "angle"),
    [
        ([-45, 45], 337.5, -22.5),
        ([-45, 45], 314.75, -45.25),
        ([-45, 45], 360, 0),
        ([0, 180], 359.75, -0.25),
        ([0, 180], -179.75, 180.25),
        ([0, 360], 337.5, 337.5),
        ([0, 360], -0.25, -0.25),
        ([0, 360], -90, 270),
        ([180, 360], 360, 360),
        ([-360, 360], 359.75, 359.75),
        ([300, 420], 30, 390),
        ([-360, 360], 270, 270),
    ],
)
def test_a_reading_is_taken_for_the_likeliest_turn(room, limits, reading, angle):
    Path("lab/ours.py").write_text(f"{OURS}Mount.position = lambda _: {reading}")
    with opened(bench_file(hwp_a={"limits": limits}), "hwp_a") as station:
        assert station.positions() == {"hwp_a": angle}


@pytest.mark.parametrize(
    ("keys", "left_at", "target", "sent"),
    [
        ({"true_scale": 0.25}, 360, 0, [0]),
        ({"backlash": 2}, 358, 10, [8, 10]),
        ({"backlash": 2, "limits": [0, 90]}, 300, 10, [8, 10]),
    ],
)
def test_a_mount_that_does_not_wrap_gets_its_whole_first_move(room, keys, left_at, target, sent):
    room.track = [left_at]
    code = "Mount.move = lambda _, x: room.track.append(x)\nMount.position = lambda _: room.track[-1]"
    Path("lab/ours.py").write_text(OURS + code)
    with opened(bench_file(hwp_a=keys), "hwp_a") as station:
        station.move({"hwp_a": target})
    assert room.track[1:] == sent


def test_a_mount_that_rests_a_hair_below_zero_arrives(room):
    Path("lab/ours.py").write_text(OURS.replace("role, position)", "role, position - 0.01)"))
    with opened(bench_file(), "hwp_a") as station:
        station.move({"hwp_a": 10})
        assert station.move({"hwp_a": 0})["hwp_a"] == pytest.approx(0, abs=0.02)


def test_a_mount_that_is_homed_in_each_command_needs_no_guess_of_its_turn(room):
    room.track = [200]
    Path("lab/ours.py").write_text(
        f"{OURS}Mount.move = lambda _, x=0: room.track.append(x)\nMount.home = Mount.move\n"
        "Mount.position = lambda _: (room.track[-1] + 180) % 360 - 180"
    )
    with opened(bench_file(hwp_a={"backlash": 2}), "hwp_a") as station:
        station.move({"hwp_a": 45})
    assert room.track == [200, 0, 45]


def test_a_mount_that_counts_its_turns_arrives(room):
    Path("lab/ours.py").write_text(OURS.replace("% 360", "+ 3600"))
    with opened(bench_file(), "hwp_a") as station:
        assert station.move({"hwp_a": 45}) == {"hwp_a": 45}


def test_a_near_miss_at_a_negative_angle_is_tried_again_without_a_stop(room):
    room.misses = {-30: 0.1}
    Path("lab/ours.py").write_text(OURS.replace("role, position)", "role, position - room.misses.pop(position, 0))"))
    with opened(bench_file(hwp_a={"backlash": 1}), "hwp_a") as station:
        assert station.move({"hwp_a": -30}) == {"hwp_a": -30} and not room.misses
    assert "stop" not in [what for what, *_ in room.calls]


def test_a_new_move_stops_one_that_is_under_way(room):
    began, halted = threading.Event(), threading.Event()
    room.on = {("move", "hwp_a"): after(0, lambda: began.set() or halted.wait(5)), ("stop", "hwp_a"): halted.set}
    with opened(bench_file(), "hwp_a") as station:
        station.devices["hwp_a"].start_move(50)
        assert began.wait(20)
        station.devices["hwp_a"].start_move(20)
        assert halted.is_set()


def test_a_move_that_returns_before_it_arrives_is_stopped(room):
    Path("lab/ours.py").write_text(f"{OURS}Mount.move = lambda *_: None")
    with pytest.raises(labctl.DeviceError), opened(bench_file(), "hwp_a") as station:
        station.move({"hwp_a": 10})
    assert [what for what, *_ in room.calls].count("stop") == 1


def test_a_home_that_returns_at_once_is_awaited_and_can_be_stopped(room):
    Path("lab/ours.py").write_text(f"{OURS}Mount.home = lambda _: None\nMount.is_homed = lambda _: room.act('ask', '')")
    with opened(bench_file(), "hwp_a") as station:
        room.on["ask", ""] = after(2, lambda: True)
        station.home(["hwp_a"])
        assert "stop" not in [what for what, *_ in room.calls]
        room.on["ask", ""] = after(2, station.rig.halt.set)
        with pytest.raises(labctl.Interrupted):
            station.home(["hwp_a"])
    assert "stop" in [what for what, *_ in room.calls]


def test_it_homes_once_and_can_import_its_neighbours(room):
    Path("lab/gears.py").write_text("HOME = 0")
    home = "def home(self):\n    import gears\n    room.act('home', self.role)\n    self.move(gears.HOME)\n"
    Path("lab/ours.py").write_text(f"{OURS}{home}Mount.home = home\n")
    for more, homings in [("", 1), ("Mount.is_homed = lambda self: True", 0)]:
        Path("lab/ours.py").write_text(Path("lab/ours.py").read_text() + more)
        room.calls.clear()
        with opened(bench_file(), "hwp_a") as station:
            assert [station.move({"hwp_a": angle})["hwp_a"] for angle in (10, 20)] == [10, 20]
        assert [what for what, *_ in room.calls].count("home") == homings


@pytest.mark.parametrize("returned", [Reading(1000, 1100, 50, 0.4), Reading(1000, 0.4, 1100, 50), True])
def test_an_impossible_reading_is_refused(room, returned):
    room.on["count", "counter"] = lambda: returned
    with pytest.raises(labctl.DeviceError, match=r"Box\.count returned"), opened(bench_file(), "counter") as station:
        station.count(0.4)


def test_a_reading_with_second_detectors(room):
    room.bench.pairs = ("A-B", "A-B2")
    room.on["count", "counter"] = lambda: room.bench.count(0.1)
    assert distance(scan(counter={"pairs": ["A-B", "A-B2"], "window_ns": 0}).rho, pure(KET)) < 0.03
    assert all(each["singles_b"] is not None for each in points_in("run/journal.jsonl")[0]["outcomes"])


def test_the_example_that_init_writes(cli):
    assert "Wrote ours.py" in cli("init", "driver").stdout
    named = re.findall(r"^    (\w+: \{.*\})$", Path("ours.py").read_text(encoding="utf-8"), re.MULTILINE)
    Path("b.yaml").write_text("devices:\n  " + "\n  ".join([*named, "hwp_b: {driver: manual}"]))
    assert cli("doctor", "--bench", "b.yaml").stdout.count("ok ") == 3
    assert "12.00°" in cli("move", "hwp_a", 12, "--bench", "b.yaml").stdout


def from_the_manual(name, **keys):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "own-driver.md").read_text(encoding="utf-8"), re.DOTALL
    )
    Path("ours.py").write_text(next(block for block in blocks if f"class {name}:" in block))
    return bench_like("teaching", "own.yaml", devices={"knob": {"driver": f"ours.py:{name}"} | keys})


@pytest.mark.skipif(os.name == "nt", reason="It needs a pty.")
def test_the_manuals_pylablib_motor(monkeypatch, until):
    pytest.importorskip("pylablib")
    monkeypatch.setattr("serial.Serial._update_rts_state", lambda self: None)  # A pty has no modem lines.
    with emulated("thorlabs", "emulated.yaml", speed=20) as rack:
        with opened("emulated.yaml", "hwp_a") as station:  # It is enabled and has speeds, as Kinesis leaves it.
            station.move({"hwp_a": 3})
        motor, port = rack.world.motors["hwp_a"], station.bench.drivers["hwp_a"].where
        motor.lose_home()
        with labctl.open_bench(from_the_manual("Kinesis", options={"port": port})) as bench:
            assert bench.move(knob=45)["knob"] == pytest.approx(45, abs=0.01) == motor.position and motor.homed
            monkeypatch.setattr(motor, "move", lambda target, move=motor.move: move(target, 1e6 * (target > 299)))
            threading.Thread(target=lambda: until(lambda: motor.moving) and bench.stop()).start()
            with pytest.raises(labctl.Interrupted):
                bench.move(knob=300)
        assert not motor.moving


def test_the_manuals_qcodes_parameter():
    qcodes = pytest.importorskip("qcodes.instrument")
    for volts in (2.5, 7):  # The second time, its name must be free again.
        with labctl.open_bench(from_the_manual("Voltage", unit="V", limits=[0, 10])) as bench:
            assert bench.move(knob=volts) == {"knob": volts}
            assert qcodes.Instrument.find_instrument("dac_ch1").ch1() == volts


def test_the_manuals_bluesky_device():
    ophyd, protocols = pytest.importorskip("ophyd.sim"), pytest.importorskip("bluesky.protocols")
    assert isinstance(ophyd.SynAxis(name="a"), protocols.Movable)
    with labctl.open_bench(from_the_manual("Ophyd")) as bench:
        assert bench.move(knob=-12.5) == {"knob": -12.5}
