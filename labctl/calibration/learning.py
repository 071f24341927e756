"""Learning the analysers from the counts of several unknown states.

Each state is fitted on its own, and the values then take a Gauss-Newton step on what the states leave over. How large
the flaws are likely to be is learnt too, so that clean counts leave the values where they were.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labctl.analysis.statefit import StateFit, fit_state
from labctl.errors import InputError
from labctl.optics.adjustable import Adjustable
from labctl.optics.labelled import possible_values
from labctl.optics.parameters import physical
from labctl.records.dataset import Dataset
from labctl.tomography.measurements import Measurements
from labctl.tomography.measures import trace_distance
from labctl.tomography.operators import PAULI, TRACE, Array

FEWEST_STATES = 5
_ALIKE = 0.15  # States nearer than this trace distance count as one.
_BELL_MODE_SIZE = 20.0  # These values are too few to show their own size.


@dataclass(frozen=True)
class Sample:
    """One state's rows. ``numbers`` picks them from among the model's."""

    dataset: Dataset
    rows: Measurements
    model: Adjustable
    numbers: Array
    fit_ratio: bool

    def fit(self, values: Mapping[str, float]) -> StateFit:
        own = {name: values[name] for name in self.model.values}
        rows = self.rows.measuring(self.model.operators(own)[self.numbers] * self.scale[:, None])
        return fit_state(replace(rows, sensitivity=None), self.fit_ratio, self.dataset.drift_degree)

    @cached_property
    def scale(self) -> Array:
        """The part of each row's efficiency that is not the model's."""
        return np.asarray(self.rows.efficiency / (self.model.operators(self.model.values)[self.numbers] @ TRACE))


class _Normal(NamedTuple):
    """The normal equations of a least-squares step."""

    curvature: Array
    pull: Array
    misfit: float


@dataclass(frozen=True)
class Learnt:
    values: dict[str, float]  # all of the model's
    names: list[str]  # of those that were learnt
    covariance: Array
    before: list[StateFit]
    after: list[StateFit]
    left_out: list[StateFit]  # each with the values that the other states give
    confirmed: bool
    blind: list[dict[str, float]]  # directions that the counts do not fix, as each value's share


class Learner:
    def __init__(self, samples: Sequence[Sample]) -> None:
        self._samples, models = samples, list({id(each.model): each.model for each in samples}.values())
        self._start = {name: value for model in models for name, value in model.values.items()}
        self._units: dict[str, float] = {}
        for model in models:
            self._units |= {**model.of_analysers()[-1], **model.of_bell_mode()}
        shared = {name for model in models for name in model.of_bell_mode()}
        # Values of one kind, such as the angles of all the plates, have errors of one size.
        self._kinds = np.array(["" if name in shared else _kind(name) for name in self._units])
        turns = [[each.get(name, 0) / unit for name, unit in self._units.items()] for each in _merged_turns(models)]
        self._held = 1e4 * np.array(turns).T @ np.array(turns)

    def learn(self) -> Learnt:
        before = [sample.fit(self._start) for sample in self._samples]
        groups = _alike([each.fit.rho[0] for each in before])
        _check_variety(before, groups)
        centre = steps = self._best_phase()
        fits = [sample.fit(self._values(steps)) for sample in self._samples] if steps.any() else before
        for round_number in range(1, 11):
            free, bounded = self._equations(fits, steps)
            # Sizes come from free states alone: near a pure one, mere noise could be fitted away as a flaw.
            prior, dispersion = self._sizes(_total(free), steps - centre, sum(each.dof for each in fits))
            whole = _total(bounded)
            curvature, pull = whole.curvature / dispersion + prior, whole.pull / dispersion - prior @ (steps - centre)
            move = np.linalg.solve(curvature, pull)
            if move @ pull < 0.06 * len(fits) or round_number == 10:
                break
            steps = self._steps(self._values(steps + move))
            fits = [sample.fit(self._values(steps)) for sample in self._samples]
        left_out = list(fits)
        for group in groups:
            own = _total([bounded[n] for n in group])
            others = steps + np.linalg.solve(curvature - own.curvature / dispersion, pull - own.pull / dispersion)
            for n in group:
                left_out[n] = self._samples[n].fit(self._values(others))
        gains = np.array(
            [sum(_spare_misfit(before[n]) - _spare_misfit(left_out[n]) for n in group) for group in groups]
        )
        is_confirmed = np.mean(gains > 0) > 2 / 3 and gains.sum() > 10 + 0.1 * sum(map(_spare_misfit, before))
        units = np.array(list(self._units.values()))
        return Learnt(
            values=self._values(steps),
            names=list(self._units),
            covariance=np.linalg.inv(curvature) * np.outer(units, units),
            before=before,
            after=fits,
            left_out=left_out,
            confirmed=bool(is_confirmed),
            blind=self._blind(_total(free).curvature),
        )

    def _values(self, steps: Array) -> dict[str, float]:
        moved = {
            name: self._start[name] + unit * step
            for (name, unit), step in zip(self._units.items(), steps.tolist(), strict=True)
        }
        values = self._start | moved
        return physical(values) if "dip.visibility" in values else possible_values(values)

    def _steps(self, values: Mapping[str, float]) -> Array:
        return np.array([(values[name] - self._start[name]) / unit for name, unit in self._units.items()])

    def _best_phase(self) -> Array:
        """Return a start with the splitter's phase roughly right, since it may be anything."""
        if "splitter.phase_deg" not in self._units:
            return np.zeros(len(self._units))
        some = [sample for sample in self._samples if sample.rows.bell.any()]
        some = some[:: len(some) // 6 + 1]
        tried = [
            self._start | {"splitter.phase_deg": self._start["splitter.phase_deg"] + turn}
            for turn in range(-150, 181, 30)
        ]
        return self._steps(min(tried, key=lambda values: sum(sample.fit(values).deviance for sample in some)))

    def _equations(self, fits: Sequence[StateFit], steps: Array) -> tuple[list[_Normal], list[_Normal]]:
        """Return each state's equations with any matrix allowed, and with only physical ones."""
        values, free, bounded = self._values(steps), list[_Normal](), list[_Normal]()
        shifts_of: dict[int, Array] = {}
        for sample, fit in zip(self._samples, fits, strict=True):
            model = sample.model
            if id(model) not in shifts_of:  # Tables with the same rows share a model.
                changes = ({name: unit} if name in model.values else {} for name, unit in self._units.items())
                shifts_of = {id(model): model.shifts(changes, {name: values[name] for name in model.values})}
            effects = fit.effects(shifts_of[id(model)][sample.numbers] * sample.scale[:, None, None])
            for found, at_boundary in ((free, False), (bounded, True)):
                beyond = fit.beyond_state(np.column_stack([fit.misses, effects]), at_boundary)
                misses, slopes = beyond[:, 0], beyond[:, 1:]
                found.append(_Normal(slopes.T @ slopes, slopes.T @ misses, float(misses @ misses)))
        return free, bounded

    def _sizes(self, whole: _Normal, steps: Array, dof: int) -> tuple[Array, float]:
        """Return the prior's precision and the counts' dispersion with the most evidence, by MacKay's iteration."""
        sizes, dispersion = np.where(self._kinds == "", _BELL_MODE_SIZE, 2.0), 1.0
        for _ in range(30):
            prior = np.diag(sizes**-2.0) + self._held
            covariance = np.linalg.inv(whole.curvature / dispersion + prior)
            move = covariance @ (whole.pull / dispersion - prior @ steps)
            seen = np.diag(covariance @ whole.curvature) / dispersion
            for kind in set(self._kinds.tolist()) - {""}:
                own = self._kinds == kind
                sizes[own] = np.clip(np.sqrt(((steps + move)[own] ** 2).sum() / max(seen[own].sum(), 1e-3)), 0.02, 10)
            left = whole.misfit - 2 * move @ whole.pull + move @ whole.curvature @ move
            dispersion = max(float(left / max(dof - seen.sum(), 1)), 1.0)
        return np.diag(sizes**-2.0) + self._held, dispersion

    def _blind(self, curvature: Array) -> list[dict[str, float]]:
        """Return the directions, besides a turn of the frame, in which an error like 3° of a plate would not show."""
        own = self._kinds != ""
        precision, directions = np.linalg.eigh((curvature + self._held)[np.ix_(own, own)])
        names = [name for name, is_own in zip(self._units, own, strict=True) if is_own]
        return [dict(zip(names, (each**2).tolist(), strict=True)) for each in directions.T[precision < 3.0**-2]]


def with_free_ratio(sample: Sample) -> Sample:
    """Give a table's Bell rows a rate of their own, if its rows can show one."""
    with suppress(InputError):
        if fit_state(sample.rows, fit_ratio=True).nuisance.has_ratio:
            return replace(sample, fit_ratio=True)
    return sample


def _kind(name: str) -> str:
    key = name.rpartition(".")[2]
    return ("bell " if name.startswith("bell.") else "") + ("angle" if key.endswith("_deg") else key[:5])


def _merged_turns(models: Sequence[Adjustable]) -> list[dict[str, float]]:
    return [dict(ChainMap(*same)) for same in zip(*(model.turns() for model in models), strict=True)]


def _total(each: Sequence[_Normal]) -> _Normal:
    curvatures, pulls, misfits = zip(*each, strict=True)
    return _Normal(np.sum(curvatures, axis=0), np.sum(pulls, axis=0), sum(misfits))


def _spare_misfit(fit: StateFit) -> float:
    """Return the misfit that no matrix at all could take away."""
    return float((fit.beyond_state(fit.misses[:, None]) ** 2).sum())


def _alike(states: Sequence[Array]) -> list[list[int]]:
    """Group repeats of a state, which must be left out together for the test to mean anything."""
    groups: list[list[int]] = []
    for n, rho in enumerate(states):
        group = next((each for each in groups if trace_distance(states[each[0]], rho) < _ALIKE), None)
        if group is None:
            groups.append(group := [])
        group.append(n)
    return groups


def _check_variety(fits: Sequence[StateFit], groups: Sequence[Sequence[int]]) -> None:
    remedy = "Eight varied states, some of them entangled, are enough."
    if len(groups) < FEWEST_STATES:
        held = (
            f"only {len(fits)} states"
            if len(groups) == len(fits)
            else f"states too similar, only {len(groups)} of them different"
        )
        raise InputError(
            f"Too few to self-calibrate: the sources hold {held}, and {FEWEST_STATES} are the least. {remedy}"
        )
    if sum(max(fit.dof, 0) for fit in fits) < 8 * FEWEST_STATES:
        raise InputError(
            "These sources have too few rows beyond the 16 that a state needs, so they cannot show a flaw. "
            "Use the standard or optimal protocol."
        )
    paulis = np.array([np.eye(2), *PAULI])
    indexed = np.array([fits[group[0]].fit.rho[0] for group in groups]).reshape(-1, 2, 2, 2, 2)
    correlations = np.einsum("sabcd,ica,jdb->sij", indexed, paulis, paulis).real
    for photon, stacked in (("A", correlations.swapaxes(1, 2)), ("B", correlations)):
        if np.linalg.svd(stacked.reshape(-1, 4), compute_uv=False)[-1] < 0.1 * np.sqrt(len(groups)):
            raise InputError(
                f"The states are too similar: photon {photon} keeps to one part of the Poincaré sphere. {remedy}"
            )
