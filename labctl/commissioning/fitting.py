"""Fitting one wiring to the counts: the zeros, the mounts' small faults, and whatever else a worn bench has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from labctl.bench import roles
from labctl.calibration.source import CHANGES
from labctl.commissioning.evidence import Evidence
from labctl.commissioning.glance import Glance
from labctl.commissioning.model import BACKLASH, CREEP, STRETCH, Model
from labctl.commissioning.wiring import Wiring
from labctl.optics.quantities import declared, detector_name
from labctl.tomography import states
from labctl.tomography.accidentals import accidentals
from labctl.tomography.countfit import CountFit, Means, Noise, fit_counts, independent, slopes_of, together
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Values

WINDOW = "counter.window_ns"
_MOST_SPREADS = 4  # how far a flaw may lie from what is usual
# What a bench that is not calibrated yet may scatter by, beyond its counting noise.
_FLICKER = 0.03  # of all the counts of a setting together
_OWN_SCATTER = 0.015  # of each count
_FLOOR = 0.012  # of the largest count in its column
_ROOM_LIGHT = 0.07  # of the least singles in a column
_INTERFERENCE = 0.2  # of the largest count of pairs, in Bell mode with no delay stage to keep the photons apart


@dataclass(frozen=True)
class Fitted:
    glance: Glance
    fit: CountFit

    @property
    def wiring(self) -> Wiring:
        return self.glance.model.wiring

    @cached_property
    def misfit(self) -> float:
        """The χ² of the counts and the priors."""
        return float(self._by_count[0].sum() + np.square(self.fit.offsets / self.fit.priors.spreads).sum())

    @cached_property
    def scatter(self) -> float:
        """The χ² for each degree of freedom, of the pairs, the singles or the priors, whichever is worst."""
        pairs, (chi_squares, freedoms) = len(self.glance.model.evidence.bench.pairs), self._by_count
        groups = [slice(pairs), slice(pairs, None)][: 1 + (chi_squares.shape[1] > pairs)]
        of_priors = (self.misfit - chi_squares.sum()) / (chi_squares.size - freedoms.sum())
        return float(max(of_priors, *(chi_squares[:, group].sum() / freedoms[:, group].sum() for group in groups)))

    @cached_property
    def unlikely_retardances(self) -> int:
        """How many have run up to their bounds. With too little retardance, a plate that turns looks stuck."""
        priors = self.fit.priors
        is_at_bound = np.abs(self.fit.offsets) / priors.declared_spreads > _MOST_SPREADS - 0.5
        is_retardance = [name.endswith("retardance_waves") for name in priors.names]
        return int(is_at_bound[is_retardance].sum())

    @cached_property
    def _by_count(self) -> tuple[Array, Array]:
        """Return each count's χ², and its degree of freedom, which is 1 less what the fit has taken of it."""
        root = np.linalg.cholesky(self.fit.noise.counting)
        misses, slopes = np.linalg.solve(root, self.fit.misses[..., None]), np.linalg.solve(root, self.fit.slopes)
        return misses[..., 0] ** 2, 1 - ((slopes @ self.fit.covariance) * slopes).sum(axis=-1)

    def measured(self, name: str) -> tuple[float, float] | None:
        """Return a value and its error, which grows with any scatter."""
        if name not in self.fit.values:
            return None
        return self.fit.values[name], self.fit.error(name) * math.sqrt(max(self.scatter, 1))

    def whitened_slopes(self, settings: Evidence) -> Array:
        """Return what some settings would tell: (settings, counts, parameters), with the counts made independent."""
        model, parameters = Model(settings, self.wiring), self.fit.priors.parameters
        means = _means(model, self.glance.source, [each for each in parameters if not _is_of_counter(each)])
        expected = replace(settings, counts=np.maximum(means(self.fit.values), 0))
        root = np.linalg.cholesky(_noise(expected).counting)
        return np.linalg.solve(root, slopes_of(means, self.fit.values, parameters))


def fit_wiring(start: Glance, earlier: Fitted | None = None) -> Fitted:
    """Without an earlier fit the zeros are fitted alone first, since they may start a few degrees out."""
    model, counts = start.model, start.model.evidence.counts
    zeros = [Parameter(name, zero, 15) for name, zero in start.zeros.items()]
    optical = zeros + [_bounded(each) for each in _of_the_optics(model, start.source) + _of_the_mounts(model)]
    of_counter = _of_the_counter(model, model.shares(start.source, model.stated | start.zeros))
    means, noise = _means(model, start.source, optical), _noise(model.evidence)
    rough = (
        earlier.fit if earlier else fit_counts(counts, means, of_counter + zeros, noise=lambda *_: noise, tolerance=20)
    )
    found = fit_counts(counts, means, of_counter + optical, start=rough.values, noise=lambda *_: noise, tolerance=2)
    return Fitted(start, found)


def _bounded(flaw: Parameter) -> Parameter:
    """A flaw must stay small. Otherwise two retardances could pose as two plates that have changed places."""
    low, high = flaw.centre - _MOST_SPREADS * flaw.spread, flaw.centre + _MOST_SPREADS * flaw.spread
    return replace(flaw, low=max(flaw.low, low), high=min(flaw.high, high))


def _means(model: Model, source: str, optical: Sequence[Parameter]) -> Means:
    @lru_cache(maxsize=2)  # The counter's parameters leave these alone.
    def shares(*values: float) -> Array:
        return model.shares(source, model.stated | {each.name: x for each, x in zip(optical, values, strict=True)})

    return lambda values: _counts(model, shares(*(values.get(each.name, each.centre) for each in optical)), values)


def _is_of_counter(parameter: Parameter) -> bool:
    return parameter.name.startswith("counter.")


def _of_the_optics(model: Model, source: str) -> list[Parameter]:
    """The source is never quite what it is said to be, and an entangled one least of all."""
    plates = [role for role in model.plates if role in (*model.bench.analysers, *roles.PREPARATION)]
    names = [f"{role}.{name}" for role in plates for name in ("retardance_waves", "wedge_cos", "wedge_sin")]
    names += [detector_name(detector, "leak") for detector in model.bench.detectors]
    names += ["transmission", "splitter.transmission_h_less_v"] * bool(model.bell.any())
    found = [replace(declared(name), centre=model.stated[name]) for name in names if name in model.stated]
    if model.bell.any():
        found += [Parameter("bell_to_local", 2, 0.5, low=1e-3), Parameter("splitter.singles_gain", 1, 0.2, low=1e-3)]
    is_known = states.is_product(source) and all(fault.kind != "source" for fault in model.wiring.faults)
    return found + [Parameter(name, 0, 0.03 if is_known else 0.12) for name in CHANGES]


def _of_the_mounts(model: Model) -> list[Parameter]:
    found = []
    for role in model.plates:
        if role == "compensator":  # Its phase is seldom straight, and its unit may not be degrees.
            found.append(Parameter(f"{role}.{STRETCH}", 0, 0.1))
        elif role != "output_plate" and model.wiring.factor(role) and role not in model.bench.manual:
            sizes = {STRETCH: 0.03, BACKLASH: 3.0, CREEP: 2.0}
            found += [Parameter(f"{role}.{name}", 0, size) for name, size in sizes.items()]
    return found


def _of_the_counter(model: Model, shares: Array) -> list[Parameter]:
    """Each column has its own gain. Singles have a steady background, and so do pairs where singles give none."""
    evidence, found = model.evidence, [Parameter("counter.drift", 0, 0.1)]
    for name, rates, share in zip(evidence.columns, evidence.rates.T, shares.T, strict=True):
        gain = float(rates.mean() / max(share.mean(), 0.02 * shares.mean())) + 1e-3
        found.append(Parameter(f"counter.gain.{name}", gain, 3 * gain, low=0))
        if name in evidence.detectors or not evidence.detectors:
            found.append(Parameter(f"counter.background.{name}", 0, float(rates.mean()) + 1e-3, low=0))
    if evidence.detectors:
        stated_ns = evidence.bench.window_ns or 0.0
        found.append(Parameter(WINDOW, stated_ns, max(5 * stated_ns, 50), low=0))
    return found


def _counts(model: Model, shares: Array, values: Values) -> Array:
    """counts = seconds · (gain · share · (1 + drift · progress) + background) + accidentals."""
    evidence = model.evidence
    gains, backgrounds = (
        [values.get(f"counter.{kind}.{name}", 0) for name in evidence.columns] for kind in ("gain", "background")
    )
    rates = shares * gains * (1 + values["counter.drift"] * evidence.progress[:, None]) + backgrounds
    counts: Array = rates * evidence.seconds[:, None]
    for n, pair in enumerate(evidence.bench.pairs if evidence.detectors else ()):
        first, second = (evidence.counts[:, evidence.columns.index(name)] for name in pair.split("-"))
        counts[:, n] += accidentals(first, second, evidence.seconds, values[WINDOW])
    return counts


def _noise(evidence: Evidence) -> Noise:
    """It is made from the counts and not from the fit, so that the misfits of different wirings can be compared."""
    counts, largest = evidence.counts, evidence.rates.max(axis=0) * evidence.seconds[:, None]
    variances = counts + 1 + (_OWN_SCATTER * counts) ** 2 + (_FLOOR * largest) ** 2
    is_pair = np.arange(counts.shape[1]) < len(evidence.bench.pairs)
    variances += (_ROOM_LIGHT * evidence.rates.min(axis=0) * evidence.seconds[:, None]) ** 2 * ~is_pair
    if "splitter" in evidence.commanded and "delay" not in evidence.bench.axes:
        variances += (_INTERFERENCE * largest) ** 2 * np.outer(Model(evidence, Wiring()).bell, is_pair)
    return Noise(independent(variances) + together(_FLICKER * counts))
