"""From settings to visit to steps, each with a position for every axis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from labctl.bench import roles
from labctl.bench.motion import path_s
from labctl.optics.model import Optics
from labctl.optics.solve import Solver
from labctl.records.entries import Step
from labctl.sequencer.outcomes import further_projectors
from labctl.sequencer.route import Router
from labctl.tomography.operators import Array


@dataclass(frozen=True)
class Visit:
    projector: str
    mode: str
    dwell_s: float
    options: Array  # equivalent rows of positions of the layout's axes
    purpose: str = "scan"
    protocol: str | None = None
    also: Mapping[str, float] = field(default_factory=dict)  # positions of axes that the route leaves alone


def fixed_positions(step: Step) -> dict[str, float]:
    """Return where a step has every axis but the analysers, for laying out more steps beside it."""
    return {role: x for role, x in step.positions.items() if role not in (*roles.ANALYSIS, *roles.POLARISERS)}


class Layout:
    """Routes visits over some plates and the parts that set the mode. ``fixed`` axes stay put throughout."""

    def __init__(
        self, optics: Optics, fixed: Mapping[str, float], plates: Sequence[str] = (), whole_turns: bool = False
    ) -> None:
        """The plates are the analysers by default. With ``whole_turns`` no two of an analyser's positions are alike."""
        self.optics, self._fixed, self.solver = optics, fixed, Solver(optics)
        self._whole_turns = whole_turns
        self._mode_axes = [role for role in roles.MODE if role in optics.bench.axes]
        self._axes = [*(plates or optics.bench.analysers), *self._mode_axes]
        self._known: dict[str, tuple[str, Array]] = {}

    def visit(self, projector: str, dwell_s: float, purpose: str = "scan", protocol: str | None = None) -> Visit:
        if projector not in self._known:
            mode, settings = self.solver.settings(projector)
            self._known[projector] = mode, self.options(mode, settings)
        mode, options = self._known[projector]
        return Visit(projector, mode, dwell_s, options, purpose, protocol)

    def options(self, mode: str, settings: Array) -> Array:
        """Add the mode's positions to rows of plate positions."""
        positions = self.optics.mode_positions(mode)
        return np.hstack([settings, np.tile([positions[role] for role in self._mode_axes], (len(settings), 1))])

    def bell_options(self, setting: Mapping[str, float]) -> Array:
        """Return the options of a visit in Bell mode that has only this one setting of the analysers."""
        return self.options("bell", np.array([[setting[role] for role in self.optics.bench.analysers]]))

    def shortest(self, visits: Sequence[Visit], start: Mapping[str, float], effort: float = 1.0) -> list[Visit]:
        # Visits to one setting cost nothing between them, so they are routed as one.
        groups: dict[int, list[Visit]] = {}
        for visit in visits:
            groups.setdefault(id(visit.options), []).append(visit)
        stops = list(groups.values())
        return [
            visit for n in self._router(start).order([stop[0].options for stop in stops], effort) for visit in stops[n]
        ]

    def steps(
        self, visits: Sequence[Visit], start: Mapping[str, float], prefix: str = "", table: bool = False
    ) -> list[Step]:
        """Choose the quickest settings for this order or, with ``table``, one fixed setting for each projector."""
        router, stops = self._router(start), [visit.options for visit in visits]
        path = router.as_listed(stops) if table else router.settings(stops)
        resting = {mode: {**self._fixed, **self.optics.mode_positions(mode)} for mode in {v.mode for v in visits}}
        if self.optics.dip and "bell" in resting:  # It goes to the dip at the first step, and then stands still.
            resting = {mode: at | {"delay": self.optics.dip.centre_mm} for mode, at in resting.items()}
        analysers, elements = self.optics.bench.analysers, self.optics.elements
        # Steps at one setting share its dictionaries, or a long plan would fill the memory.
        known: dict[tuple[int, bytes], tuple[dict[str, float], dict[str, float], dict[str, str]]] = {}
        settings = []
        for visit, row in zip(visits, path, strict=True):
            if (key := (id(visit), row.tobytes())) not in known:
                at = {**dict(zip(self._axes, row.tolist(), strict=True)), **resting[visit.mode], **visit.also}
                angles = {role: round(float(elements[role].angle_deg(at[role])), 6) + 0.0 for role in analysers}
                known[key] = at, angles, self._further(visit, at)
            settings.append(known[key])
        seconds = path_s(self.optics.bench.motions, start, [at for at, _, _ in settings]).round(4).tolist()
        return [
            Step(
                id=f"{prefix}{n + 1}",
                projector=visit.projector,
                mode=visit.mode,
                dwell_s=visit.dwell_s,
                positions=at,
                angles=angles,
                motion_s=seconds[n],
                purpose=visit.purpose,
                protocol=visit.protocol,
                further=further,
            )
            for n, (visit, (at, angles, further)) in enumerate(zip(visits, settings, strict=True))
        ]

    def further(self, visit: Visit) -> list[dict[str, str]]:
        """Return the projectors of the pairs besides A-B, for each of a visit's options."""
        return [self._further(visit, dict(zip(self._axes, row, strict=True))) for row in visit.options.tolist()]

    def _further(self, visit: Visit, at: Mapping[str, float]) -> dict[str, str]:
        if len(self.optics.bench.pairs) == 1 or visit.purpose not in ("scan", "reference", "probe"):
            return {}
        return further_projectors(self.optics, visit.projector, visit.mode, at)

    def _period(self, role: str) -> float | None:
        if role in self._mode_axes:
            return None
        return 360.0 if self._whole_turns and role in self.optics.bench.analysers else self.optics.period(role)

    def _router(self, start: Mapping[str, float]) -> Router:
        motions = [self.optics.bench.motions[role] for role in self._axes]
        periods = [self._period(role) for role in self._axes]
        here = [start.get(role, motion.home) for role, motion in zip(self._axes, motions, strict=True)]
        return Router(motions, periods, np.array(here))
