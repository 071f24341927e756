"""Linear inversion, with the paper's condition number and error radius."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from labctl.errors import InputError
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array, space_of, to_matrix, trace
from labctl.tomography.protocols import PROTOCOLS

# The paper's tables use 1.3·√(2d) with d = 4. Its equation has 2√d, which is √2 larger.
_TABLE_FACTOR = 1.3 * math.sqrt(8)


@dataclass(frozen=True)
class Inversion:
    state: Array  # the coordinates of the least-squares solution, which are 0 along whatever the rows cannot see
    condition_number: float
    radius: float | None  # the paper's, and so only of two photons

    @property
    def rho(self) -> Array | None:
        """The matrix, or None when the counts leave no positive trace to divide by."""
        return to_matrix(self.state / trace(self.state)) if _has_trace(self.state) else None


def invert(rows: Measurements, protocol: str = "", observation_s: float | None = None) -> Inversion:
    """Solve b = A x by unweighted least squares, where b is what was observed and x the elements of the matrix.

    ``observation_s`` is the time that the paper's variances give one observation; by default the longest dwell.
    """
    rows = rows.pooled()
    scale = (observation_s or rows.seconds.max()) / rows.exposure
    if (rows.efficiency != 1).any():
        # Efficiencies are relative, and the radius must not depend on their unit.
        scale *= np.median(rows.efficiency if rows.bell.all() else rows.efficiency[~rows.bell])
    observed, operators = scale * (rows.counts - rows.background), rows.operators
    papers_variance, exact_variance = scale * rows.counts, scale**2 * rows.counts
    if protocol in PROTOCOLS:
        weights = _weights(protocol, rows.labels)
        observed, operators = weights @ observed, weights @ operators
        papers_variance, exact_variance = np.abs(weights) @ papers_variance, weights**2 @ exact_variance
    # The paper's unknowns are the elements themselves, and our off-diagonal coordinates are √2 times those.
    per_element = np.where((space_of(operators).identity < 0.5) & (rows.photons == 2), math.sqrt(2), 1.0)
    inverse, condition_number = _pseudo_inverse((operators * per_element).tobytes(), len(per_element))
    elements, radius = inverse @ observed, None
    if rows.photons == 2 and _has_trace(elements):
        # R = 1.3 √8 κ ‖σ‖ ‖x‖ / ‖b‖, with x scaled to trace 1.
        noise = math.sqrt(np.maximum(papers_variance, exact_variance).sum()) / np.linalg.norm(observed)
        radius = float(_TABLE_FACTOR * condition_number * noise * np.linalg.norm(elements) / trace(elements))
    return Inversion(elements * per_element, condition_number, radius)


def _has_trace(state: Array) -> bool:
    return bool(trace(state) > 1e-9 * np.abs(state).max())


@lru_cache(maxsize=16)
def _weights(protocol: str, labels: tuple[str, ...]) -> Array:
    if absent := [name for name in PROTOCOLS[protocol].projectors if name not in labels]:
        raise InputError(f"The {protocol} protocol needs rows that the data lacks: {', '.join(absent)}.")
    observations = PROTOCOLS[protocol].observations
    return np.array([[observation.get(label, 0.0) for label in labels] for observation in observations])


@lru_cache(maxsize=8)
def _pseudo_inverse(coefficients: bytes, unknowns: int) -> tuple[Array, float]:
    left, values, right = np.linalg.svd(np.frombuffer(coefficients).reshape(-1, unknowns), full_matrices=False)
    # Rounded amplitudes make dependent rows look faintly independent.
    seen = values > 1e-5 * values[0]
    return (right[seen].T / values[seen]) @ left[:, seen].T, round(float(values[0] / values[seen][-1]), 12)
