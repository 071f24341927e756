"""A bench that has been aligned by hand, edited, stopped and moved on from."""

import csv
import json
import re
import shlex
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import KET, PREPARERS, ROOT, STATE, Killed, bench_like, distance, emulated, points_in, pure, save

import labctl
from labctl.bench.devicekeys import plugins
from labctl.sequencer.engine import Engine
from labctl.simulators.settings import TwinAxisDriver, TwinCounterDriver
from labctl.simulators.twins import TwinCounter
from labctl.tomography.states import by_angles

QUICK = {"simulate": True, "seed": 1, "report": False}
SMALL = (*PREPARERS, "splitter", "output", "delay")
SOURCE = {
    "pump": {"driver": "kdc101", "stage": "PRM1-Z8", "port": "COM21"},
    "compensator": {"driver": "kdc101", "stage": "PRM1-Z8", "port": "COM22", "phase_deg_per_unit": 4},
}


def source(pump_deg, compensator_deg):
    theta, phi = np.radians([2 * pump_deg, 4 * compensator_deg])
    return pure(np.array([np.cos(theta), 0, 0, np.exp(1j * phi) * np.sin(theta)]))


def advice(message):
    """Return the arguments of the command that a message ends with."""
    return shlex.split(message.split(": labctl ")[-1].replace("\\", "/"))


@pytest.fixture
def cut_after(monkeypatch):
    """Make the program die, once, when some more points have been taken."""
    measure = Engine.measure

    def arm(points):
        left = iter(range(points, -(10**6), -1))

        def dying(engine, step):
            if next(left) == 0:
                raise Killed
            return measure(engine, step)

        monkeypatch.setattr(Engine, "measure", dying)
        return pytest.raises(Killed)

    return arm


@pytest.fixture
def lab():
    """Real drivers, with a pump and a compensator that keep their places from one command to the next."""
    keys = {"optics": {"source_state": "Phi+"}, "simulation": {"pair_rate_hz": 4e6}}
    with emulated(bench_like("thorlabs", "b.yaml", devices=SOURCE, **keys), "lab.yaml") as rack:
        yield rack


@pytest.mark.parametrize("is_released", [False, True])
def test_remounted_plates_are_refused_and_the_advice_gives_the_right_state(cli, is_released):
    labctl.calibrate(bench=bench_like("ideal", "b.yaml", SMALL), out="c.yaml", **QUICK)
    if is_released:  # Format version 2 does not say what the file stated.
        stored = yaml.safe_load(Path("c.yaml").read_text())
        assert all(part.pop("stated", None) for name, part in stored["parts"].items() if name == "plates")
        save("c.yaml", **stored | {"version": 2})
    bench = bench_like("ideal", "b.yaml", SMALL, {"qwp_a": {"zero_deg": 40}, "hwp_a": {"zero_deg": 20}})
    flags = {"bench": bench, "calibration": "c.yaml", "state": STATE, "dwell": 50, **QUICK}
    with pytest.raises(labctl.InputError, match=r"b.yaml:\d+: .*qwp_a.zero_deg was 0 and is now 40; hwp_a") as refusal:
        labctl.run("standard", **flags)
    assert not Path("runs").exists()
    cli(*advice(str(refusal.value)), "--no-report", "--seed", 1)
    assert distance(labctl.run("standard", **flags).rho, pure(KET)) < 0.03


def test_a_released_calibration_away_from_its_folder_warns_of_zeros_that_are_far_from_the_files():
    labctl.calibrate("plates", bench=bench_like("ideal", "b.yaml", SMALL), out="old/c.yaml", **QUICK)
    stored = yaml.safe_load(Path("old/c.yaml").read_text())
    del stored["parts"]["plates"]["stated"]
    flags = {"bench": "b.yaml", "calibration": save("copy.yaml", **stored | {"version": 2}), **QUICK}
    result = labctl.run("standard", **flags)
    assert not result.warnings and any("go unnoticed" in note for note in result.notes)
    bench_like("ideal", "b.yaml", SMALL, {"qwp_a": {"zero_deg": 40}, "hwp_a": {"zero_deg": 20}})
    assert "over 5° in qwp_a.zero_deg, hwp_a.zero_deg" in labctl.run("standard", **flags).warnings[0]


def test_no_way_of_calibrating_one_part_loses_another_or_a_newer_value():
    flags = {"bench": bench_like("ideal", "b.yaml", PREPARERS), "out": "c.yaml", **QUICK}
    labctl.calibrate("rates", **flags)
    assert list(labctl.calibrate("dip", calibration="none", **flags).parts) == ["rates", "dip"]
    newest = Path("c.yaml").read_text()
    labctl.resume("c-0001", report=False)
    assert Path("c.yaml").read_text() == newest


def test_a_dip_that_has_moved_is_sought_where_the_file_now_says(cli):
    labctl.calibrate("rates", bench=bench_like("ideal", "b.yaml", PREPARERS), out="c.yaml", **QUICK)
    found = labctl.calibrate("dip", bench="b.yaml", out="c.yaml", **QUICK).values["dip.centre_mm"]
    flags = {"bench": "b.yaml", "calibration": "c.yaml"}
    # Neither copying the value nor changing a key that was not calibrated is a disagreement.
    bench_like("ideal", "b.yaml", PREPARERS, {"delay": {"dip_mm": round(found + 0.002, 3)}, "hwp_a": {"zero_deg": 9}})
    assert labctl.plan("mub", **flags)
    bench_like("ideal", "b.yaml", PREPARERS, {"delay": {"dip_mm": 5.1}}, simulation={"dip_error_mm": -0.1})
    for refused in (lambda: labctl.plan("mub", **flags), lambda: labctl.calibrate("rates", **flags, **QUICK)):
        with pytest.raises(labctl.InputError, match=r"delay.dip_mm was 2 and is now 5.1.*calibrate dip ") as refusal:
            refused()
    again = json.loads(cli(*advice(str(refusal.value)), "--no-report", "--json").stdout)
    assert again["parts"]["dip"]["values"]["dip.centre_mm"]["value"] == pytest.approx(5, abs=0.005)
    assert "rates" in again["parts"] and labctl.plan("mub", **flags).steps[0].positions["delay"] > 4.9


def test_an_old_run_under_a_calibration_of_other_zeros_carries_a_warning():
    run = labctl.run("jkmw", bench=bench_like("ideal", "b.yaml", SMALL), **QUICK).folder
    bench = bench_like("ideal", "b.yaml", SMALL, {"hwp_a": {"zero_deg": 20}})
    labctl.calibrate("plates", bench=bench, out="c.yaml", **QUICK)
    assert "hwp_a.zero_deg was 0 for this run and 20" in labctl.reconstruct(run, calibration="c.yaml").warnings[0]


def test_an_edit_while_the_bench_is_open_is_noticed():
    with labctl.open_bench(bench := bench_like("ideal", "b.yaml"), simulate=True) as opened:
        bench.write_text(bench.read_text() + "# only a comment\n")
        opened.chsh(report=False)
        bench_like("ideal", "b.yaml", devices={"delay": {"dip_mm": 5}})
        with pytest.raises(labctl.InputError, match=r"since the bench was opened: delay.dip_mm was 2.0 and is now 5"):
            opened.calibrate("dip")


def test_a_sweep_of_the_source_does_what_its_controls_say():
    fit = labctl.sweep("compensator", -90, 90, at="DD", dwell=20, **QUICK).fit
    assert fit.visibility == pytest.approx(1, abs=0.01) and abs((fit.maximum_at + 45) % 90 - 45) < 0.5
    labctl.calibrate(bench=bench_like("worn", "b.yaml", ("prep_",)), out="c.yaml", **QUICK)
    flags = {"sequence": "mub", "state": "Phi+", "bench": "b.yaml", "calibration": "c.yaml", **QUICK}
    for ends in ((0, 45), (-45, 0)):
        fidelities = [each.fidelity for each in labctl.sweep("pump", *ends, points=3, **flags).results]
        assert fidelities == pytest.approx([0.5, 1, 0.5], abs=0.08)


def test_what_was_set_by_hand_is_kept_and_recorded(cli, lab):
    for axis, position in {"pump": 10, "compensator": 20, "delay": 3}.items():
        cli("move", axis, position, "--bench", "lab.yaml")
    outcome = cli("run", "jkmw", "--bench", "lab.yaml", "--target", "HH", "--dwell", 0.05, "--json")
    result = labctl.reconstruct("runs/0001")
    assert distance(result.rho, source(10, 20)) < 0.05 and result.target == "HH" and "by hand" not in outcome.stderr
    expected = {"splitter": 1, "output_plate": 1, "delay": 3, "pump": 10, "compensator": 20}
    assert json.loads(outcome.stdout)["conditions"] == pytest.approx(expected, abs=0.01)
    assert "pump 10.00°" in Path("runs/0001/report.html").read_text(encoding="utf-8")
    lines = cli("chsh", "--bench", "lab.yaml", "--state", "Phi+", "--dwell", 0.05, "--no-report").stderr.splitlines()
    assert lines[1] == "This moves what may have been set by hand: pump from 10.00°, compensator from 20.00°."
    assert lab.world.motors["delay"].position == pytest.approx(3, abs=0.01)


def test_an_axis_that_is_not_homed_is_recorded_as_it_reads_and_is_not_homed_by_a_scan(lab):
    lab.world.motors["pump"].place(12)  # by its knob
    result = labctl.run("jkmw", bench="lab.yaml", dwell=0.05, report=False)
    assert result.conditions["pump"] == pytest.approx(12, abs=0.01) and not lab.world.motors["pump"].homed
    assert any("pump" in note and "not homed" in note for note in result.notes)


def test_an_elliptec_is_trusted_without_homing(cli):
    bench = bench_like("elliptec", "b.yaml", simulation={"pair_rate_hz": 4e5})
    with emulated(bench, "lab.yaml"):
        cli("move", "delay", 14.02, "--bench", "lab.yaml")
        said = cli("run", save("s.yaml", projectors=["Phi+"]), "--bench", "lab.yaml", "--dwell", 0.05, "--no-report")
    assert (
        re.search(r"delay from 14.0[12]", said.stderr)
        and not json.loads(Path("runs/0001/run.json").read_text())["unhomed"]
    )


def test_a_run_goes_on_only_with_the_source_as_it_was(cli, lab, cut_after):
    with labctl.open_bench("lab.yaml") as bench:
        bench.move(pump=10, compensator=20)
        with cut_after(8):  # The function finds the bench that this program holds.
            labctl.run("jkmw", bench="lab.yaml", dwell=0.05, out="run")
        bench.move(pump=30)
    message = cli("resume", "run", status=2).stderr
    assert "pump went from 10.00° to 30.00°" in message
    cli(*advice(message))
    lab.world.motors["compensator"].place(0)  # After a power cut a controller reads 0, and is not homed.
    lab.world.motors["compensator"].lose_home()
    assert distance(labctl.resume("run", report=False).rho, source(10, 20)) < 0.05


def test_an_axis_that_moves_during_a_run_is_no_condition_and_gives_a_warning(monkeypatch):
    gate = TwinCounter.gate

    def nudged(counter, seconds):
        counter._world.motors["pump"].place(20)
        return gate(counter, seconds)

    monkeypatch.setattr(TwinCounter, "gate", nudged)
    result = labctl.run("jkmw", **QUICK)
    assert "pump" not in result.conditions and "pump went from 22.50° to 20.00°" in result.warnings[0]


def test_a_campaign_keeps_an_alignment_and_starts_a_run_over_after_a_new_one(lab, until):
    with labctl.open_bench("lab.yaml") as bench:
        bench.move(pump=10, compensator=20)
    campaign = save("c.yaml", sequences="jkmw", dwell_s=0.1, recovery={"dark_below_hz": 0})
    flags = {"bench": "lab.yaml", "out": "n", "report": False}
    (night := threading.Thread(target=labctl.run_campaign, args=[campaign], kwargs=flags, daemon=True)).start()
    until(lambda: Path("n/runs/0001/journal.jsonl").exists() and points_in("n/runs/0001/journal.jsonl"))
    labctl.steer_campaign("n", "pause")
    until(lambda: labctl.campaign_status("n")["status"] == "paused")
    with labctl.open_bench("lab.yaml") as bench:
        bench.move(pump=35)
    labctl.steer_campaign("n", "continue")
    night.join()
    result = labctl.reconstruct("n/runs/0001")
    assert distance(result.rho, source(35, 20)) < 0.05 and result.conditions["pump"] == pytest.approx(35, abs=0.01)


def test_a_campaign_that_moves_the_source_says_so():
    jobs = [{"sequence": "jkmw", "state": "HV"}, {"sequence": "jkmw"}]
    assert "undoes any setting" in labctl.plan_campaign(save("c.yaml", jobs=jobs)).warnings[0]
    assert labctl.run_campaign("c.yaml", out="n", **QUICK).runs[1].fidelity > 0.95
    assert not labctl.plan_campaign(save("c.yaml", jobs=jobs[1:])).warnings


def test_a_campaign_keeps_runs_with_different_targets_apart():
    jobs = [{"sequence": "jkmw", "state": "Phi+", "target": target, "repeats": 2} for target in ("Phi+", "Phi-")]
    night = labctl.run_campaign(save("c.yaml", jobs=jobs), out="n", **QUICK)
    means = {each.target: each.mean for each in night.repeats if each.measure == "fidelity"}
    assert means == pytest.approx({"Phi+": 1, "Phi-": 0}, abs=0.05)
    assert "Phi+, against Phi-" in Path("n/summary.html").read_text(encoding="utf-8")


def test_a_simulated_bench_has_one_world(capsys):
    with labctl.open_bench(simulate=True, seed=1) as bench:
        assert bench.run("mub", report=False).fidelity > 0.99
        bench.move(pump=5, compensator=-10)
        for result in (bench.run("mub", dwell=500, report=False), labctl.run("mub", dwell=500, **QUICK)):
            assert distance(result.rho, source(5, -10)) < 0.01
        bench.calibrate("dip", report=False)
        assert "pump from 5.00°" in capsys.readouterr().err
        assert bench.run("mub", dwell=50, report=False).concurrence == pytest.approx(0.342, abs=0.02)


def test_a_source_that_no_motor_sets_stays_as_the_last_run_had_it():
    with labctl.open_bench("thorlabs", simulate=True, seed=1) as bench:
        bench.run("jkmw", state=STATE, report=False)
        bench.calibrate("dip", state="HH", report=False)
        assert distance(bench.run("standard", dwell=100, report=False).rho, pure(KET)) < 0.02


def test_a_delay_set_by_hand_is_kept_by_moves_and_announced_by_a_scan_that_needs_it(capsys):
    with labctl.open_bench(simulate=True, seed=1) as bench:
        bench.move(delay=2.3)
        for setting in ("HH", "bell", "Phi+"):
            bench.move(setting)
        assert bench.run("jkmw", report=False).conditions["delay"] == 2.3 and not capsys.readouterr().err
        assert bench.run("mub", report=False).conditions["delay"] == 2
        assert "delay from 2.3000 mm" in capsys.readouterr().err
        bench.run("mub", state="HV", report=False)
        assert not capsys.readouterr().err


def test_one_part_is_calibrated_on_top_of_the_calibration_in_use():
    labctl.calibrate(bench=bench_like("realistic", "b.yaml", PREPARERS), out="mine.yaml", **QUICK)
    with labctl.open_bench("b.yaml", simulate=True, seed=2, calibration="mine.yaml") as bench:
        assert list(bench.calibrate("dip", report=False).parts) == ["plates", "rates", "dip"]
        run = bench.run("optimal", state=STATE, dwell=30, report=False)
    assert run.fidelity > 0.99 and (run.folder / "calibration.yaml").read_text() == Path("mine.yaml").read_text()
    labctl.calibrate("dip", bench="b.yaml", calibration=run.folder / "calibration.yaml", **QUICK)
    assert (run.folder / "calibration.yaml").read_text() == Path("mine.yaml").read_text()


def test_a_second_opening_of_a_held_bench_names_the_way(lab):
    with labctl.open_bench("lab.yaml"), pytest.raises(labctl.LabctlError, match=r"this program.*bench\.run"):
        labctl.run("mub", bench="lab.yaml", trace="bytes.txt")


def test_a_run_opens_without_its_drivers(cli, monkeypatch):
    class Entry:
        def __init__(self, driver):
            self.load = lambda: driver

    own = {"hwp_a": {"driver": "ours"}, "counter": {"driver": "our-box", "window_ns": 10, "second_b": True}}
    bench = bench_like("ideal", "b.yaml", devices=own, simulation={"dark_hz": 1e4})
    with monkeypatch.context() as patch:
        patch.setitem(plugins("labctl.drivers"), "ours", Entry(TwinAxisDriver))
        patch.setitem(plugins("labctl.drivers"), "our-box", Entry(TwinCounterDriver))
        result = labctl.run("optimal", bench=bench, state=STATE, out="run", **QUICK)
        sweep = labctl.sweep("hwp_a", 0, 90, bench=bench, out="sweep", **QUICK)
    for _ in ("as it is stored now", "as format version 1 has it"):
        assert (labctl.reconstruct("run").rho == result.rho).all()
        assert (labctl.resume("run", report=False).rho == result.rho).all()
        assert labctl.export("sweep", out="sweep.json", force=True).fit == sweep.fit
        for folder in ("run", "sweep"):
            Path(folder, "devices.json").unlink(missing_ok=True)


def test_stop_ends_a_dwell_and_the_point_is_taken_again(monkeypatch):
    gate, sequence = TwinCounter.gate, save("s.yaml", protocol="jkmw", dwell_s=80_000)
    with labctl.open_bench(simulate=True, seed=1, speed=1e9) as bench:

        def stopped_in_the_third(counter, seconds):
            if len(points_in("run/journal.jsonl")) == 2:
                counter._world.clock.glance_s, counter._world.clock._speed = 0.01, 1  # The dwell would take a day.
                threading.Timer(0.05, bench.stop).start()
            try:
                return gate(counter, seconds)
            finally:
                counter._world.clock.glance_s, counter._world.clock._speed = 1e9, 1e9

        with monkeypatch.context() as patch, pytest.raises(labctl.Interrupted, match="2 of 16 points are saved"):
            patch.setattr(TwinCounter, "gate", stopped_in_the_third)
            bench.run(sequence, state=STATE, out="run")
        bench.stop()  # With nothing under way, this must not spoil what comes next.
        resumed = bench.resume("run", report=False)
    assert (resumed.rho == labctl.run(sequence, state=STATE, **QUICK).rho).all()
    assert [point["seconds"] for point in points_in("run/journal.jsonl")] == [80_000] * 16


def test_a_campaign_stops_in_the_middle_of_a_dwell(cli, spawn, until):
    campaign = save("c.yaml", sequences="jkmw", dwell_s=80_000, recovery={"dark_below_hz": 0})
    process = spawn("campaign", "run", campaign, "--simulate", "--speed", 50, "--out", "n")
    until(Path("n/runs/0001/counts.csv").exists)
    cli("campaign", "stop", "n")
    assert process.wait(90) == 130 and not points_in("n/runs/0001/journal.jsonl")


def test_the_bound_is_on_the_size_of_s():
    bench = bench_like("ideal", "b.yaml", SMALL, simulation={"emits": [{"state": "Psi-", "weight": 1}]})
    found = labctl.chsh(bench=bench, **QUICK)
    assert found.s == pytest.approx(-(8**0.5), abs=0.1) and found.violation > 20 and "is violated" in found.finding


def test_the_flags_of_an_export_are_used_or_refused(cli):
    sweep = labctl.sweep("pump", 0, 22.5, points=2, sequence="jkmw", **QUICK).folder
    found = labctl.export(sweep, out="a.json", target="HH", method="linear")
    assert [each.fidelity for each in found.results] == pytest.approx([1, 0.5], abs=0.05)
    assert found.results[0].method == "linear" and found.results[1].conditions["pump"] == 22.5
    chsh = labctl.chsh(**QUICK).folder
    for folder, flag in ((sweep, "--bell-ratio"), (chsh, "--target"), (chsh, "--labels")):
        assert f"{flag} has no bearing" in cli("export", folder, "--out", "b.json", flag, "HH", status=2).stderr
    fringes = labctl.export(labctl.fringes(points=4, **QUICK).folder, out="c.json", target="HH+(0.6+0.8i)VV")
    assert fringes.target_visibility == pytest.approx({"H": 1, "V": 1, "D": 0.6, "A": 0.6})


def test_a_calibration_gives_one_honest_estimate(cli):
    bench = bench_like("realistic", "b.yaml", PREPARERS)
    said = cli("calibrate", "--bench", bench, "--simulate", "--seed", 1, "--no-report", "--out", "c.yaml").stderr
    lines = re.findall(r"(\d+)/(\d+) .* s  (?:(\d+) min )?(\d+) s left", said)
    left_s = np.array([60 * int(minutes or 0) + int(seconds) for _, _, minutes, seconds in lines])
    took_s = [point["seconds"] + point["motion_s"] for point in points_in("c-0001/journal.jsonl")]
    assert {total for _, total, _, _ in lines} == {str(len(took_s))} and (left_s[:-1] > 0).all()
    assert np.abs(left_s - (sum(took_s) - np.cumsum(took_s))).max() < 0.1 * sum(took_s)


@pytest.mark.parametrize(
    ("command", "some"),
    [("fringes", {"A 0° B 0°", "A 45° B 15°", "A 135° B 165°"}), ("chsh", {"A 0° B 22.5°", "A 45° B 112.5°"})],
)
def test_fringes_and_bell_tests_are_labelled_with_angles(cli, command, some):
    said = cli(command, "--simulate", "--no-report", "--out", "run").stderr
    labels = {row["aimed_at"] for row in csv.DictReader(Path("run/counts.csv").read_text("utf-8").splitlines())}
    assert some <= labels and all(re.fullmatch(r"A [\d.]+° B [\d.]+°", label) and label in said for label in labels)


def test_circular_light_is_named_by_its_ellipticity():
    assert by_angles("DR") == "A 45° B 0° χ +45°" and by_angles("0.8HV-0.6iVV") == "A 0° χ +36.87° B 90°"


def test_runs_of_every_release_and_state_are_listed(cli, cut_after):
    shutil.copytree(ROOT / "tests" / "data" / "version1-routines", "runs/old")
    first = labctl.run("mub", note="BBO 3,\n40 mW", **QUICK)
    with cut_after(3):
        labctl.chsh(**QUICK)
    with pytest.raises(labctl.LabctlError):
        labctl.calibrate(
            "dip", bench=bench_like("ideal", "b.yaml", simulation={"overlap": 0}), out="runs/c.yaml", **QUICK
        )
    save(Path(shutil.copytree(first.folder, "runs/0009")) / "run.json", not_json=1)
    listed = {Path(run.folder).as_posix(): run for run in labctl.runs()}
    assert {folder: (run.kind, run.status) for folder, run in listed.items()} == {
        "runs/old/runs/0001": ("sweep", "finished"),
        "runs/old/runs/0002": ("chsh", "stopped"),
        "runs/0001": ("scan", "finished"),
        "runs/0002": ("chsh", "stopped"),
        "runs/c-0001": ("calibration", "failed"),
        "runs/0009": ("", "damaged"),
    }
    line = next(line for line in cli("runs").stdout.splitlines() if "scan mub" in line)
    assert re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d .* finished +Fidelity (0\.99|1\.00).* to Phi.* BBO 3, 40 mW", line)
    assert json.loads(cli("runs", "runs/old", "--json").stdout)["runs"][0]["figure"].startswith("Visibility")
    assert "not a folder" in cli("runs", "absent", status=2).stderr
