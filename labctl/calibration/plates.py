"""Each plate's zero, retardance and wedge, and the detectors' flaws, from counts in local mode.

The analysers are counted first, with the preparation plates out of the beam: together, the two sets could be
turned against each other without changing any count. Each set has a survey at random settings, which finds the
zeros from nothing, and then settings that are chosen for what is still uncertain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from labctl.bench import roles
from labctl.calibration import search, unknowns, verdict
from labctl.calibration.benchfit import BenchFit, Data
from labctl.calibration.procedure import CHECKED, MOST_STRETCH, Knowledge, PartFit, Procedure, Settings
from labctl.errors import InputError
from labctl.optics.parameters import zero_name
from labctl.records.entries import Step
from labctl.sequencer.engine import Engine

# How many settings are surveyed, and how many chosen. More cost moves; fewer let the search go astray.
_ANALYSIS = (44, 28)
_PREPARATION = (20, 30)
_WORST_ERROR = 4  # in units of the error that matters, so 1° for a zero


def plate_values(known: Knowledge, with_preparation: bool = True) -> list[str]:
    """Name the values of the plates and the source's controls."""
    parts = known.bench.axes
    # Without a pump plate the reference is one state throughout, and the compensator stays where it is.
    controls = tuple(role for role in roles.SOURCE_CONTROLS if role in parts and "pump" in parts)
    preparation = roles.PREPARATION if with_preparation and "prep_hwp_a" in parts else ()
    return unknowns.of_axes((*known.bench.analysers, *preparation, *controls)) + _skews(known) * known.emitter.is_free


def _skews(known: Knowledge) -> list[str]:
    return [name for name in known.values if name.endswith("skew_waves")]


def held_zeros(known: Knowledge) -> list[str]:
    """Name the zeros that stay as they are, because a fitted state can be turned about the beam in their place."""
    return [zero_name(arm.elements[0].role) for arm in known.optics.analysers if known.emitter.is_free]


class Plates(Procedure):
    name = "plates"

    def __init__(self, known: Knowledge, dwell_s: float) -> None:
        super().__init__(replace(known, values=known.values | dict.fromkeys(_skews(known), 0.0)), dwell_s)
        self._prepares = "prep_hwp_a" in self.bench.axes
        if self._prepares and "prep_slide" not in self.bench.axes:
            raise InputError(
                "The analysis plates are calibrated with the preparation plates out of the beam. To be asked to take "
                "them out, add this device: "
                "prep_slide: {driver: manual, kind: flipper, positions: {inserted: 1, removed: 2}}"
            )
        self._controls = [
            role for role in roles.SOURCE_CONTROLS if role in self.bench.axes and "pump" in self.bench.axes
        ]
        self._first = self._settings(_ANALYSIS[0], inserted=False)

    def outline(self) -> list[Step]:
        stages = [("survey", self._settings(size, inserted=False)) for size in _ANALYSIS]
        stages += [("preparation", self._settings(size, inserted=True)) for size in _PREPARATION if self._prepares]
        return [step for label, settings in stages for step in self.route(label, settings, {})]

    def unseen(self) -> Settings:
        return self._settings(CHECKED, inserted=self._prepares)

    def measure(self, engine: Engine) -> PartFit:
        emitter, start = self.known.emitter, self.known.values
        if not self.survey(engine, "survey", self._first):
            return PartFit(None, problem="there is no light. Check the source and the counter.")
        data = Data(self.bench, emitter, self.points)
        centres = search.find_zeros(data, start, self._first.axes)
        if emitter.is_free:
            centres = search.hold_frame(data, centres, start)
        found = self._complete(engine, "analysis", self._first, centres, _ANALYSIS[1])
        if self._prepares and not self._problem(found):
            self.learn(found)
            settings = self._settings(_PREPARATION[0], inserted=True)
            data = Data(self.bench, emitter, self.visit(engine, "preparation", lambda: settings))
            zeros = search.find_zeros(data, self.known.values, roles.PREPARATION)
            centres |= {name: value for name, value in zeros.items() if name.startswith("prep_")}
            found = self._complete(engine, "preparation", settings, centres, _PREPARATION[1], found)
        names = [name for name in self._sought(found.data) if not (name.startswith("prep_") and "wedge" in name)]
        # A skew that an earlier calibration needed must not outlive it.
        names += [name for name in _skews(self.known) if name in self.known.errors and name not in names]
        return PartFit(found, [*names, *held_zeros(self.known)], self._problem(found) or self._vagueness(found))

    def _complete(
        self,
        engine: Engine,
        label: str,
        surveyed: Settings,
        centres: Mapping[str, float],
        how_many: int,
        before: BenchFit | None = None,
    ) -> BenchFit:
        """Fit a survey, take the settings that it shows to be needed, and fit again."""
        start = {**centres, **{name: before.values[name] for name in before.fit.values}} if before else dict(centres)
        first = self._fit(centres, start)
        if self._problem(first):
            return first
        self.visit(engine, label, lambda: self.telling(first, surveyed, self._sought(first.data), how_many))
        return self._fit(centres, first.values)

    def _fit(self, centres: Mapping[str, float], start: Mapping[str, float]) -> BenchFit:
        data = Data(self.bench, self.known.emitter, self.points)
        return data.fit(start, self.guesses(centres, self._sought(data)))

    def _sought(self, data: Data) -> list[str]:
        names = plate_values(self.known, any(point.step.projector == "preparation" for point in data.points))
        names += unknowns.of_detectors(self.known.optics, data.has_singles, not data.emitter.is_free)
        return [name for name in names if name not in held_zeros(self.known)]

    def _settings(self, how_many: int, inserted: bool) -> Settings:
        axes: Sequence[str] = [*self.bench.analysers, *self._controls, *(roles.PREPARATION if inserted else ())]
        fixed = self.known.resting()
        if self._prepares:
            slide = self.bench.mount("prep_slide", roles.Slide).positions
            fixed["prep_slide"] = slide.inserted if inserted else slide.removed
        return self.draw(axes, how_many, fixed)

    def _problem(self, found: BenchFit) -> str | None:
        emitter, values = self.known.emitter, found.values
        problem = verdict.misfit(found)
        if emitter.is_free:
            spectrum = np.linalg.eigvalsh(emitter.emitted(self.known.optics, values, {}))
            is_faint = spectrum[-1] < 0.6 or spectrum[0] < -0.25
        else:
            is_faint = abs(values["source.both_opposite"]) > 0.05
        if not problem and (is_faint or max(v for name, v in values.items() if name.endswith(".leak")) > 0.1):
            problem = "the counts have too little contrast."
        hint = "" if emitter.is_free or self._controls else " If it is always entangled, say so, as in --state Phi+."
        advice = (
            f"Check the senses and the plates' order in the bench file, and that the source emits {emitter.stated}."
        )
        return problem and f"{problem} {advice}{hint}"

    def _vagueness(self, found: BenchFit) -> str | None:
        optics = self.known.optics
        # An entangled state is the same when both preparation arms are turned alike, so their zeros need not be known.
        judged = self.bench.analysers if self.known.emitter.is_free else tuple(self.bench.axes)
        zeros = [zero_name(role) for role in judged if zero_name(role) in found.fit.values]
        if vague := [
            name for name in zeros if found.fit.error(name) > _WORST_ERROR * unknowns.kind_of(optics, name).matters
        ]:
            return (
                f"the counts leave {', '.join(vague)} too uncertain, even with up to {MOST_STRETCH} times the dwell. "
                "Use a longer --dwell, or more light."
            )
        return None
