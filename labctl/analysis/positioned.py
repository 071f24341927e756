"""The operators of a run's rows, from where its axes stood."""

from collections.abc import Mapping, Sequence

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.bench.benchfile import Bench
from labctl.optics.adjustable import Adjustable
from labctl.optics.parameters import Values, mirrored, optics_from, turned, zero_name
from labctl.tomography.operators import Array


class Positioned(Adjustable):
    def __init__(
        self, bench: Bench, values: Values, counted: PointArrays, rows: tuple[Array, Array], brightness: Array
    ) -> None:
        """``rows`` holds each row's point and pair of detectors, and ``brightness`` each point's relative rate."""
        self.bench, self.values, self._counted, self._rows, self._brightness = (
            bench,
            dict(values),
            counted,
            rows,
            brightness,
        )
        self._at = counted.positions()

    def operators(self, values: Values) -> Array:
        optics = optics_from(self.bench, values)
        gain = self._counted.live_share(optics)[0] * self._brightness[:, None]
        return np.asarray((optics.operators(self._at, self._counted.bell).pairs * gain[:, :, None])[self._rows])

    def of_analysers(self) -> Sequence[Mapping[str, float]]:
        axes = self.bench.analysers
        plates = {zero_name(role): 1.0 for role in axes} | {
            f"{role}.retardance_waves": 0.003 for role in axes if "wp" in role
        }
        return [plates, plates | {f"{role}.wedge_{part}": 0.01 for role in axes for part in ("cos", "sin")}]

    def of_bell_mode(self) -> Mapping[str, float]:
        if not self._counted.bell.any():
            return {}
        return {
            "bell_to_local": 0.01 * self.values["bell_to_local"],
            "dip.visibility": 0.01,
            "splitter.phase_deg": 1.0,
            "transmission": 0.003,
            "output_plate.zero_deg": 0.15,
        }

    def mirrored(self, arms: str) -> Array:
        return self.operators(mirrored(self.values, arms))

    def turns(self) -> list[dict[str, float]]:
        changed = (turned(self.values, arm, 1.0) for arm in optics_from(self.bench, self.values).analysers)
        return [
            {name: value - self.values[name] for name, value in each.items() if value != self.values[name]}
            for each in changed
        ]
