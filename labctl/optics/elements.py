"""The parts of a bench, each with what it does to light. Positions may be numbers or arrays."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.tomography.operators import Array

Positions = Mapping[str, Any]  # role → a position, or an array of them
Wedges = Mapping[str, tuple[float, float]]  # role → the parts in the cosine and the sine of its position


# Stacks of matrices are kept in Fortran's order. numpy's inner loops then run over the many settings, and not over the
# two polarizations, which is about twice as quick.


def waveplate(axis_deg: Any, retardance_waves: float) -> Array:
    """Return Rot(θ) · diag(1, e^{iδ}) · Rot(−θ) for each angle.

    Multiplied out, that is (1 + e^{iδ}) / 2 + (1 − e^{iδ}) / 2 · [[cos 2θ, sin 2θ], [sin 2θ, −cos 2θ]].
    """
    double, phase = np.radians(2 * axis_deg), cmath.exp(2j * math.pi * retardance_waves)
    along = (1 - phase) / 2 * np.cos(double)
    matrix = np.empty((*np.shape(double), 2, 2), complex, order="F")
    matrix[..., 0, 0], matrix[..., 1, 1] = (1 + phase) / 2 + along, (1 + phase) / 2 - along
    matrix[..., 0, 1] = matrix[..., 1, 0] = (1 - phase) / 2 * np.sin(double)
    return matrix


def times(first: Array, second: Array) -> Array:
    """Multiply stacks of matrices whose shared side is 2. At this size it is several times quicker than ``@``."""
    product = np.multiply(first[..., :, :1], second[..., :1, :], order="F")
    return np.asarray(product + np.multiply(first[..., :, 1:], second[..., 1:, :], order="F"))


def kron(first: Array, second: Array) -> Array:
    """Return the two-photon matrices of two stacks of one-photon matrices."""
    # In Fortran's order the earlier of two merged axes runs fastest, so photon B's comes before photon A's.
    both = np.multiply(first[..., None, :, None, :], second[..., :, None, :, None], order="F")
    return np.reshape(both, (*both.shape[:-4], 4, 4), order="F")


def once_around(position_deg: Any, parts: tuple[float, float]) -> Any:
    """Return a cos θ + b sin θ, which is √(a² + b²) cos(θ − atan(b / a))."""
    if parts == (0, 0):
        return 0.0
    return math.hypot(*parts) * np.cos(np.radians(position_deg) - math.atan2(parts[1], parts[0]))


def wedged(wedges: Wedges, at: Positions) -> Any:
    """Return the share of the light that some wedges leave, relative to its mean. One with no position leaves that."""
    return math.prod(1 + once_around(at[role], parts) for role, parts in wedges.items() if role in at)


def bell_curve(offset_mm: Any, fwhm_mm: Any) -> Array:
    return np.asarray(np.exp(-4 * math.log(2) * (offset_mm / fwhm_mm) ** 2))


@dataclass(frozen=True, kw_only=True)
class Element:
    """A wave plate in a rotary mount or, with no retardance, a turning polariser."""

    role: str
    zero_deg: float
    sense: int
    retardance_waves: float | None
    # A wedge steers the beam, so the coupling has a part in the cosine and one in the sine of the mount's position.
    wedge: tuple[float, float] = (0.0, 0.0)
    # Retardance at 45° to the axis. A half-wave plate's error has such a part when its arm is described turned.
    skew_waves: float = 0.0
    # An encoder that is off centre errs once around the turn, again with a part in the cosine and one in the sine.
    eccentric_deg: tuple[float, float] = (0.0, 0.0)

    def angle_deg(self, position: Any) -> Any:
        """Return the optical axis when the mount stands at ``position``, its eccentricity aside."""
        return self.sense * (position - self.zero_deg)

    def position(self, angle_deg: Any) -> Any:
        return self.zero_deg + self.sense * angle_deg

    def jones(self, position: Any) -> Array:
        position = np.asarray(position, float)
        axis_deg = self.angle_deg(position + once_around(position, self.eccentric_deg))
        if self.retardance_waves is not None:
            plate = waveplate(axis_deg, self.retardance_waves)
            return times(plate, waveplate(axis_deg + 45, self.skew_waves)) if self.skew_waves else plate
        # To turn a polariser is to turn the light the other way before a fixed one. A half-wave plate does that,
        # and mirrors it too, which no polariser at 0° can tell.
        return waveplate(axis_deg / 2, 0.5)


@dataclass(frozen=True)
class Arm:
    """Elements in the order that one photon meets them."""

    elements: tuple[Element, ...] = ()
    arriving: Any = 1.0  # the share of the light that gets as far as the first
    before: Array | None = None  # the Jones matrix of a fibre before the elements
    after: Array | None = None

    def jones(self, at: Positions) -> Array:
        in_turn = [self.before, *(element.jones(at[element.role]) for element in self.elements), self.after]
        matrices = [matrix for matrix in in_turn if matrix is not None] or [np.eye(2, dtype=complex)]
        product = matrices[0]
        for matrix in matrices[1:]:
            product = times(matrix, product)
        return product

    def coupling(self, at: Positions) -> Array:
        """Return the share of the light that stays in the beam, relative to its mean."""
        return np.asarray(wedged({each.role: each.wedge for each in self.elements}, at), float)


@dataclass(frozen=True, kw_only=True)
class Splitter:
    transmission_h: float
    transmission_v: float
    phase_a_deg: float  # by which photon A's V lags its H on reflection
    phase_b_deg: float  # the same for photon B; a lossless splitter has the opposite of photon A's
    overlap: float  # of the two photons, at the centre of the dip
    bell_to_local: float  # the trace of the pair A-B's operator in Bell mode
    singles_gain: float  # of singles in Bell mode, beyond what follows from that

    @property
    def transmission(self) -> Array:
        return np.array([self.transmission_h, self.transmission_v])

    @property
    def ways(self) -> tuple[float, float]:
        """The chances that an H and a V photon are both transmitted, and that both are reflected."""
        return self.transmission_h * self.transmission_v, (1 - self.transmission_h) * (1 - self.transmission_v)

    @property
    def contrast(self) -> float:
        """The visibility of the dip at perfect overlap, which is under 1 unless the two ways are equally likely."""
        return 2 * math.sqrt(math.prod(self.ways)) / sum(self.ways)

    def reflection(self, phase_deg: float) -> Array:
        """Return the amplitudes with which H and V are reflected."""
        return np.asarray(1j * np.sqrt(1 - self.transmission) * np.exp([0, 1j * math.radians(phase_deg)]))


@dataclass(frozen=True, kw_only=True)
class Detector:
    name: str
    passes_v: bool
    efficiency: float  # relative to the detector A's
    leak: float  # of the other polarization
    dark_hz: float
    dead_time_ns: float
    bell_excess: float  # its efficiency in Bell mode over that in local mode, less 1
    # Its own fibre sees each wedge from its own side. These are beyond the wedges that all the detectors see.
    fibre: tuple[Wedges, Wedges]  # in the light that has passed arm A's plates, and arm B's
    sway: Wedges  # in all its light, as its own arm's mounts turn

    @property
    def side(self) -> int:
        return "AB".index(self.name[0])

    @property
    def response(self) -> Array:
        """Its efficiency for H and for V."""
        return np.asarray(self.efficiency * np.array([self.leak, 1.0] if self.passes_v else [1.0, self.leak]))


@dataclass(frozen=True)
class Cube:
    """An arm's polariser. Its axes define H and V, so that the plates' zeros are those that local mode shows."""

    turn_deg: float  # against the splitter's own axes
    ellipticity_deg: float  # of the polarization that it passes

    @property
    def from_splitter(self) -> Array:
        """The matrix that takes amplitudes along the splitter's axes to those along its own."""
        cos, sin = math.cos(math.radians(self.turn_deg)), math.sin(math.radians(self.turn_deg))
        return np.array([[cos, sin], [-sin, cos]])

    def resolved(self, light: Array) -> Array:
        """Return the amplitudes at its two outputs."""
        return times(waveplate(45, self.ellipticity_deg / 180), light) if self.ellipticity_deg else light


@dataclass(frozen=True)
class Dip:
    centre_mm: float
    fwhm_mm: float


@dataclass(frozen=True)
class Compensator:
    zero: float
    phase_deg_per_unit: float
    # A tuning finds by how much it departs from that line, and only as far as its ``reach`` to each side of the zero.
    curve_deg: tuple[Any, ...] = ()
    reach: float | None = None

    def phase_deg(self, position: Any) -> Any:
        """Return 180° u + c₁ u + c₂ u² + c₃ u³, where u is the phase by the straight line, in half cycles."""
        offset = position - self.zero if self.reach is None else np.clip(position - self.zero, -self.reach, self.reach)
        straight_deg = self.phase_deg_per_unit * offset
        return straight_deg + sum(c * (straight_deg / 180) ** n for n, c in enumerate(self.curve_deg, start=1))


@dataclass(frozen=True)
class Emission:
    """How the source's state, cos θ HH + exp(iφ) sin θ VV, departs from what its controls or the bench file say."""

    theta_deg: Any = 0.0
    phi_deg: Any = 0.0
    imbalance: Any = 0.0  # ln of the VV crystal's amplitude over the HH crystal's, for the same pump

    def amplitudes(self, theta: Any, phi: Any) -> tuple[Any, Any]:
        """Return those of HH and VV, from the θ and φ that are intended."""
        theta = theta + np.radians(self.theta_deg)
        theta = np.arctan2(np.exp(self.imbalance) * np.sin(theta), np.cos(theta))
        return np.cos(theta), np.sin(theta) * np.exp(1j * (phi + np.radians(self.phi_deg)))
