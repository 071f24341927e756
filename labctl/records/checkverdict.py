"""What a check has concluded, as its journal keeps it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from labctl.records.keyed import Keyed


@dataclass(frozen=True, kw_only=True, eq=False)
class Quantity(Keyed):
    """One value of the calibration, and what a check found of it."""

    name: str
    of: str  # the role or the detector
    calibrated: float
    change: float
    error: float
    limit: float  # the change that a check sets out to exclude
    moved: bool
    settled: bool  # whether it has moved, or a change as large as the limit is excluded


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """With no ``problem``, nothing ``unexplained`` and nothing ``moved``, the calibration holds."""

    date: str = ""
    problem: str | None = None  # why there is no verdict
    is_undecided: bool = False  # whether that is for want of counts, and not for the wrong source
    unexplained: str | None = None  # why the calibration does not hold, if that is no ordinary change
    moved: Sequence[str] = ()
    rival: Sequence[str] | None = None  # what else may have moved instead, if that is nearly as likely
    has_lost_dip: bool = False
    source_changed: bool = False
    turns_deg: Mapping[str, float] = field(default_factory=dict)  # of each photon that has turned about the beam
    quantities: Sequence[Quantity] = ()
    offsets: Mapping[str, float] = field(default_factory=dict)  # the amendment, if there can be one
    covariance: Sequence[Sequence[float]] = ()  # of those

    @property
    def holds(self) -> bool:
        return not (self.problem or self.unexplained or self.moved)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(**{**stored, "quantities": [Quantity(**each) for each in stored.get("quantities", ())]})
