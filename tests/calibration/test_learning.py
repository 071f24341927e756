import json
from pathlib import Path

import faults
import numpy as np
import pytest
from helpers import PREPARERS, STATE, bench_like, distance, noisy, pure, random_ket, save, written

import labctl
from labctl.records.calibrationfile import load_calibration
from labctl.tomography.states import parse

PAPER = [f"paper:{number}" for number in range(1, 18)]


def tables(seed, how_many, is_flawed=True, mix=0.05, pairs=2e4):
    rng = np.random.default_rng(seed)
    arms = faults.misaligned(rng, by_plates=False) if is_flawed else (faults.PHOTON, faults.PHOTON)
    truths = [faults.some_state(rng, mix) for _ in range(how_many)]
    return [faults.drawn(rng, faults.means(rho, pairs, arms)) for rho in truths], truths


def disagreement(sources, calibration=None):
    pairs = (pair for source in sources for pair in labctl.compare(source, calibration=calibration).pairs)
    return np.median([pair.trace_distance for pair in pairs])


def test_half_of_the_papers_states_mend_the_other_half(cli):
    learnt = json.loads(cli("self-calibrate", *PAPER[1::2], "--out", "self.yaml", "--json").stdout)
    assert learnt["confirmed"] and "nominal" in learnt["notes"][0] and "blind" in learnt["notes"][1]
    results = [
        labctl.reconstruct(name, protocol="standard", calibration="self.yaml", resamples=0) for name in PAPER[::2]
    ]
    assert np.median([each.fit.deviance for each in results]) < 70
    assert Path("self.html").read_text(encoding="utf-8").count("<img") == 2
    # Counting noise keeps the protocols apart whatever is learnt. Independent errors add in squares, and the learning
    # must remove at least half of the square that is not noise, as it removes over half of the deviance.
    rng, labels = np.random.default_rng(0), labctl.tomography.protocols.PROJECTORS
    # The paper counted for 5 s.
    clean = [faults.drawn(rng, faults.means(each.rho, 5 * each.rate_hz, labels=labels), labels) for each in results]
    noise, before, after = disagreement(clean), disagreement(PAPER[::2]), disagreement(PAPER[::2], "self.yaml")
    assert noise < after and after**2 - noise**2 < (before**2 - noise**2) / 2
    cli("report", "paper:1", "--calibration", "self.yaml", "--resamples", 0)
    assert (
        "learnt with R = H-iV"
        in cli("reconstruct", "paper:1", "--calibration", "self.yaml", "--right-circular", "H+iV", status=2).stderr
    )
    assert "count files" in cli("plan", "mub", "--calibration", "self.yaml", status=2).stderr


def test_eight_states_are_enough_and_the_uncertainty_is_carried():
    counts, truths = tables(0, 16)
    assert labctl.self_calibrate(counts[:8], out="self.yaml", report=False).confirmed
    results = [labctl.reconstruct(each, calibration="self.yaml", resamples=60) for each in counts[8:]]
    assert sum(each.fit.passed for each in results) >= 7
    assert (
        sum(
            r.intervals.purity[0] < np.vdot(t, t).real < r.intervals.purity[1]
            for r, t in zip(results, truths[8:], strict=True)
        )
        >= 7
    )
    assert results[0].errors.purity > 1.5 * labctl.reconstruct(counts[8], resamples=60).counting_errors.purity


@pytest.mark.parametrize("mix", [0, 0.05])
def test_clean_counts_are_left_alone(mix):
    counts, _ = tables(1, 9, is_flawed=False, mix=mix)
    assert not labctl.self_calibrate(*counts, out="self.yaml").confirmed
    assert (
        labctl.reconstruct(counts[0], calibration="self.yaml", resamples=0).rho
        == labctl.reconstruct(counts[0], resamples=0).rho
    ).all()


def test_flaws_that_differ_from_state_to_state_are_not_claimed():
    assert not labctl.self_calibrate(
        [tables(seed, 1)[0][0] for seed in range(10)], out="self.yaml", report=False
    ).confirmed


def test_too_few_or_too_similar_states_are_refused():
    rng = np.random.default_rng(0)
    one_photon_fixed = [
        faults.drawn(rng, faults.means(pure(np.kron([1, 0], random_ket(rng, 2))), 1e4)) for _ in range(9)
    ]
    for sources, message in (
        (PAPER[:3], "only 3 states"),
        (["paper:1"] * 9, "too similar"),
        (one_photon_fixed, "photon A"),
    ):
        with pytest.raises(labctl.InputError, match=message):
            labctl.self_calibrate(sources, out="self.yaml")
    with pytest.raises(labctl.InputError, match="too few rows"):
        labctl.self_calibrate(PAPER, protocol="jkmw", out="self.yaml")
    assert not Path("self.yaml").exists()
    with pytest.raises(labctl.InputError, match="not an earlier self-calibration"):
        labctl.self_calibrate(PAPER, out=save("bench.yaml", name="mine"))


def test_a_campaigns_runs_teach_the_benchs_own_model():
    rng = np.random.default_rng(0)
    flaws = {
        "qwp_a": {"zero_error": 2},
        "hwp_a": {"zero_error": -4, "wedge": 0.03},
        "hwp_b": {"retardance_error": 0.03},
    }
    simulation = {"flaws": flaws, "splitter_phase_deg": 140, "overlap": 0.9, "bell_loss": 0.1}
    bench = bench_like("ideal", "b.yaml", PREPARERS, simulation=simulation)
    campaign = save("night.yaml", states=[written(random_ket(rng)) for _ in range(8)], sequences="optimal", dwell_s=50)
    labctl.run_campaign(campaign, bench=bench, simulate=True, seed=1, out="night", report=False)
    learnt = labctl.self_calibrate("night", out="self.yaml")
    assert learnt.confirmed and learnt.model == "positions" and learnt.deviance_left_out < 40
    # These two zeros' errors hold no turn of the frame, so the whole state must come back.
    result = labctl.run(
        "optimal",
        bench=bench,
        simulate=True,
        state=STATE,
        mix=0.1,
        dwell=50,
        calibration="self.yaml",
        seed=1,
        report=False,
    )
    assert result.fit.passed and distance(result.rho, noisy(parse(STATE), 0.1)) < 0.02
    with pytest.raises(labctl.InputError, match="one kind or the other"):
        labctl.self_calibrate("night", "paper:1", out="self.yaml")


def test_states_from_another_bench_are_named_and_teach_nothing():
    counts = tables(0, 12)[0] + tables(1, 2, is_flawed=False)[0]
    learnt = labctl.self_calibrate(counts, out="self.yaml", report=False)
    assert learnt.confirmed and "another bench" in learnt.warnings[0]
    assert [each.from_another_bench for each in learnt.states] == [False] * 12 + [True] * 2
    labctl.self_calibrate(counts[:12], out="alone.yaml", report=False)
    assert load_calibration(Path("self.yaml")).values == pytest.approx(load_calibration(Path("alone.yaml")).values)


def test_a_fit_that_passes_only_by_the_calibrations_uncertainty_says_so(cli):
    labctl.self_calibrate(PAPER[5:11], protocol="standard", out="self.yaml", report=False)
    fit = labctl.reconstruct("paper:16", protocol="standard", calibration="self.yaml").fit
    assert fit.passed and fit.deviance > 3 * fit.dof
    text = " ".join(
        cli("reconstruct", "paper:16", "--protocol", "standard", "--calibration", "self.yaml").stdout.split()
    )
    assert "only because of the calibration's own uncertainty" in text and "no more than their noise" not in text
