"""Maximising a figure over some axes: the climb, as steps and decisions in the journal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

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
_CLEAR = 2.0  # the errors by which two counts must differ
_BEYOND_DRIFT = 3.0  # No source is taken to brighten so many times during a tuning.
_LIGHT_HAS_GONE = "The light has gone, so the axes are back where they began. Check the source."

Ranges = Mapping[str, tuple[float, float] | None]  # each axis, with the range that the user has given it, if any


class Trial(NamedTuple):
    place: Array
    score: Score
    was_put_off: bool  # for want of light, and taken on resuming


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
    """Return steps that take about as long as an ordinary climb: to and fro by a typical stride."""
    ground, one = ground_of(optics, ranges), merit.steps(optics, start, dwell_s)
    stride = np.minimum(10 * ground.first, ground.longest)
    stands = [start.get(role, optics.bench.motions[role].home) for role in ranges]
    near = np.clip(stands, ground.low, ground.high - stride)
    places = islice(cycle([near, near + stride]), 7 + 15 * len(ranges))
    return _timed(optics, start, [_placed(optics, step, ranges, place) for place in places for step in one])


class Maximiser:
    def __init__(self, engine: Engine, run: RunModel, merit: Merit, ranges: Ranges, dwell_s: float) -> None:
        self._engine, self._run, self._merit, self._dwell_s = engine, run, merit, dwell_s
        self._axes, self._ground = list(ranges), ground_of(run.optics, ranges)
        self._is_ranged = np.array([given is not None for given in ranges.values()])
        self._lows, self._highs = np.array([given or (-math.inf, math.inf) for given in ranges.values()]).T
        self._brightest = self._ground.low  # the place of the most pairs, once there are any
        self._trials = 0
        self._stretch, self._most_pairs = 1.0, 0.0  # of the dwell, and the most in one step of the usual dwell

    def run(self) -> None:
        known, ground = self._run.known_at_start(), self._ground
        self._refuse_if_realigned(known)
        stood = np.array([known.get(role, math.nan) for role in self._axes])
        is_unknown, is_outside = np.isnan(stood), self._is_outside(stood)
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
                looks += self._in_light(list(self._spread_out(number)), 1)
        self._adapt_dwell()
        if self._stretch >= 2:
            search = "other ranges or a longer --dwell" if self._is_ranged.all() else "a --range for each axis"
            if_dark = f"There are no pairs to climb from. Check the light, or start again with {search}."
            looks.append(self._trial(self._as_heights(looks).highest().places[0], if_dark=if_dark))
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
            return first, self._in_light([first.place], _LONGER)[0]
        if began_outside := self._is_outside(first.place).any():  # The axes go back there only if they must.
            (top,) = self._in_light([summit.place], _LONGER)
            if top.score.is_above(first.score, _CLEAR) and top.score.value > _BEYOND_DRIFT * abs(first.score.value):
                return first, top
        # The source may have changed since the first count, so the start is counted between two counts of the top.
        is_far = summit.is_higher is None  # The gain is then large as a rule, and short counts can show it.
        for longer in (1, _LONGER) if is_far and not began_outside else (_LONGER,):
            top, start, end = self._in_light([summit.place, first.place, summit.place], longer)
            lower = min(top.score, end.score, key=lambda score: score.value)
            if lower.is_above(start.score, _CLEAR):
                return start, end
        # Three counts cannot show a gain of a few percent, so there the parabola is believed unless they deny it.
        is_upheld = summit.is_higher and not start.score.is_above(lower, _CLEAR)
        return (start, end) if is_upheld else (start, start)

    def _heights(self, places: Array, longer: float) -> Heights:
        self._adapt_dwell()
        return self._as_heights(self._in_light(list(places), longer))

    def _in_light(self, places: Sequence[Array], longer: float) -> list[Trial]:
        """Count at some places. If the light has gone, stop, and on resuming count at all of them again."""
        trials = [self._trial(place, longer) for place in places]
        is_too_dim_to_tell = self._most_pairs * _MOST_STRETCH <= _ENOUGH_PAIRS
        if trials[-1].score.pairs >= _DARK_PAIRS or is_too_dim_to_tell:
            return trials
        self._adapt_dwell()  # or dim light could pass for none
        # Any place may rightly be dark, except for the brightest so far.
        look = self._trial(self._brightest, _LONGER, if_dark=_LIGHT_HAS_GONE)
        return self._in_light(places, longer) if look.was_put_off else trials

    def _as_heights(self, trials: Sequence[Trial]) -> Heights:
        values, errors = np.array([self._merit.height(each.score) for each in trials]).T
        return Heights(np.array([each.place for each in trials]), values, errors)

    def _trial(self, place: Array, longer: float = 1.0, if_dark: str = "") -> Trial:
        """Count at a place. ``if_dark`` is the error to stop with, if there must be light there and is none."""
        self._trials, engine = self._trials + 1, self._engine
        points = engine.take(engine.decide_steps(f"steps {self._trials}", partial(self._steps_at, place, longer)))
        stored = engine.decide(f"{TRIAL}{self._trials}", partial(self._scored, points, if_dark))
        was_put_off = any(point.step.id == points[0].step.id for point in engine.ledger.voided)
        trial = Trial(np.array(stored["place"]), Score(*stored["score"]), was_put_off)
        usual_pairs = trial.score.pairs * self._dwell_s / sum(point.seconds for point in points)
        if usual_pairs > self._most_pairs and not self._is_outside(trial.place).any():
            self._most_pairs, self._brightest = usual_pairs, trial.place
        return trial

    def _steps_at(self, place: Array, longer: float) -> list[Step]:
        optics, start = self._run.optics, self._engine.station.positions()
        steps = self._merit.steps(optics, start, max(round(longer * self._stretch * self._dwell_s, 3), 0.001))
        if self._merit.name == "visibility" and self._trials % 2 == 0:  # Going back the way we came needs no long move.
            steps.reverse()
        placed = [_placed(optics, step, self._axes, place) for step in steps]
        return _timed(optics, start, [replace(step, id=f"{self._trials}.{step.id}") for step in placed])

    def _scored(self, points: Sequence[Point], if_dark: str) -> dict[str, Any]:
        """If there is no light where some is needed, stop in such a way that resuming measures again."""
        as_listed = sorted(points, key=lambda point: int(point.step.id.split(".")[1]))
        score, known = self._merit.score(self._run, self._engine.ledger, as_listed), self._run.known_at_start()
        if if_dark and score.pairs < _DARK_PAIRS:
            self._engine.void([point.step.id for point in points], "there was no light")
            self._engine.station.move({role: known[role] for role in self._axes if role in known})
            raise LabctlError(if_dark)
        return {"place": [points[0].step.positions[role] for role in self._axes], "score": score}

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

    def _is_outside(self, place: Array) -> Array:
        return np.asarray((place < self._lows) | (place > self._highs))

    def _is_at_edge(self, place: Array) -> Array:
        ground = self._ground
        return np.asarray(np.minimum(np.abs(place - ground.low), np.abs(ground.high - place)) < ground.shortest)

    def _named(self, which: Array) -> list[str]:
        return [role for role, is_meant in zip(self._axes, which, strict=True) if is_meant]


def _placed(optics: Optics, step: Step, axes: Iterable[str], place: Array) -> Step:
    here = dict(zip(axes, place.tolist(), strict=True))
    places = ", ".join(optics.bench.motions[role].show(x) for role, x in here.items())
    return replace(step, positions={**step.positions, **here}, purpose=PURPOSE, label=f"{step.shown} at {places}")


def _timed(optics: Optics, start: Mapping[str, float], steps: Sequence[Step]) -> list[Step]:
    seconds = path_s(optics.bench.motions, start, [step.positions for step in steps]).round(4).tolist()
    return [replace(step, motion_s=motion_s) for step, motion_s in zip(steps, seconds, strict=True)]
