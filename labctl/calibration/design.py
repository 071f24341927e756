"""Choosing the settings that tell most about what a fit still leaves uncertain."""

from collections.abc import Mapping, Sequence

import numpy as np

from labctl.calibration import unknowns
from labctl.calibration.benchfit import BenchFit
from labctl.calibration.prediction import Prediction
from labctl.optics.parameters import optics_from
from labctl.tomography.operators import Array

_DARKEST, _OTHERS = 100, 400  # candidates that are looked at closely


def most_telling(
    found: BenchFit, at: Mapping[str, Array], bell: Array, *, sought: Sequence[str], how_many: int, dwell_s: float
) -> list[int]:
    """Pick, one by one, the candidates that most reduce the errors of the values sought, weighed by what matters."""
    data, values = found.data, found.values
    # Nearly dark settings tell most of leaks and angles, and are rare among random ones.
    shares = Prediction(data.bench, data.emitter, at, bell, with_singles=False).shares(values)[:, 0]
    darkest = [np.flatnonzero(mode)[shares[mode].argsort()[:_DARKEST]] for mode in (bell, ~bell)]
    short = np.unique(np.concatenate([*darkest, np.arange(0, len(bell), len(bell) // _OTHERS)]))
    at = {role: positions[short] for role, positions in at.items()}
    prediction = Prediction(data.bench, data.emitter, at, bell[short], data.has_singles)
    names = [name for name in found.fit.values if not name.startswith("stage.")]
    emitted = dwell_s * np.exp(values[f"stage.{list(data.stages)[-1]}.rate"])
    means = emitted * prediction.shares(values)
    slopes = [(emitted * prediction.shares(values | {name: values[name] + 1e-6}) - means) / 1e-6 for name in names]
    # The next stage has a rate of its own. Singles follow the flicker, and pairs alone must bear it.
    unsteady = 0.003 if data.has_singles else found.flicker
    dispersion = found.dispersion.max(axis=0)
    noise = np.sqrt(dispersion * (np.abs(means) + 2) + (unsteady * means) ** 2)
    rows = np.stack([*slopes, means], axis=2) / noise[:, :, None]
    kept = [list(found.fit.values).index(name) for name in names]
    covariance = np.eye(len(names) + 1)
    covariance[:-1, :-1] = found.fit.covariance[np.ix_(kept, kept)]
    optics = optics_from(data.bench, values)
    worth = np.array([*(unknowns.kind_of(optics, name).matters ** -2 if name in sought else 0 for name in names), 0])
    chosen: list[int] = []
    flat = rows.reshape(-1, len(worth))
    for _ in range(min(how_many, len(rows))):
        pull = flat @ covariance
        gain = ((pull**2 @ worth) / (1 + (pull * flat).sum(axis=1))).reshape(rows.shape[:2]).sum(axis=1)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
        for row in rows[chosen[-1]]:
            moved = covariance @ row
            covariance -= np.outer(moved, moved) / (1 + moved @ row)
    return [int(number) for number in short[chosen]]
