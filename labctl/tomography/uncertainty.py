"""Intervals and the fit test, from resamples."""

import numpy as np

from labctl.tomography.operators import Array

SIGNIFICANCE = 0.01


def interval(estimate: Array, samples: Array) -> tuple[Array, Array]:
    """Return a 95% interval: the union of the percentile interval and its reflection about the estimate.

    Near a pure state the estimate is biased, and either interval alone misses on one side.
    """
    low, high = np.quantile(samples, [0.025, 0.975], axis=0)
    reach = np.maximum(high - estimate, estimate - low)
    return estimate - reach, estimate + reach


def p_value(deviance: float, resampled: Array) -> float:
    """Return the chance of a deviance this large, from a scaled χ² matched to the resampled deviances.

    The matching follows zero eigenvalues and small counts, where the plain χ² fails, and still has a tail.
    """
    # With no spare rows every resample may fit exactly; half a degree of freedom keeps the test defined.
    mean, variance = max(resampled.mean(), 0.5), max(resampled.var(), 1.0)
    return approximate_p_value(2 * mean * deviance / variance, 2 * mean**2 / variance)


def approximate_p_value(deviance: float, dof: float) -> float:
    """Return the plain χ² tail."""
    from scipy.special import chdtrc  # slow to import, and a plan does not need it

    return float(chdtrc(max(dof, 0.5), deviance))
