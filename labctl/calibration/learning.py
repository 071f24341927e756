"""Learning the analysers from the counts of several unknown states.

The one fit moves the analysers' values, and at each of them the solver finds every state. How large the flaws are
likely to be is learnt too, so that clean counts leave the values where they were.
"""

from collections import ChainMap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from labctl.analysis.corrections import with_free_ratio
from labctl.analysis.statefit import StateFit, fit_state
from labctl.calibration.variety import alike, check_variety
from labctl.errors import InputError
from labctl.optics.adjustable import Adjustable, Placed
from labctl.records.dataset import Dataset
from labctl.tomography.fitting import Fit, fit
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Priors, Values
from labctl.tomography.quadratic import Quadratic

_USUAL_SIZE = 2.0  # of a flaw, in errors like 1° of a plate. The size of each kind is learnt from there.
_BELL_MODE_SIZE = 20.0  # These values are too few to show their own size.
_FRAME_HELD = 1e4  # the misfit for a turn of a whole arm by about 1°, which no count can show
_BLIND_SIZE = 3.0  # A direction is blind if an error like this many degrees of a plate would not show.
_SIZE_ROUNDS = 30
_TOLERANCE = 0.06  # of deviance for each state
_STRANGE = 5.0  # times the typical misfit, and no better than before: such a state is not of this bench


@dataclass(frozen=True)
class Sample:
    """One state's rows."""

    dataset: Dataset
    rows: Measurements
    placed: Placed

    @property
    def model(self) -> Adjustable:
        return self.placed.model

    def own(self, values: Values) -> dict[str, float]:
        return self.model.possible({name: values.get(name, value) for name, value in self.model.values.items()})

    def fit(self, values: Values) -> StateFit:
        return fit_state(self.rows.measuring(self.placed.operators(self.own(values))))

    def with_own_ratio(self) -> "Sample":
        """Give a table's Bell rows a rate of their own, if its rows can show one."""
        with suppress(InputError):
            return replace(self, rows=fit_state(with_free_ratio(self.rows)).rows)
        return self


@dataclass(frozen=True)
class Learnt:
    """Each list of fits has one for each sample."""

    values: dict[str, float]  # of the parameters
    covariance: Array
    before: list[StateFit]
    after: list[StateFit]
    left_out: list[StateFit]  # each with the values that the other states give
    confirmed: bool
    has_converged: bool
    blind: list[dict[str, float]]  # directions that the counts do not fix, as each value's share
    strangers: Sequence[int] = ()  # the samples that are not of this bench, and that taught nothing


def learn(samples: Sequence[Sample]) -> Learnt:
    """Learn from all the samples and, if some prove to be of another bench, again from the rest."""
    learnt = _learn(samples)
    if not learnt.confirmed or not (strangers := _strangers(learnt)):
        return learnt
    learnt = _learn([sample for n, sample in enumerate(samples) if n not in strangers])
    for n in strangers:
        learnt.before.insert(n, samples[n].fit({}))
        learnt.after.insert(n, samples[n].fit(learnt.values))
        learnt.left_out.insert(n, learnt.after[n])
    return replace(learnt, strangers=strangers)


def _learn(samples: Sequence[Sample]) -> Learnt:
    parameters = _parameters(samples)
    problem = _States(samples, parameters)
    before = problem.fits(np.array([each.centre for each in parameters]))
    groups = alike([each.rho for each in before])
    check_variety(before, groups)
    found = fit(problem, _with_rough_phase(parameters, samples), tolerance=_TOLERANCE * len(samples))
    left_out = problem.each_left_out(found, groups)
    gains = np.array([sum(before[n].spare_misfit() - left_out[n].spare_misfit() for n in group) for group in groups])
    is_confirmed = np.mean(gains > 0) > 2 / 3 and gains.sum() > 10 + 0.1 * sum(each.spare_misfit() for each in before)
    possible = ChainMap(*(model_sample.own(found.values) for model_sample in _one_of_each_model(samples)))
    return Learnt(
        values={name: possible[name] for name in found.values},
        covariance=found.covariance,
        before=list(before),
        after=list(problem.fits(found.array)),
        left_out=left_out,
        confirmed=bool(is_confirmed),
        has_converged=found.has_converged,
        blind=problem.blind_directions(),
    )


def _one_of_each_model(samples: Sequence[Sample]) -> list[Sample]:
    """Tables with the same rows share a model."""
    return list({id(each.model): each for each in samples}.values())


def _parameters(samples: Sequence[Sample]) -> list[Parameter]:
    found: dict[str, Parameter] = {}
    for model in (each.model for each in _one_of_each_model(samples)):
        found |= {each.name: replace(each, spread=_USUAL_SIZE * each.spread) for each in model.of_analysers()[-1]}
        if model.has_bell_rows:
            found |= {
                each.name: replace(each, spread=_BELL_MODE_SIZE * each.spread) for each in model.of_bell_mode().all
            }
    return list(found.values())


def _with_rough_phase(parameters: Sequence[Parameter], samples: Sequence[Sample]) -> list[Parameter]:
    """Centre the splitter's phase where a few states fit best, since it may be anything."""
    some = [sample for sample in samples if sample.rows.bell.any()]
    some = some[:: len(some) // 6 + 1]

    def centred(phase: Parameter) -> Parameter:
        tried = (phase.centre + turn for turn in range(-150, 181, 30))
        return replace(phase, centre=min(tried, key=lambda x: sum(each.fit({phase.name: x}).deviance for each in some)))

    return [centred(each) if each.name == "splitter.phase_deg" else each for each in parameters]


class _States:
    """The problem of the analysers' values."""

    def __init__(self, samples: Sequence[Sample], parameters: Sequence[Parameter]) -> None:
        self._samples, self._priors = samples, Priors.of(parameters)
        self._fits: dict[bytes, list[StateFit]] = {}
        self._dispersion = 1.0
        turns = [ChainMap(*same) for same in zip(*(s.model.turns() for s in _one_of_each_model(samples)), strict=True)]
        # Each row takes the values' offsets to how far they turn an arm's frame.
        units = self._priors.spreads / _USUAL_SIZE
        turning = np.array([[turn.get(name, 0) for name in self._priors.names] for turn in turns]) / units**2
        self._turning = np.sqrt(_FRAME_HELD) * turning

    def fits(self, values: Array) -> list[StateFit]:
        if (key := values.tobytes()) not in self._fits:
            newest = dict(list(self._fits.items())[-1:])  # A step is judged against the one before, and no earlier.
            self._fits = newest | {key: [sample.fit(self._priors.named(values)) for sample in self._samples]}
        return self._fits[key]

    def misfit(self, values: Array) -> float:
        return sum(each.deviance for each in self.fits(values)) / self._dispersion + self._frame(values).misfit

    def expand(self, values: Array, priors: Priors) -> tuple[Quadratic, Priors]:
        fits, named, free, self._each = self.fits(values), priors.named(values), [], []
        slopes_of: dict[int, Array] = {}
        for sample, fitted in zip(self._samples, fits, strict=True):
            if id(sample.model) not in slopes_of:
                slopes_of = {id(sample.model): sample.model.slopes(priors.parameters, sample.own(named))}
            count_slopes = fitted.count_slopes(sample.placed.shifting(priors.parameters, slopes_of[id(sample.model)]))
            free.append(fitted.quadratic(count_slopes))
            self._each.append(fitted.quadratic(count_slopes, keep_physical=True))
        # Sizes come from free states alone: near a pure one, mere noise could be fitted away as a flaw.
        self._free = reduce(add, free)
        priors = self._learn_sizes(values, priors, sum(each.dof for each in fits))
        return reduce(add, self._each) / self._dispersion + self._frame(values), priors

    def _learn_sizes(self, values: Array, priors: Priors, dof: int) -> Priors:
        """Revise the priors, and with them the dispersion: the misfit that is left, over the counts that are spare."""
        for _ in range(_SIZE_ROUNDS):
            of_counts = self._free / self._dispersion + self._frame(values)
            posterior = of_counts + priors.around(values)
            covariance = posterior.covariance()
            taken_up = np.vdot(covariance, self._free.curvature) / self._dispersion
            self._dispersion = max(self._free.at(covariance @ posterior.pull) / max(dof - taken_up, 1), 1.0)
            priors = priors.learnt(of_counts, values)
        return priors

    def _frame(self, values: Array) -> Quadratic:
        return Quadratic.of(-self._turning @ (values - self._priors.centres), self._turning)

    def each_left_out(self, found: Fit, groups: Sequence[Sequence[int]]) -> list[StateFit]:
        """Fit each state with the values that one step without its group leads to."""
        values, left_out = found.array, dict[int, StateFit]()
        whole = reduce(add, self._each) / self._dispersion + self._frame(values) + found.priors.around(values)
        for group in groups:
            others = whole - reduce(add, (self._each[n] for n in group)) / self._dispersion
            named = found.priors.named(values + others.covariance() @ others.pull)
            left_out |= {n: self._samples[n].fit(named) for n in group}
        return [left_out[n] for n in range(len(self._samples))]

    def blind_directions(self) -> list[dict[str, float]]:
        """Return the directions, besides a turn of the frame, that the counts do not fix."""
        own = [n for n, each in enumerate(self._priors.parameters) if each.kind]
        units, names = self._priors.spreads[own] / _USUAL_SIZE, [self._priors.names[n] for n in own]
        curvature = (self._free + self._frame(self._priors.centres)).curvature[np.ix_(own, own)]
        information, directions = np.linalg.eigh(curvature * np.outer(units, units))
        blind = directions.T[information < _BLIND_SIZE**-2]
        return [dict(zip(names, (each**2).tolist(), strict=True)) for each in blind]


def _strangers(learnt: Learnt) -> list[int]:
    """List the states that what the others teach does nothing for, and that fit far worse than the others do."""
    before, after = (np.array([each.deviance for each in fits]) for fits in (learnt.before, learnt.left_out))
    dof = np.array([max(each.dof + each.pinned, 1) for each in learnt.left_out])
    typical = max(float(np.median(after / dof)), 1.0)
    return np.flatnonzero((after > _STRANGE * typical * dof) & (after > 0.8 * before)).tolist()
