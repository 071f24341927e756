"""Choosing the settings of a check: those that settle most of what is still open, for the time that they take."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from labctl.analysis.noise import bench_noise
from labctl.bench.motion import together_s
from labctl.calibration.inspection import Inspection
from labctl.calibration.prediction import Prediction
from labctl.calibration.procedure import GATES, Knowledge
from labctl.calibration.tour import Settings, Tour
from labctl.optics.parameters import optics_from
from labctl.optics.quantities import declared, detector_name, zero_name
from labctl.optics.solve import dip_setting, nearest_turn
from labctl.sequencer.recentre import within_travel
from labctl.tomography.countfit import slopes_of
from labctl.tomography.operators import Array, density, to_coordinates
from labctl.tomography.parameters import Parameter, Values
from labctl.tomography.quadratic import Quadratic

_NEARBY, _REACH_DEG = 1200, 35.0  # how many random settings are looked at, and how far from where the plates stand
_FOR_EACH = 16  # of those that are looked at closely, for each parameter in question
_STEEPEST = 0.45  # widths from the dip's centre
_FLOOR = 1.0  # counts. The model is not sure enough of a dark setting to promise fewer.


def first_settings(known: Knowledge, start: Mapping[str, float]) -> Settings:
    """Return a bright setting, and the two flanks of the dip. They show the light, and need no counts to choose."""
    optics, near = known.optics, _nearby(known, start, seed=0)
    at, ket = near.positions(optics), known.resting_ket()
    local = np.flatnonzero(~near.bell)
    operators = optics.operators(at, near.bell).pairs[local].sum(axis=1)
    chosen = near.take(local[[(operators @ to_coordinates(density(ket))).argmax()]])
    if not (optics.dip and known.bench.has_bell_mode):
        return chosen
    plates = dip_setting(optics, ket)
    plates = {
        role: float(nearest_turn(optics.bench.motions[role], optics.period(role), np.array(x), chosen.rows[0, n]))
        for n, (role, x) in enumerate(plates.items())
    }
    flanks = [[*plates.values(), delay_mm] for delay_mm in _delays_mm(known)[1:]]
    return replace(chosen, rows=np.vstack([chosen.rows, flanks]).round(6), bell=np.array([False, True, True]))


def next_settings(
    known: Knowledge,
    found: Inspection,
    in_question: Sequence[Parameter],
    start: Mapping[str, float],
    how_many: int,
    dwell_s: float,
) -> Settings:
    """Pick, one by one, the setting that most reduces Σ variance / limit² of the parameters ``in_question``."""
    near = _short_list(known, found, in_question, start)
    is_open, covariance, worth = _what_is_open(found, in_question)
    rows = _whitened_slopes(found, near, dwell_s)[:, :, is_open]
    chosen: list[int] = []
    places = near.positions(known.optics)
    for _ in range(how_many):
        # Counts with the slopes G take C Gᵀ (1 + G C Gᵀ)⁻¹ G C from the covariance C.
        pull = rows @ covariance
        weighed = np.linalg.solve(np.eye(rows.shape[1]) + pull @ rows.swapaxes(1, 2), pull)
        gain = (pull * weighed).sum(axis=1) @ worth
        gain[chosen] = 0
        chosen.append(best := int((gain / (dwell_s + _move_s(known, start, places))).argmax()))
        covariance = covariance - pull[best].T @ weighed[best]
        start = {role: float(column[best]) for role, column in places.items()}
    return near.take(np.array(chosen))


def _what_is_open(found: Inspection, in_question: Sequence[Parameter]) -> tuple[Array, Array, Array]:
    """Return which of the inspection's unknowns are free, their covariance, and what each one's variance costs."""
    explanation = found.explanation
    # What is in question may be as large as its limit, and the rest is as the likeliest explanation has it.
    variances, worth = explanation.variances(explanation.best), np.zeros(len(explanation.names))
    for each in in_question:
        at, limit = explanation.names.index(each.name), min(each.matters, each.spread)
        variances[at], worth[at] = max(variances[at], (limit / 2) ** 2), limit**-2.0
    # Before the changes come the calibration's errors and the nuisances, whose priors are in the misfit already.
    before = len(found.whole.pull) - len(variances)
    variances, worth = np.concatenate([np.full(before, np.inf), variances]), np.concatenate([np.zeros(before), worth])
    is_open = variances > 0
    of_counts = Quadratic(0.0, found.whole.pull[is_open], found.whole.curvature[np.ix_(is_open, is_open)])
    with_priors = replace(of_counts, curvature=of_counts.curvature + np.diag(1 / variances[is_open]))
    return is_open, with_priors.covariance(), worth[is_open]


def _nearby(known: Knowledge, start: Mapping[str, float], seed: int) -> Settings:
    """Draw settings near where the analysers stand. Half are in Bell mode, at the dip or on one of its flanks."""
    bench = known.bench
    here = np.array([[start.get(role, bench.motions[role].home) for role in bench.analysers]])
    tour = Tour(known.optics, bench.analysers, known.resting())
    near = tour.around(Settings(tour.axes, here, np.zeros(1, bool), tour.fixed), _NEARBY, _REACH_DEG, seed)
    near = replace(near, bell=(np.arange(_NEARBY) % 2 == 1) & bench.has_bell_mode)
    if not (known.optics.dip and bench.has_bell_mode):
        return near
    delays_mm = np.where(near.bell, np.resize(_delays_mm(known), _NEARBY), _delays_mm(known)[0])
    return replace(near, axes=(*near.axes, "delay"), rows=np.column_stack([near.rows, delays_mm]))


def _delays_mm(known: Knowledge) -> list[float]:
    dip = known.optics.dip
    assert dip
    return [within_travel(known.optics, dip.centre_mm + side * _STEEPEST * dip.fwhm_mm) for side in (0, -1, 1)]


def _short_list(
    known: Knowledge, found: Inspection, in_question: Sequence[Parameter], start: Mapping[str, float]
) -> Settings:
    """Keep the settings whose pairs alone would tell most of each parameter, and some others."""
    near = _nearby(known, start, seed=len(found.data.points))
    prediction = Prediction(known.bench, known.emitter, near.positions(known.optics), near.bell, with_singles=False)
    shares, slopes = prediction.shares(found.values), slopes_of(prediction.shares, found.values, in_question)
    information = (slopes**2 / (np.abs(shares) + 0.01)[:, :, None]).sum(axis=1)
    most_telling = np.argsort(-information, axis=0)[:_FOR_EACH]
    return near.take(np.unique([*most_telling.ravel(), *range(3 * _FOR_EACH)]))


def _whitened_slopes(found: Inspection, settings: Settings, dwell_s: float) -> Array:
    """Return (settings, counts, steps of the inspection): the slopes of independent counts, over their errors."""
    data, gate_s = found.data, dwell_s / GATES
    at = {role: x.repeat(GATES) for role, x in settings.positions(optics_from(data.bench, found.values)).items()}
    bell = settings.bell.repeat(GATES)
    prediction = Prediction(data.bench, data.emitter, at, bell, data.has_singles)
    (stage,) = data.stages

    def signal(values: Values) -> Array:
        return np.asarray(gate_s * np.exp(values[f"stage.{stage}.rate"]) * prediction.shares(values))

    def means(values: Values) -> Array:
        dark_hz = [0.0] * data.pairs + [values[detector_name(name, "dark_hz")] for name in data.columns.detectors]
        return np.asarray(signal(values) + gate_s * np.array(dark_hz))

    mounts = [declared(zero_name(role)) for role in data.bench.analysers]
    by_angle, expected = slopes_of(signal, found.values, mounts), np.abs(means(found.values)) + _FLOOR
    noise = bench_noise(data.columns, expected, signal(found.values), np.full(len(bell), gate_s), bell, by_angle, GATES)
    slopes = found.slopes(lambda values: means(values).reshape(len(settings.rows), -1))
    return np.linalg.solve(np.linalg.cholesky(noise.covariance(found.sizes)), slopes)


def _move_s(known: Knowledge, start: Mapping[str, float], places: Mapping[str, Array]) -> Array:
    motions = known.optics.bench.motions
    moves = ((motions[role], column - start.get(role, column)) for role, column in places.items())
    return together_s((motion, motion.move_s(change)) for motion, change in moves)
