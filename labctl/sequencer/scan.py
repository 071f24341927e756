"""The procedure of a scan: its planned steps, re-centring the delay, and more counting toward a precision."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import count, groupby

from labctl.analysis.runs import RunModel
from labctl.errors import LabctlError
from labctl.records.entries import Point, Step
from labctl.sequencer import recentre
from labctl.sequencer.adaptive import Outlook
from labctl.sequencer.candidates import Candidates
from labctl.sequencer.engine import Engine
from labctl.sequencer.layout import Layout, fixed_positions
from labctl.sequencer.planner import step_s
from labctl.sequencer.sequence import Precision

_UNTRIED = 3000


class ScanProcedure:
    def __init__(self, engine: Engine, model: RunModel, steps: list[Step]) -> None:
        self._engine, self._model, self._optics, self._steps = engine, model, model.optics, steps
        self._shift_mm = 0.0

    def run(self) -> None:
        self._engine.expect(self._steps)
        for is_recentring, group in groupby(self._steps, lambda step: step.purpose == "recentre"):
            points = self._take(list(group))
            if is_recentring:
                self._shift_mm = self._engine.decide(f"shift {points[0].step.id}", partial(self._new_shift_mm, points))
        if self._model.manifest.precision:
            for number in count(1):
                if not (steps := self._engine.decide_steps(f"round {number}", partial(self._more_steps, number))):
                    break
                self._take(steps)

    def _take(self, steps: list[Step]) -> list[Point]:
        return self._engine.take([self._shifted(step) for step in steps] if self._shift_mm else steps)

    def _shifted(self, step: Step) -> Step:
        delay_mm = recentre.within_travel(self._optics, step.positions["delay"] + self._shift_mm)
        return replace(step, positions=step.positions | {"delay": delay_mm})

    def _new_shift_mm(self, points: list[Point]) -> float:
        if (centre := recentre.found_centre(self._optics, points)) is None:
            self._engine.event("warning", "Re-centring found no dip, so the delay stayed. Run: labctl calibrate dip")
            return self._shift_mm
        self._engine.event("recentred", f"The dip is at {centre:.4f} mm.")
        assert self._optics.dip
        return centre - self._optics.dip.centre_mm

    def _more_steps(self, number: int) -> list[Step]:
        engine, bench, manifest = self._engine, self._engine.station.bench, self._model.manifest
        precision, points = Precision.model_validate(manifest.precision), engine.ledger.points.values()
        goal = precision.fidelity_error or precision.trace_distance
        assert goal
        measured = engine.ledger.measured
        if sum(point.reading.total for point in measured) < 30:
            raise LabctlError("The first pass gave too few counts to aim from. Check the light, or raise first_pass_s.")
        candidates = Candidates(self._layout, measured, _UNTRIED * precision.tailor // len(bench.detectors) * 2, number)
        outlook = Outlook.of(self._model.rows(measured), precision, manifest.target, candidates.operators)
        if outlook.error <= goal:
            engine.event("precision", f"The precision is reached: {outlook.error:.2g}, for a target of {goal:g}.")
            return []
        left_s = precision.time_limit_s - sum(
            p.seconds + p.motion_s + bench.counter.overhead_s(p.seconds) for p in points
        )
        # Fewer stops lie further apart than those of the first pass.
        move_s = 1.25 * sum(step_s(bench, step) - step.dwell_s for step in self._steps[1:]) / len(self._steps)
        times = outlook.allot(goal, sum(point.seconds for point in measured), left_s, move_s)
        if steps := self._route(times, candidates, left_s, f"round{number}."):
            return steps
        engine.event(
            "warning", f"The time limit came first: the error is {outlook.error:.2g}, for a target of {goal:g}."
        )
        return []

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._optics, fixed_positions(self._steps[0]))

    def _route(self, times: dict[int, float], candidates: Candidates, left_s: float, prefix: str) -> list[Step]:
        if not times:
            return []
        layout, start = self._layout, self._engine.ledger.measured[-1].step.positions
        visits = [candidates.visit(number, seconds) for number, seconds in times.items()]
        steps = layout.steps(layout.shortest(visits, start, 0.2), start, prefix)
        counting_s = sum(times.values())
        spare_s = left_s - sum(step_s(self._engine.station.bench, step) for step in steps)
        if spare_s < 0:
            steps = [replace(s, dwell_s=int(10 * s.dwell_s * (1 + spare_s / counting_s)) / 10) for s in steps]
        return [step for step in steps if step.dwell_s > 0]
