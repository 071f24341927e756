"""The settings at which the light is asked: every motor moves at each, and by a different amount."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from labctl.bench import roles
from labctl.bench.motion import path_s
from labctl.calibration.plates import plate_axes
from labctl.calibration.procedure import Knowledge
from labctl.calibration.tour import Settings, Tour, about_home
from labctl.records.entries import Step

Stop = dict[str, float]  # where each axis is to stand

PURPOSE = "commission"
OPTIONS, _REACH_DEG, _END_DEG = 25, 18.0, 70.0
FIRST_GATE = 0.25  # of the dwell. A short gate straight after each move shows any light from before it.
# The splitter and the output plate also stand as no scan has them, so that each is seen on its own.
_LOCAL = ("local", "local")
MODES = [*[("bell", "local")] * 3, *[("bell", "bell")] * 5, *[("local", "bell")] * 3]


class Tours:
    def __init__(self, known: Knowledge) -> None:
        """Refuse limits that leave a plate no room."""
        self._known, self._bench = known, known.bench
        self.plates = plate_axes(known.bench)
        self.modes = list(roles.MODE) if self._bench.has_bell_mode else []
        self.prepares = "prep_hwp_a" in self._bench.axes
        self.axes = [*self.plates, *self.modes, *["prep_slide"] * self.prepares]
        self._tour = Tour(known.optics, tuple(self.plates), {}, ranges=self._ranges(360))

    def survey(self, what: str, how_many: int, start: Mapping[str, float], seed: int) -> list[Stop]:
        """``what`` is plates, preparation or modes."""
        modes = (MODES * how_many)[:how_many] if what == "modes" else [_LOCAL] * how_many
        return self._stops(self._tour.settings(how_many, start, seed), modes, is_prepared=what == "preparation")

    def near_end(self, end: int, how_many: int, start: Mapping[str, float], seed: int, prepared: bool) -> list[Stop]:
        """Return `OPTIONS` settings for each stop of a tour near the low end (0) or the high end (1) of two turns.

        An error of scale grows with the distance, so that is where it shows most.
        """
        ranges = {
            role: (max(high - _END_DEG, low), high) if end else (low, min(low + _END_DEG, high))
            for role, (low, high) in self._ranges(720).items()
        }
        tour = replace(self._tour, ranges=ranges)
        near = tour.around(tour.settings(how_many, start, seed, pace=0.6), OPTIONS, _REACH_DEG, seed)
        return self._stops(near, [_LOCAL] * len(near.rows), prepared)

    def steps(self, name: str, stops: Sequence[Stop], dwell_s: float, start: Mapping[str, float]) -> list[Step]:
        """Lay out two gates at each stop. No backlash is taken up, so that it shows."""
        motions = {role: replace(motion, backlash=0) for role, motion in self._bench.motions.items()}
        first_s, second_s = (max(round(share * dwell_s, 3), 0.001) for share in (FIRST_GATE, 1 - FIRST_GATE))
        in_bell_mode = self._known.optics.mode_positions("bell")["splitter"] if self.modes else math.nan
        steps = []
        for n, (at, motion_s) in enumerate(zip(stops, path_s(motions, start, stops).round(3).tolist(), strict=True), 1):
            mode = "bell" if at.get("splitter") == in_bell_mode else "local"
            step = Step(f"{name}.{n}b", PURPOSE, mode, second_s, at, purpose=PURPOSE, label=f"{name} {n}")
            steps += [replace(step, id=f"{name}.{n}a", dwell_s=first_s, motion_s=motion_s), step]
        return steps

    def _ranges(self, span_deg: float) -> dict[str, tuple[float, float]]:
        """A compensator may be a plate that tilts, so it keeps to its period."""
        return {role: about_home(self._bench.motions[role], span_deg) for role in self.plates if role != "compensator"}

    def _stops(self, settings: Settings, modes: Sequence[tuple[str, str]], is_prepared: bool) -> list[Stop]:
        standing = {mode: self._standing(*mode, is_prepared) for mode in set(modes)}
        rows = zip(settings.rows.tolist(), modes, strict=True)
        return [standing[mode] | dict(zip(self.plates, row, strict=True)) for row, mode in rows]

    def _standing(self, splitter: str, output_plate: str, is_prepared: bool) -> dict[str, float]:
        """Return the positions of all that does not tour."""
        bench, optics = self._bench, self._known.optics
        at = self._known.resting() | optics.mode_positions("local")
        if self.modes:
            at["splitter"] = optics.mode_positions(splitter)["splitter"]
            at["output_plate"] = optics.output_position(output_plate)
        if self.prepares:
            slide = bench.mount("prep_slide", roles.Slide).positions
            at["prep_slide"] = slide.inserted if is_prepared else slide.removed
        if "delay" in bench.axes and self.modes:
            # Beyond where calibrate will look for the dip, so that the photons do not interfere.
            delay, (low, high) = bench.mount("delay", roles.Delay), bench.motions["delay"].limits
            beside = [delay.dip_mm + side * (delay.search_mm + 3 * delay.dip_fwhm_mm) for side in (1, -1)]
            at["delay"] = round(max((min(max(x, low), high) for x in beside), key=lambda x: abs(x - delay.dip_mm)), 4)
        return at
