"""One part of a calibration: the values that one fit measured, with their errors and correlations."""

from collections.abc import Collection, Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from labctl.bench.benchfile import Bench, StateText
from labctl.files.yamlfile import KeyProblem, Model
from labctl.optics.parameters import mirror_image, mirrored, stated_values
from labctl.optics.quantities import declared, file_key
from labctl.tomography import states
from labctl.tomography.operators import Array

_LARGEST = 1e9


class Value(Model):
    value: float
    error: float = Field(ge=0)


class Check(Model):
    """How well a fit predicted settings that it had not used."""

    settings: int
    deviance: float
    dof: int
    p_value: float
    passed: bool


_Correlations = tuple[Annotated[float, Field(ge=-1, le=1)], ...]


class Part(Model):
    date: str
    data: str  # the folder with its counts
    deviance: float
    dof: int
    p_value: float
    values: dict[str, Value]
    correlation: tuple[_Correlations, ...]
    beside: dict[str, _Correlations] = Field(default_factory=dict)  # of earlier parts' values with these
    reference: StateText | None = None  # what the source was said to emit
    source: StateText | None = None  # the nearest pure state to what it did emit, if that was fitted
    check: Check | None = None
    doubts: tuple[str, ...] = ()  # signs of a flaw that the model lacks
    stated: dict[str, float] = Field(default_factory=dict)  # what the bench file gave for these values
    light: dict[str, float] = Field(default_factory=dict)  # the source's state and the singles' scales, for a check

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if [len(row) for row in self.correlation] != [len(self.values)] * len(self.values):
            raise KeyProblem("needs one row and one column for each value.", "correlation")
        if any(len(row) != len(self.values) for row in self.beside.values()):
            raise KeyProblem("needs one column for each value.", "beside")
        for name, measured in self.values.items():
            low, high = max(declared(name).low, -_LARGEST), min(declared(name).high, _LARGEST)
            if not low <= measured.value <= high:
                raise KeyProblem(f"should be between {low:g} and {high:g}.", "values", name)
        return self

    def after(self, earlier: "Part") -> "Part":
        """Keep what an earlier measurement of this part found and this one could not."""
        values = self.values | {name: each for name, each in earlier.values.items() if name not in self.values}
        correlation = np.eye(len(values))
        correlation[: len(self.values), : len(self.values)] = self.correlation
        beside = {name: (*row, *[0.0] * (len(values) - len(row))) for name, row in self.beside.items()}
        stated = {name: value for name, value in earlier.stated.items() if name not in self.values} | self.stated
        changes = {"values": values, "correlation": correlation.tolist(), "beside": beside, "stated": stated}
        return Part.model_validate(dict(self) | changes)

    def made_on(self, bench: Bench) -> "Part":
        """Note what the bench file states of the values that this part has measured."""
        stated = {name: x for name, x in stated_values(bench).items() if name in self.values and file_key(name)}
        return self.model_copy(update={"stated": stated})

    def without(self, names: Collection[str]) -> "Part":
        kept = [n for n, name in enumerate(self.values) if name not in names]
        changes = {
            "values": {name: each for name, each in self.values.items() if name not in names},
            "stated": {name: each for name, each in self.stated.items() if name not in names},
            "correlation": [[self.correlation[row][column] for column in kept] for row in kept],
            "beside": {name: [row[n] for n in kept] for name, row in self.beside.items() if name not in names},
        }
        return Part.model_validate(dict(self) | changes)

    def amended(self, offsets: Mapping[str, float], covariance: Array) -> "Part":
        """Add offsets to some values, and their ``covariance`` to that of the errors."""
        names, errors = list(self.values), np.array([each.error for each in self.values.values()])
        whole, places = np.outer(errors, errors) * self.correlation, [names.index(name) for name in offsets]
        whole[np.ix_(places, places)] += covariance
        wider = np.sqrt(np.diag(whole))
        units = np.where(wider > 0, wider, 1)
        correlation = np.where(np.eye(len(names)), 1, np.clip(whole / np.outer(units, units), -1, 1))
        values = {
            name: Value(
                value=declared(name).clipped(round(self.values[name].value + offset, 6)), error=float(f"{wider[n]:.6g}")
            )
            for (name, offset), n in zip(offsets.items(), places, strict=True)
        }
        changes = {
            "values": self.values | values,
            "correlation": (correlation.round(5) + 0.0).tolist(),
            "beside": {name: (row * errors / units).round(5).tolist() for name, row in self.beside.items()},
        }
        return Part.model_validate(dict(self) | changes)

    def with_exact(self, values: Mapping[str, float]) -> "Part":
        """Add values that it has not measured, with no error."""
        exact = {name: Value(value=value, error=0) for name, value in values.items()}
        return self.after(self.model_copy(update={"values": exact, "stated": {}}))

    def mirrored(self, arms: str) -> "Part":
        signs = np.array([mirror_image(name, arms)[0] for name in self.values])
        flipped = mirrored({name: each.value for name, each in self.values.items()}, arms)
        changes = {
            "values": {
                name: Value(value=round(flipped[name], 6), error=each.error) for name, each in self.values.items()
            },
            "correlation": (np.outer(signs, signs) * self.correlation + 0.0).tolist(),
            "beside": {
                name: (mirror_image(name, arms)[0] * signs * row + 0.0).tolist() for name, row in self.beside.items()
            },
            "light": {},  # A check must then learn the light afresh.
            "source": states.describe(states.parse(self.source).conj())
            if self.source and len(arms) == 2
            else self.source,
        }
        return Part.model_validate(dict(self) | changes)
