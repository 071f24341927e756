"""Making plain columns of what people and instruments write into their cells."""

import math
import re
from collections import Counter
from dataclasses import replace

from labctl.records.modelcolumns import model_heading
from labctl.tables.contents import MOST_COLUMNS
from labctl.tables.grid import rough_number
from labctl.tables.headings import ANGLES, UNITS, meaning, squeeze
from labctl.tables.hints import Hints
from labctl.tables.table import Column, Table

_ANGLE = r"([-+−]?\d{1,3}(?:\.\d+)?)"
_TWO_ANGLES = re.compile(rf"[^\d:+−-]*?{_ANGLE}(?:[^\d.:+−-]+|\D*=\s*){_ANGLE}\D*")


def tidied(sheet: Table, hints: Hints) -> Table:
    named = {squeeze(name) for name in hints.column.values()}
    columns, width = list[Column](), len(sheet.others)
    for column in sheet.others:
        if model_heading(column.heading) or hints.splits_by(column.heading, column.number):
            columns.append(column)  # Its cells are wanted as they are written.
            continue
        pair = None if column.heading and squeeze(column.heading) in named else _two_angles(column, width + 1)
        columns += pair or [_without_unit(_without_errors(column))]
        width += bool(pair)
    sheet = replace(sheet, others=sorted(columns, key=lambda each: each.number))
    return _own_routine(_without_idle_rows(_side_by_side(sheet)))


def _side_by_side(sheet: Table) -> Table:
    """Say so if all the headings come again, since a long table has only one set of settings."""
    # pandas numbers a heading that comes again, as in counts.1, and gives one to an empty column.
    names = [re.sub(r"\.\d$|^Unnamed: \d+$", "", each.heading) for each in sheet.others[:MOST_COLUMNS]]
    uses = Counter(filter(None, names))
    if len(uses) < 2 or min(uses.values()) < 2:
        return sheet
    note = "It has tables side by side, and may not be read whole. If they belong together, put one below the other."
    return replace(sheet, notes=[*sheet.notes, note])


def _without_errors(column: Column) -> Column:
    """Take 1935 from a cell such as 1935 ± 44."""
    if not re.fullmatch(r"[\d.,]+\s*(±|\+/?-)\s*[\d.,]+", column.cells[0][:100]):
        return column
    return replace(column, cells=[re.split(r"±|\+/?-", cell)[0].strip() for cell in column.cells])


def _without_unit(column: Column) -> Column:
    """Move a unit that stands in every cell, as in 22.5°, to the column."""
    if not (first := re.fullmatch(rf"([-+−]?[\d.,]+) ?({UNITS})", column.cells[0][:100], re.IGNORECASE)):
        return column
    if not all(cell.endswith(first[2]) for cell in column.cells if cell):
        return column
    return replace(column, cells=[cell.removesuffix(first[2]).strip() for cell in column.cells], unit=first[2].lower())


def has_two_angles(cell: str) -> bool:
    return bool(_TWO_ANGLES.fullmatch(cell[:100])) and not re.search(r"±|\+/?-|_\d|\.[a-z]", cell)


def _two_angles(column: Column, next_number: int) -> list[Column] | None:
    """Split cells such as (0, 22.5) or a=0 b=22.5. The second angle's column comes after all the others."""
    if not has_two_angles(column.cells[0]):
        return None
    cells = dict.fromkeys(filter(None, column.cells))
    is_one_number = all(math.isfinite(rough_number(cell)) for cell in list(cells)[:200])
    if is_one_number or len(cells) > 5000:
        return None
    split = {cell: found.groups() for cell in cells if (found := _TWO_ANGLES.fullmatch(cell[:100]))}
    largest = [max((abs(rough_number(each[n])) for each in split.values()), default=0) for n in (0, 1)]
    if len(split) < len(cells) or max(largest) < 20:  # Smaller numbers are more likely those of a sample or a run.
        return None
    return [
        Column(
            f"{column.heading} angle {photon}".strip(),
            [split.get(cell, ("", ""))[n] for cell in column.cells],
            "",
            number,
        )
        for n, (photon, number) in enumerate((("A", column.number), ("B", next_number)))
    ]


def _without_idle_rows(sheet: Table) -> Table:
    """Some instruments write out the rest of their buffer, in which every channel is zero."""
    singles = [each for each in sheet.others[1:MOST_COLUMNS] if _is_large_and_steady(each.cells[:5])]
    end = len(sheet.lines)
    while len(singles) > 1 and end > 5 and all(each.cells[end - 1] in ("0", "0.0") for each in singles):
        end -= 1
    if end == len(sheet.lines):
        return sheet
    note = f"From line {sheet.lines[end]} on even the singles are zero, so those rows were left out."
    return replace(sheet.take(range(end)), notes=[*sheet.notes, note])


def _is_large_and_steady(cells: list[str]) -> bool:
    values = [rough_number(cell) for cell in cells]
    return all(1000 < value < 1.1 * min(values) for value in values)


def _own_routine(sheet: Table) -> Table:
    """The table of one of labctl's routines has a row for each pair of detectors, and every mount's own position."""
    by_heading = {each.heading: each for each in sheet.others}
    if not {"step", "pair", "origin"} <= by_heading.keys():
        return sheet
    if "aimed_at angle A" in by_heading:
        sheet = replace(sheet, others=[each for each in sheet.others if meaning(each.heading).role not in ANGLES])
    elif "aimed_at" in by_heading and any("χ" in cell for cell in by_heading["aimed_at"].cells):
        warning = (
            "This table is of a routine with elliptical settings, and has only the mounts' positions, so this may be "
            "wrong. Give the run's folder."
        )
        sheet = replace(sheet, warnings=(warning,))
    rows = [n for n, pair in enumerate(by_heading["pair"].cells) if pair == "A-B"]
    if len(rows) in (0, len(sheet.lines)):
        note = "This table is from one of labctl's routines. For all that its run knows, give its folder."
        return replace(sheet, notes=[*sheet.notes, note])
    note = "Only the pair of detectors A-B was used. To use them all, give the run's folder."
    return replace(sheet.take(rows), notes=[*sheet.notes, note])
