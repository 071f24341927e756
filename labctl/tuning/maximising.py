"""Maximising a figure over some axes: the climb, as steps and decisions in the journal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labctl.analysis.runs import RunModel
from labctl.bench.motion import path_s
from labctl.errors import LabctlError
from labctl.optics.model import Optics
from labctl.optics.solve import usable
from labctl.records.entries import Step
from labctl.sequencer.engine import Engine
from labctl.tomography.operators import Array
from labctl.tuning.climbing import Climb, Heights
from labctl.tuning.design import PURPOSE
from labctl.tuning.merits import Merit, Score

DWELL_S = 1.0
OUTCOME = "summit"  # the key of the last decision
TRIAL = "trial "  # begins the key of each place and its score
_ENOUGH_PAIRS, _MOST_STRETCH, _DARK_PAIRS = 80, 10, 8
_LONGER = 3.0  # the dwell of the last measurements, in those of the climb
_FINEST = 4  # tolerances


class Maximiser:
    def __init__(
        self, optics: Optics, merit: Merit, ranges: Mapping[str, tuple[float, float] | None], dwell_s: float
    ) -> None:
        """``ranges`` has each axis, with the range that the user has given it, if any."""
        self._optics, self._merit, self._dwell_s, self.axes = optics, merit, dwell_s, list(ranges)
        motions = [optics.bench.motions[role] for role in ranges]
        # A move that goes backward overshoots by the backlash, and must not leave the range even then.
        within = [
            replace(each, limits=given or each.limits) for each, given in zip(motions, ranges.values(), strict=True)
        ]
        self._low, self._high = np.array([usable(each) for each in within], float).T
        self._finest = np.minimum([_FINEST * each.tolerance for each in motions], (self._high - self._low) / 8)
        self._is_ranged = np.array([given is not None for given in ranges.values()])
        self._trials = 0
        self._most_pairs: float | None = None  # in one step of the usual dwell

    def outline(self, start: Mapping[str, float]) -> list[Step]:
        """Return about as many steps as an ordinary climb takes."""
        here = dict(zip(self.axes, self._start(start).tolist(), strict=True))
        one = [self._placed(step, here) for step in self._merit.steps(self._optics, start, self._dwell_s)]
        return one * (10 + 14 * len(self.axes))

    def run(self, engine: Engine, run: RunModel, began_at: Mapping[str, float]) -> None:
        self._engine, self._run = engine, run
        start = self._start(began_at)
        stood = np.array([began_at.get(role, x) for role, x in zip(self.axes, start, strict=True)])
        first = self._look(start)
        summit = Climb(self._heights, self._low, self._high, self._finest, self._is_ranged).to_top(
            self._as_heights([first]), is_dark=first[1].pairs < _DARK_PAIRS
        )
        before = first[1] if (stood == start).all() else None
        end, score = self._trial(summit.place if summit.is_higher or before is None else stood, _LONGER)
        if (end != stood).any() and not (before and _is_above(score, before, errors=6)):
            # The source may have drifted, so a small gain is only believed beside a fresh count at the start.
            again, before = self._trial(stood, _LONGER)
            end, score = (again, before) if _is_above(before, score, errors=2.5) else self._trial(end, _LONGER)
        outcome = {
            "began": stood.tolist(),
            "place": end.tolist(),
            "before": before or score,
            "after": score,
            "is_settled": summit.is_settled,
            "idle": [role for role, is_idle in zip(self.axes, summit.is_idle, strict=True) if is_idle],
        }
        stored = engine.decide(OUTCOME, lambda: outcome)
        engine.tally.close()
        engine.station.move(dict(zip(self.axes, stored["place"], strict=True)))

    def _start(self, known: Mapping[str, float]) -> Array:
        """An axis that stands outside its range, or nobody knows where, starts in the middle."""
        stands = np.array([known.get(role, math.nan) for role in self.axes])
        is_inside = (self._low <= stands) & (stands <= self._high)
        return np.where(is_inside | (~self._is_ranged & np.isfinite(stands)), stands, (self._low + self._high) / 2)

    def _look(self, start: Array) -> tuple[Array, Score]:
        """Measure at the start and, if it is dim, again for longer. Darkness will do if there is a range to search."""
        first = self._trial(start)
        is_searched = first[1].pairs < _DARK_PAIRS and self._is_ranged.all()
        return first if is_searched or self._stretch < 2 else self._trial(start, is_needed=True)

    @property
    def _stretch(self) -> float:
        """By how much the dwell is lengthened, so that the brightest place so far would give enough pairs."""
        if self._most_pairs is None or (self._most_pairs < _DARK_PAIRS and self._is_ranged.all()):
            return 1.0
        return min(max(_ENOUGH_PAIRS / max(self._most_pairs, 1), 1), _MOST_STRETCH)

    def _heights(self, places: Array) -> Heights:
        return self._as_heights([self._trial(place) for place in places])

    def _as_heights(self, trials: Sequence[tuple[Array, Score]]) -> Heights:
        values, errors = np.array([self._merit.height(score) for _, score in trials]).T
        return Heights(np.array([place for place, _ in trials]), values, errors)

    def _trial(self, place: Array, longer: float = 1.0, is_needed: bool = False) -> tuple[Array, Score]:
        """Measure at one place. If the light ``is_needed`` and there is none, stop so that resuming measures again."""
        self._trials, engine = self._trials + 1, self._engine
        steps = engine.decide_steps(f"steps {self._trials}", lambda: self._steps_at(place, longer))
        at = [steps[0].positions[role] for role in self.axes]

        def scored() -> dict[str, Any]:
            score = self._merit.score(
                self._run, engine.ledger, sorted(points, key=lambda each: int(each.step.id.split(".")[1]))
            )
            if is_needed and score.pairs < _DARK_PAIRS:
                engine.void([step.id for step in steps], "there was no light")
                raise LabctlError(
                    "There are no pairs to climb from. Find some light by hand, or start again with a --range for "
                    "each axis."
                )
            return {"place": at, "score": score}

        points = engine.take(steps)
        score = Score(*engine.decide(f"{TRIAL}{self._trials}", scored)["score"])
        usual = score.pairs * self._dwell_s / sum(point.seconds for point in points)
        self._most_pairs = max(usual, self._most_pairs or 0.0)
        return np.array(at), score

    def _steps_at(self, place: Array, longer: float) -> list[Step]:
        start = self._engine.station.positions()
        steps = self._merit.steps(self._optics, start, max(round(longer * self._stretch * self._dwell_s, 3), 0.001))
        if self._merit.name == "visibility" and self._trials % 2 == 0:  # Going back the way we came needs no long move.
            steps.reverse()
        here = dict(zip(self.axes, place.round(6).tolist(), strict=True))
        steps = [replace(self._placed(step, here), id=f"{self._trials}.{step.id}") for step in steps]
        seconds = path_s(self._optics.bench.motions, start, [step.positions for step in steps]).round(4).tolist()
        return [replace(step, motion_s=motion_s) for step, motion_s in zip(steps, seconds, strict=True)]

    def _placed(self, step: Step, here: Mapping[str, float]) -> Step:
        motions = self._optics.bench.motions
        label = ", ".join(motions[role].show(x) for role, x in here.items()) if self._merit.name == "rate" else ""
        return replace(step, positions={**step.positions, **here}, purpose=PURPOSE, label=label)


def _is_above(one: Score, other: Score, errors: float) -> bool:
    return one.value - other.value > errors * math.hypot(one.error, other.error)
