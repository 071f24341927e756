"""Figures of merit of two-qubit states. Each function takes one matrix or a stack of them."""

import math

import numpy as np

from labctl.tomography.operators import PAULI, Array, density, from_spectrum

# Each measure with the range that a physical state allows.
RANGES = {
    "fidelity": (0.0, 1.0),
    "trace_distance": (0.0, 1.0),
    "purity": (0.25, 1.0),
    "entropy": (0.0, 2.0),
    "linear_entropy": (0.0, 1.0),
    "concurrence": (0.0, 1.0),
    "tangle": (0.0, 1.0),
    "entanglement_of_formation": (0.0, 1.0),
    "negativity": (0.0, 0.5),
    "chsh": (0.0, 2 * math.sqrt(2)),
}

_CORRELATORS = np.array([np.kron(a, b).T.ravel() for a in PAULI for b in PAULI]).T
_SPIN_FLIP = np.kron(PAULI[1], PAULI[1])


def trace_distance(first: Array, second: Array) -> Array:
    return np.asarray(np.abs(np.linalg.eigvalsh(first - second)).sum(axis=-1) / 2)


def measure(rho: Array, target: Array | None = None) -> dict[str, Array]:
    """Return every measure; the fidelity and trace distance only with a target ket.

    Entropy and entanglement are undefined for a matrix with a negative eigenvalue, so those of the
    nearest physical state are given.
    """
    values, vectors = np.linalg.eigh(rho)
    purity, physical = (values**2).sum(axis=-1), rho
    if values.min() < -1e-12:
        values = _nearest_probabilities(values)
        physical = from_spectrum(values, vectors)
    values = np.maximum(values, 0)
    stack = rho.shape[:-2]
    # Wootters' roots, as singular values: the eigenvalues of ρρ̃ would lose half the digits.
    factor = vectors * np.sqrt(values)[..., None, :]
    roots = np.linalg.svd(factor.swapaxes(-1, -2) @ _SPIN_FLIP @ factor, compute_uv=False)
    concurrence = np.minimum(np.maximum(2 * roots[..., 0] - roots.sum(axis=-1), 0), 1)
    spread = np.sqrt(1 - concurrence**2)[..., None]
    transposed = physical.reshape(*stack, 2, 2, 2, 2).swapaxes(-1, -3).reshape(rho.shape)
    correlations = (physical.reshape(*stack, 16) @ _CORRELATORS).real.reshape(*stack, 3, 3)
    strengths = np.linalg.eigvalsh(correlations.swapaxes(-1, -2) @ correlations)
    found = {
        "purity": purity,
        "entropy": _bits(values),
        "linear_entropy": 4 / 3 * (1 - purity),
        "concurrence": concurrence,
        "tangle": concurrence**2,
        "entanglement_of_formation": _bits(0.5 + spread * np.array([0.5, -0.5])),
        # A two-qubit partial transpose has at most one negative eigenvalue.
        "negativity": np.maximum(-np.linalg.eigvalsh(transposed)[..., 0], 0),
        # The Horodecki criterion: the maximum over all settings, elliptical ones included.
        "chsh": 2 * np.sqrt(np.abs(strengths[..., 1] + strengths[..., 2])),
    }
    if target is None:
        return found
    fidelity = (rho @ target @ target.conj()).real
    return {"fidelity": fidelity, "trace_distance": trace_distance(rho, density(target))} | found


def _bits(probabilities: Array) -> Array:
    return np.asarray(np.abs((probabilities * np.log2(np.maximum(probabilities, 1e-300))).sum(axis=-1)))


def _nearest_probabilities(ascending: Array) -> Array:
    excess = (np.cumsum(ascending[..., ::-1], axis=-1) - 1) / np.arange(1, 5)
    return np.asarray(np.maximum(ascending - excess.max(axis=-1, keepdims=True), 0))
