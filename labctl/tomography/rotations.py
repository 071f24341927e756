"""Local rotations: turns of each photon's polarization on its own, as a fibre makes them."""

from functools import reduce
from typing import Any

import numpy as np

from labctl.tomography.operators import STOKES, Array, density, photons_of

# A unit quaternion q stands for the Jones matrix Σ q_μ · _UNITS[μ].
_UNITS = np.array([np.eye(2), *(-1j * STOKES)])
_STARTS, _MOST_ROUNDS, _SETTLED = 6, 300, 1e-8


def rotation(s1_deg: Any, s2_deg: Any, s3_deg: Any) -> Array:
    """Return the Jones matrices that turn the Poincaré sphere about a vector, by its length.

    For the vector v, that is exp(−i v·σ / 2), where σ holds the operators of H − V, D − A and R − L.
    """
    halves = np.radians(np.stack(np.broadcast_arrays(s1_deg, s2_deg, s3_deg), axis=-1)) / 2
    angle = np.linalg.norm(halves, axis=-1, keepdims=True)
    return _jones(np.concatenate([np.cos(angle), np.sinc(angle / np.pi) * halves], axis=-1))


def vector_deg(jones: Array) -> Array:
    """Return the shortest vector whose `rotation` is this matrix, but for a phase."""
    quaternion = np.einsum("mab,ab->m", _UNITS.conj(), jones / np.sqrt(np.linalg.det(jones) + 0j)).real / 2
    cos, *along = quaternion * (1 if quaternion[0] >= 0 else -1)
    half = np.arctan2(np.linalg.norm(along), cos)
    return np.asarray(np.degrees(2 * np.array(along) / np.sinc(half / np.pi)))


def nearest_turns(rho: Array, target: Array) -> list[Array]:
    """Return a Jones matrix for each photon, such that U = U_A ⊗ U_B makes tr(ρ U τ U†) largest.

    The target τ is a ket or a matrix. The overlap is a quadratic form in one photon's quaternion, so that photon's best
    turn is an eigenvector. The photons take turns until nothing is gained, from several starts at once.
    """
    photons, tau = photons_of(rho), density(target) if target.ndim == 1 else target
    quaternions = np.random.default_rng(0).normal(size=(_STARTS, photons, 4))
    turns = _jones(quaternions / np.linalg.norm(quaternions, axis=-1, keepdims=True))
    turns[0], turns[1] = np.eye(2), _aligning(rho, tau)
    units = [np.kron(np.kron(np.eye(2**n), _UNITS), np.eye(2 ** (photons - n - 1))) for n in range(photons)]
    best = -np.inf
    for _ in range(_MOST_ROUNDS):
        for photon, each in enumerate(units):
            tried = each @ _together(turns)[:, None]
            form = np.einsum("smab,snab->smn", rho @ tried @ tau, tried.conj()).real
            overlaps, vectors = np.linalg.eigh(form)
            turns[:, photon] = _jones(vectors[:, :, -1]) @ turns[:, photon]
        before, best = best, overlaps[:, -1].max()
        if best - before < _SETTLED:
            break
    return list(turns[overlaps[:, -1].argmax()])


def turned(state: Array, turns: list[Array]) -> Array:
    """Return a ket or a matrix after each photon has been turned."""
    both = reduce(np.kron, turns)
    return np.asarray(both @ state if state.ndim == 1 else both @ state @ both.conj().T)


def _jones(quaternions: Array) -> Array:
    return np.reshape(quaternions @ _UNITS.reshape(4, 4), (*quaternions.shape[:-1], 2, 2))


def _aligning(rho: Array, tau: Array) -> Array:
    """Return the turns that take the Schmidt bases of τ's main ket to ρ's. For pure states they are the best."""
    if photons_of(rho) != 2:
        return np.eye(2)
    (to_a, _, to_b), (from_a, _, from_b) = (
        np.linalg.svd(np.linalg.eigh(each)[1][:, -1].reshape(2, 2)) for each in (rho, tau)
    )
    return np.array([to_a @ from_a.conj().T, to_b.T @ from_b.conj()])


def _together(turns: Array) -> Array:
    """Return U_A ⊗ U_B for each row of turns."""
    both = turns[:, 0]
    for photon in range(1, turns.shape[1]):
        both = np.einsum("sab,scd->sacbd", both, turns[:, photon]).reshape(len(turns), 2 ** (photon + 1), -1)
    return np.asarray(both)
