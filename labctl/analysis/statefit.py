"""The likeliest state of some rows, together with every effect that is fitted beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from labctl.analysis.corrections import DETECTORS, determinable, lacks_efficiencies
from labctl.tomography.effects import HELD, Effect, Use
from labctl.tomography.fitting import Fit, fit
from labctl.tomography.gates import Gates
from labctl.tomography.measurements import Measurements
from labctl.tomography.mle import Solutions, StateSolver, deviances, residuals
from labctl.tomography.operators import Array, from_spectrum, space_of, to_coordinates
from labctl.tomography.parameters import Parameter, Priors
from labctl.tomography.quadratic import Quadratic
from labctl.tomography.uncertainty import approximate_p_value

ZERO_EIGENVALUE = 1e-6  # Below this, an eigenvalue is one that the fit holds at zero.
_WORTH_REFINING = 0.5  # of information: the counts then narrow a calibration's error by a fifth
# A gain exp(x) stands for a shift 1 + x only while x is small. This is the largest x that one spread may give a row.
_LARGEST_GAIN = 0.5
_FAINT = 0.01  # counts. A row that is darker than this has no rate to speak of.


@dataclass(frozen=True)
class StateFit:
    rows: Measurements  # with every parameter at its centre
    dispersion: Array | float  # each row's variance, over that of counting alone
    gates: Gates | None
    solver: StateSolver  # It takes counts that are divided by the dispersion.
    solution: Solutions
    has_converged: bool = True

    @cached_property
    def rho(self) -> Array:
        return np.asarray(self.solution.rho[0])

    @property
    def state(self) -> Array:
        """The coordinates of rate · ρ."""
        return np.asarray(self.solution.states[0])

    @cached_property
    def means(self) -> Array:
        return np.asarray(self.solution.means[0] * self.dispersion)

    @property
    def signal(self) -> Array:
        return np.asarray(self.means - self.rows.background)

    @cached_property
    def gain(self) -> Array:
        """What the fitted factors and its gate's rate multiply each row by."""
        rates = self.solution.rates[0, self.gates.of_row] if self.gates else 1.0
        return np.asarray(rates * np.exp(_factors(self.rows)[0] @ self.solution.factors[0]))

    @property
    def corrected(self) -> Measurements:
        """The rows with all that was fitted taken into their efficiencies."""
        return replace(self.rows, efficiency=self.rows.efficiency * self.gain)

    @cached_property
    def residuals(self) -> Array:
        return np.asarray(residuals(self.rows.counts, self.means) / np.sqrt(self.dispersion))

    @cached_property
    def deviance(self) -> float:
        return float((deviances(self.rows.counts, self.means) / self.dispersion).sum() + self._penalty)

    @property
    def _penalty(self) -> float:
        return float(self.solution.penalty[0] + self.rows.held_penalty)

    @property
    def dof(self) -> int:
        """The spare counts. A parameter with a prior costs none, since its prior counts as one more row."""
        free = sum(each.is_free for effect in self.rows.effects for each in effect.parameters)
        if self.gates:
            free += min(int(self.gates.is_free.sum()), len(self.gates.starts) - 1)
        return len(self.rows.counts) - len(self.state) - free

    @cached_property
    def pinned(self) -> int:
        """How many of the state's parameters its zero eigenvalues hold still."""
        return int((np.linalg.eigvalsh(self.rho) < ZERO_EIGENVALUE).sum()) ** 2

    @property
    def counting_p_value(self) -> float:
        """The fit test by χ² alone. Giving back the parameters that zero eigenvalues pin errs toward passing."""
        return approximate_p_value(self.deviance, self.dof + self.pinned)

    def places_of(self, cause: str) -> Array:
        """Tell which of the solver's factors belong to an effect."""
        return np.array(
            [effect.cause == cause for effect in self.rows.effects_for(Use.FIT) for _ in effect.parameters], bool
        )

    def count_slopes(self, effect: Effect) -> Array:
        """Return (rows, parameters): how each mean moves with an effect."""
        if effect.is_gain:
            return np.asarray(effect.slopes * self.signal[:, None])
        return np.asarray((effect.slopes @ self.state) * (self.rows.seconds * self.gain)[:, None])

    def as_gain(self, effect: Effect) -> Effect:
        """Return the gain that moves the counts of this state as an effect does."""
        if effect.is_gain:
            return effect
        return replace(effect, slopes=self.count_slopes(effect) / np.maximum(self.signal, _FAINT)[:, None])

    def quadratic(self, count_slopes: Array, keep_physical: bool = False) -> Quadratic:
        """Return the misfit for further parameters, while the state, the factors and the gates' rates follow them.

        With ``keep_physical``, the state may not change in the ways that would give it a negative eigenvalue.
        """
        gains, spreads = _factors(self.rows)
        by_state = self.corrected.design @ self._physical_ways if keep_physical else self.corrected.design
        # One count is added, since a mean of zero has no less noise to be feared than a mean of one.
        noise = np.sqrt((self.means + 1) * self.dispersion)
        slopes = np.hstack([gains * self.signal[:, None], by_state, count_slopes]) / noise[:, None]
        whole = Quadratic.of((self.rows.counts - self.means) / noise, slopes)
        precision, factors = np.zeros(slopes.shape[1]), np.zeros(slopes.shape[1])
        precision[: len(spreads)], factors[: len(spreads)] = spreads**-2.0, self.solution.factors[0]
        whole += Quadratic(self._penalty, -precision * factors, np.diag(precision))
        if gates := self.gates:
            # Each rate is at its best already, so letting it follow changes only the curvature.
            by_rate = self.signal / noise
            shared, own = gates.total(by_rate[:, None] * slopes, axis=0), gates.total(by_rate**2) + gates.strength
            whole = replace(whole, curvature=whole.curvature - (shared.T / own) @ shared)
        return whole.beyond(slopes.shape[1] - count_slopes.shape[1])

    def spare_misfit(self, keep_physical: bool = False) -> float:
        """Return the misfit that no other matrix could take away."""
        return self.quadratic(np.zeros((len(self.means), 0)), keep_physical).misfit

    def effect_quadratic(self, effect: Effect, keep_physical: bool = False) -> Quadratic:
        """Return the misfit for an effect's parameters, each in its own spread."""
        return self.quadratic(self.count_slopes(effect) * effect.spreads, keep_physical)

    @cached_property
    def _physical_ways(self) -> Array:
        """As columns, the changes of the state that leave its null space N empty: those with N · change · N = 0."""
        values, vectors = np.linalg.eigh(self.rho)
        null = from_spectrum(values < ZERO_EIGENVALUE, vectors)
        within_null, ways = np.linalg.eigh(to_coordinates(null @ space_of(self.state).basis @ null))
        return np.asarray(ways[:, within_null < 0.5])

    def again(self, rows: Measurements) -> "StateFit":
        """Fit the same counts under another model, with the same weights."""
        return replace(_solved(rows, self.dispersion), has_converged=self.has_converged)

    def trusted_to(self, share: float) -> "StateFit":
        """Fit again as if each mean were uncertain by a share of itself, besides its noise."""
        return _solved(self.rows, self.dispersion + share**2 * self.means)

    def with_effect(self, effect: Effect) -> tuple["StateFit", Fit]:
        """Fit an effect's parameters. The fit that is returned has their values taken into its rows."""
        return self.with_parameters(_LinearRows(self.rows, effect))

    def with_parameters(self, varied: "VariedRows") -> tuple["StateFit", Fit]:
        """The same for parameters that the rows need not be linear in."""
        problem = _BesideState(self, varied)
        found = fit(problem, varied.parameters)
        return replace(problem.at(found.array), has_converged=self.has_converged and found.has_converged), found

    def adopting(self, effect: Effect) -> tuple["StateFit", Fit]:
        """Fit an effect, and keep it among the rows' own, so that the error bars allow for it.

        The solver knows only gains. If a gain can stand for the effect, each resample fits that again. It cannot where
        the effect fills a dark row: a gain dims that row's whole operator, and so would let any state hide in it.
        """
        refit, found = self.with_effect(effect)
        gain = refit.as_gain(replace(effect, use=Use.FIT))
        if np.abs(gain.slopes * gain.spreads).max() > _LARGEST_GAIN:
            return refit.holding(effect, found), found
        # The solver fits the gain from its prior's centre, so the fitted part is first taken out of the rows again.
        at_centre = refit.rows.moved(gain, -found.offsets)
        return refit.again(at_centre.plus(gain)), found

    def holding(self, effect: Effect, found: Fit) -> "StateFit":
        """Hold an effect's values where they were fitted. Each resample draws them from their errors."""
        # The columns of L, where covariance = L Lᵀ, are independent errors.
        independent_errors = np.linalg.cholesky(found.covariance) / effect.spreads[:, None]
        doubt = replace(effect.along(independent_errors, Use.DOUBT), cause=HELD + effect.cause)
        penalty = self.rows.held_penalty + found.priors.around(found.array).misfit
        return replace(self, rows=replace(self.rows.plus(doubt), held_penalty=penalty))


def fit_state(rows: Measurements) -> StateFit:
    return refined(fit_as_calibrated(rows))


def fit_as_calibrated(rows: Measurements) -> StateFit:
    """Fit once to find the means, which give the size of the noise, and again with the weights that follow from it."""
    fitted = _solved(determinable(rows), 1.0)
    if noises := fitted.rows.effects_for(Use.NOISE):
        variance = sum(((fitted.count_slopes(each) * each.spreads) ** 2).sum(axis=1) for each in noises)
        fitted = _solved(fitted.rows, 1 + variance / (fitted.means + 1))
    is_prior_a_guess = lacks_efficiencies(fitted.rows) and not lacks_efficiencies(rows)
    return _allowing_for_detectors(fitted) if is_prior_a_guess else fitted


def _allowing_for_detectors(fitted: StateFit) -> StateFit:
    """Widen the guessed prior of unknown efficiencies if they prove more unequal, lest it fail the fit test."""
    detectors = fitted.rows.effect(DETECTORS)
    assert detectors
    in_spreads = fitted.solution.factors[0, fitted.places_of(DETECTORS)] / detectors.spreads
    if (size := np.sqrt(np.mean(in_spreads**2))) <= 1:
        return fitted
    return fitted.again(fitted.rows.without(DETECTORS).plus(detectors.with_spreads(size * detectors.spreads)))


def refined(fitted: StateFit) -> StateFit:
    """Let the counts refine the calibration's values."""
    return reduce(_refine_effect, fitted.rows.effects_for(Use.REFINE), fitted)


def unrefined(fitted: StateFit) -> StateFit:
    """Keep the calibration's values, so that its errors only enter the error bars."""
    effects = tuple(replace(each, use=Use.DOUBT) if each.use == Use.REFINE else each for each in fitted.rows.effects)
    return replace(fitted, rows=replace(fitted.rows, effects=effects))


def _refine_effect(fitted: StateFit, effect: Effect) -> StateFit:
    """Fit those combinations of an effect's parameters that these counts can show. The rest stay doubts."""
    information, directions = fitted.effect_quadratic(effect).principal()
    is_seen = information > _WORTH_REFINING
    others = tuple(each for each in fitted.rows.effects if each is not effect)
    doubt = effect.along(directions[:, ~is_seen], Use.DOUBT)
    fitted = replace(fitted, rows=replace(fitted.rows, effects=others).plus(doubt))
    return fitted.adopting(effect.along(directions[:, is_seen], Use.FIT))[0] if is_seen.any() else fitted


def _solved(rows: Measurements, dispersion: Array | float) -> StateFit:
    """A count whose variance is φ times Poisson's is weighed as 1/φ of that count, which has Poisson's."""
    gates = None if rows.gate is None or rows.rate_spread is None else Gates.of(rows.gate, rows.rate_spread)
    design = rows.operators * (rows.exposure / dispersion)[:, None]
    solver = StateSolver(design, rows.background / dispersion, *_factors(rows), gates)
    return StateFit(rows, dispersion, gates, solver, solver.solve((rows.counts / dispersion)[None]))


def _factors(rows: Measurements) -> tuple[Array, Array]:
    """Return the slopes and the spreads of all that the solver fits beside the state."""
    if not (effects := rows.effects_for(Use.FIT)):
        return np.zeros((len(rows.counts), 0)), np.zeros(0)
    return np.hstack([each.slopes for each in effects]), np.concatenate([each.spreads for each in effects])


class VariedRows(Protocol):
    """Rows that depend on some parameters."""

    @property
    def parameters(self) -> Sequence[Parameter]: ...

    def rows_at(self, values: Array) -> Measurements: ...

    def effect_at(self, values: Array) -> Effect:
        """Return the rows' slopes by the parameters."""


@dataclass(frozen=True)
class _LinearRows:
    """Rows that are linear in an effect's parameters."""

    rows: Measurements
    effect: Effect

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.effect.parameters

    def rows_at(self, values: Array) -> Measurements:
        return self.rows.moved(self.effect, values - [each.centre for each in self.parameters])

    def effect_at(self, values: Array) -> Effect:
        return self.effect


class _BesideState:
    """The problem of some parameters of the rows. At each of their values, the solver finds the state."""

    def __init__(self, fitted: StateFit, varied: VariedRows) -> None:
        self._start, self._varied = fitted, varied
        centres = np.array([each.centre for each in varied.parameters])
        self._fits = {centres.tobytes(): fitted}

    def at(self, values: Array) -> StateFit:
        if values.tobytes() not in self._fits:
            self._fits[values.tobytes()] = self._start.again(self._varied.rows_at(values))
        return self._fits[values.tobytes()]

    def expand(self, values: Array, priors: Priors) -> tuple[Quadratic, Priors]:
        fitted = self.at(values)
        return fitted.quadratic(fitted.count_slopes(self._varied.effect_at(values)), keep_physical=True), priors

    def misfit(self, values: Array) -> float:
        return self.at(values).deviance
