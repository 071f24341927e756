"""A long table: a row for each count, and columns with or without a role."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from labctl.errors import InputError
from labctl.records.dataset import MAX_ROWS
from labctl.tables.grid import Grid, rough_number
from labctl.tables.headings import SETTINGS
from labctl.tomography.operators import Array


class Unrecognised(InputError):
    """A table's headings and flags do not say where its settings or its counts are. Another reading may."""


@dataclass(frozen=True, eq=False)
class Column:
    heading: str
    cells: list[str]
    unit: str = ""
    number: int = 0  # its place in the file, from 1
    is_named: bool = False  # whether a flag gave it its role

    def take(self, rows: Sequence[int]) -> "Column":
        return replace(self, cells=[self.cells[n] for n in rows])

    @cached_property
    def values(self) -> Array:
        """Its numbers, near enough to guess what it is. A cell that holds none gives NaN."""
        return np.array([rough_number(cell) for cell in self.cells])


@dataclass
class Table:
    grid: Grid
    lines: list[int]
    header_lines: list[int]
    layout: str = "long"
    roles: dict[str, Column] = field(default_factory=dict)
    others: list[Column] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: tuple[str, ...] = ()

    @property
    def has_header(self) -> bool:
        return bool(self.header_lines)

    @property
    def other_lines(self) -> list[str]:
        """Its file's titles, comments and footnotes, among the first lines."""
        lines = self.grid.first_lines
        own = {lines.get(line) for line in (*self.header_lines, *self.lines)}  # by their text, as a header may recur
        return [text for text in lines.values() if text not in own]

    @property
    def columns(self) -> list[Column]:
        return sorted([*self.roles.values(), *self.others], key=lambda each: each.number)

    @property
    def has_counts(self) -> bool:
        return bool(self.roles.keys() & {"counts", "rate"})

    def copy(self) -> "Table":
        return replace(self, roles=dict(self.roles), others=list(self.others), notes=list(self.notes))

    def give(self, role: str, column: Column) -> None:
        self.roles[role] = column
        self.others = [each for each in self.others if each.number != column.number]

    def release(self, *roles: str) -> None:
        """Leave the columns of some roles unused."""
        self.others += [self.roles.pop(role) for role in roles if role in self.roles]

    def take(self, rows: Sequence[int]) -> "Table":
        roles, others = (
            {role: each.take(rows) for role, each in self.roles.items()},
            [each.take(rows) for each in self.others],
        )
        return replace(self, lines=[self.lines[n] for n in rows], roles=roles, others=others, notes=list(self.notes))

    def numbers(self, role: str, positive: bool = False, blank: float | None = None) -> list[float]:
        return self.grid.numbers(role, self.roles[role].cells, self.lines, positive, role in (*SETTINGS, "net"), blank)

    def melted(self, layout: str, values: Sequence[Column], **from_headings: Sequence[Sequence[str]]) -> "Table":
        """Give each of several columns of counts its own row. Each further role has the cells for each column."""
        rows, numbers = range(len(self.lines)), {each.number for each in values}
        if len(rows) * len(values) > MAX_ROWS:
            raise InputError(f"{self.grid.path} has more than the limit of {MAX_ROWS} counts.")
        long = replace(self.copy(), layout=layout)
        long.release(*(role for role, column in self.roles.items() if column.number in numbers))
        if from_headings:
            long.release("singles_a", "singles_b")  # A row's singles are not each count's.
        long.others = [each for each in long.others if each.number not in numbers]
        long = long.take([n for n in rows for _ in values])
        names = [each.heading for each in values]
        heading = ", ".join(names if len(names) <= 6 else [*names[:2], "…", names[-1]])
        long.roles["counts"] = Column(heading, [each.cells[n] for n in rows for each in values], values[0].unit)
        for role, cells in from_headings.items():
            long.roles[role] = Column("the headings", [each[n] for n in rows for each in cells], is_named=True)
        return long
