"""Choosing the settings that tell most about what a fit still leaves uncertain."""

from collections.abc import Sequence

import numpy as np

from labctl.analysis.noise import bench_noise
from labctl.calibration.benchfit import UNEXPLAINED, BenchFit
from labctl.calibration.prediction import Prediction
from labctl.calibration.tour import Settings
from labctl.optics.parameters import optics_from
from labctl.tomography.countfit import slopes_of
from labctl.tomography.operators import Array

_DARKEST, _OTHERS = 3, 7  # of the settings near each stop that are looked at closely
_FLOOR = 2.0  # counts. The model is not sure enough of a dark setting to promise fewer.


def brightest(found: BenchFit, near: Settings, stops: int) -> Settings:
    """Pick the brightest of the settings near each stop."""
    return near.take(_by_brightness(found, near, stops)[:, -1])


def most_telling(found: BenchFit, near: Settings, stops: int, sought: Sequence[str], dwell_s: float) -> Settings:
    """Pick a setting near each stop, so as to reduce Σ (error / the error that matters)² of the values sought."""
    fit, ranked = found.fit, _by_brightness(found, near, stops)
    # Nearly dark settings tell most of leaks and angles, and are rare among random ones.
    others = np.linspace(0, ranked.shape[1] - 1, _OTHERS + 1)[1:].astype(int)
    short = ranked[:, [*range(_DARKEST), *others]]
    kept = [n for n, name in enumerate(fit.values) if not (name.startswith("stage.") or found.is_negligible(name))]
    rows = _whitened_slopes(found, near.take(short.ravel()), kept, dwell_s)
    covariance = np.eye(len(kept) + 1)  # The last is for the next stage's own rate.
    covariance[:-1, :-1] = fit.covariance[np.ix_(kept, kept)]
    parameters = [fit.priors.parameters[n] for n in kept]
    worth = np.array([*(each.matters**-2 * (each.name in sought) for each in parameters), 0])
    best = best_options(rows.reshape(stops, -1, *rows.shape[1:]), covariance, worth)
    return near.take(short[np.arange(stops), best])


def best_options(slopes: Array, covariance: Array, worth: Array) -> Array:
    """Pick one option at each stop, the most telling first, so as to reduce Σ worth · variance of the parameters.

    The slopes are (stops, options, counts, parameters), of independent counts and over their errors.
    """
    chosen, covariance = np.full(len(slopes), -1), covariance.copy()
    flat = slopes.reshape(-1, len(worth))
    for _ in chosen:
        # A count with the slopes g takes C g gᵀ C / (1 + gᵀ C g) from the covariance C.
        pull = flat @ covariance
        gain = ((pull**2 @ worth) / (1 + (pull * flat).sum(axis=1))).reshape(slopes.shape[:3]).sum(axis=2)
        stop, option = np.unravel_index(np.where(chosen[:, None] < 0, gain, -1).argmax(), gain.shape)
        chosen[stop] = option
        for row in slopes[stop, option]:
            moved = covariance @ row
            covariance -= np.outer(moved, moved) / (1 + moved @ row)
    return chosen


def _by_brightness(found: BenchFit, near: Settings, stops: int) -> Array:
    """Return the numbers of each stop's settings, the darkest first."""
    shares = _prediction(found, near, with_singles=False).shares(found.values)[:, 0].reshape(stops, -1)
    return np.asarray(shares.argsort(axis=1) + shares.shape[1] * np.arange(stops)[:, None])


def _prediction(found: BenchFit, settings: Settings, with_singles: bool) -> Prediction:
    data = found.data
    at = settings.positions(optics_from(data.bench, found.values))
    return Prediction(data.bench, data.emitter, at, settings.bell, with_singles)


def _whitened_slopes(found: BenchFit, settings: Settings, kept: Sequence[int], dwell_s: float) -> Array:
    """Return (settings, counts, parameters and the rate): the slopes of independent counts, over their errors."""
    data, fit, bell = found.data, found.fit, settings.bell
    prediction = _prediction(found, settings, data.has_singles)
    emitted = dwell_s * np.exp(found.values[f"stage.{list(data.stages)[-1]}.rate"])
    parameters = [fit.priors.parameters[n] for n in kept]
    signal, slopes = (
        emitted * prediction.shares(found.values),
        emitted * slopes_of(prediction.shares, found.values, parameters),
    )
    by_angle = slopes[:, :, [each.name.endswith("zero_deg") for each in parameters]]
    noise = bench_noise(data.columns, np.abs(signal) + _FLOOR, signal, np.full(len(bell), dwell_s), bell, by_angle, 1)
    root = np.linalg.cholesky(noise.covariance(fit.sizes, UNEXPLAINED))
    return np.linalg.solve(root, np.concatenate([slopes, signal[:, :, None]], axis=2))
