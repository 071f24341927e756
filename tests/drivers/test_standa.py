"""Standa's controllers, on the vendor's virtual device and on a stand-in that really homes."""

import sys

import pytest
import standins
from helpers import bench_like, opened

import labctl


def bench_with(uri, **keys):
    keys = {"driver": "standa", "uri": uri, "steps_per_unit": 80} | keys
    return bench_like("teaching", "b.yaml", devices={"hwp_a": keys})


@pytest.fixture
def virtual(tmp_path):
    return pytest.importorskip("libximc.highlevel"), f"xi-emu:///{tmp_path / 'unit'}"


@pytest.fixture
def stage(monkeypatch):
    monkeypatch.setitem(sys.modules, "libximc.highlevel", ximc := standins.Ximc())
    bench_with("xi-com:stand-in")
    return ximc


def test_it_moves_stops_and_homes(virtual, until):
    with opened(bench_with(virtual[1], steps_per_unit=8, speed_per_s=400), "hwp_a") as station:
        assert not station.status("hwp_a").homed
        axis = station._axes["hwp_a"]
        for target, steps in [(200.5, 1604), (-33.33, -266.64), (10, 80)]:
            assert station.move({"hwp_a": target})["hwp_a"] == pytest.approx(target, abs=1e-3)
            raw = axis._axis.get_position()
            assert raw.Position + raw.uPosition / 256 == pytest.approx(steps, abs=0.01)
        axis.start_move(360)
        axis.stop()
        until(lambda: not axis.status().moving)
        assert axis.status().position < 360
        station.home(["hwp_a"])
        assert station.positions() == {"hwp_a": 0}


@pytest.mark.parametrize(
    ("feedback", "milli", "counts_per_deg", "expected"),
    [
        ("FEEDBACK_NONE", 0, 80, (1600, 6400)),
        ("FEEDBACK_NONE", 0, 2000, (5000, 65535)),  # no more than its rated speed
        ("FEEDBACK_ENCODER", 0, 2000, (600, 2400)),  # 20°/s is ten turns of the shaft in a second.
        ("FEEDBACK_ENCODER_MEDIATED", 0, 2000, (600, 2400)),
        ("FEEDBACK_ENCODER", 1, 20, (6000, 24)),
    ],
)
def test_speeds_are_in_the_unit_of_its_feedback(virtual, feedback, milli, counts_per_deg, expected):
    ximc, uri = virtual
    (unit := ximc.Axis(uri)).open_device()
    unit.set_feedback_settings(ximc.feedback_settings_t(0, ximc.FeedbackType[feedback], ximc.FeedbackFlags(0), 4000))
    (speeds := unit.get_move_settings()).MoveFlags = ximc.MoveFlags(milli)
    unit.set_move_settings(speeds)
    unit.close_device()
    with opened(bench_with(uri, steps_per_unit=counts_per_deg), "hwp_a") as station:
        written = station._axes["hwp_a"]._axis.get_move_settings()
    assert (written.Speed, written.Accel) == expected


def test_doctor_leaves_the_speeds(stage):
    assert labctl.doctor("b.yaml").devices[0].ok and stage.written == []


def test_a_zero_is_trusted_only_if_labctl_set_it(stage):
    stage.command_home()  # by another program, which does not zero it
    with opened("b.yaml", "hwp_a") as station:
        assert not station.status("hwp_a").homed
        station.move({"hwp_a": 10})
    assert stage.at == 1234 + 800
    with opened("b.yaml", "hwp_a") as station:
        assert station.status("hwp_a").homed and station.positions() == {"hwp_a": 10}
    stage.zero, stage.flags = stage.at, 0  # It is switched off and on.
    stage.command_home()
    with opened("b.yaml", "hwp_a") as station:
        station.move({"hwp_a": 20})
        assert stage.at == 1234 + 1600
        stage.flags = 0
        assert not station.status("hwp_a").homed


def test_following_the_advice_clears_an_alarm(stage, cli):
    stage.flags = 0x40
    assert "labctl home hwp_a" in cli("move", "hwp_a", 5, "--bench", "b.yaml", status=1).stderr
    cli("home", "hwp_a", "--bench", "b.yaml")
    assert "5.00°" in cli("move", "hwp_a", 5, "--bench", "b.yaml").stdout
