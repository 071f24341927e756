"""What lies behind the view Align."""

from pathlib import Path

import numpy as np
import pytest
from browsing import console
from helpers import PREPARERS, bench_like, emulated

import labctl
from labctl.bench import AxisStatus, Reading
from labctl.records.calibrationfile import load_calibration
from labctl.web.visibility import Visibility


def test_quick_jogs_add_up_and_stop_forgets_those_that_are_left():
    slow = bench_like("ideal", "b.yaml", devices={"pump": {"speed_per_s": 2}})
    with console(bench=slow, simulate=True, speed=20) as link:
        link.until(lambda state: state["axes"][0]["text"] == "22.50°")
        for by in [1] * 10 + [-0.5]:
            link.post("jog", what="pump", by=by)
            link.post("jog", what="delay", by=0.0001)  # less than its tolerance
        link.until(lambda state: not state["doing"])
        assert (link.motors["pump"].position, link.motors["delay"].position) == pytest.approx((32, 2.0011))
        assert "cannot go to" in link.refusal("jog", what="delay", by=1000)
        assert "Home hwp_a" in link.refusal("jog", what="hwp_a", by=1)

        for _ in range(3):
            link.post("jog", what="pump", by=100)
        # Stopped within its tolerance of 32°, it would rightly count as still there.
        link.until(lambda state: link.motors["pump"].position > 33)
        link.done("stop")
        stopped_at = link.motors["pump"].position
        link.until(lambda state: state["axes"][0]["text"] == f"{stopped_at:.2f}°")
        link.done("jog", what="pump", by=1)
        assert stopped_at < 130 and link.motors["pump"].position == pytest.approx(stopped_at + 1, abs=1e-3)


def test_the_page_is_asked_before_any_homing_that_it_has_not_agreed_to():
    with console(simulate=True, speed=100) as link:
        link.post("move", what="HV", agreed=["qwp_a", "hwp_a"])
        question = link.until(lambda state: state["question"])["question"]
        assert "homes qwp_b and hwp_b," in question["text"]
        link.post("answer", number=question["number"] - 1)  # a late click on an earlier question
        link.done("stop")
        assert not any(link.motors[role].homed for role in ("qwp_a", "hwp_b"))
        link.post("move", what="hwp_b", position=10, agreed=[])
        link.done("decline", number=link.until(lambda state: state["question"])["question"]["number"])
        assert not link.motors["hwp_b"].homed
        link.post("move", what="hwp_b", position=10, agreed=[])
        link.done("answer", number=link.until(lambda state: state["question"])["question"]["number"])
        assert link.motors["hwp_b"].position == 10


def test_a_manual_plate_is_asked_for_on_the_page():
    with emulated("teaching", "emulated.yaml") as rack, console(bench="emulated.yaml") as link:
        link.post("move", what="hwp_a", position=22.5, agreed=[])
        question = link.until(lambda state: state["question"])["question"]
        assert question["text"] == "Set hwp_a to 22.50°." and rack.world.motors["hwp_a"].position != 22.5
        link.done("answer", number=question["number"])
        assert rack.world.motors["hwp_a"].position == 22.5


def test_a_flipper_is_at_a_named_place_or_in_transit():
    with console(simulate=True, speed=100) as link:
        link.done("move", what="splitter", position="bell")
        assert link.axis("splitter")["place"] == "bell"
        splitter = link.lab.controls.runner.station.devices["splitter"]
        for position, text in ((1.6, "in transit"), (1.99855, "position 2")):
            splitter.status = lambda position=position: AxisStatus(position, False, True)
            link.until(lambda state, text=text: state["axes"][-3]["text"] == text)


def test_a_page_gets_each_gate_once():
    with console(simulate=True, speed=1) as link:
        link.post("gate", seconds="0.1")
        version, ended = 0, []
        while len(ended) < 6:
            state = link.lab.state(version)
            version, ended = state["version"], ended + [gate["ended_at"] for gate in state["gates"]]
        assert ended == [gate["ended_at"] for gate in link.lab.state(0)["gates"]][: len(ended)]


@pytest.mark.parametrize("has_four", [False, True])
def test_the_visibility_and_its_error_against_drawn_counts(has_four):
    """With four detectors, unequal efficiencies must cancel."""
    rng, found = np.random.default_rng(1), []
    bright, dark = 4000 * 0.2, 1000 * 0.2  # (4 − 1) / (4 + 1) is 0.6
    for _ in range(200):
        visibility = Visibility()
        if has_four:
            means = {"A-B": dark, "A-B2": 0.5 * bright, "A2-B": 0.8 * bright, "A2-B2": 0.4 * dark}
            gates = [{pair: rng.poisson(mean) for pair, mean in means.items()} for _ in range(5)]
        else:
            gates = [{"A-B": rng.poisson(mean)} for mean in [bright] * 5 + [dark] * 5]
        found.append([visibility.take_in(Reading.of(0.2, gate)) for gate in gates][-1])
    values = [each["value"] for each in found]
    assert np.mean(values) == pytest.approx(0.6, abs=0.003)
    assert np.std(values) == pytest.approx(found[0]["error"], rel=0.2)


@pytest.mark.parametrize(("state", "expected"), [("HH", 0), ("0.8944HH+0.4472VV", 0.8)])
def test_the_visibility_at_da_is_against_dd_and_not_against_what_came_before(state, expected):
    """For a HH + b VV it is 2ab. Both sources are brighter at HH, and on the way from DD to DA, than at DD."""
    bench = bench_like("ideal", "b.yaml", simulation={"pair_rate_hz": 1e5})
    with console(bench=bench, simulate=True, speed=6) as link:
        link.post("gate", seconds=0.1)
        link.until(lambda now: now["rates"])
        link.done("move", what="HH", state=state)
        for projector in ("HH", "HV", "DD", "DA"):
            version = link.done("jog", what="compensator", by=0.1)["version"]
            link.until(lambda now, since=version: len(link.lab.state(since)["gates"]) > 2)
            link.done("move", what=projector)
            link.until(lambda now, at=projector: now["rates"]["projector"] == at)
            shown = link.until(lambda now: now["rates"]["visibility"])["rates"]
    assert shown["visibility"]["compares"] == "DD against DA" or not expected
    peak, now = shown["peak"], shown["pairs"]["A-B"]
    assert [shown["visibility"]["value"], (peak - now) / (peak + now)] == pytest.approx([expected] * 2, abs=0.03)


@pytest.mark.parametrize(
    ("route", "keeps_peak"),
    [("HH HV", True), ("RL LL", True), ("HH HD", False), ("HH VV", False), ("HH HV VV", False), ("Phi+ Psi-", False)],
)
def test_the_peak_is_kept_only_where_one_photon_has_turned_to_its_opposite(route, keeps_peak):
    visibility = Visibility()
    for turn, projector in enumerate(route.split()):
        with visibility.turning_to(projector):
            visibility.take_in(Reading.of(1, {"A-B": 9000}))
        for counts in (9000, 100 if turn else 900):  # The first gate began during the turn.
            shown = visibility.take_in(Reading.of(1, {"A-B": counts}))
    assert shown["value"] == pytest.approx(0.8 if keeps_peak else 0)


def test_the_peak_is_of_the_last_visit_to_dd_and_not_of_a_brighter_moment_before_the_adjustment():
    visibility = Visibility()
    for projector, rates in (("DD", [100]), ("DA", [950, 500, 100]), ("DD", [900]), ("DA", [100]), ("DA", [100])):
        with visibility.turning_to(projector):
            pass
        shown = [visibility.take_in(Reading.of(1, {"A-B": counts})) for counts in (0, *rates)][-1]
    assert (shown["value"], shown["compares"]) == (pytest.approx(0.8), "DD against DA")


@pytest.mark.parametrize(("later", "peak_hz"), [([], None), ([700], None), ([700, 100, 300], 400)])
def test_only_gates_since_the_last_adjustment_become_the_peak(later, peak_hz):
    visibility = Visibility()
    with visibility.turning_to("DD"):
        pass
    for counts in (0, 900, 900):
        visibility.take_in(Reading.of(0.5, {"A-B": counts}))
    with visibility.adjusting():
        pass
    for counts in later:  # The first began during the move.
        visibility.take_in(Reading.of(0.5, {"A-B": counts}))
    with visibility.turning_to("DA"):
        assert visibility.peak_hz == peak_hz
    shown = [visibility.take_in(Reading.of(1, {"A-B": 100})) for _ in range(3)][-1]
    assert (shown and shown["value"]) == (peak_hz and pytest.approx(0.6))  # DA is never its own peak.
    assert visibility.peak_hz == (peak_hz or 100)  # The tone needs one all the same.
    visibility.reset()
    assert visibility.take_in(Reading.of(1, {"A-B": 100}))["value"] == 0


def test_a_peak_loses_its_name_to_an_adjustment_and_is_forgotten_with_another_state():
    with console(simulate=True, speed=30, seed=1) as link:

        def rates_after(**move):
            version = link.done("move", **move)["version"]
            link.until(lambda state: sum(bool(gate["visibility"]) for gate in link.lab.state(version)["gates"]) > 2)
            return link.get("state.json")["rates"]

        link.until(lambda state: state["rates"])
        rates_after(what="DD")
        assert rates_after(what="DA")["visibility"]["compares"] == "DD against DA"
        assert rates_after(what="compensator", position=5)["visibility"]["compares"] == "peak against now"
        rates_after(what="DD")
        assert rates_after(what="DA", state="HH")["peak"] < 180  # DD had 250 pairs/s, and HH gives 125 at either.


def test_four_pairs_are_compared_only_in_local_mode():
    with console(bench="tagger", simulate=True, speed=30, mix=0.5) as link:
        link.until(lambda now: now["rates"])
        for what, projector, compares in (("DD", "DD", "of the four pairs"), ("bell", None, "peak against now")):
            link.done("move", what=what)
            shown = link.until(lambda now, at=projector: now["rates"]["projector"] == at and now["rates"]["visibility"])
            assert shown["rates"]["visibility"]["compares"] == compares


@pytest.mark.parametrize("found_at", [{"pump": 26.5, "compensator": -7}, {"pump": 71.5, "compensator": 38}])
def test_a_source_that_was_aligned_by_hand_is_kept(found_at):
    """Both settings make Φ+, since a pump turned the other way is undone by half a wave of phase."""
    flaws = {"pump": {"zero_error": 4}, "compensator": {"zero_error": -7}}
    with console(bench=bench_like("ideal", "b.yaml", simulation={"flaws": flaws}), simulate=True, speed=1000) as link:
        for role, position in found_at.items():
            link.done("move", what=role, position=position)
        for role in found_at:
            assert link.done("keep", what=role)["log"][-1]["level"] == "notice"
        link.done("move", state="HV+iVH")
        link.done("move", state="Phi+")
        world = link.lab.controls.runner.rig.world
        assert world.state(world.clock.monotonic())[[0, 0, 3], [0, 3, 3]] == pytest.approx([0.5] * 3, abs=1e-4)
    assert len(list(Path("backups").iterdir())) == 2


def test_a_kept_dip_reaches_the_calibration_that_had_measured_it():
    flags = {"bench": bench_like("ideal", "b.yaml", PREPARERS), "simulate": True, "seed": 1}
    before = labctl.calibrate("dip", out="mine.yaml", report=False, **flags)
    with console(calibration="mine.yaml", speed=1000, **flags) as link:
        link.done("move", what="delay", position=2.03)
        link.post("keep", what="delay", agreed=[])
        assert "mine.yaml" in link.until(lambda state: state["question"])["question"]["text"]
        link.done("stop")
        assert not Path("backups").exists()
        link.done("keep", what="delay")
        link.done("move", what="delay", position=3)
        assert link.done("start", task="scan", sequence="mub", dwell=0.1)["jobs"][0]["status"] == "finished"
        assert link.motors["delay"].position == pytest.approx(2.03, abs=1e-4)
    after = load_calibration(Path("mine.yaml"))
    assert after.errors["dip.centre_mm"] > before.errors["dip.centre_mm"]
    assert after.values["dip.visibility"] == before.values["dip.visibility"]
