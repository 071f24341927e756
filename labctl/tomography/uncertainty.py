"""The parametric bootstrap, and the goodness-of-fit test that it calibrates."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from labctl.tomography.measurements import Measurements
from labctl.tomography.mle import Fits, Likelihood, deviances
from labctl.tomography.operators import Array

SIGNIFICANCE = 0.01
_SCATTER_DRAWS = 12
_BATCH_CELLS = 200_000  # resamples × rows fitted at once, which bounds the memory


@dataclass(frozen=True)
class Resamples:
    rho: Array
    factors: Array
    deviance: Array


def bootstrap(
    rows: Measurements, model: Likelihood, fit: Fits, resamples: int, seed: int, dispersion: float = 1.0
) -> Resamples:
    """Draw counts from the fitted state, on benches drawn from the calibration's errors, and fit each."""
    generator = np.random.default_rng(seed)
    shifts = np.zeros((0, len(rows.counts)))
    if rows.sensitivity is not None:
        shifts = (rows.sensitivity @ fit.states[0]).T * rows.seconds
    size = int(np.clip(_BATCH_CELLS // len(rows.counts), 1, 250))
    batches = []
    for first in range(0, resamples, size):
        errors = generator.standard_normal((min(size, resamples - first), len(shifts)))
        means = np.maximum(model.redrawn_means(fit, generator, len(errors)) + errors @ shifts, 0)
        counts = dispersion * generator.poisson(means / dispersion).astype(float)
        # A draw with no counts at all has no state; real data with none is refused.
        empty = ~counts.any(axis=1)
        counts[empty] = rows.counts
        fits = model.fit(counts, tolerance=0.05)
        batches.append((fits.rho, fits.factors, deviances(counts, fits.means).sum(axis=1) + fits.penalty))
    return Resamples(*(np.concatenate(parts) for parts in zip(*batches, strict=True)))


def pooled_bootstrap(rows: Measurements, fit: Fits, resamples: int, seed: int) -> Resamples:
    """Resample a long table by its sums, which hold all that it says of the state. Its rows must have no factors.

    The rows' scatter about those sums only adds to the deviance, and over so many rows that addition is normal.
    """
    generator, sums, means = np.random.default_rng(seed), rows.pooled(), fit.means[0]
    model = Likelihood(sums.design, sums.background)
    found = bootstrap(sums, model, model.fit(sums.counts[None]), resamples, seed)
    drawn = deviances(generator.poisson(means, (_SCATTER_DRAWS, len(means))).astype(float), means)
    spread = np.sqrt(drawn.var(axis=0, ddof=1).sum() * (1 + 1 / _SCATTER_DRAWS))
    scatter = generator.normal(drawn.mean(axis=0).sum() - len(sums.counts), spread, resamples)
    return Resamples(found.rho, found.factors, found.deviance + scatter)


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
    return float(chdtrc(2 * mean**2 / variance, 2 * mean * deviance / variance))


def approximate_p_value(deviance: float, dof: int, eigenvalues: Array) -> float:
    """Return the χ² tail, giving back the parameters that zero eigenvalues pin. It errs toward passing."""
    pinned = int((eigenvalues < 1e-6).sum()) ** 2
    return float(chdtrc(max(dof + pinned, 0.5), deviance))
