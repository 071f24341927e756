"""Files that hold several sets of counts, which must not be pooled into one result."""

import re
from collections import Counter

import numpy as np
from scipy.special import chdtrc

from labctl.errors import InputError, quoted
from labctl.tables.grid import is_numeric
from labctl.tables.headings import INDEX, meaning
from labctl.tables.roles import find_column, name_for
from labctl.tables.table import Column, Table
from labctl.tomography.operators import Array

MAX_GROUPS = 3000
_REPEATS = re.compile("rep|pass|cycle|trial|iter|round|loop|sweep|time", re.IGNORECASE)
_DIFFERENT = 0.05  # the share of the counts that must have moved, beyond noise, for sets to be of different states


class SeveralSets(InputError):
    """A table's settings come once for each value of the column ``by``."""

    def __init__(self, message: str, by: str) -> None:
        super().__init__(message)
        self.by = by


def split(table: Table, by: str, labels: list[str]) -> dict[str, Table]:
    """Split by a column's values or, for ``block``, by how often each projector has come so far."""
    columns = table.columns
    is_block = by.lower() == "block" and not any(each.heading.lower() == "block" for each in columns)
    cells = _blocks(labels) if is_block else filled(find_column(columns, by, table.grid.path).cells)
    groups: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        groups.setdefault(cell, []).append(row)
    if len(groups) > MAX_GROUPS:
        raise InputError(f"{table.grid.path}: {quoted(by)} has more than the limit of {MAX_GROUPS} values.")
    return {value: table.take(rows) for value, rows in groups.items()}


def filled(cells: list[str]) -> list[str]:
    """Repeat each value down through the blanks that a merged cell leaves."""
    last = ""
    return [last := cell or last for cell in cells]


def check_one_set(table: Table, labels: list[str], counted: Array, exposure_s: Array, is_state: bool) -> list[str]:
    """Refuse rows that are several whole sets, unless they are plainly repeats. Return any warning."""
    if len(labels) < 2 * len(set(labels)) or len(set(labels)) < 4 or _is_one_scan(table):
        return []
    names, codes = np.unique(labels, return_inverse=True)
    path, pooling = table.grid.path, "or --by none to add them up"
    blocks = Column("block", _blocks(labels))
    for column in [*table.others, blocks]:
        if not 1 < len(set(cells := filled(column.cells))) <= 1.5 * len(codes) / len(names):
            continue
        values, groups = np.unique(cells, return_inverse=True)
        counts, exposure = (np.zeros((len(values), len(names))) for _ in range(2))
        np.add.at(counts, (groups, codes), counted)
        np.add.at(exposure, (groups, codes), exposure_s)
        if (whole := exposure.all(axis=1)).sum() < 2:
            continue
        chance, moved = _difference(counts[whole], exposure[whole])
        name = "block" if column is blocks else name_for(column, table)
        is_a_serial_number = column is blocks or column.heading == INDEX
        is_repeat = is_a_serial_number or _REPEATS.search(column.heading) or meaning(column.heading).role == "taken_at"
        # A column of numbers that tells a curve's sets apart may only count its gates, so the counts must differ too.
        names_sets = not is_repeat and (is_state or chance < 0.01 or not is_numeric(str(values[0])))
        if names_sets or (chance < 1e-6 and moved > _DIFFERENT):
            if column is blocks:
                _check_none_is_of_accidentals(table)
            value = quoted(column.heading) if column.heading else f"value in column {name}"
            sets = "come again and again, with different counts" if column is blocks else f"come once for each {value}"
            what = "states: the projectors" if is_state else "measurements: the settings"
            raise SeveralSets(
                f"{path} may hold {len(values)} {what} {sets}. Give --by {name} for a result each, {pooling}.", name
            )
        if chance < 1e-6:
            return [f"The repeats differ by more than their noise, and were added up. To see each, give --by {name}."]
    return []


def _check_none_is_of_accidentals(table: Table) -> None:
    """To split the sets would give their accidentals as a result, and to add them up would count those twice."""
    for line in table.grid.first_lines.values():
        # "Accidentals removed" is a title of net counts, unlike "not removed" or "to be subtracted".
        if re.search("(?<!not )(?<!be )(removed|subtr)", line.lower()):
            continue
        cells = (cell.strip("# \r") for cell in re.split(r"[,;:\t]", line))
        titles = {meaning(cell).role: cell for cell in cells if cell}
        if (title := titles.get("background")) and titles.keys() <= {"counts", "background"}:
            raise InputError(
                f"{table.grid.path} has a second table, titled {quoted(title)}. labctl reads accidentals only as a "
                "column. Save a row for each setting, with the columns counts and background, or delete that table."
            )


def _is_one_scan(table: Table) -> bool:
    """labctl's own export of a scan says where it is from. That of a sweep also numbers its steps."""
    return "origin" in table.roles and not any(each.heading == "step" for each in table.others)


def _blocks(labels: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    numbers = []
    for label in labels:
        seen[label] += 1
        numbers.append(str(seen[label]))
    return numbers


def _difference(counts: Array, exposure: Array) -> tuple[float, float]:
    """Return the chance that one state gives such unlike sets, and the share by which the most unlike is off."""
    expected = exposure * counts.sum(axis=0) / exposure.sum(axis=0)
    expected = np.maximum(expected * (counts.sum(axis=1) / np.maximum(expected.sum(axis=1), 1e-9))[:, None], 1e-9)
    misses = np.abs(counts - expected)
    chance = chdtrc((len(counts) - 1) * (counts.shape[1] - 1), (misses**2 / np.maximum(expected, 1)).sum())
    moved = (misses - expected**0.5).sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    return float(chance), float(moved.max())
