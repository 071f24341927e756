"""Finding a grid's header among its titles, units and totals."""

import re
from collections.abc import Sequence

from labctl.errors import InputError
from labctl.records.dataset import MAX_ROWS
from labctl.tables import headings
from labctl.tables.grid import HEADER_WITHIN, Grid, Row, is_numeric
from labctl.tables.headings import ANGLES, letter, meaning, ports, projector
from labctl.tables.table import Column, Hints, Table

_TOTAL = re.compile(r"(grand |row |column )?(totals?|sums?|mean|average|summe|gesamt|all|Σ)\W*", re.IGNORECASE)


def is_header(cells: Sequence[str], hints: Hints) -> bool:
    """Tell whether a row names enough columns, with the user's flags, to be the header."""
    squeezed = {headings.squeeze(cell) for cell in cells}
    if named := [name for name in hints.columns.values() if not name.isdecimal()]:
        return all(headings.squeeze(name) in squeezed for name in named)
    words = [cell for cell in cells[:200] if not is_numeric(cell)]
    if len(words) == len(cells) and sum(bool(letter(cell) or projector(cell)) for cell in set(words)) > 4:
        return True  # A grid's, or one of projectors.
    roles = {meaning(cell).role for cell in words}
    has_labels = hints.labels or roles & {"projector", "photon1", *ANGLES}
    return bool(has_labels and (roles & {"counts", "rate"} or len({ports(cell) for cell in cells[:200]} - {None}) == 4))


def find_header(grid: Grid, hints: Hints) -> tuple[Row | None, list[Row]]:
    rows = grid.rows
    if not rows:
        raise InputError(f"{grid.path}:1: found no header and no counts.")
    at = next((n for n, (_, cells) in enumerate(rows[:HEADER_WITHIN]) if is_header(cells, hints)), None)
    if at is None:
        first = _first_counts(rows)
        at = first - 2 if first > 1 and _is_units(rows[first - 1][1]) else first - 1
        above = rows[at][1] if at >= 0 else []
        if above and projector(above[0]) and not projector(above[-1]) and not projector(above[len(above) // 2]):
            return None, rows  # It is a row with a bad count, which must be named and not skipped.
        if sum(map(bool, above)) < max(sum(_shape(rows[-1][1])) - 1, min(len(rows[-1][1]), 2)) or (
            len(above) == 1 and " " in above[0]
        ):
            return None, rows[first:]  # What is above is a title.
    header, body = rows[at], [row for row in rows[at + 1 :] if row[1] != rows[at][1]]
    if body and _is_units(body[0][1]):
        units = [re.sub(r"^[-#–]$|[()\[\]]", "", unit) for unit in body[0][1]] + [""] * len(header[1])
        header, body = (
            (header[0], [f"{name} ({unit})" if unit else name for name, unit in zip(header[1], units, strict=False)]),
            body[1:],
        )
    if not body:
        raise InputError(f"{grid.path} has a header but no rows of counts.")
    return header, body


def _first_counts(rows: list[Row]) -> int:
    """Return the first row that has numbers where the last rows have them. The very last may be a total."""
    shape = _shape(rows[-2 if len(rows) > 3 else -1][1])
    if not any(shape):
        return 1
    first = next((n for n, (_, cells) in enumerate(rows[:HEADER_WITHIN]) if _shape(cells) == shape), 0)
    # pandas heads a series with a blank and a zero.
    return first + 1 if not rows[first][1][0] and all(cells[0] for _, cells in rows[first + 1 : first + 3]) else first


def _shape(cells: list[str]) -> list[bool]:
    numeric = [is_numeric(cell) for cell in cells]
    return numeric[: max((n + 1 for n, cell in enumerate(cells) if cell), default=0)]


def _is_units(cells: list[str]) -> bool:
    known = r"[(\[]?([-#–]|[mµunp]?s|secs?|seconds|min|k?hz|k?cps|1?/s|deg|degrees|°|rad|counts?|cts|a\.?u\.?)[)\]]?"
    units = sum(bool(re.fullmatch(known, cell, re.IGNORECASE)) for cell in cells)
    return 2 * units >= sum(map(bool, cells)) and not any(is_numeric(cell) or projector(cell) for cell in cells)


def columns_of(grid: Grid, header: Row | None, body: list[Row]) -> Table:
    names = header[1] if header else []
    if names and len(names) + 1 == len(body[0][1]) and all(map(letter, names)) and letter(body[0][1][0]):
        names = ["", *names]  # Spaces leave a grid's corner out.
    width = len(_shape(names)) if names else len(_shape(body[0][1]))
    for line, cells in body:
        if any(cells[width:]):
            raise InputError(
                f"{grid.path}:{line}: this row has more cells than the {width} columns. A number such as 1,234 "
                "is ambiguous: write 1234 or 1.234."
            )
    if width * len(body) > 30 * MAX_ROWS:
        raise InputError(f"{grid.path} has more than the limit of {30 * MAX_ROWS} cells.")
    kept = [row for row in body if not _TOTAL.fullmatch(next(filter(None, row[1]), ""))] or body
    if len(kept) > 4 and _adds_up(kept):
        kept = kept[:-1]
    table = Table(grid, [line for line, _ in kept], notes=["A row of totals was left out."] * (len(kept) < len(body)))
    for at in range(width):
        heading = names[at] if names else f"column {at + 1}"
        table.others.append(
            Column(heading, [cells[at] if at < len(cells) else "" for _, cells in kept], meaning(heading).unit)
        )
    return table


def _adds_up(rows: list[Row]) -> bool:
    """Tell whether the last row is the others' sum, with no label."""
    last = rows[-1][1]
    at = next((n for n, cell in enumerate(last) if cell), 0)
    cells = ["".join(cells[at : at + 1]) for _, cells in rows] if at else [""]
    return all(cell.isdecimal() and len(cell) < 20 for cell in cells) and sum(map(int, cells[:-1])) == int(cells[-1])
