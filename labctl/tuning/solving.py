"""Tuning to a state: survey, solve, count near the target until little is left to gain, and confirm."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any, NoReturn

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.analysis.runs import RunModel
from labctl.errors import LabctlError
from labctl.optics.parameters import optics_for_moving
from labctl.optics.quantities import CURVE, REACH
from labctl.records.entries import Ledger, Point, Step
from labctl.sequencer.engine import Engine
from labctl.tomography import states
from labctl.tomography.uncertainty import approximate_p_value
from labctl.tuning import confirmation, design
from labctl.tuning.aiming import Aim
from labctl.tuning.fitting import Observations, PathFit
from labctl.tuning.lightpath import LightPath
from labctl.tuning.stages import AIM, CONFIRM, SURVEY, Estimate, FitSummary, Stage

DWELL_S = 0.7
_OUTCOME = "outcome"  # the last decision: which stage gave the setting, and whether its fresh counts bore that out
_DARK = "dark "  # begins the key of each attempt that lost the light

# The fidelity that may be expected to be lost: at the target with the usual dwell, and for the states asked for later.
_GOAL, _GOAL_ELSEWHERE = 5e-4, 0.008
_NOT_AS_EXPECTED = 0.015  # by which the fresh fidelity may fall short, beyond the errors

_GLANCE = 8  # settings, which show whether there is light and how much
_ENOUGH_PAIRS, _MOST_STRETCH = 50, 30  # at a typical setting, and how many times the dwell may be lengthened for that
# In settings. The first has one more for each unknown of the source, and then fixes fibres in one place.
_FIRST_SURVEY, _MORE_SURVEY = 19, 8
_BY_CHANCE = 1e-4  # Counts that vary less surely than this with the setting are no polarized light.
_BREAK_S = 300.0  # Fibres may have wandered in so long.
_MOST_SURVEYS, _MOST_AIMS, _ATTEMPTS = 7, 5, 2


def outcome(ledger: Ledger) -> tuple[Stage, bool] | None:
    """Return the last stage of a tuning that is over, and whether it was confirmed."""
    stored = ledger.decisions.get(_OUTCOME)
    return stored and (Stage.from_json(ledger.decisions[stored["stage"]]), stored["is_confirmed"])


@dataclass(frozen=True)
class Tuner:
    path: LightPath
    target: str
    has_frame: bool
    dwell_s: float
    began_at: Mapping[str, float]  # the axes whose positions were known at the start, and the frame as it was
    prepared_at: Mapping[str, float]  # the same for the setting that `--state` would have chosen for the target

    def outline(self, start: Mapping[str, float]) -> list[Step]:
        """Return steps that take about as long as the real ones will, if the light is bright enough."""
        survey = design.survey(self.path, {}, self._first_survey, start, self.dwell_s, seed=0)
        aiming = [replace(step, dwell_s=6 * self.dwell_s) for step in survey[1 : 1 + 2 * design.STOPS]]
        fresh = confirmation.steps(self.path.optics, states.parse(self.target), {}, aiming[-1].positions, self.dwell_s)
        return [*survey, *aiming, *fresh]

    def run(self, engine: Engine, run: RunModel) -> None:
        """If the fresh counts fall short of what was solved for, the light has changed, and all is done once more."""
        attempt = 0
        for tries_left in reversed(range(_ATTEMPTS)):
            attempt += 1
            while f"{_DARK}{attempt}" in engine.ledger.decisions:  # One that lost the light is passed over.
                attempt += 1
            key, last = self._attempt(engine, attempt)
            is_confirmed = self._confirm(engine, run, attempt, last, f"{key} confirmed")
            if is_confirmed or not tries_left:
                break
            engine.observer.say("The fresh counts fall short of what was solved for, so the tuning starts again.")
        engine.station.move(last.positions)  # A campaign's look at the light may have come last.
        engine.decide(_OUTCOME, lambda: {"stage": key, "is_confirmed": is_confirmed})

    @property
    def _first_survey(self) -> int:
        """With second detectors each setting tells at least twice as much, and a few will do."""
        return _FIRST_SURVEY + len(self.path.of_source()) if len(self.path.bench.pairs) == 1 else 2 * _GLANCE

    def _attempt(self, engine: Engine, attempt: int) -> tuple[str, Stage]:
        """Take one stage after another. Return the confirmation's key in the journal, and its stage."""
        stages, points = list[Stage](), list[Point]()
        while True:
            number = f"{attempt}.{len(stages) + 1}"
            stage = Stage.from_json(
                engine.decide(f"stage {number}", partial(self._next, engine, stages, points, number))
            )
            if stage.kind == CONFIRM:
                engine.tally.close(design.PURPOSE)
                return f"stage {number}", stage
            stages.append(stage)
            latest = engine.take(stage.steps)
            points += latest
            # A few settings may look alike by chance, so only the first two stages, together, must show polarization.
            if self._true_pairs(latest) <= 0 or (len(stages) == 2 and _is_steady(points)):
                self._stop_in_the_dark(engine, attempt)

    def _confirm(self, engine: Engine, run: RunModel, attempt: int, stage: Stage, key: str) -> bool:
        """Take a confirmation and judge it. If a break has made its counts stale before that, take it once more."""

        def take() -> list[Point]:
            points = engine.take(stage.steps)
            if self._true_pairs(points) <= 0 or _is_steady(points):
                self._stop_in_the_dark(engine, attempt)
            return points

        points = take()
        is_judged = key in engine.ledger.decisions
        if not is_judged and _longest_break_s(points, engine.station.clock.now()) > _BREAK_S:
            engine.observer.say("The light may have changed in the break, so the confirmation starts again.")
            engine.void([point.step.id for point in points], "a break came in the confirmation")
            points = take()
        return bool(engine.decide(key, partial(self._bears_out, run, engine.ledger, stage, points)))

    def _stop_in_the_dark(self, engine: Engine, attempt: int) -> NoReturn:
        """Nobody knows when the light went, so this whole attempt is marked as dark. Resuming begins another."""
        engine.decide(f"{_DARK}{attempt}", lambda: True)
        engine.station.move({role: x for role, x in self.began_at.items() if role in self.path.bench.preparers})
        raise LabctlError(
            "There are no pairs to tune with, or none that follow the analysers, so the source is back as it was. "
            "Check the light or, if that is very dim, start again with a longer --dwell."
        )

    def _true_pairs(self, points: Sequence[Point]) -> float:
        return PointArrays(self.path.bench, points).sure_pairs(self.path.optics)

    def _next(self, engine: Engine, stages: Sequence[Stage], points: Sequence[Point], number: str) -> dict[str, Any]:
        start, seed = engine.station.positions(), zlib.crc32(number.encode())
        if len(stages) >= 2:
            stage = self._after_fitting(stages, points, start, seed)
        else:
            how_many, dwell_s = self._after_glance(engine, points) if stages else (_GLANCE, self.dwell_s)
            stage = Stage(
                kind=SURVEY, steps=design.survey(self.path, {}, how_many, start, dwell_s, seed), dwell_s=dwell_s
            )
        return replace(stage, steps=[replace(step, id=f"{number}.{step.id}") for step in stage.steps]).to_json()

    def _after_glance(self, engine: Engine, points: Sequence[Point]) -> tuple[int, float]:
        """Return the settings and the dwell for the rest of the first survey. A far too short glance is wasted."""
        stretch = min(max(_ENOUGH_PAIRS * len(points) / self._true_pairs(points), 1), _MOST_STRETCH)
        if stretch > 2:
            engine.observer.say(f"The counts are low, so each setting gets {stretch:.0f} times as long.")
        return self._first_survey - (_GLANCE if stretch < 3 else 0), round(stretch * self.dwell_s, 3)

    def _after_fitting(
        self, stages: Sequence[Stage], points: Sequence[Point], start: Mapping[str, float], seed: int
    ) -> Stage:
        """Survey while the path is in doubt, then aim while enough is left to gain, and then confirm."""
        last, kinds, path = stages[-1], [each.kind for each in stages], self.path
        fits = Observations(path, points).solutions(last.guesses, last.reach, searches=last.kind == SURVEY)
        best = fits[0]
        stage = replace(last, guesses=[(each.fibres, each.fit.values) for each in fits], reach=self._reach(last, best))
        values = best.fit.values | stage.reach
        aim = Aim(path, values, states.parse(self.target), last.setting or self.began_at, self.has_frame)

        # No counting makes up for what the model lacks, so a stray amplitude s raises each goal to the order of s².
        is_in_doubt = best.is_lost or aim.loss_elsewhere(fits) > max(_GOAL_ELSEWHERE, 10 * best.stray**2)
        goal = max(_GOAL * DWELL_S / self.dwell_s, best.stray**2 / 2)
        if is_in_doubt and kinds.count(SURVEY) < _MOST_SURVEYS:
            steps = design.survey(path, values, _MORE_SURVEY, start, stage.dwell_s, seed)
            return replace(stage, kind=SURVEY, steps=steps)

        stage = replace(stage, setting=aim.best())
        worth = aim.worth(stage.setting, best.fit)
        left_to_gain = float(np.trace(worth @ best.fit.covariance))
        if left_to_gain > goal and kinds.count(AIM) < _MOST_AIMS:
            steps = design.telling(path, values, best.fit, worth, stage.positions, start, stage.dwell_s, goal, seed)
            return replace(stage, kind=AIM, steps=steps)

        framed = optics_for_moving(path.bench, {**path.stated, **stage.frame})
        resting = stage.positions | path.bench.slide_inserted
        steps = confirmation.steps(framed, states.parse(self.target), resting, start, stage.dwell_s)
        summary = self._summary(aim, best, [*stages, stage], points, left_to_gain, is_settled=left_to_gain <= 2 * goal)
        return replace(stage, kind=CONFIRM, steps=steps, summary=summary)

    def _reach(self, last: Stage, best: PathFit) -> dict[str, float]:
        """Send a compensator further if it turns out to be too weak to go through every phase."""
        if not (usual := self.path.compensators_range({})):
            return {}
        slope = abs(1 + best.fit.values[CURVE[0]] / 180)  # over the bench file's
        return {REACH: max(last.reach.get(REACH, usual[REACH]), 0.9 * usual[REACH] / max(slope, 0.3))}

    def _summary(
        self,
        aim: Aim,
        best: PathFit,
        stages: Sequence[Stage],
        points: Sequence[Point],
        left_to_gain: float,
        is_settled: bool,
    ) -> FitSummary:
        def judged(setting: Mapping[str, float]) -> Estimate:
            return Estimate(min(max(aim.fidelity(setting), 0.0), 1.0), aim.fidelity_error(setting, best.fit))

        *earlier, last = stages
        return FitSummary(
            before=judged(self.began_at) if aim.covers(self.began_at) else None,
            as_prepared=judged(self.prepared_at) if aim.covers(self.prepared_at) else None,
            on_the_way=[judged(each.setting) for each in earlier if each.kind == AIM],
            at_the_end=judged(last.setting),
            losses=aim.losses(last.setting),
            left_to_gain=left_to_gain,
            is_settled=is_settled,
            is_poor=best.is_poor,
            errors={name: best.fit.error(name) for name in best.fit.values},
            fitted_counts={
                each.step.id: round(mean, 2)
                for each, mean in zip(points, best.fit.expected[:, 0].tolist(), strict=True)
            },
        )

    def _bears_out(self, run: RunModel, ledger: Ledger, last: Stage, points: Sequence[Point]) -> bool:
        """Tell whether the fresh fidelity is as high as the fit expects, with no turn left that could be undone."""
        assert last.summary
        fresh = confirmation.result_of(
            RunModel(run.folder, frame=last.frame), ledger, points, self.target, resamples=60
        )
        fidelity, error, expected = fresh["fidelity"], fresh["errors"].fidelity, last.summary.at_the_end
        shortfall = expected.value - fidelity - 3 * math.hypot(expected.error, error)
        left_to_turn = fresh["best_local_fidelity"] - fidelity - last.summary.losses["plates"] - 3 * error
        return bool(max(shortfall, left_to_turn) < _NOT_AS_EXPECTED)


def _is_steady(points: Sequence[Point]) -> bool:
    """Tell whether the pair A-B counted at one rate whatever the setting, as a mere background does."""
    counts, seconds = np.array([(point.reading.coincidences, point.seconds) for point in points], float).T
    means = seconds * max(counts.sum(), 1) / seconds.sum()
    return approximate_p_value(float(np.sum((counts - means) ** 2 / means)), len(points) - 1) > _BY_CHANCE


def _longest_break_s(points: Sequence[Point], now: datetime) -> float:
    """Return the longest time since the first of some points in which the bench neither moved nor counted."""
    # The wait for someone to turn a plate counts as motion, though they may have gone to lunch.
    most_motion_s = 3 * float(np.median([point.motion_s for point in points]))
    spans = sorted(
        (point.middle_s - point.seconds / 2 - min(point.motion_s, most_motion_s), point.middle_s + point.seconds / 2)
        for point in points
    )
    begins = [began for began, _ in spans[1:]] + [now.timestamp()]
    return max(began - ended for began, (_, ended) in zip(begins, spans, strict=True))
