"""Faults that users of these instruments have reported. Each ends in the right counts or a clear, resumable error."""

import threading
import time
from contextlib import ExitStack

import pytest
from helpers import bench_like, emulated, opened, points_in, save

import labctl
from labctl.bench import Motion

RATE_HZ = 4e5
# What HH gives on a 50:50 splitter: a quarter of the pairs at best, and nothing at Psi-.
EXPECTED = {"DD": 1 / 16, "Psi-": 0, "HH": 1 / 4, "DV": 0}


@pytest.fixture
def bench():
    with ExitStack() as stack:

        def start(name, **changes):
            stack.close()
            save("s.yaml", projectors=list(EXPECTED), order="listed", dwell_s=0.1)
            path = bench_like(name, "b.yaml", simulation={"pair_rate_hz": RATE_HZ}, **changes)
            return stack.enter_context(emulated(path, "emulated.yaml", "HH"))

        yield start


def scan():
    labctl.run("s.yaml", bench="emulated.yaml", out="run", report=False)


def assert_right_counts():
    points = points_in("run/journal.jsonl")
    rates = [(p["outcomes"][0]["projector"], p["outcomes"][0]["coincidences"] / p["seconds"] / RATE_HZ) for p in points]
    assert rates == [(label, pytest.approx(share, abs=0.012)) for label, share in EXPECTED.items()]


@pytest.mark.parametrize(
    ("name", "role", "faults"),
    [
        ("stepper", "hwp_a", ""),  # It powers up with speeds of zero.
        ("stepper", "hwp_a", "slow_homing landing_error"),
        ("thorlabs", "hwp_a", "stale_status"),
        ("thorlabs", "hwp_a", "extra_frames other_name"),
        ("thorlabs", "hwp_a", "stream count_polls"),
        ("stepper", "splitter", "no_completion"),
        ("thorlabs", "hwp_a", "cut_frame short_completion"),
        ("elliptec", "hwp_a", "pitch_32 landing_error"),
        ("elliptec", "hwp_a", "slot_offset busy_first buttons"),
        ("thorlabs", "counter", "bad_checksum"),
        ("thorlabs", "counter", "rollover"),
        ("thorlabs", "counter", "late_reply"),
        ("thorlabs", "counter", "slow"),
        ("elliptec", "counter", "repeated_reply"),
        ("newport", "hwp_a", "motion_timeout"),
    ],
)
def test_it_still_counts_right(bench, name, role, faults):
    bench(name).emulators[role].faults.update(faults.split())
    scan()
    assert_right_counts()


@pytest.mark.parametrize(
    ("name", "role", "fault", "message"),
    [
        ("thorlabs", "hwp_a", "endless_homing", "homing: it did not finish"),
        ("thorlabs", "hwp_a", "silent_after_move", "does not answer"),
        ("thorlabs", "hwp_a", "limit_stuck", "forward limit switch is on"),
        ("thorlabs", "hwp_a", "rich_error", "error 43: Motor drive fault"),
        ("elliptec", "qwp_a", "jammed", "mechanical timeout"),
        ("elliptec", "splitter", "off_slot", "stopped at position"),
        ("thorlabs", "counter", "frozen", "stopped taking samples"),
        ("stepper", "counter", "late_reply", "does not answer in time"),
        ("stepper", "counter", "timed_out", "timed out"),
        ("stepper", "counter", "garbage", "where 1 number should be"),
        ("elliptec", "counter", "late_reply", "does not answer"),
        ("elliptec", "counter", "garbage", "eight counts"),
    ],
)
def test_a_clear_error_and_a_run_that_resumes(bench, monkeypatch, name, role, fault, message):
    if fault == "endless_homing":
        monkeypatch.setattr(Motion, "homing_limit_s", 1.5)
    faults = bench(name).emulators[role].faults
    faults.add(fault)
    with pytest.raises(labctl.DeviceError, match=rf"^{role} \(.+\) .*{message}.*labctl resume run"):
        scan()
    faults.clear()
    labctl.resume("run", report=False)
    assert_right_counts()


@pytest.mark.parametrize(
    ("name", "role", "fault", "message"),
    [
        ("thorlabs", "hwp_a", "wrong_address", "does not answer"),
        ("thorlabs", "delay", "other_stage", "a Z812, not a Z825"),
        ("thorlabs", "hwp_a", "position_error", "position error"),
        ("thorlabs", "counter", "bad_checksums", "checksum"),
        ("elliptec", "hwp_a", "zero_scale", "scale of zero"),
        ("elliptec", "hwp_a", "silent", "no unit answers at address 2"),
        ("stepper", "counter", "silent", "does not answer"),
        ("teaching", "counter", "silent", "does not answer"),
    ],
)
def test_a_device_that_is_wrong_from_the_start(bench, name, role, fault, message):
    bench(name).emulators[role].faults.add(fault)
    with pytest.raises(labctl.DeviceError, match=message), opened("emulated.yaml", role) as station:
        station.positions()


def test_a_moving_bit_that_sticks(bench):
    rack = bench("thorlabs")
    with opened("emulated.yaml", "hwp_a") as station:
        station.home(["hwp_a"])
        rack.emulators["hwp_a"].faults.add("moving_stuck")
        with pytest.raises(labctl.DeviceError, match="still says it is moving"):
            station.move({"hwp_a": 2})


def test_status_outlasts_the_keep_alive_cut_off(bench):
    bench("thorlabs").emulators["hwp_a"].faults.update(("count_polls", "stream"))
    with opened("emulated.yaml", "hwp_a") as station:
        assert {round(station.status("hwp_a").position, 2) for _ in range(60)} == {7.0}


def test_a_stall_is_tried_again(bench):
    rack = bench("elliptec")
    with opened("emulated.yaml", "hwp_a") as station:
        station.home(["hwp_a"])
        rack.emulators["hwp_a"].faults.add("stall_once")
        assert station.move({"hwp_a": 30})["hwp_a"] == pytest.approx(30, abs=0.01)


def test_a_cut_de2_frame_is_left_out(bench):
    rack = bench("teaching")
    for motor in rack.world.motors.values():
        motor.place(0)
    with opened("emulated.yaml", "counter") as station:
        threading.Timer(0.4, rack.emulators["counter"].faults.add, ["cut_frame"]).start()
        assert station.count(0.5).coincidences == pytest.approx(0.5 * RATE_HZ, rel=0.02)


@pytest.mark.parametrize("name", ["thorlabs", "stepper"])
def test_unplugging_one_motor_has_stopped_the_rest_before_their_ports_close(bench, monkeypatch, name):
    rack = bench(name)
    motor = rack.world.motors["hwp_a"]
    wire = rack._wires[rack.emulators["hwp_a"]]

    def never_arrive(target, move=motor.move):
        """Leave a stop as the only way for the move to end."""
        move(target, 1e6 if round(target) == 40 else 0)

    def read_late(read=wire.read):
        time.sleep(0.03)  # as through a USB adapter, so that a stop is still on its way after the write returns
        return read()

    def pull_the_plug(seconds):
        assert motor.moving
        rack.unplug("hwp_b")

    with pytest.raises(labctl.DeviceError, match=r"^hwp_b \("), opened("emulated.yaml", "hwp_a", "hwp_b") as station:
        station.home(["hwp_a", "hwp_b"])
        monkeypatch.setattr(motor, "move", never_arrive)
        monkeypatch.setattr(rack.world.motors["hwp_b"], "move", lambda target: None)
        monkeypatch.setattr(wire, "read", read_late)
        monkeypatch.setattr(station.clock, "poll", pull_the_plug)
        station.move({"hwp_a": 40, "hwp_b": 40})
    assert not motor.moving


@pytest.mark.parametrize(("name", "role"), [("thorlabs", "hwp_b"), ("thorlabs", "counter"), ("stepper", "counter")])
def test_unplugging_stops_the_rest_and_the_run_resumes(bench, monkeypatch, name, role):
    rack = bench(name)
    motor = rack.world.motors["hwp_b"]

    def pull_the_plug(target, extra_s=0.0, move=motor.move):
        move(target, extra_s)
        if len(points_in("run/journal.jsonl")) == 1 and rack.emulators[role] in rack._wires:
            rack._wires[rack.emulators[role]].write = lambda data: None
            threading.Thread(target=rack.unplug, args=[role]).start()
            monkeypatch.setattr(motor, "move", move)

    monkeypatch.setattr(motor, "move", pull_the_plug)
    with pytest.raises(labctl.DeviceError, match=rf"^{role} \(.*1 of 4 points are saved"):
        scan()
    assert not any(each.moving for key, each in rack.world.motors.items() if key != role)
    bench(name)
    labctl.resume("run", report=False)
    assert_right_counts()


@pytest.mark.parametrize(
    ("name", "role", "old", "new", "message"),
    [
        ("stepper", "qwp_a", "driver: k10cr1", "driver: kdc101, stage: PRM1-Z8", "a K10CR1 .*not a KDC101"),
        ("thorlabs", "qwp_a", "stage: PRM1-Z8", "stage: PRM1-Z8, serial: 27999999", "is 27000001, not 27999999"),
        ("elliptec", "delay", "ELL17", "ELL20", "an ELL17, not an ELL20"),
        ("thorlabs", "counter", "channels: AB", "model: AB1002", "an AB1004, not an AB1002"),
    ],
)
def test_a_wrong_identity_is_named(bench, tmp_path, name, role, old, new, message):
    bench(name)
    (tmp_path / "other.yaml").write_text((tmp_path / "emulated.yaml").read_text().replace(old, new))
    with pytest.raises(labctl.DeviceError, match=message), opened("other.yaml", role):
        pass


def test_a_stage_that_is_shorter_than_its_file_says_is_refused(bench):
    bench("newport").emulators["hwp_a"].faults.add("short_travel")
    with pytest.raises(labctl.DeviceError, match=r"travel: \[-165, 41.25\]"):
        scan()


def test_move_says_that_it_homes_first(bench, cli):
    bench("thorlabs")
    assert "Homing delay first" in cli("move", "delay", 1, "--bench", "emulated.yaml").stderr
    assert "Homing" not in cli("move", "delay", 2, "--bench", "emulated.yaml").stderr


ZABER = {"driver": "zaber", "port": "-", "steps_per_unit": 4266.667}
XPS = {"driver": "xps", "host": "-"}
RACK = {"driver": "bsc203", "port": "-", "stage": "HDR50"}
SHARING = {
    "zaber": {"hwp_a": ZABER | {"address": 1}, "hwp_b": ZABER | {"address": 11}, "qwp_a": ZABER | {"axis": 2}},
    "xps": {role: XPS | {"group": role.upper()} for role in ("hwp_a", "hwp_b", "qwp_a")},
    "rack": {role: RACK | {"channel": n} for n, role in enumerate(("hwp_a", "hwp_b", "qwp_a"), 1)},
}


@pytest.mark.parametrize(
    ("name", "faults"), [("zaber", "checksums bad_checksum alerts low_voltage"), ("xps", ""), ("rack", "stream")]
)
def test_three_motors_on_one_connection(bench, name, faults):
    bench("thorlabs", devices=SHARING[name]).emulators["hwp_a"].faults.update(faults.split())
    scan()
    assert_right_counts()


@pytest.mark.parametrize(
    ("name", "fault", "message"), [("zaber", "stall", "reports a stall"), ("xps", "following_error", "fell behind")]
)
def test_a_motor_that_is_held_up_is_named_and_recovers(bench, name, fault, message):
    bench("thorlabs", devices=SHARING[name]).emulators["hwp_a"].faults.add(fault)
    with pytest.raises(labctl.DeviceError, match=rf"^.wp_. \(.+\) .*{message}.*labctl resume run"):
        scan()
    labctl.resume("run", report=False)
    assert_right_counts()


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("xps", "HWP_A", "HWPA", "no group HWPA. Did you mean 'HWP_A'"),
        ("xps", "HWP_A", "HWP_A, travel: [-400, 0]", r"travel: \[-360, 360\]"),
        ("xps", "HWP_A", "HWP_A, speed_per_s: 900", "Lower speed_per_s"),
        ("zaber", "steps_per_unit", "speed_per_s: 900, steps_per_unit", "lower speed_per_s"),
        ("zaber", "steps_per_unit", "travel: [0, 400], steps_per_unit", r"travel: \[-360, 360\]"),
    ],
)
def test_a_file_that_the_controller_contradicts(bench, tmp_path, name, old, new, message):
    bench("thorlabs", devices=SHARING[name])
    (tmp_path / "other.yaml").write_text((tmp_path / "emulated.yaml").read_text().replace(old, new))
    with pytest.raises(labctl.DeviceError, match=message), opened("other.yaml", "hwp_a") as station:
        station.move({"hwp_a": -1 if "-400" in new else 1})


def test_a_bsc10x_with_its_coarser_steps_is_refused(bench):
    keys = {"driver": "bsc201", "port": "-", "stage": "NRT100", "dip_mm": 2}
    bench("thorlabs", devices={"delay": keys}).emulators["delay"].faults.add("older_model")
    with pytest.raises(labctl.DeviceError, match=r"a BSC101 .*not a BSC201"), opened("emulated.yaml", "delay"):
        pass


def test_a_conex_that_keeps_to_its_own_speed_arrives():
    keys = {"speed_per_s": 1000, "acceleration_per_s2": 1e5, "backlash": 0}
    with emulated(bench_like("newport", "b.yaml", devices={"hwp_a": keys}), "emulated.yaml", speed=20) as rack:
        rack.emulators["hwp_a"].faults.add("piezo")
        with opened("emulated.yaml", "hwp_a") as station:
            station.say = (said := []).append
            assert station.move({"hwp_a": 110})["hwp_a"] == pytest.approx(110)  # after 3.7 s, where 3.2 s are allowed
    assert "give it speed_per_s: " in said[-1]


def test_an_old_status_is_not_taken_for_the_end_of_a_tiny_step(bench):
    rack = bench("thorlabs", devices={"hwp_a": {"tolerance": 1, "settle_s": 0}})
    with opened("emulated.yaml", "hwp_a") as station:
        station.move({"hwp_a": 10})
        rack.emulators["hwp_a"].faults.add("stale_status")
        time.sleep(0.05)
        assert station.move({"hwp_a": 10.5})["hwp_a"] == pytest.approx(10.5, abs=0.01)


def test_a_fault_in_one_bay_is_not_lost_while_another_is_asked(bench):
    rack = bench("thorlabs", devices=SHARING["rack"])
    with opened("emulated.yaml", "hwp_a", "hwp_b") as station:
        station.home(["hwp_a", "hwp_b"])
        rack.emulators["hwp_b"].faults.add("rich_error")
        station.devices["hwp_b"].start_move(5)
        station.status("hwp_a")
        with pytest.raises(labctl.DeviceError, match=r"^hwp_b .*error 43"):
            station.status("hwp_b")
        rack.emulators["hwp_b"].faults.clear()
        assert station.move({"hwp_b": 5})["hwp_b"] == pytest.approx(5, abs=0.01)
