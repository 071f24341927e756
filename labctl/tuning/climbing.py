"""Climbing a peak of which there is no model, from heights that are noisy.

For a rate the height is its logarithm, so that a Gaussian peak is a parabola. Each round measures a ring of places
around the best so far, fits a parabola to all the heights nearby, and steps to its top. The ring then takes the peak's
own shape, so that axes which depend on each other are walked together. SciPy's optimisers trust each single height, and
docs/benchmarks.md shows what that costs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.tomography.operators import Array
from labctl.tuning.surface import Surface

_DROP = 0.3  # of the height, from the top to the ring. A *stride* is the distance in which it falls by so much.
_LONGEST_STEP = 2.0  # in strides
_SMOOTH = 0.06  # the roughness at which the strides may neither grow nor shrink
# The care with which an idle axis is tried again, by how much a difficult round raises it, and the most.
_CAREFUL, _MORE_CARE, _MOST_CARE = 3.0, 1.6, 6.0
_SETTLED_STEP = 0.7  # in strides. A longer step ends outside the ring that it was fitted to.
_RESHAPING = (0.4, 2.0)  # the least and the most by which one round may scale a stride
_CLEAR = 4.0  # errors
_TRIED = 1500  # steps on the parabola, to find its top within the limits


class Heights(NamedTuple):
    places: Array  # (heights, axes)
    values: Array
    errors: Array

    def highest(self) -> "Heights":
        """Return the one that is surest to be high."""
        return Heights(*(each[[np.argmax(self.values - 2 * self.errors)]] for each in self))

    def clearly_exceeds(self, other: "Heights") -> bool:
        """Compare two lone heights by their exponentials, as the logarithm of a tiny count has no useful error."""
        mine, theirs = math.exp(self.values[0]), math.exp(other.values[0])
        return mine - theirs > _CLEAR * math.hypot(mine * self.errors[0], theirs * other.errors[0])


@dataclass(frozen=True)
class Ground:
    """Where a climb may go. Each array has one value for each axis."""

    low: Array
    high: Array
    shortest: Array  # the least stride that the axis can be trusted to make
    first: Array  # the stride that is tried first
    longest: Array


class Summit(NamedTuple):
    place: Array
    is_higher: bool | None  # than the start. None if that is too far away for the parabola to say.
    is_settled: bool
    is_idle: Array  # for each axis, whether it made no difference


class Climb:
    def __init__(self, measure: Callable[[Array, float], Heights], ground: Ground, so_far: Heights) -> None:
        """``measure`` takes places, and how many times the usual dwell to spend. On resuming it answers as before."""
        self._measure, self._ground, self._all = measure, ground, so_far
        self._random = np.random.default_rng(0)
        self._strides = np.diag(ground.first)  # as columns, one for each direction of the ring
        self._care = 1.0  # On difficult ground the counts get so many times as long, and the strides shorter.

    def to_top(self, start: Array, goal: float) -> Summit:
        """Climb from the highest place so far, until less than ``goal`` is left. Compare the top with the ``start``."""
        here = self._all.highest()
        strides = np.array([self._stride(here, axis, growth=2.5) for axis in range(len(start))])
        summit = self._ascend(here.places[0], strides, start, goal)
        if summit.is_idle.any():  # Such an axis may matter only a little, or only at the top.
            self._care = max(self._care, _CAREFUL)
            here = self._take(summit.place[None])
            for axis in np.flatnonzero(summit.is_idle).tolist():
                strides[axis] = self._stride(here, axis, growth=1.7)
            if strides[summit.is_idle].any():
                return self._ascend(summit.place, strides, start, goal)
        return summit

    def _take(self, places: Array) -> Heights:
        found = self._measure(places.clip(self._ground.low, self._ground.high), self._care)
        self._all = Heights(*map(np.concatenate, zip(self._all, found, strict=True)))
        return found

    def _stride(self, here: Heights, axis: int, growth: float) -> float:
        """Lengthen a small step until the height clearly changes, so that no mirror is flung away.

        Return 0 if it never does.
        """
        place, ground = here.places[0], self._ground
        way = np.eye(len(place))[axis] * (1 if 2 * place[axis] < ground.low[axis] + ground.high[axis] else -1)
        stride = ground.first[axis]
        while True:
            there = self._take(place[None] + stride * way)
            if there.clearly_exceeds(here) or here.clearly_exceeds(there):
                # Near the top, the change goes as the square of the step.
                factor = math.sqrt(self._drop / abs(there.values[0] - here.values[0]))
                return float(np.clip(stride * min(factor, 2), ground.shortest[axis], ground.longest[axis]))
            if stride >= ground.longest[axis]:
                return 0.0
            stride = min(growth * stride, ground.longest[axis])

    @property
    def _drop(self) -> float:
        """Longer counts can see a smaller fall, and a peak is more like a parabola there."""
        return float(_DROP / self._care**0.75)

    def _ascend(self, centre: Array, strides: Array, start: Array, goal: float) -> Summit:
        """Go round by round along the axes that have a stride. The others stay where they are."""
        is_idle, ground = strides == 0, self._ground
        if is_idle.all():
            return Summit(centre, None, True, is_idle)
        self._strides = np.diag(strides)[:, ~is_idle]
        for number in range(5 + 3 * int((~is_idle).sum())):
            ring = self._take(self._ring(centre, is_first=number == 0))
            is_level = np.isclose(self._all.places, centre, atol=ground.shortest)[:, is_idle].all(axis=1)
            nearby = Heights(*(each[is_level] for each in self._all))
            if was_misled := nearby.highest().clearly_exceeds(ring.highest()):
                centre, self._strides = nearby.highest().places[0], self._strides / 2
            surface = Surface.through(self._in_strides(nearby.places, centre), nearby.values, nearby.errors)
            step, others = self._best_step(surface, centre)
            is_settled = number > 1 and np.linalg.norm(step) < _SETTLED_STEP and surface.regret(step, others) < goal
            from_start, centre = self._in_strides(start[None], centre)[0], centre + self._strides @ step
            if is_settled:
                break
            if was_misled or surface.roughness >= _SMOOTH or (number > len(step) + 2 and np.linalg.norm(step) < 1):
                self._care = min(_MORE_CARE * self._care, _MOST_CARE)
            self._reshape(surface)
        rise, error = surface.rise(from_start, step)
        is_near = np.linalg.norm(from_start) < _LONGEST_STEP and (start == centre)[is_idle].all()
        top = centre.clip(ground.low, ground.high)
        return Summit(top, bool(rise > 2 * error) if is_near else None, bool(is_settled), is_idle)

    def _ring(self, centre: Array, is_first: bool) -> Array:
        """Return places a stride to each side. Their directions are new each time, so that any coupling shows."""
        axes = self._strides.shape[1]
        ways = np.linalg.qr(self._random.normal(size=(axes, axes)))[0]
        between = [(ways[i] + ways[j]) / math.sqrt(2) for i in range(axes) for j in range(i) if is_first or i == j + 1]
        return np.asarray(centre + np.array([*ways, *between, *-ways, np.zeros(axes)]) @ self._strides.T)

    def _in_strides(self, places: Array, centre: Array) -> Array:
        return np.asarray((places - centre) @ np.linalg.pinv(self._strides).T)

    def _best_step(self, surface: Surface, centre: Array) -> tuple[Array, Array]:
        """Return the step to the top, within reach and the limits, and some other steps of every size around it."""
        axes = self._strides.shape[1]
        step, sizes = np.zeros(axes), np.geomspace(0.01, 1.5, _TRIED)[:, None] / math.sqrt(axes)
        for _ in range(3):
            tried = step + sizes * self._random.normal(size=(_TRIED, axes))
            tried /= np.maximum(np.linalg.norm(tried, axis=1, keepdims=True) / _LONGEST_STEP, 1)
            allowed = (centre + tried @ self._strides.T).clip(self._ground.low, self._ground.high)
            tried = self._in_strides(allowed, centre)
            tried = np.vstack([step, tried[np.linalg.norm(tried, axis=1) < 1.01 * _LONGEST_STEP]])
            step = tried[surface.heights(tried).argmax()]
        return step, tried

    def _reshape(self, surface: Surface) -> None:
        """Make each stride as long as it takes for the height to fall by the drop, though by no great leap.

        On a steep flank, or where the heights miss the parabola, a small curvature does not mean a wide peak.
        """
        curvatures, directions = np.linalg.eigh(surface.curvature)
        by_curvature = np.sqrt(2 * self._drop / np.maximum(np.abs(curvatures), 1e-9))
        by_slope = np.maximum(self._drop / np.maximum(np.abs(surface.slope @ directions), 1e-9), 1)
        by_roughness = min(math.sqrt(_SMOOTH / surface.roughness), _RESHAPING[1]) / self._care**0.25
        strides = self._strides @ directions * np.minimum(by_curvature, by_slope).clip(_RESHAPING[0], by_roughness)
        # Each stride is then scaled until every axis's part of it is within the longest, and some axis's is enough.
        of_longest = 1.5 * (np.abs(strides) / self._ground.longest[:, None]).max(axis=0)
        of_shortest = (np.abs(strides) / self._ground.shortest[:, None]).max(axis=0)
        self._strides = strides / np.maximum(of_longest, 1) / np.minimum(of_shortest, 1)
