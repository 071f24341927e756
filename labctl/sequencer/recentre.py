"""Finding the Hong-Ou-Mandel dip again from five counts across it."""

from collections.abc import Sequence

import numpy as np

from labctl.optics.elements import bell_curve
from labctl.optics.model import Optics
from labctl.optics.solve import usable
from labctl.records.entries import Point
from labctl.tomography.operators import Array

DWELL_S = 2.0
_OFFSETS = (-1.3, -0.45, 0.0, 0.45, 1.3)  # in widths: the shoulders, the steepest points and the bottom


def probe_positions(optics: Optics) -> list[float]:
    assert optics.dip
    return [within_travel(optics, optics.dip.centre_mm + offset * optics.dip.fwhm_mm) for offset in _OFFSETS]


def within_travel(optics: Optics, position_mm: float) -> float:
    return round(float(np.clip(position_mm, *usable(optics.bench.motions["delay"]))), 6)


def dip_depths(points: Sequence[Point], centres_mm: Array, fwhm_mm: float) -> Array:
    """Return the depth, in standard errors, of a dip of this width at each of some centres."""
    rates = np.array([point.reading.coincidences / point.seconds for point in points])
    weights = np.array([point.seconds for point in points]) / max(rates.mean(), 1e-9)
    shapes = bell_curve(np.array([point.read_back["delay"] for point in points]) - centres_mm[:, None], fwhm_mm)
    shapes -= np.average(shapes, axis=1, weights=weights)[:, None]
    return np.asarray(-(shapes * weights) @ rates / np.sqrt(shapes**2 @ weights + 1e-12))


def found_centre(optics: Optics, points: Sequence[Point]) -> float | None:
    """Return the dip's centre, or None if these counts show no dip near the middle probe."""
    assert optics.dip
    middle, width = points[len(points) // 2].step.positions["delay"], optics.dip.fwhm_mm
    centres = middle + width * np.linspace(-1, 1, 801)
    depths = dip_depths(points, centres, width)
    shift_mm = float(centres[depths.argmax()]) - middle
    if depths.max() < 6 or abs(shift_mm) >= 0.9 * width:
        return None
    # To follow the counting noise would only make runs differ. So a shift of z errors is taken times 1 − 4/z².
    z_squared = depths.max() ** 2 - depths[len(centres) // 2] ** 2
    return middle + shift_mm * (1 - 4 / max(float(z_squared), 4))
