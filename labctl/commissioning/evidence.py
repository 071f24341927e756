"""The counts of the tours, as arrays with a row for each setting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.bench.benchfile import Bench
from labctl.records.entries import Point
from labctl.tomography.operators import Array


@dataclass(frozen=True)
class Evidence:
    bench: Bench
    commanded: dict[str, Array]  # by role
    came_backward: dict[str, Array]
    counts: Array  # The columns are the bench's pairs, and then any singles.
    seconds: Array
    progress: Array  # how far through the tours each setting came, from −½ to ½

    @classmethod
    def of(cls, bench: Bench, axes: Sequence[str], points: Sequence[Point]) -> Self:
        """Each setting has two gates, which are added."""
        gates = zip(points[::2], points[1::2], strict=True)
        summed = [replace(first, reading=first.reading + second.reading) for first, second in gates]
        counted = PointArrays(bench, summed)
        commanded = {role: np.array([point.step.positions[role] for point in summed]) for role in axes}
        return cls(
            bench=bench,
            commanded=commanded,
            came_backward={role: np.diff(x, prepend=x[0]) < 0 for role, x in commanded.items()},
            counts=np.hstack([counted.pairs, counted.singles]) if counted.has_singles else counted.pairs,
            seconds=counted.seconds,
            progress=np.linspace(-0.5, 0.5, len(summed)),
        )

    def at(self, stops: Sequence[Mapping[str, float]], dwell_s: float) -> Self:
        """Return the evidence of settings that are only being considered, and so have no counts."""
        return replace(
            self,
            commanded={role: np.array([stop[role] for stop in stops]) for role in self.commanded},
            came_backward={role: np.zeros(len(stops), bool) for role in self.commanded},
            counts=np.zeros((len(stops), len(self.columns))),
            seconds=np.full(len(stops), dwell_s),
            progress=np.full(len(stops), 0.5),
        )

    @property
    def rates(self) -> Array:
        return np.asarray(self.counts / self.seconds[:, None])

    @property
    def detectors(self) -> tuple[str, ...]:
        """Those whose singles were counted."""
        return self.bench.detectors if self.counts.shape[1] > len(self.bench.pairs) else ()

    @property
    def columns(self) -> tuple[str, ...]:
        return self.bench.pairs + self.detectors
