"""The light's way from the source to the analysers, and what is unknown about it.

    source(θ, φ) → fibre → preparation plates → fibre → analysers

The optics are those of the one model of the bench. This only says which of its numbers a tuning leaves open.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.calibration.prediction import remembered
from labctl.calibration.source import CHANGES, Emitter
from labctl.calibration.tour import about_home
from labctl.optics.elements import Positions
from labctl.optics.model import Optics
from labctl.optics.parameters import optics_for_moving, optics_from
from labctl.optics.quantities import CURVE, EMISSION, FIBRES, REACH, declared, turn_names
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Values

THETA, PHI, IMBALANCE = EMISSION
WHITE = "source.more_white"
_ANY_TURN_DEG, _SLIGHT_TURN_DEG = 100.0, 2.0  # the spread of each component of a fibre's vector, and of no fibre's
_FIBRE_DEG = 20.0
_PERIODS_REACHED = 0.6  # to each side of the compensator's zero. A little more than a cycle leaves a choice.


@dataclass(frozen=True)
class LightPath:
    bench: Bench
    stated: Values  # by the bench file and the calibration
    errors: Values  # of what the calibration has measured

    @cached_property
    def optics(self) -> Optics:
        """The bench before anything is learnt. Its analysers are taken as known throughout."""
        return optics_for_moving(self.bench, self.stated)

    @property
    def has_plates(self) -> bool:
        return "prep_hwp_a" in self.bench.axes

    @property
    def hypotheses(self) -> list[tuple[str, ...]]:
        """Where fibres may be. Without plates between them, two fibres are one."""
        return [(), ("before",), *([("after",), ("before", "after")] if self.has_plates else [])]

    def tuned(self, values: Values) -> Optics:
        """Return the optics with some fitted values, which may be arrays."""
        return optics_from(self.bench, {**self.stated, **self.compensators_range(values), **values})

    def states(self, values: Values, at: Positions) -> Array:
        """Return the coordinates of the state that reaches the analysers at each setting."""
        size = max(np.size(each) for each in (0, *at.values()))
        return self._emitter.arriving(self._tuned_lately(values), values, at, np.ones(size, bool))

    @cached_property
    def _emitter(self) -> Emitter:
        return Emitter(self.bench.layout.source_state or "Phi+", is_free=False)

    @cached_property
    def _tuned_lately(self) -> Callable[[Values], Optics]:
        return remembered(self.tuned, lambda name: not name.startswith(("source.", "light.")))

    def compensators_range(self, values: Values) -> dict[str, float]:
        """Return a centre and a reach within which the compensator goes through every phase, as far as it can."""
        if not (compensator := self.optics.compensator):
            return {}
        period, motion = self.optics.period("compensator"), self.optics.bench.motions["compensator"]
        about_zero = replace(motion, limits=(motion.limits[0] - compensator.zero, motion.limits[1] - compensator.zero))
        centre = compensator.zero + np.mean(about_home(about_zero, 2 * _PERIODS_REACHED * period))
        return {"compensator.zero": float(centre), REACH: values.get(REACH, _PERIODS_REACHED * period)}

    def of_source(self) -> list[Parameter]:
        """List what may be far from the bench file's word on the source."""
        found = [Parameter(THETA, 0, 20)]
        if "pump" in self.bench.axes:
            found = [Parameter("pump.zero_deg", self.stated["pump.zero_deg"], 30)]
        if self.bench.axes.keys() & set(roles.SOURCE_CONTROLS):  # Otherwise the phase is no different from a fibre.
            found.append(Parameter(PHI, 0, 200))
        if "compensator" in self.bench.axes:
            found += [Parameter(CURVE[0], 0, 100), Parameter(CURVE[1], 0, 30)]
        return found

    def parameters(self, fibres: Collection[str]) -> list[Parameter]:
        """List all that is fitted, if there are ``fibres`` in some places. Elsewhere the light turns only slightly."""
        found = [*self.of_source(), Parameter(WHITE, 0.03, 0.3)]
        for place in FIBRES if self.has_plates else ["before"]:
            spread, kind = (_ANY_TURN_DEG, "") if place in fibres else (_SLIGHT_TURN_DEG, f"turn {place}")
            found += [Parameter(name, 0, spread, kind=kind) for name in turn_names(FIBRES[place])]
        if "pump" in self.bench.axes:
            found += [Parameter(IMBALANCE, 0, 0.1), Parameter("source.dephasing", 0, 0.1)]
        if "compensator" in self.bench.axes:
            found.append(Parameter(CURVE[2], 0, 8))
        # A wrong zero of a preparation plate is the same as a turn before it and another after it.
        for name in [f"{role}.retardance_waves" for role in roles.PREPARATION if self.has_plates]:
            spread = max(self.errors.get(name, 0.006), 0.001)
            found.append(replace(declared(name), centre=self.stated[name], spread=spread))
        return found + [Parameter(name, 0, 0.008, kind="impurity") for name in CHANGES]


def lasting(values: Mapping[str, float]) -> dict[str, float]:
    """Keep the values that say how to make a state. The rate and the impurities do not."""
    return {name: round(x, 6) for name, x in values.items() if not name.startswith(("source.", "light."))}


def places_with_fibres(values: Mapping[str, float]) -> tuple[str, ...]:
    """Name where the light is turned by more than the wrong zeros of some plates could explain."""

    def turn_deg(owner: str, arm: str) -> float:
        return float(np.linalg.norm([values.get(name, 0.0) for name in turn_names(owner, arm)]))

    return tuple(place for place, owner in FIBRES.items() if max(turn_deg(owner, arm) for arm in "ab") > _FIBRE_DEG)
