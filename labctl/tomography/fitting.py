"""Fitting named numbers to counts: the bench's flaws, a source's state, or both."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.tomography.gates import Gates, rate_deviances
from labctl.tomography.mle import deviances
from labctl.tomography.operators import Array

# From values by name to the signal and the background, each (gates, counts in a gate).
Means = Callable[[Mapping[str, float]], tuple[Array, Array]]

# Added to every count and its mean. The fit stays unbiased, and a mean may pass through zero without a kink.
CUSHION = 0.5


class Guess(NamedTuple):
    """A normal prior. A wide one only keeps a number that the counts cannot fix from wandering off."""

    value: float
    spread: float
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Fit:
    values: dict[str, float]
    covariance: Array
    rates: Array  # the source's relative rate in each gate
    signal: Array  # at those rates
    expected: Array
    weights: Array  # one over each count's variance
    slopes: Array  # of the expected counts by each value

    def error(self, name: str) -> float:
        at = list(self.values).index(name)
        return math.sqrt(self.covariance[at, at])

    @property
    def rate_information(self) -> Array:
        """One over the variance with which each gate's own counts give its rate."""
        return np.asarray((self.weights * self.signal**2).sum(axis=1) + 1e-9)

    @property
    def rate_slopes(self) -> Array:
        """How much of a change in each value looks like a change in each gate's rate."""
        return np.asarray(
            np.einsum("gc,gcv->gv", self.weights * self.signal, self.slopes) / self.rate_information[:, None]
        )


def fit_counts(
    means: Means,
    counts: Array,
    guesses: Mapping[str, Guess],
    *,
    start: Mapping[str, float] | None = None,
    flicker: float = 0.0,
    dispersion: Array | float = 1.0,
    cushion: Array | float = CUSHION,
    tolerance: float = 0.05,
) -> Fit:
    """Maximise the Poisson likelihood, with each gate's rate free by ``flicker``.

    ``dispersion`` is each count's variance over its mean. A large ``cushion`` forgives a poor start, in which one
    bright count that the model holds dark would rule the fit. It ends when under ``tolerance`` of deviance is left.
    """
    names, (centre, spread, low, high) = list(guesses), np.array(list(guesses.values()), float).T
    low, high = (low - centre) / spread, (high - centre) / spread
    trust = np.broadcast_to(1 / np.asarray(dispersion), counts.shape)
    gates = Gates.of(np.repeat(np.arange(len(counts)), counts.shape[1]), np.full(counts.size, flicker))
    padded = counts + cushion

    def evaluate(steps: Array) -> tuple[Array, Array]:
        return means(dict(zip(names, (centre + spread * steps).tolist(), strict=True)))

    def judge(steps: Array) -> _Trial:
        signal, background = evaluate(steps)
        lit, rest = np.maximum(signal, 0), np.maximum(background + np.minimum(signal, 0) + cushion, 0.1 * cushion)
        rates = gates.likeliest((trust * padded).ravel(), (trust * lit).ravel(), (trust * rest).ravel(), gates.strength)
        expected = signal * rates[:, None] + background
        floored = np.maximum(expected + cushion, 0.1 * cushion)
        # The floor has no slope, so a model that dives under it must be charged for the depth.
        depth = floored - expected - cushion
        misses = deviances(padded, floored) + (2 * (padded - floored) + depth) * depth / floored
        cost = (trust * misses).sum() + rate_deviances(rates, gates.strength).sum() + steps @ steps
        return _Trial(steps, signal, rates, expected, trust / floored, float(cost))

    def stepped(origin: _Trial, slopes: Array, curvature: Array, free: Array) -> _Trial:
        move = np.zeros(len(names))
        move[free] = np.linalg.solve(curvature, _pull(origin, slopes, counts)[free])
        # A step far beyond the priors comes from a slope that cannot be trusted so far.
        return judge(np.clip(origin.steps + move / max(np.abs(move).max() / 5, 1), low, high))

    first = np.array([(start or {}).get(name, guess.value) for name, guess in guesses.items()])
    here, damping = judge(np.clip((first - centre) / spread, low, high)), 0.0
    for _ in range(40):
        slopes = np.empty((*counts.shape, len(names)))
        for n, step in enumerate(1e-6 * np.eye(len(names))):
            signal, background = evaluate(here.steps + step)
            slopes[..., n] = (signal * here.rates[:, None] + background - here.expected) / 1e-6
        signal = here.signal * here.rates[:, None]
        flat, weights = slopes.reshape(counts.size, -1), here.weights.ravel()
        # Whatever a gate's rate could imitate tells nothing of the values.
        shared = np.einsum("gc,gcv->gv", here.weights * signal, slopes)
        own = (here.weights * signal**2).sum(axis=1) + gates.strength
        curvature = (flat.T * weights) @ flat - (shared.T / own) @ shared + np.eye(len(names))
        pull = _pull(here, slopes, counts)
        free = ~(((here.steps <= low) & (pull < 0)) | ((here.steps >= high) & (pull > 0)))
        inner, before = curvature[np.ix_(free, free)], here
        if pull[free] @ np.linalg.solve(inner, pull[free]) < tolerance:
            break
        for _ in range(12):
            damped = inner + damping * np.eye(len(inner))
            trial = stepped(here, slopes, damped, free)
            if not trial.cost < here.cost:
                # In a curved valley the step runs up the side, and a second one comes down again further on.
                trial = stepped(trial, slopes, damped, free)
            if trial.cost < here.cost:
                here, damping = trial, damping / 10
                break
            damping = max(10 * damping, 1.0)
        if before.cost - here.cost < max(tolerance, 1e-4 * here.cost):
            break
    return Fit(
        values=dict(zip(names, (centre + spread * here.steps).tolist(), strict=True)),
        covariance=np.linalg.inv(curvature) * np.outer(spread, spread),
        rates=here.rates,
        signal=here.signal * here.rates[:, None],
        expected=here.expected,
        weights=here.weights,
        slopes=slopes / spread,
    )


class _Trial(NamedTuple):
    steps: Array  # the values, in spreads from their guesses
    signal: Array
    rates: Array
    expected: Array
    weights: Array
    cost: float


def _pull(trial: _Trial, slopes: Array, counts: Array) -> Array:
    """Return half the downhill gradient of the cost."""
    return np.asarray(np.einsum("gc,gcv->v", trial.weights * (counts - trial.expected), slopes) - trial.steps)
