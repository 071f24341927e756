"""What the routines have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from labctl.analysis.pointarrays import PointArrays
from labctl.analysis.runs import RunModel
from labctl.bench.benchfile import StateText
from labctl.files.yamlfile import KeyProblem, Model, one_of
from labctl.optics.model import Optics
from labctl.records.entries import Ledger, Point, Step
from labctl.records.routines import RoutineResult
from labctl.sequencer.sequence import Dwell
from labctl.sequencer.sequence import Sequence as Tomography
from labctl.tomography.operators import TRACE, Array

ROUTINES = ("sweep", "fringes", "chsh")
MAX_POINTS = 10_000


class Order(Model):
    """A routine's flags, which are also its keys in a campaign's job."""

    routine: Annotated[str, one_of("routine", ROUTINES)] | None = None
    dwell_s: Dwell | None = None
    points: int | None = Field(default=None, ge=2, le=MAX_POINTS)
    axis: str | None = None
    start: float | None = None
    stop: float | None = None
    at: StateText | None = None

    @model_validator(mode="after")
    def _fits_routine(self) -> Self:
        allowed = {"sweep": ("points", "axis", "start", "stop", "at"), "fringes": ("points",)}.get(
            self.routine or "", ()
        )
        for key in ("points", "axis", "start", "stop", "at"):
            if getattr(self, key) is not None and key not in allowed:
                raise KeyProblem(f"does not go with {self.routine or 'a plain sequence'}.", key)
            if getattr(self, key) is None and self.routine == "sweep" and key in ("axis", "start", "stop"):
                raise KeyProblem("a sweep needs this.", key)
        return self


class Routine(ABC):
    """Making one checks the order against the bench."""

    def __init__(self, order: Order, optics: Optics, state: str | None, sequence: Tomography | None = None) -> None:
        self.order, self.optics, self.state, self.sequence = order, optics, state, sequence

    @abstractmethod
    def steps(self, start: Mapping[str, float]) -> list[Step]: ...

    @abstractmethod
    def analyse(self, model: RunModel, ledger: Ledger, resamples: int) -> RoutineResult:
        """Make what can be made of the points so far."""

    def common(self, model: RunModel, ledger: Ledger) -> dict[str, Any]:
        folder = model.folder.path
        return {
            "routine": self.order.routine,
            "source": str(folder),
            "origin": model.origin,
            "folder": folder,
            "state": self.state,
            "notes": model.notes(ledger),
        }


@dataclass(frozen=True)
class PairCounts:
    """Each array is (points, the bench's pairs)."""

    counts: Array
    background: Array
    exposure_s: Array  # shortened by what a calibration knows of dead time, wedges and efficiencies

    @classmethod
    def of(cls, optics: Optics, points: Sequence[Point]) -> Self:
        counted = PointArrays(optics.bench, points)
        passed = optics.operators(counted.positions(), counted.bell).pairs @ TRACE
        exposure_s = (
            counted.seconds[:, None] * counted.live_share(optics)[0] * np.where(counted.bell[:, None], 1, passed)
        )
        return cls(counted.pairs, counted.background(optics), exposure_s)


def analyser_ket(stokes: Array) -> Array:
    """Return the polarization with the Stokes vector (H − V, D − A, R − L)."""
    h, d, r = stokes
    ket = np.linalg.eigh(np.array([[h, d + 1j * r], [d - 1j * r, -h]]))[1][:, 1]
    return np.asarray(ket * np.exp(-1j * np.angle(ket[np.abs(ket).argmax()])))
