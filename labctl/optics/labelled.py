"""The analysers of a bench that is known only by its rows' projectors.

Each polarization that an arm is set to has a direction on the Poincaré sphere and an efficiency of its own. Each Bell
projector has a turn and an efficiency, and all of them share a rate and a visibility.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.optics.adjustable import Adjustable, BellMode, Placed
from labctl.optics.elements import kron
from labctl.tomography import states
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import PAULI, Array, one_photon_of, photons_of, to_coordinates, to_matrix
from labctl.tomography.parameters import Parameter, Values
from labctl.tomography.rotations import rotation

MOST_SETTINGS = 40
# The axes are those of the Pauli matrices.
_NAMED = {(0, 0, 1): "H", (0, 0, -1): "V", (1, 0, 0): "D", (-1, 0, 0): "A", (0, 1, 0): "L", (0, -1, 0): "R"}
_TILTS, _TURNS = ("tilt_1_deg", "tilt_2_deg"), ("turn_x_deg", "turn_y_deg", "turn_z_deg")
_BELL_MODE = BellMode(
    rate=Parameter("bell.rate", 1.0, 0.01),
    visibility=Parameter("bell.visibility", 1.0, 0.01, low=0, high=1),
    others=(Parameter("bell.white", 0.0, 0.004, low=0, high=0.5),),
)


def bloch_vectors(operators: Array) -> Array:
    """Return (rows, photons, 3): the direction on the sphere that each row favours for each photon."""
    matrices = to_matrix(operators)
    photons = np.stack([one_photon_of(matrices, photon) for photon in range(photons_of(matrices))], axis=1)
    vectors = np.einsum("rpij,kji->rpk", photons, PAULI).real
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=2, keepdims=True), 1e-12))


class Labelled(Adjustable):
    def __init__(self, operators: Array, bell: Array) -> None:
        _, first, row = np.unique(operators.round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
        self._row, self._matrices, self._bell = row.ravel(), to_matrix(operators[first]), bell[first]
        self.directions: dict[str, Array] = {}  # of each setting, such as a.H
        names = []
        for vectors, matrix, is_bell in zip(bloch_vectors(operators[first]), self._matrices, self._bell, strict=True):
            if is_bell:
                names.append((f"bell.{_bell_name(matrix)}", ""))
                continue
            pair = tuple(f"{side}.{_photon_name(vector)}" for side, vector in zip("ab", vectors, strict=True))
            self.directions |= dict(zip(pair, vectors, strict=True))
            names.append((pair[0], pair[1]))
        self.settings = sorted({name for pair in names for name in pair if name})
        index = {name: n for n, name in enumerate([*self.settings, ""])}
        self._setting = np.array([[index[name] for name in pair] for pair in names])
        self._axes = {
            name: _across(self.directions[name]) if name in self.directions else np.eye(3) for name in self.settings
        }
        self.has_bell_rows = bool(bell.any())
        self._angles = [f"{name}.{key}" for name in self.settings for key in self._keys(name)]
        self._setting_of_angle = np.array([index[name] for name in self.settings for _ in self._keys(name)])
        self._axis_of_angle = np.vstack([*self._axes.values()])
        self.values = dict.fromkeys(self._angles, 0.0)
        self.values |= {f"{name}.efficiency": 1.0 for name in self.settings}
        if self.has_bell_rows:
            self.values |= {each.name: each.centre for each in _BELL_MODE.all}
            # Photons that can be told apart pass as the Bell state with the other sign would, as much as the right one.
            is_z = np.abs(self._matrices[:, 0, 0] + self._matrices[:, 3, 3] - 0.5) > 0.25
            flips = kron(np.where(is_z[:, None, None], PAULI[2], PAULI[0]), np.eye(2))
            self._partners = flips @ self._matrices @ flips

    def operators(self, values: Values) -> Array:
        angles = np.array([values[name] for name in self._angles])
        turns = np.zeros((len(self.settings) + 1, 3))  # The last is for a photon that has no setting of its own.
        np.add.at(turns, self._setting_of_angle, angles[:, None] * self._axis_of_angle)
        x_deg, y_deg, z_deg = turns.T
        unitaries = rotation(z_deg, x_deg, -y_deg)
        gain = np.array([*(values[f"{name}.efficiency"] for name in self.settings), 1.0])[self._setting].prod(axis=1)
        matrices = self._matrices
        if self.has_bell_rows:
            other, white = (1 - values["bell.visibility"]) / 2, values["bell.white"]
            blurred = (1 - other - white) * matrices + other * self._partners + white * np.eye(4) / 4
            matrices = np.where(self._bell[:, None, None], values["bell.rate"] * blurred, matrices)
        both = kron(unitaries[self._setting[:, 0]], unitaries[self._setting[:, 1]])
        made = to_coordinates(both @ matrices @ both.conj().swapaxes(1, 2)) * gain[:, None]
        return np.asarray(made[self._row])

    def possible(self, values: Values) -> dict[str, float]:
        return {
            **values,
            **{each.name: each.clipped(values[each.name]) for each in _BELL_MODE.all if each.name in values},
        }

    def of_analysers(self) -> Sequence[Sequence[Parameter]]:
        if len(self.settings) > MOST_SETTINGS:
            return []
        of_mode = self.of_bell_mode().all if self.has_bell_rows else ()
        tilts = self._tilts(bell_factor=1)

        def whole(bell_factor: float) -> list[Parameter]:
            shared = [replace(each, spread=4 * bell_factor * each.spread) for each in of_mode]
            return [*self._tilts(bell_factor), *self._efficiencies(bell_factor), *shared]

        # A Bell projector takes the errors of both arms' plates, and the splitter's too.
        return [tilts, whole(bell_factor=1), whole(bell_factor=2)]

    def _tilts(self, bell_factor: float) -> list[Parameter]:
        """A plate's error of 1° moves a polarization by 2° on the sphere."""
        return [
            self._parameter(setting, key, 2.0, "angle", bell_factor, unit="deg")
            for setting in self.settings
            for key in self._keys(setting)
        ]

    def _efficiencies(self, bell_factor: float) -> list[Parameter]:
        return [self._parameter(setting, "efficiency", 0.025, "efficiency", bell_factor) for setting in self.settings]

    def _parameter(
        self, setting: str, key: str, spread: float, kind: str, bell_factor: float, unit: str = ""
    ) -> Parameter:
        if setting not in self.directions:
            spread, kind = bell_factor * spread, f"bell {kind}"
        name = f"{setting}.{key}"
        return Parameter(name, self.values[name], spread, unit=unit, kind=kind)

    def of_bell_mode(self) -> BellMode:
        rate, visibility, *others = (replace(each, centre=self.values[each.name]) for each in _BELL_MODE.all)
        return BellMode(rate, visibility, tuple(others))

    def mirrored(self, arms: str) -> Array:
        indexed = self._matrices.reshape(-1, 2, 2, 2, 2)
        for side in arms:
            indexed = indexed.swapaxes(*((1, 3) if side == "a" else (2, 4)))
        flipped = indexed.reshape(-1, 4, 4)
        if self.has_bell_rows:
            # Of the Bell projectors, only those like DL+iAR are written with L and R, and those are photon B's.
            has_circular = (np.abs(self._matrices[:, 0, 0] + self._matrices[:, 3, 3] - 0.5) < 0.25) & ("b" in arms)
            swap = np.kron(np.eye(2), PAULI[2])
            renamed = np.where(has_circular[:, None, None], swap @ self._matrices @ swap, self._matrices)
            flipped = np.where(self._bell[:, None, None], renamed, flipped)
        return np.asarray(to_coordinates(flipped)[self._row])

    def turns(self) -> list[dict[str, float]]:
        return [
            {
                f"{name}.{key}": float(part)
                for name in self.directions
                if name[0] == side
                for key, part in zip(_TILTS, self._axes[name] @ axis, strict=True)
            }
            for side in "ab"
            for axis in np.eye(3)
        ]

    def _keys(self, name: str) -> tuple[str, ...]:
        return _TILTS if name in self.directions else _TURNS


def placed_in(rows: Measurements, model: Adjustable | None) -> Placed:
    """Place rows in the model of their bench or, if they have none, in that of their labels."""
    if model:
        return Placed.of(rows, model, rows.number)
    return Placed.of(rows, Labelled(rows.operators, rows.bell), np.arange(len(rows.counts)))


def _photon_name(vector: Array) -> str:
    rounded = tuple((vector.round(2) + 0.0).tolist())
    return _NAMED.get(rounded) or "({:+.2f},{:+.2f},{:+.2f})".format(*rounded)


def _bell_name(matrix: Array) -> str:
    ket = np.linalg.eigh(matrix)[1][:, -1]
    ket = ket * np.exp(-1j * np.angle(ket[np.abs(ket).round(3).argmax()]))
    return states.describe(ket.round(3) / np.linalg.norm(ket.round(3)), slack=1e-3)


def _across(direction: Array) -> Array:
    """Return two axes at right angles to a direction, and to each other."""
    first = np.cross(direction, np.eye(3)[np.abs(direction).round(1).argmin()])
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(direction, first)])
