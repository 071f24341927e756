"""Recorded counts that a simulated counter plays back."""

from dataclasses import astuple, dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Recorded:
    projector: str
    counts: float
    seconds: float
    efficiency: float
    background: float


@dataclass(frozen=True)
class Replay:
    source: str
    notes: tuple[str, ...]
    rows: tuple[Recorded, ...]

    def to_json(self) -> dict[str, Any]:
        return {"source": self.source, "notes": self.notes, "rows": [astuple(row) for row in self.rows]}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        return cls(data["source"], tuple(data["notes"]), tuple(Recorded(*row) for row in data["rows"]))
