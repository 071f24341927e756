import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import gamma, poisson

from labctl.tomography.fitting import Guess, fit_counts

SHAPE = 0.5 ** np.linspace(-3, 3, 19)[:, None] ** 2


def dip(rate, visibility):
    return rate * (1 - visibility * SHAPE)


@pytest.mark.parametrize("rate", [750, 75_000])
@pytest.mark.parametrize("seed", range(10))
def test_a_nearly_dark_point_does_not_trap_the_fit_below_zero(rate, seed):
    counts = np.random.default_rng(seed).poisson(dip(rate, 0.999)).astype(float)
    counts[9] = max(counts[9], 1)  # The bottom of the dip saw light, so the visibility is below 1.
    guesses = {"log_rate": Guess(np.log(counts.mean()), 3), "visibility": Guess(0.7, 1, 0, 1.5)}
    fit = fit_counts(
        lambda v: (dip(np.exp(v["log_rate"]), v["visibility"]), 0 * SHAPE), counts, guesses, tolerance=1e-5
    )
    best = minimize(
        lambda x: -poisson.logpmf(counts, dip(np.exp(x[0]), 1 - np.exp(x[1]))).sum(),
        [np.log(rate), -7],
        method="Nelder-Mead",
    )
    # The fit's half a count of cushion moves it a little from the plain likelihood's optimum.
    assert 1 - fit.values["visibility"] == pytest.approx(np.exp(best.x[1]), abs=0.2 * fit.error("visibility"))
    assert fit.expected.min() > 0


def test_flickering_rates_against_a_fit_that_carries_every_one():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 12)[:, None] * [1, -1]

    def signal(log_rate, slope):
        return np.exp(log_rate) * (1 + slope * x)

    counts = rng.poisson(signal(8, 0.4) * rng.normal(1, 0.05, (12, 1)) + 300).astype(float)
    guesses = {"log_rate": Guess(7, 100), "slope": Guess(0, 100)}
    fit = fit_counts(lambda v: (signal(**v), 300 + 0 * x), counts, guesses, flicker=0.05, tolerance=1e-6)

    def cost(p):
        means = signal(*p[:2]) * np.exp(p[2:, None]) + 300
        return -poisson.logpmf(counts, means).sum() - (gamma.logpdf(np.exp(p[2:]), 400, scale=1 / 400) + p[2:]).sum()

    best = minimize(cost, [8, 0.4, *[0] * 12]).x
    assert [*fit.values.values(), *np.log(fit.rates)] == pytest.approx(best, abs=3e-4)
