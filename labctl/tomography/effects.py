"""What is uncertain about some rows besides their state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Self

import numpy as np

from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter

CALIBRATION = "calibration"  # the cause of the effect of a calibration's own errors
HELD = "held_"  # begins the cause of a doubt whose values were fitted to these very counts, and then held


class Use(StrEnum):
    FIT = "fit"  # It is fitted beside the state.
    DOUBT = "doubt"  # It is only drawn from its prior, for the error bars and the fit test.
    REFINE = "refine"  # It is fitted as far as these counts can show it, and otherwise a doubt.
    NOISE = "noise"  # It is new in each gate, so it lowers the rows' weights and is drawn for each gate.


@dataclass(frozen=True)
class Effect:
    """Some parameters, and how the rows change as those leave their centres.

    A *gain* has slopes of (rows, parameters), which are those of ln(efficiency). A *shift* has slopes of
    (rows, parameters, d²), which are those of efficiency · operator.
    """

    cause: str
    parameters: tuple[Parameter, ...]
    slopes: Array
    use: Use = Use.FIT

    @classmethod
    def numbered(cls, cause: str, slopes: Array, use: Use = Use.FIT, spread: float = 1.0) -> Self:
        """Make one whose parameters are alike, and have no names of their own."""
        names = (f"{cause}_{n + 1}" for n in range(slopes.shape[1]))
        return cls(cause, tuple(Parameter(name, spread=spread) for name in names), slopes, use)

    @property
    def is_gain(self) -> bool:
        return self.slopes.ndim == 2

    @property
    def spreads(self) -> Array:
        return np.array([each.spread for each in self.parameters])

    def along(self, directions: Array, use: Use) -> "Effect":
        """Return the effect of some combinations of the parameters. Each column is one, in their spreads."""
        slopes = np.einsum("rp...,pc->rc...", self.slopes, self.spreads[:, None] * directions, optimize=True)
        return Effect.numbered(self.cause, slopes, use)

    def with_spreads(self, spreads: Sequence[float] | Array) -> Self:
        pairs = zip(self.parameters, spreads, strict=True)
        return replace(self, parameters=tuple(replace(each, spread=float(spread)) for each, spread in pairs))
