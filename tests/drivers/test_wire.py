"""Bytes from the manuals and from real units, and other people's clients on our emulators."""

import importlib.util
import json
import os
import socket
import struct
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import STATE, bench_like, emulated, opened

import labctl
from labctl.analysis.runs import RunModel
from labctl.bench import Context
from labctl.bench.benchfile import load_bench
from labctl.bench.clock import SimulatedClock
from labctl.bench.rigs import Simulated
from labctl.drivers import abacus, de2, link
from labctl.drivers.apt import Kdc101
from labctl.drivers.elliptec import Elliptec
from labctl.drivers.link import Link
from labctl.records.runfolder import RunFolder
from labctl.simulators.emulators import ports
from labctl.simulators.emulators.abacus import AbacusUnit
from labctl.simulators.emulators.apt import AptController
from labctl.simulators.world import World


def client(name):
    missing = importlib.util.find_spec(name) is None or os.name == "nt"
    return pytest.mark.skipif(missing, reason=f"It needs a pty and {name}, from the clients extra.")


def port_of(role):
    return load_bench("emulated.yaml").bench.drivers[role].where


def sent(role, action, bench):
    """Return what a driver puts on the wire."""
    written = []
    with emulated(bench, "emulated.yaml"):
        loaded = load_bench("emulated.yaml").bench
        context = Context(role, lambda direction, data: direction == "sent" and written.append(data))
        device = loaded.drivers[role].open(context, *([loaded.motions[role]] if role != "counter" else []))
        action(device)
        device.close()
    return written


def test_the_apt_manuals_move_and_home():
    bench = bench_like("thorlabs", "b.yaml", devices={"delay": {"counts_per_unit": 20000}})
    written = sent("delay", lambda axis: (axis.start_move(10), axis.start_home()), bench)
    # The manual addresses bay 2 (0x22), where we address the single unit (0x50).
    assert bytes.fromhex("53 04 06 00 A2 01 01 00 40 0D 03 00".replace("A2", "D0")) in written
    assert bytes.fromhex("43 04 01 00 22 01".replace("22", "50")) in written


def test_the_emulator_answers_the_manuals_home():
    controller = AptController(world := World(load_bench("thorlabs"), SimulatedClock(), Simulated()), "hwp_a")
    controller.exchange(
        bytes.fromhex(
            "10 02 01 01 21 01  40 04 0E 00 A1 01 01 00 02 00 01 00 00 00 06 00 00 00 00 00  43 04 01 00 21 01"
        )
    )
    world.clock.sleep(10)
    assert controller.exchange(b"") == bytes.fromhex("44 04 01 00 01 21")


@pytest.mark.parametrize(
    ("name", "counts", "speed"), [("thorlabs", 86384, 25 * 42941.66), ("stepper", 6144000, 10 * 7329109)]
)
def test_scales_are_the_manuals(name, counts, speed):
    written = {data[:2]: data for data in sent("hwp_a", lambda axis: axis.start_move(45), name)}
    assert int.from_bytes(written[b"\x53\x04"][8:], "little") == counts
    assert int.from_bytes(written[b"\x13\x04"][16:], "little") == pytest.approx(speed, rel=1e-5)


def test_elliptec_commands():
    assert b"2ma00004600" in sent("hwp_a", lambda axis: axis.start_move(45), "elliptec")
    assert b"2maFFFFF072" in sent("hwp_a", lambda axis: axis.start_move(-10), "elliptec")


@pytest.mark.parametrize(
    ("model", "info", "pulses", "identity", "position"),
    [
        ("ELL14", "0IN0E1140050920201501016800023000", "00004600", "ELL14 11400509", 45),
        ("ELL9", "0IN091090010620200801005D00000000", "0000001F", "ELL9 10900106", 2),
        ("ELL9", "0IN091090010620200801005D00000000", "00000060", "ELL9 10900106", 4),
    ],
)
def test_replies_captured_from_real_units(monkeypatch, model, info, pulses, identity, position):
    replies = {b"0in": info, b"0gp": f"0PO{pulses}"}
    monkeypatch.setattr(
        link.Link, "write", lambda self, data: setattr(self, "buffer", f"{replies.get(data)}\r\n".encode())
    )
    driver = Elliptec(model=model, port="COM1")
    monkeypatch.setattr("serial.serial_for_url", lambda *_, **__: SimpleNamespace(in_waiting=0))
    axis = driver.open(Context("splitter"), driver.motion())
    assert (axis.identity, axis.status().position) == (identity, position)


def test_abacus_examples():
    assert [abacus.time_code(ns) for ns in (10**10, 5, 3200)] == [0xA00A, 0x0032, 0x3020]
    unit = AbacusUnit(World(load_bench("thorlabs"), SimulatedClock(), Simulated()), "counter")
    reply = unit.exchange(bytes.fromhex("02 0F 50 00 00 90 0A 04  02 0E 50 00 00 00 00 04"))
    assert reply == bytes.fromhex("7E 05 50 00 00 90 0A 15")


def test_de2_example():
    assert de2.decode(bytes.fromhex("1E 15 00 00 00") + bytes(35))[0] == 2718


def test_a_port_is_found_by_usb_serial_number(monkeypatch):
    listed = [
        SimpleNamespace(device="COM9", serial_number="27000001A"),
        SimpleNamespace(device="COM1", serial_number=None),
    ]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: listed)
    assert link.port_of(Kdc101(stage="Z825", usb_serial="27000001")) == "COM9"
    with pytest.raises(Exception, match="no port has"):
        link.port_of(Kdc101(stage="Z825", usb_serial="2700000"))


def test_without_a_pty_the_emulators_use_loopback(monkeypatch):
    monkeypatch.setattr(ports, "HAS_PTY", False)
    with emulated("thorlabs", "emulated.yaml"), opened("emulated.yaml", "hwp_a", "counter") as station:
        assert "socket://127.0.0.1:" in Path("emulated.yaml").read_text()
        assert station.move({"hwp_a": 12})["hwp_a"] == pytest.approx(12, abs=0.01)
        assert station.count(0.1).singles_a > 0


@client("pyAbacus")
@pytest.mark.parametrize("model", ["AB1002", "AB1004"])
def test_pyabacus(model, until):
    import pyAbacus

    with emulated(
        bench_like("thorlabs", "b.yaml", devices={"counter": {"model": model}}), "emulated.yaml", "HH"
    ) as rack:
        for role in ("qwp_a", "hwp_a", "qwp_b", "hwp_b"):
            rack.world.motors[role].place(0)
        pyAbacus.core.DEVICES = {(name := f"Tausand Abacus {model}"): port_of("counter")}
        pyAbacus.open(name)
        pyAbacus.setSetting(name, "sampling", 500)
        assert pyAbacus.getSetting(name, "sampling") == 500
        until(lambda: pyAbacus.getCountersID(name))
        counts = pyAbacus.getAllCounters(name)[0]
        pyAbacus.close(name)
    assert [counts.getValue(key) for key in ("A", "B", "AB")] == pytest.approx([500, 500, 250], rel=0.25)


@client("S15lib")
def test_s15lib():
    from S15lib.instruments.usb_counter_fpga import TimestampTDC1

    with emulated("elliptec", "emulated.yaml", "HH") as rack:
        for role in ("qwp_a", "hwp_a", "qwp_b", "hwp_b", "output_plate"):
            rack.world.motors[role].place(0)
        counter = TimestampTDC1(port_of("counter"), integration_time=40, mode="pairs")
        counter._com.timeout = 1
        assert (counter.mode, counter.int_time) == ("pairs", 40_000)
        counter._com.write(b"time 500;pairs;counts?\r\n")
        counter._com.readline()
        for _ in range(5):  # The client allows only 0.1 s for an answer, which a busy machine can miss.
            try:
                counts = counter.get_counts_and_coincidences(0.5)
                break
            except OSError:
                counter._com.readlines()
    assert counts == pytest.approx((500, 0, 500, 0, 250, 0, 0, 0), rel=0.25)


@client("elliptec")
def test_the_elliptec_package():
    import elliptec

    with emulated("elliptec", "emulated.yaml") as rack:
        bus = elliptec.Controller(port_of("hwp_a"), debug=False)
        mount, shutter = (
            elliptec.Rotator(bus, address="2", debug=False),
            elliptec.Shutter(bus, address="5", debug=False),
        )
        mount.home()
        mount.set_angle(45)
        shutter.set_slot(2)
        assert mount.get_angle() == pytest.approx(45) == rack.world.motors["hwp_a"].position
        assert shutter.get_slot() == 2 == rack.world.motors["splitter"].position
        bus.close_connection()


@client("pylablib")
def test_pylablib(monkeypatch, until):
    import serial
    from pylablib.devices import Thorlabs

    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda self: None)  # A pty has no modem lines.
    with emulated("thorlabs", "emulated.yaml") as rack:
        with Thorlabs.KinesisMotor(("serial", {"port": port_of("hwp_a"), "baudrate": 115200}), scale="stage") as motor:
            assert (motor.get_device_info().model_no, motor.get_stage()) == ("KDC101", "PRM1-Z8")
            motor._enable_channel()
            motor.setup_velocity(acceleration=10, max_velocity=10)
            motor.move_to(45)
            motor.wait_move()
            assert motor.get_position() == pytest.approx(45, abs=0.01)
        assert rack.world.motors["hwp_a"].position == pytest.approx(45, abs=0.01)
        with Thorlabs.MFF(("serial", {"port": port_of("splitter"), "baudrate": 115200})) as flipper:
            flipper.move_to_state(1)
            until(lambda: flipper.get_state() == 1)
            assert rack.world.motors["splitter"].position == 2
            rack.world.motors["splitter"].move(1, extra_s=1e6)
            assert flipper.get_state() is None  # in transit


@client("pylablib")
@pytest.mark.parametrize(
    ("keys", "stage"), [({"driver": "kbd101", "stage": "DDR25"}, "DDR25"), ({"driver": "k10cr2"}, "K10CR1")]
)
def test_pylablib_scales_a_direct_drive_and_a_k10cr2_as_we_do(monkeypatch, until, keys, stage):
    import serial
    from pylablib.devices import Thorlabs

    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda self: None)
    with emulated(bench_like("thorlabs", "b.yaml", devices={"hwp_a": keys | {"port": "-"}}), "emulated.yaml") as rack:
        # It does not know the K10CR2 by name.
        scale = stage if stage == "DDR25" else (409600 / 3, 7329109, 1502)
        with Thorlabs.KinesisMotor(("serial", {"port": port_of("hwp_a"), "baudrate": 115200}), scale=scale) as motor:
            motor._enable_channel()
            until(lambda: "initializing" not in motor.get_status())
            motor.setup_velocity(acceleration=200, max_velocity=20)
            motor.move_to(45)
            motor.wait_move()
        moved = rack.world.motors["hwp_a"]
        assert (moved.position, moved.speed_per_s, moved.acceleration_per_s2) == pytest.approx((45, 20, 200), rel=2e-3)


@client("pylablib")
@pytest.mark.parametrize(
    ("keys", "stage"),
    [
        ({"driver": "kst101", "stage": "ZST225"}, "ZST225"),
        ({"driver": "kst101", "stage": "ZFS25"}, "ZFS25"),
        ({"driver": "bsc203", "stage": "NRT100", "channel": 2}, "NRT100"),
        ({"driver": "bsc202", "stage": "NR360S"}, "NR360"),
    ],
)
def test_pylablib_and_our_driver_move_a_stepper_alike(monkeypatch, keys, stage):
    import serial
    from pylablib.devices import Thorlabs

    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda self: None)
    keys = keys | {"port": "-", "speed_per_s": 1.5, "acceleration_per_s2": 4}
    unit = 1 if stage == "NR360" else 1e-3  # It works in metres.
    with emulated(bench_like("teaching", "b.yaml", devices={"stage": keys}), "emulated.yaml") as rack:
        moved, connection = rack.world.motors["stage"], ("serial", {"port": port_of("stage"), "baudrate": 115200})
        is_rack, channel = keys["driver"] != "kst101", keys.get("channel", 1)
        with Thorlabs.KinesisMotor(connection, scale=stage, is_rack_system=is_rack, default_channel=channel) as motor:
            motor._enable_channel()
            motor.setup_velocity(acceleration=3 * unit, max_velocity=2 * unit)
            motor.move_to(7 * unit)
            motor.wait_move()
        assert (moved.position, moved.speed_per_s, moved.acceleration_per_s2) == pytest.approx((7, 2, 3), rel=1e-3)
        with opened("emulated.yaml", "stage") as station:
            station.move({"stage": 5})
        assert (moved.position, moved.speed_per_s, moved.acceleration_per_s2) == pytest.approx((5, 1.5, 4), rel=1e-3)


@client("zaber")
def test_zaber_serial():
    from zaber.serial import AsciiCommand, AsciiDevice, AsciiSerial

    keys = {"driver": "zaber", "port": "-", "address": 2, "kind": "linear", "steps_per_unit": 5000, "speed_per_s": 1}
    with emulated(bench_like("teaching", "b.yaml", devices={"stage": keys}), "emulated.yaml") as rack:
        rack.emulators["stage"].faults.add("checksums")
        with AsciiSerial(port_of("stage")) as port:
            axis = AsciiDevice(port, 2).axis(1)
            assert axis.send("get pos").warning_flag == "WR"
            axis.home()
            axis.move_abs(60_000)
            assert axis.get_position() == 60_000 and rack.world.motors["stage"].position == 12
            assert axis.send(AsciiCommand(2, 1, 7, "get pos")).message_id == 7
            assert axis.move_abs(10**7).reply_flag == "RJ"
    # The manual: a speed is maxspeed / 1.6384 microsteps/s, and an acceleration accel × 10,000 / 1.6384.
    written = b"".join(sent("stage", lambda axis: None, "b.yaml"))
    assert b"set maxspeed 8192\r" in written and b"set accel 1\r" in written


@client("newportxps")
def test_newportxps(until):
    from newportxps.XPS_C8_drivers import XPS

    keys = {"driver": "xps", "host": "-", "group": "G1", "kind": "linear"}
    with emulated(bench_like("teaching", "b.yaml", devices={"stage": keys}), "emulated.yaml") as rack:
        xps, (host, port), answers = XPS(), port_of("stage").split(":"), []
        moves, polls = (xps.TCP_ConnectToServer(host, int(port), 20) for _ in range(2))
        assert xps.GroupMoveAbsolute(moves, "G1", [5])[0] == -22
        assert xps.GroupInitialize(moves, "G1")[0] == xps.GroupHomeSearch(moves, "G1")[0] == 0
        assert xps.GroupStatusGet(polls, "G1") == [0, 11]
        assert xps.GroupMoveAbsolute(moves, "G1", [12.5])[0] == 0
        assert xps.GroupPositionCurrentGet(polls, "G1", 1) == [0, 12.5] and rack.world.motors["stage"].position == 12.5
        assert xps.PositionerUserTravelLimitsGet(polls, "G1.POSITIONER") == [0, 0, 25]
        assert xps.PositionerSGammaParametersSet(polls, "G1.POSITIONER", 1e-5, 1, 0.005, 0.05)[0] == 0
        assert xps.PositionerSGammaParametersGet(polls, "G1.POSITIONER") == [0, 1e-5, 1, 0.005, 0.05]
        threading.Thread(target=lambda: answers.append(xps.GroupMoveAbsolute(moves, "G1", [1])[0]), daemon=True).start()
        until(lambda: xps.GroupStatusGet(polls, "G1") == [0, 44])
        assert xps.GroupMoveAbort(polls, "G1")[0] == 0 and until(lambda: answers) == [-27]
        for each in (moves, polls):
            xps.TCP_CloseSocket(each)


def test_a_cube_is_given_kinesis_settings_for_its_stage():
    def payloads(role, bench):
        return {data[:2].hex(): data[8:] for data in sent(role, lambda axis: None, bench)}

    mount, actuator, stepper = (
        payloads("hwp_a", "thorlabs"),
        payloads("delay", "thorlabs"),
        payloads("hwp_a", "stepper"),
    )
    assert [tuple(each["2304"][:4:2]) for each in (mount, actuator, stepper)] == [(4, 1), (2, 2), (4, 1)]
    assert [struct.unpack_from("<3l", each["a004"]) for each in (mount, actuator)] == [
        (850, 150, 2720),
        (435, 195, 993),
    ]
    assert struct.unpack("<2H", stepper["2604"]) == (10, 30)


def test_an_rfc2217_port_opens():
    import serial.rfc2217

    def serve(listener):
        with listener.accept()[0] as peer:
            manager = serial.rfc2217.PortManager(serial.serial_for_url("loop://"), SimpleNamespace(write=peer.sendall))
            while data := peer.recv(1024):
                peer.sendall(b"".join(manager.filter(data)).upper())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=[listener], daemon=True).start()
        link = Link(f"rfc2217://127.0.0.1:{listener.getsockname()[1]}", Context("counter"), 9600)
        link.write(b"echo\n")
        assert next(link.lines(20)) == "ECHO"
        link.close()


def test_an_abacus_window_reaches_both_ways():
    """At 10 ns and 2 MHz of singles, the accidentals are 2 · 10 ns · (2 MHz)²."""
    path = bench_like("thorlabs", "b.yaml", simulation={"pair_rate_hz": 0, "dark_hz": 2e6})
    with emulated(path, "emulated.yaml"), labctl.open_bench("emulated.yaml") as bench:
        assert bench.count(0.2).coincidences == pytest.approx(0.2 * 8e4, rel=0.04)
    flaws = {"pair_rate_hz": 2e5, "dark_hz": 1e6}
    result = labctl.run(
        "standard",
        bench=bench_like("thorlabs", "b.yaml", simulation=flaws),
        simulate=True,
        state=STATE,
        seed=1,
        report=False,
    )
    assert result.fidelity > 0.995


def test_a_released_run_on_an_abacus_is_analysed_by_the_rule_that_made_it():
    labctl.run("jkmw", bench="thorlabs", simulate=True, out="run", report=False)
    stored = json.loads(Path("run/run.json").read_text())
    Path("run/devices.json").unlink()  # Format version 1 has none.
    del stored["essentials"]["counter.full_window_ns"]
    for origin, width_ns in [("measured", 20), ("simulated", 10)]:
        Path("run/run.json").write_text(json.dumps(stored | {"origin": origin}))
        assert RunModel(RunFolder(Path("run"))).optics.window_ns == width_ns
