import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from fibrebench import SOURCE, FibreBench, at_count, kill, mirrors, plugged_in, tune
from helpers import Killed, points_in
from otherbench import LAB

import labctl
from labctl.sequencer.engine import Engine
from labctl.tuning.climbing import Climb, Ground, Heights


def oven(coupling, **flaws):
    return FibreBench(1, axes=("oven",), coupling=lambda at: coupling(at["oven"]), theta_deg=0, **flaws)


@pytest.mark.parametrize(("seed", "axes"), [(0, 2), (1, 2), (2, 2), (3, 4)])
def test_coupled_mirrors_are_walked_to_the_peak(seed, axes):
    bench, names = mirrors(seed, axes)
    result, seconds = tune(bench, maximise="rate", axes=",".join(names))
    assert bench.coupling(bench.optic) > 0.98 and seconds < 60 * axes and not result.warnings
    assert abs(result.value - 500) < 4 * result.errors.value and abs(result.before - 167) < 4 * result.errors.before
    assert all(result.conditions[name] == bench.commanded[name] for name in names)
    assert {role for role, _ in LAB["moves"]} == set(names)  # The analysers stay as they were set.


def test_seeded_peaks_of_any_width_and_coupling_are_climbed_within_the_limits():
    """The climb alone, on peaks that are no parabolas: Lorentzians whose widths differ up to twentyfold."""
    shares = []
    for seed in range(25):
        rng, axes = np.random.default_rng(seed), 1 + seed % 3
        shape = np.linalg.qr(rng.normal(size=(axes, axes)))[0] * np.exp(rng.uniform(-1.5, 1.5, (axes, 1)))
        top = np.linalg.solve(shape, (way := rng.normal(size=axes)) / np.linalg.norm(way) * 1.3)

        def share(places, shape=shape, top=top):
            return 1 / (1 + np.sum(((places - top) @ shape.T) ** 2, axis=-1))

        def measure(places, longer=1, rng=rng, share=share):
            assert np.abs(places).max() <= 50
            counts = rng.poisson(1000 * longer * share(places)) + 1
            return Heights(places, np.log(counts / longer), counts**-0.5)

        ends = np.full(axes, 50.0)
        ground = Ground(-ends, ends, shortest=ends / 5000, first=ends / 500, longest=ends / 1.5)
        shares.append(share(Climb(measure, ground, measure(np.zeros((1, axes)))).to_top(np.zeros(axes), 0.002).place))
    assert np.median(shares) > 0.995 and min(shares) > 0.97


@pytest.mark.parametrize("seed", range(4))
def test_at_the_peak_it_goes_back_to_where_it_began(seed):
    bench, names = mirrors(seed, share=0.99999)
    result, _ = tune(bench, maximise="rate", axes=names)
    assert [bench.commanded[name] for name in names] == [0, 0] and "back where they began" in result.finding


def test_a_gain_that_was_only_the_source_brightening_is_undone():
    """The oven is at its best, but the source is brighter for a while as the climb tries one side."""
    gates = []

    def coupling(x):
        gates.append(x)
        is_climbing = len(gates) > 1 and LAB["clock"].monotonic() and not Path("over").exists()
        return np.exp(-(((x - 4 * bool(is_climbing)) / 6) ** 2))

    bench, count = oven(coupling), FibreBench.count

    def counting(seconds):
        if seconds > 2:  # Only the last counts are so long.
            Path("over").touch()
        return count(bench, seconds)

    bench.count = counting
    tune(bench, maximise="rate", axes="oven")
    assert bench.commanded["oven"] == 0


def test_a_range_is_searched_whole_and_never_left():
    """It starts on a side lobe of the phase matching."""
    bench = oven(lambda x: np.sinc((x - 7.2) / 5) ** 2)
    tune(bench, maximise="rate", axes=["oven"], range="oven=-10:30")
    assert bench.commanded["oven"] == pytest.approx(7.2, abs=0.3)
    assert all(-10 <= x <= 30 for _, x in LAB["moves"])


@pytest.mark.parametrize(("flags", "keys"), [({"range": {"oven": (-20, 3)}}, {}), ({}, {"oven": {"limits": [-20, 3]}})])
def test_a_peak_beyond_the_range_or_the_limits_ends_at_their_edge(flags, keys):
    bench = oven(lambda x: np.exp(-(((x - 6) / 6) ** 2)))
    result, _ = tune(bench, keys, maximise="rate", axes="oven", **flags)
    assert "edge of what is allowed for oven" in result.warnings[0]
    assert bench.commanded["oven"] == pytest.approx(3, abs=0.02) and max(x for _, x in LAB["moves"]) <= 3


def test_an_axis_that_does_nothing_is_named_and_put_back():
    bench = oven(lambda x: np.exp(-(((x - 4) / 5) ** 2)))
    bench = FibreBench(1, axes=("oven", "paddle"), coupling=bench.coupling, theta_deg=0)
    result, _ = tune(bench, maximise="rate", axes="paddle,oven")
    assert "did not clearly depend on paddle" in result.warnings[0]
    assert bench.commanded["paddle"] == 0 and bench.commanded["oven"] == pytest.approx(4, abs=0.5)


def test_darkness_needs_a_range_and_a_dim_start_gets_longer():
    bench = oven(lambda x: np.exp(-(((x - 40) / 6) ** 2)))
    with pytest.raises(labctl.LabctlError, match="no pairs to climb from"):
        tune(bench, maximise="rate", axes="oven")
    tune(bench, maximise="rate", axes="oven", range=(0, 60))
    assert bench.coupling(bench.optic) > 0.99
    bench, names = mirrors(5, share=0.03)
    tune(bench, maximise="rate", axes=names)
    assert bench.coupling(bench.optic) > 0.98


@pytest.mark.parametrize(
    ("figure", "axes", "target"),
    [("visibility", "compensator", "Phi-"), ("fidelity", "compensator", "HH+iVV"), ("concurrence", "pump", None)],
)
def test_figures_of_the_state(figure, axes, target):
    bench = FibreBench(
        2,
        axes=SOURCE,
        pump_zero_deg=-22.5 if axes == "compensator" else -10,
        phase_offset_deg=100 * bool(target),
        white=0.04,
    )
    result, _ = tune(bench, maximise=figure, axes=axes, target=target)
    assert bench.fidelity(target or "Phi+") > 0.96 and result.measure == figure
    assert (
        abs(result.value - {"visibility": 0.96, "fidelity": 0.97, "concurrence": 0.94}[figure])
        < 4 * result.errors.value + 0.01
    )


@pytest.mark.parametrize(("pump_zero_deg", "phase_deg"), [(-12, 90), (-30, -120)])
def test_the_visibility_over_both_controls_of_the_source(pump_zero_deg, phase_deg):
    """Both repeat themselves many times within their limits. At a phase of 90° the pump at first does nothing."""
    bench = FibreBench(4, axes=SOURCE, pump_zero_deg=pump_zero_deg, phase_offset_deg=phase_deg, white=0.02)
    result, _ = tune(bench, maximise="visibility", axes=SOURCE, target="Phi+")
    assert bench.fidelity("Phi+") > 0.978 and not result.warnings
    assert max(abs(x) for role, x in LAB["moves"] if role in SOURCE) < 90


@pytest.mark.parametrize("seed", range(4))
def test_a_search_of_the_ranges_does_not_trade_the_top_for_noise(seed):
    bench = FibreBench(seed, axes=("oven",), coupling=lambda at: 1 - 0.001 * abs(at["oven"]), theta_deg=0)
    tune(bench, maximise="rate", axes="oven", range="-30:30")
    assert abs(bench.commanded["oven"]) < 10


def test_accidentals_are_no_light_to_climb_and_the_axes_go_back():
    """Stray light gets in on one side, and gives 100 chance coincidences each second."""
    bench = FibreBench(6, axes=("tip", "tilt"), coupling=lambda at: 0, window_ns=10, theta_deg=0)

    def counting(seconds):
        bench.dark_hz = 1e5 * (1 + bench.optic["tip"] / 20)
        return FibreBench.count(bench, seconds)

    bench.count = counting
    with pytest.raises(labctl.LabctlError, match="no pairs to climb from"):
        tune(bench, maximise="rate", axes="tip,tilt", range="tip=-9:9 tilt=-9:9")
    assert bench.commanded["tip"] == bench.commanded["tilt"] == 0
    bench.coupling = lambda at: np.exp(-((at["tip"] / 5) ** 2))
    result, _ = tune(bench, maximise="rate", axes="tip")
    assert abs(result.value - 500) < 4 * result.errors.value < 100


def test_an_axis_that_starts_outside_its_range_stays_in_it():
    bench = oven(lambda x: 0.08 + np.exp(-(((x - 42) / 5) ** 2)))
    tune(bench, maximise="rate", axes="oven", range="30:50")
    moves = [x for _, x in LAB["moves"]]
    assert bench.commanded["oven"] == pytest.approx(42, abs=0.5) and min(moves[moves.index(40.5) :]) >= 30


@pytest.mark.parametrize("seed", range(3))
def test_a_source_that_brightens_during_a_slow_climb_is_no_gain(seed):
    def coupling(at):
        return np.exp(-((at["oven"] / 20) ** 2)) * (1 + 0.3 * LAB["clock"].monotonic() / 3600)

    bench = FibreBench(seed, axes=("oven",), coupling=coupling, theta_deg=0)
    result, seconds = tune(bench, {"oven": {"settle_s": 120}}, maximise="rate", axes="oven", range="-8:8")
    assert abs(bench.commanded["oven"]) < 3 and result.value < 1.1 * result.before + 4 * result.errors.before
    assert json.loads(Path("runs/0001/plan.json").read_text())["total_s"] > seconds / 3


@pytest.mark.parametrize("gate", range(3, 14, 2))
def test_a_source_that_is_brighter_after_a_break_is_no_gain(gate):
    bench = oven(lambda x: np.exp(-((x / 20) ** 2)) * (2.5 if LAB["clock"].monotonic() > 3600 else 1))
    at_count(bench, gate, kill)
    with plugged_in(bench) as path:
        with pytest.raises(Killed):
            labctl.tune(bench=path, maximise="rate", axes="oven", report=False)
        LAB["clock"].sleep(3600)
        result = labctl.resume("runs/0001", report=False)
    assert abs(bench.commanded["oven"]) < 4
    assert "back where they began" in result.finding or result.value < 1.15 * result.before


def test_a_look_for_the_light_stays_in_the_range_and_can_be_resumed():
    """The start is brighter than any place in the range, where most places are dark."""
    bench = oven(lambda x: np.exp(-((x / 3) ** 2)) + 0.8 * np.exp(-(((x - 40.5) / 0.4) ** 2)))
    tune(bench, maximise="rate", axes="oven", range="30:50", out="whole")
    is_inside = [x >= 30 for _, x in LAB["moves"]]
    assert sum(was and not now for was, now in pairwise(is_inside)) <= 2  # to compare with the start, and to stay there
    for gate in range(16, 20):
        at_count(bench, gate, kill)
        with plugged_in(bench) as path:
            with pytest.raises(Killed):
                labctl.tune(bench=path, maximise="rate", axes="oven", range="30:50", out=f"{gate}", report=False)
            assert labctl.resume(f"{gate}", report=False).conditions["oven"] == 0


def test_many_accidentals_are_no_loss_of_light():
    for seed in range(4):
        bench = FibreBench(seed, axes=("oven",), theta_deg=0, dark_hz=2e5, window_ns=10)
        bench.coupling = lambda at: 0.2 * np.exp(-(((at["oven"] - 3) / 3) ** 2))
        tune(bench, maximise="rate", axes="oven", range="-20:20")
        assert bench.commanded["oven"] == pytest.approx(3, abs=0.7)


def test_a_loss_of_light_stops_the_climb_until_it_is_resumed():
    bench, names = mirrors(1)
    peak, bench.coupling = bench.coupling, lambda at: peak(at) * (LAB["clock"].monotonic() < 20)
    with pytest.raises(labctl.LabctlError, match=r"The light has gone.*labctl resume"):
        tune(bench, maximise="rate", axes=names)
    assert [bench.commanded[name] for name in names] == [0, 0]
    bench.coupling = peak
    with plugged_in(bench):
        labctl.resume("runs/0001", report=False)
    assert peak(bench.optic) > 0.98
    assert LAB["clock"].monotonic() < 100  # It has not been misled by the counts that it took in the dark.


def test_a_search_that_lost_the_light_is_made_again():
    def two_peaks(at):
        return 0.3 * np.exp(-(((at["oven"] - 5) / 5) ** 2)) + np.exp(-(((at["oven"] - 35) / 5) ** 2))

    bench = FibreBench(0, axes=("oven",), coupling=two_peaks, theta_deg=0)
    bench.move("oven", 3.0)
    at_count(bench, 7, lambda: setattr(bench, "coupling", lambda at: 0))
    with plugged_in(bench) as path:
        with pytest.raises(labctl.LabctlError, match="The light has gone"):
            labctl.tune(bench=path, maximise="rate", axes="oven", range="0:50", report=False)
        bench.coupling = two_peaks
        labctl.resume("runs/0001", report=False)
    assert bench.commanded["oven"] == pytest.approx(35, abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_source_that_warms_up_does_not_hide_a_better_start_outside_the_range(seed):
    def warming(x):
        warmth = 1 + min(LAB["clock"].monotonic() / 40, 1)
        return warmth * (np.exp(-((x / 3) ** 2)) + 0.75 * np.exp(-(((x - 40) / 4) ** 2)))

    bench = FibreBench(seed, axes=("oven",), coupling=lambda at: warming(at["oven"]), theta_deg=0)
    tune(bench, maximise="rate", axes="oven", range="30:50")
    assert bench.commanded["oven"] == 0


@pytest.mark.parametrize("growth", [0.7, 1.4])
def test_a_source_that_changes_during_the_last_three_counts_is_no_gain(growth):
    """The range ends short of the start's peak, so only those counts decide. Each is ``growth`` times the last."""
    last_counts = []
    bench = oven(lambda x: np.exp(-((x / 25) ** 2)) * growth ** len(last_counts))

    def counting(seconds):
        if seconds > 2 and (bench.commanded["oven"] == 0 or last_counts):
            last_counts.append(seconds)
        return FibreBench.count(bench, seconds)

    bench.count = counting
    tune(bench, maximise="rate", axes="oven", range="8:20")
    assert bench.commanded["oven"] == 0 and len(last_counts) == 2


def test_a_start_outside_the_range_is_gone_back_to_only_with_a_warning():
    bench = oven(lambda x: np.exp(-((x / 12) ** 2)))
    result, _ = tune(bench, maximise="rate", axes="oven", range="8:20")
    assert bench.commanded["oven"] == 0 and "oven went back there, outside the range" in " ".join(result.warnings)


def test_a_faint_trace_of_a_narrow_peak_is_followed():
    def coupling(at):
        return np.exp(-((at["tip"] - 5) ** 2 + (at["tilt"] + 4) ** 2) / 1.0)

    bench = FibreBench(5, axes=("tip", "tilt"), coupling=coupling, theta_deg=0)
    tune(bench, maximise="rate", axes="tip,tilt", range="tip=-10:10 tilt=-10:10")
    assert coupling(bench.optic) > 0.97


def test_resuming_does_not_undo_an_alignment_made_by_hand():
    bench, gates = oven(lambda x: np.exp(-(((x - 4) / 5) ** 2))), iter(range(99))
    bench.count = lambda seconds: FibreBench.count(bench, seconds) if next(gates) != 6 else 1 / 0
    with pytest.raises(labctl.DeviceError):
        tune(bench, maximise="rate", axes="oven")
    stopped_at = bench.commanded["oven"]
    bench.move("oven", -30.0)
    with (
        plugged_in(bench),
        pytest.raises(labctl.InputError, match=r"oven has been moved to -30.00°.*Start a new tuning"),
    ):
        labctl.resume("runs/0001")
    assert not LAB["moves"]
    bench.move("oven", stopped_at)
    with plugged_in(bench):
        assert labctl.resume("runs/0001", report=False).moved["oven"] == pytest.approx([0, 4], abs=0.5)


def test_analysers_that_nobody_has_set_go_to_hh():
    result = labctl.tune(maximise="rate", axes="pump", simulate=True, seed=1, report=False)
    assert result.conditions["pump"] == pytest.approx(0, abs=1.5) and not result.warnings


def test_the_rate_at_a_projector():
    bench = FibreBench(3, axes=SOURCE, pump_zero_deg=-15)
    tune(bench, maximise="rate", axes="pump", at="VV")
    assert bench.fidelity("VV") > 0.99


def test_stopped_again_and_again_it_ends_where_it_would_have(monkeypatch, cli):
    flags = {"maximise": "rate", "axes": "mirror_1,mirror_2", "bench": "wandering", "simulate": True, "seed": 1}
    whole, measure, taken = labctl.tune(out="whole", **flags), Engine.measure, []

    def dying(engine, step):
        taken.append(step.id)
        if len(taken) % 7 == 0:
            raise Killed
        return measure(engine, step)

    monkeypatch.setattr(Engine, "measure", dying)
    with pytest.raises(Killed):
        labctl.tune(out="cut", **flags)
    result = None
    while result is None:
        try:
            result = labctl.resume("cut", report=False)
        except Killed:
            continue
    assert len(points_in("cut/journal.jsonl")) == len(points_in("whole/journal.jsonl"))
    assert result.moved == whole.moved and result.moved["mirror_1"] == pytest.approx([0, 3], abs=0.5)
    assert (
        "<img" in Path("whole/report.html").read_text(encoding="utf-8") and "The rate is now" in cli("runs", ".").stdout
    )


def test_an_axis_that_was_not_homed_is_not_homed_behind_the_users_back():
    bench = oven(lambda x: np.exp(-(((x - 4) / 5) ** 2)))
    with plugged_in(bench) as path:
        LAB["homed"].clear()
        with pytest.raises(labctl.InputError, match=r"not known where oven stands.*--range oven=LOW:HIGH"):
            labctl.tune(bench=path, maximise="rate", axes="oven")
        assert not LAB["moves"] and not Path("runs").exists()
        labctl.tune(bench=path, maximise="rate", axes="oven", range="-10:30", report=False)
    assert bench.coupling(bench.optic) > 0.99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rate", "needs 1 to 4 axes"),
        ("speed --axes pump", "figure to maximise"),
        ("rate --axes pump,compensator,delay,hwp_a,hwp_b", "needs 1 to 4 axes"),
        ("rate --axes pmup", "Did you mean 'pump'"),
        ("rate --axes splitter", "only fixed positions"),
        ("fidelity --axes hwp_a", "sets hwp_a itself"),
        ("visibility --axes delay", "delay plays no part"),
        ("visibility --axes pump --at HH", "leave out --at"),
        ("rate --axes pump --target Phi+", "give it as --at"),
        ("rate --axes pump --range pump=1,5:2,5", "not a range"),
        ("rate --axes pump --range pump=0:400", "cannot go to 400"),
        ("rate --axes pump --range pump=3:3", "must be wider"),
        ("rate --axes pump --range delay=1:3", "Add it to --axes"),
        ("rate --axes pump --range pump=1:3 --range pump=2:4", "two ranges"),
        ("rate --axes pump,delay --range 1:3", "which axis each range is for"),
    ],
)
def test_bad_input_is_refused_before_anything_moves(cli, arguments, message):
    assert message in " ".join(cli("tune", "--simulate", "--maximise", *arguments.split(), status=2).stderr.split())
    assert not Path("runs").exists()
