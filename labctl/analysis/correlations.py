"""The correlations of a Bell test, and the counts that they come from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.analysis.pointarrays import PairCounts
from labctl.bench.readings import ACROSS
from labctl.optics.model import Optics
from labctl.records.keyed import Keyed
from labctl.tomography import states
from labctl.tomography.operators import Array

_SIGNS = np.array([1, 1, 1, -1])  # of the four correlations in S
QUANTUM_BOUND = 2 * math.sqrt(2)
_AGREE = np.array([1, -1, -1, 1])  # of the outcomes ++, +−, −+ and −−
_FEWEST_PAIRS = 20  # in each correlation, for its error to mean anything


@dataclass(frozen=True, kw_only=True, eq=False)
class Analyser(Keyed):
    """The polarization that an analyser passes."""

    angle_deg: float  # from H, between 0 and 180
    ellipticity_deg: float  # 0 if it is linear, and +45 for R


@dataclass(frozen=True, kw_only=True, eq=False)
class Correlation(Keyed):
    """E for the settings that are named ``a`` and ``b``. Values are None until it has enough counts."""

    a: str
    b: str
    value: float | None
    error: float | None
    net_value: float | None  # with accidentals removed
    net_error: float | None
    expected: float | None  # for the target, if there is one and it were perfect


@dataclass(frozen=True, kw_only=True, eq=False)
class SettingCounts(Keyed):
    """What was counted at one of the 16 settings."""

    setting: str  # such as "a′, b⊥"
    a: Analyser
    b: Analyser
    seconds: float
    coincidences: dict[str, float]  # by the pair of detectors
    accidentals: dict[str, float]


class Outcomes(NamedTuple):
    """What one correlation's outcomes ++, +−, −+ and −− have counted."""

    counts: Array
    background: Array
    exposure_s: Array
    scatter: float = 0.0  # of the source's rate from gate to gate, relative to its size

    @property
    def raw(self) -> "Outcomes":
        """The same, with the accidentals left in."""
        return self._replace(background=0 * self.background)


class Measured(NamedTuple):
    """One E, and the sum of the four rates that it comes from."""

    value: float
    error: float
    rate_hz: float
    rate_error_hz: float

    def widened(self, factor: float) -> "Measured":
        return self._replace(error=factor * self.error)


def is_beyond_quantum(s: float | None, error: float | None) -> bool:
    """Tell whether S is more than two standard errors above what any quantum state can give."""
    return s is not None and error is not None and abs(s) > QUANTUM_BOUND + 2 * error


def analysers_of(projector: str) -> list[Analyser]:
    """Return A's and B's analyser for a product state."""
    return [Analyser(angle_deg=angle, ellipticity_deg=chi) for angle, chi in states.ellipses(projector)]


def outcomes_of(optics: Optics, counts: PairCounts) -> Outcomes:
    """Add up what every pair of detectors has counted at one correlation's four settings."""
    totals = np.zeros((3, 4))
    for column, pair in enumerate(optics.bench.pairs):
        if pair in ACROSS:  # A second detector sees the opposite of its arm's setting.
            outcomes = np.arange(4) ^ ACROSS.index(pair)
            totals[:, outcomes] += np.array([counts.counts, counts.background, counts.exposure_s])[:, :, column]
    seen, chance, exposure_s = totals
    return Outcomes(seen, chance, exposure_s, optics.pair_scatter)


def correlation(outcomes: Outcomes) -> Measured | None:
    """Return E = (R₊₊ − R₊₋ − R₋₊ + R₋₋) / ΣR, where R is the rate of each outcome above its background."""
    seen, chance, exposure_s, scatter = outcomes
    if (seen - chance).sum() < _FEWEST_PAIRS:
        return None
    rates = (seen - chance) / exposure_s
    variances = np.maximum(seen, 1) / exposure_s**2 + (scatter * rates) ** 2
    value = float(_AGREE @ rates / rates.sum())
    error = math.sqrt((_AGREE - value) ** 2 @ variances) / rates.sum()
    return Measured(value, float(error), float(rates.sum()), math.sqrt(variances.sum()))


def bell_sum(correlations: Sequence[Measured | None]) -> tuple[float | None, float | None]:
    """Return S and its error, if all four correlations are known."""
    if not all(correlations):
        return None, None
    values, errors = np.array(correlations).T[:2]
    return float(_SIGNS @ values), float(np.linalg.norm(errors))
