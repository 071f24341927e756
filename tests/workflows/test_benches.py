"""Scans on benches with second detectors, simpler analysers and polarisers that pass V."""

import copy
import json
import pickle
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    KET,
    PREPARERS,
    STANDARD,
    STATE,
    Trial,
    bench_like,
    distance,
    emulated,
    matrix,
    mean_counts,
    noisy,
    pure,
    save,
)
from otherbench import ACROSS, OtherBench, Scans

import labctl
from labctl.analysis.exporting import as_fitted
from labctl.analysis.statefit import fit_state
from labctl.bench import Reading
from labctl.live.state import Live
from labctl.records.countsfile import counts_table
from labctl.sequencer.layout import Layout
from labctl.tomography.protocols import PROTOCOLS

NO_BELL = (*PREPARERS, "splitter", "output_plate", "delay")
TWIN = {"driver": "twin"}
UNEQUAL = {"efficiency_a": 0.3, "efficiency_a2": 0.15, "efficiency_b": 0.2, "efficiency_b2": 0.28, "pair_rate_hz": 3e4}


def test_each_basis_is_taken_once():
    steps = labctl.plan("standard", bench="dual").steps
    assert len(steps) == 9 and sorted(label for step in steps for label in step.outcomes.values()) == sorted(STANDARD)
    assert (
        len(labctl.plan("standard", bench=bench_like("dual", "b.yaml", devices={"counter": {"second_a": False}})).steps)
        == 18
    )
    steps = labctl.plan("optimal", bench="dual").steps
    assert len(steps) == 9
    assert {label for step in steps for label in step.outcomes.values()} == set(PROTOCOLS["optimal"].projectors)
    listed = save("s.yaml", projectors=["DL", {"projector": "AR", "dwell_s": 7}, "DL"])
    assert [step.dwell_s for step in labctl.plan(listed, bench="dual", order="listed").steps] == [7, 5]


@pytest.mark.parametrize("sequence", ["standard", "optimal", "mub", "jkmw"])
@pytest.mark.parametrize("counter", [{}, {"within_arms": False}, {"second_b": False}])
def test_neither_efficiencies_nor_a_wild_rate_bend_the_result(sequence, counter):
    bench = bench_like("dual", "b.yaml", PREPARERS, {"counter": counter}, simulation=UNEQUAL | {"flicker": 0.25})
    result, truth, _ = Trial(sequence, bench, STATE, mix=0.1, dwell_s=5000).take(1, resamples=60)
    assert result.fit.passed and result.protocol == sequence
    assert (np.abs(result.rho - truth) < 4 * np.abs(result.errors.rho)).all()
    assert distance(result.rho, truth) < 0.01


def test_efficiencies_are_found_even_for_a_product_state_with_no_singles():
    other = OtherBench(pairs=ACROSS, efficiency=(0.2, 0.1, 0.15, 0.25), flicker=0.2, has_singles=False)
    for state in ("HD", "psi13"):
        result, truth = Scans(other, other.plug_in(), "standard", dwell_s=1000).take(state)
        assert distance(result.rho, truth) < 0.005 and result.fit.dof == 36 - 15 - 9 - 2


def test_error_bars_with_two_detectors_match_the_scatter():
    trial = Trial("standard", bench_like("dual", "b.yaml", simulation=UNEQUAL | {"flicker": 0.1}), STATE, mix=0.3)
    scatter = np.std([trial.take(seed)[0].fidelity for seed in range(60)])
    assert trial.take(0, resamples=300)[0].errors.fidelity == pytest.approx(scatter, rel=0.25)


def test_a_run_with_two_detectors_resumes_and_reads_back(cli):
    bench = bench_like("dual", "b.yaml", simulation=UNEQUAL | {"flicker": 0.1})
    whole = labctl.run("standard", bench=bench, simulate=True, state=STATE, mix=0.1, seed=1, out="run", report=False)
    journal = Path("run/journal.jsonl")
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:5]))
    state = Live(Path("run")).state()
    assert state["done"] == 4 and state["current"]["latest"].count(":") == 4
    assert labctl.resume("run").rho == pytest.approx(whole.rho)
    assert distance(matrix(Live(Path("run")).state()["matrix"]["rho"]), whole.rho) < 1e-3
    cli("export", "run", "--out", "kwiat.txt")
    for name in ("run/counts.csv", "kwiat.txt"):
        assert distance(labctl.reconstruct(name, resamples=0).rho, whole.rho) < 1e-3
    assert distance(labctl.reconstruct("run", method="linear").rho, noisy(KET, 0.1)) < 0.06
    assert len(labctl.compare("run").protocols) == 3


def test_a_precision_is_reached_sooner_with_two_detectors():
    trial = Trial("precise", "dual", STATE, mix=0.05)
    assert 0.006 < trial.error(range(4)) < 0.013 and trial.take(0)[2] < 300


@pytest.mark.parametrize(
    ("counter", "pairs"),
    [
        ({"driver": "abacus", "channels": "BD", "second_a": "C", "second_b": "A"}, 6),
        ({"driver": "tdc1", "channels": "2-3", "second_a": 1, "second_b": 4}, 4),
        ({"driver": "de2", "more_counters": {"A2": 3, "B2": 4, "A2-B": 6, "A-B2": 7, "A2-B2": 8}}, 4),
    ],
)
def test_counters_report_every_pair(counter, pairs):
    bench = bench_like(
        "elliptec", "b.yaml", NO_BELL, {"counter": counter | {"port": "-"}}, simulation={"pair_rate_hz": 1e6}
    )
    with emulated(bench, "emulated.yaml", "0.1HH+0.3HV+0.5VH+0.8062VV"), labctl.open_bench("emulated.yaml") as opened:
        for role in ("qwp_a", "hwp_a", "qwp_b", "hwp_b"):
            opened.move(role, 0)
        reading = opened.count(0.2)
    rates = [outcome.coincidences / 2e5 for outcome in reading.outcomes]
    assert rates == pytest.approx([0.01, 0.09, 0.25, 0.65, 0, 0][:pairs], abs=0.008)
    assert [reading.singles[name] / 2e5 for name in ("A", "B", "A2", "B2")] == pytest.approx(
        [0.1, 0.26, 0.9, 0.74], abs=0.01
    )


def test_a_reading_is_built_and_read_as_it_always_was():
    reading = Reading(5, 2.0, 30, 40) + Reading(coincidences=1, seconds=1.0, singles_a=3, singles_b=None)
    assert astuple(replace(reading, seconds=4))[:4] == (6, 4, 33, None)
    assert [outcome.pair for outcome in reading.outcomes] == ["A-B"]


def test_a_counter_that_returns_other_pairs_than_it_names_is_refused():
    other = OtherBench(pairs=ACROSS)
    path, other.pairs = other.plug_in(), ("A-B",)
    with pytest.raises(labctl.DeviceError, match="returned the pairs A-B, where its driver names A-B, A-B2"):
        labctl.run("standard", bench=path, report=False)


@pytest.mark.parametrize("passes", [{"passes_a": "V"}, {"passes_b": "V"}, {"passes_a": "V", "passes_b": "V"}])
@pytest.mark.parametrize("bench", ["ideal", "dual"])
def test_a_polariser_may_pass_v(bench, passes):
    assert (
        Trial("optimal", bench_like(bench, "b.yaml", PREPARERS, optics=passes), STATE, dwell_s=1e4).error([0]) < 0.002
    )


def test_a_quarter_wave_plate_and_a_turning_polariser_reach_every_state():
    polarisers = {"polariser_a": TWIN | {"zero_deg": 20, "sense": -1}, "polariser_b": TWIN}
    bench = bench_like("ideal", "b.yaml", (*NO_BELL, "hwp"), polarisers, optics={"passes_b": "V"})
    assert Trial("standard", bench, STATE, dwell_s=1e4).error([0]) < 0.002
    with pytest.raises(labctl.InputError, match=r"no Bell mode. This bench can run: jkmw, linear, pauli, standard\."):
        labctl.plan("optimal", bench=bench)


@pytest.mark.parametrize("kind", ["hwp", "polariser"])
def test_analysers_without_a_quarter_wave_plate(cli, kind):
    bench = bench_like("ideal", "b.yaml", (*NO_BELL, "qwp", "hwp"), {f"{kind}_a": TWIN, f"{kind}_b": TWIN})
    refusal = cli("run", "standard", "--bench", bench, "--simulate", status=2).stderr
    assert "cannot make HL" in refusal and "This bench can run: linear." in refusal and not Path("runs").exists()
    cli(
        "run", "linear", "--bench", bench, "--simulate", "--state", STATE, "--dwell", 500, "--out", "run", "--no-report"
    )
    counted = {
        row[0]: float(row[1]) for row in (line.split(",") for line in Path("run/counts.csv").read_text().split()[1:])
    }
    assert counted == pytest.approx(mean_counts(pure(KET), 1e6, list(counted)), abs=3000)
    assert f"{kind}_a" in cli("plan", "linear", "--bench", bench).stdout


def test_every_way_of_reading_a_result():
    result = labctl.reconstruct("paper:4", resamples=20)
    assert result.fit["dof"] == result.fit.dof == json.loads(json.dumps(result.fit))["dof"]
    assert result.fit.rows[0]["projector"] == dict(result.fit.rows[0])["projector"] == "HH"
    assert (
        result.errors.get("bell_to_local") is None and "purity" in result.intervals and isinstance(result.errors, dict)
    )
    assert pickle.loads(pickle.dumps(result)).to_json() == copy.deepcopy(result).to_json() == result.to_json()
    with pytest.raises(AttributeError):
        result.fit.dof = 1


def nine_bases(efficiency_a2, state, mix, dwell_s):
    """No projector is counted by both detectors of an arm, so only the state can tell how they compare."""
    bench = bench_like("dual", "b.yaml", PREPARERS, simulation={"efficiency_a2": efficiency_a2})
    trial = Trial("standard", bench, state, mix=mix, dwell_s=dwell_s)
    layout = Layout(trial.model.optics, {})
    trial.steps = layout.steps([layout.visit(a + b, dwell_s) for a in "HDL" for b in "HDL"], {})
    return trial


def test_very_unequal_detectors_widen_their_prior_to_their_own_size():
    dataset, *_ = nine_bases(0.25, STATE, 0.05, 500).count(0)
    # One of the two ratios is ln 4 from one, and the other is not.
    assert fit_state(dataset.rows).rows.effect("detectors").spreads == pytest.approx(np.log(4) / 2**0.5, rel=0.02)


def test_a_widened_prior_is_not_widened_again_when_its_export_is_read():
    dataset, *_ = nine_bases(0.25, "HH", 0.05, 5).count(0)
    Path("counts.csv").write_text(counts_table(as_fitted(dataset)), encoding="utf-8")
    assert distance(labctl.reconstruct("counts.csv", resamples=0).rho, fit_state(dataset.rows).rho) < 1e-5


def test_efficiencies_that_the_settings_cannot_show_widen_the_error_bars():
    result, truth, _ = nine_bases(0.85, "DL", 1, 500).take(0, resamples=100)
    assert "equally efficient" in result.warnings[0] and distance(result.rho, truth) > 0.02
    assert (np.abs(result.rho - truth) < 3 * np.abs(result.errors.rho)).all()
