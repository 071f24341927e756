"""The visibility that is shown while someone aligns. It is of raw counts, with the accidentals left in."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from labctl.bench.readings import ACROSS, Reading
from labctl.tomography import states

_AVERAGED_S = 1.0  # The brightest of many short gates would be mostly noise.
_FEWEST_PAIRS = 20


class Visibility:
    def __init__(self) -> None:
        self._recent: deque[Reading] = deque()
        self._brightest: Reading | None = None
        self.projector: str | None = None  # that the bench was last sent to, until something else is moved
        self._is_turning, self._has_turned = False, False

    def reset(self) -> None:
        self._brightest, self._recent = None, deque()

    def note_adjustment(self) -> None:
        """Someone may be turning a plate through a fringe, so the peak stays."""
        self.projector = None

    @contextmanager
    def turning_to(self, projector: str | None) -> Iterator[None]:
        """Ignore the light on the way to a setting. Keep the peak only for its partner, as from DD to DA."""
        before, self.projector, self._is_turning = self.projector, None, True
        self._recent = deque()
        if not (before and projector and _are_partners(before, projector)):
            self.reset()
        try:
            yield
            self.projector = projector
        finally:
            self._has_turned, self._is_turning = True, False

    def after(self, reading: Reading) -> dict[str, Any] | None:
        """Take in a gate, and return the value, its error, and what was compared."""
        if self._is_turning or self._has_turned:  # The first gate after a turn began during it.
            self._has_turned = False
            return None
        (recent := self._recent).append(reading)
        while sum(each.seconds for each in recent) - recent[0].seconds >= _AVERAGED_S - 1e-6:
            recent.popleft()
        now: Reading = reduce(add, recent)
        counts = {each.pair: each.coincidences for each in now.outcomes}
        if all(pair in counts for pair in ACROSS):
            return _of_four_pairs(*(counts[pair] for pair in ACROSS))
        if now.seconds < _AVERAGED_S - 1e-6:
            return None
        self._brightest = brightest = max(self._brightest or now, now, key=_rate_hz)
        return _against_brightest(brightest, now)


def _are_partners(first: str, second: str) -> bool:
    """Tell whether two product states are the same, or differ only in that one photon's state is the opposite."""
    one, other = states.parse(first), states.parse(second)
    # A ket is a product if its 2 × 2 matrix is singular. The sum of two products is one only if they share a factor.
    share_a_photon = all(abs(np.linalg.det(ket.reshape(2, 2))) < 1e-6 for ket in (one, other, one + other))
    overlap = float(abs(np.vdot(one, other)))
    return share_a_photon and min(overlap, 1 - overlap) < 1e-6


def _against_brightest(brightest: Reading, now: Reading) -> dict[str, Any] | None:
    """V = (high − low) / (high + low), for the rates of the brightest second so far and of the last one."""
    if brightest.coincidences < _FEWEST_PAIRS:
        return None
    high_error, low_error = (math.sqrt(max(each.coincidences, 1)) / each.seconds for each in (brightest, now))
    return _contrast(_rate_hz(brightest), high_error, _rate_hz(now), low_error) | {"compares": "peak against now"}


def _of_four_pairs(a_b: float, a_b2: float, a2_b: float, a2_b2: float) -> dict[str, Any] | None:
    """Compare √(N_AB · N_A2B2) with √(N_AB2 · N_A2B). Each has every detector once, so the efficiencies cancel."""
    if a_b + a_b2 + a2_b + a2_b2 < _FEWEST_PAIRS or not (a_b * a2_b2 or a_b2 * a2_b):
        return None
    alike, crossed = _geometric_mean(a_b, a2_b2), _geometric_mean(a_b2, a2_b)
    return _contrast(*max(alike, crossed), *min(alike, crossed)) | {"compares": "of the four pairs"}


def _geometric_mean(first: float, second: float) -> tuple[float, float]:
    """√(N₁ N₂) has the Poisson error ½ √(N₁ + N₂)."""
    return math.sqrt(first * second), math.sqrt(max(first + second, 1)) / 2


def _contrast(high: float, high_error: float, low: float, low_error: float) -> dict[str, Any]:
    error = 2 * math.hypot(low * high_error, high * low_error) / (high + low) ** 2
    return {"value": (high - low) / (high + low), "error": error}


def _rate_hz(reading: Reading) -> float:
    return reading.coincidences / reading.seconds
