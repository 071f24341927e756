"""Fitting the model of the bench to a calibration's points, together with the source's drift and all the noise."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.analysis.noise import Columns, bench_noise, each_move
from labctl.analysis.pointarrays import PointArrays
from labctl.bench.benchfile import Bench
from labctl.calibration.prediction import Prediction, is_of_the_counter, remembered, singles_parameters
from labctl.calibration.source import Emitter
from labctl.optics.parameters import optics_from
from labctl.optics.quantities import NOISES, declared, zero_name
from labctl.records.entries import Point
from labctl.tomography.countfit import CountFit, Noise, fit_counts, independent, slopes_of
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Values

# What the pairs of each mode miss by at a setting beyond all the noise, in units of their counting error. It widens
# the errors, and the verdict takes it for a misfit.
UNEXPLAINED = ("unexplained.local", "unexplained.bell")
_SCAN_S = 200  # Drift within a scan this long is counted as flicker.
_NEGLIGIBLE = 0.2  # of the error that matters
_ROUGH_SHARE = 0.06  # the relative error that a rough fit allows each count


class Data:
    """Points as the fit sees them. The columns are the pairs of detectors, and then the singles."""

    def __init__(self, bench: Bench, emitter: Emitter, points: Sequence[Point], first_pair_only: bool = False) -> None:
        self.bench, self.emitter, self.points = bench, emitter, points
        self.counted = counted = PointArrays(bench, points)
        self.has_singles = counted.has_singles and not first_pair_only
        self.pairs = 1 if first_pair_only else len(bench.pairs)
        self.columns = Columns(bench.pairs[: self.pairs], bench.detectors * self.has_singles, bench.detectors)
        self.counts = np.hstack([counted.pairs[:, : self.pairs], counted.singles[:, : len(self.columns.detectors)]])
        self.at = counted.positions(with_delay=any(point.step.purpose in ("dip", "check") for point in points))
        places = [point.step.positions for point in points]
        self.gates = 2 if places[::2] == places[1::2] else 1  # at each setting
        self._prediction = Prediction(bench, emitter, self.at, counted.bell, self.has_singles)
        self._live_and_background = remembered(self._live_and_background_for, is_of_the_counter)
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

    def blocks(self, by_gate: Array) -> Array:
        """Put the gates of each setting side by side."""
        return by_gate.reshape(len(self.points) // self.gates, -1, *by_gate.shape[2:])

    def nuisances(self, values: Values) -> dict[str, Parameter]:
        """Return what is not the bench's: the source's state, rate and drift, and all that only the singles show."""
        found = self.emitter.parameters(optics_from(self.bench, values))
        unscaled = {each.name: each.centre for each in found}
        unscaled |= {name: value for name, value in values.items() if not name.startswith("singles.")}
        unscaled |= {f"singles.{name}": 1.0 for name in self.columns.detectors}
        expected = np.maximum(self._prediction.shares(unscaled) * self.counted.seconds[:, None], 1e-9)

        def ratio(rows: Array | slice, columns: slice | int) -> float:
            return float((self.counts[rows, columns].sum() + 1) / expected[rows, columns].sum())

        for name, own in self.stages.items():
            drift = min(0.01 + self.span_s[name] / 6000, 0.3)  # 1% at once, and 1% more in each minute
            found.append(Parameter(f"stage.{name}.rate", math.log(ratio(own, slice(self.pairs))), 3))
            found += [Parameter(f"stage.{name}.slope", 0, drift), Parameter(f"stage.{name}.bend", 0, drift / 2)]
        if self.has_singles:
            per_pair = ratio(slice(None), slice(self.pairs))
            gains = {name: ratio(slice(None), n) / per_pair for n, name in enumerate(self.bench.detectors, self.pairs)}
            found += [Parameter(f"singles.{name}", gain, gain, low=0) for name, gain in gains.items()]
            found += singles_parameters(self.bench, self.at, self.counted.bell, min(gains.values()))
        return {each.name: each for each in found}

    def signal_and_background(self, values: Values) -> tuple[Array, Array]:
        rates = np.exp(np.array([values[name] for name in self._drifts]) @ self._drift_shapes)
        signal = (self.counted.seconds * rates)[:, None] * self._prediction.shares(values)
        live, background = self._live_and_background(values)
        return signal[:, : live.shape[1]] * live, background

    def _live_and_background_for(self, values: Values) -> tuple[Array, Array]:
        """Return the share of each count that the dead time leaves, and what is counted by chance or in the dark."""
        optics, counted = self._prediction.optics(values), self.counted
        (live, live_singles), background = counted.live_share(optics), counted.background(optics)
        if not self.has_singles:
            return live[:, : self.pairs], background[:, : self.pairs]
        dark = counted.seconds[:, None] * live_singles * [detector.dark_hz for detector in optics.detectors]
        return np.hstack([live, live_singles]), np.hstack([background, dark])

    def means(self, values: Values) -> Array:
        """(settings, their gates' counts)."""
        return self.blocks(np.add(*self.signal_and_background(values)))

    def noise(self, values: Values) -> Noise:
        signal, background = self.signal_and_background(values)
        turning = [role for role in self.at if zero_name(role) in values and np.ptp(self.at[role])]
        mounts = [declared(zero_name(role)) for role in turning if role not in ("compensator", "output_plate")]
        by_angle = slopes_of(lambda tried: self.signal_and_background(tried)[0], values, mounts)
        means, bell = signal + background, self.counted.bell
        found = bench_noise(self.columns, means, signal, self.counted.seconds, bell, by_angle, self.gates)
        by_pair = independent(np.sqrt(np.maximum(means, 0)) * self.columns.is_pair) / math.sqrt(self.gates)
        unexplained = [each_move(by_pair * mode[:, None, None], self.gates) for mode in (~bell, bell)]
        return replace(found, patterns={**found.patterns, **dict(zip(UNEXPLAINED, unexplained, strict=True))})

    def rough(self, values: Values, parameters: Iterable[Parameter] = ()) -> dict[str, float]:
        """Return the values with some of them, and the nuisances, fitted roughly from what may be a poor start."""
        nuisances = self.nuisances(values)
        values = {name: each.centre for name, each in nuisances.items()} | dict(values)
        # The weights come from the counts, so that one bright count which the start holds dark cannot rule the fit.
        variances = self.counts + (_ROUGH_SHARE * self.counts) ** 2 + 1 + 0.1 * self.counts.mean(axis=0)
        noise = Noise(independent(self.blocks(variances)))
        found = fit_counts(
            self.blocks(self.counts),
            lambda tried: self.means({**values, **tried}),
            [each for each in (*nuisances.values(), *parameters) if not each.kind],
            start=values,
            noise=lambda *_: noise,
            tolerance=2,
        )
        return values | found.values

    def fit(self, values: Values, parameters: Iterable[Parameter]) -> "BenchFit":
        parameters = [*self.nuisances(values).values(), *parameters]
        start = self.rough(values, [each for each in parameters if each.name.endswith("dark_hz")])
        found = fit_counts(
            self.blocks(self.counts),
            lambda tried: self.means({**start, **tried}),
            parameters,
            start=start,
            noise=lambda tried, _: self.noise({**start, **tried}),
            sizes=self._noises_shown(self.noise(start)),
            tolerance=0.3,
        )
        return BenchFit(self, start | found.values, found)

    def _noises_shown(self, noise: Noise) -> list[Parameter]:
        """With one gate at each setting, every kind of noise looks like flicker."""
        kinds = [*NOISES, *(Parameter(name, 0, 100, low=0) for name in UNEXPLAINED)] if self.gates > 1 else NOISES[:1]
        return [each for each in kinds if each.name in noise.patterns and noise.patterns[each.name].any()]


@dataclass(frozen=True)
class BenchFit:
    data: Data
    values: dict[str, float]  # fitted or not
    fit: CountFit

    @property
    def expected(self) -> Array:
        """(points, columns)."""
        return self.fit.expected.reshape(self.data.counts.shape)

    def size(self, noise: str) -> float:
        """Return the size of a kind of noise, or 0 if there is no clear sign of any."""
        return self._clear_sizes.get(noise, 0.0)

    @cached_property
    def _clear_sizes(self) -> dict[str, float]:
        return {name: declared(name).clipped(size) for name, size in self.fit.clear_sizes(without=UNEXPLAINED).items()}

    @property
    def noises(self) -> dict[str, float]:
        """The noise that a scan must expect. Its flicker includes the drift within one scan."""
        # Only so much of each stage's slope is believed as lies beyond two of its errors.
        slopes_per_s = [
            max(self.values[name] ** 2 - 4 * self.fit.error(name) ** 2, 0) ** 0.5 * 2 / span_s
            for name, span_s in ((f"stage.{stage}.slope", span_s) for stage, span_s in self.data.span_s.items())
        ]
        mean_square = np.average(np.square(slopes_per_s), weights=np.square(list(self.data.span_s.values())))
        flicker = math.sqrt(self.size("flicker") ** 2 + mean_square * _SCAN_S**2 / 12)
        found = {each.name: self.size(each.name) for each in NOISES if each.name in self.fit.sizes}
        return found | {"flicker": min(flicker, 0.5) if flicker > 0.002 else 0.0}

    def is_negligible(self, name: str) -> bool:
        """Tell a small flaw that this bench has been shown not to have."""
        if name not in self.fit.values or not declared(name).kind:
            return False
        return math.hypot(self.values[name], self.fit.error(name)) < _NEGLIGIBLE * declared(name).matters < math.inf
