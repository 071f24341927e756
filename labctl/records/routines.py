"""What the routines return. Attributes are the keys of the command's JSON."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from labctl.records.keyed import Drawn, Keyed

FORMAT, VERSION = "labctl-routine", 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve(Keyed):
    """Measured values with their errors, and any curve that was fitted to them."""

    name: str
    x: list[float]
    y: list[float]
    error: list[float]
    fitted_x: list[float] = field(default_factory=list)
    fitted_y: list[float] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True, eq=False)
class RoutineResult(Keyed, Drawn):
    header: ClassVar[dict[str, Any]] = {"format": FORMAT, "version": VERSION}

    routine: str
    source: str
    origin: str
    folder: Path
    state: str | None
    finding: str  # the outcome in a sentence or two
    x_label: str
    y_label: str
    curves: list[Curve]
    warnings: list[str]
    notes: list[str]


@dataclass(frozen=True, kw_only=True, eq=False)
class SweepFit(Keyed):
    """A ``sinusoid`` has a period and a position at which it is highest, and a ``dip`` a centre and a width."""

    model: str
    visibility: float  # with accidentals removed; negative for a peak in place of a dip
    period: float | None = None
    maximum_at: float | None = None
    centre: float | None = None
    fwhm: float | None = None
    errors: dict[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Sweep(RoutineResult):
    axis: str
    positions: list[float]
    counts: list[float]  # of the pair A-B; with a sequence, of the whole tomography
    fit: SweepFit | None
    results: list[Any]  # with a sequence, a `Result` for each value


@dataclass(frozen=True, kw_only=True, eq=False)
class FringeErrors(Keyed):
    visibility: dict[str, float]
    net_visibility: dict[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Fringes(RoutineResult):
    """Each mapping is by photon A's setting. Net values have the accidentals removed."""

    visibility: dict[str, float]
    net_visibility: dict[str, float]
    maximum_deg: dict[str, float]
    errors: FringeErrors


@dataclass(frozen=True, kw_only=True, eq=False)
class BellErrors(Keyed):
    s: float | None
    net_s: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class BellTest(RoutineResult):
    """S is from the raw counts. Values are None until all the settings are counted."""

    s: float | None
    net_s: float | None  # with accidentals removed
    violation: float | None  # S − 2, in standard errors
    expected_s: float  # for the state, if it were perfect
    settings: dict[str, list[float]]  # Stokes vectors: H − V, D − A, R − L
    errors: BellErrors
    assumptions: list[str]
