"""The likeliest state of some rows, together with all that has to be fitted beside it."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.nuisance import Nuisance, shows_efficiencies
from labctl.tomography.gates import Gates
from labctl.tomography.measurements import Measurements
from labctl.tomography.mle import Fits, Likelihood
from labctl.tomography.operators import TRACE, Array, from_spectrum, to_coordinates, to_matrix

UNSEEN_EFFICIENCY = 0.2  # how unequal two detectors may be, where the counts cannot say


@dataclass(frozen=True)
class StateFit:
    rows: Measurements
    nuisance: Nuisance
    model: Likelihood
    fit: Fits
    corrected: Measurements  # the rows with everything that was fitted taken into their efficiencies
    dof: int
    lacks_efficiencies: bool


def fit_state(rows: Measurements, fit_ratio: bool = False, drift_degree: int = 0, refine: bool = False) -> StateFit:
    """With ``refine``, what the calibration leaves uncertain is fitted too, within its errors."""
    gates = None
    if rows.gate is not None and rows.rate_spread is not None:
        gates = Gates.of(rows.gate, rows.rate_spread)
    lacks_efficiencies = rows.detectors is not None and not shows_efficiencies(rows)
    if lacks_efficiencies:
        rows, refine = _with_unknown_efficiencies(rows), True
    nuisance = Nuisance.of(rows, fit_ratio, drift_degree)
    covariates, free = nuisance.covariates, nuisance.covariates.shape[1]
    model = Likelihood(rows.design, rows.background, covariates, gates=gates)
    fit = model.fit(rows.counts[None])
    gain = np.exp(covariates @ fit.factors[0]) if free else 1.0
    if refine and (shifts := _doubts(rows, fit)).size:
        rows, model, fit = _refined(rows, shifts, covariates, gates, fit)
        gain = np.exp(covariates @ fit.factors[0, :free])
    corrected, dof = rows, len(rows.counts) - 16 - free
    if covariates.size or gates:
        corrected = replace(rows, efficiency=rows.efficiency * gain * (fit.rates[0, gates.of_row] if gates else 1))
    if gates:
        dof -= min(int(gates.is_free.sum()), len(gates.starts) - 1)
    return StateFit(rows, nuisance, model, fit, corrected, dof, lacks_efficiencies)


def _with_unknown_efficiencies(rows: Measurements) -> Measurements:
    assert rows.detectors is not None
    shifts = UNSEEN_EFFICIENCY * rows.detectors[:, :, None] * (rows.operators * rows.efficiency[:, None])[:, None]
    if rows.sensitivity is not None:
        shifts = np.concatenate([rows.sensitivity, shifts], axis=1)
    return replace(rows, sensitivity=shifts, detectors=None)


def _doubts(rows: Measurements, fit: Fits) -> Array:
    """Return, as shifts of the operators, those of the calibration's errors that rival the counting noise."""
    if rows.sensitivity is None:
        return np.zeros(0)
    effects = (rows.sensitivity @ fit.states[0]) * (rows.seconds / np.sqrt(fit.means[0] + 1))[:, None]
    _, sizes, directions = np.linalg.svd(effects, full_matrices=False)
    return np.asarray(directions[sizes > 1] @ rows.sensitivity)


def _refined(
    rows: Measurements, shifts: Array, free: Array, gates: Gates | None, fit: Fits
) -> tuple[Measurements, Likelihood, Fits]:
    """Fit how far the operators have shifted. Each round takes a shift's effect as a change of each row's rate."""
    made, taken = rows.operators * rows.efficiency[:, None], np.zeros(shifts.shape[1])
    is_known = np.arange(free.shape[1] + len(taken)) >= free.shape[1]
    for _ in range(3):
        values, vectors = np.linalg.eigh(to_matrix(made + taken @ shifts))
        moved = to_coordinates(from_spectrum(np.maximum(values, 1e-9), vectors))
        signal_hz = moved @ fit.states[0] + 1 / rows.seconds
        slopes = np.clip(shifts @ fit.states[0] / signal_hz[:, None], -1, 1)
        design, covariates = moved * rows.seconds[:, None], np.hstack([free, slopes])
        # The part of the shifts that is in the operators already must not be applied twice.
        model = Likelihood(design * np.exp(-slopes @ taken)[:, None], rows.background, covariates, is_known, gates)
        fit = model.fit(rows.counts[None])
        left, taken = np.exp(slopes @ (fit.factors[0, is_known] - taken)), fit.factors[0, is_known]
    rows = replace(rows, operators=moved / (moved @ TRACE)[:, None], efficiency=moved @ TRACE * left)
    return rows, Likelihood(rows.design, rows.background, covariates, is_known, gates), fit
