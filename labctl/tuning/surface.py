"""A parabola through noisy heights near one place, and the best step that it promises."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from labctl.tomography.operators import Array

_UNLIKE_A_PARABOLA = 0.015  # by which a height may miss it one stride away. Further off, that grows as the cube.
_STEEPEST = 3.0  # the prior's spread of each coefficient
_DRAWS = 200


@dataclass(frozen=True)
class Surface:
    """h(u) = h₀ + g·u + ½ uᵀ H u, where u is in strides from the centre."""

    coefficients: Array
    covariance: Array

    @classmethod
    def through(cls, places: Array, heights: Array, errors: Array) -> Self:
        """Fit by weighted least squares. A scatter beyond the errors, as from a flicker, widens the covariance."""
        weights = 1 / np.hypot(errors, _UNLIKE_A_PARABOLA * np.linalg.norm(places, axis=1) ** 3)
        terms, above = _terms(places) * weights[:, None], (heights - heights.max()) * weights
        covariance = np.linalg.inv(terms.T @ terms + np.eye(terms.shape[1]) / _STEEPEST**2)
        coefficients = covariance @ terms.T @ above
        spare = np.sum((weights * errors) ** 2) - terms.shape[1]
        scatter = np.sum((above - terms @ coefficients) ** 2) / max(spare, 4)
        return cls(coefficients, covariance * max(scatter, 1))

    def heights(self, places: Array) -> Array:
        return np.asarray(_terms(places) @ self.coefficients)

    def rise(self, start: Array, end: Array) -> tuple[float, float]:
        """Return how much higher one place is than another, and the error of that."""
        change = np.diff(_terms(np.array([start, end])), axis=0)[0]
        return float(change @ self.coefficients), float(np.sqrt(change @ self.covariance @ change))

    def regret(self, chosen: Array, others: Array) -> float:
        """Return by how much the best of some other places is expected to be higher than the one that is chosen."""
        drawn = np.random.default_rng(0).multivariate_normal(self.coefficients, self.covariance, _DRAWS, method="eigh")
        return float(((_terms(others) - _terms(chosen[None])) @ drawn.T).max(axis=0).clip(0).mean())

    def curvature(self, axes: int) -> Array:
        """Return H."""
        upper = np.zeros((axes, axes))
        upper[np.triu_indices(axes)] = self.coefficients[1 + axes :]
        return np.asarray(upper + upper.T)


def _terms(places: Array) -> Array:
    products = [places[:, i] * places[:, j] for i, j in combinations_with_replacement(range(places.shape[1]), 2)]
    return np.column_stack([np.ones(len(places)), places, *products])
