"""A motor with speed, acceleration, limits, homing and play in its gears."""

import math
from collections import deque
from dataclasses import dataclass

from labctl.bench import Motion
from labctl.bench.clock import Clock

_SWITCH_S = 0.5  # finding the edge of the home switch


@dataclass(frozen=True)
class _Leg:
    began: float
    ends: float
    origin: float
    target: float
    load: float  # where the optic stood when the leg began
    ramp: float  # the part of the time spent speeding up

    def position(self, time: float) -> float:
        if time >= self.ends:
            return self.target
        part = max(time - self.began, 0.0) / (self.ends - self.began)
        near = min(part, 1 - part)
        covered = (near**2 / (2 * self.ramp) if near < self.ramp else near - self.ramp / 2) / (1 - self.ramp)
        return self.origin + (self.target - self.origin) * (covered if part < 0.5 else 1 - covered)


class Motor:
    def __init__(self, motion: Motion, clock: Clock, play: float = 0.0, speedup: float = 1.0) -> None:
        self.speed_per_s, self.acceleration_per_s2 = motion.speed_per_s, motion.acceleration_per_s2
        self._motion, self._clock, self._play, self._speedup = motion, clock, play, speedup
        self._legs: deque[_Leg] = deque(maxlen=16)  # A counter's gate may reach back over the last few.
        self._homed_at = -math.inf
        self.place(motion.home)
        if motion.unit != "slot":
            self.place(min(motion.home + (7.0 if motion.unit == "deg" else 0.4), motion.limits[1]))
            self.lose_home()

    @property
    def position(self) -> float:
        return self._legs[-1].position(self._clock.monotonic())

    @property
    def arrives_at(self) -> float:
        return self._legs[-1].ends

    @property
    def moving(self) -> bool:
        return self._clock.monotonic() < self._legs[-1].ends

    @property
    def forward(self) -> bool:
        return self._legs[-1].target >= self._legs[-1].origin

    @property
    def homed(self) -> bool:
        return self._clock.monotonic() >= self._homed_at

    @property
    def homing(self) -> bool:
        return self._clock.monotonic() < self._homed_at < math.inf

    def optic(self, time: float) -> float:
        """Return where the optic really stood. After a backward move it trails the motor by the play."""
        leg = self._legs[-1]
        if time < leg.began:
            leg = next((past for past in reversed(tuple(self._legs)) if past.began <= time), self._legs[0])
        shaft = leg.position(time)
        return min(max(leg.load, shaft), shaft + self._play)

    def place(self, position: float, is_homed: bool = False) -> None:
        """Put the optic somewhere at once, as a hand does."""
        if is_homed:
            self._homed_at = -math.inf
        now = self._clock.monotonic()
        self._legs.append(_Leg(now, now, position, position, position, 0.5))

    def move(self, target: float, extra_s: float = 0.0) -> None:
        now, origin = self._clock.monotonic(), self.position
        if self._motion.unit != "deg":
            target = min(max(target, self._motion.limits[0]), self._motion.limits[1])
        distance = abs(target - origin)
        ramp_s = min(self.speed_per_s / self.acceleration_per_s2, math.sqrt(distance / self.acceleration_per_s2))
        seconds = ramp_s + distance / (self.acceleration_per_s2 * ramp_s) if distance else 0.0
        ramp = ramp_s / seconds if distance else 0.5
        self._legs.append(_Leg(now, now + (seconds + extra_s) / self._speedup, origin, target, self.optic(now), ramp))

    def home(self, extra_s: float = 0.0) -> None:
        self.move(self._motion.home, _SWITCH_S + extra_s)
        self._homed_at = self.arrives_at

    def stop(self) -> None:
        if self.homing:
            self.lose_home()
        self.move(self.position)

    def lose_home(self) -> None:
        if self._motion.unit != "slot":
            self._homed_at = math.inf
