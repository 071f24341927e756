"""Linear inversion with the paper's condition number and error radius."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from labctl.errors import InputError
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import TRACE, Array, to_matrix
from labctl.tomography.protocols import PROTOCOLS

# The paper's unknowns are the matrix elements themselves; our off-diagonal coordinates are √2 times those.
_ELEMENT_SCALE = np.where(TRACE > 0.5, 1.0, math.sqrt(2))
# The paper's tables use 1.3·√(2d) with d = 4. Its equation has 2√d, which is √2 larger.
_TABLE_FACTOR = 1.3 * math.sqrt(8)


@dataclass(frozen=True)
class Inversion:
    rho: Array | None  # None when the counts leave no positive trace to divide by
    condition_number: float
    radius: float | None


def invert(rows: Measurements, protocol: str, observation_s: float | None = None) -> Inversion:
    """Solve by unweighted least squares and scale to trace 1.

    ``observation_s`` is the time that the paper's variances give one observation; by default the longest dwell.
    """
    rows = rows.pooled()
    scale = (observation_s or rows.seconds.max()) / rows.exposure
    if (rows.efficiency != 1).any():
        # Efficiencies are relative, and the radius must not depend on their unit.
        scale *= np.median(rows.efficiency if rows.bell.all() else rows.efficiency[~rows.bell])
    observed, operators = scale * (rows.counts - rows.background), rows.operators
    cautious, exact = scale * rows.counts, scale**2 * rows.counts
    if protocol in PROTOCOLS:
        weights = _weights(protocol, rows.labels)
        observed, operators = weights @ observed, weights @ operators
        cautious, exact = np.abs(weights) @ cautious, weights**2 @ exact
    inverse, condition_number = _pseudo_inverse(operators.tobytes())
    elements = inverse @ observed
    trace = elements @ TRACE
    if trace <= 1e-9 * np.abs(elements).max():
        return Inversion(None, condition_number, None)
    elements /= trace
    noise = math.sqrt(np.maximum(cautious, exact).sum() * (elements @ elements) / (observed @ observed))
    return Inversion(to_matrix(elements * _ELEMENT_SCALE), condition_number, _TABLE_FACTOR * condition_number * noise)


@lru_cache(maxsize=16)
def _weights(protocol: str, labels: tuple[str, ...]) -> Array:
    if absent := [name for name in PROTOCOLS[protocol].projectors if name not in labels]:
        raise InputError(f"The {protocol} protocol needs rows that the data lacks: {', '.join(absent)}.")
    observations = PROTOCOLS[protocol].observations
    return np.array([[observation.get(label, 0.0) for label in labels] for observation in observations])


@lru_cache(maxsize=8)
def _pseudo_inverse(operators: bytes) -> tuple[Array, float]:
    coefficients = np.frombuffer(operators).reshape(-1, 16) * _ELEMENT_SCALE
    left, values, right = np.linalg.svd(coefficients, full_matrices=False)
    return (right.T / values) @ left.T, round(float(values[0] / values[-1]), 12)
