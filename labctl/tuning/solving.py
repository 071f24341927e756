"""Tuning to a state: survey, solve, count near the target until little is left to gain, and confirm."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.analysis.runs import RunModel
from labctl.errors import LabctlError
from labctl.optics.parameters import optics_for_moving
from labctl.optics.preparing import Controls
from labctl.optics.quantities import CURVE, FRAME, REACH
from labctl.records.entries import Point, Step
from labctl.sequencer.engine import Engine
from labctl.tomography import states
from labctl.tuning import confirmation, design
from labctl.tuning.aiming import Aim
from labctl.tuning.fitting import Evidence, Guess, Solution
from labctl.tuning.lightpath import LightPath

DWELL_S = 0.7
OUTCOME = "outcome"  # the key of the last decision
_GOAL = 5e-4  # the fidelity that may be expected to be lost at the target, with the usual dwell
_GOAL_ELSEWHERE = 0.008  # the same at other settings, for the states that `--state` will ask for later
_GLANCE, _ENOUGH_PAIRS, _MOST_STRETCH = 8, 50, 30  # The first settings show whether the dwell gives so many pairs.
_MORE_SURVEY, _LEAST_SPARE = 8, 7
_MOST_SURVEYS, _MOST_ROUNDS, _ATTEMPTS = 7, 5, 2
_NOT_AS_EXPECTED = 0.015  # of fidelity, beyond the errors


@dataclass(frozen=True, kw_only=True)
class Round:
    """What is decided after each stage, which is all that the next needs. ``stage`` is survey, aim or confirm."""

    stage: str
    steps: list[Step]
    dwell_s: float
    guesses: list[Guess] = field(default_factory=list)  # the likeliest first
    fixed: dict[str, float] = field(default_factory=dict)  # how far the compensator is sent
    setting: dict[str, float] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)  # for the report, once it goes to confirm

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        steps = [Step.from_json(step) for step in stored["steps"]]
        guesses = [(tuple(fibres), values) for fibres, values in stored["guesses"]]
        return cls(**{**stored, "steps": steps, "guesses": guesses})

    @property
    def frame(self) -> dict[str, float]:
        return {name: angle for name, angle in self.setting.items() if name.startswith(FRAME)}

    @property
    def positions(self) -> dict[str, float]:
        return {role: x for role, x in self.setting.items() if not role.startswith(FRAME)}


@dataclass(frozen=True)
class Solver:
    path: LightPath
    target: str
    has_frame: bool
    dwell_s: float
    began_at: Mapping[str, float]  # the axes whose positions were known at the start, and any earlier frame

    def outline(self, start: Mapping[str, float]) -> list[Step]:
        """Return steps that take about as long as the real ones will, if the light is bright enough."""
        survey = design.survey(self.path, {}, self._first_survey + design.STOPS, start, self.dwell_s, seed=0)
        near = [replace(step, dwell_s=6 * self.dwell_s) for step in survey[self._first_survey :]]
        ket, last = states.parse(self.target), survey[-1].positions
        return [
            *survey[: self._first_survey],
            *near,
            *confirmation.steps(self.path.optics, ket, {}, last, self.dwell_s),
        ]

    def run(self, engine: Engine, run: RunModel) -> None:
        """If the fresh counts fall short of what was solved for, the light has changed, and all is done once more."""
        for attempt in range(1, _ATTEMPTS + 1):
            key, last = self._attempt(engine, attempt)
            points = self._take(engine, last.steps)
            if engine.decide(f"{key} confirmed", lambda: self._is_confirmed(engine, run, last, points)):  # noqa: B023
                break
            if attempt < _ATTEMPTS:
                engine.observer.say("The fresh counts fall short of what was solved for, so the tuning starts again.")
        engine.station.move(last.positions)  # A campaign's look at the light may have come last.
        engine.decide(OUTCOME, lambda: key)

    @property
    def _first_survey(self) -> int:
        """Enough settings for the unknowns of fibres in one place, and some to spare."""
        counts = len(self.path.of_source()) + 8 + _LEAST_SPARE + 4
        return max(math.ceil(counts / min(len(self.path.bench.pairs), 2)), 2 * _GLANCE)

    def _attempt(self, engine: Engine, attempt: int) -> tuple[str, Round]:
        """Take every round before the confirmation, and return that one with its key."""
        rounds, points = list[Round](), list[Point]()
        while True:
            key = f"{attempt}.{len(rounds) + 1}"
            stored = engine.decide(f"round {key}", lambda: self._next(engine, rounds, points, key).to_json())  # noqa: B023
            rounds.append(latest := Round.from_json(stored))
            if latest.stage == "confirm":
                engine.tally.close(design.PURPOSE)
                return f"round {key}", latest
            points += self._take(engine, latest.steps)

    def _next(self, engine: Engine, rounds: Sequence[Round], points: Sequence[Point], key: str) -> Round:
        start, seed = engine.station.positions(), int(key.replace(".", ""))
        if not rounds:
            found = Round(
                stage="survey",
                steps=design.survey(self.path, {}, _GLANCE, start, self.dwell_s, seed),
                dwell_s=self.dwell_s,
            )
        elif len(rounds) == 1:
            dwell_s = self._stretched(engine, points)
            more = self._first_survey - _GLANCE * (dwell_s < 3 * self.dwell_s)
            found = Round(
                stage="survey", steps=design.survey(self.path, {}, more, start, dwell_s, seed), dwell_s=dwell_s
            )
        else:
            found = self._after_fitting(rounds, points, start, seed)
        return replace(found, steps=[replace(step, id=f"{key}.{step.id}") for step in found.steps])

    def _take(self, engine: Engine, steps: Sequence[Step]) -> list[Point]:
        """Take a round. One without light is set aside, so that it is taken again on resuming."""
        points = engine.take(steps)
        if self._true_pairs(points) <= 0:
            engine.void([step.id for step in steps], "there was no light")
            engine.station.move({role: x for role, x in self.began_at.items() if role in self.path.bench.preparers})
            raise LabctlError("There are no pairs to tune with, so the source is back as it was. Check the light.")
        return points

    def _true_pairs(self, points: Sequence[Point]) -> float:
        """Return the coincidences that are surely more than chance."""
        counted = PointArrays(self.path.bench, points)
        chance = counted.background(self.path.optics).sum()
        return float(counted.pairs.sum() - chance - 3 * math.sqrt(chance))

    def _stretched(self, engine: Engine, points: Sequence[Point]) -> float:
        stretch = min(max(_ENOUGH_PAIRS * len(points) / self._true_pairs(points), 1), _MOST_STRETCH)
        if stretch > 2:
            engine.observer.say(f"The counts are low, so each setting gets {stretch:.0f} times as long.")
        return float(round(stretch * self.dwell_s, 3))

    def _after_fitting(
        self, rounds: Sequence[Round], points: Sequence[Point], start: Mapping[str, float], seed: int
    ) -> Round:
        last, stages, path = rounds[-1], [each.stage for each in rounds], self.path
        solutions = Evidence(path, points).solutions(last.guesses, last.fixed, searches=last.stage == "survey")
        best, fixed = solutions[0], self._with_reach(last.fixed, solutions[0])
        values = best.fit.values | fixed
        decided = replace(last, guesses=[(each.fibres, each.fit.values) for each in solutions], fixed=fixed)
        aim = Aim(path, values, states.parse(self.target), last.setting or self.began_at, self.has_frame)
        is_lost = best.is_poor or best.spare_counts < _LEAST_SPARE
        is_lost = is_lost or (bool(path.bench.preparers) and aim.loss_elsewhere(solutions) > _GOAL_ELSEWHERE)
        if is_lost and stages.count("survey") < _MOST_SURVEYS:
            return replace(
                decided, stage="survey", steps=design.survey(path, values, _MORE_SURVEY, start, last.dwell_s, seed)
            )
        decided = replace(decided, setting=aim.best())
        worth, goal = aim.worth(decided.setting, best.fit), _GOAL * DWELL_S / self.dwell_s
        loss = float(np.sum(worth * best.fit.covariance))
        if loss > goal and stages.count("aim") < _MOST_ROUNDS:
            steps = design.telling(path, values, best.fit, worth, decided.positions, start, last.dwell_s, goal, seed)
            return replace(decided, stage="aim", steps=steps)
        framed = optics_for_moving(path.bench, {**path.stated, **decided.frame})
        resting = decided.positions | path.bench.slide_inserted
        steps = confirmation.steps(framed, states.parse(self.target), resting, start, last.dwell_s)
        summary = self._summary(aim, best, values, [*rounds, decided], points) | {
            "loss": loss,
            "is_settled": loss <= goal,
        }
        return replace(decided, stage="confirm", steps=steps, summary=summary)

    def _with_reach(self, fixed: Mapping[str, float], best: Solution) -> dict[str, float]:
        """Send a compensator further if it turns out to be too weak to go through every phase."""
        if not (usual := self.path.compensators_range({})):
            return {}
        gain = abs(1 + best.fit.values[CURVE[0]] / 180)
        return {REACH: max(fixed.get(REACH, usual[REACH]), 0.9 * usual[REACH] / max(gain, 0.3))}

    def _summary(
        self, aim: Aim, best: Solution, values: Mapping[str, float], rounds: Sequence[Round], points: Sequence[Point]
    ) -> dict[str, Any]:
        """Say what the last fit makes of each setting on the way, and what keeps the fidelity from 1."""

        def judged(setting: Mapping[str, float]) -> list[float]:
            return [min(max(aim.fidelity(setting), 0.0), 1.0), aim.fidelity_error(setting, best.fit)]

        before = dict.fromkeys(set(aim.names) - set(self.path.bench.preparers), 0.0) | dict(self.began_at)
        ranges = Controls(self.path.tuned(values), {}).ranges
        is_known = before.keys() >= set(aim.names) and all(
            lo <= before[role] <= hi for role, (lo, hi) in ranges.items()
        )
        free = Aim(self.path, values, states.parse(self.target), rounds[-1].setting, has_frame=True)
        turned = free.best()
        purest = float(np.linalg.eigvalsh(free.rho(turned))[-1])
        expected, at_best = judged(rounds[-1].setting), free.fidelity(turned)
        losses = {"entanglement": purest - at_best, "plates": at_best - aim.fidelity(rounds[-1].setting)}
        return {
            "before": judged(before) if is_known else None,
            "way": [judged(each.setting) for each in rounds[:-1] if each.stage == "aim"],
            "expected": expected,
            "losses": {name: max(loss, 0.0) for name, loss in losses.items()},
            "errors": {name: best.fit.error(name) for name in best.fit.values},
            "is_poor": best.is_poor,
            "fitted": dict(
                zip((point.step.id for point in points), best.fit.expected[:, 0].round(2).tolist(), strict=True)
            ),
        }

    def _is_confirmed(self, engine: Engine, run: RunModel, last: Round, points: Sequence[Point]) -> bool:
        framed = RunModel(run.folder, frame=last.frame)
        fresh = confirmation.result_of(framed, engine.ledger, points, self.target, resamples=60)
        (expected, error), losses, errors = last.summary["expected"], last.summary["losses"], fresh["errors"]
        shortfall = expected - fresh["fidelity"] - 3 * math.hypot(error, errors.fidelity)
        left_to_turn = fresh["best_local_fidelity"] - fresh["fidelity"] - losses["plates"] - 3 * errors.fidelity
        return bool(max(shortfall, left_to_turn) < _NOT_AS_EXPECTED)
