"""What a plan and a journal hold, and the state that a journal's records add up to."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any, Self

from labctl.records.journal import Record


@dataclass(frozen=True)
class Step:
    """``purpose`` is scan, reference, recentre, probe, or the name of a calibration's stage."""

    id: str
    projector: str
    mode: str
    dwell_s: float
    positions: dict[str, float]
    angles: dict[str, float] = field(default_factory=dict)
    motion_s: float = 0.0
    purpose: str = "scan"
    protocol: str | None = None  # set when protocols are taken separately

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    @classmethod
    def from_json(cls, data: Record) -> Self:
        return cls(**{each.name: data[each.name] for each in fields(cls)})


@dataclass(frozen=True)
class Point:
    step: str
    purpose: str
    protocol: str | None
    mode: str
    projector: str
    coincidences: float
    seconds: float
    singles_a: float | None
    singles_b: float | None
    at: str  # when its gate ended
    motion_s: float
    commanded: dict[str, float]
    read_back: dict[str, float]

    @property
    def enters_matrix(self) -> bool:
        return self.purpose in ("scan", "reference")

    @property
    def rate_hz(self) -> float:
        return self.coincidences / self.seconds

    @property
    def middle_s(self) -> float:
        return datetime.fromisoformat(self.at).timestamp() - self.seconds / 2

    def to_json(self) -> Record:
        record = {"type": "point", **vars(self)}
        # A list, so that a bench with two detectors in each arm will need no new format.
        record["outcomes"] = [{key: record.pop(key) for key in ("projector", "coincidences", "singles_a", "singles_b")}]
        return record

    @classmethod
    def from_json(cls, record: Record) -> Self:
        flat = record | record["outcomes"][0]
        return cls(**{name: flat[name] for name in _POINT_FIELDS})


_POINT_FIELDS = [each.name for each in fields(Point)]


class Ledger:
    """A run as its journal tells it."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.points: dict[str, Point] = {}
        self.voided: list[Point] = []
        self.decisions: dict[str, Any] = {}
        self.events: list[Record] = []
        self.unconfirmed: list[str] = []  # steps taken since the light was last shown to be on
        self.last_at: str | None = None
        self.finished = False
        for record in records:
            self.add(record)

    def add(self, record: Record) -> None:
        self.last_at = record["at"]
        match record["type"]:
            case "point":
                self.add_point(Point.from_json(record))
            case "decision":
                self.decisions[record["key"]] = record["value"]
            case "void":
                self.voided += [self.points.pop(step) for step in record["steps"] if step in self.points]
                self.unconfirmed = []
            case "lit":
                self.unconfirmed = []
            case "event":
                self.events.append(record)
            case "finished":
                self.finished = True

    def add_point(self, point: Point) -> None:
        self.points[point.step], self.last_at = point, point.at
        if point.purpose != "probe":
            self.unconfirmed.append(point.step)

    @property
    def measured(self) -> list[Point]:
        """The points that enter the density matrix."""
        return [point for point in self.points.values() if point.enters_matrix]
