import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import poisson

from labctl.bench.benchfile import load_bench
from labctl.calibration.prediction import Prediction, singles_parameters
from labctl.calibration.source import Emitter
from labctl.optics.parameters import optics_from
from labctl.optics.quantities import parameters_of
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


@pytest.mark.parametrize("name", ["realistic", "dual"])
def test_a_prediction_remembers_nothing_that_a_value_has_changed(name):
    """A stale part would give its parameter no slope, and the fit would quietly leave that at its prior."""
    bench, emitter, rng = load_bench(name).bench, Emitter("HH", is_free=False), np.random.default_rng(0)
    of_bench, bell = parameters_of(bench), np.arange(6) % 2 == 1
    optics = optics_from(bench, {name: each.centre for name, each in of_bench.items()})
    at = {role: rng.uniform(0, 90, 6) for role in bench.axes} | optics.modes_at(bell)
    at["prep_slide"] = np.array([1, 1, 1, 2, 2, 2])
    at["delay"] = optics.dip.centre_mm + rng.normal(0, 0.03, 6)
    at |= {f"{role}.backward": np.ones(6) for role in bench.axes}
    parameters = [*of_bench.values(), *emitter.parameters(optics), *singles_parameters(bench, at, bell, 1)]
    parameters += [Parameter(f"singles.{detector}", 10, 1) for detector in bench.detectors]
    values = {each.name: each.centre for each in parameters}
    used = Prediction(bench, emitter, at, bell, with_singles=True)
    for each in parameters:
        values[each.name] += 0.1 * each.spread
        fresh = Prediction(bench, emitter, at, bell, with_singles=True)
        assert np.array_equal(used.shares(values), fresh.shares(values)), each.name
