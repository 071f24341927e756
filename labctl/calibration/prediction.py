"""The counts that the model expects of the reference light at some settings, for any values."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import compress
from typing import TypeVar

import numpy as np

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.calibration.source import Emitter
from labctl.optics.parameters import optics_from
from labctl.tomography.operators import STOKES, Array, to_coordinates, trace
from labctl.tomography.parameters import Parameter, Values

T = TypeVar("T")

_NOT_OF_THE_BENCH = ("source.", "slide.", "singles.", "stage.")
_OF_THE_STATE = ("source.", "pump.", "compensator.", "prep_")
_OF_THE_COUNTER = ("window_ns", "background_hz", "dark_hz", "dead_time_ns")
# Light that passes the plates but never had a partner, such as fluorescence, has a Stokes vector in each arm.
_UNPOLARIZED = ["singles.unpolarized_a", "singles.unpolarized_b"]
_POLARIZED = [f"singles.stokes_{arm}{n}" for arm in "ab" for n in (1, 2, 3)]
_BY_STOKES = to_coordinates(np.array([*np.kron(STOKES, np.eye(2)), *np.kron(np.eye(2), STOKES)])) / 4


def singles_parameters(bench: Bench, at: Mapping[str, Array], bell: Array, gain: float) -> list[Parameter]:
    """List the ways in which the singles may differ from the pairs. Their sizes are learnt, so the pairs decide.

    ``gain`` is roughly how many singles there are for each pair.
    """
    found = [Parameter(name, 0, 0.2 * gain) for name in _UNPOLARIZED]
    found += [Parameter(name, 0, 0.02 * gain, kind="stray light") for name in _POLARIZED]
    found += [each for each, slopes in _singles_own_gains(bench, at, bell).items() if slopes.any()]
    if np.ptp(at.get("prep_slide", [0])):
        found += [Parameter(f"slide.{side}", 1, 0.2, low=0.05) for side in "ab"]  # the preparation plates' loss
    return found


def _singles_own_gains(bench: Bench, at: Mapping[str, Array], bell: Array) -> dict[Parameter, Array]:
    """Return slopes of (settings, detectors). A fibre may take in more light without taking in more pairs."""
    found, names = {}, np.array(bench.detectors)
    for name in bench.detectors:
        found[Parameter(f"singles.{name}.in_bell_mode", 0, 0.03, kind="singles in Bell mode")] = np.outer(
            bell, names == name
        )
    for role in bench.analysers:
        in_arm = np.char.startswith(names, role[-1].upper())
        for part in (np.cos, np.sin):
            wedge = Parameter(f"singles.{role}.{part.__name__}", 0, 0.003, kind="singles' wedge")
            found[wedge] = np.outer(part(np.radians(at[role])), in_arm)
    return found


class Prediction:
    """Values that the model lacks are named ``source.*``, ``slide.*``, ``singles.*`` and ``stage.*``."""

    def __init__(
        self, bench: Bench, emitter: Emitter, at: Mapping[str, Array], bell: Array, with_singles: bool
    ) -> None:
        self._bench, self._emitter, self._with_singles = bench, emitter, with_singles
        # Each setting is worked out once, however many gates it has.
        distinct, self._setting = np.unique(np.column_stack([bell, *at.values()]), axis=0, return_inverse=True)
        self._bell, self._at = distinct[:, 0] > 0, dict(zip(at, distinct[:, 1:].T, strict=True))
        self._inserted = np.full(len(distinct), "prep_hwp_a" in bench.axes)
        if "prep_slide" in at:
            slide, stands = bench.mount("prep_slide", roles.Slide).positions, self._at["prep_slide"]
            self._inserted = np.abs(stands - slide.inserted) < np.abs(stands - slide.removed)
        own = _singles_own_gains(bench, self._at, self._bell)
        self._own_names, self._own_slopes = [each.name for each in own], np.array([x.ravel() for x in own.values()])
        self.optics = remembered(partial(optics_from, bench), lambda name: not name.startswith(_NOT_OF_THE_BENCH))
        self._states = remembered(self._states_for, lambda name: name.startswith(_OF_THE_STATE) and "wedge" not in name)
        self._amplitudes = remembered(self._amplitudes_for, _moves_amplitudes)
        self._kept = remembered(self._kept_for, _moves_kept)
        self._operators = remembered(self._operators_for, _moves_operators)

    def shares(self, values: Values) -> Array:
        """Return, for each setting, the rate of each pair and then of each detector, over the source's rate."""
        operators, states, pairs = self._operators(values), self._states(values), len(self._bench.pairs)
        shares = (operators @ states[:, :, None])[:, :, 0]
        if self._with_singles:
            own_gains = np.array([values.get(name, 0.0) for name in self._own_names]) @ self._own_slopes
            shares[:, pairs:] *= [values[f"singles.{name}"] for name in self._bench.detectors]
            shares[:, pairs:] += self._stray(operators[:, pairs:], values)
            changes = [values.get(f"singles.{name}.change", 0.0) for name in self._bench.detectors]  # for a check
            shares[:, pairs:] *= 1 + own_gains.reshape(len(shares), -1) + changes
        return np.asarray(shares[self._setting.ravel()])

    def _stray(self, singles: Array, values: Values) -> Array:
        polarized = np.array([values.get(name, 0.0) for name in _POLARIZED]) @ _BY_STOKES
        unpolarized = [values.get(_UNPOLARIZED["AB".index(name[0])], 0.0) for name in self._bench.detectors]
        return np.asarray(singles @ polarized + trace(singles) / 4 * unpolarized)

    def _states_for(self, values: Values) -> Array:
        optics = self.optics(values)
        return self._emitter.arriving(optics, values, optics.with_slack(self._at), self._inserted)

    def _amplitudes_for(self, values: Values) -> tuple[Array, Array]:
        return self.optics(values).amplitudes(self._at, self._bell)

    def _kept_for(self, values: Values) -> list[Array]:
        optics = self.optics(values)
        if self._inserted.any():
            a, b = (
                replace(
                    arm,
                    arriving=np.where(self._inserted, plates.coupling(self._at) * values.get(f"slide.{side}", 1), 1),
                )
                for side, arm, plates in zip("ab", optics.analysers, optics.preparers, strict=True)
            )
            optics = replace(optics, analysers=(a, b))
        return optics.kept(self._at, self._bell)

    def _operators_for(self, values: Values) -> Array:
        operators = self.optics(values).detecting(self._amplitudes(values), self._kept(values), self._at, self._bell)
        return np.concatenate([operators.pairs, operators.singles], axis=1) if self._with_singles else operators.pairs


# These tell from a value's name which parts of a prediction it bears on. To name too many would only cost time, and a
# test nudges every value to show that none is left out.


def _moves_amplitudes(name: str) -> bool:
    return _moves_operators(name) and not name.startswith(("detector_", "dip.", "slide.")) and "wedge" not in name


def _moves_kept(name: str) -> bool:
    return any(part in name for part in ("wedge", "fibre", "sway", "bell_excess", "slack", "slide."))


def is_of_the_counter(name: str) -> bool:
    return name.endswith(_OF_THE_COUNTER)


def _moves_operators(name: str) -> bool:
    if name.startswith(("stage.", "singles.")) or is_of_the_counter(name):
        return False
    return "wedge" in name or not name.startswith(_OF_THE_STATE)


def remembered(function: Callable[[Values], T], depends_on: Callable[[str], bool]) -> Callable[[Values], T]:
    """Keep the last two results, since a fit changes one value at a time and most leave this function alone."""
    results: dict[tuple[float, ...], T] = {}
    relevant = lru_cache(maxsize=None)(lambda names: [depends_on(name) for name in names])

    def remembering(values: Values) -> T:
        key = tuple(compress(values.values(), relevant(tuple(values))))
        results[key] = results.pop(key) if key in results else function(values)
        if len(results) > 2:
            del results[next(iter(results))]
        return results[key]

    return remembering
