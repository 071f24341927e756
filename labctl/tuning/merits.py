"""What `tune --maximise` can maximise: the counts that each needs, and how those become a figure."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.analysis.estimate import Undetermined
from labctl.analysis.pointarrays import PairCounts, PointArrays
from labctl.analysis.runs import RunModel
from labctl.optics.model import Optics
from labctl.records.entries import Ledger, Point, Step
from labctl.sequencer.layout import Layout
from labctl.tomography import states
from labctl.tuning import confirmation

MERITS = ("rate", "visibility", "fidelity", "concurrence")
_FRINGES = ("HH", "HV", "DA", "DD")
_RESAMPLES = 40
_STEEPER = 2.5  # Such a figure is a sinusoid of most axes, and so is like a parabola only near its top.


class Score(NamedTuple):
    value: float
    error: float
    pairs: float  # that it rests on

    def is_above(self, other: "Score", errors: float) -> bool:
        return self.value - other.value > errors * math.hypot(self.error, other.error)


@dataclass(frozen=True)
class Merit:
    name: str
    target: str | None
    at: str | None  # the projector for the rate

    def steps(self, optics: Optics, start: Mapping[str, float], dwell_s: float) -> list[Step]:
        """Return the steps of one measurement. For the rate, the analysers stay as they are unless told otherwise."""
        if self.name == "rate" and not self.at:
            return [Step("1", "pairs", "local", dwell_s, {})]
        ket, layout = states.parse(self.target or "Phi+"), Layout(optics, {})
        if self.name in ("fidelity", "concurrence"):
            return confirmation.steps(optics, ket, {}, start, dwell_s)
        labels = [self.at] if self.at else [confirmation.in_bases_of(ket, label) for label in _FRINGES]
        return layout.steps([layout.visit(label, dwell_s) for label in labels], start)

    def score(self, run: RunModel, ledger: Ledger, points: Sequence[Point]) -> Score:
        """The ``points`` are in the order of `steps`."""
        if self.name == "rate":
            return _rate(run.optics, points)
        pairs = PointArrays(run.optics.bench, points).sure_pairs(run.optics)
        if self.name == "visibility":
            return Score(*_visibility(PairCounts.of(run.optics, points), is_signed=bool(self.target)), pairs)
        try:
            result = confirmation.result_of(run, ledger, points, self.target or "Phi+", _RESAMPLES)
        except Undetermined:
            return Score(0.0, 1.0, 0.0)
        assert result.errors
        return Score(result[self.name], result.errors[self.name], pairs)

    @property
    def goal(self) -> float:
        """The height that may be left: 0.2% of a rate, or 0.002 of another figure."""
        return 0.002 if self.name == "rate" else _STEEPER * 0.002

    def height(self, score: Score) -> tuple[float, float]:
        """Return what is climbed, and its error: a rate's logarithm, or a multiple of a figure that is at most 1."""
        if self.name == "rate":
            above_zero = max(score.value, score.error)
            return math.log(above_zero), score.error / above_zero
        return _STEEPER * score.value, _STEEPER * max(score.error, 0.002)


def _rate(optics: Optics, points: Sequence[Point]) -> Score:
    """Return the true pairs of the detectors A and B in each second."""
    counted = PointArrays(optics.bench, points)
    seen, seconds = counted.pairs[0, 0], counted.seconds[0]
    chance = counted.background(optics)[0, 0]
    error = math.sqrt(seen + 1 + (optics.pair_scatter * seen) ** 2)
    return Score(float((seen - chance) / seconds), float(error / seconds), counted.sure_pairs(optics, slice(1)))


def _visibility(counts: PairCounts, is_signed: bool) -> tuple[float, float]:
    """Return the mean of two bases' V = (bright − dark) / (bright + dark), and its error.

    Without a target, nothing says which projector should be the bright one.
    """
    rates = ((counts.counts - counts.background) / counts.exposure_s)[:, 0]
    variances = ((counts.counts + 1) / counts.exposure_s**2)[:, 0]
    bright, dark = [0, 3], [1, 2]
    total = np.maximum(rates[bright] + rates[dark], np.sqrt(variances[bright] + variances[dark]))
    each = (rates[bright] - rates[dark]) / total
    errors = np.sqrt((1 - each) ** 2 * variances[bright] + (1 + each) ** 2 * variances[dark]) / total
    return float(np.mean(each if is_signed else np.abs(each))), float(np.linalg.norm(errors) / 2)
