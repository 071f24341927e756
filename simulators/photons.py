"""What two photons do on the bench, from the transformation of each optical mode.

This shares nothing with `labctl.optics`, so that a mistake there gives a wrong matrix here.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from labctl.tomography.operators import Array

EMPTY = np.eye(2, dtype=complex)


@lru_cache(maxsize=1024)
def retarder(axis_deg: float, waves: float) -> Array:
    """Light along the axis passes unchanged, and light across it is delayed."""
    cos, sin = math.cos(math.radians(axis_deg)), math.sin(math.radians(axis_deg))
    along = np.array([[cos * cos, cos * sin], [cos * sin, sin * sin]])
    across = np.array([[sin * sin, -cos * sin], [-cos * sin, cos * cos]])
    return np.asarray(along + cmath.exp(2j * math.pi * waves) * across)


def turned(axis_deg: float) -> Array:
    """Resolve light along and across a polariser's axis."""
    cos, sin = math.cos(math.radians(axis_deg)), math.sin(math.radians(axis_deg))
    return np.array([[cos, sin], [-sin, cos]], complex)


def twisted(turn_deg: Array) -> Array:
    """Return a fibre, as the retarder whose own polarization has the direction of a Stokes vector."""
    if not (angle_deg := float(np.linalg.norm(turn_deg))):
        return EMPTY
    h, d, r = turn_deg / angle_deg
    along = np.array([[1 + h, d + 1j * r], [d - 1j * r, 1 - h]]) / 2
    return np.asarray(along + cmath.exp(1j * math.radians(angle_deg)) * (EMPTY - along))


@dataclass(frozen=True)
class Paths:
    """The amplitudes with which each photon's H and V (columns) end as arm A's H and V, and arm B's H and V (rows)."""

    photon_a: Array
    photon_b: Array
    overlap: float

    @classmethod
    def through(
        cls,
        arms: Sequence[Array],
        output_plate: Array,
        *,
        transmitted: Array,
        reflected: Array,
        phase_deg: float,
        overlap: float,
    ) -> "Paths":
        """``transmitted`` and ``reflected`` are the splitter's shares of H and of V."""
        straight = np.sqrt(transmitted)[:, None]
        # What V gains on one side of a lossless splitter it loses on the other.
        lag = np.array([[1], [cmath.exp(1j * math.radians(phase_deg))]])
        aside = 1j * np.sqrt(reflected)[:, None]
        photon_a = np.concatenate([straight * arms[0], output_plate @ (aside * lag * arms[0])])
        photon_b = np.concatenate([aside / lag * arms[1], output_plate @ (straight * arms[1])])
        return cls(photon_a, photon_b, overlap)

    def behind(self, cubes_deg: tuple[float, float]) -> "Paths":
        """Resolve each arm's light along its polariser, which may be turned."""
        if not any(cubes_deg):
            return self
        both = np.zeros((4, 4), complex)
        both[:2, :2], both[2:, 2:] = map(turned, cubes_deg)
        return Paths(both @ self.photon_a, both @ self.photon_b, self.overlap)

    def ways(self) -> Array:
        """Return the amplitudes from HH, HV, VH and VV (last axis) of photon A ending in one mode and B in another."""
        return np.reshape(self.photon_a[:, None, :, None] * self.photon_b[None, :, None, :], (4, 4, 4))

    def pairs(self, rho: Array) -> Array:
        """Return the chance of a photon in each of two modes. Its two ways interfere as far as the photons overlap."""
        direct = self.ways()
        chances = ((direct @ rho) * (direct + self.overlap * direct.swapaxes(0, 1)).conj()).sum(axis=2).real
        return np.asarray(chances + chances.T)

    def singles(self, rho: Array) -> Array:
        """Return the mean number of photons in each mode for one pair, if the other photon's fate is no matter."""
        indexed = rho.reshape(2, 2, 2, 2)
        a, b = indexed.trace(axis1=1, axis2=3), indexed.trace(axis1=0, axis2=2)
        both = (self.photon_a @ a) * self.photon_a.conj() + (self.photon_b @ b) * self.photon_b.conj()
        return np.asarray(both.sum(axis=1).real)
