"""The container of plain text: finding its delimiter, and dropping its comments."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from labctl.errors import InputError
from labctl.records.dataset import MAX_ROWS
from labctl.tables.grid import HEADER_WITHIN, Grid, Row, is_numeric, too_many_rows
from labctl.tables.headings import SETTINGS, UNITS, meaning, projector
from labctl.tables.logs import Line, log_grid, named_values

_DELIMITERS = (";", "\t", ",", "|", " ")
_SPREADSHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!")
_LONGEST_HEADER = 10_000  # characters
_MOST_LINES = 20 * MAX_ROWS  # with the blank ones


def text_grid(path: Path, text: str, is_header: Callable[[list[str]], bool]) -> Grid:
    if text.count("\n") > _MOST_LINES:
        raise too_many_rows(path)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if not _is_blank(line)]
    if len(lines) > MAX_ROWS + HEADER_WITHIN:
        raise too_many_rows(path)
    return replace(_split_text(path, lines, is_header), preamble=tuple(lines[:HEADER_WITHIN]))


def _without_equals(lines: list[Line]) -> list[Line]:
    """Counts may be typed as HH = 4523. If few lines are, those are remarks, as HV = 900 is for a high voltage."""

    def is_a_count(line: str) -> bool:
        return line.count("=") == 1 and bool(projector(line.partition("=")[0].strip()))

    sample = [line for _, line in lines[-HEADER_WITHIN:]]  # from the end, which a long preamble does not reach
    are_most_counts = sum(map(is_a_count, sample)) > len(sample) / 2
    if not are_most_counts:
        return lines
    return [(n, " ".join(line.replace("=", " ").split()) if is_a_count(line) else line) for n, line in lines]


def _split_text(path: Path, lines: list[Line], is_header: Callable[[list[str]], bool]) -> Grid:
    """A header that is recognised settles the delimiter. Otherwise the rows of numbers do."""
    data = [(n, line) for n, line in lines if not _is_comment(line)]
    for number, line in lines[:HEADER_WITHIN]:
        for delimiter in _DELIMITERS if len(line) < _LONGEST_HEADER and named_values(line) < 2 else ():
            if not is_header(cells := _headings(line, delimiter)):
                continue
            body = [(n, row) for n, row in data if n > number and row != line]
            # A title or a comment may happen to hold the right words.
            first = _split(body[0][1], delimiter) if body else []
            is_like = 1 < len(first) <= len(cells) and any(map(is_numeric, first))
            if delimiter == " " and is_like and len(first) < len(cells):
                cells = _above_fewer_cells(line, body[0][1], is_header)
                is_like = bool(cells)
            if is_like or not (_is_comment(line) or delimiter == " "):
                return Grid(path, [(number, cells), *_split_rows(path, body, delimiter)], delimiter == ",", delimiter)
    if not _has_plain_header(data) and (log := log_grid(path, data)):
        return log
    data = _without_equals(data)
    delimiter = max(_DELIMITERS, key=lambda each: _rows_of_numbers(data[-HEADER_WITHIN:], each))
    delimiter = delimiter if _rows_of_numbers(data[-HEADER_WITHIN:], delimiter) else ","
    rows = list(_split_rows(path, data, delimiter))
    return Grid(path, _with_header(rows, lines, delimiter), delimiter == ",", delimiter)


def _above_fewer_cells(line: str, row: str, is_header: Callable[[list[str]], bool]) -> list[str]:
    """Split a header that has more words than its row has cells. Return nothing if it is no header between spaces."""
    words, width = _headings(line, " "), len(_split(row, " "))
    phrases = _with_spaces_in_them(line, width)
    roles = {meaning(each).role for each in words[:width]} - {None}
    if len(roles) == width and is_header(words[:width]) and not is_header(phrases):
        return _with_further_words(words[:width], words[width:])
    # A comment may be prose. LabVIEW leaves its first cell empty, which only a split at the tabs would keep.
    is_doubtful = _is_comment(line) or (row.startswith("\t") and "\t" in line.strip())
    return phrases or ([] if is_doubtful else words)


def _with_further_words(known: list[str], further: list[str]) -> list[str]:
    """Further words head empty columns, such as notes, unless they say more about the last column's counts."""
    role, tail = meaning(known[-1]).role, " ".join(further).lower()
    joined = " ".join([known[-1], *further])
    says_rate = role in ("counts", "background") and re.match(r"(rate|per (s|sec|second))\b", tail)
    if says_rate and meaning(joined).role in (role, "rate"):  # "background rate in Hz", but not "counts rate error"
        return [*known[:-1], joined]
    if role == "counts" and re.match(r"(in|for) \d", tail):
        return known  # In "counts in 10 s" the time is only a remark. A background's own time could not be ignored.
    return [*known, *further]


def _has_plain_header(lines: list[Line]) -> bool:
    """Tell a table with a remark such as T=20 in each row from a log, by a header with as many cells."""
    texts = [line for _, line in lines[:HEADER_WITHIN]]
    first = next((n for n, line in enumerate(texts) if named_values(line)), 0)
    return first > 0 and any(texts[first - 1].count(each) == texts[first].count(each) > 0 for each in ",;\t")


def _rows_of_numbers(lines: list[Line], delimiter: str) -> int:
    """Return how many lines a delimiter splits alike, with a number among the cells. Most are as good as all."""
    split = [_split(line[:_LONGEST_HEADER], delimiter) for _, line in lines]
    widths = Counter(len(cells) for cells in split if len(cells) > 1 and any(map(is_numeric, cells[:200])))
    most = max(widths.values(), default=0)
    return min(most, len(lines) // 2 + 1) if 3 * most >= len(lines) else 0


def _with_header(rows: list[Row], lines: list[Line], delimiter: str) -> list[Row]:
    """Split the line above the numbers into as many headings as there are columns, even if it is a comment."""
    width = Counter(len(cells) for _, cells in rows[-HEADER_WITHIN:]).most_common(1)[0][0] if rows else 0
    are_counts = (len(cells) == width and any(map(is_numeric, cells)) for _, cells in rows[:HEADER_WITHIN])
    first = next((n for n, is_so in enumerate(are_counts) if is_so), None)
    above = [] if first is None else [(n, line) for n, line in lines[: 2 * HEADER_WITHIN] if n < rows[first][0]]
    if first is None or not above or width < 2:
        return rows
    filled, (number, line) = len([cell for cell in rows[first][1] if cell]), above[-1]
    if first and rows[first - 1][0] == number and len(rows[first - 1][1]) == width:
        return rows
    cells = [cell for cell in _headings(line, delimiter) if cell]
    if len(cells) == filled + 1 and re.fullmatch(UNITS, cells[-1]):  # It is that of all the headings.
        cells.pop()
    cells = cells if len(cells) == filled else _with_spaces_in_them(line, filled)
    if cells and not (is_numeric(cells[0]) or projector(cells[0])):
        return [(number, cells), *rows[first:]]
    # One heading may stand for many channels. The first column's is still worth having, for its unit.
    if meaning(name := re.split(r"\t|\s{2}", line.lstrip("#% "))[0]).role in SETTINGS:
        return [(number, [name, *(f"column {n}" for n in range(2, filled + 1))]), *rows[first:]]
    # Spaces split a title, or headings of several words, into cells that are not the columns'.
    return rows[first:] if delimiter == " " and len(_split(line, " ")) > width else rows


def _headings(line: str, delimiter: str) -> list[str]:
    """NumPy writes its header as a comment, and a unit in brackets belongs to the word before it."""
    bare = line.lstrip("#% ") if _is_comment(line) else line
    return _split(re.sub(r"(?<! ) +(?=[(\[])", "", bare) if delimiter == " " else bare, delimiter)


def _with_spaces_in_them(line: str, width: int) -> list[str]:
    """Split headings that are set apart by other means than their rows are."""
    splits = (re.split(between, line[:_LONGEST_HEADER].lstrip("#% ").strip()) for between in (r"\t+|\s{2,}", ",", ";"))
    return next(([cell.strip() for cell in cells] for cells in splits if len(cells) == width), [])


def _split_rows(path: Path, lines: list[Line], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        yield from ((number, _split(line, " ")) for number, line in lines)
        return
    # One reader for all lines, since a quoted note may run over several.
    texts, at = (line + "\n" for _, line in lines), 0
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield lines[at][0], [(re.sub(r"\s+#.*", "", cell) if "#" in cell else cell).strip() for cell in cells]
            at = reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}:{lines[at][0]}: this row cannot be read ({error}). Check its quotes.") from None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', re.sub(r"\s#.*", "", line))]
    return [
        cell.strip() for cell in next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True))
    ]


def _is_blank(line: str) -> bool:
    return not line.strip(' \t\xa0,;|"') or line.lower().startswith("sep=")


def _is_comment(line: str) -> bool:
    """A spreadsheet's error is a bad cell, which must be named."""
    return (bare := line.lstrip(' \t"')).startswith(("#", "%", "//")) and not bare.startswith(_SPREADSHEET_ERRORS)
