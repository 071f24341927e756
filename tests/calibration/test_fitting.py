import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import poisson

from labctl.tomography.countfit import fit_counts
from labctl.tomography.parameters import Parameter

SHAPE = 0.5 ** np.linspace(-3, 3, 19)[:, None] ** 2


def dip(rate, visibility):
    return rate * (1 - visibility * SHAPE)


@pytest.mark.parametrize("rate", [750, 75_000])
@pytest.mark.parametrize("seed", range(10))
def test_a_nearly_dark_point_does_not_trap_the_fit_below_zero(rate, seed):
    counts = np.random.default_rng(seed).poisson(dip(rate, 0.999)).astype(float)
    counts[9] = max(counts[9], 1)  # The bottom of the dip saw light, so the visibility is below 1.
    parameters = [Parameter("log_rate", np.log(counts.mean()), 3), Parameter("visibility", 0.7, 1, 0, 1.5)]
    fit = fit_counts(counts, lambda v: dip(np.exp(v["log_rate"]), v["visibility"]), parameters, tolerance=1e-5)
    best = minimize(
        lambda x: -poisson.logpmf(counts, dip(np.exp(x[0]), 1 - np.exp(x[1]))).sum(),
        [np.log(rate), -7],
        method="Nelder-Mead",
    )
    # The fit's half a count of cushion moves it a little from the plain likelihood's optimum.
    assert 1 - fit.values["visibility"] == pytest.approx(np.exp(best.x[1]), abs=0.2 * fit.error("visibility"))
    assert fit.expected.min() > 0
