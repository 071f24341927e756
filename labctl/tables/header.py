"""Finding a grid's header and its rows of counts, among its titles, units, totals and footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from labctl.errors import InputError
from labctl.records.modelcolumns import model_heading
from labctl.tables import headings
from labctl.tables.contents import is_row_number, steps_along
from labctl.tables.grid import HEADER_WITHIN, MAX_CELLS, Grid, Row, is_numeric
from labctl.tables.headings import ANGLES, angle_in, letter, meaning, photon_in, ports, projector
from labctl.tables.hints import HEADINGS, NO_COLUMN, Hints
from labctl.tables.table import Column, Table
from labctl.tables.tidying import has_two_angles, tidied

_TOTAL = re.compile(r"(grand |row |column )?(totals?|sums?|mean|average|summe|gesamt|all|Σ)\W*", re.IGNORECASE)
_MOST_SERIES = 10  # rows of a table that runs along them


def sheet_of(grid: Grid, hints: Hints) -> Table:
    """Return a grid's columns. Only those of labctl's own exports have a role yet."""
    grid = _turned(grid) if _runs_along_rows(grid, hints) else grid
    header, body = _find_header(grid, hints)
    sheet = tidied(_columns_of(grid, *_with_block_titles(grid, header, body)), hints)
    for column in [each for each in sheet.others if model_heading(each.heading)]:
        sheet.give(str(model_heading(column.heading)), column)
    return sheet


def _runs_along_rows(grid: Grid, hints: Hints) -> bool:
    """Tell a table whose first row steps through the settings, with the counts in a few long rows below it."""
    rows = [cells for _, cells in grid.rows]
    if hints.labels or not 2 <= len(rows) <= _MOST_SERIES or min(map(len, rows)) < max(len(rows) + 2, 6):
        return False
    first = Column("", rows[0][1:])
    if all(map(has_two_angles, rows[0])) and not all(map(is_numeric, rows[0])):
        return True
    return all(map(is_numeric, filter(None, first.cells))) and steps_along(first) and not is_row_number(first)


def _turned(grid: Grid) -> Grid:
    """A row of the turned grid is numbered as its column was."""
    columns = zip_longest(*(cells for _, cells in grid.rows), fillvalue="")
    return replace(grid, rows=[(n, list(cells)) for n, cells in enumerate(columns, 1) if any(cells)], delimiter="")


def is_header(cells: Sequence[str], hints: Hints) -> bool:
    """Tell whether a row names enough columns, with the user's flags, to be the header."""
    names = [*hints.column.values(), *(hints.ports.split(",") if hints.ports else ())]
    if named := [name for name in names if not name.isdecimal() and name.lower() not in (NO_COLUMN, HEADINGS)]:
        squeezed = {headings.squeeze(cell) for cell in cells}
        return all(headings.squeeze(name) in squeezed for name in named)
    words = [cell for cell in cells[:200] if not is_numeric(cell)]
    # Spaces split the 1 and the 2 off Singles 1 and Singles 2.
    are_headings = all(cell in ("1", "2") or not is_numeric(cell) for cell in cells[:200])
    if are_headings and sum(bool(_is_label(cell)) for cell in set(words)) > 4:
        return True  # A grid's, or one of projectors.
    roles = {meaning(cell).role for cell in words}
    has_labels = hints.labels or roles & {"projector", "photon1", "position", *ANGLES}
    return bool(has_labels and (roles & {"counts", "rate"} or len({ports(cell) for cell in cells[:200]} - {None}) == 4))


def _is_label(cell: str) -> bool:
    return not is_numeric(cell) and bool(letter(cell) or projector(cell))


def _are_letters(cells: list[str]) -> bool:
    """Tell the headings of a grid, which has at least four of one photon's settings."""
    return sum(map(_is_label, cells[:200])) >= 4 and not any(map(is_numeric, cells[:200]))


def _is_label_or_basis(cell: str) -> bool:
    return _is_label(cell) or bool(re.fullmatch("[XYZ]{1,2}", cell))


@dataclass(frozen=True)
class _Shape:
    """Where the rows of counts have their numbers, and their labels."""

    numbers: tuple[int, ...]
    labels: tuple[int, ...]
    first: int  # the place of the first cell that is filled
    width: int

    @classmethod
    def usual_in(cls, rows: list[Row]) -> "_Shape":
        """The usual shape is the one that holds the most numbers."""
        weights, examples = Counter[tuple[int, ...]](), dict[tuple[int, ...], list[str]]()
        for _, cells in rows[-HEADER_WITHIN:][::-1]:
            places = tuple(n for n, cell in enumerate(cells[:200]) if is_numeric(cell))
            weights[places] += len(places)
            examples.setdefault(places, cells)
        numbers = weights.most_common(1)[0][0]
        labels = tuple(n for n, cell in enumerate(examples[numbers][:200]) if _is_label_or_basis(cell))
        first = next((n for n, cell in enumerate(examples[numbers]) if cell), 0)
        return cls(numbers, labels, first, _width(examples[numbers]))

    def holds(self, cells: list[str]) -> bool:
        """Tell whether a row is one of counts. One with a bad cell is, so that the cell is named and not skipped."""
        at_numbers, at_labels = ([cells[n] for n in places if n < len(cells)] for places in (self.numbers, self.labels))
        if not any(map(is_numeric, cells[:200])):
            # Its label makes it one, unless it has so many words that it is a header which happens to hold a label.
            return bool(at_labels) and all(map(_is_label, at_labels)) and sum(map(bool, at_numbers)) < 2
        if any(map(_is_label, at_labels)):
            return True
        are_good = [is_numeric(cell) or _is_label(cell) for cell in at_numbers]  # Labels may be 45 and R alike.
        starts_with_words = 0 in self.numbers and bool(cells[0]) and not are_good[0]
        return 2 * sum(are_good) >= len(self.numbers) and not (starts_with_words or any(map(_is_remark, at_labels)))

    def heads_a_grid(self, cells: list[str], below: list[Row]) -> bool:
        """A grid of angles, and pandas, head their columns with numbers, and leave the corner blank.

        A grid of letters may have a number there, such as a wavelength.
        """
        corner = self.first
        if _are_letters(cells[corner + 1 :]):
            return True
        return len(cells) > corner and not cells[corner] and all("".join(row[corner : corner + 1]) for _, row in below)


def _width(cells: list[str]) -> int:
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1]), 0)


def _find_header(grid: Grid, hints: Hints) -> tuple[Row | None, list[Row]]:
    rows = grid.rows
    if not rows:
        raise InputError(f"{grid.path}:1: found no header and no counts.")
    at = next((n for n, (_, cells) in enumerate(rows[:HEADER_WITHIN]) if is_header(cells, hints)), None)
    if at is None and len(rows) == 1 and not any(map(is_numeric, rows[0][1])):
        at = 0
    if at is None:
        shape = _Shape.usual_in(rows)
        first = _first_counts(rows, shape)
        has_units = first > 1 and _is_units(rows[first - 1][1]) and _width(rows[first - 2][1]) >= shape.width
        at = first - 2 if has_units else first - 1
        above = rows[at][1] if at >= 0 else []
        is_title = _width(above) == 1 and " " in above[0]
        if is_title or sum(map(bool, above)) < max(len(shape.numbers) - 1, min(shape.width, 2)) - (above[:1] == [""]):
            return None, rows[first:]
    header, body = rows[at], [row for row in rows[at + 1 :] if row[1] != rows[at][1]]
    if body and _is_units(body[0][1]):
        units = [re.sub(r"^[-#–]$|[()\[\]]", "", unit) for unit in body[0][1]] + [""] * len(header[1])
        names = [f"{name} ({unit})" if unit else name for name, unit in zip(header[1], units, strict=False)]
        header, body = (header[0], names), body[1:]
    if not body:
        raise InputError(f"{grid.path} has a header but no rows of counts.")
    return header, body


def _with_block_titles(grid: Grid, header: Row | None, body: list[Row]) -> tuple[Row | None, list[Row]]:
    """Where titles such as "A at 45°" part the rows into blocks, make them a last column."""

    def is_title(cells: list[str]) -> bool:
        return _width(cells) == 1 and not is_numeric(cells[0]) and not _is_label(cells[0]) and bool(angle_in(cells[0]))

    above = [row for row in grid.rows[:HEADER_WITHIN] if row[0] < body[0][0] and row is not header]
    if not (above and is_title(above[-1][1]) and any(is_title(cells) for _, cells in body[:-1])):
        return header, body
    width, titled = max(_width(cells) for _, cells in [*body, *filter(None, [header])]), []
    for line, cells in [above[-1], *body]:
        if is_title(cells) and (found := angle_in(cells[0])):
            title = found
        else:
            titled.append((line, [*[*cells, *[""] * width][:width], f"{title.degrees:g}"]))
    names = [*(header[1] if header else [f"column {n + 1}" for n in range(width)]), *[""] * width][:width]
    return (above[-1][0], [*names, f"{title.wording.strip(' °=:')} angle"]), titled


def _first_counts(rows: list[Row], shape: _Shape) -> int:
    """Return where the rows of counts begin. A lone row of numbers above them, such as a date, is not one."""
    if not shape.numbers:
        return min(1, len(rows) - 1)
    held = [shape.holds(cells) for _, cells in rows[: HEADER_WITHIN + 3]] + [True] * 2
    first = next((n for n in range(len(held) - 2) if all(held[n : n + 3])), 0)
    return first + (len(rows) > first + 1 and shape.heads_a_grid(rows[first][1], rows[first + 1 : first + 4]))


def _is_units(cells: list[str]) -> bool:
    known = rf"[(\[]?([-#–]|{headings.UNITS}|1?/s|counts?|cts|a\.?u\.?)[)\]]?"
    units = sum(bool(re.fullmatch(known, cell, re.IGNORECASE)) for cell in cells)
    return 2 * units >= sum(map(bool, cells)) and not any(is_numeric(cell) or projector(cell) for cell in cells)


def _columns_of(grid: Grid, header: Row | None, body: list[Row]) -> Table:
    names, header_lines = (header[1], [header[0]]) if header else ([], [])
    if names and len(body) > 1 and (corner := _corner_of_a_pivot(names, body[0][1])):
        names, header_lines, body = [corner, *names[1:]], [*header_lines, body[0][0]], body[1:]
    body, notes = _only_counts(body)
    if names and len(names) + 1 == len(body[0][1]) and all(map(letter, names)) and letter(body[0][1][0]):
        names = ["", *names]  # Spaces leave a grid's corner out.
    width = _checked_width(grid, names or body[0][1], body)
    if width * len(body) > MAX_CELLS:
        raise InputError(f"{grid.path} has more than the limit of {MAX_CELLS} cells.")
    table = Table(grid, [line for line, _ in body], header_lines, notes=notes)
    rows = [cells if len(cells) >= width else cells + [""] * (width - len(cells)) for _, cells in body]
    for number, cells in zip(range(1, width + 1), zip(*rows, strict=False), strict=False):
        heading = "".join(names[number - 1 : number]) if names else f"column {number}"
        table.others.append(Column(heading, list(cells), meaning(heading).unit, number))
    return table


def _corner_of_a_pivot(names: list[str], below: list[str]) -> str:
    """pandas prints the name of a pivot's columns in its corner, and that of its rows on a line below."""
    if _width(below) != 1 or _is_label(below[0]):
        return ""
    if _are_letters(names[1:]):
        return "\\".join(filter(None, [below[0], names[0]]))  # as people write a corner: rows\columns
    return below[0] if photon_in(below[0]) else ""


def _only_counts(body: list[Row]) -> tuple[list[Row], list[str]]:
    """Leave out totals and footnotes, and say so."""
    kept = [row for row in body if not _TOTAL.fullmatch(next(filter(None, row[1]), ""))] or body
    notes = ["A row of totals was left out."] * (len(kept) < len(body))
    shape, end = _Shape.usual_in(kept), len(kept)
    while shape.numbers and end > max(len(kept) - HEADER_WITHIN, 1) and not shape.holds(kept[end - 1][1]):
        end -= 1
    if end < len(kept):
        notes.append(f"The rows from line {kept[end][0]} on are not like those of the counts, and were left out.")
    kept = kept[:end]
    if end > 4 and _adds_up(kept):
        kept, notes = kept[:-1], [*notes, "A row of totals was left out."]
    if shape.width > 1 and (remarks := {line for line, cells in kept if not any(cells[1:]) and _is_remark(cells[0])}):
        notes.append(
            f"A remark among the counts was left out, in line {min(remarks)}{' and more' * (len(remarks) > 1)}."
        )
        kept = [row for row in kept if row[0] not in remarks] or kept
    return kept, notes


def _is_remark(cell: str) -> bool:
    return bool(re.search(r"[^\W\d]{4}", cell)) and not _is_label(cell)


def _checked_width(grid: Grid, first: list[str], body: list[Row]) -> int:
    """Return the number of columns. In text, a further cell may have moved the others, so it is refused."""
    width = _width(first)
    longer = [(line, cells) for line, cells in body if any(cells[width:])]
    for line, cells in longer if grid.delimiter else ():
        if len(cells) > len(first):
            is_grouped = grid.delimiter == "," and re.search(r"(^|,)\d{1,3},\d{3}($|[,.])", ",".join(cells))
            cause = " A number such as 1,234 is ambiguous: write 1234 or 1.234." if is_grouped else ""
            raise InputError(f"{grid.path}:{line}: this row has {_width(cells)} cells, for {width} columns.{cause}")
    return max([width, *(_width(cells) for _, cells in longer)])


def _adds_up(rows: list[Row]) -> bool:
    """Tell whether the last row is the others' sum, with no label."""
    last = rows[-1][1]
    at = next((n for n, cell in enumerate(last) if cell), 0)
    cells = ["".join(cells[at : at + 1]) for _, cells in rows] if at else [""]
    return all(cell.isdecimal() and len(cell) < 20 for cell in cells) and sum(map(int, cells[:-1])) == int(cells[-1])
