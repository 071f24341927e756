"""Tuning to a state. Every fidelity that is called true comes from the other bench's own physics."""

import io
import re
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import yaml
from fibrebench import CASES, PREPARATION, SOURCE, FibreBench, at_count, kill, plugged_in, tune
from helpers import KET, STATE, Killed, bench_like, points_in, save
from otherbench import ACROSS, LAB, PLATES
from scipy.spatial.transform import Rotation

import labctl
from labctl.live.state import Live
from labctl.records.calibrationfile import load_calibration
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Engine
from labctl.tuning.solving import Tuner

PURE = {"white": 0, "dephasing": 0, "admixture": 0}
TWISTED = {"before_a": {"turn_deg": [40, -75, 20]}, "before_b": {"turn_deg": [-110, 30, 65]}}
KEPT = "calibrations/b.yaml"


def prepared(bench, state):
    """Return the true fidelity with which `--state` makes a state from the file that a tuning has left."""
    with plugged_in(bench) as path, labctl.open_bench(path, calibration=KEPT) as opened:
        opened.move(state=state)
    return bench.fidelity(state)


@pytest.mark.parametrize(
    ("case", "target", "other", "minutes"),
    [("before", "psi4", "Psi+", 6), ("source", "0.8HH+0.6iVV", "HH-iVV", 9), ("after", "Psi-", "DL+iAR", 14)],
)
def test_it_makes_the_target_and_then_other_states(case, target, other, minutes):
    bench = FibreBench.random(1, **CASES[case])
    began_at = bench.fidelity(target)
    result, seconds = tune(bench, target=target)
    reached, stood = bench.fidelity(target), dict(bench.commanded)
    assert bench.best_fidelity(target, starts=1) - reached < 0.002 and seconds < 60 * minutes
    assert abs(result.fidelity - reached) < 3 * result.errors.fidelity < 0.03 and not result.warnings
    assert abs(result.before - began_at) < 4 * result.errors.before < 0.25
    assert {role: result.conditions[role] for role in bench.axes} == pytest.approx({r: stood[r] for r in bench.axes})
    assert load_calibration(Path(KEPT)).tuning.fibres == CASES[case]["fibres"]
    assert bench.best_fidelity(other, starts=1) - prepared(bench, other) < 0.012
    prepared(bench, target)
    assert all(bench.commanded[role] == stood[role] for role in bench.axes)


def test_every_control_with_fibres_on_both_sides_and_four_detectors():
    bench = FibreBench.random(2, **CASES["everything"], pairs=ACROSS, efficiency=(0.2, 0.15, 0.2, 0.24))
    result, _ = tune(bench, target=STATE)
    assert bench.best_fidelity(STATE, starts=0) - bench.fidelity(STATE) < 0.002
    assert abs(result.fidelity - bench.fidelity(STATE)) < 3 * result.errors.fidelity
    assert bench.best_fidelity("0.5HV-0.87iVH", starts=1) - prepared(bench, "0.5HV-0.87iVH") < 0.02


@pytest.mark.parametrize("slope", [-1.1, 0.5])
def test_a_compensator_of_the_other_sign_or_half_the_slope_and_a_pump_far_from_its_zero(slope):
    bench = FibreBench.random(3, **CASES["source"], phase_slope=slope, pump_zero_deg=31, phase_offset_deg=170)
    tune(bench, target="HH+iVV" if slope < 0 else "Phi+")
    target = "HH+iVV" if slope < 0 else "Phi+"
    assert bench.best_fidelity(target) - bench.fidelity(target) < 0.002


def test_the_reported_fidelity_is_from_the_last_counts_alone():
    """The source is spoilt just as the confirmation begins, in a way that no setting mends."""
    bench = FibreBench.random(4, **CASES["source"], **PURE)

    def spoiling(seconds):
        bench.white = 0.2 if '"confirm"' in Path("runs/0001/journal.jsonl").read_text() else 0
        return FibreBench.count(bench, seconds)

    bench.count = spoiling
    result, _ = tune(bench, target="Phi+")
    assert abs(result.fidelity - 0.85) < 3 * result.errors.fidelity and result.limit == "purity"


def test_a_fibre_that_is_knocked_before_the_confirmation_is_tuned_again():
    bench, knocks = FibreBench.random(5, **CASES["before"]), [Rotation.from_rotvec([0, 0.8, 0])]

    def knocking(seconds):
        if knocks and '"confirm"' in Path("runs/0001/journal.jsonl").read_text():
            bench.fibres["before_a"] = knocks.pop() * bench.fibres["before_a"]
        return FibreBench.count(bench, seconds)

    bench.count = knocking
    result, _ = tune(bench, target="Phi+")
    assert bench.best_fidelity("Phi+", starts=0) - bench.fidelity("Phi+") < 0.003 and not knocks and not result.warnings


@pytest.mark.parametrize(
    ("flaws", "axes", "limit", "loss"),
    [
        ({"white": 0.2}, SOURCE, "purity", 0.15),
        ({"theta_deg": 25}, ("compensator",), "entanglement", (1 - np.sin(np.radians(50))) / 2),
        ({"fibres": {"before_b": Rotation.from_rotvec([0, 1.0, 0])}}, SOURCE, "plates", None),
    ],
)
def test_out_of_reach_it_goes_to_the_best_and_names_the_limit(flaws, axes, limit, loss):
    bench = FibreBench.random(6, axes, (), **PURE)
    vars(bench).update(flaws)
    result, _ = tune(bench, target="Phi+")
    best = bench.best_fidelity("Phi+")
    assert best - bench.fidelity("Phi+") < 0.006 and result.limit == limit and not result.in_frame
    assert result.losses[limit] == pytest.approx(loss or 1 - best, abs=0.035)
    assert {"purity": "purity", "entanglement": "pump plate", "plates": "--frame"}[limit] in result.finding


def test_narrow_limits_are_kept():
    bench = FibreBench.random(7, **CASES["source"], pump_zero_deg=0)
    result, _ = tune(bench, {"pump": {"limits": [-2, 16]}}, target="Phi+")
    assert "pump can go no further" in result.finding
    assert all(-2 <= x <= 16 for role, x in LAB["moves"] if role == "pump") and bench.commanded["pump"] == 16


def test_the_analysers_take_up_the_fibres_and_every_result_says_so(cli):
    bench = FibreBench.random(
        8, **CASES["frame"], theta_deg=np.degrees(np.arccos(np.linalg.svd(KET.reshape(2, 2))[1][0]))
    )
    result, _ = tune(bench, target=STATE)
    assert bench.fidelity(STATE) < 0.6 < 0.92 < result.fidelity and result.in_frame and "tuned frame" in result.finding
    flags = {"bench": "b.yaml", "calibration": KEPT, "target": STATE, "report": False}
    with plugged_in(bench):
        scan, bell = labctl.run("standard", out="scan", dwell=20, **flags), labctl.chsh(**flags)
        plain = labctl.run("standard", out="plain", **flags | {"calibration": "none"})
    assert scan.best_local_fidelity - scan.fidelity < 0.004 and bell.s == pytest.approx(bell.expected_s, abs=0.2)
    assert plain.fidelity == pytest.approx(bench.fidelity(STATE), abs=0.03)
    for each in (scan, bell, labctl.reconstruct("scan/counts.csv", resamples=0)):
        assert any("tuned frame" in note for note in each.notes)
    with plugged_in(bench):
        assert "holds for that state alone" in labctl.run("jkmw", **flags | {"state": "Psi-"}).warnings[0]
        assert "tuned frame" in cli("move", "HV", "--bench", "b.yaml", "--calibration", KEPT).stdout
    assert scan.in_frame and "in the analysers' tuned frame" in " ".join(cli("reconstruct", "scan").stdout.split())
    for name in ("rho.csv", "rho.tex", "rho.json", "rho.npz"):
        labctl.export("scan", out=name, resamples=0)
        assert labctl.reconstruct(name, resamples=0).in_frame
    labctl.export("scan", out="kwiat.txt", resamples=0)
    assert "tuned frame" in Path("kwiat.txt").read_text()
    listed = {line.split()[0]: "tuned frame" in line for line in cli("runs", ".").stdout.splitlines() if line}
    assert listed["scan"] and not listed["plain"]
    # A run stays in the frame in which it was taken.
    other = labctl.reconstruct("plain", calibration=KEPT, resamples=0)
    assert not other.in_frame and other.fidelity == pytest.approx(plain.fidelity, abs=1e-3)
    with plugged_in(bench):
        labctl.tune(frame=False, **flags)
    assert not load_calibration(Path(KEPT)).tuning.frame


@pytest.mark.parametrize(("target", "other"), [("0.8HV+0.6iVH", "HV-VH"), ("Phi+", "0.9HH-0.4iVV")])
def test_a_frame_with_the_sources_controls_makes_other_states_in_that_frame(target, other):
    """Many frames give Phi+, and in most of them the source's controls could make no other usual state."""
    bench_like("ideal", "b.yaml", without=["prep_"], simulation={"fibres": TWISTED})
    with labctl.open_bench("b.yaml", simulate=True, seed=1) as bench:
        assert bench.tune(target=target, frame=True, report=False).fidelity > 0.98
        assert bench.run("mub", state=other, dwell=20, report=False).fidelity > 0.985


def test_a_new_labs_bench_file_need_not_state_its_source():
    result = labctl.tune(target="Psi-", bench="thorlabs", simulate=True, seed=1, out="tuned")
    assert result.in_frame and result.fidelity > 0.99
    assert Path("tuned/report.html").read_text(encoding="utf-8").count("<img") == 2


def test_the_calibrated_analysers_are_the_ones_that_it_tunes_with():
    """Taken as the file states them, they would turn the state by 12° on the sphere, and no count would show it."""
    zeros = {"qwp_a": 6.0, "hwp_a": 3.0, "prep_hwp_a": 17.0}
    bench = FibreBench.random(13, **CASES["before"])
    bench.zero_deg |= zeros
    values = {f"{role}.zero_deg": {"value": x, "error": 0.05} for role, x in zeros.items()}
    plates = {
        "date": "2027-01-01T10:00:00+00:00",
        "data": "",
        "deviance": 1,
        "dof": 1,
        "p_value": 0.5,
        "values": values,
    }
    keys = {
        "format": "labctl-calibration",
        "version": 4,
        "bench": "b",
        "origin": "measured",
        "layout": {},
        "identities": {},
    }
    save("cal.yaml", **keys, parts={"plates": plates | {"correlation": np.eye(3).tolist()}})
    tune(bench, target="Phi+", calibration="cal.yaml")
    assert bench.best_fidelity("Phi+", starts=0) - bench.fidelity("Phi+") < 0.002
    assert load_calibration(Path("cal.yaml")).values["qwp_a.zero_deg"] == 6
    with plugged_in(bench) as path, labctl.open_bench(path, calibration="cal.yaml") as opened:
        opened.move(state="Psi-")
    assert bench.best_fidelity("Psi-", starts=1) - bench.fidelity("Psi-") < 0.03  # Without that zero, it is 0.3.
    with plugged_in(bench) as path, pytest.raises(labctl.InputError, match=r"cannot prepare 0.88HH\+0.475VV"):
        labctl.run("jkmw", bench=path, calibration="cal.yaml", state="0.88HH+0.475VV")
    tune(bench, target="0.88HH+0.475VV", calibration="cal.yaml")  # as the message advises
    with plugged_in(bench) as path:
        assert labctl.run("jkmw", bench=path, calibration="cal.yaml", state="0.88HH+0.475VV").fidelity > 0.85


def test_stopped_at_any_stage_it_resumes_to_the_same_setting(monkeypatch):
    flags = {"bench": bench_like("ideal", "b.yaml", without=["prep_"]), "simulate": True, "seed": 3, "report": False}
    whole, measure, taken = labctl.tune(target="HH+iVV", out="whole", **flags), Engine.measure, []

    def dying(engine, step):
        taken.append(step.id)
        if len(taken) % 11 == 0:
            raise Killed
        return measure(engine, step)

    monkeypatch.setattr(Engine, "measure", dying)
    with pytest.raises(Killed):
        labctl.tune(target="HH+iVV", out="cut", calibration="none", **flags)
    assert "not finished" in Path(labctl.report("cut")).read_text(encoding="utf-8")
    result = None
    while result is None:
        try:
            result = labctl.resume("cut", report=False)
        except Killed:
            continue
    assert len(taken) > 33 and len(points_in("cut/journal.jsonl")) == len(points_in("whole/journal.jsonl"))
    assert result.conditions == pytest.approx(whole.conditions, abs=0.01)
    assert result.fidelity == pytest.approx(whole.fidelity, abs=1e-3)


@pytest.mark.parametrize("flaws", [{}, {"dark_hz": 30_000, "has_singles": False}])
def test_in_the_dark_the_source_goes_back_and_resuming_counts_again(flaws):
    """Without singles, the accidentals of stray light pass for pairs."""
    bench = FibreBench.random(9, **CASES["source"], coupling=lambda at: 0, **flaws)
    bench.move("pump", 12.0)
    with pytest.raises(labctl.LabctlError, match=r"no pairs to tune with.*labctl resume"):
        tune(bench, target="Phi+")
    assert bench.commanded["pump"] == 12 and not Path(KEPT).exists()
    bench.coupling = None
    with plugged_in(bench):
        labctl.resume("runs/0001", report=False)
    assert bench.best_fidelity("Phi+") - bench.fidelity("Phi+") < 0.002


@pytest.mark.parametrize(("seed", "gate"), [(1, 12), (9, 15), (9, 27)])
def test_a_background_that_was_counted_after_the_light_went_is_not_solved_for(seed, gate):
    bench = FibreBench.random(seed, **CASES["source"], dark_hz=30_000, has_singles=False)
    at_count(bench, gate, lambda: setattr(bench, "coupling", lambda at: 0))
    with plugged_in(bench) as path:
        with pytest.raises(labctl.LabctlError, match="no pairs to tune with"):
            labctl.tune(bench=path, target="Phi+", report=False)
        assert "confirmed" not in Path("runs/0001/journal.jsonl").read_text()  # No background was judged as a state.
        bench.coupling = None
        labctl.resume("runs/0001", report=False)
    assert bench.best_fidelity("Phi+") - bench.fidelity("Phi+") < 0.003
    progress = Live(Path("runs/0001")).state()
    assert progress["done"] == progress["total"]


def test_an_attempt_that_lost_the_light_leaves_two_more(monkeypatch):
    monkeypatch.setattr(Tuner, "_bears_out", lambda *_: False)
    bench = FibreBench.random(9, **CASES["source"], coupling=lambda at: 0)
    with plugged_in(bench) as path:
        with pytest.raises(labctl.LabctlError, match="no pairs to tune with"):
            labctl.tune(bench=path, target="Phi+", report=False)
        bench.coupling = None
        labctl.resume("runs/0001", report=False)
    assert Path("runs/0001/journal.jsonl").read_text().count(' confirmed"') == 2


def test_a_short_survey_that_is_steady_by_chance_is_no_darkness():
    """The fourth stage on this bench counts 53, 32, 76, 54, 54, 68, 62 and 47."""
    bench = FibreBench.random(4, **CASES["everything"])
    tune(bench, target=STATE)
    assert bench.best_fidelity(STATE, starts=0) - bench.fidelity(STATE) < 0.002


def test_a_confirmation_from_before_a_long_break_is_not_called_fresh():
    bench, fresh = FibreBench.random(14, **CASES["source"]), count()

    def failing(seconds):
        if '"confirm"' in Path("runs/0001/journal.jsonl").read_text() and next(fresh) == 17:
            raise OSError
        return FibreBench.count(bench, seconds)

    bench.count = failing
    with plugged_in(bench) as path:
        with pytest.raises(labctl.DeviceError):
            labctl.tune(bench=path, target="Phi+", report=False)
        LAB["clock"].sleep(3 * 3600)
        bench.phase_offset_deg += 40
        result = labctl.resume("runs/0001", report=False)
    assert abs(result.fidelity - bench.fidelity("Phi+")) < 3 * result.errors.fidelity
    assert bench.best_fidelity("Phi+") - bench.fidelity("Phi+") < 0.003


@pytest.mark.parametrize(("usual_s", "lunch_s", "retakes"), [(400, 0, 0), (15, 3600, 1)])
def test_a_long_wait_at_a_prompt_is_a_break_unless_all_are_so_long(monkeypatch, capsys, usual_s, lunch_s, retakes):
    bench, fresh = FibreBench.random(14, **CASES["source"], drift_per_s=0), count()

    class Student(io.StringIO):
        def readline(self):
            for role, angle in re.findall(r"(\w+) to ([\d.]+)°", capsys.readouterr().err):
                bench.move(role, float(angle))
            goes_to_lunch = '"confirm"' in Path("runs/0001/journal.jsonl").read_text() and next(fresh) == 12
            LAB["clock"].sleep(usual_s + lunch_s * goes_to_lunch)
            return "\n"

    monkeypatch.setattr("sys.stdin", Student())
    with plugged_in(bench) as path:
        data = yaml.safe_load(path.read_text())
        data["devices"] |= {role: {"driver": "manual"} for role in PLATES}
        path.write_text(yaml.safe_dump(data))
        labctl.tune(bench=path, target="Phi+", report=False)
    assert len(RunFolder(Path("runs/0001")).ledger().void_reasons) == retakes


def test_a_confirmation_that_was_judged_is_not_taken_again_after_a_break():
    bench, decide = FibreBench.random(14, **CASES["source"]), Engine.decide
    dying = patch.object(
        Engine, "decide", lambda self, key, how: kill() if key == "outcome" else decide(self, key, how)
    )
    with plugged_in(bench) as path:
        with dying, pytest.raises(Killed):
            labctl.tune(bench=path, target="Phi+", report=False)
        LAB["clock"].sleep(3600)
        labctl.resume("runs/0001", report=False)
    assert not RunFolder(Path("runs/0001")).ledger().voided


def test_a_dim_source_gets_longer():
    bench = FibreBench.random(10, **CASES["source"], pair_hz=4000)
    tune(bench, target="Phi-")
    assert bench.best_fidelity("Phi-") - bench.fidelity("Phi-") < 0.003


def test_manual_plates_are_asked_for_and_seldom(monkeypatch, capsys):
    bench = FibreBench.random(11, **CASES["before"])

    class Student(io.StringIO):
        def readline(self):
            asked.append(re.findall(r"(\w+) to ([\d.]+)°", capsys.readouterr().err))
            for role, angle in asked[-1]:
                bench.move(role, float(angle))
            return "\n"

    asked = []
    monkeypatch.setattr("sys.stdin", Student())
    with plugged_in(bench) as path:
        data = yaml.safe_load(path.read_text())
        data["devices"] |= {role: {"driver": "manual"} for role in PREPARATION}
        path.write_text(yaml.safe_dump(data))
        result = labctl.tune(bench=path, target="Psi+", report=False)
    assert len(asked) <= 12 and result.before is None
    assert bench.best_fidelity("Psi+", starts=1) - bench.fidelity("Psi+") < 0.002


def test_a_scan_that_names_no_state_is_told_for_which_the_source_stands():
    bench = FibreBench.random(3, **CASES["source"])
    with plugged_in(bench) as path, labctl.open_bench(path) as opened:
        assert "analysers are not calibrated" in opened.tune(target="Phi-", report=False).finding
        assert "as it was tuned for Phi-" in " ".join(opened.run("jkmw", report=False).notes)
        assert "as it was tuned" not in " ".join(opened.run("jkmw", target="Phi-", report=False).notes)
        opened.move(pump=3)
        assert "as it was tuned" not in " ".join(opened.run("jkmw", report=False).notes)
        assert "give a bright one" in opened.tune(maximise="rate", at="HV", axes="compensator", report=False).finding


@pytest.fixture
def tuned(shared):
    """Leave a bench with the source's controls, whose file names the calibration that holds its tuning."""
    flaws = {"pump": {"zero_error": 6}, "compensator": {"zero_error": 20}}
    bench_like("ideal", "b.yaml", without=["prep_"], simulation={"flaws": flaws}, calibration="cal.yaml")

    def make():
        bench_like("ideal", "b.yaml", without=["prep_"], simulation={"flaws": flaws}, calibration="cal.yaml")
        labctl.tune(target="Phi+", bench="b.yaml", simulate=True, seed=1, report=False)
        return Path("cal.yaml").read_bytes()

    Path("cal.yaml").write_bytes(shared("tuned", make))
    return {"bench": "b.yaml", "simulate": True, "seed": 2, "report": False}


def test_later_runs_use_it_and_an_edit_of_a_zero_overrides_it(tuned):
    result = labctl.run("mub", state="Phi-", **tuned)
    assert result.fidelity > 0.99 and "prepared by the tuning of" in " ".join(result.notes)
    assert labctl.run("mub", state="Phi-", calibration="none", **tuned).fidelity < 0.7
    # The plate is remounted, and its new zero is stated rightly.
    flaws = {"compensator": {"zero_error": 20}}
    bench_like(
        "ideal", "b.yaml", ["prep_"], {"pump": {"zero_deg": 30}}, simulation={"flaws": flaws}, calibration="cal.yaml"
    )
    result = labctl.run("mub", state="Phi+", **tuned)
    assert result.fidelity > 0.99 and "pump has changed since that tuning, so run labctl tune again" in " ".join(
        result.notes
    )


def test_a_setting_that_new_limits_forbid_is_solved_for_again(tuned):
    assert load_calibration(Path("cal.yaml")).tuning.setting["pump"] > 25
    data = yaml.safe_load(Path("b.yaml").read_text())
    data["devices"]["pump"]["limits"] = [-90, 25]
    Path("b.yaml").write_text(yaml.safe_dump(data))
    assert labctl.run("mub", state="Phi+", **tuned).fidelity > 0.99


def test_a_mere_tuning_is_no_calibration_and_outlasts_one_of_the_dip(tuned):
    with pytest.raises(labctl.InputError, match="no calibration to check"):
        labctl.check(**tuned)
    tuning = load_calibration(Path("cal.yaml")).tuning
    calibrated = labctl.calibrate("dip", **tuned)
    assert calibrated.tuning == tuning
    labctl.tune(target="Phi-", **tuned)
    after = load_calibration(Path("cal.yaml"))
    assert after.parts == calibrated.parts and after.tuning.target == "Phi-"


@contextmanager
def killed_at_the_fifth_point():
    measure, taken = Engine.measure, count()

    def dying(engine, step):
        if next(taken) == 4:
            raise Killed
        return measure(engine, step)

    with patch.object(Engine, "measure", dying), pytest.raises(Killed):
        yield


def test_what_reached_the_file_while_a_run_was_stopped_is_not_lost(tuned):
    with killed_at_the_fifth_point():
        labctl.calibrate("dip", **tuned)
    labctl.tune(target="Phi-", **tuned)
    with killed_at_the_fifth_point():
        labctl.tune(target="HH+iVV", out="stopped", **tuned)
    labctl.resume("cal-0001", report=False)
    written = Path("cal.yaml").read_text()
    assert "dip" in (held := load_calibration(Path("cal.yaml"))).parts and held.tuning.target == "Phi-"
    assert "stopped" in labctl.resume("stopped", report=False).notes[0] and Path("cal.yaml").read_text() == written
    # The same holds for a calibration that is made again.
    with killed_at_the_fifth_point():
        labctl.tune(target="HH+iVV", out="later", **tuned)
    labctl.calibrate("dip", **tuned | {"seed": 3})
    labctl.resume("later", report=False)
    assert load_calibration(Path("cal.yaml")).tuning.target == "Phi-"


def test_the_first_calibration_of_the_plates_drops_a_tuning_that_took_up_their_errors():
    bench_like("ideal", "b.yaml", ["prep_", "splitter", "output", "delay", "comp"], calibration="cal.yaml")
    with labctl.open_bench("b.yaml", simulate=True, seed=1) as bench:
        bench.tune(target="Phi+", report=False)
        assert bench.calibrate("plates", report=False).tuning is None


def test_an_old_tuning_that_is_resumed_does_not_replace_a_newer(tuned):
    for target in ("HH+iVV", "Phi-"):
        labctl.tune(target=target, **tuned)
    labctl.resume("runs/0001", report=False)
    assert load_calibration(Path("cal.yaml")).tuning.target == "Phi-"


def test_a_rehearsal_leaves_the_real_benchs_file_alone():
    bench = FibreBench.random(12, **CASES["source"])
    with plugged_in(bench, calibration="cal.yaml") as path:
        labctl.tune(bench=path, maximise="rate", axes="pump", simulate=True, report=False)
        assert not Path("cal.yaml").exists()
        labctl.tune(bench=path, target="Phi+", report=False)
        before = Path("cal.yaml").read_text()
        labctl.tune(bench=path, target="Phi-", simulate=True, out="rehearsal", report=False)
        assert Path("cal.yaml").read_text() == before
        with pytest.raises(labctl.InputError, match="simulated, so it cannot be used for measured"):
            labctl.run("jkmw", bench=path, calibration="rehearsal/calibrated.yaml")


def test_behind_fibres_a_bench_is_tuned_calibrated_and_checked():
    """The target is a product state, which a calibration must not take on trust."""

    def bench(fibres):
        bench_like("realistic", "b.yaml", ["splitter", "output", "delay", "prep_"], simulation={"fibres": fibres})

    bench(TWISTED)
    with labctl.open_bench("b.yaml", simulate=True, seed=1) as opened:
        opened.tune(target="HH", frame=True, report=False)
        before = opened.positions()
        calibration = opened.calibrate("plates", report=False)
        assert all(opened.positions()[role] == pytest.approx(before[role]) for role in SOURCE)
    assert calibration.values["qwp_b.retardance_waves"] == pytest.approx(0.25 * 0.97, abs=0.004)
    # With an unknown state only the half-wave zero less half the quarter-wave zero can be known.
    assert calibration.values["hwp_b.zero_deg"] == pytest.approx(1.9 + 2.3 / 2, abs=0.6)
    assert any("turned about the beam" in each.assumed for each in calibration.assumptions) and calibration.tuning
    bench(TWISTED | {"after_a": {"turn_deg": [8, -12, 0]}})
    flags = {"bench": "b.yaml", "simulate": True, "seed": 2, "calibration": "calibrations/realistic.yaml"}
    assert labctl.check(**flags, report=False).passed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Say what to tune for"),
        (["--target", "Phi+", "--axes", "pump"], "--axes applies only to --maximise"),
        (["--target", "Phi+", "--frame"], "with its preparation plates"),
        (["--target", "Phi"], "not a two-photon state"),
        (["--target", "Phi+", "--bench", "linear.yaml"], "--maximise visibility --axes pump,compensator"),
    ],
)
def test_bad_input_is_refused_before_anything_moves(cli, arguments, message):
    bench_like("ideal", "linear.yaml", without=["qwp"])
    assert message in " ".join(cli("tune", "--simulate", *arguments, status=2).stderr.split())
    assert not Path("runs").exists()
