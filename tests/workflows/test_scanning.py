import csv
import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    KET,
    PREPARERS,
    STATE,
    Trial,
    bench_like,
    distance,
    matrix,
    noisy,
    points_in,
    pure,
    random_ket,
    records,
    save,
    written,
)

import labctl
from labctl.simulators import twins


def run(sequence="jkmw", **flags):
    return labctl.run(sequence, **{"simulate": True, "state": STATE, "seed": 1, "report": False} | flags)


@pytest.mark.parametrize("protocol", ["optimal", "mub", "standard", "pauli", "jkmw"])
@pytest.mark.parametrize("method", ["linear", "mle"])
def test_a_scan_converges_on_a_random_mixed_state(protocol, method):
    rng = np.random.default_rng(len(protocol))
    kets, weights = [random_ket(rng) for _ in range(3)], rng.dirichlet([2, 2, 2])
    emits = [{"state": written(ket), "weight": float(weight)} for ket, weight in zip(kets, weights, strict=True)]
    bench, truth = (
        bench_like("ideal", "b.yaml", PREPARERS, simulation={"emits": emits}),
        np.tensordot(weights, [*map(pure, kets)], 1),
    )
    for dwell in (1, 1e4):
        assert distance(run(protocol, bench=bench, dwell=dwell, method=method).rho, truth) < 0.25 / dwell**0.5


def test_a_wrong_angle_gives_a_wrong_matrix():
    # When the second error is twice the first, the arm is merely turned, and no fit test can see that.
    for qwp_deg, is_unseen in ((0, False), (10, True)):
        flaws = {"hwp_a": {"zero_error": 5}, "qwp_a": {"zero_error": qwp_deg}}
        result = run("standard", bench=bench_like("ideal", "b.yaml", simulation={"flaws": flaws}), mix=0.1)
        assert distance(result.rho, noisy(KET, 0.1)) > 0.1 and result.fit.passed == is_unseen


def test_seeded_runs_repeat():
    assert (run().rho == run().rho).all() and (run().rho != run(seed=2).rho).any()


def test_the_folder_is_whole_and_stands_alone():
    result = run("optimal", bench=bench_like("ideal", "b.yaml"), out="first", report=True)
    Path("b.yaml").unlink()
    folder = Path("first").rename("moved")
    names = {
        "run.json",
        "bench.yaml",
        "sequence.yaml",
        "plan.json",
        "journal.jsonl",
        "counts.csv",
        "result.json",
        "report.html",
    }
    assert names <= {path.name for path in folder.iterdir()}
    for name, version in {"run.json": 2, "plan.json": 1, "devices.json": 1, "result.json": 1}.items():
        assert json.loads((folder / name).read_text())["version"] == version
    point = records(folder / "journal.jsonl")[0]
    assert datetime.fromisoformat(point["at"]).tzinfo and point["read_back"] == pytest.approx(point["commanded"])
    assert matrix(json.loads((folder / "result.json").read_text())["rho"]) == pytest.approx(result.rho)
    for source in (folder, folder / "counts.csv"):
        again = labctl.reconstruct(source, resamples=0)
        assert again.rho == pytest.approx(result.rho, abs=1e-6) and again.origin == "simulated"
    with pytest.raises(labctl.InputError, match="never overwritten"):
        run(out=folder)


def test_each_point_is_synced_before_the_next_move(monkeypatch):
    happened, gate, move = [], twins.TwinCounter.gate, twins.TwinAxis.start_move
    monkeypatch.setattr("os.fsync", lambda handle: happened.append("s"))
    monkeypatch.setattr(twins.TwinCounter, "gate", lambda *a: (happened.append("c"), gate(*a))[1])
    monkeypatch.setattr(twins.TwinAxis, "start_move", lambda *a: (happened.append("m"), move(*a))[1])
    run()
    assert "".join(happened).count("cs") == happened.count("c") == 16


def test_an_incomplete_list_says_so_first_and_still_acquires(cli):
    outcome = cli("run", save("s.yaml", projectors=["HH", "VV"]), "--simulate", "--out", "run", "--json")
    assert "cannot determine the state" in outcome.stderr.splitlines()[0]
    assert json.loads(outcome.stdout)["rho"] is None
    assert len(list(csv.DictReader(Path("run/counts.csv").read_text().splitlines()))) == 2


def test_a_dark_run_fails_and_keeps_its_counts():
    with pytest.raises(labctl.LabctlError, match="Was the light on"):
        run(bench=bench_like("ideal", "b.yaml", simulation={"pair_rate_hz": 0}), out="run")
    assert len(records("run/journal.jsonl")) == 17


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"simulate": False}, "--bench"),
        ({"simulate": False, "bench": "ideal"}, "only with --simulate"),
        ({"state": "HX"}, "not a two-photon state"),
        ({"dwell": float("nan")}, "dwell must be"),
        ({"mix": 2}, "mix must be"),
        ({"method": "mel"}, "Did you mean 'mle'"),
        ({"replay": {"HH": 1}}, "lacks"),
    ],
)
def test_bad_input_is_refused_before_there_is_a_folder(flags, message):
    with pytest.raises(labctl.InputError, match=message):
        run(**flags)
    assert not Path("runs").exists()


def test_an_unknown_bell_ratio_is_fitted():
    bench = bench_like("ideal", "b.yaml", optics={"bell_to_local": "fit"}, simulation={"bell_loss": 0.3})
    result = run("optimal", bench=bench, dwell=500, mix=0.1)
    assert result.bell_to_local == pytest.approx(1.4, abs=0.01) and distance(result.rho, noisy(KET, 0.1)) < 0.006


@pytest.mark.parametrize("revisits", [{}, {"passes": 2}, {"reference": {"every": 5}}])
def test_drift_is_flagged_or_corrected(revisits):
    sequence = save("s.yaml", protocol="optimal", dwell_s=50, **revisits)
    period_s = 2 * np.pi * labctl.plan(sequence, state=STATE).total_s / 0.2
    result = run(
        sequence,
        bench=bench_like("ideal", "b.yaml", simulation={"rate_drift": -1, "drift_period_s": period_s}),
        mix=0.1,
    )
    assert result.fit.passed == bool(revisits)
    if revisits:
        assert result.drift.change == pytest.approx(-0.195, abs=0.025)
        assert distance(result.rho, noisy(KET, 0.1)) < 0.015


def test_recentring_finds_a_dip_that_has_moved():
    bench = bench_like("ideal", "b.yaml", simulation={"dip_error_mm": 0.03})
    assert Trial("optimal", bench, "Psi+", dwell_s=100).error([0]) > 0.05
    assert Trial("steady", bench, "Psi+", dwell_s=100).error([0]) < 0.012


def test_shared_time_gives_unequal_dwells_and_the_right_state():
    result = run(save("s.yaml", protocol="optimal", share_time=True, dwell_s=500), out="run")
    assert len({r["seconds"] for r in points_in("run/journal.jsonl")}) > 1
    assert distance(result.rho, pure(KET)) < 0.01


def test_a_manual_pump_and_a_linear_compensator_prepare_the_state():
    controls = {
        "pump": {"driver": "manual"},
        "compensator": {"driver": "twin", "kind": "linear", "zero": 5, "phase_deg_per_unit": 90},
    }
    assert distance(run(bench=bench_like("ideal", "b.yaml", devices=controls), dwell=500).rho, pure(KET)) < 0.01
