"""Counts from anywhere, with what is known about how they were taken."""

from dataclasses import dataclass, field

from labctl.optics.adjustable import Adjustable
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array

MAX_ROWS = 100_000
MAX_BYTES = 20_000_000
MAX_COUNT = 1e15
TUNED_FRAME = "tuned frame"  # the words that mark a result whose analysers took up the fibres
IN_FRAME = (
    "This is in a tuned frame: the analysers took up the fibres, so each photon's H, D and R are those of the frame "
    "and not of the lab. The light itself is not in this state, though its purity and entanglement are the same."
)


@dataclass(frozen=True)
class Dataset:
    name: str
    rows: Measurements
    origin: str = "imported"  # or measured, emulated, simulated, replayed, published
    notes: tuple[str, ...] = ()
    target: str | None = None
    right_circular: str | None = None  # the handedness assumed, if any label was read with R or L
    singles: Array | None = None  # (rows, 2), with NaN where a row has none
    protocols: tuple[str, ...] = ()  # what a run set out to measure
    taken_for: tuple[str | None, ...] = ()  # each row's protocol, when they were taken separately
    observation_s: float | None = None
    bell_ratio: float | None = None  # the Bell-to-local ratio that the efficiencies hold, if that is known
    has_bonus_rows: bool = False  # whether its settings counted projectors besides those that were asked for
    model: Adjustable | None = None  # how a run's operators follow from its bench's values
    follows_changes: bool = False  # That takes a calibration of the noise, which could otherwise pass for a change.
    calibration_errors: dict[str, float] = field(default_factory=dict)
    remedy: str = ""  # what to do if rows are missing
    warnings: tuple[str, ...] = ()
    layout: str | None = None  # of a file, with the heading that each role was read from
    columns: dict[str, str] | None = None
    group: str | None = None  # its value in the column by which its file was split
    matrix: Array | None = None  # of a file that holds no counts
    conditions: dict[str, float | None] | None = None  # of a run: the axes that stood still
    calibration_age_s: float | None = None
    in_frame: bool = False  # whether the analysers took up the fibres
    fitted_gain: Array | None = None  # for an export: the part of each row's efficiency that comes from the fit
    by_labels: "Dataset | None" = None  # of an export that was read back: the same without its model
    details: dict[str, str] = field(default_factory=dict)

    @property
    def photons(self) -> int:
        return self.rows.photons
