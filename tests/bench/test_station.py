import pytest
from helpers import bench_like, emulated, opened

import labctl
from labctl.bench.benchfile import load_bench
from labctl.bench.rigs import Simulated
from labctl.bench.station import Station


@pytest.fixture
def station():
    file = load_bench("realistic")
    with Station(file.bench, Simulated(0).rig(file)) as opened_station:
        opened_station.home(file.bench.axes)
        yield opened_station


def test_axes_move_together(station):
    station.move({"qwp_a": 10, "hwp_a": 10})
    began = station.clock.monotonic()
    station.move({"qwp_a": 110, "hwp_a": 60})
    # 100° at 25°/s, a second for the ramps, and the settling.
    assert station.clock.monotonic() - began == pytest.approx(5.05, abs=0.01)


def test_backlash_is_taken_up_from_either_side(station):
    for start in (10, 80, 45.2, 44.9):
        station.move({"hwp_b": start})
        station.move({"hwp_b": 45})
        assert station.rig.world.motors["hwp_b"].optic(station.clock.monotonic()) == pytest.approx(45)


def test_a_slow_motor_is_waited_for_while_it_gets_nearer(station):
    station.say, motor = (said := []).append, station.rig.world.motors["hwp_a"]
    motor.speed_per_s = 1.5
    assert station.move({"hwp_a": 45})["hwp_a"] == pytest.approx(45, abs=0.01)
    station.move({"hwp_a": 90})
    assert len(said) == 1 and said[0].endswith("give it speed_per_s: 1.5")
    motor.speed_per_s = 0.01
    with pytest.raises(labctl.DeviceError, match="still says it is moving"):
        station.move({"hwp_a": 135})


def test_homing_has_the_time_that_a_slow_axis_needs():
    file = load_bench(bench_like("ideal", "b.yaml", devices={"hwp_a": {"driver": "twin", "speed_per_s": 1.5}}))
    with Station(file.bench, rig := Simulated(0).rig(file)) as station:
        rig.world.motors["hwp_a"].place(300)
        station.home(["hwp_a"])
        assert station.clock.monotonic() == pytest.approx(200, abs=2)


def test_only_what_needs_homing_is_homed(station, monkeypatch):
    homed, motors = [], station.rig.world.motors
    motors["qwp_b"].lose_home()
    for role, motor in motors.items():
        monkeypatch.setattr(motor, "home", lambda role=role, home=motor.home: (homed.append(role), home()))
    station.move({"qwp_a": 5, "qwp_b": 5})
    assert homed == ["qwp_b"]


def test_limits_are_checked_before_anything_moves(station):
    with pytest.raises(labctl.InputError, match="delay cannot go to 26"):
        station.move({"qwp_a": 90, "delay": 26})
    assert station.positions()["qwp_a"] == 0


def test_an_interruption_stops_every_motor(station, monkeypatch):
    def interrupt(expected_s):
        station.clock.sleep(1)
        raise KeyboardInterrupt

    monkeypatch.setattr(station.clock, "poll", interrupt)
    with pytest.raises(KeyboardInterrupt):
        station.move({"qwp_a": 170, "hwp_b": 170})
    assert not any(motor.moving for motor in station.rig.world.motors.values())
    assert 0 < station.positions()["qwp_a"] < 30


def test_a_second_process_is_refused_and_a_dead_one_does_not_block(spawn, cli):
    with emulated("elliptec", "bench.yaml"):
        holder = spawn("count", "--bench", "bench.yaml", "--dwell", "0.1")
        holder.stdout.readline()
        assert f"in use by process {holder.pid}" in cli("home", "--bench", "bench.yaml", status=1).stderr
        holder.kill()
        holder.wait()
        assert "0.00°" in cli("home", "qwp_a", "--bench", "bench.yaml").stdout


def test_a_missing_port_is_named():
    bench = bench_like("thorlabs", "b.yaml", devices={"qwp_a": {"port": "./absent"}})
    with pytest.raises(labctl.DeviceError, match=r"qwp_a \(./absent\).*no such port"), opened(bench, "qwp_a"):
        pass
