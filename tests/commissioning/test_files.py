"""The corrected bench file, the key that mends a scale, and the trace."""

import json
from pathlib import Path

import pytest
from helpers import ROOT, STATE, bench_like, emulated, opened
from playback import lines_of, play_back

import labctl
from labctl.bench.benchfile import load_bench
from labctl.commissioning.corrected import corrected
from labctl.commissioning.findings import Finding

TRACES = sorted((ROOT / "tests" / "data").rglob("trace.txt*"))


def mended(name, *findings):
    text = corrected(load_bench(name).file, findings)
    Path("mended.yaml").write_text(text, encoding="utf-8")
    return text, load_bench("mended.yaml").bench


def test_an_edit_keeps_the_comments_and_reaches_no_alias():
    text, bench = mended(
        "worn", Finding.of("pump", "reversed", "Why.", sense=-1), Finding.of("hwp_b", "x", "", backlash=4)
    )
    assert "# Only the simulator reads this section" in text and "# - Why." in text
    assert [role for role, axis in bench.axes.items() if getattr(axis.mount, "sense", 1) == -1] == ["pump"]
    assert [role for role, motion in bench.motions.items() if motion.backlash == 4] == ["hwp_b"]


def test_motors_change_places_and_zeros_stay():
    Path("b.yaml").write_text(
        "devices:\n"
        "  hwp_a: {driver: kdc101, stage: PRM1-Z8, usb_serial: 02E70001, zero_deg: 12, speed_per_s: 9}\n"
        "  hwp_b:\n    driver: k10cr1  # the new one\n    port: COM3\n    sense: -1\n"
        "  counter: {driver: de2, port: 2026-13-01}\n"
    )
    swap = Finding(role="hwp_a", fault="swapped", text="", roles=[], exchange=["hwp_a", "hwp_b"])
    Path("b.yaml").write_text(corrected(load_bench("b.yaml").file, [swap]))
    a, b = load_bench("b.yaml").bench.axes.values()
    assert (a.driver_name, a.driver.port, a.mount.zero_deg, a.mount.sense, a.motion.speed_per_s) == (
        "k10cr1",
        "COM3",
        12,
        1,
        10,
    )
    assert (b.driver.usb_serial, b.mount.zero_deg, b.mount.sense, b.motion.speed_per_s) == ("02E70001", 0, -1, 9)


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_the_rest_of_a_file_keeps_its_meaning(gap):
    labctl.init("driver")
    path = "D:" + "\\lab" * 100
    Path("b.yaml").write_text(
        f"notes: {{guess 1: '{path}'}}{gap}# ruamel refuses a tab here\n"
        "devices:\n"
        "  hwp_a: {driver: ours.py:Mount, limits: [0, 360], options: {port: '123', baud: 9600}}\n"
        "  hwp_b: {driver: manual}\n"
        "  counter: {driver: de2, port: COM4}\n"
    )
    edits = {"hwp_a.true_scale": 0.5, "hwp_a.limits": [0, 180]}
    guess = Finding(role="hwp_a", fault="scale", text="Why.", roles=[], edits=edits, is_guess=True)
    Path("b.yaml").write_text(corrected(load_bench("b.yaml").file, [guess]))
    file = load_bench("b.yaml")
    assert file.bench.drivers["hwp_a"].options == {"port": "123", "baud": 9600}
    assert file.bench.motions["hwp_a"].for_controller.limits == (0, 360)
    assert file.notes[0].endswith(path) and file.notes[1].endswith("Why.")
    assert ("could not keep your comments" if gap == "\t" else "# ruamel") in file.file.text


def test_a_taggers_delays_are_found_first_and_its_channels_are_mended():
    flaws = {"qwp_a": {"moved_by": "qwp_b"}, "hwp_a": {"moved_by": "hwp_b"}}
    flaws |= {"qwp_b": {"moved_by": "qwp_a"}, "hwp_b": {"moved_by": "hwp_a"}}  # as if the detectors had changed places
    counter = {
        "driver": "swabian",
        "serial": "X",
        "channels": [1, 2],
        "thresholds_v": [0.3, 0.4],
        "delays_ns": {"B": 5},
    }
    simulation = {"flaws": flaws, "cables_ns": {"B": 80}, "pair_rate_hz": 2e4}
    bench = bench_like(
        "thorlabs", "b.yaml", ("splitter", "output", "delay"), {"counter": counter}, simulation=simulation
    )
    keys = load_bench(labctl.commission(bench=bench, simulate=True, seed=1, report=False).corrected).bench.counter
    assert (keys.channels, keys.thresholds_v, keys.delays_ns) == ((2, 1), (0.4, 0.3), {"A": 5})


def test_a_rehearsal_passes_with_its_corrected_file():
    flaws = {"hwp_a": {"gearing": -1}, "qwp_a": {"moved_by": "qwp_b"}, "qwp_b": {"moved_by": "qwp_a"}}
    bench = bench_like("thorlabs", "b.yaml", ("splitter", "output", "delay"), simulation={"flaws": flaws})
    first = labctl.commission(bench=bench, simulate=True, seed=1, report=False)
    assert [each.fault for each in first.findings] == ["swapped", "reversed"]
    assert labctl.commission(bench=first.corrected, simulate=True, seed=1, report=False).passed


def test_a_preparation_plate_that_is_swapped_with_an_analyser():
    flaws = {"prep_qwp_b": {"moved_by": "qwp_b"}, "qwp_b": {"moved_by": "prep_qwp_b"}}
    without = ("pump", "compensator", "splitter", "output", "delay")
    bench = bench_like("worn", "b.yaml", without, simulation={"flaws": flaws})
    result = labctl.commission(bench=bench, simulate=True, seed=1, report=False)
    assert [(each.fault, set(each.roles)) for each in result.findings] == [("swapped", set(flaws))]


def test_a_scale_is_kept_from_the_controller_and_known_to_runs_and_calibrations():
    bench = bench_like("thorlabs", "b.yaml", devices={"hwp_a": {"true_scale": 0.5}})
    with emulated(bench, "emulated.yaml") as rack, opened("emulated.yaml", "hwp_a") as station:
        assert station.move({"hwp_a": 20})["hwp_a"] == pytest.approx(20, abs=0.01)
        motor = rack.world.motors["hwp_a"]
        assert (motor.position, motor.speed_per_s) == pytest.approx((40, 25), abs=0.01)
        with pytest.raises(labctl.InputError, match="from -180 to 180"):
            station.move({"hwp_a": 200})
    taken = labctl.run("jkmw", bench=bench, simulate=True, state=STATE, seed=1, report=False)
    assert labctl.reconstruct(taken.folder).fidelity == pytest.approx(taken.fidelity) and taken.fidelity > 0.97
    labctl.calibrate("dip", bench="thorlabs", simulate=True, seed=1, out="c.yaml", report=False)
    with pytest.raises(labctl.InputError, match=r"hwp_a\.true_scale was 1\.0 and is now 0\.5"):
        labctl.run("jkmw", bench=bench, simulate=True, calibration="c.yaml")


@pytest.mark.parametrize("trace", TRACES, ids=lambda path: path.parent.name)
def test_a_stored_trace_plays_back(trace):
    calls = sum(line.what == "called" for line in lines_of(trace))
    assert play_back(trace, trace.with_name("bench.yaml")) == calls > 100


def test_a_driver_that_differs_from_the_trace_is_caught(monkeypatch):
    monkeypatch.setattr("labctl.drivers.apt._is_moving", lambda frame: False)
    with pytest.raises(AssertionError, match="where the trace has"):
        play_back(TRACES[0], TRACES[0].with_name("bench.yaml"))


def test_a_stored_commissioning_opens(cli):
    folder = TRACES[0].parent
    cli("report", folder, "--out", "page.html")
    assert json.loads((folder / "result.json").read_text())["findings"][0]["text"] in Path("page.html").read_text(
        "utf-8"
    )


def test_a_commissioning_on_emulators_keeps_every_byte(monkeypatch):
    """With no light it ends soon, after every kind of call."""
    devices = {
        "qwp_a": {"driver": "xps", "host": "-", "group": "G"},
        "hwp_a": {"driver": "zaber", "port": "z", "steps_per_unit": 1000, "true_scale": 2},
        "qwp_b": {"driver": "elliptec", "model": "ELL14", "address": "1", "port": "e"},
        "counter": {"driver": "keysight", "resource": "-"},
    }
    bench = bench_like("thorlabs", "b.yaml", ("splitter", "output", "delay"), devices, simulation={"pair_rate_hz": 0})
    with emulated(bench, "emulated.yaml") as rack:
        heard, cube = [], rack.emulators["hwp_b"]
        monkeypatch.setattr(cube, "exchange", lambda data, real=cube.exchange: heard.append(data) or real(data))
        labctl.commission(bench="emulated.yaml", dwell=0.01, yes=True, out="run", report=False)
    lines = lines_of(Path("run/trace.txt"))
    assert b"".join(line.data for line in lines if line[1:3] == ("hwp_b", "sent")) == b"".join(heard)
    assert play_back(Path("run/trace.txt"), "run/bench.yaml") == sum(line.what == "called" for line in lines)


@pytest.mark.parametrize(("true_scale", "travel"), [(1, 25), (0.5, 12.5)])
def test_limits_must_lie_within_the_true_travel(true_scale, travel):
    delay = {"true_scale": true_scale, "limits": [0, travel + 1], "dip_mm": 5}
    with pytest.raises(labctl.InputError, match=f"within the travel of 0 to {travel}"):
        load_bench(bench_like("thorlabs", "b.yaml", devices={"delay": delay}))
