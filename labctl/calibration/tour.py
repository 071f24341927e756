"""Settings that cover every angle of every plate, with only a short move from each to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from labctl.bench.motion import Motion
from labctl.errors import InputError
from labctl.optics.model import Optics
from labctl.optics.solve import usable
from labctl.tomography.operators import Array

# The mean step of each axis in turn. They are unlike, so that no two plates keep pace and hide each other's wedge.
_STRIDES_DEG = (31.0, 19.0, 23.5, 35.5, 27.0, 21.0, 33.0, 17.0, 29.0, 25.0)
_UNEVENNESS = 0.5  # of a step


@dataclass(frozen=True)
class Settings:
    """Rows of positions of some axes, each in a mode, while the other axes stay ``fixed``."""

    axes: tuple[str, ...]
    rows: Array
    bell: Array
    fixed: Mapping[str, float]

    def take(self, chosen: Array) -> "Settings":
        return replace(self, rows=self.rows[chosen], bell=self.bell[chosen])

    def positions(self, optics: Optics) -> dict[str, Array]:
        at = {role: np.full(len(self.rows), position) for role, position in self.fixed.items()}
        return at | dict(zip(self.axes, self.rows.T, strict=True)) | optics.modes_at(self.bell)


@dataclass(frozen=True)
class Tour:
    """Each axis goes to and fro across its range: a whole turn for an analyser, since a wedge repeats only then."""

    optics: Optics
    axes: tuple[str, ...]
    fixed: Mapping[str, float]
    bell_share: float = 0.0
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # in place of the usual ones

    def __post_init__(self) -> None:
        for role in self.axes:
            low, high = usable(self.optics.bench.motions[role])
            if high - low < self._span(role) / 8:
                raise InputError(f"The limits of {role} are too narrow to calibrate it.")

    def settings(self, how_many: int, start: Mapping[str, float], seed: int, pace: float = 1.0) -> Settings:
        generator, columns = np.random.default_rng([seed, how_many]), []
        for role, stride_deg in zip(self.axes, np.resize(_STRIDES_DEG, len(self.axes)), strict=True):
            (low, high), motion = self._range(role), self.optics.bench.motions[role]
            here = float(np.clip(start.get(role, motion.home), low, high))
            steps = pace * stride_deg * self._per_degree(role) * (1 + _UNEVENNESS * generator.uniform(-1, 1, how_many))
            columns.append(_folded(here + generator.choice([-1, 1]) * np.cumsum(steps), low, high))
        return Settings(self.axes, np.column_stack(columns).round(3), self._modes(how_many), self.fixed)

    def around(self, stops: Settings, how_many: int, reach_deg: float, seed: int) -> Settings:
        """Return so many random settings near each stop, those of one stop together."""
        generator, rows = np.random.default_rng(seed), stops.rows.repeat(how_many, axis=0)
        for column, role in enumerate(self.axes):
            offsets = reach_deg * self._per_degree(role) * generator.uniform(-1, 1, len(rows))
            rows[:, column] = _folded(rows[:, column] + offsets, *self._range(role))
        return replace(stops, rows=rows.round(3), bell=stops.bell.repeat(how_many))

    def _modes(self, how_many: int) -> Array:
        """Change mode as often as possible, to see how alike the splitter's insertions are, unless a person does it."""
        bell = np.diff(np.floor(self.bell_share * np.arange(how_many + 1))) > 0
        return np.sort(bell) if self.optics.bench.manual & {"splitter", "output_plate"} else bell

    def _span(self, role: str) -> float:
        return 360.0 if role in self.optics.bench.analysers else self.optics.period(role)

    def _per_degree(self, role: str) -> float:
        """A compensator has a unit of its own, and goes through its period as fast as a half-wave plate does."""
        return self.optics.period(role) / 90 if role == "compensator" else 1.0

    def _range(self, role: str) -> tuple[float, float]:
        return self.ranges.get(role) or about_home(self.optics.bench.motions[role], self._span(role))


def about_home(motion: Motion, span: float) -> tuple[float, float]:
    """Return a range of this length, as far as the limits allow, that is as nearly centred on home as it can be."""
    low, high = usable(motion)
    first = max(min(motion.home - span / 2, high - span), low)
    return first, min(first + span, high)


def _folded(positions: Array, low: float, high: float) -> Array:
    """Reflect positions at the ends of a range."""
    width = high - low
    return np.asarray(high - np.abs((positions - low) % (2 * width) - width))
