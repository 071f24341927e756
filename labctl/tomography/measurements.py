"""Counts with the operators that they measure: the one input of every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from labctl.tomography import states
from labctl.tomography.operators import COORDINATE_NAMES, TRACE, Array, density, to_coordinates
from labctl.tomography.protocols import PROJECTORS


@dataclass(frozen=True)
class Measurements:
    """Rows whose mean count is ``rate · seconds · efficiency · tr(operator · ρ) + background``."""

    labels: tuple[str, ...]
    operators: Array  # (rows, 16) coordinates, each of unit trace
    counts: Array
    seconds: Array
    efficiency: Array
    background: Array  # counts expected in the row's time
    bell: Array  # True where the row was counted behind the beam splitter
    reference: Array  # True where the row was taken only to follow the rate
    number: Array  # each row's place in its source, which it keeps when others are left out
    elapsed_s: Array | None = None
    # (rows, causes, 16): how efficiency · operator moves with one standard error of each calibrated value.
    sensitivity: Array | None = None
    # Rows that were counted together are neighbours, and share a number here and one rate of the source.
    gate: Array | None = None
    rate_spread: Array | None = None  # how well that rate is known, relative to its size; 1 means not at all
    # (rows, detectors): 1 where a detector whose efficiency is not known took part.
    detectors: Array | None = None

    @classmethod
    def of(cls, labels: Sequence[str], counts: Any, right_circular: str = "H-iV", **columns: Any) -> "Measurements":
        """Build rows of ideal projectors; ``columns`` gives any other field, as a number or an array."""
        names, operators, bell = _ideal(tuple(labels), right_circular)
        numbers = {
            name: np.full(len(names), columns.pop(name, default), float)
            for name, default in (("seconds", 1.0), ("efficiency", 1.0), ("background", 0.0))
        }
        given = {"operators": operators, "bell": bell, "reference": np.zeros(len(names), bool)} | columns
        return cls(names, number=np.arange(len(names)), counts=np.asarray(counts, float), **numbers, **given)

    @property
    def exposure(self) -> Array:
        return np.asarray(self.seconds * self.efficiency)

    @property
    def design(self) -> Array:
        """The matrix that takes ``rate · ρ`` to mean counts, background aside."""
        return np.asarray(self.operators * self.exposure[:, None])

    def measuring(self, made: Array) -> "Measurements":
        """Return the same counts for other operators, given as efficiency · operator."""
        return replace(self, operators=made / (made @ TRACE)[:, None], efficiency=made @ TRACE)

    def take(self, keep: Array) -> "Measurements":
        """Keep the rows where ``keep`` is true."""
        arrays = {
            field.name: value[keep]
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray)
        }
        labels = tuple(label for label, kept in zip(self.labels, keep, strict=True) if kept)
        return replace(self, labels=labels, **arrays)

    def pooled(self) -> "Measurements":
        """Add up the rows that share a label."""
        index = {label: at for at, label in enumerate(dict.fromkeys(self.labels))}
        if len(index) == len(self.labels):
            return self
        groups = np.array([index[label] for label in self.labels])

        def total(values: Array) -> Array:
            sums = np.zeros((len(index), *values.shape[1:]))
            np.add.at(sums, groups, values)
            return sums

        exposure, seconds = total(self.exposure), total(self.seconds)
        return Measurements(
            labels=tuple(index),
            operators=total(self.design) / exposure[:, None],
            counts=total(self.counts),
            seconds=seconds,
            efficiency=exposure / seconds,
            background=total(self.background),
            bell=total(self.bell) > 0,
            reference=total(~self.reference) == 0,
            number=np.arange(len(index)),
        )


@lru_cache(maxsize=4096)
def projector(label: str, right_circular: str = "H-iV") -> Array:
    """Return the coordinates of a label's ideal projector."""
    return to_coordinates(density(states.parse(label, right_circular)))


@lru_cache(maxsize=8)
def _ideal(labels: tuple[str, ...], right_circular: str) -> tuple[tuple[str, ...], Array, Array]:
    distinct = {label: n for n, label in enumerate(dict.fromkeys(labels))}
    names, places = [states.canonical(label) for label in distinct], [distinct[label] for label in labels]
    return (
        tuple(names[n] for n in places),
        np.array([projector(label, right_circular) for label in distinct]).reshape(-1, 16)[places],
        np.array([not states.is_product(label) for label in distinct], bool)[places],
    )


def what_is_missing(operators: Array) -> str | None:
    """Say why these operators cannot determine a state, or return None if they can."""
    return _missing_from((operators.T @ operators).tobytes())


@lru_cache(maxsize=16)  # Many tables have the same rows.
def _missing_from(products: bytes) -> str | None:
    gram = np.frombuffer(products).reshape(16, 16)
    values = np.linalg.eigvalsh(gram)
    # Rounded amplitudes make dependent rows look faintly independent.
    unseen = int(np.sum(values <= 1e-8 * values[-1]))
    if not unseen:
        return None
    blind = np.linalg.eigh(gram)[1][:, :unseen]
    elements = [name for name, row in zip(COORDINATE_NAMES, blind, strict=True) if row @ row > 1e-6]
    named, remedy = np.array([projector(name) for name in PROJECTORS]) @ blind, []
    for _ in range(unseen):
        best = int(np.round(np.sum(named**2, axis=1), 9).argmax())
        remedy.append(PROJECTORS[best])
        direction = named[best] / np.linalg.norm(named[best])
        named = named - np.outer(named @ direction, direction)
    return (
        f"they fix only {16 - unseen} of its 16 parameters, and leave open {', '.join(elements)}. "
        f"Adding {', '.join(remedy)} would complete them."
    )
