"""Fitting the light's path to the counts so far, under each hypothesis of where the fibres are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.records.entries import Point
from labctl.tomography.countfit import CountFit, fit_counts
from labctl.tomography.parameters import Parameter, Values
from labctl.tuning.forecast import DRIFT, PUMP_SWING, RATE, Forecast
from labctl.tuning.lightpath import LightPath
from labctl.tuning.search import MOST_FITTED, WORTH_FITTING, Guess, likeliest_starts

_SAME_COST = 0.5  # Two fits that are so near have found one minimum, or twins that predict the same.
_POOR = 0.035  # of `stray`. It is about what analysers give whose plates are out by a degree.
_HOPELESS = 0.09
_LEAST_SPARE = 7  # counts. With fewer, a wrong solution fits as well as the right one.


@dataclass(frozen=True)
class PathFit:
    fibres: tuple[str, ...]
    fit: CountFit

    @property
    def cost(self) -> float:
        """−2 ln P(counts | fibres), with the parameters integrated out by Laplace's method.

        That is χ² of the counts and the priors + ln det V + ln det(prior covariance / posterior covariance).
        """
        fit, spreads = self.fit, self.fit.priors.spreads
        noise = fit.noise.covariance(fit.sizes)
        misfit = np.sum(fit.misses * np.linalg.solve(noise, fit.misses[:, :, None])[:, :, 0])
        occam_penalty = -np.linalg.slogdet(fit.covariance / np.outer(spreads, spreads))[1]
        return float(misfit + fit.priors.around(fit.array).misfit + np.linalg.slogdet(noise)[1].sum() + occam_penalty)

    @property
    def spare_counts(self) -> float:
        """The counts, less the number of parameters that they have had to fix."""
        fixed = 1 - np.diag(self.fit.covariance) / self.fit.priors.spreads**2
        return float(self.fit.misses.size - fixed.sum())

    @property
    def stray(self) -> float:
        """The amplitude of whatever the model lacks."""
        return self.fit.sizes["stray"]

    @property
    def is_poor(self) -> bool:
        return self.stray > _POOR

    @property
    def is_lost(self) -> bool:
        """Whether it may well be a wrong solution. One that fits poorly needs more counts to vouch for it."""
        return self.stray > _HOPELESS or self.spare_counts < _LEAST_SPARE * (3 if self.is_poor else 1)


class Observations:
    """The counts of a tuning so far."""

    def __init__(self, path: LightPath, points: Sequence[Point]) -> None:
        counted, self._path = PointArrays(path.bench, points), path
        elapsed_s = counted.elapsed_s()
        self.forecast = Forecast(path, counted.positions(), counted.seconds, elapsed_s - elapsed_s[-1])
        across = self.forecast.across
        self.counts, self._background = counted.pairs[:, across], counted.background(path.optics)[:, across]
        self._live = counted.live_share(path.optics)[0][:, across]
        self._net = np.maximum(self.counts - self._background, 0) / self._live

    def solutions(self, earlier: Sequence[Guess], fixed: Values, searches: bool) -> list[PathFit]:
        """Fit from each earlier guess and, if asked or if those are lost, from a search. The likeliest is first."""
        found = [self._fit(fibres, values, fixed) for fibres, values in earlier]
        if searches or all(each.is_lost for each in found):
            found += [
                self._fit(fibres, values, fixed) for fibres, values in likeliest_starts(self.forecast, self._net, fixed)
            ]
        found.sort(key=lambda each: each.cost)
        kept: list[PathFit] = []
        for each in found:
            is_same = any(each.fibres == other.fibres and each.cost < other.cost + _SAME_COST for other in kept)
            if each.cost < found[0].cost + WORTH_FITTING and not is_same:
                kept.append(each)
        return kept[:MOST_FITTED]

    def _fit(self, fibres: tuple[str, ...], start: Values, fixed: Values) -> PathFit:
        forecast, flicker = self.forecast, self._path.optics.pair_scatter
        rate = math.log(
            4 * max(self._net[:, 0].sum(), 1) / forecast.seconds.sum()
        )  # A random projector passes a quarter.
        spreads = {RATE: 2.0, DRIFT: 0.03, PUMP_SWING: 0.1}
        gains = [Parameter(name, rate * (name == RATE), spreads.get(name, 0.3)) for name in forecast.gains]
        fit = fit_counts(
            self.counts,
            lambda values: forecast.signal({**values, **fixed}) * self._live + self._background,
            [*self._path.parameters(fibres), *gains],
            start=start,
            noise=forecast.noise,
            sizes=[Parameter("flicker", flicker, 0.1, flicker, 0.3), Parameter("stray", 0, 0.05, 0, 0.3)],
            tolerance=0.3,
        )
        return PathFit(fibres, fit)
