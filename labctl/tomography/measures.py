"""Figures of merit of one or two photons' states. Each function takes one matrix or a stack of them."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Generic, TypeVar

import numpy as np

from labctl.tomography.operators import PAULI, STOKES, Array, density, from_spectrum, photons_of
from labctl.tomography.rotations import nearest_turns, rotation, turned

T = TypeVar("T")


def _measure(title: str) -> Any:
    return field(default=None, metadata={"title": title})


@dataclass(frozen=True, kw_only=True, eq=False)
class Measures(Generic[T]):
    """Every measure. The first two and the last need a target, and those of entanglement need two photons."""

    fidelity: T | None = _measure("Fidelity")
    trace_distance: T | None = _measure("Trace distance")
    purity: T | None = _measure("Purity")
    entropy: T | None = _measure("Entropy (bits)")
    linear_entropy: T | None = _measure("Linear entropy")
    concurrence: T | None = _measure("Concurrence")
    tangle: T | None = _measure("Tangle")
    entanglement_of_formation: T | None = _measure("Entanglement of formation")
    negativity: T | None = _measure("Negativity")
    chsh: T | None = _measure("Largest CHSH value")
    best_local_fidelity: T | None = _measure("Best fidelity over local rotations")


MEASURES: dict[str, str] = {each.name: each.metadata["title"] for each in fields(Measures)}
LEADING = ("fidelity", "purity", "concurrence")  # what a student looks for first

_CORRELATORS = np.array([np.kron(a, b).T.ravel() for a in PAULI for b in PAULI]).T
_SPIN_FLIP = np.kron(PAULI[1], PAULI[1])


def ranges(photons: int) -> dict[str, tuple[float, float]]:
    """Return the least and the most that each measure of a physical state can be."""
    return dict.fromkeys(MEASURES, (0.0, 1.0)) | {
        "purity": (2.0**-photons, 1.0),
        "entropy": (0.0, float(photons)),
        "negativity": (0.0, 0.5),
        "chsh": (0.0, 2 * math.sqrt(2)),
    }


def trace_distance(first: Array, second: Array) -> Array:
    return np.asarray(np.abs(np.linalg.eigvalsh(first - second)).sum(axis=-1) / 2)


def measure(rho: Array, target: Array | None = None, nearest: Array | None = None) -> dict[str, Array]:
    """Return every measure. Some need a target ket or matrix, and the best local fidelity needs its `nearest_like`.

    Entropy and entanglement are undefined for a matrix with a negative eigenvalue, so those of the
    nearest physical state are given.
    """
    values, vectors = np.linalg.eigh(rho)
    purity, physical = (values**2).sum(axis=-1), rho
    if values.min() < -1e-12:
        values = _nearest_probabilities(values)
        physical = from_spectrum(values, vectors)
    values = np.maximum(values, 0)
    found = {"purity": purity, "entropy": _bits(values), "linear_entropy": (1 - purity) / (1 - 1 / rho.shape[-1])}
    if rho.shape[-1] == 4:
        found |= _entanglement(physical, values, vectors)
    if target is None:
        return found
    if nearest is not None:
        found["best_local_fidelity"] = _fidelity(rho, physical, nearest)
    distance = trace_distance(rho, density(target) if target.ndim == 1 else target)
    return {"fidelity": _fidelity(rho, physical, target), "trace_distance": distance} | found


def nearest_like(target: Array | None, rho: Array) -> Array | None:
    """Return the target with each photon turned so that its fidelity to one matrix is highest."""
    if target is None:
        return None
    nearest = turned(target, nearest_turns(rho, target))
    if target.ndim == 1:
        return nearest
    # Between mixed states the fidelity is not the overlap, so the turns that are best for that are only a start.
    from scipy.optimize import minimize  # slow to import

    def turned_by(angles_deg: Array, start: Array) -> Array:
        return turned(start, list(rotation(*angles_deg.reshape(3, -1))))

    def loss(angles_deg: Array, start: Array) -> float:
        return -float(_fidelity(rho, rho, turned_by(angles_deg, start)))

    start = min(nearest, target, key=lambda each: -float(_fidelity(rho, rho, each)))
    found = minimize(loss, np.zeros(3 * photons_of(rho)), args=(start,), tol=1e-7, options={"eps": 1e-3})
    return turned_by(found.x, start)


def _fidelity(rho: Array, physical: Array, target: Array) -> Array:
    if target.ndim == 1:
        return np.asarray((rho @ target @ target.conj()).real)
    # Uhlmann's, squared: the trace norm of the product of the two square roots.
    product = _root(target).conj().T @ _root(physical)
    return np.asarray(np.linalg.svd(product, compute_uv=False).sum(axis=-1) ** 2)


def _root(matrix: Array) -> Array:
    weights, kets = np.linalg.eigh(matrix)
    return np.asarray(kets * np.sqrt(np.maximum(weights, 0))[..., None, :])


def stokes(rho: Array) -> Array:
    """Return one photon's H − V, D − A and R − L."""
    return np.asarray(np.einsum("...ab,sba->...s", rho, STOKES).real)


def _entanglement(physical: Array, values: Array, vectors: Array) -> dict[str, Array]:
    stack = physical.shape[:-2]
    # Wootters' roots, as singular values: the eigenvalues of ρρ̃ would lose half the digits.
    factor = vectors * np.sqrt(values)[..., None, :]
    roots = np.linalg.svd(factor.swapaxes(-1, -2) @ _SPIN_FLIP @ factor, compute_uv=False)
    concurrence = np.minimum(np.maximum(2 * roots[..., 0] - roots.sum(axis=-1), 0), 1)
    spread = np.sqrt(1 - concurrence**2)[..., None]
    transposed = physical.reshape(*stack, 2, 2, 2, 2).swapaxes(-1, -3).reshape(physical.shape)
    correlations = (physical.reshape(*stack, 16) @ _CORRELATORS).real.reshape(*stack, 3, 3)
    strengths = np.linalg.eigvalsh(correlations.swapaxes(-1, -2) @ correlations)
    return {
        "concurrence": concurrence,
        "tangle": concurrence**2,
        "entanglement_of_formation": _bits(0.5 + spread * np.array([0.5, -0.5])),
        # A two-qubit partial transpose has at most one negative eigenvalue.
        "negativity": np.maximum(-np.linalg.eigvalsh(transposed)[..., 0], 0),
        # The Horodecki criterion: the maximum over all settings, elliptical ones included.
        "chsh": 2 * np.sqrt(np.abs(strengths[..., 1] + strengths[..., 2])),
    }


def _bits(probabilities: Array) -> Array:
    return np.asarray(np.abs((probabilities * np.log2(np.maximum(probabilities, 1e-300))).sum(axis=-1)))


def _nearest_probabilities(ascending: Array) -> Array:
    excess = (np.cumsum(ascending[..., ::-1], axis=-1) - 1) / np.arange(1, ascending.shape[-1] + 1)
    return np.asarray(np.maximum(ascending - excess.max(axis=-1, keepdims=True), 0))
