"""Hermitian 4×4 matrices as 16 real coordinates, in which tr(AB) is a dot product."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

BASIS_STATES = ("HH", "HV", "VH", "VV")
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


STOKES = np.array([PAULI[2], PAULI[0], -PAULI[1]])  # H − V, D − A and R − L


def _basis() -> tuple[Array, tuple[str, ...]]:
    matrices, names = [], []
    for row in range(4):
        for column in range(row, 4):
            element = f"rho[{BASIS_STATES[row]},{BASIS_STATES[column]}]"
            parts = {"": 1.0} if row == column else {"Re ": 1.0, "Im ": 1j}
            for part, value in parts.items():
                matrix = np.zeros((4, 4), complex)
                matrix[row, column], matrix[column, row] = value, np.conj(value)
                matrices.append(matrix / np.linalg.norm(matrix))
                names.append(part + element)
    return np.array(matrices), tuple(names)


BASIS, COORDINATE_NAMES = _basis()
TRACE: Array = np.trace(BASIS, axis1=1, axis2=2).real
TRACELESS: Array = np.linalg.svd(TRACE[None])[2][1:]  # (15, 16): the ways in which a state of trace 1 can change
_FLAT = BASIS.reshape(16, 16)
_DUAL = _FLAT.conj().T.copy()


def to_coordinates(matrix: Array) -> Array:
    """Turn (..., 4, 4) Hermitian matrices into (..., 16) coordinates."""
    return np.ascontiguousarray((matrix.reshape(*matrix.shape[:-2], 16) @ _DUAL).real)


def to_matrix(coordinates: Array) -> Array:
    """Turn (..., 16) coordinates into (..., 4, 4) Hermitian matrices."""
    return np.reshape(coordinates @ _FLAT, (*coordinates.shape[:-1], 4, 4))


def density(ket: Array) -> Array:
    """Return |ket⟩⟨ket| for each ket along the last axis."""
    return np.asarray(ket[..., :, None] * ket[..., None, :].conj())


def from_spectrum(values: Array, vectors: Array) -> Array:
    """Rebuild matrices from the output of ``eigh``."""
    return np.asarray((vectors * values[..., None, :]) @ vectors.conj().swapaxes(-1, -2))


def basis_of(matrix: Array) -> tuple[str, ...]:
    """Name the rows of one photon's matrix, or of two photons'."""
    return BASIS_STATES if len(matrix) == 4 else ("H", "V")
