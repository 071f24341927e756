"""Cells in rows, whatever file they came from, and the numbers in them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from labctl.errors import InputError, quoted
from labctl.records.dataset import MAX_COUNT, MAX_ROWS

HEADER_WITHIN = 200  # rows
FEWEST_SETTINGS = 4  # of each photon, in a tomography
MAX_COLUMNS, MAX_CELLS = 10_000, 3_000_000
_GROUPED = re.compile(r"\+?[1-9]\d{0,2}([.,])\d{3}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_PLAIN = re.compile(r"-?\d+(\.(\d\d?|\d{4,}))?", re.ASCII)
_NUMERIC = re.compile(r"[-+−]?[\d.,][\d.,'’\s]*(e[-+]?\d+)?", re.IGNORECASE)
_RAW = " Give the raw counts, with the accidentals in a background column."

Row = tuple[int, list[str]]  # with its line in the file


@dataclass(frozen=True)
class Grid:
    path: Path
    rows: list[Row]
    has_points: bool  # whether a point is known to be the decimal mark
    delimiter: str = ""  # if it is text
    preamble: tuple[tuple[int, str], ...] = ()  # the first lines of a text, with their numbers
    outer_keys: str = ""  # "rows" or "columns", if it was mappings within a mapping

    def __post_init__(self) -> None:
        for line, cells in self.rows:
            if len(cells) > MAX_COLUMNS and any(cells[MAX_COLUMNS:]):
                raise InputError(f"{self.path}:{line}: this row has more than the limit of {MAX_COLUMNS} cells.")

    @cached_property
    def first_lines(self) -> dict[int, str]:
        """The start of each, by its number, with any titles and comments, whatever the kind of file."""
        lines = self.preamble or [(line, ",".join(cells[:200])) for line, cells in self.rows[:HEADER_WITHIN]]
        return {line: text[:200] for line, text in lines}

    @cached_property
    def _shows_points(self) -> bool:
        """One program writes all of a text's numbers in one way, but a workbook's cells may have been typed."""
        cells = (cell for _, row in self.rows[-20:] for cell in row[:60] if self.delimiter)
        return any("." in cell and _PLAIN.fullmatch(cell) for cell in cells)

    def numbers(
        self,
        name: str,
        cells: Sequence[str],
        lines: Sequence[int],
        positive: bool = False,
        signed: bool = False,
        blank: float | None = None,
    ) -> list[float]:
        distinct = dict.fromkeys(cells, 0.0)
        # A separator that is not followed by exactly three digits shows which mark is the decimal one.
        plain = (
            re.fullmatch(r"[+-]?[\d.,]*\d([.,])\d+(e[+-]?\d+)?", cell, re.IGNORECASE)
            for cell in distinct
            if not cell.isdecimal()
        )
        marks = {m[1] for m in plain if m and not _GROUPED.fullmatch(m[0]) and m[0].count(m[1]) == 1}
        # Among whole counts, 2.482 may be one that was typed with its thousands.
        is_among_whole = name == "counts" and not marks and any(cell.isdecimal() for cell in distinct)
        is_by_points = self._shows_points or (self.has_points and not is_among_whole)
        if positive or signed or (is_by_points and "," not in marks):  # No time or angle is written with thousands.
            marks.add(".")
        # Programs write semicolons where the comma is their decimal mark.
        have_one_comma = (cell.count(",") == 1 and "." not in cell for cell in distinct)
        if name == "position" and self.delimiter == ";" and all(have_one_comma):
            marks = {","}
        for cell in distinct:
            try:
                value = distinct[cell] = blank if not cell and blank is not None else _number(cell, marks)
                if value < 0 and not signed:
                    raise ValueError(f"{quoted(cell)} is negative.{_RAW * (name in ('counts', 'rate'))}")
                if (positive and value < 1e-12) or abs(value) > MAX_COUNT:
                    raise ValueError(f"{quoted(cell)} is {'zero' if abs(value) < 1 else 'too large'}.")
            except ValueError as problem:
                raise InputError(f"{self.path}:{lines[cells.index(cell)]}: {name}: {problem}") from None
        return [distinct[cell] for cell in cells]


def too_many_rows(path: Path) -> InputError:
    return InputError(f"{path} has more than the limit of {MAX_ROWS} rows.")


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def rough_number(cell: str) -> float:
    """Return a cell's number, taking any ambiguous mark for the decimal one, or NaN."""
    try:
        value = _number(cell[:100], {".", ","})
    except ValueError:
        return math.nan
    return value if abs(value) < 1e100 else math.nan


def _number(cell: str, decimal_marks: set[str]) -> float:
    if _PLAIN.fullmatch(cell):  # as nearly all are
        return float(cell)
    text = re.sub(r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(?!\d))", "", cell.replace("−", "-"))
    if not text:
        raise ValueError("the value is missing.")
    if grouped := _GROUPED.fullmatch(text.removeprefix("-")):
        if grouped[1] not in decimal_marks:
            whole = text.replace(grouped[1], "")
            raise ValueError(
                f"{quoted(cell)} is ambiguous: write {whole}, or {text.replace(',', '.')}0 for a fraction."
            )
    elif grouped := re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", text):
        text = text.replace(grouped[1], "")
    if not _NUMBER.fullmatch(text := text.replace(",", ".")):
        raise ValueError(f"{quoted(cell)} is not a number.")
    return float(text)
