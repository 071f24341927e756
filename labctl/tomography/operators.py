"""Hermitian matrices as real coordinates, in which tr(AB) is a dot product.

The matrices of n photons have d = 2ⁿ rows, and so d² coordinates. Each function takes n from what it is given.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
STOKES = np.array([PAULI[2], PAULI[0], -PAULI[1]])  # H − V, D − A and R − L


@dataclass(frozen=True)
class Space:
    """The Hermitian matrices of some photons."""

    photons: int
    states: tuple[str, ...]  # the names of a matrix's rows, such as HV
    basis: Array  # (d², d, d) orthonormal matrices, one for each coordinate
    names: tuple[str, ...]  # of the coordinates

    @cached_property
    def size(self) -> int:
        return len(self.basis)

    @cached_property
    def identity(self) -> Array:
        """The coordinates of the identity, so that ``coordinates @ identity`` is a trace."""
        return np.asarray(np.trace(self.basis, axis1=1, axis2=2).real)

    @cached_property
    def traceless(self) -> Array:
        """(d² − 1, d²): the ways in which a state of trace 1 can change."""
        return np.asarray(np.linalg.svd(self.identity[None])[2][1:])

    @cached_property
    def flat(self) -> Array:
        return self.basis.reshape(self.size, self.size)

    @cached_property
    def dual(self) -> Array:
        return self.flat.conj().T.copy()


@cache
def space(photons: int) -> Space:
    states = tuple(map("".join, product("HV", repeat=photons)))
    matrices, names = [], []
    for row, column in zip(*np.triu_indices(len(states)), strict=True):
        parts = {"": 1.0} if row == column else {"Re ": 1.0, "Im ": 1j}
        for part, value in parts.items():
            matrix = np.zeros((len(states), len(states)), complex)
            matrix[row, column], matrix[column, row] = value, np.conj(value)
            matrices.append(matrix / np.linalg.norm(matrix))
            names.append(f"{part}rho[{states[row]},{states[column]}]")
    return Space(photons, states, np.array(matrices), tuple(names))


TWO_PHOTONS = space(2)  # what a bench measures


def photons_of(ket_or_matrix: Array) -> int:
    return int(ket_or_matrix.shape[-1]).bit_length() - 1


def space_of(coordinates: Array) -> Space:
    return space(photons_of(coordinates) // 2)


def trace(coordinates: Array) -> Array:
    return np.asarray(coordinates @ space_of(coordinates).identity)


def to_coordinates(matrix: Array) -> Array:
    """Turn (..., d, d) Hermitian matrices into (..., d²) coordinates."""
    within = space(photons_of(matrix))
    return np.ascontiguousarray((matrix.reshape(*matrix.shape[:-2], within.size) @ within.dual).real)


def to_matrix(coordinates: Array) -> Array:
    """Turn (..., d²) coordinates into (..., d, d) Hermitian matrices."""
    within = space_of(coordinates)
    return (coordinates @ within.flat).reshape(coordinates.shape[:-1] + within.basis.shape[1:])


def density(ket: Array) -> Array:
    """Return |ket⟩⟨ket| for each ket along the last axis."""
    return np.asarray(ket[..., :, None] * ket[..., None, :].conj())


def from_spectrum(values: Array, vectors: Array) -> Array:
    """Rebuild matrices from the output of ``eigh``."""
    return np.asarray((vectors * values[..., None, :]) @ vectors.conj().swapaxes(-1, -2))


def one_photon_of(matrix: Array, photon: int) -> Array:
    """Trace out every photon but one, counted from 0."""
    before, after = 2**photon, 2 ** (photons_of(matrix) - photon - 1)
    indexed = matrix.reshape(*matrix.shape[:-2], before, 2, after, before, 2, after)
    return np.asarray(np.einsum("...aibajb->...ij", indexed))


def basis_of(matrix: Array) -> tuple[str, ...]:
    """Name the rows of a matrix."""
    return space(photons_of(matrix)).states
