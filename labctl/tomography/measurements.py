"""Counts with the operators that they measure: the one input of every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from labctl.tomography import states
from labctl.tomography.effects import Effect, Use
from labctl.tomography.operators import Array, density, from_spectrum, space, space_of, to_coordinates, to_matrix, trace


@dataclass(frozen=True)
class Measurements:
    """Rows whose mean count is ``rate · seconds · efficiency · tr(operator · ρ) + background``, but for effects."""

    labels: tuple[str, ...]
    operators: Array  # (rows, d²) coordinates, each of unit trace
    counts: Array
    seconds: Array
    efficiency: Array
    background: Array  # counts expected in the row's time
    bell: Array  # True where the row was counted behind the beam splitter
    reference: Array  # True where the row was taken only to follow the rate
    number: Array  # each row's place in its source, which it keeps when others are left out
    elapsed_s: Array | None = None
    # Rows that were counted together are neighbours, and share a number here and one rate of the source.
    gate: Array | None = None
    rate_spread: Array | None = None  # how well that rate is known, relative to its size; 1 means not at all
    effects: tuple[Effect, ...] = ()
    held_penalty: float = 0.0  # the priors' misfit of values that were fitted and then taken into the operators

    @classmethod
    def of(
        cls, labels: Sequence[str], counts: Any, right_circular: str = "H-iV", photons: int = 2, **columns: Any
    ) -> "Measurements":
        """Build rows of ideal projectors; ``columns`` gives any other field, as a number or an array."""
        names, operators, bell = _ideal(tuple(labels), right_circular, photons)
        numbers: dict[str, Any] = {
            name: np.full(len(names), columns.pop(name, default), float)
            for name, default in (("seconds", 1.0), ("efficiency", 1.0), ("background", 0.0))
        }
        given: dict[str, Any] = {
            "operators": operators,
            "bell": bell,
            "reference": np.zeros(len(names), bool),
        } | columns
        return cls(names, number=np.arange(len(names)), counts=np.asarray(counts, float), **numbers, **given)

    @property
    def photons(self) -> int:
        return space_of(self.operators).photons

    @property
    def exposure(self) -> Array:
        return np.asarray(self.seconds * self.efficiency)

    @property
    def design(self) -> Array:
        """The matrix that takes ``rate · ρ`` to mean counts, background aside."""
        return np.asarray(self.operators * self.exposure[:, None])

    def measuring(self, made: Array) -> "Measurements":
        """Return the same counts for other operators, given as efficiency · operator."""
        return replace(self, operators=made / trace(made)[:, None], efficiency=trace(made))

    def what_is_missing(self, right_circular: str | None = None) -> str | None:
        """Say why these rows cannot determine a state, or return None if they can.

        Their labels must do so too. A calibrated bench's small flaws let each row see a trace of what its label
        does not, and that is far too little to go by.
        """
        _, named, _ = _ideal(self.labels, right_circular or "H-iV", self.photons)
        return what_is_missing(named) or what_is_missing(self.operators)

    def effect(self, cause: str) -> Effect | None:
        return next((each for each in self.effects if each.cause == cause), None)

    def effects_for(self, use: Use) -> list[Effect]:
        return [each for each in self.effects if each.use == use]

    def plus(self, effect: Effect | None) -> "Measurements":
        return replace(self, effects=(*self.effects, effect)) if effect and effect.parameters else self

    def without(self, cause: str) -> "Measurements":
        return replace(self, effects=tuple(each for each in self.effects if each.cause != cause))

    def moved(self, effect: Effect, offsets: Array) -> "Measurements":
        """Return the rows as they are when an effect's parameters are so far from their centres."""
        if effect.is_gain:
            return replace(self, efficiency=self.efficiency * np.exp(effect.slopes @ offsets))
        # A straight line leaves the positive operators at once, so each is brought back to them.
        values, vectors = np.linalg.eigh(to_matrix(self.operators * self.efficiency[:, None] + offsets @ effect.slopes))
        return self.measuring(to_coordinates(from_spectrum(np.maximum(values, 1e-9), vectors)))

    def take(self, keep: Array) -> "Measurements":
        """Keep the rows where ``keep`` is true, or those whose places it lists."""
        arrays: dict[str, Any] = {
            field.name: value[keep]
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray)
        }
        labels = tuple(self.labels[n] for n in np.arange(len(self.labels))[keep].tolist())
        effects = tuple(replace(each, slopes=each.slopes[keep]) for each in self.effects)
        return replace(self, labels=labels, effects=effects, **arrays)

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
def projector(label: str, right_circular: str = "H-iV", photons: int = 2) -> Array:
    """Return the coordinates of a label's ideal projector."""
    return to_coordinates(density(states.parse(label, right_circular, photons)))


@lru_cache(maxsize=8)
def _ideal(labels: tuple[str, ...], right_circular: str, photons: int) -> tuple[tuple[str, ...], Array, Array]:
    distinct = {label: n for n, label in enumerate(dict.fromkeys(labels))}
    names, places = [states.canonical(label, photons) for label in distinct], [distinct[label] for label in labels]
    return (
        tuple(names[n] for n in places),
        np.array([projector(label, right_circular, photons) for label in distinct]).reshape(-1, 4**photons)[places],
        np.array([photons == 2 and not states.is_product(label) for label in distinct], bool)[places],
    )


def what_is_missing(operators: Array) -> str | None:
    """Say why these operators cannot determine a state, or return None if they can."""
    return _missing_from((operators.T @ operators).tobytes(), space_of(operators).photons)


@lru_cache(maxsize=16)  # Many tables have the same rows.
def _missing_from(products: bytes, photons: int) -> str | None:
    size, usual = space(photons).size, states.usual_names(photons)
    gram = np.frombuffer(products).reshape(size, size)
    values = np.linalg.eigvalsh(gram)
    # Rounded amplitudes make dependent rows look faintly independent.
    unseen = int(np.sum(values <= 1e-8 * values[-1]))
    if not unseen:
        return None
    blind = np.linalg.eigh(gram)[1][:, :unseen]
    elements = [name for name, row in zip(space(photons).names, blind, strict=True) if row @ row > 1e-6]
    named, remedy = np.array([projector(name, photons=photons) for name in usual]) @ blind, []
    for _ in range(unseen):
        best = int(np.round(np.sum(named**2, axis=1), 9).argmax())
        remedy.append(usual[best])
        direction = named[best] / np.linalg.norm(named[best])
        named = named - np.outer(named @ direction, direction)
    return (
        f"they fix only {size - unseen} of its {size} parameters, and leave open {', '.join(elements)}. "
        f"Adding {', '.join(remedy)} would complete them."
    )
