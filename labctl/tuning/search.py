"""Finding where to start a fit of the light's path, which has many minima, by a search with a rough model."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from labctl.optics.quantities import CURVE, FIBRES, turn_names
from labctl.tomography.descent import descend
from labctl.tomography.operators import Array, to_matrix
from labctl.tomography.parameters import Values
from labctl.tomography.rotations import rotation, vector_deg
from labctl.tuning.forecast import Forecast
from labctl.tuning.lightpath import PHI, WHITE

Guess = tuple[tuple[str, ...], Values]  # where the fibres are, and values to start from

WORTH_FITTING, MOST_FITTED = 20.0, 3  # how far a rival may be behind the best in χ², and how many are kept in all
_SEEDS = {0: 16, 1: 48, 2: 96}  # by the number of places that have fibres
_STEPS = 25
_FIBRE_COST = 38.0  # what Occam's razor roughly charges for the six angles of one place, in χ²
_LEAST_WHITE = 0.01  # It keeps the root of a dark setting's count smooth.
_SAME_MINIMUM = 1.03  # Searches that end within this factor of the best χ² have only stopped short of it.


def likeliest_starts(forecast: Forecast, pairs: Array, fixed: Values) -> list[Guess]:
    """Return the best minima under any hypothesis. ``pairs`` holds the true ones of each gate and pair of detectors."""
    found = [
        each for fibres in forecast.path.hypotheses for each in _RoughModel(forecast, pairs, fixed, fibres).minima()
    ]
    found.sort(key=lambda each: each[0])
    return [guess for cost, guess in found[:MOST_FITTED] if cost < found[0][0] + WORTH_FITTING]


class _RoughModel:
    """A pure state with white noise. A *trial* is a row of values, and many trials are worked out at once."""

    def __init__(self, forecast: Forecast, pairs: Array, fixed: Values, fibres: tuple[str, ...]) -> None:
        self._forecast, self._fixed, self._fibres = forecast, fixed, fibres
        self._of_source = forecast.path.of_source()
        turns = [name for place in fibres for name in turn_names(FIBRES[place])]
        self._names = [*(each.name for each in self._of_source), *turns, WHITE]
        self._centres, self._spreads = np.array([(each.centre, each.spread) for each in self._of_source]).T
        # Each operator is taken as weight · |ket⟩⟨ket|.
        weights, kets = np.linalg.eigh(to_matrix(forecast.operators))
        self._weights, self._bras = weights[..., -1], kets[..., -1].conj()
        self._roots = np.sqrt(pairs + 3 / 8).ravel()  # Anscombe's roots, whose errors are all ½
        self._size = float(np.linalg.norm(self._roots))

    def minima(self) -> Iterator[tuple[float, Guess]]:
        """Yield the best minimum and the next, each with its cost."""
        gates = len(self._roots)
        scale = np.array([{"pump.zero_deg": 1.0, WHITE: 0.03}.get(name, 4.0) for name in self._names])
        seeds = _seeds(self._names, self._centres, _SEEDS[len(self._fibres)], seed=gates)
        ends, losses = descend(self._misses, seeds, scale, _STEPS)
        chi_squares = losses * (2 * self._size) ** 2
        best, *others = chi_squares.argsort()
        rivals = [n for n in others if chi_squares[n] > _SAME_MINIMUM * chi_squares[best] + 1]
        for n in (best, *rivals[:1]):
            # A misfit beyond the noise counts only by its logarithm, since the model's flaws may be to blame.
            misfit = min(chi_squares[n], gates) + gates * math.log(max(chi_squares[n] / gates, 1))
            values = _tidied(dict(zip(self._names, ends[n].tolist(), strict=True)))
            yield misfit + _FIBRE_COST * len(self._fibres), (self._fibres, values)

    def _misses(self, trials: Array) -> Array:
        """Return, for each trial, how the counts' roots and the source's priors are missed, at its best rate."""
        roots = np.sqrt(self._shares(trials)).reshape(len(trials), -1)
        root_of_rate = roots @ self._roots / (roots**2).sum(axis=1)
        unlikely = (trials[:, : len(self._of_source)] - self._centres) / self._spreads / 2
        return np.asarray(np.hstack([root_of_rate[:, None] * roots - self._roots, unlikely]) / self._size)

    def _shares(self, trials: Array) -> Array:
        """Return (trials, gates, pairs of detectors): the counts, but for the rate."""
        values, at = dict(zip(self._names, trials.T[:, :, None], strict=True)), self._forecast.at
        optics = self._forecast.path.tuned({**values, **self._fixed})
        kets = optics.through_preparation(optics.source_ket(at), at)  # (trials, gates, 4)
        passed = np.abs((kets[:, :, None, :] * self._bras).sum(axis=-1)) ** 2
        white = np.abs(values[WHITE])[:, :, None] + _LEAST_WHITE
        return np.asarray(self._weights * (passed + white / 4))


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
