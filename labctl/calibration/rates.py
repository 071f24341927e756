"""Bell mode: its rate against local mode's, the splitter, the output plate, and the arms' relative handedness.

It ends with one fit of everything, since only the two modes together tell a source's impurity from a leak, or the
output plate's zero from an analyser's.
"""

from dataclasses import replace
from itertools import product

from labctl.bench import roles
from labctl.calibration import search, unknowns, verdict
from labctl.calibration.benchfit import BenchFit, Data
from labctl.calibration.plates import held_zeros, plate_values
from labctl.calibration.procedure import CHECKED, PartFit, Procedure, Settings
from labctl.optics.parameters import mirrored, stated_values, zero_name
from labctl.records.entries import Step
from labctl.sequencer.engine import Engine

_SURVEYED, _CHOSEN = 30, 28  # settings
_WORST_RATIO_ERROR = 0.1
_PHASES = ("splitter.phase_deg", "splitter.phase_sum_deg")


class Rates(Procedure):
    name = "rates"

    def outline(self) -> list[Step]:
        sizes = (_SURVEYED, _CHOSEN) if self.bench.has_bell_mode else (_SURVEYED,)
        return [step for size in sizes for step in self.route("rates", self._settings(size), {})]

    def unseen(self) -> Settings:
        return self._settings(CHECKED)

    def measure(self, engine: Engine) -> PartFit:
        # The plates' own points are fitted again with these, if they were taken in this calibration.
        self._plates = [point for point in engine.ledger.points.values() if point.step.purpose == "plates"]
        surveyed, arm = self._settings(_SURVEYED), ""
        if not self.survey(engine, "rates", surveyed):
            return PartFit(None, problem=f"there is no light. Check that the source emits {self.known.emitter.stated}.")
        if self.bench.has_bell_mode:
            arm = self._settle_phases()
        centres = self._centres()
        found = self._fit(centres, self.known.values)
        if self.bench.has_bell_mode and not self._problem(found):
            self.learn(found)
            self.visit(engine, "chosen", lambda: self.telling(found, surveyed, self._sought(found.data), _CHOSEN))
            found = self._fit(centres, found.values)
        revised = [name for name in plate_values(self.known) if name in self.known.errors and self._plates]
        kept = [name for name in self._sought(found.data) if name not in self._as_before(found.data)]
        return PartFit(found, kept, self._problem(found), arm, revised)

    def _settings(self, how_many: int) -> Settings:
        return self.draw(self.bench.analysers, how_many, self.known.resting(), 0.7 * self.bench.has_bell_mode)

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
        nuisances = {name: guess.value for name, guess in data.nuisances(known.values).items()}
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
        stated = stated_values(self.bench)
        again = {
            name: value
            for name, value in stated.items()
            if self._plates and name.endswith((".leak", "_cos", "_sin", "skew_waves"))
        }
        return self.known.values | again

    def _fit(self, centres: dict[str, float], start: dict[str, float]) -> BenchFit:
        data = Data(self.bench, self.known.emitter, [*self._plates, *self.points])
        plates = [name for name in plate_values(self.known) if name not in held_zeros(self.known)]
        if self._plates:
            guesses = self.guesses(centres, [*plates, *self._sought(data)])
        else:
            # What changes slowly starts from what was known of it, and so do the plates.
            steady = [name for name in self._sought(data) if name.endswith((".leak", "dead_time_ns", "window_ns"))]
            steady += self._as_before(data)
            sought = [name for name in self._sought(data) if name not in steady]
            guesses = self.guesses(centres, sought, [*plates, *steady])
        if not start.keys() >= data.nuisances(start).keys():
            is_new = {name for name in guesses if name not in self.known.errors or name in _PHASES}
            start = data.rough(start, {name: guesses[name] for name in guesses if name in is_new})
        return data.fit(start, guesses)

    def _sought(self, data: Data) -> list[str]:
        optics = self.known.optics
        names = unknowns.of_bell_mode(optics, data.has_singles) if self.bench.has_bell_mode else []
        if self._output_turns and not self._plates and "output_plate.zero_deg" not in self.known.errors:
            # The plates were fitted with the output plate's zero as stated, and arm B's have taken up its error.
            zeros = [zero_name(role) for role in self.bench.analysers if role.endswith("_b")]
            names += [name for name in zeros if self.known.errors.get(name)]
        return names + unknowns.of_detectors(optics, data.has_singles, not data.emitter.is_free)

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

    def _problem(self, found: BenchFit) -> str | None:
        stated, values = self.known.emitter.stated, found.values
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
