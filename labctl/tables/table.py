"""A long table: a row for each count, and columns with or without a role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from labctl.errors import InputError
from labctl.records.dataset import MAX_ROWS
from labctl.tables.grid import Grid
from labctl.tables.headings import ANGLES


@dataclass(frozen=True)
class Hints:
    """What the user says of a file."""

    columns: Mapping[str, str] = field(default_factory=dict)  # by role, a heading or a number from 1
    labels: str | None = None
    window_ns: float | None = None
    averaged: float | None = None
    by: str | None = None
    sheet: str | None = None
    bench: str | Path | None = None


@dataclass(frozen=True)
class Column:
    heading: str
    cells: list[str]
    unit: str = ""
    is_sure: bool = False  # whether its role is beyond doubt

    def take(self, rows: Sequence[int]) -> "Column":
        return replace(self, cells=[self.cells[n] for n in rows])


@dataclass
class Table:
    grid: Grid
    lines: list[int]
    layout: str = "long"
    roles: dict[str, Column] = field(default_factory=dict)
    others: list[Column] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def take(self, rows: Sequence[int]) -> "Table":
        roles, others = (
            {role: each.take(rows) for role, each in self.roles.items()},
            [each.take(rows) for each in self.others],
        )
        return replace(self, lines=[self.lines[n] for n in rows], roles=roles, others=others, notes=list(self.notes))

    def numbers(self, role: str, positive: bool = False, blank: float | None = None) -> list[float]:
        return self.grid.numbers(role, self.roles[role].cells, self.lines, positive, role in ANGLES, blank)

    def melted(self, layout: str, values: Sequence[Column], labels: Sequence[Sequence[str]] | None = None) -> "Table":
        """Give each of several columns of counts its own row. ``labels`` has each column's projectors."""
        rows = range(len(self.lines))
        if len(rows) * len(values) > MAX_ROWS:
            raise InputError(f"{self.grid.path} has more than the limit of {MAX_ROWS} counts.")
        long = replace(
            self, layout=layout, others=[each for each in self.others if not any(each is value for value in values)]
        )
        long = long.take([n for n in rows for _ in values])
        names = [each.heading for each in values]
        heading = ", ".join(names if len(names) <= 6 else [*names[:2], "…", names[-1]])
        long.roles["counts"] = Column(heading, [each.cells[n] for n in rows for each in values], values[0].unit)
        if labels:
            for role in ("photon1", "photon2", "singles_a", "singles_b"):  # A row's singles are not each count's.
                if (column := long.roles.pop(role, None)) and role.startswith("singles"):
                    long.others.append(column)
            named = self.roles.get("projector")
            long.roles["projector"] = Column(
                named.heading if named else "the headings", [each[n] for n in rows for each in labels]
            )
        return long
