"""Each detector's delay, from the peaks in a time tagger's histograms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import pdtrc

from labctl.bench import Histogram
from labctl.calibration.procedure import MOST_STRETCH, Knowledge, PartFit, Procedure
from labctl.calibration.tour import Tour
from labctl.errors import InputError
from labctl.optics.parameters import delays_from
from labctl.optics.quantities import detector_name
from labctl.records.entries import Step
from labctl.sequencer.engine import Engine

REACH_NS = 500.0  # about 100 m of cable
_BIN_NS = 0.05
_SETTINGS = 6  # so that every pair of detectors gets light, whatever the state and the plates' zeros
_CHANCE = 1e-11  # that accidentals make such a peak at one place; there are 20,000 places
_ENOUGH_PAIRS = 200
_DRAWN_BINS = 200
# Each pair ties one more detector to A.
_TIES = {"A-B": "B", "A-B2": "B2", "A2-B": "A2"}


@dataclass(frozen=True)
class Peak:
    centre_ns: float
    sigma_ns: float
    pairs: float


def find_peak(histogram: Histogram) -> Peak | None:
    """Return the highest peak, if accidentals cannot explain it. A pulsed source's side peaks are lower."""
    later_ns, counts = histogram.later_ns, histogram.counts
    floor, bin_ns = max(float(counts.mean()), 1e-9), float(later_ns[1] - later_ns[0])
    sums = {bins: np.convolve(counts, np.ones(bins), "same") for bins in (1, 2, 4, 8, 16, 32, 64, 128)}
    # The width that suits the peak best holds the most pairs for its noise.
    bins = max(sums, key=lambda n: (sums[n].max() - n * floor) / np.sqrt(n))
    if pdtrc(sums[bins].max() - 1, bins * floor) > _CHANCE:
        return None
    peak = Peak(float(later_ns[sums[bins].argmax()]), bins * bin_ns / 2.8, 0.0)
    half_width_ns = 4 * peak.sigma_ns + bin_ns
    for _ in range(3):
        near = np.abs(later_ns - peak.centre_ns) <= half_width_ns
        excess = counts[near] - counts[~near].mean()
        centre_ns = float(np.average(later_ns[near], weights=excess))
        variance = float(np.average((later_ns[near] - centre_ns) ** 2, weights=excess))
        peak = Peak(centre_ns, max(variance, bin_ns**2 / 12) ** 0.5, float(excess.sum()))
    return peak


class Timing(Procedure):
    name = "timing"

    def __init__(self, known: Knowledge, dwell_s: float) -> None:
        super().__init__(known, dwell_s)
        if not self.bench.counter.stated_delays_ns():
            raise InputError(f"The counter of {self.bench.name} is not a time tagger, so it has no timing to measure.")
        self._pairs = [pair for pair in _TIES if pair in self.bench.pairs]

    def outline(self) -> list[Step]:
        return self._steps({})

    def _steps(self, start: Mapping[str, float]) -> list[Step]:
        settings = Tour(self.known.optics, self.bench.analysers, self.known.resting()).settings(
            _SETTINGS, start, seed=0
        )
        histogram = {"pairs": self._pairs, "reach_ns": REACH_NS, "bin_ns": _BIN_NS}
        return [replace(step, histogram=histogram) for step in self.route("timing", settings, start)[::2]]

    def measure(self, engine: Engine) -> PartFit:
        stretch = 1
        while True:
            self.take(engine, self._steps)
            totals = [self._total(pair) for pair in self._pairs]
            peaks = [find_peak(each) for each in totals]
            if all(peak and peak.pairs >= _ENOUGH_PAIRS for peak in peaks) or stretch >= MOST_STRETCH:
                break
            stretch, self.dwell_s = 4 * stretch, 4 * self.dwell_s
            engine.observer.say(f"The counts are low, so the timing gets {stretch} times as long.")
        drawn = {pair: _around(each, peak) for pair, each, peak in zip(self._pairs, totals, peaks, strict=True)}
        found = {pair: peak for pair, peak in zip(self._pairs, peaks, strict=True) if peak}
        if missing := [pair for pair in self._pairs if pair not in found]:
            problem = (
                f"there is no peak for {', '.join(missing)} within {REACH_NS:g} ns. Check the light, the channels and "
                "the thresholds. For longer cables, give rough delays_ns."
            )
            return PartFit(None, problem=problem, direct={"histograms": drawn})
        return PartFit(None, direct=self._values(found) | {"histograms": drawn})

    def _total(self, pair: str) -> Histogram:
        each = [point.histograms[pair] for point in self.points]
        return Histogram(each[0].later_ns, np.sum([histogram.counts for histogram in each], axis=0))

    def _values(self, peaks: dict[str, Peak]) -> dict[str, Any]:
        before, shifts, values = delays_from(self.bench, self.known.values), {"A": 0.0}, {}
        for pair, peak in peaks.items():
            (first, second), tied = pair.split("-"), _TIES[pair]
            shifts[tied] = shifts[first] - peak.centre_ns if tied == second else shifts[second] + peak.centre_ns
            error_ns = peak.sigma_ns / max(peak.pairs, 1) ** 0.5
            values[detector_name(tied, "delay_ns")] = {
                "value": round(before[tied] + shifts[tied], 4),
                "error": float(f"{error_ns:.2g}"),
            }
        # A Gaussian peak then loses under 0.05% of its pairs.
        window_ns = 3.5 * max(peak.sigma_ns for peak in peaks.values())
        values["suggested_window_ns"] = {"value": float(f"{window_ns:.2g}"), "error": 0.0}
        return {"values": values, "correlation": np.eye(len(values)).tolist(), "deviance": 0, "dof": 0, "p_value": 1}


def _around(histogram: Histogram, peak: Peak | None) -> dict[str, Any]:
    """Keep enough of a histogram to draw it."""
    near = np.abs(histogram.later_ns - peak.centre_ns) < 12 * peak.sigma_ns + 1 if peak else slice(None)
    later_ns, counts = histogram.later_ns[near], histogram.counts[near]
    merged = max(len(counts) // _DRAWN_BINS, 1)
    size = len(counts) // merged * merged
    return {
        "later_ns": later_ns[:size].reshape(-1, merged).mean(axis=1).round(3).tolist(),
        "counts": counts[:size].reshape(-1, merged).sum(axis=1).tolist(),
        "centre_ns": peak and round(peak.centre_ns, 3),
    }
