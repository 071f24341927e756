"""The Hong-Ou-Mandel dip: coarse scans of the delay, a fine one across what they show, and a Gaussian fit.

The splitter's phase can turn the dip into a peak, or flatten it. The coarse scan is therefore taken at two
settings a quarter of a cycle apart, of which one at least shows something.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from labctl.bench import roles
from labctl.calibration import verdict
from labctl.calibration.benchfit import BenchFit, Data
from labctl.calibration.procedure import MOST_STRETCH, Knowledge, PartFit, Procedure
from labctl.calibration.search import likeness
from labctl.errors import InputError
from labctl.optics.parameters import optics_from, physical
from labctl.optics.quantities import declared
from labctl.optics.solve import dip_setting
from labctl.records.entries import Point, Step
from labctl.sequencer.engine import Engine
from labctl.sequencer.layout import Layout, Visit
from labctl.sequencer.recentre import dip_depths, within_travel
from labctl.tomography.operators import Array

_MOST_COARSE = 400
# In widths. Going there and back shows the slack of the stage.
_FINE = np.concatenate([np.linspace(-1.5, 1.5, 10), np.linspace(4 / 3, -4 / 3, 9)])
_SIGMAS = 6  # Noise alone stays well below this, even with hundreds of places to look.
_ENOUGH_PAIRS = 400  # at a point of the coarse scan, to show any dip worth having
_PHASE, _SLACK = "splitter.phase_deg", "delay.slack_mm"


class Dip(Procedure):
    name = "dip"

    def __init__(self, known: Knowledge, dwell_s: float) -> None:
        super().__init__(known.forgetting([_SLACK] * ("delay" in known.bench.axes)), dwell_s)
        optics = known.optics
        if not optics.dip:
            raise InputError(f"The bench {self.bench.name} has no delay stage, so its dip cannot be scanned.")
        optics.mode_positions("bell")
        self._width, reach = optics.dip.fwhm_mm, self.bench.mount("delay", roles.Delay).search_mm
        self._range = [within_travel(optics, optics.dip.centre_mm + side) for side in (-reach, reach)]
        size = max(round(2 * (self._range[1] - self._range[0]) / self._width) + 1, 9)
        if size > _MOST_COARSE:
            raise InputError(f"delay.search_mm asks for more than the limit of {_MOST_COARSE // 2} widths of the dip.")
        self._coarse = np.linspace(self._range[0], self._range[1], size)

    def outline(self) -> list[Step]:
        coarse = self._scan("coarse", 0, self._coarse, self.dwell_s / 3, {})
        return [*coarse, *coarse, *self._scan("fine", 0, self._coarse.mean() + self._width * _FINE, self.dwell_s, {})]

    def measure(self, engine: Engine) -> PartFit:
        phase_deg, stretch = self.known.values[_PHASE], 1
        while True:
            dwell_s = stretch * self.dwell_s
            scans = [
                self.take(engine, partial(self._scan, label, phase_deg + turn, self._coarse, dwell_s / 3))
                for label, turn in (("coarse", 0), ("quadrature", 90))
            ]
            centre, width, significance = self._locate(scans)
            pairs = float(np.mean([point.reading.coincidences for point in (*scans[0], *scans[1])]))
            if significance > 1.5 * _SIGMAS or not 0 < pairs < _ENOUGH_PAIRS or stretch >= MOST_STRETCH:
                break
            stretch *= 4
            engine.tally.foresee(replace(step, dwell_s=stretch * step.dwell_s) for step in self.outline())
            engine.observer.say(f"The counts are low, so the dip gets {stretch} times as long.")
        found = self._fit(centre, width, phase_deg + np.arange(0, 360, 90))
        if significance >= _SIGMAS:
            centre, width, phase_deg = (found.values[name] for name in ("dip.centre_mm", "dip.fwhm_mm", _PHASE))
            fine_s = min(max(dwell_s, dwell_s / 3 * _ENOUGH_PAIRS / pairs), MOST_STRETCH * self.dwell_s)
            self.take(engine, partial(self._scan, "fine", phase_deg, centre + width * _FINE, fine_s))
            found = self._fit(centre, width, np.array([phase_deg]))
        names = ["dip.centre_mm", "dip.fwhm_mm", _SLACK]
        # An entangled source's impurity would pass for poor visibility. The rates can tell the two apart.
        if not (self.known.emitter.is_free and "dip.visibility" in self.known.errors):
            names.append("dip.visibility")
        return PartFit(found, names, self._problem(found, significance))

    def _scan(
        self, label: str, phase_deg: float, delays: Array, dwell_s: float, start: Mapping[str, float]
    ) -> list[Step]:
        optics, ket, held = self.known.optics, self.known.resting_ket(), {}
        if not self.known.emitter.is_free:
            # With arm B at one setting, a handedness that is still open changes only the phase that is fitted.
            held = {role: position for role, position in dip_setting(optics, ket).items() if role.endswith("_b")}
        setting = dip_setting(optics_from(self.bench, physical(self.known.values | {_PHASE: phase_deg})), ket, held)
        layout = Layout(optics, self.known.resting())
        options = layout.bell_options(setting)
        visit = Visit(label, "bell", max(round(dwell_s, 3), 0.001), options, self.name)
        return layout.steps([replace(visit, also={"delay": within_travel(optics, x)}) for x in delays.tolist()], start)

    def _locate(self, scans: Sequence[Sequence[Point]]) -> tuple[float, float, float]:
        """Return the centre and the width of the strongest dip or peak, and its size in standard errors."""
        centres = np.linspace(self._range[0], self._range[1], 4 * len(self._coarse))
        widths = self._width * 2.0 ** np.arange(-1, 2.1, 0.5)
        sizes = np.array([np.hypot(*(dip_depths(points, centres, width) for points in scans)) for width in widths])
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        return float(centres[column]), float(widths[row]), float(sizes.max())

    def _fit(self, centre: float, width: float, phases_deg: Array) -> BenchFit:
        emitter = replace(self.known.emitter, is_free=False, is_pure=True)
        data = Data(self.bench, emitter, self.points, first_pair_only=True)
        start = self.known.values | {"dip.centre_mm": centre, "dip.fwhm_mm": width, "dip.visibility": 0.7}
        start = data.rough(start)
        start[_PHASE] = max(phases_deg.tolist(), key=lambda phase: likeness(data, start | {_PHASE: phase}))
        parameters = [
            *self.parameters(start, ["dip.visibility", _PHASE]),
            replace(declared("dip.centre_mm"), centre=centre, spread=3 * width),
            replace(declared("dip.fwhm_mm"), centre=width, spread=3 * width, low=width / 10, high=10 * width),
        ]
        return data.fit(data.rough(start, parameters), parameters + self.parameters(start, [_SLACK]))

    def _problem(self, found: BenchFit, significance: float) -> str | None:
        centre, width, visibility = (found.values[f"dip.{key}"] for key in ("centre_mm", "fwhm_mm", "visibility"))
        delays = found.data.at["delay"]
        has_shoulders = delays.min() < centre - width / 2 and centre + width / 2 < delays.max()
        is_deep = significance >= _SIGMAS and visibility > max(_SIGMAS * found.fit.error("dip.visibility"), 0.1)
        if not (is_deep and has_shoulders):
            return (
                f"there is no dip between {self._range[0]:g} and {self._range[1]:g} mm. "
                "Check the light and the overlap at the splitter, or change the delay's dip_mm or search_mm."
            )
        problem = verdict.misfit(found)
        return problem and f"{problem} The source may be unsteady, or the dip far from Gaussian."
