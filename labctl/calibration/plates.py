"""Each plate's zero, retardance and wedge, and the detectors' flaws, from counts in local mode.

The analysers are counted first, with the preparation plates out of the beam: together, the two sets could be
turned against each other without changing any count. Each set has a survey at random settings, which finds the
zeros from nothing, and then settings that are chosen for what is still uncertain.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.calibration import search, unknowns, verdict
from labctl.calibration.benchfit import BenchFit, Data
from labctl.calibration.procedure import MOST_STRETCH, Knowledge, PartFit, Procedure
from labctl.calibration.tour import Tour
from labctl.errors import InputError
from labctl.optics.quantities import parameters_of, zero_name
from labctl.records.entries import Step
from labctl.sequencer.engine import Engine
from labctl.tomography.parameters import Parameter, Values

# How many settings are surveyed, and how many chosen. More cost moves; fewer let the search go astray.
_ANALYSIS = (44, 30)
_PREPARATION = (20, 30)
_TURNED_SKEW = 0.01  # waves: as much as a retardance may be out
_WORST_ERROR = 4  # in units of the error that matters, so 1° for a zero


def plate_axes(bench: Bench, with_preparation: bool = True) -> list[str]:
    """List the plates and the source's controls."""
    # Without a pump plate the reference is one state throughout, and the compensator stays where it is.
    controls = [role for role in roles.SOURCE_CONTROLS if role in bench.axes and "pump" in bench.axes]
    preparation = roles.PREPARATION if with_preparation and "prep_hwp_a" in bench.axes else ()
    return [*bench.analysers, *preparation, *controls]


def plate_values(bench: Bench) -> list[str]:
    """Name their values in the file. A preparation plate stands still in a scan, so its wedge is not among them."""
    names = unknowns.of_axes(bench, plate_axes(bench))
    return [name for name in names if not (name.startswith("prep_") and "wedge" in name)]


def for_frame(known: Knowledge, parameters: Sequence[Parameter]) -> list[Parameter]:
    """Widen the half-wave plates' skews if the frame is held, since it may then be turned by any angle."""
    is_turned = [known.emitter.is_free and each.name in ("hwp_a.skew_waves", "hwp_b.skew_waves") for each in parameters]
    return [
        replace(each, spread=_TURNED_SKEW, kind="") if turned and each.kind else each
        for each, turned in zip(parameters, is_turned, strict=True)
    ]


def held_zeros(known: Knowledge) -> list[str]:
    """Name the zeros that stay as they are, because a fitted state can be turned about the beam in their place."""
    return [zero_name(arm.elements[0].role) for arm in known.optics.analysers if known.emitter.is_free]


class Plates(Procedure):
    name = "plates"

    def __init__(self, known: Knowledge, dwell_s: float) -> None:
        bench = known.bench
        # Those of Bell mode were measured on top of the wedges that are about to be replaced.
        self._outdated = [name for name in unknowns.wedges_of_bell_mode(bench) if name in known.errors]
        super().__init__(known.forgetting(unknowns.flaws_of_axes(bench, plate_axes(bench)) + self._outdated), dwell_s)
        self._prepares = "prep_hwp_a" in self.bench.axes
        if self._prepares and "prep_slide" not in self.bench.axes:
            raise InputError(
                "The analysis plates are calibrated with the preparation plates out of the beam. Behind fibres they "
                "can stay: run labctl tune first, and give its file as --calibration. Otherwise add this device, to be "
                "asked to take them out (a campaign needs one with a motor): "
                "prep_slide: {driver: manual, kind: flipper, positions: {inserted: 1, removed: 2}}"
            )
        self.tour()  # It refuses limits that are too narrow.

    def outline(self) -> list[Step]:
        stages = [(self._tour(inserted=False), size) for size in _ANALYSIS]
        stages += [(self._tour(inserted=True), size) for size in _PREPARATION if self._prepares]
        return [step for tour, size in stages for step in self.sketch(tour, size)]

    def tour(self) -> Tour:
        return self._tour(inserted=self._prepares)

    def measure(self, engine: Engine) -> PartFit:
        emitter, start, bare = self.known.emitter, self.known.values, self._tour(inserted=False)
        if not self.survey(engine, "survey", bare, _ANALYSIS[0]):
            return PartFit(None, problem="there is no light. Check the source and the counter.")
        data = Data(self.bench, emitter, self.points)
        centres = search.find_zeros(data, start, bare.axes)
        if emitter.is_free:
            centres = search.hold_frame(data, centres, start)
        found = self._complete(engine, "analysis", bare, _ANALYSIS[1], centres, centres)
        if self._prepares and not self._problem(found):
            self.learn(found)
            tour = self._tour(inserted=True)
            data = Data(self.bench, emitter, self.visit(engine, "preparation", tour, _PREPARATION[0]))
            zeros = search.find_zeros(data, self.known.values, roles.PREPARATION)
            centres |= {name: value for name, value in zeros.items() if name.startswith("prep_")}
            found = self._complete(engine, "preparation", tour, _PREPARATION[1], centres, centres | found.fit.values)
        names = [*plate_values(self.bench), *self._of_detectors(found.data), *self._outdated]
        return PartFit(found, names, self._problem(found) or self._vagueness(found))

    def _complete(
        self, engine: Engine, label: str, tour: Tour, how_many: int, centres: Values, start: Values
    ) -> BenchFit:
        """Fit a survey, take the settings that it shows to be needed, and fit again."""
        first = self._fit(centres, start)
        if self._problem(first):
            return first
        sought = plate_values(self.bench) + self._of_detectors(first.data)
        self.visit_telling(engine, label, tour, how_many, first, sought)
        return self._fit(centres, first.values)

    def _fit(self, centres: Values, start: Values) -> BenchFit:
        data = Data(self.bench, self.known.emitter, self.points)
        return data.fit(start, for_frame(self.known, self.parameters(centres, self._sought(data))))

    def _sought(self, data: Data) -> list[str]:
        axes = plate_axes(self.bench, any(point.step.projector == "preparation" for point in data.points))
        names = unknowns.of_axes(self.bench, axes) + self._of_detectors(data)
        return [name for name in names if name not in held_zeros(self.known)]

    def _of_detectors(self, data: Data) -> list[str]:
        return unknowns.of_detectors(self.bench, data.has_singles, not data.emitter.is_free)

    def _tour(self, inserted: bool) -> Tour:
        fixed = self.known.resting()
        if self._prepares:
            slide = self.bench.mount("prep_slide", roles.Slide).positions
            fixed["prep_slide"] = slide.inserted if inserted else slide.removed
        return Tour(self.known.optics, tuple(plate_axes(self.bench, inserted)), fixed)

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
        hint = (
            ""
            if emitter.is_free or "pump" in self.bench.axes
            else " If it is always entangled, say so, as in --state Phi+."
        )
        advice = (
            f"Check the senses and the plates' order in the bench file, and that the source emits {emitter.stated}."
        )
        return problem and f"{problem} {advice}{hint}"

    def _vagueness(self, found: BenchFit) -> str | None:
        declared = parameters_of(self.bench)
        # An entangled state is the same when both preparation arms are turned alike, so their zeros need not be known.
        judged = self.bench.analysers if self.known.emitter.is_free else tuple(self.bench.axes)
        zeros = [zero_name(role) for role in judged if zero_name(role) in found.fit.values]
        if vague := [name for name in zeros if found.fit.error(name) > _WORST_ERROR * declared[name].matters]:
            return (
                f"the counts leave {', '.join(vague)} too uncertain, even with up to {MOST_STRETCH} times the dwell. "
                "Use a longer --dwell, or more light."
            )
        return None
