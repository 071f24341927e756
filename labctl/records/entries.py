"""What a plan and a journal hold, and the state that a journal's records add up to."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any, Self

import numpy as np

from labctl.bench.readings import Histogram, Outcome, Reading
from labctl.records.journal import Record
from labctl.tomography import states


@dataclass(frozen=True)
class Step:
    """``purpose`` is scan, reference, recentre, probe, sweep, count, or the name of a calibration's part."""

    id: str
    projector: str
    mode: str
    dwell_s: float
    positions: dict[str, float]
    angles: dict[str, float] = field(default_factory=dict)
    motion_s: float = 0.0
    purpose: str = "scan"
    protocol: str | None = None  # set when protocols are taken separately
    further: dict[str, str] = field(default_factory=dict)  # the projectors of the pairs besides A-B
    label: str = ""  # what people are shown in place of the projector, such as the analysers' angles
    histogram: dict[str, Any] | None = None  # to time the pairs and not just count them: pairs, reach_ns and bin_ns

    def __getitem__(self, key: str) -> Any:
        return getattr(self, key)

    @property
    def shown(self) -> str:
        return self.label or states.in_brief(self.projector)

    @property
    def outcomes(self) -> dict[str, str]:
        """The projector of each pair of detectors. A pair that perfect optics would leave dark has none."""
        return {"A-B": self.projector, **self.further}

    def to_json(self) -> Record:
        return vars(self)

    @classmethod
    def from_json(cls, data: Record) -> Self:
        return cls(**{each.name: data[each.name] for each in fields(cls) if each.name in data})


@dataclass(frozen=True, kw_only=True)
class Point:
    """A step as it was taken."""

    step: Step
    reading: Reading
    at: str  # when its gate ended
    motion_s: float
    read_back: dict[str, float]
    backward: tuple[str, ...] = ()  # the axes that came backward, and whose slack was not taken up
    histograms: dict[str, Histogram] = field(default_factory=dict)  # by pair; the reading then holds their sums

    @property
    def enters_matrix(self) -> bool:
        return self.step.purpose in ("scan", "reference")

    @property
    def seconds(self) -> float:
        return self.reading.seconds

    @property
    def rate_hz(self) -> float:
        """The coincidences of all its outcomes per second."""
        return self.reading.total / self.seconds

    @property
    def middle_s(self) -> float:
        return datetime.fromisoformat(self.at).timestamp() - self.seconds / 2

    def to_json(self) -> Record:
        step, labels = self.step, self.step.outcomes
        record: Record = {
            "type": "point",
            "step": step.id,
            "purpose": step.purpose,
            "protocol": step.protocol,
            "mode": step.mode,
            "seconds": self.seconds,
            "at": self.at,
            "motion_s": self.motion_s,
            "commanded": step.positions,
            "read_back": self.read_back,
            "outcomes": [{"projector": labels.get(each.pair), **vars(each)} for each in self.reading.outcomes],
        }
        if self.backward:
            record["backward"] = list(self.backward)
        if step.label:
            record["label"] = step.label
        if self.histograms:
            record["histograms"] = {pair: _histogram_json(each) for pair, each in self.histograms.items()}
        return record

    @classmethod
    def from_json(cls, record: Record) -> Self:
        stored = record["outcomes"]
        step = Step(
            id=record["step"],
            projector=stored[0]["projector"],
            mode=record["mode"],
            dwell_s=record["seconds"],
            positions=record["commanded"],
            purpose=record["purpose"],
            protocol=record["protocol"],
            further={each["pair"]: each["projector"] for each in stored[1:] if each["projector"]},
            label=record.get("label", ""),
        )
        outcomes = [
            Outcome(each.get("pair", "A-B"), each["coincidences"], each["singles_a"], each["singles_b"])
            for each in stored
        ]
        reading = Reading.of_outcomes(record["seconds"], outcomes)
        return cls(
            step=step,
            reading=reading,
            at=record["at"],
            motion_s=record["motion_s"],
            read_back=record["read_back"],
            backward=tuple(record.get("backward", ())),
            histograms={pair: _histogram_from(each) for pair, each in record.get("histograms", {}).items()},
        )


def _histogram_json(histogram: Histogram) -> Record:
    first_ns, last_ns = histogram.later_ns[[0, -1]].tolist()
    return {"first_ns": first_ns, "last_ns": last_ns, "counts": histogram.counts.tolist()}


def _histogram_from(stored: Record) -> Histogram:
    counts = np.array(stored["counts"])
    return Histogram(np.linspace(stored["first_ns"], stored["last_ns"], len(counts)), counts)


class Ledger:
    """A run as its journal tells it."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.points: dict[str, Point] = {}
        self.voided: list[Point] = []
        self.decisions: dict[str, Any] = {}
        self.events: list[Record] = []
        self.unconfirmed: list[str] = []  # steps taken since the light was last shown to be on
        self.void_reasons: list[str] = []
        self.positions: dict[str, float | None] = {}  # of axes that stood elsewhere when the run was taken afresh
        self.moved: set[str] = set()  # by a user's own function, though no step may show it
        self.disturbed: set[str] = set()  # axes that should have stood still, and did not
        self.last_at: str | None = None
        self.finished = False
        self.left_at: dict[str, float] = {}  # where a finished run left the axes that it moved
        for record in records:
            self.add(record)

    @property
    def has_just_started_over(self) -> bool:
        """Whether the bench was realigned in a break, and no point has been taken since."""
        was_realigned = bool(self.positions)
        return was_realigned and not self.taken

    def add(self, record: Record) -> None:
        self.last_at = record["at"]
        match record["type"]:
            case "point":
                self.add_point(Point.from_json(record))
            case "decision":
                self.decisions[record["key"]] = record["value"]
            case "void":
                self.voided += [self.points.pop(step) for step in record["steps"] if step in self.points]
                self.void_reasons.append(record["reason"])
                self.unconfirmed = []
            case "positions":
                self.positions |= record["axes"]
            case "moved":
                self.moved.update(record["axes"])
            case "disturbed":
                self.disturbed.update(record["axes"])
            case "lit":
                self.unconfirmed = []
            case "event":
                self.events.append(record)
            case "finished":
                self.finished, self.left_at = True, record.get("left_at", {})

    def add_point(self, point: Point) -> None:
        self.points[point.step.id], self.last_at = point, point.at
        if point.step.purpose != "probe" and not point.histograms:
            self.unconfirmed.append(point.step.id)

    @property
    def taken(self) -> list[Point]:
        """The points that the run asked for, and so not those that only checked the light."""
        return [point for point in self.points.values() if point.step.purpose != "probe"]

    @property
    def measured(self) -> list[Point]:
        """The points that enter the density matrix."""
        return [point for point in self.points.values() if point.enters_matrix]
