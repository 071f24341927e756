"""Each fault of the first day, on a bench whose physics is not labctl's."""

import shutil
from pathlib import Path

import pytest
from firstday import cabled, commission, worn
from otherbench import LAB, PLATES

import labctl
from labctl.bench.benchfile import load_bench
from labctl.bench.readings import PAIRS


def swapped(first, second):
    return {first: second, second: first}


def named(result):
    return [(each.fault, *each.roles) for each in result.findings]


def test_a_sound_bench_with_its_plates_at_any_angle_passes():
    result, seconds = commission(worn(2), qwp_a={"limits": [-170, 120]})
    assert result.passed and not result.findings and not result.warnings and result.corrected is None
    assert "labctl calibrate --bench" in result.finding and seconds < 600
    assert "the window" in " ".join(result.notes) and "dip" in " ".join(result.notes)
    for role in PLATES:
        found = result.measured[role]
        assert found["speed_per_s"] == 25 and abs(found["scale"] - 1) < 3 * found["scale_error"]
        assert found["scale_error"] < 0.003 or (role == "qwp_a" and "could be missed for qwp_a" in str(result.notes))
        # After homing, its first moves are tiny.
        assert [x for moved, x in LAB["moves"] if moved == role][:4] == [0, 0.25, 0.75, 2.5]
    assert all(-170 <= x <= 120 for moved, x in LAB["moves"] if moved == "qwp_a")


@pytest.mark.parametrize(("seed", "gearing", "found"), [(6, {}, []), (7, {"qwp_b": 0}, [("stuck", "qwp_b")])])
def test_without_singles_a_misleading_first_survey_is_not_the_verdict(seed, gearing, found):
    result, _ = commission(worn(seed, gearing=gearing, has_singles=False))
    assert named(result) == found


@pytest.mark.parametrize(
    ("faults", "found"),
    [
        ({"cables": swapped("qwp_b", "hwp_b"), "has_singles": False}, [("swapped", "hwp_b", "qwp_b")]),
        ({"gearing": {"qwp_a": 1.02}}, [("scale", "qwp_a")]),
        ({"gearing": {"hwp_b": -1}}, [("reversed", "hwp_b", "qwp_b")]),
        ({"gearing": {"splitter": -1}}, [("reversed", "splitter")]),
        ({"backlash": {"hwp_a": 6}}, [("backlash", "hwp_a")]),
        (
            {"cables": swapped("hwp_a", "hwp_b"), "gearing": {"hwp_a": 0.5}},
            [("swapped", "hwp_a", "hwp_b"), ("scale", "hwp_a")],
        ),
    ],
)
def test_a_fault_is_named_and_the_corrected_file_passes(faults, found):
    with cabled(worn(4, **faults)) as path:
        result = labctl.commission(bench=path, yes=True, report=False)
        assert not result.passed and sorted(named(result)) == sorted(found)
        shutil.copy(result.corrected, path)
        again = labctl.commission(bench=path, yes=True, report=False)
    assert again.passed, again.finding


@pytest.mark.parametrize(
    ("faults", "found"),
    [
        ({"gearing": {"qwp_b": 0, "hwp_a": 2}}, [("scale", "hwp_a"), ("stuck", "qwp_b")]),
        ({"gearing": {"output_plate": 0}}, [("stuck", "output_plate")]),
        ({"inputs": swapped("A", "B")}, [("inputs", "counter", "A", "B")]),
        ({"inputs": swapped("A2", "B2"), "pairs": PAIRS}, [("inputs", "counter", "A2", "B2")]),
        ({"efficiency": (0.2, 0, 0.2, 0.2), "dark_hz": 0, "room_hz": 0, "pairs": PAIRS}, [("inputs", "counter")]),
    ],
)
def test_a_fault_that_only_the_bench_can_mend(faults, found):
    result, _ = commission(worn(0, **faults))
    assert sorted(named(result)) == found


def test_a_known_entangled_state_tells_which_plate_is_reversed():
    (bench := worn(1, gearing={"qwp_b": -1})).emit("Phi+", 0.03)
    result, _ = commission(bench, "Phi+")
    assert (
        named(result) == [("reversed", "qwp_b")] and load_bench(result.corrected).bench.axes["qwp_b"].mount.sense == -1
    )


def test_a_known_entangled_state_shows_an_arm_that_is_reversed_whole():
    (bench := worn(0, gearing={"qwp_a": -1, "hwp_a": -1}, pair_hz=3e5)).emit("Phi+", 0.03)
    result, _ = commission(bench, "Phi+")
    assert [(each.fault, sorted(each.roles)) for each in result.findings] == [("reversed", sorted([*PLATES, "source"]))]
    assert "holds a guess" in result.finding and "holds a guess" in load_bench(result.corrected).notes[0]


def test_a_state_that_was_given_must_be_there():
    result, _ = commission(worn(0, pair_hz=3e5), "Phi+")
    assert named(result) == [("source", "source")]


def test_a_slow_motor_keeps_its_speed_when_it_changes_places():
    bench = worn(0, cables=swapped("qwp_a", "hwp_b"), gearing={"hwp_a": 0.5})
    keys = {"qwp_a": {"speed_per_s": 20}, "hwp_a": {"zero_deg": 30, "limits": [-300, 200]}}
    mended = load_bench(commission(bench, quirks={"slow qwp_a": 3}, **keys)[0].corrected).bench
    assert [role for role in PLATES if mended.motions[role].speed_per_s < 10] == ["hwp_b"]
    assert mended.drivers["hwp_b"].port == "qwp_a" and mended.axes["hwp_a"].mount.zero_deg == 15
    assert mended.motions["hwp_a"].limits == pytest.approx((-150, 100), abs=0.11)


@pytest.mark.parametrize(("emitted", "kind"), [("Psi-", "is entangled"), ("DR", "is not entangled")])
def test_no_part_is_blamed_for_a_source_in_another_state(emitted, kind):
    (bench := worn(4, pair_hz=3e5)).emit(emitted, 0.02)
    result, _ = commission(bench)
    assert result.passed and kind in result.warnings[0]


@pytest.mark.parametrize(
    ("quirks", "keys", "found"),
    [
        ({"jammed qwp_a": True}, {}, ("stuck", "qwp_a")),
        ({"unstoppable hwp_a": True}, {}, ("unstoppable", "hwp_a")),
        ({"creep hwp_b": 0.15}, {}, ("slips", "hwp_b")),
        ({"slow qwp_b": 3}, {"qwp_b": {"speed_per_s": 20}}, ("slow", "qwp_b")),
        ({"gate times": 0.5}, {}, ("gate", "counter")),
        ({"gate times": 1.33}, {}, ("gate", "counter")),
        ({"dead_s": 0.05}, {}, ("gate", "counter")),
        ({"stale_s": 0.1}, {}, ("stale", "counter")),
    ],
)
def test_a_fault_of_a_motor_or_of_the_gate(quirks, keys, found):
    result, _ = commission(worn(0), quirks=quirks, **keys)
    assert named(result) == [found]


def test_a_counter_that_hands_out_its_previous_gate():
    result, _ = commission(worn(7), quirks={"stale_s": 9})
    assert named(result) == [("stale", "counter")]


def test_old_light_shows_without_singles():
    result, _ = commission(worn(0, has_singles=False), quirks={"stale_s": 0.1})
    assert named(result) == [("stale", "counter")]


def test_the_window_is_measured_from_the_accidentals():
    result, _ = commission(worn(0, window_ns=25, dark_hz=5e4, dead_ns=0, pairs=PAIRS), counter={"window_ns": 10})
    assert named(result) == [("window", "counter")]
    assert load_bench(result.corrected).bench.window_ns == pytest.approx(25, abs=2)


def test_without_light_it_does_not_pass_and_blames_nothing():
    result, seconds = commission(worn(0, pair_hz=0))
    assert not result.passed and not result.findings and "no light" in result.warnings[0] and seconds < 120


def test_it_says_what_it_could_not_test():
    result, _ = commission(worn(0, has_singles=False, pair_hz=3e5), without=("splitter", "output_plate", "delay"))
    assert result.passed and all(what in " ".join(result.notes) for what in ("no singles", "Bell mode"))


def test_it_asks_before_anything_moves(cli):
    with cabled(worn(0, pair_hz=0)) as path:
        assert "give --yes" in cli("commission", "--bench", path, input="", status=2).stderr
        assert "travel freely?" in cli("commission", "--bench", path, input="no\n", status=130).stderr
        assert not LAB["moves"] and not Path("runs").exists()
        assert "no light" in cli("commission", "--bench", path, input="\n", status=1).stdout


def test_it_resumes_and_puts_the_delay_back(monkeypatch):
    bench = worn(0, cables=swapped("qwp_a", "qwp_b"))
    gates = iter(range(60, -1000, -1))
    monkeypatch.setattr(bench, "count", lambda seconds, count=bench.count: count(seconds) if next(gates) else 1 / 0)
    with cabled(bench) as path:
        with labctl.open_bench(path) as opened:
            opened.move(delay=2.2)
        with pytest.raises(labctl.DeviceError, match="labctl resume run"):
            labctl.commission(bench=path, yes=True, out="run")
        LAB["moves"].clear()
        result = labctl.resume("run")
    assert named(result) == [("swapped", "qwp_a", "qwp_b")] and ("qwp_a", 0.25) not in LAB["moves"]
    assert bench.commanded["delay"] == 2.2
    assert "The motors of qwp_a and qwp_b are swapped" in Path("run/report.html").read_text(encoding="utf-8")


def test_a_calibration_that_is_in_doubt_points_here(cli):
    with cabled(worn(0, gearing={"qwp_a": 1.02})) as path:
        said = cli("calibrate", "plates", "--bench", path, "--no-report")
    assert "if its scale were wrong" in " ".join(said.stdout.split()) and "labctl commission" in said.stderr


def test_a_calibration_that_fails_points_here():
    with cabled(worn(0, gearing={"hwp_a": 0})) as path, pytest.raises(labctl.LabctlError, match="labctl commission"):
        labctl.calibrate("plates", bench=path, report=False)
