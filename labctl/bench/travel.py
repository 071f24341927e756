"""One leg of one axis's move, and what its statuses say about it."""

import math
from dataclasses import dataclass

from labctl.bench.devices import AxisStatus
from labctl.bench.motion import Motion

_LAG_S = 0.3  # Controllers repeat their old status for a poll or two.
_STALL_S = 1.0  # An axis that gets nowhere for longer than this has stopped short.


@dataclass
class Leg:
    """The times are the clock's monotonic ones."""

    motion: Motion
    origin: float | None
    target: float
    sent_at: float

    def __post_init__(self) -> None:
        low, high = self.motion.limits
        self._distance = high - low if self.origin is None else abs(self.target - self.origin)
        expected_s = self.motion.ramp_s(min(self._distance, 3 * (high - low)))  # An absurd reading buys no time.
        self.due = self.sent_at + expected_s
        self._deadline = self.sent_at + 1.5 * expected_s + self.motion.patience_s
        self._nearest, self._gained_at, self._moving_at = self._distance, self.sent_at, self.sent_at

    def follow(self, status: AxisStatus, now: float) -> None:
        if status.moving:
            self._moving_at = now
        if (left := self._left(status)) < self._nearest - self.motion.tolerance:
            self._nearest, self._gained_at = left, now

    def has_arrived(self, status: AxisStatus, now: float) -> bool:
        if status.moving or not status.homed or self._left(status) > self.motion.tolerance:
            return False
        # After a step that is smaller than the tolerance, an old status would pass that test too.
        is_past_half_way = self._left(status) <= self._distance / 2
        return is_past_half_way or self._moving_at > self.sent_at or now > self.due + _LAG_S

    def is_under_way(self, status: AxisStatus, now: float) -> bool:
        """Tell whether to go on waiting. A motor that is slower than its file says is no fault while it gets nearer."""
        if not status.homed:
            return False
        if not status.moving:
            return now - self._moving_at <= _STALL_S or self._left(status) <= self.motion.tolerance
        is_motor = self.motion.unit in ("deg", "mm")
        return now <= self._deadline or (is_motor and now - self._gained_at <= _STALL_S)

    def slow_speed(self, now: float) -> float | None:
        """Return the mean speed of a leg that has ended after its deadline."""
        return self._distance / (now - self.sent_at) if now > self._deadline and self.origin is not None else None

    def _left(self, status: AxisStatus) -> float:
        return math.inf if status.position is None else abs(status.position - self.target)
