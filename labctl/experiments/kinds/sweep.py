"""Step an axis, and plot the counts or the state."""

import math
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from labctl import flags
from labctl.analysis import shapes
from labctl.analysis.arranging import counts_of
from labctl.analysis.estimate import FitSettings, estimate
from labctl.analysis.pointarrays import PairCounts
from labctl.analysis.runs import RunModel
from labctl.analysis.shapes import Curve, SweepFit
from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.bench.motion import Motion, path_s
from labctl.errors import InputError, LabctlError, choose
from labctl.experiments.base import Draft, Light
from labctl.experiments.routine import Routine, RoutineResult, common_of
from labctl.experiments.setup import Setup
from labctl.optics.model import Optics
from labctl.optics.preparing import preparations, prepare
from labctl.optics.solve import dip_setting
from labctl.options import Flag
from labctl.records.entries import Ledger, Point, Step
from labctl.records.result import Result
from labctl.records.routinecounts import RoutineCounts
from labctl.sequencer.layout import Layout, Visit
from labctl.sequencer.planner import Plan, Planner
from labctl.sequencer.sequence import MAX_STEPS, load_sequence
from labctl.tomography import states
from labctl.tomography.measures import LEADING, MEASURES
from labctl.tomography.operators import Array
from labctl.views.formatting import brief, with_error

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

_POINTS, _TOMOGRAPHIES, _DWELL_S = 21, 5, 1.0
_MOST_POINTS = 10_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Sweep(RoutineResult):
    axis: str
    unit: str  # of the positions
    projector: str | None  # where it counted, or "dip" for the setting with the deepest dip; None with a sequence
    sequence: str | None
    caption: str  # what was measured at each position
    positions: list[float]
    counts: list[float]  # of the pair A-B; with a sequence, of the whole tomography
    fit: SweepFit | None
    results: list[Any]  # with a sequence, a `Result` for each value

    def rows(self) -> list[list[str]]:
        if not (self.results and self.curves):
            return []
        rows = [[self.x_label, *(curve.name for curve in self.curves)]]
        for n, x in enumerate(self.curves[0].x):
            rows.append([f"{x:g}", *(with_error(curve.y[n], curve.error[n] or None) for curve in self.curves)])
        return rows

    def draw(self, figure: "Figure") -> None:
        super().draw(figure)
        # The title goes above the legend, which a single curve does not have.
        figure.axes[0].set_position((0.11, 0.14, 0.87, 0.67 if self.curves[1:] else 0.73))
        figure.axes[0].set_title(brief(self.caption, 95), loc="left", size=9, pad=24 if self.curves[1:] else 6)


@dataclass(frozen=True)
class AxisSweep(Routine[Sweep]):
    """Step an axis, and count at the projector ``at`` or take the tomography ``sequence`` at each value."""

    axis: Annotated[
        str, Flag("AXIS", "Such as hwp_a, delay, or a further axis of the bench.", choices=lambda bench: bench.axes)
    ]
    start: Annotated[float, Flag("START", "The first position, in the axis's own unit.", label="From")]
    stop: Annotated[float, Flag("STOP", "The last position.", label="To")]
    _: KW_ONLY
    points: Annotated[int | None, Flag("N", "By default 21, or 5 with a sequence.", (2, _MOST_POINTS))] = None
    at: Annotated[str | flags.Ket | None, Flag("PROJECTOR", "By default HH or, for the delay, the dip.")] = None
    sequence: Annotated[
        flags.SequenceName | None, Flag("S", "Take this tomography at each value.", examples=flags.bundled_sequences)
    ] = None

    def analysis_flags(self) -> tuple[str, ...]:
        return ("calibration",) if self.sequence is None else ("calibration", "target", "method")

    @property
    def values(self) -> list[float]:
        points = self.points or (_POINTS if self.sequence is None else _TOMOGRAPHIES)
        return [round(value, 9) for value in np.linspace(self.start, self.stop, points).tolist()]

    def draft(self, setup: Setup) -> Draft:
        if self.start == self.stop:
            raise InputError("A sweep must go from one position to another, but its two ends are the same.")
        axis, at = choose("axis of this bench", self.axis, setup.bench.axes), self.at
        sweep = replace(self.aimed(setup), axis=axis, at=None if at is None else states.as_text(at))
        draft = Routine.draft(sweep, setup)
        if self.sequence is None:
            is_idle = self.target and (axis != "delay" or at is not None)
            return replace(draft, notes=["The target plays no part in a sweep of counts."] if is_idle else [])
        planner = sweep._planner(setup)
        sequence = planner.sequence
        return replace(
            draft,
            experiment=replace(sweep, sequence=sequence.name),
            files={"sequence.yaml": sequence.file.text},
            notes=sequence.settings.notes,
            for_analysis={"protocols": list(sequence.protocols), "drift_degree": planner.drift_degree},
        )

    def steps(self, setup: Setup, start: Mapping[str, float]) -> list[Step]:
        bench, steps, prepared = setup.bench, [], self._prepared(setup.optics)
        for value in (self.start, self.stop, *self.values):
            bench.check({self.axis: value})
        each = [self._setting(setup.optics)] if self.sequence is None else self._planner(setup).plan(start).steps
        if len(each) * len(self.values) > MAX_STEPS:
            raise InputError(f"This sweep has more than the limit of {MAX_STEPS} steps.")
        for number, value in enumerate(self.values):
            # Going back the way we came needs no long move.
            for step in each[::-1] if number % 2 else each:
                positions = step.positions | prepared | {self.axis: value}
                steps.append(replace(step, id=f"{number}.{step.id}", positions=positions))
        seconds = path_s(bench.motions, start, [step.positions for step in steps]).round(4).tolist()
        return [replace(step, motion_s=motion_s) for step, motion_s in zip(steps, seconds, strict=True)]

    def light(self, run: RunModel, plan: Plan) -> Light | None:
        # A sweep of any other axis may rightly change the light, or put it out.
        return super().light(run, plan) if self.axis in ("delay", *run.optics.bench.analysers) else None

    def _prepared(self, optics: Optics) -> dict[str, float]:
        """Several settings make a state. If one of their axes is swept, prefer one that the sweep passes through."""
        if not (self.state and self.axis in optics.bench.preparers):
            return prepare(optics, self.state)
        middle, reach = (self.start + self.stop) / 2, abs(self.stop - self.start) / 2
        settings = preparations(optics, self.state, {self.axis: middle})
        return min(settings, key=lambda at: round(max(abs(at[self.axis] - middle) - reach, 0), 3))

    def _planner(self, setup: Setup) -> Planner:
        assert self.sequence is not None
        if self.at:
            raise InputError("Give either --at or --sequence.")
        if self.axis in (*setup.bench.analysers, *roles.MODE):
            raise InputError(f"A tomography sets {self.axis} itself, so it cannot be swept with a sequence.")
        sequence = load_sequence(self.sequence, setup.beside, dwell_s=self.dwell)
        if sequence.settings.precision or sequence.settings.recentre:
            raise InputError("A sweep needs a sequence with fixed steps, so without precision or recentre.")
        planner = Planner(sequence, setup.optics, self.state or self.target, {})
        if planner.warnings:
            raise InputError(planner.warnings[0])
        return planner

    def _dip_state(self, bench: Bench) -> str | None:
        """Return the state whose dip is looked for, if this is a sweep for the dip."""
        if self.axis == "delay" and bench.has_bell_mode and not self.at:
            return self.state or self.target or bench.layout.source_state or "Phi+"
        return None

    def _setting(self, optics: Optics) -> Step:
        """Return the step that is repeated. For the delay, it is by default where the state's dip is deepest."""
        layout, dwell_s = Layout(optics, {}), self.dwell or _DWELL_S
        if state := self._dip_state(optics.bench):
            setting = dip_setting(optics, states.parse(state))
            options = layout.bell_options(setting)
            visit = Visit("dip", "bell", dwell_s, options)
        else:
            visit = layout.visit(states.canonical(self.at or "HH"), dwell_s)
        # The table's setting, so that the curve does not depend on where the plates happened to stand.
        return layout.steps([replace(visit, purpose="sweep")], {}, table=True)[0]

    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> Sweep:
        groups = dict[int, list[Point]]()
        for point in ledger.taken:
            groups.setdefault(int(point.step.id.split(".")[0]), []).append(point)
        taken, common = {number: groups[number] for number in sorted(groups)}, self.common(run, ledger)
        found = self._counts(run.optics, taken) if self.sequence is None else self._states(run, ledger, taken, fit)
        common["warnings"] += found.pop("warnings")
        if fit.target:
            common["target"] = fit.target.name
        bench = run.optics.bench
        projector = None if self.sequence else "dip" if self._dip_state(bench) else states.canonical(self.at or "HH")
        caption, unit = self._caption(bench, projector, common["target"]), bench.motions[self.axis].unit
        found["finding"] += f" {caption}."
        return Sweep(
            **common,
            **found,
            x_label=f"{self.axis} ({unit})",
            axis=self.axis,
            unit=unit,
            projector=projector,
            sequence=None if self.sequence is None else str(self.sequence),
            caption=caption,
            positions=[self.values[number] for number in taken],
            counts=[sum(point.reading.coincidences for point in points) for points in taken.values()],
        )

    def _caption(self, bench: Bench, projector: str | None, target: str | None) -> str:
        if projector is None:
            return f"Tomography by the sequence {self.sequence}" + f", with the fidelity to {target}" * bool(target)
        if state := self._dip_state(bench):
            return f"Counted in Bell mode, at the setting with the deepest dip for {state}"
        if not states.is_product(projector):
            return f"Counted in Bell mode, at the projector {projector}"
        turning = f", from which {self.axis} alone was turned" if self.axis in bench.analysers else ""
        return f"Counted at the projector {states.in_brief(projector)}{turning}"

    def _counts(self, optics: Optics, taken: Mapping[int, list[Point]]) -> dict[str, Any]:
        found: dict[str, Any] = {"y_label": "Coincidences/s", "results": []}
        if not (points := [each[0] for each in taken.values()]):
            return found | {"finding": "There are no counts.", "curves": [], "fit": None, "warnings": []}
        x, counts = np.array([point.read_back[self.axis] for point in points]), PairCounts.of(optics, points)
        motion, fitted, sought = optics.bench.motions[self.axis], None, None
        if self.axis == "delay":
            fitted, sought = shapes.dip(x, counts), "dip"
        elif self.axis == "compensator" or (self.axis in optics.elements and motion.unit == "deg"):
            # A quarter-wave plate has two harmonics. A half-wave plate repeats twice as fast as a polariser.
            period = 90.0 if "hwp" in self.axis else optics.period(self.axis)
            fitted, sought = shapes.sinusoid(x, counts, period, (1, 2) if "qwp" in self.axis else (1,)), "sinusoid"
        drawn = shapes.curve(points[0].step.shown, x, counts, fitted)
        highest = (
            f"The highest rate, {max(drawn.y):.0f}/s, is with {self.axis} at {motion.show(x[np.argmax(drawn.y)])}."
        )
        finding = _fit_in_words(fitted.summary, self.axis, _unit(motion)) if fitted else highest
        return found | _about_fit(x, counts, fitted, sought) | {"finding": finding, "curves": [drawn]}

    def _states(
        self, run: RunModel, ledger: Ledger, taken: Mapping[int, list[Point]], fit: FitSettings
    ) -> dict[str, Any]:
        results: list[Result | None] = []
        for points in taken.values():
            part = copy(ledger)
            part.events = []  # What befell the whole run is said once.
            part.points = {point.step.id: point for point in points}
            results.append(None)
            with suppress(LabctlError):
                results[-1] = estimate(run.dataset(part), None, fit)
        states_at = {self.values[number]: result for number, result in zip(taken, results, strict=True) if result}
        curves = [
            Curve(
                name=MEASURES[name],
                x=list(states_at),
                y=[getattr(result, name) for result in states_at.values()],
                error=[result.errors[name] if result.errors else 0.0 for result in states_at.values()],
            )
            for name in LEADING
            if states_at and (fit.target or run.manifest.target or name != "fidelity")
        ]
        unit, places = _unit(run.optics.bench.motions[self.axis]), dict[str, list[str]]()
        for value, result in states_at.items():
            for text in result.warnings:
                places.setdefault(text, []).append(f"{value:g}{unit}")
        warnings = [f"At {', '.join(values)}: {text}" for text, values in places.items()]
        warnings += [
            f"At {self.values[n]:g}{unit}, the counts give no state." for n in taken if self.values[n] not in states_at
        ]
        finding = "There is no state."
        if curves:
            best = int(np.argmax((first := curves[0]).y))
            highest = with_error(first.y[best], first.error[best] or None)
            finding = f"The highest {first.name.lower()}, {highest}, is with {self.axis} at {first.x[best]:g}{unit}."
        return {
            "y_label": "Value",
            "results": results,
            "fit": None,
            "warnings": warnings,
            "finding": finding,
            "curves": curves,
        }


def dip_of(table: RoutineCounts, target: str | None) -> Sweep:
    """Analyse a lab's own table as a sweep of the delay is."""
    x, counts, common = table.settings["position"], counts_of(table), common_of(table, "sweep", target)
    fitted = shapes.dip(x, counts)
    about = _about_fit(x, counts, fitted, "dip")
    common["warnings"] += about["warnings"]
    if fitted and np.abs(x - fitted.summary["centre"]).max() < fitted.summary["fwhm"]:
        common["warnings"].append(
            "The positions reach neither of the dip's shoulders, so its visibility rests on a Gaussian shape and may "
            "be wrong. The trough of an interference fringe looks the same."
        )
    if fitted:
        common["notes"].append("The fit is a Gaussian, and its width is the full width at half depth (FWHM).")
    if not table.unit:
        common["notes"].append("The file does not give the unit of its positions. The centre and the width are in it.")
    unit = f" {table.unit}".rstrip()
    return Sweep(
        **common,
        finding=_fit_in_words(fitted.summary, table.axis, unit) if fitted else "There is no clear dip.",
        x_label=table.axis,
        y_label=table.y_label,
        curves=[shapes.curve("dip", x, counts, fitted)],
        axis="delay",
        unit=table.unit,
        projector="dip",
        sequence=None,
        caption="Coincidences against the delay",
        positions=x.tolist(),
        counts=table.counts.tolist(),
        fit=about["fit"],
        results=[],
    )


def _about_fit(x: Array, counts: PairCounts, fitted: shapes.Fitted | None, sought: str | None) -> dict[str, Any]:
    if fitted:
        of_its_shape = shapes.about_a_triangle(x, counts, fitted) if sought == "dip" else []
        return {"fit": fitted.summary, "warnings": [*of_its_shape, *fitted.warnings("The counts")]}
    unclear = f"These counts show no clear {sought}. Try a wider range or more points."
    return {"fit": None, "warnings": [unclear] if sought else []}


def _fit_in_words(fit: SweepFit, axis: str, unit: str) -> str:
    errors = fit.errors
    visibility = f"Visibility {abs(fit.visibility):.3f} ± {errors['visibility']:.3f}."
    if fit.model == "sinusoid":
        return f"{visibility} The maximum is with {axis} at {fit.maximum_at:.2f} ± {errors['maximum_at']:.2f}{unit}."
    assert fit.fwhm
    # A lab's own table may be in any unit, so the figures go down to the first digit of the centre's error.
    digits = max(-math.floor(math.log10(max(errors["centre"], 1e-5 * fit.fwhm))), 4 if unit == " mm" else 0)
    form = f".{digits}f" if digits < 9 else ".3g"
    centre, width = (f"{fit[name]:{form}} ± {errors[name]:{form}}{unit}" for name in ("centre", "fwhm"))
    return f"{visibility} The {'dip' if fit.visibility > 0 else 'peak'} is at {centre}, and {width} wide."


def _unit(motion: Motion) -> str:
    """Return an axis's unit as it follows a number."""
    return {"deg": "°", "slot": ""}.get(motion.unit, f" {motion.unit}")
