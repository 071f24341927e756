import json
import threading
from pathlib import Path

import numpy as np
import pytest
from helpers import KET, PREPARERS, STATE, bench_like, concurrence, emulated, points_in, pure, random_ket, save, written

import labctl
from labctl.sequencer.engine import Engine

QUICK = {"simulate": True, "seed": 1, "report": False}
NO_SPLITTER = (*PREPARERS, "splitter", "output", "delay")


@pytest.mark.parametrize("seed", range(4))
def test_s_of_a_pure_state_is_gisins(seed):
    ket = random_ket(np.random.default_rng(seed))
    found = labctl.chsh(bench=["ideal", "dual"][seed % 2], state=written(ket), dwell=50, **QUICK)
    best = 2 * np.sqrt(1 + concurrence(pure(ket)) ** 2)
    assert found.expected_s == pytest.approx(best, abs=1e-5)
    assert abs(found.s - best) < 4 * found.errors.s < 0.05 and found.violation == (found.s - 2) / found.errors.s


def test_the_errors_match_the_scatter():
    bench = bench_like("ideal", "b.yaml", NO_SPLITTER)
    flags = {"bench": bench, "simulate": True, "mix": 0.1, "dwell": 1, "report": False}
    tests = [labctl.chsh(seed=seed, **flags) for seed in range(16)]
    fringes = [labctl.fringes(seed=seed, points=8, **flags) for seed in range(5)]
    pulls = [(each.visibility[name] - 0.9) / each.errors.visibility[name] for each in fringes for name in "HVDA"]
    for sample in (pulls, [(each.s - 0.9 * 8**0.5) / each.errors.s for each in tests]):
        assert 0.65 < np.std(sample) < 1.4 and abs(np.mean(sample)) < 0.6


def test_accidentals_come_off_s():
    """Each detector has 20,000 dark counts/s and 500 photons/s, and a Bell state's four outcomes share 500 pairs/s."""
    bench = bench_like("ideal", "b.yaml", PREPARERS, {"counter": {"window_ns": 100}}, simulation={"dark_hz": 2e4})
    found, accidentals_hz = labctl.chsh(bench=bench, dwell=200, **QUICK), 20_500**2 * 100e-9
    assert found.s == pytest.approx(8**0.5 * 500 / (500 + 4 * accidentals_hz), abs=4 * found.errors.s)
    assert found.net_s == pytest.approx(8**0.5, abs=4 * found.errors.net_s) and found.errors.net_s < 0.02


def test_with_a_flickering_source_the_errors_are_widened_toward_the_scatter():
    bench = bench_like("ideal", "b.yaml", NO_SPLITTER, simulation={"flicker": 0.1})
    flags = {"bench": bench, "simulate": True, "mix": 0.3, "dwell": 100, "report": False}
    tests = [labctl.chsh(seed=seed, **flags) for seed in range(16)]
    fringes = [labctl.fringes(seed=seed, **flags) for seed in range(4)]
    pulls = [(each.visibility[name] - 0.7) / each.errors.visibility[name] for each in fringes for name in "HVDA"]
    # Counting errors alone would be about ten times too small.
    for sample in (pulls, [(each.s - 0.7 * 8**0.5) / each.errors.s for each in tests]):
        assert 0.2 < np.median(np.abs(sample)) < 1.5


def test_unequal_detectors_do_not_bias_s_and_flicker_is_noticed():
    bench = bench_like("dual", "b.yaml", simulation={"efficiency_a2": 0.5, "efficiency_b": 0.6})
    found = labctl.chsh(bench=bench, mix=0.2, dwell=50, **QUICK)
    assert found.s == pytest.approx(0.8 * 8**0.5, abs=0.01) and not found.warnings
    found = labctl.chsh(bench=bench_like("ideal", "b.yaml", simulation={"flicker": 0.1}), dwell=50, **QUICK)
    assert "rate differs" in found.warnings[0]


@pytest.mark.parametrize("kept", ["hwp", "polariser"])
def test_linear_analysers_give_what_they_can_reach(kept):
    turning = {f"{kept}_{arm}": {"driver": "twin"} for arm in "ab"}
    bench = bench_like("ideal", "b.yaml", (*NO_SPLITTER, "qwp", "hwp"), turning)
    assert labctl.chsh(bench=bench, state="HH+(0.6+0.8i)VV", dwell=50, **QUICK).s == pytest.approx(
        2 * 1.36**0.5, abs=0.02
    )
    assert "cannot give more" in labctl.chsh(bench=bench, state="HH+iVV", **QUICK).warnings[0]
    assert labctl.fringes(bench=bench, state="HH+(0.6+0.8i)VV", dwell=20, **QUICK).visibility == pytest.approx(
        {"H": 1, "V": 1, "D": 0.6, "A": 0.6}, abs=0.01
    )


def test_fringes_follow_photon_bs_state_and_net_values_lose_the_accidentals():
    bench = bench_like("ideal", "b.yaml", devices={"counter": {"window_ns": 100}}, simulation={"dark_hz": 2e4})
    found = labctl.fringes(bench=bench, state=STATE, dwell=100, **QUICK)
    for name, a in {"H": [1, 0], "V": [0, 1], "D": [1, 1], "A": [1, -1]}.items():
        h, v = a @ KET.reshape(2, 2)
        linear = complex(abs(h) ** 2 - abs(v) ** 2, 2 * (h * v.conjugate()).real) / (abs(h) ** 2 + abs(v) ** 2)
        assert found.net_visibility[name] == pytest.approx(abs(linear), abs=4 * found.errors.net_visibility[name])
        assert found.visibility[name] < 0.97 * found.net_visibility[name]
        assert abs((found.maximum_deg[name] - np.angle(linear, deg=True) / 2 + 90) % 180 - 90) < 1


def test_a_sweep_finds_a_plates_zero_and_the_dip(cli):
    flaws = {"flaws": {"hwp_a": {"zero_error": 7}}, "dip_error_mm": 0.03, "overlap": 0.9}
    bench = bench_like("ideal", "b.yaml", simulation=flaws)
    found = json.loads(cli("sweep", "hwp_a", -45, 45, "--bench", bench, "--simulate", "--seed", 1, "--json").stdout)
    assert found["fit"]["maximum_at"] == pytest.approx(7, abs=0.3) and len(found["counts"]) == 21
    fit = labctl.sweep(
        "delay", 1.8, 2.2, bench=bench_like("ideal", "b.yaml", simulation=flaws | {"flaws": {}}), **QUICK
    ).fit
    for name, truth in {"centre": 2.03, "fwhm": 0.08}.items():
        assert fit[name] == pytest.approx(truth, abs=4 * fit.errors[name]) and fit.errors[name] < 0.004
    flat = labctl.sweep("delay", 3, 4, **QUICK)
    assert flat.fit is None and "no clear dip" in flat.warnings[0]


def test_only_a_sweep_of_the_delay_is_compared_with_a_triangle(monkeypatch):
    # The simulator's dip is always a Gaussian, so the verdict is put in by hand.
    monkeypatch.setattr("labctl.analysis.shapes.about_a_triangle", lambda *_: ["It is a triangle."])
    assert "It is a triangle." in labctl.sweep("delay", 1.8, 2.2, **QUICK).warnings
    assert "It is a triangle." not in labctl.sweep("hwp_a", -45, 45, **QUICK).warnings


def test_a_tomography_at_each_value():
    found = labctl.sweep("pump", 2, 22.5, points=3, sequence="jkmw", state="Phi+", dwell=50, **QUICK)
    assert [each.concurrence for each in found.results] == pytest.approx(np.sin(np.radians([8, 49, 90])), abs=0.05)
    assert found.results[-1].fidelity > 0.97
    with pytest.raises(labctl.InputError, match="no one density matrix"):
        labctl.reconstruct(found.folder)


def test_an_oven_is_waited_for():
    oven = {"driver": "setpoint", "resource": "-", "identity": "TC9", "set": "TEMP {value}", "read": "TEMP?"}
    bench = bench_like("thorlabs", "b.yaml", devices={"oven": oven | {"unit": "°C", "range": [20, 80], "settle_s": 0}})
    with emulated(bench, "emulated.yaml", speed=30):
        found = labctl.sweep("oven", 30, 50, points=3, bench="emulated.yaml", dwell=0.1, report=False)
    assert found.curves[0].x == pytest.approx([30, 40, 50], abs=0.06) and found.x_label == "oven (°C)"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep delay 0 99", "cannot go to 99"),
        ("sweep dellay 0 1", "Did you mean"),
        ("sweep delay 1 nan", "stop"),
        ("sweep delay 1 2 --points 1", "points"),
        ("sweep hwp_a 0 9 --sequence mub", "sets hwp_a itself"),
        ("fringes --points 3", "between 4"),
        ("chsh --dwell 0", "dwell"),
    ],
)
def test_a_bad_routine_is_refused_before_anything_is_made(cli, arguments, message):
    assert message in cli(*arguments.split(), "--simulate", status=2).stderr and not Path("runs").exists()


@pytest.mark.parametrize("command", ["chsh", "fringes --points 5", "sweep delay 1.8 2.2", "run jkmw"])
def test_a_cut_run_can_be_reported_exported_and_resumed(cli, monkeypatch, command):
    flags = [*command.split(), "--simulate", "--seed", 1, "--note", "<b>BBO</b> 40 mW", "--no-report", "--out"]
    cli(*flags, "whole")
    measure = Engine.measure

    def cut(engine, step):
        if len(engine.ledger.points) == 7:
            raise KeyboardInterrupt
        return measure(engine, step)

    with monkeypatch.context() as patch:
        patch.setattr(Engine, "measure", cut)
        cli(*flags, "cut", status=130)
    assert "&lt;b&gt;BBO" in labctl.report("cut").read_text(encoding="utf-8")
    for ending in ("csv", "json", "npz", "mat"):
        labctl.export("cut", out=f"cut.{ending}")
    assert len(Path("cut.csv").read_text().splitlines()) == 8
    assert "<img" in labctl.resume("cut", report=False)._repr_html_()
    assert [[point["outcomes"] for point in points_in(f"{name}/journal.jsonl")] for name in ("cut",)] == [
        [point["outcomes"] for point in points_in("whole/journal.jsonl")]
    ]


def test_routines_are_jobs_of_a_campaign():
    jobs = [{"routine": "chsh"}, {"routine": "fringes", "points": 6, "notes": {"pump": "40 mW"}}]
    jobs += [{"routine": "sweep", "axis": "delay", "start": 1.8, "stop": 2.2}, {"sequence": "jkmw"}]
    night = labctl.run_campaign(save("c.yaml", jobs=jobs, notes="BBO 3"), simulate=True, seed=1, out="n", report=False)
    assert night.tally == "4 of 4 runs done" and "S = 2.8" in Path("n/summary.html").read_text(encoding="utf-8")
    assert json.loads(Path("n/runs/0002/result.json").read_text())["notes"][:2] == ["BBO 3", "pump: 40 mW"]


def test_a_paused_campaign_frees_the_bench(cli, until):
    campaign, ended = save("c.yaml", sequences="jkmw", dwell_s=0.1, recovery={"dark_below_hz": 0}), []
    with emulated(bench_like("thorlabs", "b.yaml", simulation={"pair_rate_hz": 2e6}), "emulated.yaml", STATE):
        flags = {"bench": "emulated.yaml", "out": "n", "report": False}
        night = threading.Thread(target=lambda: ended.append(labctl.run_campaign(campaign, **flags)), daemon=True)
        night.start()
        until(lambda: Path("n/runs/0001/journal.jsonl").exists())
        assert labctl.steer_campaign("n", "pause")
        until(lambda: labctl.campaign_status("n")["status"] == "paused")
        with labctl.open_bench("emulated.yaml") as bench:
            bench.move("hwp_a", 123)
        labctl.steer_campaign("n", "continue")
        night.join()
    assert ended[0].runs[0].status == "done" and labctl.reconstruct("n/runs/0001", target=STATE).fidelity > 0.97
