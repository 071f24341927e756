"""Operators that depend on named values, whether those are a bench's or only a table's labels'."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labctl.tomography.countfit import slopes_along
from labctl.tomography.effects import Effect
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array, trace
from labctl.tomography.parameters import Parameter, Values


class BellMode(NamedTuple):
    """Each spread is an error that is like 1% of Bell mode's rate."""

    rate: Parameter
    visibility: Parameter
    others: tuple[Parameter, ...]

    @property
    def all(self) -> tuple[Parameter, ...]:
        return self.rate, self.visibility, *self.others


class Adjustable(ABC):
    """The parameters that it lists are centred on its ``values``."""

    values: dict[str, float]
    has_bell_rows: bool

    @abstractmethod
    def operators(self, values: Values) -> Array:
        """Return efficiency · operator of each row, as coordinates."""

    @abstractmethod
    def possible(self, values: Values) -> dict[str, float]:
        """Bring back what noise has taken beyond the possible, so that every operator is positive."""

    @abstractmethod
    def of_analysers(self) -> Sequence[Sequence[Parameter]]:
        """List sets of the analysers' parameters, the fullest last. Each spread is an error like 1° of a plate."""

    @abstractmethod
    def of_bell_mode(self) -> BellMode:
        """This applies only if there are Bell rows."""

    @abstractmethod
    def mirrored(self, arms: str) -> Array:
        """Return the operators if L and R were the other way round in some arms."""

    @abstractmethod
    def turns(self) -> list[dict[str, float]]:
        """Return the changes of the values that only turn an arm's frame, which a change of every state would hide."""

    def shifts(self, changes: Iterable[Values], values: Values | None = None) -> Array:
        """Return (rows, changes, d²): how the operators move with each of some changes, to first order."""
        return slopes_along(self.operators, values or self.values, changes).swapaxes(1, 2)

    def slopes(self, parameters: Sequence[Parameter], values: Values | None = None) -> Array:
        """The same for one unit of each parameter. One that this model lacks moves nothing."""
        changes = ({each.name: each.spread} if each.name in self.values else {} for each in parameters)
        return np.asarray(self.shifts(changes, values) / np.array([each.spread for each in parameters])[:, None])


@dataclass(frozen=True)
class Placed:
    """A model, and where some rows lie in it."""

    model: Adjustable
    numbers: Array  # of the rows among the model's
    scale: Array  # the part of each row's efficiency that is not the model's, such as a Bell-to-local ratio

    @classmethod
    def of(cls, rows: Measurements, model: Adjustable, numbers: Array) -> "Placed":
        return cls(model, numbers, rows.efficiency / trace(model.operators(model.values)[numbers]))

    def operators(self, values: Values) -> Array:
        return np.asarray(self.model.operators(values)[self.numbers] * self.scale[:, None])

    def mirrored(self, arms: str) -> Array:
        return np.asarray(self.model.mirrored(arms)[self.numbers])

    def effect(self, cause: str, parameters: Sequence[Parameter]) -> Effect:
        return replace(self.shifting(parameters, self.model.slopes(parameters)), cause=cause)

    def shifting(self, parameters: Sequence[Parameter], slopes: Array) -> Effect:
        """Return the effect on these rows of slopes that the model has given for all of its own."""
        return Effect("", tuple(parameters), slopes[self.numbers] * self.scale[:, None, None])
