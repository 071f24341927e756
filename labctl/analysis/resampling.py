"""The parametric bootstrap: counts that other runs of the same state might have given, each fitted as these were."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.statefit import StateFit, fit_state
from labctl.tomography.effects import HELD, Use
from labctl.tomography.mle import deviances
from labctl.tomography.operators import Array

_MANY_ROWS = 5000
_SCATTER_DRAWS = 12
_BATCH_CELLS = 200_000  # resamples × rows fitted at once, which bounds the memory
_TOLERANCE = 0.05  # of a resample's log-likelihood. That moves it by a small part of its own error.


@dataclass(frozen=True)
class Resamples:
    rho: Array
    factors: Array
    deviance: Array


def resample(fitted: StateFit, resamples: int, seed: int, dispersion: float = 1.0) -> Resamples:
    """``dispersion`` multiplies the variance of every count, for a scatter whose cause is not known."""
    rows = fitted.rows
    is_plain = not rows.effects and rows.gate is None and dispersion == 1
    if is_plain and len(rows.counts) > _MANY_ROWS + 3 * len(set(rows.labels)):
        return _by_sums(fitted, resamples, seed)
    generator, batches = np.random.default_rng(seed), []
    size = int(np.clip(_BATCH_CELLS // len(rows.counts), 1, 250))
    for first in range(0, resamples, size):
        means = _other_means(fitted, generator, min(size, resamples - first))
        counts = dispersion * generator.poisson(means / dispersion).astype(float)
        # A draw with no counts at all has no state, and real data with none is refused.
        counts[~counts.any(axis=1)] = rows.counts
        counts /= fitted.dispersion
        found = fitted.solver.solve(counts, _TOLERANCE)
        batches.append((found.rho, found.factors, deviances(counts, found.means).sum(axis=1) + found.penalty))
    return Resamples(*(np.concatenate(parts) for parts in zip(*batches, strict=True)))


def deviances_by_chance(fitted: StateFit, samples: Resamples, seed: int) -> Array:
    """Return the deviances that a sound bench would give, for the fit test.

    Another run would fit the held values again. Their errors would move its state, but would leave no misfit.
    """
    others = tuple(each for each in fitted.rows.effects if not each.cause.startswith(HELD))
    if len(others) == len(fitted.rows.effects):
        return samples.deviance
    return resample(replace(fitted, rows=replace(fitted.rows, effects=others)), len(samples.deviance), seed).deviance


def _other_means(fitted: StateFit, generator: np.random.Generator, sets: int) -> Array:
    """Return the means of other runs. Whatever has a prior is drawn from it, and what is free stays as fitted."""
    rows, gates = fitted.rows, fitted.gates
    if not (rows.effects or gates):
        return np.broadcast_to(fitted.means, (sets, len(rows.counts)))
    signal, change = np.abs(rows.design @ fitted.state), np.zeros((sets, len(rows.counts)))
    for effect in rows.effects:
        slopes = fitted.as_gain(effect).slopes
        if np.isinf(effect.spreads).any():
            signal = signal * np.exp(slopes @ fitted.solution.factors[0, fitted.places_of(effect.cause)])
        elif effect.use == Use.NOISE:
            of_row = gates.of_row if gates else np.arange(len(slopes))
            drawn = generator.standard_normal((sets, of_row[-1] + 1, slopes.shape[1])) * effect.spreads
            change += np.einsum("srp,rp->sr", drawn[:, of_row], slopes)
        else:
            drawn = (generator.standard_normal((sets, slopes.shape[1])) * effect.spreads) @ slopes.T
            if effect.use == Use.FIT:  # The solver fits exp(x), which 1 + x is not if the prior is wide.
                signal = signal * np.exp(drawn)
            else:
                change += drawn
    if gates:
        drawn = generator.gamma(gates.strength, 1 / gates.strength, (sets, len(gates.starts)))
        signal = signal * np.where(gates.is_free, fitted.solution.rates[0], drawn)[:, gates.of_row]
    return np.asarray(np.maximum(signal * (1 + change) + rows.background, 0))


def _by_sums(fitted: StateFit, resamples: int, seed: int) -> Resamples:
    """Resample a long table by its sums, which hold all that it says of the state.

    The rows' scatter about those sums only adds to the deviance, and over so many rows that addition is normal.
    """
    generator, sums, means = np.random.default_rng(seed), fitted.rows.pooled(), fitted.means
    found = resample(fit_state(sums), resamples, seed)
    drawn = deviances(generator.poisson(means, (_SCATTER_DRAWS, len(means))).astype(float), means)
    spread = np.sqrt(drawn.var(axis=0, ddof=1).sum() * (1 + 1 / _SCATTER_DRAWS))
    scatter = generator.normal(drawn.mean(axis=0).sum() - len(sums.counts), spread, resamples)
    return Resamples(found.rho, found.factors, found.deviance + scatter)
