"""The one fit of free parameters, against SciPy and against closed forms."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
from helpers import PHOTON, distance, random_ket
from scipy.integrate import quad
from scipy.optimize import least_squares, lsq_linear
from scipy.stats import chi2

from labctl.analysis import evidence
from labctl.analysis.estimate import FitSettings, estimate
from labctl.analysis.statefit import fit_state
from labctl.records.dataset import Dataset
from labctl.tomography import fitting
from labctl.tomography.countfit import Noise, fit_counts, independent, together
from labctl.tomography.effects import HELD, Effect, Use
from labctl.tomography.measurements import Measurements
from labctl.tomography.parameters import Parameter
from labctl.tomography.quadratic import Quadratic

TIMES = np.linspace(0, 4, 12)[:, None]


def decay(values):
    return values["rate"] * np.exp(-TIMES / values["lifetime"])


def known_noise(variances):
    return lambda *_: Noise(independent(variances))


@pytest.mark.parametrize("seed", range(20))
def test_a_parabola_against_least_squares(seed):
    rng = np.random.default_rng(seed)
    slopes, misses = rng.normal(size=(12, 5)) * 10.0 ** rng.uniform(-3, 3, 5), rng.normal(size=12)
    parabola, best = Quadratic.of(misses, slopes), np.linalg.lstsq(slopes, misses)[0]
    wide = np.full(5, np.inf)
    assert parabola.best_step(-wide, wide) == pytest.approx(best)
    low, high = -wide, wide.copy()
    (low if best[2] < 0 else high)[2] = best[2] / 2
    assert parabola.best_step(low, high) == pytest.approx(lsq_linear(slopes, misses, (low, high), "bvls").x, rel=1e-5)
    step = best * rng.normal(size=5)
    assert parabola.about(step).at(best) == pytest.approx(np.sum((misses - slopes @ (step + best)) ** 2))
    following = np.linalg.lstsq(slopes[:, :3], misses - slopes[:, 3:] @ step[3:])[1][0]
    assert parabola.beyond(3).at(step[3:]) == pytest.approx(following)


@pytest.mark.parametrize("seed", range(8))
def test_values_and_errors_with_priors_and_a_bound(seed):
    counts = np.random.default_rng(seed).normal(decay({"rate": 100, "lifetime": 1.5}), 3)
    longest = 1.4 if seed % 2 else 9
    parameters = [Parameter("rate", 80, 10), Parameter("lifetime", 0.3, 2, 0.01, longest)]
    found = fit_counts(counts, decay, parameters, noise=known_noise(9 + 0 * counts), tolerance=1e-6)

    def misses(x):
        return [*(counts - decay({"rate": x[0], "lifetime": x[1]})).ravel() / 3, (x[0] - 80) / 10, (x[1] - 0.3) / 2]

    theirs = least_squares(misses, [90, 1], bounds=([0, 0.01], [np.inf, longest]))
    errors = np.sqrt(np.diag(np.linalg.inv(theirs.jac.T @ theirs.jac)))
    assert found.has_converged and (np.abs(found.array - theirs.x) < 0.05 * errors).all()
    assert [found.error("rate"), found.error("lifetime")] == pytest.approx(errors, rel=0.01)


@pytest.mark.parametrize(("errors_off", "has_converged"), [(0.9, True), (1.1, False)])
def test_a_fit_that_ends_within_one_error_of_the_best_has_converged(monkeypatch, errors_off, has_converged):
    monkeypatch.setattr(fitting, "MAX_STEPS", 1)
    one, start = np.ones((1, 1)), {"x": errors_off}
    found = fit_counts(0 * one, lambda v: v["x"] * one, [Parameter("x", 0, 100)], start=start, noise=known_noise(one))
    assert found.has_converged == has_converged


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(fitting, "MAX_STEPS", 2)
    parameters = [Parameter("rate", 10, 100), Parameter("lifetime", 0.3, 2, 0.01)]
    assert not fit_counts(decay({"rate": 100, "lifetime": 1.5}), decay, parameters).has_converged


@pytest.mark.parametrize("seed", range(5))
def test_the_sizes_of_two_noises_are_those_of_an_analysis_of_variance(seed):
    rng, shape = np.random.default_rng(seed), (15, 3)  # settings, and the gates at each
    counts = 50 + rng.normal(0, 6, (shape[0], 1)) + rng.normal(0, 3, shape)
    noise = Noise(independent(np.ones(shape)), {"gate": independent(np.ones(shape)), "move": together(np.ones(shape))})
    found = fit_counts(
        counts,
        lambda values: np.full(shape, values["mean"]),
        [Parameter("mean", 0, 1e4)],
        noise=lambda *_: noise,
        sizes=[Parameter(name, 1, 100, low=0) for name in noise.patterns],
    )
    within = counts.var(axis=1, ddof=1).mean()
    between = counts.mean(axis=1).var(ddof=1) - within / 3
    assert found.sizes == pytest.approx({"gate": np.sqrt(within - 1), "move": np.sqrt(between)}, rel=0.01)
    assert found.error("mean") == pytest.approx(counts.mean(axis=1).std(ddof=1) / np.sqrt(15), rel=0.01)


@pytest.mark.parametrize("size", [0.5, 3])
def test_the_size_of_a_kind_of_flaw_is_learnt_as_james_and_stein_would(size):
    counts = np.random.default_rng(0).normal(0, np.hypot(size, 0.5), (60, 1))
    flaws = [Parameter(str(n), kind="flaw") for n in range(60)]
    found = fit_counts(counts, lambda v: np.array([*v.values()])[:, None], flaws, noise=known_noise(0.25 + 0 * counts))
    assert found.array == pytest.approx(counts.ravel() * (1 - 0.25 / np.mean(counts**2)), rel=0.05)


def test_the_evidence_for_a_flaw_is_the_integral_over_it():
    """With so many spare counts there is no further scatter, and a range of one size leaves one integral."""
    pull, information, size, spare = 9.0, 4.0, 0.7, 100_000
    flaw = evidence.of_linear_flaw(Quadratic(spare, np.array([pull]), np.array([[information]])), spare, (size, size))
    odds, _ = quad(lambda x: np.exp(pull * x - information * x**2 / 2 - (x / size) ** 2 / 2), -20, 20)
    expected = np.log(odds / (size * np.sqrt(2 * np.pi)))
    assert flaw.log - evidence.of_scatter(spare, spare).log == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("photons", [1, 3])
def test_the_number_of_photons_is_only_an_argument(photons):
    rng, labels = np.random.default_rng(photons), ["".join(each) for each in product(PHOTON, repeat=photons)]
    ket = random_ket(rng, 2**photons)
    rho = 0.9 * np.outer(ket, ket.conj()) + 0.1 * np.eye(len(ket)) / len(ket)
    kets = np.array([reduce(np.kron, map(PHOTON.get, label)) for label in labels])
    counts = rng.poisson(1e6 * np.einsum("ri,ij,rj->r", kets.conj(), rho, kets).real)
    found = fit_state(Measurements.of(labels, counts, photons=photons))
    assert distance(found.rho, rho) < 0.01 and found.dof == 6**photons - 4**photons


@pytest.mark.parametrize("held_before", [0, 3])
def test_a_shift_that_fills_a_dark_row_is_held_with_its_error_and_its_prior(held_before):
    """H is bright and V is dark, but for a leak of H into V's analyser. The other rows fix the state at H."""
    labels = ["H", "V", "V", "D", "A", "R", "L"]
    rows = Measurements.of(labels, [1e6, 400, 0, 5e5, 5e5, 5e5, 5e5], photons=1, held_penalty=held_before)
    slopes = np.zeros((7, 1, 4))
    slopes[1, 0] = rows.operators[0]
    fitted, found = fit_state(rows).adopting(Effect("leak", (Parameter("leak", spread=2e-4, low=0),), slopes))
    # 400 ± 20 counts say 4e-4, and the prior of 0 ± 200 counts pulls that in by 1%.
    assert found.values["leak"] == pytest.approx(3.96e-4, rel=0.01)
    assert fitted.deviance == pytest.approx(held_before + 400**2 / (200**2 + 20**2), abs=0.3)
    (doubt,) = fitted.rows.effects
    assert abs(fitted.count_slopes(doubt)[1, 0]) == pytest.approx(20, rel=0.05)


def test_the_errors_of_held_values_move_the_resamples_but_excuse_no_misfit():
    rows = Measurements.of(list("HVDARL"), [7000, 3000, 6000, 4400, 5000, 5000], photons=1)
    only_d = 0.1 * np.eye(6)[:, [2]]

    def judged(cause):
        doubted = rows.plus(Effect.numbered(cause, only_d, Use.DOUBT))
        return estimate(Dataset(name="rows", rows=doubted), None, FitSettings())

    doubted, held = judged("gain"), judged(HELD + "gain")
    assert held.counting_errors.purity == doubted.errors.purity and doubted.fit.p_value > 0.1
    assert held.fit.p_value == pytest.approx(chi2.sf(held.fit.deviance, 2), rel=0.6)


def test_a_fitted_gain_with_a_wide_prior_does_not_blind_the_fit_test():
    """No factor touches the two V rows, which disagree by eight errors."""
    rows = Measurements.of(list("HHVVDARL"), np.array([7, 7, 3, 3.02, 6, 4, 5, 5]) * 1e6, photons=1)
    gain = Effect.numbered("gain", np.array([[1, 2, 0, 0, 1, -1, 0, 0]], float).T, spread=0.2)
    found = estimate(Dataset(name="rows", rows=rows.plus(gain)), None, FitSettings(resamples=100)).fit
    assert found.deviance > 20_000**2 / 6.02e6 and found.p_value < 1e-6
