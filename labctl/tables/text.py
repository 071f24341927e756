"""The container of plain text: finding its delimiter, and dropping its comments."""

import csv
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from labctl.errors import InputError
from labctl.records.dataset import MAX_ROWS
from labctl.tables.grid import HEADER_WITHIN, Grid, Row, is_numeric

_DELIMITERS = (";", "\t", ",", "|", " ")


def text_grid(path: Path, text: str, is_header: Callable[[list[str]], bool]) -> Grid:
    """A header that is recognised settles the delimiter. Otherwise the last rows do, which a title cannot reach."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if not _is_blank(line)]
    if len(lines) > MAX_ROWS + HEADER_WITHIN:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS} rows.")
    data = [(n, line) for n, line in lines if not _is_comment(line)]
    for number, line in lines[:HEADER_WITHIN]:
        # NumPy writes its header as a comment, and a unit in brackets belongs to the word before it.
        bare = line.lstrip("#% ") if _is_comment(line) else line
        for delimiter in _DELIMITERS if len(line) < 10_000 else ():
            if not is_header(
                cells := _split(re.sub(r" +(?=[(\[])", "", bare) if delimiter == " " else bare, delimiter)
            ):
                continue
            body = [(n, row) for n, row in data if n > number and row != line]
            # A title or a comment may happen to hold the right words.
            first = _split(body[0][1], delimiter) if body else []
            is_like = 1 < len(first) <= len(cells) and any(map(is_numeric, first))
            if is_like or not (_is_comment(line) or delimiter == " "):
                return Grid(path, [(number, cells), *_split_rows(path, body, delimiter)], delimiter == ",")
    samples = (data[-5:], data[-6:-1], data[:5])
    found = (d for sample in samples for d in _DELIMITERS if sample and all(d in line.strip() for _, line in sample))
    delimiter = next(found, ",")
    return Grid(path, list(_split_rows(path, data, delimiter)), delimiter == ",")


def _split_rows(path: Path, lines: list[tuple[int, str]], delimiter: str) -> Iterator[Row]:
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
    return [cell.strip() for cell in next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))]


def _is_blank(line: str) -> bool:
    return not line.strip(' \t\xa0,;|"') or line.lower().startswith("sep=")


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(("#", "%", "//"))
