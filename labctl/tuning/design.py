"""Where a tuning counts: all over to find the fibres, and then where the counts tell most about its setting."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from labctl.calibration.design import best_options
from labctl.calibration.tour import Settings, Tour
from labctl.optics.preparing import Preparers
from labctl.records.entries import Step
from labctl.sequencer.layout import Layout, Visit
from labctl.tomography.countfit import CountFit, slopes_of
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Values
from labctl.tuning.forecast import Forecast
from labctl.tuning.lightpath import LightPath

PURPOSE = "tune"
STOPS = 6  # in each round at the setting
_BY_HAND = 8  # A part that someone must turn stays for so many settings of a survey.
_NEAR_EACH, _REACH_DEG, _PACE = 120, 22.0, 0.6
_LONGER = (1, 1.5, 2, 3, 4, 5, 6, 7.5, 9, 11)  # the dwells that a round may have, in those of the survey
_MARGIN = 0.7  # The setting will move once these counts are in, and a further round would cost more than this.


def survey(
    path: LightPath, values: Values, how_many: int, start: Mapping[str, float], dwell_s: float, seed: int
) -> list[Step]:
    """Move every axis at once, so that the source, the plates and the fibres all show in the time of one tomography."""
    bench = path.optics.bench
    ranges = Preparers(path.tuned(values), start).ranges
    settings = Tour(path.optics, (*bench.analysers, *bench.preparers), {}, ranges=ranges).settings(
        how_many, start, seed
    )
    for column, role in enumerate(settings.axes):
        if role in bench.manual and role in bench.preparers:
            held = np.random.default_rng([seed, column]).permutation(settings.rows[:, column])
            settings.rows[:, column] = held[np.arange(how_many) // _BY_HAND]
    return _steps(path, "survey", settings, start, dwell_s)


def telling(
    path: LightPath,
    values: Values,
    fit: CountFit,
    worth: Array,
    setting: Mapping[str, float],
    start: Mapping[str, float],
    dwell_s: float,
    goal: float,
    seed: int,
) -> list[Step]:
    """Choose analysers and a dwell that bring the loss expected at a setting, tr(worth · covariance), to the goal.

    Those turn out to be nearly dark projectors, whose counts follow a turn steeply and have little noise.
    """
    tour = Tour(path.optics, path.bench.analysers, setting)
    near = tour.around(tour.settings(STOPS, start, seed, _PACE), _NEAR_EACH, _REACH_DEG, seed)
    # Along the eigenvectors of the worth, the loss is Σ weight · variance, which `best_options` reduces.
    weights, directions = np.linalg.eigh(worth)
    covariance = directions.T @ fit.covariance @ directions

    def whitened(settings: Settings, seconds: float) -> Array:
        """Return (settings, counts, parameters): the slopes of independent counts, over their errors."""
        size = len(settings.rows)
        forecast = Forecast(path, settings.positions(path.optics), np.full(size, seconds), np.zeros(size))
        noise = forecast.noise(values, forecast.signal(values)).covariance(fit.sizes)
        slopes = slopes_of(forecast.signal, values, fit.priors.parameters) @ directions
        return np.linalg.solve(np.linalg.cholesky(noise), slopes)

    options = whitened(near, 3 * dwell_s)
    picks = best_options(options.reshape(STOPS, _NEAR_EACH, *options.shape[1:]), covariance, weights)
    chosen = near.take(picks + _NEAR_EACH * np.arange(STOPS))

    def loss_after(seconds: float) -> float:
        """Counts with the slopes G turn the covariance C into (1 + C GᵀG)⁻¹ C."""
        slopes = whitened(chosen, seconds).reshape(-1, len(weights))
        after = np.linalg.solve(np.eye(len(weights)) + covariance @ slopes.T @ slopes, covariance)
        return float(weights @ np.diag(after))

    longer = next((each for each in _LONGER if loss_after(each * dwell_s) < _MARGIN * goal), _LONGER[-1])
    return _steps(path, "near the target", chosen, start, longer * dwell_s)


def _steps(path: LightPath, label: str, settings: Settings, start: Mapping[str, float], dwell_s: float) -> list[Step]:
    bench, rows = path.bench, settings.rows.copy()
    dials = [role in bench.manual and bench.motions[role].unit == "deg" for role in settings.axes]
    rows[:, dials] = rows[:, dials].round()  # Nobody can set a dial much more finely.
    layout, analysers = Layout(path.optics, {**settings.fixed, **bench.slide_inserted}), len(bench.analysers)
    visits = [
        Visit(
            label,
            "local",
            max(round(dwell_s, 3), 0.001),
            layout.options("local", row[None, :analysers]),
            PURPOSE,
            also=dict(zip(settings.axes[analysers:], row[analysers:].tolist(), strict=True)),
        )
        for row in rows
    ]
    if len(settings.axes) == analysers:  # Their order is then free.
        visits = layout.shortest(visits, start, effort=0.05)
    return [replace(step, label=label) for step in layout.steps(visits, start)]
