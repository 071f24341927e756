"""Which changes of a bench best explain some counts, when the counts are taken as linear in all of them."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from labctl.bench.readings import DETECTORS
from labctl.calibration.movables import Movable, change_of
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter
from labctl.tomography.quadratic import Quadratic

Changes = frozenset[int]  # places in the list of movables

_FURTHER_DETECTOR = -1.0  # log-odds. Whoever peaks one fibre peaks them all.
_WEAK_PRIOR, _NO_PRIOR = 1e2, 1e4  # times the variance of an ordinary change


def parameters_of(movables: Sequence[Movable]) -> dict[str, Parameter]:
    return {parameter.name: parameter for each in movables for parameter in each.parameters}


@dataclass(frozen=True)
class Explanation:
    """``misfit`` is for the offsets of all the movables' parameters from the calibration."""

    movables: Sequence[Movable]
    misfit: Quadratic
    _weighed: dict[Changes, float] = field(default_factory=dict, init=False)

    @cached_property
    def names(self) -> list[str]:
        return list(parameters_of(self.movables))

    @cached_property
    def _detectors(self) -> Changes:
        return frozenset(n for n, each in enumerate(self.movables) if each.name in DETECTORS)

    @cached_property
    def _variances_of_each(self) -> Array:
        """(movables, offsets)."""
        spreads = [{each.name: each.spread for each in movable.parameters} for movable in self.movables]
        return np.square([[own.get(name, 0.0) for name in self.names] for own in spreads])

    def variances(self, changes: Collection[int]) -> Array:
        """Return the prior variance of each offset, if these things have changed and no others."""
        return np.asarray(self._variances_of_each[sorted(changes)].sum(axis=0))

    def posterior(self, variances: Array) -> tuple[Array, Array]:
        """Return the likeliest offsets, and their covariance (1/prior + information)⁻¹."""
        free, root, inner = self._scaled(variances)
        covariance = np.zeros_like(self.misfit.curvature)
        covariance[np.ix_(free, free)] = np.outer(root, root) * np.linalg.inv(inner)
        return covariance @ self.misfit.pull, covariance

    def _scaled(self, variances: Array) -> tuple[Array, Array, Array]:
        """Return the offsets that are free to change, their spreads, and 1 + spread × information × spread."""
        free = np.flatnonzero(variances)
        root = np.sqrt(variances[free])
        return free, root, np.eye(len(free)) + root[:, None] * self.misfit.curvature[free][:, free] * root

    def log_probability(self, changes: Changes) -> float:
        """Return ln P(these changes) + ln P(counts | them), but for a constant."""
        if changes not in self._weighed:
            odds = [self.movables[n].log_odds for n in changes - self._detectors]
            detectors = [self.movables[n].log_odds for n in changes & self._detectors]
            odds += detectors[:1] + [_FURTHER_DETECTOR] * len(detectors[1:])
            self._weighed[changes] = sum(odds) + self._log_evidence(self.variances(changes))
        return self._weighed[changes]

    def _log_evidence(self, variances: Array) -> float:
        """Integrate the offsets out, which gives −½ (χ² left by the best + ln det(1 + prior × information))."""
        free, root, inner = self._scaled(variances)
        pull = root * self.misfit.pull[free]
        left = self.misfit.misfit - pull @ np.linalg.solve(inner, pull)
        return float(-(left + np.linalg.slogdet(inner)[1]) / 2)

    @cached_property
    def best(self) -> Changes:
        """The likeliest changes, found by adding, dropping or exchanging one at a time."""
        harmless = frozenset(n for n, each in enumerate(self.movables) if not each.is_harmful)
        return max(map(self._climb, {frozenset(), harmless, self._detectors}), key=self.log_probability)

    def _climb(self, changes: Changes) -> Changes:
        while (better := max([changes, *self._neighbours(changes)], key=self.log_probability)) != changes:
            changes = better
        return changes

    def _neighbours(self, changes: Changes) -> Iterator[Changes]:
        for n in range(len(self.movables)):
            yield changes ^ {n}
            if n not in changes:
                yield from (changes ^ {n, other} for other in changes)

    def moved(self, changes: Changes) -> list[str]:
        """Name those of some changes that spoil the calibration."""
        return list(dict.fromkeys(self.movables[n].name for n in sorted(changes) if self.movables[n].is_harmful))

    def culprits(self, changes: Changes) -> set[str]:
        """Name the same, with all detectors as one. Pairs show only how those compare."""
        return {"detectors" if name in DETECTORS else name for name in self.moved(changes)}

    @cached_property
    def rival(self) -> tuple[Changes, float]:
        """The likeliest other verdict, and by how much of a logarithm it is behind."""
        verdict = self.culprits(self.best)
        near = {*self._neighbours(self.best)}
        # Another culprit may need a change of the source beside it.
        near |= {each | {n} for each in near for n, movable in enumerate(self.movables) if not movable.is_harmful}
        others = [each for each in near if self.culprits(each) != verdict]
        rival = max(others, key=self.log_probability)
        return rival, self.log_probability(self.best) - self.log_probability(rival)

    def without_prior(self, name: str, held: Collection[str] = ()) -> tuple[float, float]:
        """Return one offset and its error with no prior on it, while the likeliest other changes are allowed for."""
        at, variances = self.names.index(name), self.variances(self.best)
        variances[[self.names.index(each) for each in held]] = 0
        variances[at] = _NO_PRIOR * parameters_of(self.movables)[name].spread ** 2
        offsets, covariance = self.posterior(variances)
        return float(offsets[at]), math.sqrt(covariance[at, at])

    def with_long_tails(self) -> "Explanation":
        """Widen the prior of each change that is clearly beyond the ordinary, lest a wrong cause be found cheaper."""

        def widened(parameter: Parameter) -> Parameter:
            offset, error = self.without_prior(parameter.name)
            return replace(parameter, spread=max(parameter.spread, abs(offset) - 2 * error))

        movables = [
            replace(each, parameters=tuple(map(widened, each.parameters))) if each.is_harmful else each
            for each in self.movables
        ]
        return self if movables == list(self.movables) else replace(self, movables=movables)

    def precision(self, name: str) -> float:
        """Return the error that matters to an amendment. An efficiency's is against the other detectors'."""
        others = [each.name for n in self._detectors for each in self.movables[n].parameters if each.name != name]
        is_detector = len(others) < len(self._detectors)
        return self.without_prior(name, held=others if is_detector else ())[1]

    def exclusion(self, parameter: Parameter) -> float:
        """Return ln of how much likelier the counts are with no offset than with one at the parameter's limit."""
        offset, error = self.without_prior(parameter.name)
        return ((parameter.matters - abs(offset)) ** 2 - offset**2) / (2 * error**2)

    def amendment(self) -> tuple[dict[str, float], Array]:
        """Return the offsets that the calibration should take, and their covariance."""
        moved = {n for n in self.best if self.movables[n].is_harmful}
        # The efficiencies were measured together, and those that changed less are worth having too.
        moved |= self._detectors if moved & self._detectors else set()
        # The ordinary size of a change must not pull a large one back.
        variances = self.variances(moved | self.best) + _WEAK_PRIOR * self.variances(moved - self._detectors)
        offsets, covariance = self.posterior(variances)
        places = np.flatnonzero(self.variances(moved))
        parameters = list(parameters_of(self.movables).values())
        changes = {parameters[n].name: change_of(parameters[n], float(offsets[n])) for n in places}
        return changes, covariance[np.ix_(places, places)]

    @property
    def left(self) -> float:
        """The misfit that the likeliest changes leave."""
        return self.misfit.at(self.posterior(self.variances(self.best))[0])
