"""Time is injected, so that a night runs in seconds through the real engine."""

import math
import time
from abc import ABC, abstractmethod
from datetime import UTC, datetime, timedelta

_GLANCE_S = 0.05  # of real time


class Clock(ABC):
    glance_s = _GLANCE_S  # the longest sleep, on this clock, between two looks at whether to stop
    pace = 1.0  # how many of its seconds pass while the PC is held up for one

    @abstractmethod
    def now(self) -> datetime:
        """Return the time of day in UTC. It can jump, so durations use `monotonic`."""

    @abstractmethod
    def monotonic(self) -> float:
        """Return seconds from an arbitrary start."""

    @abstractmethod
    def sleep(self, seconds: float) -> None: ...

    def poll(self, expected_s: float) -> None:
        """Wait between two looks at something that is expected to take ``expected_s`` more."""
        self.sleep(0.005)


class RealClock(Clock):
    def now(self) -> datetime:
        return datetime.now(UTC)

    def monotonic(self) -> float:
        return time.perf_counter()  # time.monotonic ticks only every 16 ms on Windows before Python 3.13.

    def sleep(self, seconds: float) -> None:
        if seconds > 0:
            time.sleep(seconds)


class PacedClock(Clock):
    """Runs by itself from zero, at some times real time, so that several threads can share it."""

    def __init__(self, speed: float = 1.0) -> None:
        self.pace, self._start, self._began = speed, datetime.now(UTC), time.perf_counter()
        self.glance_s = _GLANCE_S * speed

    def now(self) -> datetime:
        return self._start + timedelta(seconds=self.monotonic())

    def monotonic(self) -> float:
        return self.pace * (time.perf_counter() - self._began)

    def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0) / self.pace)


class SimulatedClock(Clock):
    """A clock that jumps over every wait or, given a speed, runs that many times faster than real time."""

    def __init__(self, start: datetime | None = None, speed: float | None = None, elapsed_s: float = 0.0) -> None:
        # From a whole second, the journal's times round alike in every run of one seed.
        self._start = start or datetime.now(UTC).replace(microsecond=0)
        self._speed = speed
        self._elapsed_s = elapsed_s
        self.glance_s = _GLANCE_S * speed if speed else math.inf

    def now(self) -> datetime:
        return self._start + timedelta(seconds=self._elapsed_s)

    def monotonic(self) -> float:
        return self._elapsed_s

    def sleep(self, seconds: float) -> None:
        if seconds > 0:
            if self._speed:
                time.sleep(seconds / self._speed)
            self._elapsed_s += seconds

    def poll(self, expected_s: float) -> None:
        self.sleep(min(expected_s + 1e-6, self.glance_s) if expected_s > 0 else 0.05)


def stamp(moment: datetime) -> str:
    """Write a time as local time with its offset."""
    return moment.astimezone().isoformat(timespec="milliseconds")
