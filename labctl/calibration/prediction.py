"""The counts that the model expects of the reference light at some settings, for any values."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

import numpy as np

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.calibration.source import Emitter
from labctl.optics.parameters import Values, optics_from
from labctl.tomography.operators import Array

T = TypeVar("T")

_OF_THE_STATE = ("source.", "pump.", "compensator.", "prep_")
_AFTER_THE_OPTICS = ("stage.", "singles.", "window_ns", "background_hz")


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
        self._states = _remembered(
            self._states_for, lambda name: name.startswith(_OF_THE_STATE) and "wedge" not in name
        )
        self._operators = _remembered(self._operators_for, _moves_operators)

    def shares(self, values: Values) -> Array:
        """Return, for each setting, the rate of each pair and then of each detector, over the source's rate."""
        shares = np.einsum("sok,sk->so", self._operators(values), self._states(values))
        if self._with_singles:
            shares[:, len(self._bench.pairs) :] *= [values[f"singles.{name}"] for name in self._bench.detectors]
        return np.asarray(shares[self._setting.ravel()])

    def _states_for(self, values: Values) -> Array:
        return self._emitter.arriving(optics_from(self._bench, values), values, self._at, self._inserted)

    def _operators_for(self, values: Values) -> Array:
        optics = optics_from(self._bench, values)
        if self._inserted.any():
            a, b = (
                replace(
                    arm,
                    arriving=np.where(self._inserted, plates.coupling(self._at) * values.get(f"slide.{side}", 1), 1),
                )
                for side, arm, plates in zip("ab", optics.analysers, optics.preparers, strict=True)
            )
            optics = replace(optics, analysers=(a, b))
        operators = optics.operators(self._at, self._bell)
        return np.concatenate([operators.pairs, operators.singles], axis=1) if self._with_singles else operators.pairs


def _moves_operators(name: str) -> bool:
    if name.startswith(_AFTER_THE_OPTICS) or name.endswith(("dark_hz", "dead_time_ns")):
        return False
    return "wedge" in name or not name.startswith(_OF_THE_STATE)


def _remembered(function: Callable[[Values], T], depends_on: Callable[[str], bool]) -> Callable[[Values], T]:
    """Keep the last two results, since a fit changes one value at a time and most leave this function alone."""
    results: dict[tuple[float, ...], T] = {}
    relevant = lru_cache(maxsize=None)(lambda names: tuple(filter(depends_on, names)))

    def remembering(values: Values) -> T:
        key = tuple(values[name] for name in relevant(tuple(values)))
        results[key] = results.pop(key) if key in results else function(values)
        if len(results) > 2:
            del results[next(iter(results))]
        return results[key]

    return remembering
