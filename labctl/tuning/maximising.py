"""Maximising a figure over some axes: the climb, as steps and decisions in the journal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.analysis.runs import RunModel
from labctl.bench.motion import path_s
from labctl.errors import InputError, LabctlError
from labctl.optics.model import Optics
from labctl.optics.solve import usable
from labctl.records.entries import Point, Step
from labctl.sequencer.engine import Engine
from labctl.tomography.operators import Array
from labctl.tuning.climbing import Climb, Ground, Heights, Summit
from labctl.tuning.design import PURPOSE
from labctl.tuning.merits import Merit, Score

DWELL_S = 1.0
OUTCOME = "summit"  # the key of the last decision
TRIAL = "trial "  # begins the key of each place and its score
_ENOUGH_PAIRS, _MOST_STRETCH = 80, 10  # in a step, and how many times the dwell may be lengthened for that
_DARK_PAIRS = 8  # Fewer than this are no light.
_LONGER = 3.0  # the dwell of the last trials, in those of the climb
_LOOKS, _MOST_SEARCHES = 13, 4  # places in one search of the ranges, for each axis
# In errors. The source may have drifted since the first count, so only a large gain is believed without another.
_DOUBTFUL, _CLEAR, _BEYOND_DRIFT = 2.0, 3.0, 6.0
_RECENT_S = 300.0

Ranges = Mapping[str, tuple[float, float] | None]  # each axis, with the range that the user has given it, if any


class Trial(NamedTuple):
    place: Array
    score: Score
    at_s: float  # by the clock


def ground_of(optics: Optics, ranges: Ranges) -> Ground:
    columns = []
    for role, given in ranges.items():
        motion = optics.bench.motions[role]
        # A move that goes backward overshoots by the backlash, and must not leave the range even then.
        low, high = usable(replace(motion, limits=given or motion.limits))
        longest = (high - low) / 3
        if role == "compensator" or (role in optics.elements and motion.unit == "deg"):
            longest = min(longest, optics.period(role) / 5)  # Further on, the light only repeats itself.
        shortest = min(4 * motion.tolerance, longest / 3)
        first = (high - low) / (2 * _LOOKS if given else 1000)
        columns.append((low, high, shortest, np.clip(first, shortest, longest), longest))
    return Ground(*np.array(columns, float).T)


def outline(optics: Optics, merit: Merit, ranges: Ranges, dwell_s: float, start: Mapping[str, float]) -> list[Step]:
    """Return about as many steps as an ordinary climb takes."""
    ground, one = ground_of(optics, ranges), merit.steps(optics, start, dwell_s)
    stride = np.minimum(10 * ground.first, ground.longest)
    foot = np.clip(
        [start.get(role, optics.bench.motions[role].home) for role in ranges], ground.low, ground.high - stride
    )
    places = (foot + stride * (number % 2) for number in range(5 + 15 * len(ranges)))
    return _timed(optics, start, [_placed(optics, step, ranges, place) for place in places for step in one])


class Maximiser:
    def __init__(self, engine: Engine, run: RunModel, merit: Merit, ranges: Ranges, dwell_s: float) -> None:
        self._engine, self._run, self._merit, self._dwell_s = engine, run, merit, dwell_s
        self._axes, self._ground = list(ranges), ground_of(run.optics, ranges)
        self._is_ranged = np.array([given is not None for given in ranges.values()])
        self._ranges = np.array([given or (-math.inf, math.inf) for given in ranges.values()]).T
        self._brightest: Trial | None = None
        self._trials = 0
        self._stretch, self._most_pairs = 1.0, 0.0  # of the dwell, and the most in one step of the usual dwell

    def run(self) -> None:
        known, ground = self._run.known_at_start(), self._ground
        self._refuse_if_realigned(known)
        stood = np.array([known.get(role, math.nan) for role in self._axes])
        is_unknown, is_outside = np.isnan(stood), (stood < self._ranges[0]) | (stood > self._ranges[1])
        middle = (ground.low + ground.high) / 2
        first = self._trial(np.where(is_unknown, middle, stood))  # what the end must beat

        looks = self._look([self._trial(np.where(is_outside, middle, first.place)) if is_outside.any() else first])
        if (looks[-1].place == first.place).all():  # It was dim, and has been counted again for longer.
            first = looks[-1]
        summit = Climb(self._heights, ground, self._as_heights(looks)).to_top(first.place, self._merit.goal)
        before, after = self._start_and_end(first, summit)
        outcome = {
            "began": before.place.tolist(),
            "place": after.place.tolist(),
            "before": before.score,
            "after": after.score,
            "is_settled": summit.is_settled,
            "idle": self._named(summit.is_idle),
            "at_edge": self._named(~summit.is_idle & self._is_at_edge(after.place)),
            "outside": self._named(is_outside & (after.place == before.place)),
            "unknown": self._named(is_unknown),
        }
        stored = self._engine.decide(OUTCOME, lambda: outcome)
        self._engine.tally.close()
        self._engine.station.move(dict(zip(self._axes, stored["place"], strict=True)))

    def _look(self, looks: list[Trial]) -> list[Trial]:
        """Go on from the first look: search the ranges if that is called for, and lengthen the dwell if all is dim."""
        # A lone axis is quickly searched, and may have several peaks.
        for number in range(_MOST_SEARCHES if self._is_ranged.all() else 0):
            if max(each.score.pairs for each in looks) < _DARK_PAIRS or (number == 0 and len(self._axes) == 1):
                looks += [self._trial(place) for place in self._spread_out(number)]
        self._adapt_dwell()
        if self._stretch >= 2:
            looks.append(self._trial(self._as_heights(looks).highest().places[0], needs_light=True))
        return looks

    def _spread_out(self, number: int) -> Array:
        """Return places that fill the ranges evenly, and lie between those of the earlier searches."""
        from scipy.stats import qmc  # slow to import

        axes, ground = len(self._axes), self._ground
        shares = qmc.Halton(axes, scramble=False).fast_forward(number * _LOOKS * axes).random(_LOOKS * axes)
        return np.asarray(ground.low + shares[shares[:, 0].argsort()] * (ground.high - ground.low))

    def _adapt_dwell(self) -> None:
        self._stretch = min(max(_ENOUGH_PAIRS / max(self._most_pairs, 1), 1), _MOST_STRETCH)

    def _start_and_end(self, first: Trial, summit: Summit) -> tuple[Trial, Trial]:
        """The end is the start again, unless the summit is clearly higher."""
        if summit.is_higher is False:
            return first, self._trial(first.place, _LONGER)
        top = self._trial(summit.place, _LONGER)
        if _is_beyond_drift(top, first):
            return first, top
        again = self._trial(first.place, _LONGER)
        # Two counts cannot show a gain of a few percent, so there the parabola is believed unless they deny it.
        is_upheld = summit.is_higher and not again.score.is_above(top.score, _DOUBTFUL)
        if is_upheld or top.score.is_above(again.score, _CLEAR):
            return again, self._trial(summit.place, _LONGER)
        return again, again

    def _heights(self, places: Array, longer: float) -> Heights:
        self._adapt_dwell()
        return self._as_heights([self._trial(place, longer) for place in places])

    def _as_heights(self, trials: Sequence[Trial]) -> Heights:
        values, errors = np.array([self._merit.height(each.score) for each in trials]).T
        return Heights(np.array([each.place for each in trials]), values, errors)

    def _trial(self, place: Array, longer: float = 1.0, needs_light: bool = False) -> Trial:
        self._trials, engine = self._trials + 1, self._engine
        points = engine.take(engine.decide_steps(f"steps {self._trials}", partial(self._steps_at, place, longer)))
        stored = engine.decide(f"{TRIAL}{self._trials}", partial(self._scored, points, needs_light))
        trial = Trial(np.array(stored["place"]), Score(*stored["score"]), points[-1].middle_s)
        usual_pairs = trial.score.pairs * self._dwell_s / sum(point.seconds for point in points)
        if usual_pairs > self._most_pairs:
            self._most_pairs, self._brightest = usual_pairs, trial
        return trial

    def _steps_at(self, place: Array, longer: float) -> list[Step]:
        optics, start = self._run.optics, self._engine.station.positions()
        steps = self._merit.steps(optics, start, max(round(longer * self._stretch * self._dwell_s, 3), 0.001))
        if self._merit.name == "visibility" and self._trials % 2 == 0:  # Going back the way we came needs no long move.
            steps.reverse()
        placed = [_placed(optics, step, self._axes, place) for step in steps]
        return _timed(optics, start, [replace(step, id=f"{self._trials}.{step.id}") for step in placed])

    def _scored(self, points: Sequence[Point], needs_light: bool) -> dict[str, Any]:
        """If there is no light where some is needed, stop in such a way that resuming measures again."""
        as_listed = sorted(points, key=lambda point: int(point.step.id.split(".")[1]))
        score, known = self._merit.score(self._run, self._engine.ledger, as_listed), self._run.known_at_start()
        if score.pairs < _DARK_PAIRS and (needs_light or self._has_lost_light()):
            self._engine.void([point.step.id for point in points], "there was no light")
            self._engine.station.move({role: known[role] for role in self._axes if role in known})
            search = "other ranges or a longer --dwell" if self._is_ranged.all() else "a --range for each axis"
            raise LabctlError(f"There are no pairs to climb from. Check the light, or start again with {search}.")
        return {"place": [points[0].step.positions[role] for role in self._axes], "score": score}

    def _has_lost_light(self) -> bool:
        """A place may rightly be dark, so look again at the brightest so far."""
        if not self._brightest or self._most_pairs * self._stretch < _ENOUGH_PAIRS / 2:
            return False
        ledger, optics = self._engine.ledger, self._run.optics
        number = len(ledger.points) + len(ledger.voided)
        steps = [
            replace(step, id=f"probe{number}.{step.id}", purpose="probe")
            for step in self._steps_at(self._brightest.place, 1)
        ]
        return (
            PointArrays(optics.bench, [self._engine.measure(step) for step in steps]).sure_pairs(optics) < _DARK_PAIRS
        )

    def _refuse_if_realigned(self, known: Mapping[str, float]) -> None:
        """On resuming, an axis may be at its start, or anywhere between the last trial and the next."""
        ledger, station = self._engine.ledger, self._engine.station
        chosen = [value["steps"][0]["positions"] for key, value in ledger.decisions.items() if key.startswith("steps ")]
        readings = station.readings()
        for role in [role for role in self._axes if chosen and role not in station.unhomed]:
            motion, now = station.bench.motions[role], readings[role]
            sent = [at[role] for at in [known, *chosen][-2:] if role in at]
            play = 2 * motion.tolerance + self._run.optics.bench.motions[role].backlash
            if (
                now is None
                or min(sent) - play <= now <= max(sent) + play
                or motion.is_at(now, known.get(role, math.inf))
            ):
                continue
            self._engine.record("disturbed", axes=self._axes)  # A campaign then leaves them as they are.
            raise InputError(
                f"{role} has been moved to {motion.show(now)} since this tuning was stopped, so its counts may no "
                "longer hold, and resuming would undo that move. Start a new tuning."
            )

    def _is_at_edge(self, place: Array) -> Array:
        ground = self._ground
        return np.asarray(np.minimum(np.abs(place - ground.low), np.abs(ground.high - place)) < ground.shortest)

    def _named(self, which: Array) -> list[str]:
        return [role for role, is_meant in zip(self._axes, which, strict=True) if is_meant]


def _is_beyond_drift(top: Trial, first: Trial) -> bool:
    """Tell whether a gain is too large to be the source's doing. In a dark first count, the light may have been off."""
    is_recent, has_doubled = top.at_s - first.at_s < _RECENT_S, top.score.value > 2 * abs(first.score.value)
    is_clear = first.score.pairs >= _DARK_PAIRS and top.score.is_above(first.score, _BEYOND_DRIFT)
    return is_clear and (is_recent or has_doubled)


def _placed(optics: Optics, step: Step, axes: Iterable[str], place: Array) -> Step:
    here = dict(zip(axes, place.tolist(), strict=True))
    places = ", ".join(optics.bench.motions[role].show(x) for role, x in here.items())
    return replace(step, positions={**step.positions, **here}, purpose=PURPOSE, label=f"{step.shown} at {places}")


def _timed(optics: Optics, start: Mapping[str, float], steps: Sequence[Step]) -> list[Step]:
    seconds = path_s(optics.bench.motions, start, [step.positions for step in steps]).round(4).tolist()
    return [replace(step, motion_s=motion_s) for step, motion_s in zip(steps, seconds, strict=True)]
