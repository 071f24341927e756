"""What a reconstruction returns."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from labctl.records.keyed import Keyed, plain
from labctl.tomography.operators import Array

FORMAT, VERSION = "labctl-result", 1

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True, eq=False)
class ByMeasure(Keyed, Generic[T]):
    """One entry for each measure. The first two need a target."""

    omits_none: ClassVar[bool] = True

    fidelity: T | None = None
    trace_distance: T | None = None
    purity: T
    entropy: T
    linear_entropy: T
    concurrence: T
    tangle: T
    entanglement_of_formation: T
    negativity: T
    chsh: T


@dataclass(frozen=True, kw_only=True, eq=False)
class Errors(ByMeasure[float]):
    """Standard errors. Those of the matrix's real and imaginary parts are the real and imaginary parts of ``rho``."""

    rho: Array
    bell_to_local: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Intervals(ByMeasure[list[float]]):
    """95% intervals, each as its low and its high end."""

    rho: list[Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class FitRow(Keyed):
    projector: str
    counts: float
    expected: float
    residual: float


@dataclass(frozen=True, kw_only=True, eq=False)
class FitTest(Keyed):
    deviance: float
    dof: int
    p_value: float
    passed: bool
    gap: float
    rows: list[FitRow]


@dataclass(frozen=True, kw_only=True, eq=False)
class Drift(Keyed):
    """The source's fitted rate against time, relative to its mean."""

    change: float
    change_error: float | None
    elapsed_s: list[float]
    relative_rate: list[float]
    relative_rate_error: list[float] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The keys of the command line's JSON, as attributes. A value that does not apply is None."""

    source: str
    origin: str
    protocol: str
    method: str
    rho: Array | None = None  # None only for a run whose projectors cannot determine the state
    eigenvalues: list[float] | None = None
    physical: bool | None = None
    condition_number: float | None = None
    radius: float | None = None
    radius_strict: float | None = None
    target: str | None = None
    fidelity: float | None = None
    trace_distance: float | None = None
    purity: float | None = None
    entropy: float | None = None
    linear_entropy: float | None = None
    concurrence: float | None = None
    tangle: float | None = None
    entanglement_of_formation: float | None = None
    negativity: float | None = None
    chsh: float | None = None
    errors: Errors | None = None
    intervals: Intervals | None = None
    fit: FitTest | None = None
    rate_hz: float | None = None
    bell_to_local: float | None = None
    drift: Drift | None = None
    right_circular: str | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    protocols: list["Result"] | None = None
    folder: Path | None = None

    def to_json(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        if self.protocols is None:
            del values["protocols"]
        return {"format": FORMAT, "version": VERSION, **plain(values)}
