"""Operators that depend on named values, whether those are a bench's or only a table's labels'."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from labctl.optics.parameters import Values
from labctl.tomography.operators import Array


class Adjustable(ABC):
    values: dict[str, float]

    @abstractmethod
    def operators(self, values: Values) -> Array:
        """Return efficiency · operator of each row, as coordinates."""

    @abstractmethod
    def of_analysers(self) -> Sequence[Mapping[str, float]]:
        """List sets of the analysers' values, the fullest last, each with the error that is like 1° of a plate."""

    @abstractmethod
    def of_bell_mode(self) -> Mapping[str, float]:
        """The same for Bell mode, with errors that are like 1% of its rate."""

    @abstractmethod
    def mirrored(self, arms: str) -> Array:
        """Return the operators if L and R were the other way round in some arms."""

    @abstractmethod
    def turns(self) -> list[dict[str, float]]:
        """Return the changes of the values that only turn an arm's frame, which a change of every state would hide."""

    def shifts(self, changes: Iterable[Mapping[str, float]], values: Values | None = None) -> Array:
        """Return (rows, changes, 16): how the operators move with each of some changes, to first order."""
        here = dict(values or self.values)
        made = self.operators(here)
        moved = [self.operators(here | {name: here[name] + 1e-4 * by for name, by in each.items()}) for each in changes]
        return (np.stack(moved, axis=1) - made[:, None]) / 1e-4 if moved else np.zeros((len(made), 0, 16))
