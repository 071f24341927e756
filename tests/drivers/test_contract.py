"""One suite for every implementation of the interfaces, twins and drivers alike."""

from contextlib import ExitStack

import pytest
from helpers import PREPARERS, bench_like, emulated

from labctl import InputError, Interrupted
from labctl.bench.benchfile import load_bench
from labctl.bench.rigs import Instruments, Simulated
from labctl.bench.station import Station

AXES = {
    "twin rotary": {"driver": "twin"},
    "twin linear": {"driver": "twin", "kind": "linear"},
    "twin flipper": {"driver": "twin", "kind": "flipper"},
    **{f"kdc101 {stage}": {"driver": "kdc101", "stage": stage} for stage in ("PRM1-Z8", "Z812", "Z825", "MTS50-Z8")},
    **{f"tdc001 {stage}": {"driver": "tdc001", "stage": stage} for stage in ("PRM1-Z8", "MTS25-Z8")},
    "kdc101 Z925": {"driver": "kdc101", "stage": "Z925"},
    **{f"kbd101 {stage}": {"driver": "kbd101", "stage": stage} for stage in ("DDR25", "DDR05", "DDR100", "DDSM50")},
    **{f"kst101 {stage}": {"driver": "kst101", "stage": stage} for stage in ("ZST225", "ZFS13")},
    "bsc201 NRT100": {"driver": "bsc201", "stage": "NRT100"},
    "bsc202 NR360S": {"driver": "bsc202", "stage": "NR360S"},
    "bsc203 HDR50": {"driver": "bsc203", "stage": "HDR50", "channel": 3},
    "zaber rotary": {"driver": "zaber", "address": 12, "axis": 2, "steps_per_unit": 4266.667},
    "zaber linear": {"driver": "zaber", "kind": "linear", "steps_per_unit": 20997.375, "speed_per_s": 2},
    "xps rotary": {"driver": "xps", "host": "-", "group": "GROUP2"},
    "xps linear": {"driver": "xps", "host": "-", "group": "Delay", "kind": "linear", "speed_per_s": 2},
    "smc100 rotary": {"driver": "smc100", "address": 12},
    "smc100 linear": {"driver": "smc100", "kind": "linear", "speed_per_s": 2},
    **{name: {"driver": name} for name in ("k10cr1", "k10cr2", "mff101", "manual")},
    **{
        model: {"driver": "elliptec", "model": model, "address": "A"}
        for model in ("ELL14", "ELL6", "ELL9", "ELL17", "ELL20")
    },
}
SCPI = {"driver": "scpi", "resource": "-", "identity": "CC9", "max_gate_s": 0.1}
COUNTERS = {
    "twin": {"driver": "twin-counter"},
    "abacus 32-bit": {"driver": "abacus", "channels": "BD", "window_ns": 5},
    "abacus 16-bit": {"driver": "abacus", "model": "AB1502", "window_ns": 4},
    "tdc1": {"driver": "tdc1", "channels": "2-3"},
    "de2": {"driver": "de2", "counters": [3, 2, 7]},
    "keysight": {"driver": "keysight", "resource": "-"},
    "scpi": SCPI | {"read": "MEAS? {seconds}", "reply": ["singles_a", "skip", "singles_b", "coincidences"]},
    "scpi with a wait": SCPI | {"start": ["DWEL {ms}", "CLEA"], "read": "COUN?", "wait": True, "termination": "CRLF"},
    "scpi with an echo": SCPI | {"start": "time={ms}", "read": "count?", "echo": True, "setup": "mode=2"},
    "scpi with a prompt": SCPI
    | {"start": "time={ms}", "read": "count?", "termination": "CR", "echo": True, "prompt": "ok>", "baud": 19200},
}
RATE_HZ = 1e6  # more than 16 bits in a sample


@pytest.fixture
def connect(monkeypatch):
    """Open one device, and return its station and the simulated optics behind it."""
    monkeypatch.setattr("sys.stdin.readline", lambda: "\n", raising=False)
    with ExitStack() as stack:

        def open_device(role, keys):
            is_twin = keys["driver"].startswith("twin")
            keys = (
                keys
                if is_twin or {"resource", "host"} & set(keys) or keys["driver"] == "manual"
                else keys | {"port": "-"}
            )
            without = (*PREPARERS, "output_plate", "delay", *(["splitter"] * (role == "counter")))
            path = bench_like(
                "ideal" if is_twin else "teaching",
                "b.yaml",
                without,
                {role: keys},
                simulation={"pair_rate_hz": RATE_HZ},
            )
            if is_twin:
                rig = Simulated(0, emits="HH").rig(file := load_bench(path))
                world = rig.world
            else:
                world = stack.enter_context(emulated(path, "emulated.yaml", "HH", speed=50)).world
                rig = Instruments((file := load_bench("emulated.yaml")).bench)
            if role == "counter":
                for motor in world.motors.values():
                    motor.place(0)
            before = {name: motor.position for name, motor in world.motors.items()}
            station = stack.enter_context(Station(file.bench, rig, [role]))
            station.clock.sleep(0.02)
            assert before == {name: motor.position for name, motor in world.motors.items()}, "Connecting moved it."
            assert station.identities[role]
            return station, world

        yield open_device


@pytest.mark.parametrize("name", AXES)
def test_an_axis(connect, name):
    station, world = connect("splitter", AXES[name] | {"positions": {"local": 1, "bell": 2}})
    motion, motor = station.bench.motions["splitter"], world.motors["splitter"]
    targets = {"slot": [motion.limits[1], 1, 2], "mm": [7.25, 1.5, 1.5], "deg": [200.5, 33.3, 0]}[motion.unit]
    for target in targets:
        read_back = station.move({"splitter": target})["splitter"]
        assert not motor.moving and station.status("splitter").homed
        assert read_back == pytest.approx(target, abs=motion.tolerance)
        assert motor.position == pytest.approx(target, abs=motion.tolerance)
    with pytest.raises(InputError):
        station.move({"splitter": motion.limits[1] + 1})
    if motion.unit != "slot" and name != "manual":
        station.home(["splitter"])
        assert motor.position == 0 and not motor.moving


@pytest.mark.parametrize(
    "name", ["kdc101 PRM1-Z8", "kbd101 DDR25", "k10cr1", "k10cr2", "bsc203 HDR50", *(n for n in AXES if "rotary" in n)]
)
def test_an_axis_that_can_stop_does(connect, until, name):
    station, world = connect("hwp_a", AXES[name] | {"speed_per_s": 0.2})
    station.home(["hwp_a"])
    axis = station._axes["hwp_a"]
    axis.start_move(300)
    until(lambda: axis.status().moving)
    axis.stop()
    until(lambda: not axis.status().moving)
    assert world.motors["hwp_a"].position < 300
    assert station.move({"hwp_a": 0.5})["hwp_a"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter(connect, name):
    station, world = connect("counter", COUNTERS[name])
    world.motors["hwp_b"].place(22.5)  # Half of photon B passes, so the two singles differ.
    for _ in range(2):
        reading = station.count(0.3)
        assert reading.seconds == pytest.approx(0.3)
        assert reading.coincidences == pytest.approx(0.15 * RATE_HZ, rel=0.03)
        if reading.singles_a is not None:
            assert (reading.singles_a, reading.singles_b) == pytest.approx((0.3 * RATE_HZ, 0.15 * RATE_HZ), rel=0.03)
    # Light from before the call must not be in the next reading.
    world.motors["hwp_b"].place(45)
    assert station.count(0.1).coincidences == 0
    world.motors["hwp_b"].place(0)
    odd = station.count(0.12)
    assert odd.coincidences / odd.seconds == pytest.approx(RATE_HZ, rel=0.03)


@pytest.mark.parametrize("name", [name for name in COUNTERS if name != "twin"])
def test_stop_ends_a_gate_and_the_next_count_is_fresh(connect, monkeypatch, name):
    station, world = connect("counter", COUNTERS[name] | ({"max_gate_s": 5} if "scpi" in name else {}))
    sleep, looks = station.rig.sleep_unless_stopped, []

    def stop_in_the_gate(seconds):
        looks.append(seconds)
        if seconds > 1 or len(looks) > 2:
            station.rig.halt.set()
        sleep(seconds)

    monkeypatch.setattr(station._counter, "sleep_unless_stopped", stop_in_the_gate)
    with pytest.raises(Interrupted):
        station.count(2)
    monkeypatch.undo()
    station.rig.halt.clear()
    world.motors["hwp_b"].place(45)
    assert station.count(0.1).coincidences == 0


@pytest.mark.parametrize("name", ["tdc1", "keysight"])
def test_a_dwell_beyond_the_gate_limit_is_summed(connect, monkeypatch, name):
    station, world = connect("counter", COUNTERS[name])
    gates_s = []

    def count(began, ended, count=world.count):
        gates_s.append(ended - began)
        return count(began, ended)

    monkeypatch.setattr(world, "count", count)
    monkeypatch.setattr(station._counter, "max_gate_s", 0.1)
    reading = station.count(0.24)
    assert gates_s == pytest.approx([0.08] * 3) and reading.seconds == pytest.approx(0.24)
    assert reading.coincidences == pytest.approx(0.24 * RATE_HZ, rel=0.01)


@pytest.mark.parametrize("name", ["kdc101 PRM1-Z8", "k10cr1"])
def test_a_mount_passes_its_home_switch_whatever_its_cube_drove_before(connect, name):
    station, _ = connect("hwp_a", AXES[name])
    assert station.move({"hwp_a": -30})["hwp_a"] == pytest.approx(-30, abs=0.01)


@pytest.mark.parametrize("name", ["kdc101 PRM1-Z8", "smc100 rotary", "zaber rotary", "xps rotary"])
def test_homing_can_be_stopped_and_is_then_not_trusted(connect, monkeypatch, until, name):
    station, world = connect("hwp_a", AXES[name])
    motor, axis = world.motors["hwp_a"], station.devices["hwp_a"]
    monkeypatch.setattr(motor, "home", lambda extra_s=0, home=motor.home: home(1e6))
    axis.start_home()
    until(lambda: axis.status().moving and motor.homing)
    axis.stop()
    until(lambda: not axis.status().moving)
    assert not motor.moving and not axis.status().homed
