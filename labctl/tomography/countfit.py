"""Fitting counts whose means follow from named values, and whose noise may be more than Poisson's.

The counts come in independent blocks, such as all that was counted at one setting. A block's covariance is

    V = counting noise + Σ size² · pattern,

with one term for each kind of noise. The values minimise Σ missesᵀ V⁻¹ misses, with V taken from the fit itself. For
Poisson's noise alone that is the maximum of the likelihood. The sizes maximise the restricted likelihood.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from labctl.tomography.fitting import Fit, fit
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Priors, Values
from labctl.tomography.quadratic import Quadratic

CUSHION = 0.5  # counts, added to every variance so that a mean may pass through zero. It biases nothing.
_NUDGE = 1e-6  # of a change, for the slope along it
_LEARNING_ROUNDS = 3  # of the noise's sizes and the priors' spreads, in each step of the fit
_LEARNING_STEPS = 8  # After these the noise stands, since two kinds that look alike could trade places for ever.
# What a noise must be worth in −2 ln(likelihood). It is low, since to miss a noise makes errors too small.
_CLEAR = 1.0


@dataclass(frozen=True)
class Noise:
    """Each array is a covariance of (blocks, counts, counts)."""

    counting: Array
    patterns: Mapping[str, Array] = field(default_factory=dict)  # of each further kind, at a size of 1

    def covariance(self, sizes: Values, without: Collection[str] = ()) -> Array:
        further = (size**2 * self.patterns[name] for name, size in sizes.items() if size and name not in without)
        return np.asarray(sum(further, self.counting))


Means = Callable[[Values], Array]  # (blocks, counts)
NoiseAt = Callable[[Values, Array], Noise]  # from the values and their means


def independent(variances: Array) -> Array:
    """Return the covariance of counts that each scatter on their own."""
    return np.asarray(variances[:, :, None] * np.eye(variances.shape[1]))


def together(moves: Array) -> Array:
    """Return the covariance of counts that one draw moves, each by its own amount."""
    return np.asarray(moves[:, :, None] * moves[:, None, :])


def poisson(values: Values, means: Array) -> Noise:
    return Noise(independent(np.maximum(means, 0) + CUSHION))


@dataclass(frozen=True)
class CountFit(Fit):
    expected: Array  # (blocks, counts)
    misses: Array  # the counts less those
    slopes: Array  # (blocks, counts, parameters)
    noise: Noise
    sizes: dict[str, float]  # of each kind of noise
    of_variances: Quadratic  # −2 ln(likelihood), for steps in the squares of those sizes

    def clear_sizes(self, without: Collection[str] = ()) -> dict[str, float]:
        """Return the sizes, with zero for each that the counts do not ask for. The others take over its share.

        Those that it must do ``without`` are zero too.
        """
        variances, left = np.square(list(self.sizes.values())), self.of_variances
        highest = np.where([name in without for name in self.sizes], 0, np.inf)

        def best(highest: Array) -> Array:
            return left.best_step(-variances, highest - variances)

        while len(kept := np.flatnonzero(highest)):
            options = [np.where(np.arange(len(highest)) == n, 0, highest) for n in kept]
            cheapest = min(options, key=lambda each: left.at(best(each)))
            if left.at(best(cheapest)) - left.at(best(highest)) > _CLEAR:
                break
            highest = cheapest
        return dict(zip(self.sizes, np.sqrt(np.maximum(variances + best(highest), 0)).tolist(), strict=True))

    def variance_error(self, name: str) -> float:
        """Return the standard error of a size's square, if the other sizes were known."""
        return float(np.diag(self.of_variances.curvature)[list(self.sizes).index(name)] ** -0.5)


def fit_counts(
    counts: Array,
    means: Means,
    parameters: Iterable[Parameter],
    *,
    start: Values | None = None,
    noise: NoiseAt = poisson,
    sizes: Iterable[Parameter] = (),
    tolerance: float = 0.05,
) -> CountFit:
    """Fit the ``parameters``. Each of the noise's ``sizes`` starts at its centre, and is learnt within its bounds."""
    problem = _Counts(counts, means, noise, Priors.of(sizes))
    found = fit(problem, parameters, start, tolerance)
    return CountFit(
        **vars(found),
        expected=problem.expected,
        misses=counts - problem.expected,
        slopes=problem.slopes,
        noise=problem.noise,
        sizes=problem.sizes,
        of_variances=problem.of_variances,
    )


def slopes_along(means: Means, values: Values, changes: Iterable[Values]) -> Array:
    """Return, along a further last axis, how the means move with each of some changes of the values."""
    here = means(values)
    nudged = ({name: values[name] + _NUDGE * by for name, by in each.items()} for each in changes)
    columns = [(means({**values, **each}) - here) / _NUDGE for each in nudged]
    return np.stack(columns, axis=-1) if columns else np.zeros((*here.shape, 0))


def slopes_of(means: Means, values: Values, parameters: Sequence[Parameter]) -> Array:
    """The same for one unit of each parameter."""
    by_spread = slopes_along(means, values, ({each.name: each.spread} for each in parameters))
    return np.asarray(by_spread / [each.spread for each in parameters])


class _Counts:
    def __init__(self, counts: Array, means: Means, noise: NoiseAt, sizes: Priors) -> None:
        self._counts, self._means, self._noise, self._bounds = counts, means, noise, sizes
        self.sizes, self.of_variances = sizes.named(sizes.centres), sizes.around(sizes.centres)
        self._expansions = 0

    def expand(self, values: Array, priors: Priors) -> tuple[Quadratic, Priors]:
        named, self._priors = priors.named(values), priors
        self.expected = self._means(named)
        self.slopes = slopes_of(self._means, named, priors.parameters)
        self._expansions += 1
        if self.sizes and self._expansions > _LEARNING_STEPS:
            return self._weigh(), priors
        self.noise = self._noise(named, self.expected)
        quadratic, has_kinds = self._weigh(), any(each.kind for each in priors.parameters)
        for _ in range(_LEARNING_ROUNDS):
            if self.sizes:
                self._learn_sizes(quadratic + priors.around(values))
                quadratic = self._weigh()
            for _ in range(_LEARNING_ROUNDS * has_kinds):
                priors = priors.learnt(quadratic, values)
        return quadratic, priors

    def misfit(self, values: Array) -> float:
        misses = self._counts - self._means(self._priors.named(values))
        return float(np.einsum("bi,bij,bj->", misses, self._weights, misses))

    def _weigh(self) -> Quadratic:
        """Divide the misses and the slopes by the root of the covariance, which leaves them independent."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.noise.covariance(self.sizes)))
        self._weights = whitening.swapaxes(1, 2) @ whitening
        misses = whitening @ (self._counts - self.expected)[:, :, None]
        return Quadratic.of(misses.ravel(), (whitening @ self.slopes).reshape(misses.size, -1))

    def _learn_sizes(self, posterior: Quadratic) -> None:
        """Take one step of Fisher's scoring in the squares of the sizes.

        For the pattern K of one kind, the weighted misses u = V⁻¹ r show uᵀ K u, where tr(P K) is expected. P is V⁻¹
        less what the fit takes up. The information that two kinds share is tr(P K P K′), taken within blocks.
        """
        covariance, names = posterior.covariance(), self._bounds.names
        left = self._counts - self.expected - self.slopes @ (covariance @ posterior.pull)
        weighted = (self._weights @ left[:, :, None])[:, :, 0]
        spare = _spare_weights(self._weights, self.slopes, covariance)
        patterns = np.array([self.noise.patterns[name] for name in names])
        excess = patterns.reshape(len(names), -1) @ (together(weighted) - spare).ravel()
        seen = spare @ patterns
        information = seen.reshape(len(names), -1) @ seen.swapaxes(2, 3).reshape(len(names), -1).T
        # Two kinds may be alike in these counts, or one may not show at all. Neither may stop the step.
        information += np.diag(1e-6 * np.diag(information) + self._bounds.spreads**-4.0)
        scoring, variances = Quadratic(0.0, excess / 2, information / 2), np.square(list(self.sizes.values()))
        step = scoring.best_step(self._bounds.lows**2 - variances, self._bounds.highs**2 - variances)
        self.sizes = self._bounds.named(np.sqrt(np.maximum(variances + step, 0)))
        self.of_variances = scoring.about(step)


def _spare_weights(weights: Array, slopes: Array, covariance: Array) -> Array:
    """Return the blocks of P = W − W D C Dᵀ W: the weights, less the share of each miss that the fit follows."""
    weighted = weights @ slopes
    moved = (weighted.reshape(-1, len(covariance)) @ covariance).reshape(weighted.shape)
    return np.asarray(weights - moved @ weighted.swapaxes(1, 2))
