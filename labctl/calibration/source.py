"""The light that a calibration works with, which is never quite what it is said to be."""

from dataclasses import dataclass

import numpy as np

from labctl.optics.elements import Positions, kron
from labctl.optics.model import Optics
from labctl.tomography import states
from labctl.tomography.operators import TWO_PHOTONS, Array, density, to_coordinates, to_matrix
from labctl.tomography.parameters import Parameter, Values

_ELEMENTS = [f"source.element_{n}" for n in range(len(TWO_PHOTONS.traceless))]
CHANGES = [f"source.change_{n}" for n in range(len(_ELEMENTS))]  # since a calibration, for a check
TURNS = {"A": "source.turn_a_deg", "B": "source.turn_b_deg"}  # the same, of a photon about the beam
# The same, as an entangled source usually drifts, each with its ordinary size.
DRIFTS = {"source.more_white": 0.08, "source.less_coherent": 0.08, "source.phase_deg": 10.0}
_BOTH_OPPOSITE = np.fliplr(np.diag([1, -1, -1, 1]))
_HH_WITH_VV = np.fliplr(np.diag([1, 0, 0, 1]))


@dataclass(frozen=True)
class Emitter:
    """A product state, or one that a pump plate sets, is taken as stated but for impurities. Any other is fitted."""

    stated: str
    is_free: bool
    is_pure: bool = False  # for counts that cannot tell an impurity from a flaw

    def parameters(self, optics: Optics) -> list[Parameter]:
        if self.is_free:
            centre = 0.96 * TWO_PHOTONS.traceless @ to_coordinates(density(states.parse(self.stated)))
            return [Parameter(name, value, 0.3) for name, value in zip(_ELEMENTS, centre.tolist(), strict=True)]
        if self.is_pure:
            return []
        # The impurity is white noise, or pairs with both photons opposite. One photon alone would look like a leak.
        impurity = [Parameter("source.both_opposite", 0, 0.03), Parameter("source.white_share", 0.5, 0.4)]
        return impurity + [Parameter("source.dephasing", 0, 0.2)] * ("pump" in optics.elements)

    def emitted(self, optics: Optics, values: Values, at: Positions) -> Array:
        """Return the density matrix at each setting, or one for all."""
        change = np.array([values.get(name, 0.0) for name in CHANGES]) @ TWO_PHOTONS.traceless
        rho = self._as_calibrated(optics, values, at) + to_matrix(change)
        white, incoherent, phase_deg = (values.get(name, 0.0) for name in DRIFTS)
        phases = np.exp(1j * np.radians(phase_deg) * np.array([0, 0, 1, 1]))  # of photon A's V
        rho = rho * np.outer(phases, phases.conj()) * (1 - incoherent * (1 - np.eye(4)))
        return np.asarray((1 - white) * rho + white * np.eye(4) / 4)

    def _as_calibrated(self, optics: Optics, values: Values, at: Positions) -> Array:
        if self.is_free:
            return to_matrix(
                TWO_PHOTONS.identity / 4 + np.array([values[name] for name in _ELEMENTS]) @ TWO_PHOTONS.traceless
            )
        ket = optics.source_ket(at, self.stated)
        both, white, dephasing = (
            values.get(f"source.{key}", 0.0) for key in ("both_opposite", "white_share", "dephasing")
        )
        noise, opposite = 4 * both * white, both * (1 - white)
        pure = (1 - noise - opposite) * density(ket) + opposite * density(ket.conj() @ _BOTH_OPPOSITE)
        return np.asarray(pure * (1 - dephasing * _HH_WITH_VV) + noise * np.eye(4) / 4)

    def arriving(self, optics: Optics, values: Values, at: Positions, inserted: Array) -> Array:
        """Return the coordinates of the state that reaches the analysers."""
        rho = self.emitted(optics, values, at)
        if inserted.any():
            plates = np.where(inserted[:, None, None], kron(*(arm.jones(at) for arm in optics.preparers)), np.eye(4))
            rho = plates @ rho @ plates.conj().swapaxes(-1, -2)
        if any(turns_deg := [values.get(name, 0.0) for name in TURNS.values()]):
            turn = kron(*map(_rotation, turns_deg))
            rho = turn @ rho @ turn.T
        return to_coordinates(np.broadcast_to(rho, (len(inserted), 4, 4)))


def _rotation(angle_deg: float) -> Array:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin], [sin, cos]])
