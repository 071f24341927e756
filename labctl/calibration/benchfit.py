"""Fitting the model of the bench to a calibration's points, with the source's flicker and drift."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.bench.benchfile import Bench
from labctl.calibration.prediction import Prediction
from labctl.calibration.source import Emitter
from labctl.optics.parameters import Values, optics_from
from labctl.records.entries import Point
from labctl.tomography.fitting import CUSHION, Fit, Guess, fit_counts
from labctl.tomography.mle import deviances
from labctl.tomography.operators import Array

_FLICKERS = np.concatenate([[0], np.geomspace(0.001, 0.5, 100)])
_SCAN_S = 200  # Drift within a scan this long is counted as flicker.


class Data:
    """Points as the fit sees them. The columns are the pairs of detectors, and then the singles."""

    def __init__(self, bench: Bench, emitter: Emitter, points: Sequence[Point], first_pair_only: bool = False) -> None:
        self.bench, self.emitter, self.points = bench, emitter, points
        self.counted = counted = PointArrays(bench, points)
        self.has_singles = counted.has_singles and not first_pair_only
        self.pairs = 1 if first_pair_only else len(bench.pairs)
        self.counts = (
            np.hstack([counted.pairs, counted.singles]) if self.has_singles else counted.pairs[:, : self.pairs]
        )
        self.at = counted.positions(with_delay=all(point.step.purpose == "dip" for point in points))
        self._prediction = Prediction(bench, emitter, self.at, counted.bell, self.has_singles)
        # Each stage has a rate and a drift of its own, since an operator or a restart may come between two.
        names, elapsed_s = np.array([point.step.id.rpartition(".")[0] for point in points]), counted.elapsed_s()
        self.stages = {name: names == name for name in dict.fromkeys(names.tolist())}
        self.span_s = {name: max(float(np.ptp(elapsed_s[own])), 1e-3) for name, own in self.stages.items()}
        self._drifts: dict[str, Array] = {}
        for name, own in self.stages.items():
            time = 2 * (elapsed_s - elapsed_s[own].min()) / self.span_s[name] - 1
            shapes = {"rate": 1, "slope": time, "bend": time**2 - 1 / 3}
            self._drifts |= {f"stage.{name}.{key}": own * shape for key, shape in shapes.items()}
        self._drift_shapes = np.stack(list(self._drifts.values())).astype(float)

    def nuisances(self, values: Values) -> dict[str, Guess]:
        """Guess what is not the bench's: the source's state, rate and drift, and the singles' own scales."""
        guesses = self.emitter.guesses(optics_from(self.bench, values))
        unscaled = {name: each.value for name, each in guesses.items()} | dict(values)
        shares = self._prediction.shares(unscaled | {f"singles.{name}": 1.0 for name in self.bench.detectors})
        expected = np.maximum(shares * self.counted.seconds[:, None], 1e-9)

        def scale(rows: Array | slice, columns: slice) -> float:
            return math.log((self.counts[rows, columns].sum() + 1) / expected[rows, columns].sum())

        for name, own in self.stages.items():
            drift = min(0.01 + self.span_s[name] / 6000, 0.3)
            guesses[f"stage.{name}.rate"] = Guess(scale(own, slice(self.pairs)), 3)
            guesses |= {f"stage.{name}.slope": Guess(0, drift), f"stage.{name}.bend": Guess(0, drift / 2)}
        for n, name in enumerate(self.bench.detectors if self.has_singles else (), self.pairs):
            gain = math.exp(scale(slice(None), slice(n, n + 1)) - scale(slice(None), slice(self.pairs)))
            guesses[f"singles.{name}"] = Guess(gain, gain, 0)
        if self.has_singles and np.ptp(self.at.get("prep_slide", [0])):
            guesses |= {f"slide.{side}": Guess(1, 0.2, 0.05) for side in "ab"}  # the preparation plates' loss
        return guesses

    def means(self, values: Values) -> tuple[Array, Array]:
        optics, counted = optics_from(self.bench, values), self.counted
        pairs_emitted = counted.seconds * np.exp(np.array([values[name] for name in self._drifts]) @ self._drift_shapes)
        signal = pairs_emitted[:, None] * self._prediction.shares(values)
        (live, live_singles), background = counted.live_share(optics), counted.background(optics)
        if not self.has_singles:
            return (signal * live)[:, : self.pairs], background[:, : self.pairs]
        dark = counted.seconds[:, None] * live_singles * [detector.dark_hz for detector in optics.detectors]
        return signal * np.hstack([live, live_singles]), np.hstack([background, dark])

    def rough(self, values: Values, guesses: Mapping[str, Guess]) -> dict[str, float]:
        """Return the values with some of them, and the nuisances, fitted roughly from what may be a poor start."""
        guesses = self.nuisances(values) | dict(guesses)
        found = fit_counts(
            lambda tried: self.means({**values, **tried}),
            self.counts,
            guesses,
            start=values,
            flicker=0.02,
            dispersion=1 + self.counts.mean(axis=0) / 300,
            cushion=1 + 0.1 * self.counts.mean(axis=0),
            tolerance=2,
        )
        return {**values, **found.values}

    def fit(self, values: Values, guesses: Mapping[str, Guess]) -> "BenchFit":
        """Fit, see how the counts scatter, and fit again with the weights that follow from that."""
        guesses = self.nuisances(values) | dict(guesses)
        values = self.rough(values, {})
        # At first the singles are trusted to 1% at best, so that a poor start cannot trap the fit.
        flicker, dispersion = 0.02, np.where(self.is_pair, 1, 1 + 1e-4 * self.counts.mean(axis=0))
        for tolerance in (3.0, 1.0, 0.3):
            fit = fit_counts(
                lambda tried, fixed=values: self.means({**fixed, **tried}),  # type: ignore[misc]
                self.counts,
                guesses,
                start=values,
                flicker=flicker,
                dispersion=dispersion,
                tolerance=tolerance,
            )
            values = {**values, **fit.values}
            found = BenchFit(self, values, fit, flicker, np.broadcast_to(dispersion, self.counts.shape))
            flicker, dispersion = found.likeliest_flicker, found.likeliest_dispersion()
        return found

    @cached_property
    def is_pair(self) -> Array:
        return np.broadcast_to(np.arange(self.counts.shape[1]) < self.pairs, self.counts.shape)


@dataclass(frozen=True)
class BenchFit:
    data: Data
    values: dict[str, float]  # fitted or not
    fit: Fit
    flicker: float  # as the fit took it
    dispersion: Array

    def scatter(self, cells: Array) -> tuple[float, float]:
        """Return the deviance of some counts, and what counting noise alone would give."""
        expected = np.maximum(self.fit.expected, 0)
        deviance = deviances(self.data.counts + CUSHION, expected + CUSHION)
        freedom = expected / (expected + CUSHION) * np.maximum(1 - self._leverage, 0)
        return float(deviance[cells].sum()), max(float(freedom[cells].sum()), 1.0)

    def likeliest_dispersion(self) -> Array:
        data, dispersion = self.data, np.ones(self.data.counts.shape)
        # Singles hold the coincidences, so the two are not the independent evidence that the fit takes them for.
        overlap = 2 * data.counts[data.is_pair].sum() / max(data.counts[~data.is_pair].sum(), 1)
        for mode in (data.counted.bell[:, None], ~data.counted.bell[:, None]):
            deviance, freedom = self.scatter(mode & ~data.is_pair)
            dispersion[mode & ~data.is_pair] = max(deviance / freedom, 1 + 2 * overlap)
            deviance, freedom = self.scatter(mode & data.is_pair)
            if deviance > freedom + 2 * math.sqrt(2 * freedom):
                dispersion[mode & data.is_pair] = deviance / freedom
        return dispersion

    @cached_property
    def likeliest_flicker(self) -> float:
        """The scatter of the gates' rates beyond counting noise, or 0 if there is no sign of any."""
        misses, variance, freedom = self._rate_misses
        total = variance + _FLICKERS[:, None] ** 2
        cost = (misses**2 / total + freedom * np.log(total)).sum(axis=1)
        return float(_FLICKERS[cost.argmin()]) if cost[0] - cost.min() > 2 else 0.0

    @property
    def unsteadiness(self) -> float:
        """The scatter of the rate that a scan must expect: the flicker, and the drift within one scan."""
        slopes = [
            max(self.values[key := f"stage.{name}.slope"] ** 2 - 4 * self.fit.error(key) ** 2, 0) * (2 / span_s) ** 2
            for name, span_s in self.data.span_s.items()
        ]
        per_s2 = np.average(slopes, weights=np.square(list(self.data.span_s.values())))
        total = math.sqrt(self.likeliest_flicker**2 + per_s2 * _SCAN_S**2 / 12)
        return min(total, 0.5) if total > 0.002 else 0.0

    @property
    def repetition(self) -> float:
        """How alike, in standard errors, the two gates of a setting miss. Flicker makes them miss each its own way."""
        misses, variance, _ = self._rate_misses
        scaled, points = misses / np.sqrt(variance + self.flicker**2), self.data.points
        twins = [n for n in range(len(points) - 1) if points[n].step.positions == points[n + 1].step.positions]
        return float(sum(scaled[n] * scaled[n + 1] for n in twins) / math.sqrt(max(len(twins), 1)))

    @cached_property
    def _rate_misses(self) -> tuple[Array, Array, Array]:
        """For each gate: its rate by its own counts less 1, that rate's variance, and the freedom the fit leaves it."""
        fit, information = self.fit, self.fit.rate_information
        own = (
            fit.rates
            + fit.rates * (fit.weights * fit.signal * (self.data.counts - fit.expected)).sum(axis=1) / information
        )
        variance = fit.rates / information
        taken = ((fit.rate_slopes @ fit.covariance) * fit.rate_slopes).sum(axis=1) / (variance + self.flicker**2)
        return own - 1, variance, np.clip(1 - taken, 0.05, 1)

    @cached_property
    def _leverage(self) -> Array:
        """The share of each count's own noise that the fit follows."""
        fit = self.fit
        known = fit.rate_information + max(self.flicker, 1e-4) ** -2
        beyond_rate = (
            fit.slopes - fit.signal[..., None] * (fit.rate_slopes * (fit.rate_information / known)[:, None])[:, None]
        )
        by_values = ((beyond_rate @ fit.covariance) * beyond_rate).sum(axis=2)
        return np.asarray(fit.weights * (fit.signal**2 / known[:, None] + by_values))
