"""Fitting the light's path to the counts so far, under each hypothesis of where the fibres are."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.bench.readings import ACROSS
from labctl.optics.elements import Positions
from labctl.optics.quantities import CURVE, FIBRES, turn_names
from labctl.records.entries import Point
from labctl.tomography.countfit import CUSHION, CountFit, Noise, fit_counts, independent, together
from labctl.tomography.descent import descend
from labctl.tomography.operators import Array, to_matrix
from labctl.tomography.parameters import Parameter, Values
from labctl.tomography.rotations import rotation, vector_deg
from labctl.tuning.lightpath import PHI, WHITE, LightPath

RATE, _DRIFT, _PUMPED = "light.ln_rate", "light.drift", "light.pump_swing"
_DRIFT_S = 300.0  # The drift is the change of the rate in this time.
_SEEDS = {0: 16, 1: 48, 2: 96}  # by the number of places that have fibres
_SEARCH_STEPS = 25
_FIBRE_COST = 38.0  # what Occam's razor roughly charges for the six angles of one place, in χ²
_WORTH_FITTING, _MOST_FITTED = 20.0, 3
_SAME_COST = 0.5  # Two fits that are so near have found one minimum, or twins that predict the same.
_POOR = 0.035  # of `stray`. It is about what analysers give whose plates are out by a degree.
_HOPELESS = 0.09
_LEAST_SPARE = 7  # counts. With fewer, a wrong solution fits as well as the right one.

Guess = tuple[tuple[str, ...], Values]  # where the fibres are, and values to start from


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


class Forecast:
    """What the model expects of some settings in local mode. Only the pairs across the arms are used."""

    def __init__(self, path: LightPath, at: Positions, seconds: Array, elapsed_s: Array) -> None:
        optics, pairs = path.optics, path.bench.pairs
        self.path, self.at, self.seconds = path, optics.with_slack(at), seconds
        self.across = [n for n, pair in enumerate(pairs) if pair in ACROSS]
        coupling = optics.preparers[0].coupling(self.at) * optics.preparers[1].coupling(self.at)
        operators = optics.operators(at, np.zeros(len(seconds), bool)).pairs[:, self.across]
        self.operators = operators * (seconds * coupling)[:, None, None]
        # Each of these multiplies the rate by exp(its value × its slope).
        self.gains = {RATE: np.ones((1, 1)), _DRIFT: np.clip(elapsed_s / _DRIFT_S, -3, 3)[:, None]}
        if "pump" in optics.elements:  # One crystal may be the brighter.
            self.gains[_PUMPED] = np.cos(np.radians(4 * at["pump"]))[:, None]
        for name in path.bench.detectors[2:]:
            self.gains[f"light.{name}"] = np.array([[name in pairs[n].split("-") for n in self.across]], float)

    def signal(self, values: Values) -> Array:
        """Return the true pairs of each gate (rows) and each pair of detectors."""
        states = self.path.states(values, self.at)
        gain = np.exp(sum(values[name] * slope for name, slope in self.gains.items()))
        return np.asarray((self.operators @ states[:, :, None])[:, :, 0] * gain)

    def noise(self, values: Values, means: Array) -> Noise:
        """Besides Poisson's, the rate may flicker, and a stray amplitude s that the model lacks may add to the light.

        A share p of the pairs then becomes |√p + s|², whose variance is about 4 p s².
        """
        means, pairs = np.maximum(means, 0) + CUSHION, math.exp(values[RATE]) * self.seconds[:, None]
        return Noise(independent(means), {"flicker": together(means), "stray": independent(4 * means * pairs)})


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
            found += [self._fit(fibres, values, fixed) for fibres, values in self._searched(fixed, len(self.counts))]
        found.sort(key=lambda each: each.cost)
        kept: list[PathFit] = []
        for each in found:
            is_same = any(each.fibres == other.fibres and each.cost < other.cost + _SAME_COST for other in kept)
            if each.cost < found[0].cost + _WORTH_FITTING and not is_same:
                kept.append(each)
        return kept[:_MOST_FITTED]

    def _fit(self, fibres: tuple[str, ...], start: Values, fixed: Values) -> PathFit:
        forecast, flicker = self.forecast, self._path.optics.pair_scatter
        rate = math.log(
            4 * max(self._net[:, 0].sum(), 1) / forecast.seconds.sum()
        )  # A random projector passes a quarter.
        spreads = {RATE: 2.0, _DRIFT: 0.03, _PUMPED: 0.1}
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

    def _searched(self, fixed: Values, seed: int) -> list[Guess]:
        """Return the best of the minima that a rough model has, under any hypothesis."""
        found = [each for fibres in self._path.hypotheses for each in self._minima(fibres, fixed, seed)]
        found.sort(key=lambda each: each[0])
        return [guess for cost, guess in found[:_MOST_FITTED] if cost < found[0][0] + _WORTH_FITTING]

    def _minima(self, fibres: tuple[str, ...], fixed: Values, seed: int) -> Iterator[tuple[float, Guess]]:
        """Search from many starts, for a pure state with white noise. Roots of counts all have the error ½."""
        forecast, of_source = self.forecast, self._path.of_source()
        turns = [name for place in fibres for name in turn_names(FIBRES[place])]
        names = [*(each.name for each in of_source), *turns, WHITE]
        weights, kets = np.linalg.eigh(to_matrix(forecast.operators))
        bras = kets[..., -1].conj() * np.sqrt(weights[..., -1:])
        roots = np.sqrt(self._net + 3 / 8)
        size, (centres, spreads) = np.linalg.norm(roots), np.array([(p.centre, p.spread) for p in of_source]).T

        def rough(trials: Array) -> Array:
            values = dict(zip(names, trials.T[:, :, None], strict=True))
            optics, white = self._path.tuned({**values, **fixed}), np.abs(values[WHITE])[:, :, None]
            made = optics.through_preparation(optics.source_ket(forecast.at), forecast.at)
            passed = np.abs((made[:, :, None, :] * bras).sum(axis=-1)) ** 2
            return np.asarray(np.sqrt(passed + (white + 0.01) * weights[..., -1] / 4))

        def misses(trials: Array) -> Array:
            made = rough(trials).reshape(len(trials), -1)
            made *= (made @ roots.ravel() / (made**2).sum(axis=1))[:, None]  # by the root of the best rate
            unlikely = (trials[:, : len(of_source)] - centres) / spreads / 2
            return np.asarray(np.hstack([made - roots.ravel(), unlikely]) / size)

        scale = np.array([{"pump.zero_deg": 1.0, WHITE: 0.03}.get(name, 4.0) for name in names])
        ends, losses = descend(misses, _seeds(names, centres, _SEEDS[len(fibres)], seed), scale, _SEARCH_STEPS)
        chi_squares, counts = 4 * size**2 * losses, roots.size
        best = int(losses.argmin())
        rivals = [n for n in losses.argsort() if chi_squares[n] > 1.03 * chi_squares[best] + 1][:1]
        for n in (best, *rivals):
            # A misfit beyond the noise counts only by its logarithm, since the model's flaws may be to blame.
            misfit = min(chi_squares[n], counts) + counts * math.log(max(chi_squares[n] / counts, 1))
            yield misfit + _FIBRE_COST * len(fibres), (fibres, _tidied(dict(zip(names, ends[n].tolist(), strict=True))))


def _seeds(names: Sequence[str], centres: Array, how_many: int, seed: int) -> Array:
    """Draw starts. Half of them take the pump's zero and the compensator's slope from the bench file."""
    generator = np.random.default_rng(seed)
    seeds = np.zeros((how_many, len(names)))
    seeds[:, : len(centres)] = centres
    for n, name in enumerate(names):
        if name == PHI or name.startswith(tuple(FIBRES.values())):
            seeds[:, n] = generator.uniform(-1, 1, how_many) * (180 if name == PHI else 130)
        elif name == "pump.zero_deg":
            seeds[1::2, n] += generator.uniform(-45, 45, how_many // 2)
        elif name == CURVE[0]:  # from half the slope to twice, and of either sign
            seeds[1::2, n] = 180 * (generator.choice([-1, 0.5, 1, 1, 1.5, 2], how_many // 2) - 1)
    seeds[:, names.index(WHITE)] = 0.1
    return seeds


def _tidied(values: dict[str, float]) -> dict[str, float]:
    """Bring each angle back to its first turn, where its prior is."""
    for names in (turn_names(owner, arm) for owner in FIBRES.values() for arm in "ab"):
        if names[0] in values:
            values |= dict(zip(names, vector_deg(rotation(*map(values.get, names))).tolist(), strict=True))
    if PHI in values:
        values[PHI] = (values[PHI] + 180) % 360 - 180
    return values | {WHITE: abs(values[WHITE]) / (1 + abs(values[WHITE]))}
