"""Climbing a peak of which there is no model, from heights that are noisy.

A height is the logarithm of what is maximised, so that a Gaussian peak is a parabola. Each round measures a ring of
places around the best so far, fits a parabola to all the heights nearby, and steps to its top. The ring then takes the
peak's own shape, so that axes which depend on each other are walked together. SciPy's optimisers trust each single
height, and docs/benchmarks.md shows what that costs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.tomography.operators import Array
from labctl.tuning.surface import Surface

_DROP = 0.3  # of the height, from the top to the ring
_LONGEST_STEP = 2.0  # in strides
_GOAL = 0.002  # of the height that may be expected to be left
_CLEAR = 4.0  # errors
_FIRST_STRIDES = 1000  # in an axis's whole travel, unless the user has given a range
_LOOKS = 13  # along a range, or for each axis of several
_TRIED = 1500


class Heights(NamedTuple):
    places: Array  # (heights, axes)
    values: Array
    errors: Array


class Summit(NamedTuple):
    place: Array
    is_higher: bool  # than the start, as far as the counts can tell
    is_settled: bool
    is_idle: Array  # for each axis, whether it made no difference


@dataclass
class Climb:
    measure: Callable[[Array], Heights]  # On resuming, it returns the places that were measured the first time.
    low: Array
    high: Array
    finest: Array  # the least step that each axis can be trusted to make
    is_ranged: Array  # whether the user has said where the peak is

    def to_top(self, first: Heights, is_dark: bool) -> Summit:
        """``first`` is the height at the start."""
        self._all, self._random = first, np.random.default_rng(0)
        start = first.places[0]
        if self.is_ranged.all() and (is_dark or len(start) == 1):  # It may have several peaks, or none in sight.
            self._take(self._spread_out())
        here = Heights(*(each[[np.argmax(self._all.values - 2 * self._all.errors)]] for each in self._all))
        strides = np.array([self._stride(here, axis) for axis in range(len(start))])
        centre, is_idle = here.places[0], strides == 0
        if is_idle.all():
            return Summit(centre, bool((centre != start).any()), True, is_idle)
        self._strides = np.diag(strides)[:, ~is_idle]  # as columns
        for number in range(4 + 3 * int((~is_idle).sum())):
            self._take(self._ring(centre, is_first=number == 0))
            surface = Surface.through(self._in_strides(self._all.places, centre), self._all.values, self._all.errors)
            step, others = self._best_step(surface, centre)
            is_settled = number > 1 and np.linalg.norm(step) < 0.7 and surface.regret(step, others) < _GOAL
            from_start, centre = self._in_strides(start[None], centre)[0], centre + self._strides @ step
            if is_settled:
                break
            self._reshape(surface)
        rise, error = surface.rise(from_start, step)
        is_higher = np.linalg.norm(from_start) > _LONGEST_STEP or rise > 2 * error
        return Summit(centre.clip(self.low, self.high), bool(is_higher), bool(is_settled), is_idle)

    def _take(self, places: Array) -> Heights:
        found = self.measure(places.clip(self.low, self.high))
        self._all = Heights(*map(np.concatenate, zip(self._all, found, strict=True)))
        return found

    def _spread_out(self) -> Array:
        from scipy.stats import qmc  # slow to import

        axes = len(self.low)
        shares = qmc.Halton(axes, scramble=False).random(_LOOKS * axes) if axes > 1 else np.linspace([0], [1], _LOOKS)
        return np.asarray(self.low + shares[shares[:, 0].argsort()] * (self.high - self.low))

    def _stride(self, here: Heights, axis: int) -> float:
        """Lengthen a small step until the height clearly changes, so that no mirror is flung away.

        Return 0 if it never does.
        """
        place, low, high = here.places[0], self.low[axis], self.high[axis]
        stride = max((high - low) / (2 * _LOOKS if self.is_ranged[axis] else _FIRST_STRIDES), self.finest[axis])
        way, seen = (1 if high - place[axis] > place[axis] - low else -1), 0.0
        while True:
            there = self._take(place[None] + way * stride * np.eye(len(place))[axis])
            change = abs(there.values[0] - here.values[0])
            if _differ(here, there):
                seen = stride
                if change > _DROP / 2:  # Near the top, the change goes as the square of the step.
                    return float(max(stride * min(math.sqrt(_DROP / change), 1), self.finest[axis]))
            if 2.5 * stride > (high - low) / 2:
                return float(seen)
            stride *= 2.5

    def _ring(self, centre: Array, is_first: bool) -> Array:
        """Return places a stride to each side. Their directions are new each time, so that any coupling shows."""
        axes = self._strides.shape[1]
        ways = np.linalg.qr(self._random.normal(size=(axes, axes)))[0]
        between = [(ways[i] + ways[j]) / math.sqrt(2) for i in range(axes) for j in range(i) if is_first or i == j + 1]
        return np.asarray(centre + np.array([*ways, *between, *-ways, 0 * ways[0]]) @ self._strides.T)

    def _in_strides(self, places: Array, centre: Array) -> Array:
        return np.asarray((places - centre) @ np.linalg.pinv(self._strides).T)

    def _best_step(self, surface: Surface, centre: Array) -> tuple[Array, Array]:
        """Return the step to the top, within reach and the limits, and some other steps of every size around it."""
        axes = self._strides.shape[1]
        step = np.zeros(axes)
        for _ in range(3):
            sizes = np.geomspace(0.01, 1.5, _TRIED)[:, None] / math.sqrt(axes)
            tried = step + sizes * self._random.normal(size=(_TRIED, axes))
            tried /= np.maximum(np.linalg.norm(tried, axis=1, keepdims=True) / _LONGEST_STEP, 1)
            tried = self._in_strides((centre + tried @ self._strides.T).clip(self.low, self.high), centre)
            tried = tried[np.linalg.norm(tried, axis=1) < 1.01 * _LONGEST_STEP]
            step = tried[surface.heights(tried).argmax()]
        return step, tried

    def _reshape(self, surface: Surface) -> None:
        """Make each stride as long as it takes for the height to fall by `_DROP`, though by no great leap."""
        curvatures, directions = np.linalg.eigh(surface.curvature(self._strides.shape[1]))
        factors = np.sqrt(2 * _DROP / np.maximum(np.abs(curvatures), 1e-9)).clip(0.4, 2)
        strides = self._strides @ directions * factors
        too_long = (np.abs(strides) / (self.high - self.low)[:, None]).max(axis=0) * 4
        too_short = (np.abs(strides) / self.finest[:, None]).max(axis=0)
        self._strides = strides / np.maximum(too_long, 1) / np.minimum(too_short, 1)


def _differ(one: Heights, other: Heights) -> bool:
    """Compare the figures themselves, since the logarithm of a count near zero has no useful error."""
    first, second = math.exp(one.values[0]), math.exp(other.values[0])
    return abs(first - second) > _CLEAR * math.hypot(first * one.errors[0], second * other.errors[0])
