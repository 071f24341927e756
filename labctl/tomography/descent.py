"""Least squares from many starts at once, for problems that have many minima."""

from collections.abc import Callable

import numpy as np

from labctl.tomography.operators import Array

_NUDGE = 1e-5


def descend(misses: Callable[[Array], Array], seeds: Array, scale: Array, steps: int = 60) -> tuple[Array, Array]:
    """Run Levenberg-Marquardt from each row of ``seeds``. Return where each ends, and its sum of squares there.

    ``misses`` turns (trials, unknowns) into (trials, misses), each of which is at most about 1. ``scale`` is the change
    of each unknown that matters about as much as one degree of a plate.
    """
    count, unknowns = seeds.shape
    offsets = np.vstack([np.zeros(unknowns), np.diag(_NUDGE * scale)])

    def evaluate(places: Array) -> tuple[Array, Array, Array]:
        miss = misses((places[:, None, :] + offsets).reshape(-1, unknowns)).reshape(count, unknowns + 1, -1)
        return miss[:, 0], (miss[:, 1:] - miss[:, :1]) / _NUDGE, (miss[:, 0] ** 2).sum(axis=1)

    places, damping = seeds.copy(), np.full(count, 1e-5)
    miss, slopes, loss = evaluate(places)
    for _ in range(steps):
        normal = slopes @ slopes.swapaxes(1, 2) + damping[:, None, None] * np.eye(unknowns)
        trial = places - np.linalg.solve(normal, slopes @ miss[:, :, None])[:, :, 0] * scale
        tried = evaluate(trial)
        better = tried[2] < loss
        for kept, new in zip((places, miss, slopes, loss), (trial, *tried), strict=True):
            kept[better] = new[better]
        damping = np.clip(np.where(better, damping / 5, damping * 8), 1e-14, 1.0)
        if np.mean(loss < 1e-15) > 0.7:
            break
    return places, loss
