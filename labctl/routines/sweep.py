"""Stepping one axis, with a count or a whole tomography at each value."""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from labctl.analysis.estimate import FitSettings, estimate
from labctl.analysis.runs import RunModel
from labctl.bench import roles
from labctl.bench.motion import path_s
from labctl.errors import InputError, LabctlError, choose
from labctl.optics.solve import dip_setting, prepare
from labctl.records.entries import Ledger, Point, Step
from labctl.records.result import Result
from labctl.records.routines import Curve, Sweep
from labctl.routines import shapes
from labctl.routines.routine import PairCounts, Routine
from labctl.sequencer.layout import Layout, Visit
from labctl.sequencer.planner import Planner
from labctl.sequencer.sequence import MAX_STEPS
from labctl.tomography import states

_POINTS, _TOMOGRAPHIES, _DWELL_S = 21, 5, 1.0


class AxisSweep(Routine):
    @cached_property
    def axis(self) -> str:
        return choose("axis of this bench", self.order.axis or "", self.optics.bench.axes)

    @cached_property
    def values(self) -> list[float]:
        order = self.order
        assert order.start is not None and order.stop is not None
        if order.start == order.stop:
            raise InputError("A sweep needs a start and a stop that differ.")
        values = np.linspace(order.start, order.stop, order.points or (_TOMOGRAPHIES if self.sequence else _POINTS))
        return [round(value, 9) for value in values.tolist()]

    def steps(self, start: Mapping[str, float]) -> list[Step]:
        bench, steps = self.optics.bench, []
        ends = self.values[0], self.values[-1]
        for value in (*ends, *self.values):
            bench.check({self.axis: value})
        each = self._tomography(start) if self.sequence else [self._setting(start)]
        if len(each) * len(self.values) > MAX_STEPS:
            raise InputError(f"This sweep has more than the limit of {MAX_STEPS} steps.")
        if self.state and self.axis in bench.preparers:
            # Several settings make the state. Prefer one that the sweep passes through.
            tried = [prepare(self.optics, self.state, {self.axis: x}) for x in np.linspace(*ends, 5).tolist()]
            near = min(tried, key=lambda at: abs(at[self.axis] - sum(ends) / 2))
            each = [replace(step, positions=step.positions | near) for step in each]
        for number, value in enumerate(self.values):
            # Going back the way we came needs no long move.
            for step in each[::-1] if number % 2 else each:
                steps.append(replace(step, id=f"{number}.{step.id}", positions=step.positions | {self.axis: value}))
        seconds = path_s(bench.motions, start, [step.positions for step in steps]).round(4).tolist()
        return [replace(step, motion_s=motion_s) for step, motion_s in zip(steps, seconds, strict=True)]

    def _tomography(self, start: Mapping[str, float]) -> list[Step]:
        assert self.sequence
        if self.order.at:
            raise InputError("Give either --at or --sequence.")
        if self.axis in (*self.optics.bench.analysers, *roles.MODE):
            raise InputError(f"A tomography sets {self.axis} itself, so it cannot be swept with a sequence.")
        if self.sequence.settings.precision or self.sequence.settings.recentre:
            raise InputError("A sweep needs a sequence with fixed steps, so without precision or recentre.")
        planner = Planner(self.sequence, self.optics, self.state)
        if planner.warnings:
            raise InputError(planner.warnings[0])
        return planner.plan(start).steps

    def _setting(self, start: Mapping[str, float]) -> Step:
        """Return the step that is repeated. For the delay, it is by default where the state's dip is deepest."""
        optics, dwell_s = self.optics, self.order.dwell_s or _DWELL_S
        layout = Layout(optics, prepare(optics, self.state, start) if self.state else {})
        if self.axis == "delay" and optics.bench.has_bell_mode and not self.order.at:
            setting = dip_setting(optics, states.parse(self.state or optics.bench.layout.source_state or "Phi+"))
            options = layout.options("bell", np.array([[setting[role] for role in optics.bench.analysers]]))
            visit = Visit("dip", "bell", dwell_s, options)
        else:
            visit = layout.visit(states.canonical(self.order.at or "HH"), dwell_s)
        # The table's setting, so that the curve does not depend on where the plates happened to stand.
        return layout.steps([replace(visit, purpose="sweep")], {}, table=True)[0]

    def analyse(self, model: RunModel, ledger: Ledger, resamples: int) -> Sweep:
        groups: dict[int, list[Point]] = {}
        for point in ledger.points.values():
            if point.step.purpose != "probe":
                groups.setdefault(int(point.step.id.split(".")[0]), []).append(point)
        taken = {number: groups[number] for number in sorted(groups)}
        found = self._states(model, ledger, taken, resamples) if self.sequence else self._counts(taken)
        return Sweep(
            **self.common(model, ledger),
            **found,
            x_label=f"{self.axis} ({self.optics.bench.motions[self.axis].unit})",
            axis=self.axis,
            positions=[self.values[number] for number in taken],
            counts=[sum(point.reading.coincidences for point in points) for points in taken.values()],
        )

    def _counts(self, taken: Mapping[int, list[Point]]) -> dict[str, Any]:
        found: dict[str, Any] = {"y_label": "Coincidences/s", "results": [], "fit": None, "warnings": []}
        if not (points := [each[0] for each in taken.values()]):
            return found | {"finding": "There are no counts.", "curves": []}
        x, counts = np.array([point.read_back[self.axis] for point in points]), PairCounts.of(self.optics, points)
        motion, fitted = self.optics.bench.motions[self.axis], None
        is_plate = self.axis == "compensator" or (self.axis in self.optics.elements and motion.unit == "deg")
        if self.axis == "delay":
            fitted = shapes.dip(x, counts)
        elif is_plate:
            # A quarter-wave plate has two harmonics. A half-wave plate repeats twice as fast as a polariser.
            period = 90.0 if "hwp" in self.axis else self.optics.period(self.axis)
            fitted = shapes.sinusoid(x, counts, period, (1, 2) if "qwp" in self.axis else (1,))
        drawn = shapes.curve(points[0].step.projector[:30], x, counts, fitted)
        finding = f"The highest rate, {max(drawn.y):.0f}/s, is at {motion.show(x[np.argmax(drawn.y)])}."
        if fitted:
            fit, errors = fitted.summary, fitted.summary.errors
            finding = f"Visibility {abs(fit.visibility):.3f} ± {errors['visibility']:.3f}."
            if fit.model == "dip":
                shape = "dip" if fit.visibility > 0 else "peak"
                finding += f" The {shape} is at {fit.centre:.4f} ± {errors['centre']:.4f} mm,"
                finding += f" and {fit.fwhm:.4f} ± {errors['fwhm']:.4f} mm wide."
            else:
                finding += f" The maximum is at {fit.maximum_at:.2f} ± {errors['maximum_at']:.2f} {motion.unit}."
            found |= {"fit": fit, "warnings": fitted.warnings("The counts")}
        elif self.axis == "delay" or is_plate:
            found["warnings"] = [
                f"These counts show no clear {'sinusoid' if is_plate else 'dip'}. Try a wider range or more points."
            ]
        return found | {"finding": finding, "curves": [drawn]}

    def _states(
        self, model: RunModel, ledger: Ledger, taken: Mapping[int, list[Point]], resamples: int
    ) -> dict[str, Any]:
        results: list[Result | None] = []
        for points in taken.values():
            part = copy(ledger)
            part.points = {point.step.id: point for point in points}
            results.append(None)
            with suppress(LabctlError):
                results[-1] = estimate(
                    model.dataset(part), None, FitSettings(model.manifest.method, resamples=resamples)
                )
        states_at = {self.values[number]: result for number, result in zip(taken, results, strict=True) if result}
        curves = [
            Curve(
                name=name.capitalize(),
                x=list(states_at),
                y=[getattr(result, name) for result in states_at.values()],
                error=[result.errors[name] if result.errors else 0.0 for result in states_at.values()],
            )
            for name in ("fidelity", "purity", "concurrence")
            if states_at and (self.state or name != "fidelity")
        ]
        places: dict[str, list[str]] = {}
        for value, result in states_at.items():
            for text in result.warnings:
                places.setdefault(text, []).append(f"{value:g}")
        warnings = [f"At {', '.join(values)}: {text}" for text, values in places.items()]
        warnings += [
            f"At {self.values[n]:g}, the counts give no state." for n in taken if self.values[n] not in states_at
        ]
        finding = "There is no state."
        if curves:
            best = int(np.argmax((first := curves[0]).y))
            highest = f"{first.y[best]:.3f} ± {first.error[best]:.3f}"
            finding = f"The highest {first.name.lower()}, {highest}, is at {first.x[best]:g}."
        return {
            "y_label": "Value",
            "results": results,
            "fit": None,
            "warnings": warnings,
            "finding": finding,
            "curves": curves,
        }
