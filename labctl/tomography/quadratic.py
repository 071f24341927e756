"""A misfit near one point, as a parabola in the parameters. Fits, diagnoses and checks all reason with this."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from labctl.tomography.operators import Array


@dataclass(frozen=True)
class Quadratic:
    """χ²(step) = misfit − 2 pull · step + stepᵀ · curvature · step."""

    misfit: float
    pull: Array
    curvature: Array  # the Fisher information

    @classmethod
    def of(cls, misses: Array, slopes: Array) -> Self:
        """Return |misses − slopes · step|², where each row is in its own standard errors."""
        return cls(float(misses @ misses), slopes.T @ misses, slopes.T @ slopes)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.misfit + other.misfit, self.pull + other.pull, self.curvature + other.curvature)

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        return self + other / -1.0

    def __truediv__(self, dispersion: float) -> "Quadratic":
        return Quadratic(self.misfit / dispersion, self.pull / dispersion, self.curvature / dispersion)

    def at(self, step: Array) -> float:
        return float(self.misfit - 2 * self.pull @ step + step @ self.curvature @ step)

    def about(self, step: Array) -> "Quadratic":
        """Return the same parabola, for steps that begin where this one ends."""
        return Quadratic(self.at(step), self.pull - self.curvature @ step, self.curvature)

    def covariance(self) -> Array:
        """Return the inverse of the curvature. Scaling it first keeps parameters of any unit accurate."""
        scale = self._scale()
        return np.asarray(np.linalg.inv(self.curvature / scale) / scale)

    def best_step(self, low: Array, high: Array) -> Array:
        """Return the step to the least χ² between two bounds. A parameter that runs into its bound is held there."""
        step = np.clip(0.0, low, high)
        pull = self.pull - self.curvature @ step
        is_loose = ~(((step <= low) & (pull < 0)) | ((step >= high) & (pull > 0)))
        scale = np.sqrt(np.diag(self.curvature))
        while is_loose.any():
            pull = (self.pull - self.curvature @ step) / scale
            curvature = (self.curvature / self._scale())[np.ix_(is_loose, is_loose)]
            move = np.zeros(len(step))
            move[is_loose] = np.linalg.solve(curvature, pull[is_loose]) / scale[is_loose]
            room = np.where(move > 0, high - step, low - step)
            share = np.where(np.abs(move) > np.abs(room), room / np.where(move, move, 1), np.inf)
            step += min(share.min(), 1) * move
            if share.min() > 1:
                break
            is_loose[share.argmin()] = False
        return np.asarray(np.clip(step, low, high))

    def beyond(self, first: int) -> "Quadratic":
        """Let the first few parameters follow the others to their best, and return what is left for the others.

        With the curvature in blocks [[A, B], [Bᵀ, C]], that is the Schur complement C − Bᵀ A⁻¹ B.
        """
        scale = self._scale()[:first, :first]
        inverse = np.linalg.pinv(self.curvature[:first, :first] / scale, rcond=1e-11, hermitian=True) / scale
        own_pull, between = self.pull[:first], self.curvature[first:, :first]
        return Quadratic(
            misfit=float(self.misfit - own_pull @ inverse @ own_pull),
            pull=self.pull[first:] - between @ inverse @ own_pull,
            curvature=self.curvature[first:, first:] - between @ inverse @ between.T,
        )

    def never_negative(self) -> "Quadratic":
        """Remove any negative information, which rounding leaves along directions that the counts cannot see."""
        scale = np.sqrt(np.maximum(np.abs(np.diag(self.curvature)), 1e-12))
        information, directions = np.linalg.eigh(self.curvature / np.outer(scale, scale))
        seen = directions[:, information > 1e-9]
        curvature = seen * information[information > 1e-9] @ seen.T * np.outer(scale, scale)
        return Quadratic(self.misfit, scale * (seen @ (seen.T @ (self.pull / scale))), curvature)

    def principal(self) -> tuple[Array, Array]:
        """Return the information along each of the independent directions, and those directions as columns."""
        information, directions = np.linalg.eigh(self.curvature)
        return np.maximum(information, 0), directions

    def _scale(self) -> Array:
        root = np.sqrt(np.maximum(np.diag(self.curvature), 1e-300))
        return np.outer(root, root)
