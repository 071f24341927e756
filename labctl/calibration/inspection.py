"""Comparing a check's counts with what the calibration predicts, within its errors and its noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from labctl.calibration.benchfit import Data
from labctl.calibration.explanation import Changes, Explanation, parameters_of
from labctl.calibration.movables import SOURCE, movables
from labctl.calibration.procedure import Knowledge
from labctl.calibration.search import likeness
from labctl.calibration.verdict import SIGNIFICANCE, Scatter
from labctl.optics.parameters import optics_from
from labctl.optics.quantities import NOISES, declared, detector_name, zero_name
from labctl.records.calibrationfile import Calibration
from labctl.records.entries import Point
from labctl.tomography.countfit import CountFit, Means, fit_counts, slopes_along, slopes_of
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Priors, Values
from labctl.tomography.quadratic import Quadratic

# How alike the light is taken to be to that of the calibration, if that had the same reference state.
_SAME_STATE, _SAME_SINGLES = 0.004, 0.02
# Someone may have switched the room's light on, so the singles must show again that they can be trusted.
_OF_THE_SINGLES = ("noise.room_light_hz", "noise.stray_light_hz", "noise.singles_coupling")
_MOST_ROUNDS = 4  # of fitting the likeliest changes, and then asking again which are likeliest
_MOST_CHANGES = 4
_LOOSE = 1.5  # deviance for each count. The right changes leave about 0.8.
_SEARCH_STEP_DEG = 7.5
_WRONG_SOURCE = 0.75  # of fidelity. Below it, someone has forgotten to set the source.


@dataclass(frozen=True)
class Baseline:
    """What a calibration says that a check should see."""

    known: Knowledge
    deviations: Sequence[Values]  # its independent errors
    light: Mapping[str, float]  # the source's state and the singles' scales, if it had the same reference state
    knows_noise: bool
    searched: Values = field(default_factory=dict)  # what a search has found to be far from it

    @classmethod
    def of(cls, known: Knowledge, calibration: Calibration, reference: str) -> "Baseline":
        deviations = calibration.deviations()
        if not calibration.knows_noise:  # Then it has not looked for the small flaws either, and they may be there.
            unmeasured = (each for each in map(declared, known.values) if each.name not in calibration.values)
            deviations += [{each.name: each.spread} for each in unmeasured if each.kind]
        return cls(known, deviations, calibration.light_of(reference), calibration.knows_noise)


@dataclass(frozen=True)
class Inspection:
    data: Data
    values: dict[str, float]  # with the nuisances and the likeliest changes as fitted
    sizes: dict[str, float]  # of the noise
    parameters: list[Parameter]  # the nuisances, and then all that may have changed
    whole: Quadratic  # for the calibration's errors and then the parameters, with all priors but the changes'
    explanation: Explanation
    has_converged: bool

    @property
    def scatter(self) -> Scatter:
        return Scatter(self.explanation.left, self.data.counts.size)

    @property
    def rate_hz(self) -> float:
        """The pairs that one pair of detectors would count at the brightest setting for a product state."""
        (stage,) = self.data.stages
        return math.exp(self.values[f"stage.{stage}.rate"])

    @property
    def source_as_said(self) -> dict[str, float]:
        return {each.name: each.centre for each in self.parameters if each.name.startswith(SOURCE)}

    @property
    def has_wrong_source(self) -> bool:
        return self.source_fidelity < _WRONG_SOURCE

    @property
    def source_fidelity(self) -> float:
        optics, emitter = optics_from(self.data.bench, self.values), self.data.emitter
        as_said = emitter.emitted(optics, self.values | self.source_as_said, self.data.at)
        as_found = emitter.emitted(optics, self.values, self.data.at)
        return float(np.vdot(as_said, as_found).real / np.vdot(as_said, as_said).real)

    @property
    def is_explained(self) -> bool:
        """Several changes at once can imitate almost anything, so they must fit closely, and not be too many."""
        changes, scatter = len(self.explanation.culprits(self.explanation.best)), self.scatter
        is_loose = scatter.p_value < SIGNIFICANCE and scatter.deviance > _LOOSE * scatter.dof
        return not (scatter.is_poor or (changes > 1 and is_loose) or changes > _MOST_CHANGES)

    @property
    def is_simple(self) -> bool:
        """Whether one or two ordinary changes, or none, account for the counts."""
        culprits = self.explanation.culprits(self.explanation.best)
        return len(culprits) <= 2 and self.is_explained and not self.has_wrong_source

    def slopes(self, means: Means) -> Array:
        """Return how other counts would move with each step of ``whole``, but for the calibration's small errors."""
        slopes = slopes_of(means, self.values, self.parameters)
        return np.pad(slopes, [(0, 0), (0, 0), (len(self.whole.pull) - len(self.parameters), 0)])


def inspect(baseline: Baseline, points: Sequence[Point], before: Inspection | None = None) -> Inspection:
    """The fit starts from the changes of the bench that an inspection of fewer points has found."""
    data = Data(baseline.known.bench, baseline.known.emitter, points)
    start = {name: before.values[name] for name in before.explanation.amendment()[0]} if before else {}
    return _settled(baseline, data, start)


def with_knocks(baseline: Baseline, found: Inspection) -> Inspection:
    """Try a plate that was knocked far round, which is beyond the reach of a fit that starts from where it was."""
    data = found.data
    values = found.values | baseline.known.values | found.source_as_said
    tried = [
        {zero_name(role): values[zero_name(role)] + turn_deg}
        for role in data.bench.analysers
        for half_period in [45 if "hwp" in role else 90]
        for turn_deg in np.arange(-half_period, half_period, _SEARCH_STEP_DEG).tolist()
    ]
    knocked = max(tried, key=lambda each: likeness(data, values | each))
    # A quarter-wave plate at a right angle to that swaps L and R, which only Bell mode can show.
    mirror_images = [{name: zero_deg + 90} for name, zero_deg in knocked.items() if name.startswith("qwp")]
    options = [found, *(_settled(baseline, data, each) for each in (knocked, *mirror_images))]
    return max(options, key=lambda each: each.explanation.log_probability(each.explanation.best))


def _settled(baseline: Baseline, data: Data, start: Values) -> Inspection:
    things = movables(baseline.known, data.has_singles, baseline.searched)
    changing, nuisances = parameters_of(things), _nuisances(baseline, data)
    centres = baseline.known.values | {each.name: each.centre for each in (*nuisances, *changing.values())}
    changes: Changes = frozenset(n for n, each in enumerate(things) if each.parameters[0].name in start)
    values = centres | dict(start)
    # The calibration's errors are many and small, so their slopes are worked out only once.
    by_calibration = None
    for _ in range(_MOST_ROUNDS):
        # Here a change is free to be large. What its size costs is left to the explanation.
        free = parameters_of([things[n] for n in sorted(changes)]).values()
        free_ones = [replace(each, spread=10 * each.spread) for each in free]
        fit = _fit(data, centres, nuisances + free_ones, values, baseline.knows_noise)
        values, parameters = centres | fit.values, [*nuisances, *changing.values()]
        if by_calibration is None:
            by_calibration = slopes_along(data.means, values, baseline.deviations)
        whole = _whole(fit, values, by_calibration, slopes_of(data.means, values, parameters), Priors.of(nuisances))
        # Let the errors and the nuisances follow the changes, and count each change from the calibration's value.
        of_changes = whole.beyond(len(whole.pull) - len(changing)).never_negative()
        offsets = np.array([values[name] - each.centre for name, each in changing.items()])
        explanation = Explanation(things, of_changes.about(-offsets)).with_long_tails()
        if _kinds(explanation, explanation.best) == _kinds(explanation, changes):
            break
        changes = explanation.best
    return Inspection(data, values, fit.sizes, parameters, whole, explanation, fit.has_converged)


def _kinds(explanation: Explanation, changes: Changes) -> set[str]:
    """A change of the source does no harm, but the slopes of all the others depend on it."""
    return explanation.culprits(changes) | ({explanation.movables[n].name for n in changes} & {SOURCE})


def _nuisances(baseline: Baseline, data: Data) -> list[Parameter]:
    """List what is not the calibration's business. The light starts from what the calibration saw of it."""
    found, light = data.nuisances(baseline.known.values | dict(baseline.light)), baseline.light
    gains = [light[name] for detector in data.columns.detectors if (name := f"singles.{detector}") in light]
    for name in found.keys() & light.keys():
        spread = _SAME_STATE if name.startswith("source.element") else found[name].spread
        if name.removeprefix("singles.") in data.bench.detectors:
            spread = _SAME_SINGLES * light[name]
        elif name.startswith("singles."):  # These were learnt together with those gains.
            spread = min(spread / 4, _SAME_SINGLES * min(gains, default=1))
        found[name] = replace(found[name], centre=light[name], spread=spread)
    darks = (declared(detector_name(detector, "dark_hz")) for detector in data.columns.detectors)
    found |= {each.name: replace(each, centre=baseline.known.values[each.name], low=-np.inf) for each in darks}
    # There are too few counts to learn the size of anything.
    return [replace(each, kind="") for each in found.values()]


def _fit(data: Data, centres: Values, parameters: Sequence[Parameter], start: Values, knows_noise: bool) -> CountFit:
    patterns = data.noise(start).patterns
    sizes = [
        replace(each, centre=centres[each.name], low=centres[each.name]) for each in NOISES if each.name in patterns
    ]
    learnt = _OF_THE_SINGLES if knows_noise else patterns
    return fit_counts(
        data.blocks(data.counts),
        lambda tried: data.means({**centres, **tried}),
        parameters,
        start=start,
        noise=lambda tried, _: data.noise({**centres, **tried}),
        sizes=[each if each.name in learnt else replace(each, high=each.low) for each in sizes],
        tolerance=0.5,
    )


def _whole(fit: CountFit, values: Values, by_calibration: Array, by_parameters: Array, nuisances: Priors) -> Quadratic:
    """Return the misfit for steps in three blocks: the calibration's errors z, the nuisances u, and the changes.

    χ² = missesᵀ V⁻¹ misses + Σ z² + Σ ((u − centre) / spread)²
    """
    slopes = np.dstack([by_calibration, by_parameters])
    root = np.linalg.cholesky(fit.noise.covariance(fit.sizes))
    misses = np.linalg.solve(root, fit.misses[:, :, None]).ravel()
    of_counts = Quadratic.of(misses, np.linalg.solve(root, slopes).reshape(len(misses), -1))
    prior = nuisances.around(np.array([values[name] for name in nuisances.names]))
    errors, changes = by_calibration.shape[-1], by_parameters.shape[-1] - len(nuisances.names)
    pull = np.concatenate([np.zeros(errors), prior.pull, np.zeros(changes)])
    precision = np.concatenate([np.ones(errors), np.diag(prior.curvature), np.zeros(changes)])
    return of_counts + Quadratic(prior.misfit, pull, np.diag(precision))
