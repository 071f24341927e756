"""The kinds of flaw that can make a fit fail, each as the ways in which it could move the counts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.polynomial.legendre import legvander

from labctl.optics.adjustable import Adjustable
from labctl.optics.labelled import Labelled, bloch_vectors
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import TRACE, Array

_MOST_FACTORS = 60


@dataclass(frozen=True, kw_only=True)
class Flaw:
    """Independent errors of one size. ``sizes`` is the range that this size may have, in the unit of the effects."""

    cause: str
    form: str
    sizes: tuple[float, float]
    gains: Array | None = None  # (rows, errors): changes of the rows' log-rates
    shifts: Array | None = None  # (rows, errors, 16): changes of the operators
    units: Mapping[str, float] | None = None  # of the named values behind the shifts
    unseen: float = 1.0  # how much larger the errors that no count shows are taken to be

    def as_shifts(self, rows: Measurements) -> Array:
        if self.shifts is not None:
            return self.shifts
        assert self.gains is not None
        return np.asarray(self.gains[:, :, None] * (rows.operators * rows.efficiency[:, None])[:, None])


def possible_flaws(rows: Measurements, model: Adjustable, numbers: Array) -> Iterator[Flaw]:
    """``numbers`` picks these rows from among the model's."""
    # The rows may have been scaled since the model was made, as by a Bell-to-local ratio.
    scale = rows.efficiency / (model.operators(model.values)[numbers] @ TRACE)

    def shifting(cause: str, form: str, sizes: tuple[float, float], units: Mapping[str, float]) -> Flaw:
        shifts = model.shifts({name: unit} for name, unit in units.items())[numbers] * scale[:, None, None]
        return Flaw(cause=cause, form=form, sizes=sizes, shifts=shifts, units=units)

    for units in model.of_analysers():
        # A plate's error tilts opposite settings together, which no count shows. Labels alone do not know that.
        yield replace(
            shifting("analyser", "plates", (0.05, 8), units), unseen=1.6 if isinstance(model, Labelled) else 1
        )
    if rows.bell.any():
        yield Flaw(cause="bell", form="ratio", sizes=(0.01, 1), gains=rows.bell[:, None].astype(float))
        yield shifting("bell", "interference", (0.5, 80), model.of_bell_mode())
    if rows.gate is None or len(np.unique(rows.gate)) == len(rows.gate):  # Otherwise these are fitted already.
        directions = bloch_vectors(rows.operators)
        yield from _rates(rows, directions)
        yield from _detectors(rows, directions)


def _rates(rows: Measurements, directions: Array) -> Iterator[Flaw]:
    # Opposite directions are one basis, which a bench with two detectors in each arm counts at one time.
    axes = np.einsum("rpi,rpj->rpij", directions, directions).reshape(len(directions), -1) * ~rows.bell[:, None]
    basis = np.unique((2 * axes).round() + 0.0, axis=0, return_inverse=True)[1].ravel()
    if 1 < basis.max() + 1 <= min(_MOST_FACTORS, len(basis) / 2):
        yield Flaw(cause="rate", form="basis", sizes=(0.005, 0.7), gains=np.eye(basis.max() + 1)[basis])
    time = np.arange(len(basis), dtype=float) if rows.elapsed_s is None else rows.elapsed_s
    time = (time - time.min()) / max(np.ptp(time), 1e-9)
    yield Flaw(cause="rate", form="drift", sizes=(0.005, 0.7), gains=legvander(2 * time - 1, 4)[:, 1:] / [1, 2, 4, 8])
    steps = np.linspace(0, 1, min(len(time), _MOST_FACTORS) + 1)[1:-1]
    wander = (time[:, None] > steps) / np.sqrt(len(steps))
    yield Flaw(cause="rate", form="drift", sizes=(0.01, 1), gains=wander - wander.mean(axis=0))


def _detectors(rows: Measurements, directions: Array) -> Iterator[Flaw]:
    """Yield unequal pairs of detectors. Labs differ in whether D or A, and L or R, goes the way that H does."""
    is_on_axis = (np.abs(directions).max(axis=2) > 0.98) & ~rows.bell[:, None]
    if is_on_axis.any():
        for diagonal, circular in product((1, -1), repeat=2):
            ports = np.sign(directions @ [diagonal, circular, 1]) * is_on_axis
            yield Flaw(cause="detectors", form="ports", sizes=(0.01, 1), gains=ports / 2)
