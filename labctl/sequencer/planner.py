"""Sequence + bench + calibration → a plan, which is plain data."""

import math
import random
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, ClassVar, Self

import numpy as np

from labctl.bench.benchfile import Bench
from labctl.errors import InputError
from labctl.files.durable import read_json
from labctl.files.text import bundled
from labctl.optics.model import Optics
from labctl.optics.solve import dip_setting
from labctl.records.entries import Step
from labctl.records.keyed import Keyed
from labctl.records.runfolder import RunFolder
from labctl.sequencer import recentre
from labctl.sequencer.bases import merge_bases
from labctl.sequencer.layout import Layout, Visit
from labctl.sequencer.sequence import Sequence, load_sequence
from labctl.tomography import states
from labctl.tomography.measurements import projector, what_is_missing

FORMAT, VERSION = "labctl-plan", 1
_MAX_DRIFT_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Plan(Keyed):
    """Times leave out homing. With a precision, the steps are the first pass, and more follow up to the limit."""

    header: ClassVar[dict[str, Any]] = {"format": FORMAT, "version": VERSION}

    sequence: str
    bench: str
    order: str
    state: str | None
    motion_s: float
    counting_s: float
    total_s: float
    listed_motion_s: float  # of the listed order with one fixed setting for each projector
    saved_s: float
    time_limit_s: float | None
    warnings: list[str]
    steps: list[Step]
    is_outline: bool = False  # whether the steps only stand for others like them, which are chosen on the way

    @property
    def axes(self) -> set[str]:
        """The axes that it moves."""
        return {role for step in self.steps for role in step.positions}

    @classmethod
    def of(cls, name: str, bench: Bench, steps: list[Step], state: str | None, is_outline: bool = False) -> Self:
        """Return the plan of steps whose order is given."""
        motion_s = round(sum(step.motion_s for step in steps), 3)
        return cls(
            sequence=name,
            bench=bench.name,
            order="listed",
            state=state,
            motion_s=motion_s,
            counting_s=round(sum(step.dwell_s for step in steps), 6),
            total_s=round(sum(step_s(bench, step) for step in steps), 3),
            listed_motion_s=motion_s,
            saved_s=0.0,
            time_limit_s=None,
            warnings=[],
            steps=steps,
            is_outline=is_outline,
        )


def step_s(bench: Bench, step: Step) -> float:
    return step.motion_s + step.dwell_s + bench.counter.overhead_s(step.dwell_s)


def stored_plan(folder: RunFolder) -> Plan:
    """Return a run's steps, with as much of the rest as taking them needs."""
    path, manifest, bench = folder.path / "plan.json", folder.manifest, folder.bench_file.bench
    if manifest.kind == "calibration" and not path.exists():  # Those of format version 1 have none.
        return Plan.of(manifest.name, bench, [], manifest.state, is_outline=True)
    stored = read_json(path, FORMAT, VERSION)
    try:
        steps = [Step.from_json(step) for step in stored["steps"]]
    except (KeyError, TypeError):
        raise InputError(f"{path} is damaged.") from None
    plan = Plan.of(manifest.name, bench, steps, manifest.state, stored.get("is_outline", False))
    return replace(plan, time_limit_s=stored.get("time_limit_s"))


class Planner:
    """Making one checks that the bench can do all that is asked, before any device is opened."""

    def __init__(self, sequence: Sequence, optics: Optics, state: str | None, fixed: Mapping[str, float]) -> None:
        """``state`` is what the light is expected to be in, and ``fixed`` holds the axes that prepare it."""
        self.sequence, self.optics, self.state = sequence, optics, state
        precision = sequence.settings.precision
        if precision and precision.tailor and optics.dip and optics.bench.has_bell_mode:  # It may add Bell steps.
            fixed = {**fixed, "delay": optics.dip.centre_mm}
        self._layout, self._groups = Layout(optics, fixed), []
        for wanted in sequence.wanted:
            visits = []
            for one in wanted:
                with sequence.file.blaming(*one.keys):
                    visits.append(self._visit(one.projector, one.dwell_s, "scan", one.protocol))
            self._groups.append(merge_bases(self._layout, visits))
        with sequence.file.blaming("reference"):
            self._reference = self._reference_visit()
        with sequence.file.blaming("recentre"):
            self._probes = self._recentring_visits()
        labels = dict.fromkeys(one.projector for group in sequence.wanted for one in group)
        missing = what_is_missing(np.array([projector(label) for label in labels]))
        self.warnings = [f"These projectors cannot determine the state: {missing}"] if missing else []
        if precision:
            if missing:
                raise sequence.file.error(self.warnings[0], "precision")
            if precision.fidelity_error and not state:
                raise sequence.file.error("needs a state to aim at. Give --target.", "precision", "fidelity_error")

    @property
    def projectors(self) -> set[str]:
        visits = [*(visit for group in self._groups for visit in group), *filter(None, [self._reference])]
        return {visit.projector for visit in visits}

    def plan(self, start: Mapping[str, float], seed: int | None = 0) -> Plan:
        settings, bench = self.sequence.settings, self.optics.bench
        listed = self._layout.steps(self._visits("listed", start, seed), start, table=True)
        steps = listed
        if settings.order != "listed":
            steps = self._layout.steps(self._visits(settings.order, start, seed), start)
        motion_s, listed_s = (round(sum(step.motion_s for step in route), 3) for route in (steps, listed))
        if settings.order == "shortest" and listed_s < motion_s:
            steps, motion_s = listed, listed_s
        plan = Plan.of(self.sequence.name, bench, steps, self.state)
        limit_s = settings.precision.time_limit_s if settings.precision else None
        if limit_s and plan.total_s > limit_s:
            message = f"the first pass alone takes {plan.total_s:.0f} s."
            raise self.sequence.file.error(message, "precision", "time_limit_s")
        return replace(
            plan,
            order=settings.order,
            listed_motion_s=listed_s,
            saved_s=round(listed_s - motion_s, 3),
            time_limit_s=limit_s,
            warnings=self.warnings,
        )

    @property
    def drift_degree(self) -> int:
        """How many terms of drift the revisits can support."""
        settings, references = self.sequence.settings, 0
        if settings.reference:
            visits = sum(map(len, self._groups)) * settings.repeats * settings.passes
            references = math.ceil(visits / settings.reference.every) + 1
        return min(max(references, settings.passes) - 1, _MAX_DRIFT_DEGREE)

    def _visits(self, order: str, start: Mapping[str, float], seed: int | None) -> list[Visit]:
        settings, one_round = self.sequence.settings, list[Visit]()
        for group in self._groups:
            if order == "shortest" and len(self._groups) > 1 and one_round:
                start = self._layout.steps(one_round, start)[-1].positions
            one_round += self._layout.shortest(group, start) if order == "shortest" else group
        visits, generator = [], random.Random(seed)
        for number in range(settings.repeats * settings.passes):
            if order == "random":
                visits += generator.sample(one_round, len(one_round))
            else:
                # Going back the way we came needs no long move, and cancels a steady drift.
                visits += one_round[::-1] if order == "shortest" and number % 2 else one_round
        if self._reference and settings.reference:
            every = settings.reference.every
            blocks = (visits[n : n + every] for n in range(0, len(visits), every))
            visits = [self._reference, *(visit for block in blocks for visit in (*block, self._reference))]
        if self._probes:
            # In a listed or random order Bell steps are scattered, and once in a round is enough.
            runs, visits, due = groupby(visits, lambda visit: visit.mode), [], 0
            for mode, run in runs:
                if mode == "bell" and len(visits) >= due:
                    visits, due = visits + self._probes, len(visits) + len(one_round)
                visits += run
        return visits

    def _visit(self, name: str, dwell_s: float, purpose: str, protocol: str | None = None) -> Visit:
        try:
            return self._layout.visit(name, dwell_s, purpose, protocol)
        except InputError as refusal:
            cause = str(refusal) if name in str(refusal) else f"{name} cannot be measured: {refusal}"
            raise InputError(cause + self._alternatives(), cause=refusal.cause) from None

    def _alternatives(self) -> str:
        """Name the bundled sequences that are within the bench's reach, if some others are not."""
        names, working = list(bundled("labctl.sequences")), []
        for name, path in bundled("labctl.sequences").items():
            with suppress(InputError):
                for one in load_sequence(path).wanted[0]:
                    self._layout.visit(one.projector, one.dwell_s)
                working.append(name)
        return f" This bench can run: {', '.join(working)}." if 0 < len(working) < len(names) else ""

    def _reference_visit(self) -> Visit | None:
        reference, visits = self.sequence.settings.reference, self._groups[0]
        if reference is None:
            return None
        name = reference.projector
        if name is None:
            if self.state is None:
                raise InputError("name a bright projector here, or give --target so that one can be chosen.")
            name = brightest(self.state, [v.projector for v in visits if v.mode == "local"] or [visits[0].projector])[0]
        return self._visit(states.canonical(name), reference.dwell_s or max(v.dwell_s for v in visits), "reference")

    def _recentring_visits(self) -> list[Visit]:
        if not self.sequence.settings.recentre:
            return []
        state = self.state or self.optics.bench.layout.source_state
        if "delay" not in self.optics.bench.axes:
            raise InputError(f"the bench {self.optics.bench.name} has no delay stage.")
        if state is None:
            raise InputError("finding the dip needs the state. Give --target.")
        setting = dip_setting(self.optics, states.parse(state))
        options = self._layout.bell_options(setting)
        probe = Visit("dip", "bell", min(recentre.DWELL_S, self._groups[0][0].dwell_s), options, "recentre")
        return [replace(probe, also={"delay": position}) for position in recentre.probe_positions(self.optics)]


def brightest(state: str, projectors: list[str]) -> list[str]:
    """Sort projectors by how much of a state they pass."""
    return sorted(projectors, key=lambda name: -round(float(projector(name) @ projector(state)), 6))
