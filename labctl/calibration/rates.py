"""Bell mode: its rate against local mode's, the splitter, the output plate, and the arms' relative handedness.

It ends with one fit of everything, since only the two modes together tell a source's impurity from a leak, or the
output plate's zero from an analyser's.
"""

import re
from dataclasses import replace
from itertools import product

from labctl.bench import roles
from labctl.calibration import search, unknowns, verdict
from labctl.calibration.benchfit import BenchFit, Data
from labctl.calibration.plates import for_frame, held_zeros, plate_axes, plate_values
from labctl.calibration.procedure import LONGER_WHEN_BRIGHT, PartFit, Procedure
from labctl.calibration.tour import Tour
from labctl.optics.parameters import mirrored, stated_values
from labctl.optics.quantities import detector_name, zero_name
from labctl.records.entries import Step
from labctl.sequencer.engine import Engine

_SURVEYED = 32  # settings
# How many more are chosen, and how many are bright, by whether there is one pair of detectors. With several, every
# setting is bright in some pair, but there are more fibres to learn.
_LATER = {True: (40, 8), False: (56, 0)}
_WORST_RATIO_ERROR = 0.1
_PHASES = ("splitter.phase_deg", "splitter.phase_sum_deg")


class Rates(Procedure):
    name = "rates"

    def outline(self) -> list[Step]:
        tour = self.tour()
        stages = zip((_SURVEYED, *self._later), (1, 1, LONGER_WHEN_BRIGHT), strict=True)
        return [step for size, longer in stages if size for step in self.sketch(tour, size, longer)]

    @property
    def _later(self) -> tuple[int, int]:
        chosen, bright = _LATER[len(self.bench.pairs) == 1]
        return chosen * self.bench.has_bell_mode, bright

    def tour(self) -> Tour:
        return Tour(self.known.optics, self.bench.analysers, self.known.resting(), 0.7 * self.bench.has_bell_mode)

    def measure(self, engine: Engine) -> PartFit:
        # The plates' own points are fitted again with these, if they were taken in this calibration.
        self._plates = [point for point in engine.ledger.points.values() if point.step.purpose == "plates"]
        # A point that was taken again has left its place in the journal, beside the other gate of its setting.
        self._plates.sort(key=lambda point: [int(number) for number in re.findall(r"\d+", point.step.id)])
        arm = ""
        if not self.survey(engine, "rates", self.tour(), _SURVEYED):
            return PartFit(None, problem=f"there is no light. Check that the source emits {self._about_source()}.")
        if self.bench.has_bell_mode:
            arm = self._settle_phases()
        centres = self._centres()
        found = self._fit(centres, self.known.values)
        chosen, bright = self._later
        if (chosen or bright) and not self._problem(found):
            self.learn(found)
            if chosen:
                sought = self._sought(found.data) + (plate_values(self.bench) if self._plates else [])
                self.visit_telling(engine, "chosen", self.tour(), chosen, found, sought)
            if bright:
                self.visit_bright(engine, replace(self.tour(), bell_share=0), bright, found)
            found = self._fit(centres, found.values)
        # All the wedges are kept in one part, since only their sums are well known.
        revised = plate_values(self.bench) + unknowns.wedges_of_bell_mode(self.bench) if self._plates else []
        revised += ["compensator.sense"] * bool(revised and "compensator.sense" in self.known.errors)
        kept = [name for name in self._sought(found.data) if name not in (*self._as_before(found.data), *revised)]
        return PartFit(found, kept, self._problem(found), arm, revised)

    def _settle_phases(self) -> str:
        """Try every phase of the splitter, with the arms' handedness as it is and opposed. Return the arm to flip."""
        known, options = self.known, {"": self.known.values}
        has_shown = known.emitter.is_free or "pump" in self.bench.axes
        if not has_shown and {"qwp_a.zero_deg", "qwp_b.zero_deg"} <= known.errors.keys():
            stated, axes = stated_values(self.bench), self.bench.analysers
            flips = {arm: mirrored(known.values, arm) for arm in "ab"}
            arm = min(
                flips,
                key=lambda arm: search.distance(search.nearest_equivalent(flips[arm], stated, axes), stated, axes),
            )
            options[arm] = flips[arm]
        in_bell_mode = [point for point in self.points if point.step.mode == "bell"]
        data = Data(self.bench, replace(known.emitter, is_free=False), in_bell_mode)
        nuisances = {name: each.centre for name, each in data.nuisances(known.values).items()}
        grid = range(-150, 181, 30)
        tried = [
            (arm, values | dict(zip(_PHASES, phases, strict=True)) | {"dip.visibility": 0.9})
            for arm, values in options.items()
            for phases in product(grid, grid if len(self.bench.pairs) > 1 else [0])
        ]
        arm, values = max(tried, key=lambda each: search.likeness(data, each[1] | nuisances))
        self.known = replace(known, values=values)
        return arm

    def _centres(self) -> dict[str, float]:
        """Return the middle of each prior. That of a flaw whose counts are fitted again must not come from them."""
        # What an earlier calibration found of these is of no use to a prior whose size is learnt afresh.
        flaws = [detector_name(detector, "bell_excess") for detector in self.bench.detectors]
        if self._plates:
            flaws += unknowns.flaws_of_axes(self.bench, plate_axes(self.bench))
            flaws += [detector_name(detector, "leak") for detector in self.bench.detectors]
        return self.known.forgetting(flaws).values

    def _fit(self, centres: dict[str, float], start: dict[str, float]) -> BenchFit:
        data = Data(self.bench, self.known.emitter, [*self._plates, *self.points])
        if self._plates:
            plates = unknowns.of_axes(self.bench, plate_axes(self.bench))
            sought = [name for name in plates if name not in held_zeros(self.known)] + self._sought(data)
            parameters = for_frame(self.known, self.parameters(centres, sought))
        else:
            # What changes slowly starts from what was known of it, and so do the plates.
            steady = [name for name in self._sought(data) if name.endswith((".leak", "dead_time_ns", "window_ns"))]
            steady += self._as_before(data)
            # Their small flaws stay as they are, since the errors of those mean little one by one.
            still = held_zeros(self.known) + unknowns.flaws_of_axes(self.bench, plate_axes(self.bench))
            plates = [name for name in plate_values(self.bench) if name not in still]
            sought = [name for name in self._sought(data) if name not in steady]
            parameters = self.parameters(centres, sought, [*plates, *steady])
        if not start.keys() >= data.nuisances(start).keys():
            # An entangled source's singles are the same at every local setting, so the dark rates are not yet known.
            loose = (*_PHASES, "dark_hz") if data.emitter.is_free else _PHASES
            unknown = [each for each in parameters if each.name not in self.known.errors or each.name.endswith(loose)]
            start = data.rough(start, unknown)
        return data.fit(start, parameters)

    def _sought(self, data: Data) -> list[str]:
        names = unknowns.of_bell_mode(self.bench, data.has_singles) if self.bench.has_bell_mode else []
        if self._plates:
            names += unknowns.wedges_of_bell_mode(self.bench)
        elif not any(map(self.known.errors.get, wedges := unknowns.wedges_of_bell_mode(self.bench, with_sway=False))):
            names += wedges
        if self._output_turns and not self._plates and "output_plate.zero_deg" not in self.known.errors:
            # The plates were fitted with the output plate's zero as stated, and arm B's have taken up its error.
            zeros = [zero_name(role) for role in self.bench.analysers if role.endswith("_b")]
            names += [name for name in zeros if self.known.errors.get(name)]
        return names + unknowns.of_detectors(self.bench, data.has_singles, not data.emitter.is_free)

    def _as_before(self, data: Data) -> list[str]:
        """Name the values that an earlier calibration knows better than this one can."""
        names = []
        if data.emitter.is_free and len(self.bench.pairs) == 1:
            # A maximally entangled state sends as much the one way as the other, whatever the splitter.
            names += ["transmission", "splitter.transmission_h_less_v"]
        if self._output_turns and not self._plates:
            names.append("output_plate.zero_deg")
        return [name for name in names if name in self.known.errors]

    @property
    def _output_turns(self) -> bool:
        return self.bench.has_bell_mode and not self.bench.mount("output_plate", roles.OutputPlate).positions

    def _about_source(self) -> str:
        """A state that an earlier part has fitted has no name, and its amplitudes would help nobody."""
        stated = self.known.emitter.stated
        return "the state that it should" if "(" in stated else stated

    def _problem(self, found: BenchFit) -> str | None:
        stated, values = self._about_source(), found.values
        if problem := verdict.misfit(found):
            cause = "Look for a birefringent or clipping part that is in the beam in one mode only."
            if not self._plates:
                cause = f"Check that the source emits {stated}, and calibrate the plates."
            return f"{problem} {cause}"
        if self.bench.has_bell_mode:
            if found.fit.error("bell_to_local") > _WORST_RATIO_ERROR * values["bell_to_local"]:
                return f"there is too little light above the background. Check that the source emits {stated}."
            if values["dip.visibility"] < 0.1:
                return "the photons do not interfere at this delay. Run: labctl calibrate dip"
        return None
