"""The operators of a run's rows, from where its axes stood."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from labctl.analysis.noise import Columns
from labctl.analysis.pointarrays import PointArrays
from labctl.bench.benchfile import Bench
from labctl.optics.adjustable import Adjustable, BellMode
from labctl.optics.parameters import mirrored, optics_from, physical, turned
from labctl.optics.quantities import parameters_of, zero_name
from labctl.tomography.effects import Effect, Use
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Values

_MOST_INSERTIONS = 24  # of the splitter that are fitted one by one. More are as good as a noise of each gate.


class Positioned(Adjustable):
    def __init__(
        self, bench: Bench, values: Values, counted: PointArrays, rows: tuple[Array, Array], brightness: Array
    ) -> None:
        """``rows`` holds each row's point and pair of detectors, and ``brightness`` each point's relative rate."""
        self.bench, self.values, self.has_bell_rows = bench, dict(values), bool(counted.bell.any())
        self._counted, self._at, self._rows, self._brightness = counted, counted.positions(), rows, brightness

    def operators(self, values: Values) -> Array:
        optics = optics_from(self.bench, values)
        gain = self._counted.live_share(optics)[0] * self._brightness[:, None]
        return np.asarray((optics.operators(self._at, self._counted.bell).pairs * gain[:, :, None])[self._rows])

    def possible(self, values: Values) -> dict[str, float]:
        return physical(values)

    def noise(self) -> list[Effect]:
        """Return the effects of what the calibration has found to be new at each move."""
        sizes, (gate, pair), bench = optics_from(self.bench, self.values).noise, self._rows, self.bench
        found, bell = [], self._counted.bell[gate]
        if (mount_deg := np.hypot(sizes["noise.mount_deg"], sizes["noise.bell_mount_deg"] * bell)).any():
            by_angle = self.shifts({zero_name(role): 1.0} for role in bench.analysers)
            found.append(Effect.numbered("mounts", by_angle * mount_deg[:, None, None], Use.NOISE))
        if coupling := sizes["noise.coupling"]:
            took_part = Columns(bench.pairs, (), bench.detectors).took_part[pair]
            found.append(Effect.numbered("coupling", coupling * took_part, Use.NOISE))
        if bell.any() and (coupling := math.hypot(sizes["noise.bell_coupling"], sizes["noise.bell_pair_coupling"])):
            numbers = self._counted.insertions()[gate]
            if numbers.max() <= _MOST_INSERTIONS:
                found.append(Effect.numbered("insertion", coupling * np.eye(numbers.max() + 1)[numbers, 1:]))
            else:
                found.append(Effect.numbered("insertion", coupling * bell[:, None], Use.NOISE))
        return found

    def of_analysers(self) -> Sequence[Sequence[Parameter]]:
        axes = self.bench.analysers
        zeros = [self._parameter(zero_name(role), 1.0, "angle") for role in axes]
        retardances = [
            self._parameter(f"{role}.retardance_waves", 0.003, "retardance") for role in axes if "wp" in role
        ]
        wedges = [self._parameter(f"{role}.wedge_{part}", 0.01, "wedge") for role in axes for part in ("cos", "sin")]
        return [zeros + retardances, zeros + retardances + wedges]

    def of_bell_mode(self) -> BellMode:
        others = {"splitter.phase_deg": 1.0, "transmission": 0.003, "output_plate.zero_deg": 0.15}
        return BellMode(
            rate=self._parameter("bell_to_local", 0.01 * self.values["bell_to_local"]),
            visibility=self._parameter("dip.visibility", 0.01),
            others=tuple(self._parameter(name, spread) for name, spread in others.items()),
        )

    @cached_property
    def _declared(self) -> dict[str, Parameter]:
        return parameters_of(self.bench)

    def _parameter(self, name: str, spread: float, kind: str = "") -> Parameter:
        return replace(self._declared[name], centre=self.values[name], spread=spread, kind=kind)

    def mirrored(self, arms: str) -> Array:
        return self.operators(mirrored(self.values, arms))

    def turns(self) -> list[dict[str, float]]:
        changed = (turned(self.values, arm, 1.0) for arm in optics_from(self.bench, self.values).analysers)
        return [
            {name: value - self.values[name] for name, value in each.items() if value != self.values[name]}
            for each in changed
        ]
