"""What a scan may fit with no prior: the Bell-to-local ratio, the drift of the source's rate, and efficiencies."""

import math

import numpy as np
from numpy.polynomial.legendre import legvander

from labctl.errors import InputError
from labctl.records.result import Drift
from labctl.tomography.effects import Effect
from labctl.tomography.gates import Gates
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter

RATIO, DRIFT, DETECTORS = "bell_to_local", "drift", "detectors"  # the causes of these effects
UNSEEN_EFFICIENCY = 0.2  # how unequal two detectors may be, where the counts cannot say
_SEPARABLE = 0.02  # the least sum of squares of a gain that no state can imitate
_CURVE = np.linspace(-1, 1, 41)


def with_free_ratio(rows: Measurements) -> Measurements:
    ratio = Effect(RATIO, (Parameter(RATIO, spread=math.inf),), rows.bell[:, None].astype(float))
    return rows.without(RATIO).plus(ratio)


def with_drift(rows: Measurements, degree: int) -> Measurements:
    """Let ln(rate) follow Legendre's polynomials in time, whose mean over the run is zero."""
    if not (degree and rows.elapsed_s is not None and len(rows.counts) and np.ptp(rows.elapsed_s)):
        return rows
    return rows.plus(Effect.numbered(DRIFT, legvander(_across(rows.elapsed_s), degree)[:, 1:], spread=math.inf))


def determinable(rows: Measurements) -> Measurements:
    """Return the rows with no more left free than they can determine."""
    if not rows.effects:
        return rows
    ratio, drift, detectors = map(rows.effect, (RATIO, DRIFT, DETECTORS))
    free = np.zeros((len(rows.counts), 0))
    if ratio and not rows.bell.any():
        rows = rows.without(RATIO)
    elif ratio and not _is_separable(rows.operators, free := ratio.slopes):
        raise InputError(
            "These rows cannot determine the Bell-to-local ratio: that takes a set of Bell rows and a set of "
            "local rows with the same sum, such as Phi+, Phi-, HH and VV. Give the ratio, or calibrate it."
        )
    if drift:  # An unfinished run may not yet have come back to anything often enough.
        degree = len(drift.parameters)
        while degree and not _is_separable(rows.operators, np.hstack([free, drift.slopes[:, :degree]])):
            degree -= 1
        rows = with_drift(rows.without(DRIFT), degree)
    if detectors and not lacks_efficiencies(rows) and not _shows_efficiencies(rows, detectors):
        rows = rows.without(DETECTORS).plus(detectors.with_spreads([UNSEEN_EFFICIENCY] * len(detectors.parameters)))
    return rows


def lacks_efficiencies(rows: Measurements) -> bool:
    detectors = rows.effect(DETECTORS)
    return detectors is not None and not detectors.parameters[0].is_free


def drift_of(elapsed_s: Array, coefficients: Array, resampled: Array | None) -> Drift:
    """Describe the fitted rate against time, relative to its mean."""
    basis = legvander(_CURVE, len(coefficients))[:, 1:]
    curve, ends = np.exp(basis @ coefficients), basis[-1] - basis[0]
    return Drift(
        change=float(curve[-1] / curve[0] - 1),
        change_error=None if resampled is None else float(np.exp(resampled @ ends).std()),
        elapsed_s=np.linspace(elapsed_s.min(), elapsed_s.max(), len(_CURVE)).round(3).tolist(),
        relative_rate=curve.tolist(),
        relative_rate_error=None if resampled is None else np.exp(resampled @ basis.T).std(0).tolist(),
    )


def _across(elapsed_s: Array) -> Array:
    """Return the times on a scale from −1 to 1."""
    return np.asarray(2 * (elapsed_s - elapsed_s.min()) / np.ptp(elapsed_s) - 1)


def _shows_efficiencies(rows: Measurements, detectors: Effect) -> bool:
    """Tell whether neither a change of state nor of the gates' rates can imitate an unequal pair of detectors."""
    assert rows.gate is not None
    gates = Gates.of(rows.gate, np.ones(len(rows.gate)))

    def within_gates(columns: Array) -> Array:
        gate_means = gates.total(columns, axis=0) / gates.total(np.ones((len(columns), 1)), axis=0)
        return np.asarray(columns - gate_means[gates.of_row])

    return _is_separable(within_gates(rows.operators), within_gates(detectors.slopes))


def _is_separable(operators: Array, gains: Array) -> bool:
    """Tell whether no change of state can imitate these gains, judged at the fully mixed state."""
    stray = gains - operators @ np.linalg.lstsq(operators, gains, rcond=None)[0]
    return bool(np.linalg.eigvalsh(stray.T @ stray)[0] > _SEPARABLE)
