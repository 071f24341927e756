"""A parabola through noisy heights near one place, and the best step that it promises."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Self

import numpy as np

from labctl.tomography.operators import Array

# Besides its own error, a height r strides away may miss the parabola by `roughness` · r³, and by a flicker.
_ROUGHNESSES, _FLICKERS = (0.015, 0.03, 0.06, 0.12, 0.25), (0.0, 0.03, 0.08)
_STEEPEST = 2.0  # the prior's spread of each coefficient
_DRAWS = 200


@dataclass(frozen=True)
class Surface:
    """h(u) = h₀ + g·u + ½ uᵀ H u, where u is in strides from the centre."""

    axes: int
    coefficients: Array
    covariance: Array
    roughness: float
    cost: float  # −2 ln P(heights), with the coefficients integrated out

    @classmethod
    def through(cls, places: Array, heights: Array, errors: Array) -> Self:
        """Fit by weighted least squares, with the roughness and the flicker under which the heights are likeliest."""
        tried = (
            cls._fitted(places, heights, np.hypot(errors, flicker), rough)
            for rough, flicker in product(_ROUGHNESSES, _FLICKERS)
        )
        return min(tried, key=lambda each: each.cost)

    @classmethod
    def _fitted(cls, places: Array, heights: Array, errors: Array, roughness: float) -> Self:
        spreads = np.hypot(errors, roughness * np.linalg.norm(places, axis=1) ** 3)
        terms, below = _terms(places) / spreads[:, None], (heights - heights.max()) / spreads
        precision = terms.T @ terms + np.eye(terms.shape[1]) / _STEEPEST**2
        covariance = np.linalg.inv(precision)
        coefficients = covariance @ terms.T @ below
        misfit = below @ (below - terms @ coefficients)  # that of the heights and of the prior together
        cost = misfit + 2 * np.log(spreads).sum() + np.linalg.slogdet(precision)[1]
        return cls(places.shape[1], coefficients, covariance, roughness, float(cost))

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

    @property
    def slope(self) -> Array:
        """g, at the centre."""
        return self.coefficients[1 : 1 + self.axes]

    @property
    def curvature(self) -> Array:
        """H, which is the same everywhere."""
        upper = np.zeros((self.axes, self.axes))
        upper[np.triu_indices(self.axes)] = self.coefficients[1 + self.axes :]
        return np.asarray(upper + upper.T)


def _terms(places: Array) -> Array:
    products = [places[:, i] * places[:, j] for i, j in combinations_with_replacement(range(places.shape[1]), 2)]
    return np.column_stack([np.ones(len(places)), places, *products])
