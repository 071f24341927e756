import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from helpers import KET, STATE, distance, drawn_counts, mean_counts, noisy, pure, save

import labctl
from labctl.analysis.difference import difference
from labctl.tomography.protocols import PROTOCOLS

QUICK = {"simulate": True, "report": False}


def measured(rho, rng, pairs=2000):
    return labctl.reconstruct(drawn_counts(rho, pairs, rng), resamples=50)


def test_distance_and_fidelity_are_those_of_two_mixtures_of_one_state():
    """Both have the eigenvectors of the ket, so they differ as two lists of probabilities do."""
    first, second = (labctl.reconstruct(mean_counts(noisy(KET, mix), 1e8), resamples=0) for mix in (0.1, 0.5))
    found = difference(first, second)
    assert found.trace_distance == pytest.approx(0.75 * 0.4, abs=1e-4)
    assert found.fidelity == pytest.approx(((0.925 * 0.625) ** 0.5 + 3 * (0.025 * 0.125) ** 0.5) ** 2, abs=1e-4)
    assert found.expected_distance is None and found.differ is None and "without error bars" in found.finding


@pytest.mark.parametrize("mix", [0, 0.2])
def test_runs_of_one_state_rarely_differ_and_are_as_far_apart_as_expected(mix):
    rng = np.random.default_rng(1)
    runs = [measured(noisy(KET, mix), rng) for _ in range(24)]
    found = [difference(*pair) for pair in combinations(runs, 2)]
    assert np.mean([each.differ for each in found]) <= 0.05
    real = np.mean([distance(first.rho, second.rho) for first, second in combinations(runs, 2)])
    assert np.mean([each.expected_distance for each in found]) == pytest.approx(real, rel=0.3)
    turned = measured(noisy(KET * [1, 1, 1, np.exp(0.3j)], mix), rng)
    assert all(difference(run, turned).differ for run in runs)


def test_the_fidelity_of_linear_inversions_is_symmetric_and_at_most_one():
    rng = np.random.default_rng(2)
    first, second = (labctl.reconstruct(drawn_counts(pure(KET), 200, rng), method="linear") for _ in range(2))
    assert not first.physical and difference(first, first).fidelity == pytest.approx(1)
    assert 0.8 < difference(first, second).fidelity == pytest.approx(difference(second, first).fidelity)


def test_frames_and_simulations_are_mentioned_and_what_cannot_be_compared_is_refused():
    result = measured(noisy(KET, 0.1), np.random.default_rng(3))
    assert "Note" not in difference(result, result).finding
    finding = difference(result, replace(result, source="twin", origin="simulated", in_frame=True)).finding
    assert "different frames" in finding and "only twin is simulated" in finding
    photon = labctl.reconstruct({"H": 90, "V": 10, "D": 50, "A": 50, "R": 30, "L": 70}, resamples=0)
    for other, message in ((photon, "numbers of photons"), (replace(result, rho=None), "no density matrix")):
        with pytest.raises(labctl.InputError, match=message):
            difference(result, other)


def test_compare_leads_with_the_distances_even_without_a_complete_protocol(cli):
    own = save("own.yaml", projectors=[name for name in PROTOCOLS["standard"].projectors if name not in ("HH", "DD")])
    first = labctl.run("jkmw", state=STATE, seed=1, out="a", **QUICK)
    second = labctl.run(own, state="Phi+", seed=2, out="b", **QUICK)
    assert cli("compare", "a", "b").stdout.startswith("a and b differ by more than their errors")
    found = json.loads(cli("compare", "a", "b", "--json").stdout)
    assert found["differences"][0]["trace_distance"] == pytest.approx(distance(first.rho, second.rho), abs=1e-6)
    assert found["differences"][0]["fidelity"] == pytest.approx(abs(KET[0] + KET[3]) ** 2 / 2, abs=0.04)
    assert [each["source"] for each in found["comparisons"]] == ["a"] and "b does not hold" in found["notes"][0]


def test_many_sources_are_each_compared_with_the_first(cli):
    found = json.loads(cli("compare", "paper:all", "--json").stdout)
    assert [(each["first"], each["second"], each["differ"]) for each in found["differences"]] == [
        ("paper:1", f"paper:{number}", None) for number in range(2, 18)
    ]
    assert len(found["comparisons"]) == 17
