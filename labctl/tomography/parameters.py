"""The unknown numbers of a model, and what is believed of them before any count."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from labctl.tomography.operators import Array
from labctl.tomography.quadratic import Quadratic

Values = Mapping[str, float]  # by the parameters' names

# The declared spread counts as this many parameters that were seen at that size. Without it, counts that can barely
# show a kind of flaw would often prove that there is none.
_DECLARED_WEIGHT = 0.1
_MOST_LEARNT = 8.0  # times the declared spread


@dataclass(frozen=True)
class Parameter:
    """Its prior is normal, with the mean ``centre`` and the standard deviation ``spread``, and ends at its bounds."""

    name: str
    centre: float = 0.0
    spread: float = 1.0  # infinite for one that is left wholly to the counts
    low: float = -math.inf
    high: float = math.inf
    unit: str = ""
    stated: float | None = None  # what the bench file says, or implies by its silence
    kind: str = ""  # Parameters of one kind are flaws of one size, and that size is learnt from the counts.
    matters: float = math.inf  # an error that changes a scan's counts by about 1%

    @property
    def is_free(self) -> bool:
        return self.spread == math.inf

    def clipped(self, value: float) -> float:
        return min(max(value, self.low), self.high)


@dataclass(frozen=True)
class Priors:
    """Several parameters as arrays. ``spreads`` are the declared ones, until `learnt` revises them."""

    parameters: tuple[Parameter, ...]
    centres: Array
    spreads: Array
    lows: Array
    highs: Array

    @classmethod
    def of(cls, parameters: Iterable[Parameter]) -> Self:
        listed = tuple(parameters)
        columns = np.array([(each.centre, each.spread, each.low, each.high) for each in listed], float)
        return cls(listed, *columns.reshape(-1, 4).T)

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.parameters]

    @property
    def declared_spreads(self) -> Array:
        return np.array([each.spread for each in self.parameters])

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def around(self, values: Array) -> Quadratic:
        """Return the priors' misfit, Σ ((value − centre) / spread)², for steps from some values."""
        offsets, precision = values - self.centres, self.spreads**-2.0
        return Quadratic(float(precision @ offsets**2), -precision * offsets, np.diag(precision))

    def learnt(self, counts: Quadratic, values: Array) -> Self:
        """Move each kind's spread toward the one under which the counts are likeliest.

        This is one round of MacKay's rule, spread² = Σ offset² / Σ γ. An offset is a parameter's best distance from
        its centre, and γ = 1 − posterior variance / prior variance is how far the counts have seen it.
        """
        posterior, declared = counts + self.around(values), self.declared_spreads
        covariance = posterior.covariance()
        offsets = (values + covariance @ posterior.pull - self.centres) / declared
        seen = 1 - np.diag(covariance) / self.spreads**2
        kinds, spreads = np.array([each.kind for each in self.parameters]), self.spreads.copy()
        for kind in set(kinds.tolist()) - {""}:
            own = kinds == kind
            mean_square = ((offsets[own] ** 2).sum() + _DECLARED_WEIGHT) / (seen[own].sum() + _DECLARED_WEIGHT)
            spreads[own] = declared[own] * min(math.sqrt(mean_square), _MOST_LEARNT)
        return replace(self, spreads=spreads)
