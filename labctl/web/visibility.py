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
        self.projector: str | None = None  # that the bench was sent to, until an analyser is moved by itself
        self._recent: deque[Reading] = deque()
        self._brightest: Reading | None = None
        self._brightest_at: str | None = None  # its projector
        self._is_turning, self._skips_a_gate = False, False
        self._steady_gates = 0  # since the last adjustment
        self._has_missed_peak = False

    def reset(self) -> None:
        self._brightest, self._brightest_at, self._recent = None, None, deque()
        self._has_missed_peak = False

    @contextmanager
    def adjusting(self) -> Iterator[None]:
        """Keep the peak while single axes move, but drop its name, since its projector may now give another rate."""
        try:
            yield
        finally:
            self._brightest_at = None
            self._steady_gates = -1  # The next gate began during the move, so it only brings this to 0.

    @contextmanager
    def turning_to(self, projector: str | None) -> Iterator[None]:
        """Ignore the light on the way. From a partner, as DD is of DA, the last second becomes the peak."""
        before = self.projector
        steady = list(self._recent)[-self._steady_gates :] if self._steady_gates > 0 else []
        stays = before is not None and before == projector
        self.projector, self._is_turning, self._recent = None, True, deque()
        if not stays:
            self.reset()
        if before and projector and _are_partners(before, projector):
            if steady:
                self._brightest, self._brightest_at = reduce(add, steady), before
            else:  # DA would become its own peak, and show a visibility of 0.
                self._has_missed_peak = True
        try:
            yield
            self.projector = projector
        finally:
            self._skips_a_gate, self._is_turning = True, False  # The gate under way began during the turn.

    @property
    def peak_hz(self) -> float | None:
        return _rate_hz(self._brightest) if self._brightest else None

    def take_in(self, reading: Reading, is_local: bool = True) -> dict[str, Any] | None:
        """Add a gate, and return the value, its error, and what was compared."""
        self._steady_gates += 1
        if self._is_turning or self._skips_a_gate:
            self._skips_a_gate = False
            return None
        (recent := self._recent).append(reading)
        while sum(each.seconds for each in recent) - recent[0].seconds >= _AVERAGED_S - 1e-6:
            recent.popleft()
        now: Reading = reduce(add, recent)
        is_whole = now.seconds >= _AVERAGED_S - 1e-6
        if is_whole and _rate_hz(now) >= (self.peak_hz or 0):
            self._brightest, self._brightest_at = now, self.projector
        counts = {each.pair: each.coincidences for each in now.outcomes}
        if is_local and all(pair in counts for pair in ACROSS):  # Behind the splitter they are no one basis.
            return _of_four_pairs(*(counts[pair] for pair in ACROSS))
        if self._has_missed_peak:
            return None
        if not (is_whole and (brightest := self._brightest) and brightest.coincidences >= _FEWEST_PAIRS):
            return None
        return _against_brightest(brightest, now) | {"compares": self._compared()}

    def _compared(self) -> str:
        """Name the two projectors, if their names are as short as DD."""
        peak, now = self._brightest_at or "", self.projector or ""
        return f"{peak} against {now}" if peak != now and len(peak) == len(now) == 2 else "peak against now"


def _are_partners(first: str, second: str) -> bool:
    """Tell whether two product states differ only in that one photon's state is the opposite."""
    if not (states.is_product(first) and states.is_product(second)):
        return False
    one, other = states.parse(first).reshape(2, 2), states.parse(second).reshape(2, 2)
    # For a ⊗ b and a′ ⊗ b′, these are |⟨a|a′⟩| and |⟨b|b′⟩|.
    overlaps = np.linalg.norm(one.conj().T @ other), np.linalg.norm(one @ other.conj().T)
    return bool(np.allclose(sorted(overlaps), [0, 1], atol=1e-3))


def _against_brightest(brightest: Reading, now: Reading) -> dict[str, Any]:
    """V = (high − low) / (high + low), for the rates of the brightest second so far and of the last one."""
    high_error, low_error = (math.sqrt(max(each.coincidences, 1)) / each.seconds for each in (brightest, now))
    return _contrast(_rate_hz(brightest), high_error, _rate_hz(now), low_error)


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
