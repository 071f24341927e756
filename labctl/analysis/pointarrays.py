"""Points as arrays, and what the detectors add to them and take from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from labctl.bench.benchfile import Bench
from labctl.optics.model import Optics
from labctl.records.entries import Point
from labctl.tomography.accidentals import accidentals
from labctl.tomography.operators import Array, trace


class PointArrays:
    """The first axis is the point. The second is the bench's pairs, or its detectors."""

    def __init__(self, bench: Bench, points: Sequence[Point]) -> None:
        readings = [point.reading for point in points]
        self.points = points
        self.pairs = np.array([[each.coincidences for each in reading.outcomes] for reading in readings], float)
        by_name = [reading.singles for reading in readings]
        self.singles = np.array([[each[name] for name in bench.detectors] for each in by_name], float)  # or NaN
        # Some counters fill in zeros for singles that they do not have.
        self.singles[:, ~self.singles.any(axis=0)] = np.nan
        self.seconds = np.array([reading.seconds for reading in readings], float)
        self.bell = np.array([point.step.mode == "bell" for point in points], bool)
        # The two detectors of each pair.
        self.first, self.second = np.array([[*map(bench.detectors.index, pair.split("-"))] for pair in bench.pairs]).T

    @property
    def has_singles(self) -> bool:
        return bool(np.isfinite(self.singles).all())

    def positions(self, with_delay: bool = False) -> dict[str, Array]:
        """Return the read-back of every axis that all the points have, and where it came backward.

        Without the delay, that is taken to be at the dip.
        """
        shared = set.intersection(*(set(point.read_back) for point in self.points)) - (
            set() if with_delay else {"delay"}
        )
        found = {role: np.array([point.read_back[role] for point in self.points], float) for role in sorted(shared)}
        for role in sorted(shared & {role for point in self.points for role in point.backward}):
            found[f"{role}.backward"] = np.array([role in point.backward for point in self.points], float)
        return found

    def insertions(self) -> Array:
        """Return how often the splitter had been slid in when each point was counted, or 0 in local mode."""
        return np.asarray(np.cumsum(np.diff(self.bell.astype(int), prepend=0) == 1) * self.bell)

    def elapsed_s(self) -> Array:
        """Return the time of each gate's middle. Gates cannot overlap, whatever the PC's clock has done."""
        gates = [(point.middle_s, point.seconds) for point in self.points]
        gaps = (max(later - earlier, (a_s + b_s) / 2) for (earlier, a_s), (later, b_s) in pairwise(gates))
        return np.array([*accumulate(gaps, initial=0.0)])

    def live_share(self, optics: Optics) -> tuple[Array, Array]:
        """Return the share of the pairs, and of the singles, that the dead time leaves."""
        live: Array = optics.live_share(self.singles / self.seconds[:, None])
        return live[:, self.first] * live[:, self.second], live

    def background(self, optics: Optics) -> Array:
        """Return the chance coincidences: from the singles where they and the window are known."""
        steady = optics.background_hz * self.seconds[:, None]
        window_ns = np.nan if optics.window_ns is None else optics.window_ns
        chance = accidentals(
            self.singles[:, self.first], self.singles[:, self.second], self.seconds[:, None], window_ns
        )
        return np.asarray(np.where(np.isnan(chance), steady, chance))

    def sure_pairs(self, optics: Optics, of_pairs: slice = slice(None)) -> float:
        """Return how many of all these coincidences are surely more than chance."""
        chance = self.background(optics)[:, of_pairs].sum()
        return float(self.pairs[:, of_pairs].sum() - chance - 3 * np.sqrt(chance))


@dataclass(frozen=True)
class PairCounts:
    """Each array is (points, the bench's pairs)."""

    counts: Array
    background: Array
    exposure_s: Array  # shortened by what a calibration knows of dead time, wedges and efficiencies

    @classmethod
    def of(cls, optics: Optics, points: Sequence[Point]) -> Self:
        counted = PointArrays(optics.bench, points)
        passed = trace(optics.operators(counted.positions(), counted.bell).pairs)
        exposure_s = (
            counted.seconds[:, None] * counted.live_share(optics)[0] * np.where(counted.bell[:, None], 1, passed)
        )
        return cls(counted.pairs, counted.background(optics), exposure_s)
