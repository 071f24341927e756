"""Spending time where it lowers the error most, until a precision is reached."""

from dataclasses import dataclass

import numpy as np

from labctl.analysis.resampling import resample
from labctl.analysis.statefit import fit_state
from labctl.sequencer.sequence import Precision
from labctl.tomography.measurements import Measurements, projector
from labctl.tomography.measures import trace_distance
from labctl.tomography.operators import TWO_PHOTONS, Array, to_coordinates, to_matrix, trace

_RESAMPLES = 200
_CHUNKS = 60
# A rough first estimate can misjudge the best projectors, so the time grows by at most this much at once.
_GROWTH = 6.0
# Tuned on simulated scans. They steer the counting and never the stop, so the result does not rest on them.
_POSITIVITY = 300.0
_MIXING_WEIGHT = 2.0
_PINNING = 6.0


@dataclass(frozen=True)
class Outlook:
    """The error so far, and what more counting would do to it."""

    error: float
    gradients: Array  # (settings, outcomes, 16): each outcome's Fisher information per second is g gᵀ
    covariance: Array
    loss: Array  # the squared error is proportional to tr(loss · covariance)

    @classmethod
    def of(cls, rows: Measurements, precision: Precision, state: str | None, options: Array) -> "Outlook":
        """``options`` holds the operators of the settings to choose from."""
        # More counting does nothing for the calibration's own error, so that is no part of the goal.
        fitted = fit_state(rows.pooled() if rows.gate is None else rows)
        rows, samples = fitted.corrected, resample(fitted, _RESAMPLES, seed=1).rho
        rho, sampled = to_coordinates(fitted.rho), to_coordinates(samples)
        rest, within_rest = _beside_main_state(rho)
        if precision.fidelity_error and state:
            error, loss = float((sampled @ projector(state)).std()), np.outer(projector(state), projector(state))
        else:
            # A false admixture adds to the trace distance directly, and other errors in quadrature.
            error = float(trace_distance(samples, fitted.rho).mean())
            loss = np.eye(16) + _MIXING_WEIGHT * np.outer(rest, rest)
        # A count is added, since a projector that has shown none so far may not be truly dark.
        information = (rows.design.T / (fitted.means + 1)) @ rows.design
        pinning = _pinning(rows.design[rows.counts == 0], fitted.state).reshape(-1, 16)
        information += pinning.T @ pinning
        # In a nearly pure state, positivity keeps the elements among the minor eigenvectors smaller than their sum.
        bound_hz = (rest @ rho + (sampled @ rest).mean() + 1e-5) * trace(fitted.state)
        covariance = np.linalg.inv(information + _POSITIVITY * within_rest / bound_hz**2)

        rates_hz = np.maximum(options @ fitted.state, 0) + rows.background.sum() / rows.seconds.sum()
        rates_hz += 0.5 * np.sqrt(((options @ covariance) * options).sum(axis=-1))
        normalise = np.eye(16) - np.outer(rho, TWO_PHOTONS.identity)
        gradients = options / np.sqrt(rates_hz + 1e-9)[..., None]
        if (is_dark := _has_stayed_dark(rows, options)).any():
            pins = np.zeros((*options.shape[:2], 2, 16))
            pins[is_dark] = _pinning(options[is_dark], fitted.state)
            gradients = np.concatenate([gradients, pins.reshape(len(options), -1, 16)], axis=1)
        return cls(error, gradients, covariance, normalise.T @ loss @ normalise)

    def allot(self, goal: float, counted_s: float, left_s: float, move_s: float) -> dict[int, float]:
        """Share out time greedily, charging ``move_s`` for each projector that joins, until the goal is in sight."""
        need = (self.error / goal) ** 2
        aim = np.vdot(self.loss, self.covariance) / (1.06 * need)
        budget_s = min(counted_s * min(2 * need, _GROWTH), left_s)
        chunk_s = max(min(counted_s * (1.06 * need - 1), budget_s) / _CHUNKS, 0.1)
        covariance, seconds = self.covariance.copy(), np.zeros(len(self.gradients))
        flat, spent_s = self.gradients.reshape(-1, 16), 0.0
        while np.vdot(self.loss, covariance) > aim:
            pull = flat @ covariance
            worth, known = (((each * pull).sum(axis=1)).reshape(len(seconds), -1) for each in (pull @ self.loss, flat))
            # A projector that joins is given the stay that pays best for its move.
            entry_s = np.where(seconds > 0, 0, move_s)
            stay_s = np.minimum(np.maximum(np.sqrt(entry_s / known.max(axis=1)), chunk_s), budget_s - spent_s - entry_s)
            stay_s = np.where(stay_s >= 0.1, stay_s, 0)
            if not stay_s.any():
                break
            gain = (worth * stay_s[:, None] / (1 + stay_s[:, None] * known)).sum(axis=1)
            best = int((gain / (stay_s + entry_s + 1e-9)).argmax())
            for gradient in self.gradients[best]:
                moved = covariance @ gradient
                covariance -= np.outer(moved, moved) * stay_s[best] / (1 + stay_s[best] * (moved @ gradient))
            seconds[best] += stay_s[best]
            spent_s += stay_s[best] + entry_s[best]
        # Tenths of a second, which every counter can time.
        return {n: int(10 * s + 1e-6) / 10 for n, s in enumerate(seconds.tolist()) if s}


def _has_stayed_dark(rows: Measurements, options: Array) -> Array:
    """Mark the outcomes among the options that have been counted, and have never shown a pair."""
    pooled = rows.pooled()
    dark = pooled.operators[pooled.counts == 0]
    return np.asarray((options @ dark.T > 0.999 * trace(options)[..., None] + 1e-6).any(axis=-1))


def _pinning(operators: Array, state: Array) -> Array:
    """Return two gradients for each projector that counts nothing.

    It holds the main state's amplitude along it to zero, in both its real and its imaginary part. Fisher's
    information, which follows the slope of the counts, misses that, since a zero has no slope.
    """
    main = np.linalg.eigh(to_matrix(state))[1][:, -1]
    weights, kets = np.linalg.eigh(to_matrix(operators))
    between = kets[:, :, -1, None] * main.conj()
    parts = np.stack([between, 1j * between], axis=1)
    scale = np.sqrt(_PINNING * weights[:, -1] / trace(state))
    return np.asarray(to_coordinates(parts + parts.conj().swapaxes(-1, -2)) / 2 * scale[:, None, None])


def _beside_main_state(rho: Array) -> tuple[Array, Array]:
    """Return the projector off the largest eigenvector, and the map onto the traceless matrices within it."""
    vectors = np.linalg.eigh(to_matrix(rho))[1][:, :3]
    rest = vectors @ vectors.conj().T
    flat = to_coordinates(rest)
    return flat, to_coordinates(rest @ TWO_PHOTONS.basis @ rest) - np.outer(flat, flat) / 3
