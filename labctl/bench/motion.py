"""How an axis moves, for planning routes, estimating durations and setting deadlines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, kw_only=True)
class Motion:
    """Lengths are in ``unit``. The slots of a flipper or slider are numbered from 1."""

    unit: str  # "deg", "mm" or "slot"; a further axis, such as an oven, may have any other
    limits: tuple[float, float]
    speed_per_s: float
    acceleration_per_s2: float = 1e9
    backlash: float = 0.0
    tolerance: float = 0.05
    settle_s: float = 0.0
    home_s: float = 60.0  # the longest that homing can take, unless the axis is too slow for that
    patience_s: float = 3.0  # by how much a move may outlast one and a half times its estimate
    queue: str | None = None  # Axes that name the same queue move one after another.
    is_absolute: bool = False  # whether its reading can be trusted even before it is homed
    true_scale: float = 1.0  # how far it really goes for each unit of its controller's

    @property
    def home(self) -> float:
        return min(max(0.0, self.limits[0]), self.limits[1])

    def stretched(self, factor: float) -> "Motion":
        """Return it with every length multiplied."""
        return replace(
            self,
            limits=(self.limits[0] * factor, self.limits[1] * factor),
            speed_per_s=self.speed_per_s * factor,
            acceleration_per_s2=self.acceleration_per_s2 * factor,
            backlash=self.backlash * factor,
            tolerance=self.tolerance * factor,
            true_scale=self.true_scale * factor,
        )

    @property
    def for_controller(self) -> "Motion":
        return self.stretched(1 / self.true_scale)

    @property
    def homing_limit_s(self) -> float:
        """The time after which homing has failed. The switch may be the whole travel, or a whole turn, away."""
        travel = self.limits[1] - self.limits[0]
        return max(self.home_s, 1.2 * (min(travel, 360) if self.unit == "deg" else travel) / self.speed_per_s)

    def ramp_s(self, distance: Any) -> Any:
        """Return the time to cover a distance, or an array of them, from rest to rest."""
        # The part of the way spent speeding up and slowing down, written to suit numbers and arrays alike.
        full = self.speed_per_s**2 / self.acceleration_per_s2
        ramps = (distance + full - abs(distance - full)) / 2
        return 2 * abs(ramps / self.acceleration_per_s2) ** 0.5 + (distance - ramps) / self.speed_per_s

    def move_s(self, change: NDArray[Any]) -> NDArray[Any]:
        """Return the time until settled. A backward move overshoots, so that it too ends going forward."""
        distance, is_backward = np.abs(change), change < 0
        there_s, back_s = self.ramp_s(distance + is_backward * self.backlash), is_backward * self.ramp_s(self.backlash)
        return np.where(distance < 1e-6, 0.0, there_s + back_s + self.settle_s)

    def nearest_target(self, reading: float) -> float:
        """Return the position to ask for, to bring an axis back to where it once gave a reading."""
        return min(max(round(reading) if self.unit == "slot" else reading, self.limits[0]), self.limits[1])

    def is_at(self, reading: float, target: float) -> bool:
        return abs(reading - target) <= self.tolerance

    def show(self, position: float | None) -> str:
        if position is None:
            return "at an unknown position"
        if self.unit == "slot":
            return f"position {position:g}"
        return f"{position + 0.0:.2f}°" if self.unit == "deg" else f"{position + 0.0:.4f} {self.unit}"


def together_s(times: Iterable[tuple[Motion, NDArray[Any]]]) -> NDArray[Any]:
    """Combine axes' times: those in one queue add up, and the slowest queue decides."""
    queues: dict[object, NDArray[Any]] = {}
    for number, (motion, seconds) in enumerate(times):
        key = motion.queue or number
        queues[key] = queues[key] + seconds if key in queues else seconds
    slowest, *others = queues.values()
    for seconds in others:
        slowest = np.maximum(slowest, seconds)
    return slowest


def path_s(
    motions: Mapping[str, Motion], start: Mapping[str, float], path: Sequence[Mapping[str, float]]
) -> NDArray[Any]:
    """Return the time of each move along a path. An axis that a stop leaves out stays where it is."""
    times = []
    for role, motion in motions.items():
        track = [start.get(role, motion.home)]
        for stop in path:
            track.append(stop.get(role, track[-1]))
        times.append((motion, motion.move_s(np.diff(track))))
    return together_s(times)
