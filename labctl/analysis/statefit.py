"""The likeliest state of some rows, together with all that has to be fitted beside it."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.nuisance import Nuisance, shows_efficiencies
from labctl.tomography.gates import Gates
from labctl.tomography.measurements import Measurements
from labctl.tomography.mle import Fits, Likelihood, deviances
from labctl.tomography.operators import BASIS, Array, from_spectrum, to_coordinates, to_matrix

UNSEEN_EFFICIENCY = 0.2  # how unequal two detectors may be, where the counts cannot say


@dataclass(frozen=True)
class StateFit:
    rows: Measurements
    nuisance: Nuisance
    gates: Gates | None
    model: Likelihood
    fit: Fits
    gain: Array | float  # of each row, from the factors and its gate's rate
    lacks_efficiencies: bool = False

    @property
    def corrected(self) -> Measurements:
        """The rows with everything that was fitted taken into their efficiencies."""
        return (
            self.rows
            if isinstance(self.gain, float)
            else replace(self.rows, efficiency=self.rows.efficiency * self.gain)
        )

    @property
    def dof(self) -> int:
        free_rates = min(int(self.gates.is_free.sum()), len(self.gates.starts) - 1) if self.gates else 0
        return int(len(self.rows.counts) - 16 - self.nuisance.covariates.shape[1] - free_rates)

    @property
    def deviance(self) -> float:
        return float(deviances(self.rows.counts, self.fit.means[0]).sum() + self.fit.penalty[0])

    @property
    def flaw(self) -> Array:
        """The factors that have a prior, in its standard deviations."""
        return np.asarray(self.fit.factors[0, self.nuisance.covariates.shape[1] :])

    def effects(self, shifts: Array) -> Array:
        """Return how some shifts of the operators would move each count, in its standard errors."""
        return np.asarray((shifts @ self.fit.states[0]) * (self.rows.seconds * self.gain / self._noise)[:, None])

    @property
    def misses(self) -> Array:
        """Each count less its mean, in its standard errors. What a gate's rate has taken up is put back."""
        signal = self.fit.means[0] - self.rows.background
        taken = signal * (1 - 1 / self.fit.rates[0, self.gates.of_row]) if self.gates else 0
        return np.asarray((self.rows.counts - self.fit.means[0] + taken) / self._noise)

    def beyond_state(self, columns: Array, at_boundary: bool = False) -> Array:
        """Take from changes of the counts all that another state, or other rates, could imitate.

        With ``at_boundary``, a state may not change in the ways that would give it a negative eigenvalue.
        """
        signal, ways = (self.fit.means[0] - self.rows.background) / self._noise, np.eye(16)
        if at_boundary:
            values, vectors = np.linalg.eigh(self.fit.rho[0])
            empty = from_spectrum(values < 1e-6, vectors)
            ways = ways - to_coordinates(empty @ BASIS @ empty)
        free = np.hstack(
            [self.corrected.design @ ways / self._noise[:, None], signal[:, None] * self.nuisance.covariates]
        )
        both = np.hstack([free / np.maximum(np.linalg.norm(free, axis=0).max(), 1e-300), columns])
        if gates := self.gates:
            size = gates.total(signal**2) + 1e-12
            share = (1 - np.sqrt(gates.strength / (gates.strength + size))) / size
            both = both - signal[:, None] * (share[:, None] * gates.total(signal[:, None] * both, axis=0))[gates.of_row]
        free, rest = both[:, : free.shape[1]], both[:, free.shape[1] :]
        free = free / np.maximum(np.linalg.norm(free, axis=0), 1e-12)
        return np.asarray(rest - free @ np.linalg.lstsq(free, rest, rcond=1e-6)[0])

    def with_gains(self, gains: Array) -> "StateFit":
        """Fit again with further factors on the rows' log-rates, each with a standard normal prior."""
        return self._again(self.rows, gains)

    def with_shifts(self, shifts: Array) -> "StateFit":
        """Fit again with the operators free to move along some shifts, each with a standard normal prior."""
        rows, found = self.rows, self
        made, taken = rows.operators * rows.efficiency[:, None], np.zeros(shifts.shape[1])
        # Each round takes a shift's effect as a change of each row's rate, which holds near the round before.
        for _ in range(3):
            values, vectors = np.linalg.eigh(to_matrix(made + taken @ shifts))
            moved, state = to_coordinates(from_spectrum(np.maximum(values, 1e-9), vectors)), found.fit.states[0]
            slopes = shifts @ state / (moved @ state + 1 / rows.seconds)[:, None]
            slopes /= np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1)
            # The part of the shifts that is in the operators already must not be applied twice.
            found = self._again(rows.measuring(moved * np.exp(-slopes @ taken)[:, None]), slopes)
            taken = found.flaw
        settled = replace(found.rows, efficiency=found.rows.efficiency * np.exp(slopes @ taken))
        model, gain = self._model(settled, slopes), found.gain * np.exp(-slopes @ taken)
        return replace(found, rows=settled, model=model, gain=gain)

    def _model(self, rows: Measurements, known: Array) -> Likelihood:
        covariates = np.hstack([self.nuisance.covariates, known])
        is_known = np.arange(covariates.shape[1]) >= self.nuisance.covariates.shape[1]
        return Likelihood(rows.design, rows.background, covariates, is_known, self.gates)

    def _again(self, rows: Measurements, known: Array) -> "StateFit":
        model = self._model(rows, known)
        fit = model.fit(rows.counts[None])
        return replace(self, rows=rows, model=model, fit=fit, gain=model.gain(fit))

    @property
    def _noise(self) -> Array:
        return np.asarray(np.sqrt(self.fit.means[0] + 1))


def fit_state(rows: Measurements, fit_ratio: bool = False, drift_degree: int = 0, refine: bool = False) -> StateFit:
    """With ``refine``, what the calibration leaves uncertain is fitted too, within its errors."""
    gates = None
    if rows.gate is not None and rows.rate_spread is not None:
        gates = Gates.of(rows.gate, rows.rate_spread)
    lacks_efficiencies = rows.detectors is not None and not shows_efficiencies(rows)
    if lacks_efficiencies:
        rows, refine = _with_unknown_efficiencies(rows), True
    nuisance = Nuisance.of(rows, fit_ratio, drift_degree)
    model = Likelihood(rows.design, rows.background, nuisance.covariates, gates=gates)
    fit = model.fit(rows.counts[None])
    found = StateFit(rows, nuisance, gates, model, fit, model.gain(fit), lacks_efficiencies)
    if refine and rows.sensitivity is not None and rows.sensitivity.size:
        # Only those errors are fitted that these counts could show, and that rival their noise.
        _, sizes, directions = np.linalg.svd(found.beyond_state(found.effects(rows.sensitivity)), full_matrices=False)
        if (sizes > 0.7).any():
            return found.with_shifts(directions[sizes > 0.7] @ rows.sensitivity)
    return found


def _with_unknown_efficiencies(rows: Measurements) -> Measurements:
    assert rows.detectors is not None
    shifts = UNSEEN_EFFICIENCY * rows.detectors[:, :, None] * (rows.operators * rows.efficiency[:, None])[:, None]
    if rows.sensitivity is not None:
        shifts = np.concatenate([rows.sensitivity, shifts], axis=1)
    return replace(rows, sensitivity=shifts, detectors=None)
