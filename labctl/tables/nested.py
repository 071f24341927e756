"""Laying out nested lists, arrays and mappings as the rows of a grid."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from labctl.errors import InputError, choose
from labctl.records.dataset import MAX_BYTES, MAX_ROWS
from labctl.tables.grid import FEWEST_SETTINGS, HEADER_WITHIN, MAX_CELLS, MAX_COLUMNS, Grid, is_numeric, too_many_rows
from labctl.tables.headings import INDEX, ROLES, meaning
from labctl.tables.hints import Hints

_DEEPEST = 8
_SPLIT = {"columns", "data"}  # as pandas splits a table
# These hold a record's main values, so that their own names add nothing.
_WRAPPERS = ("setting", "settings", "basis", "result", "results", "counts", "data")
_VAGUE = ("t", "time", "gate")  # A mount's time and a detector's gate are no dwell.


class SeveralTables(InputError):
    """A file has several sheets, variables or keys, any of which might hold the counts."""

    def __init__(self, message: str, names: Iterable[str]) -> None:
        super().__init__(message)
        self.names = list(names)


def check_size(path: Path, expanded: int) -> None:
    if expanded > MAX_BYTES:
        raise InputError(f"{path} expands to more than the limit of {MAX_BYTES // 1_000_000} MB.")


def grid_of(path: Path, content: Any, hints: Hints) -> Grid:
    """Lay out nested lists, arrays and mappings as rows. ``hints.sheet`` picks a sheet, a variable or a key."""
    if (sheet := hints.sheet) and isinstance(content, Mapping):
        content = content[choose("sheet or variable of this file", sheet, map(str, content))]
    rows = (None if hints.labels else _with_axes(content)) or _rows(path, content, _DEEPEST)
    numbered = []
    for number, row in enumerate(rows, 1):
        if any(cells := _cells(list(islice(row, MAX_COLUMNS + 1)))):
            numbered.append((number, cells))
        if len(numbered) > MAX_ROWS + HEADER_WITHIN:
            raise too_many_rows(path)
    return Grid(path, numbered, has_points=True, outer_keys=_outer_keys(content, hints, _DEEPEST))


def _outer_keys(content: Any, hints: Hints, depth: int) -> str:
    """Look for a grid of mappings. Return whether its outer keys become its "rows" or its "columns", or else ""."""
    if depth and isinstance(content, list) and content:
        return _outer_keys(content[0], hints, depth - 1)
    values = list(islice(content.values(), 100)) if depth and isinstance(content, Mapping) else []
    inner = [each for each in values if isinstance(each, Mapping) and len(each) >= FEWEST_SETTINGS]
    if len(inner) < FEWEST_SETTINGS:
        return next(filter(None, (_outer_keys(each, hints, depth - 1) for each in values)), "")
    if not _is_an_index(inner[0]):
        return "rows"
    # pandas has saved a table by its columns. Which way it lies is in doubt only where --labels names its rows.
    return "columns" if hints.labels else ""


def _is_an_index(inner_keys: Iterable[Any]) -> bool:
    """Tell keys that are all whole numbers, which show that pandas has saved a table column by column."""
    # Python refuses to convert a number of thousands of digits.
    return all(len(key) < 30 and re.fullmatch("0|[1-9][0-9]*", key) for key in map(str, inner_keys))


def _with_axes(content: Any) -> list[list[Any]] | None:
    """Lay out one matrix of numbers beside the lists that are its axes or its other columns, or return None."""
    if not isinstance(content, Mapping) or len(content) > 100 or _is_split(content):
        return None
    arrays = {str(name): array for name, value in content.items() if (array := _as_array(value)) is not None}
    matrices = [name for name, each in arrays.items() if each.ndim == 2]
    if len(matrices) != 1 or arrays[matrices[0]].dtype.kind not in "iuf":
        return None
    name, matrix = matrices[0], max(arrays[matrices[0]], arrays[matrices[0]].T, key=len)
    lists = {key: each.tolist() for key, each in arrays.items() if each.ndim == 1}
    first = next((key for key in lists if len(lists[key]) == len(matrix)), None)
    # Nothing says which labels are the rows' of a square matrix, and the wrong ones would give another state.
    if not first or (len(matrix) == len(matrix.T) and isinstance(lists[first][0], str)):
        return None
    across = next((key for key in lists if len(lists[key]) == len(matrix.T) and key != first), None)
    down = [key for key in lists if len(lists[key]) == len(matrix) and key != across]
    if len(down) > 1:  # The other lists may hold the counts, and the matrix their singles.
        headings = [f"{name} {each}" for each in (lists[across] if across else range(1, len(matrix.T) + 1))]
    else:
        headings = lists[across] if across else [f"counts{n + 1}" for n in range(len(matrix.T))]
    rows, lone = zip(*(lists[key] for key in down), *matrix.T.tolist(), strict=True), _for_every_row(content)
    return [[*down, *headings, *lone], *([*row, *lone.values()] for row in rows)]


def _is_split(content: Mapping[Any, Any]) -> bool:
    """Tell pandas' split form. With no index, another list beside its columns and data may hold the settings."""
    return content.keys() >= _SPLIT and ("index" in content or len(content) == len(_SPLIT))


def _for_every_row(content: Mapping[Any, Any]) -> dict[str, float]:
    """Return the lone numbers beside a table, such as the dwell. One such as n says how many rows, and is no count."""
    numbers = {str(key): value for key, value in content.items() if isinstance(value, int | float)}
    numbers = {key: value for key, value in numbers.items() if not isinstance(value, bool)}
    return {key: value for key, value in numbers.items() if meaning(key).role not in ("counts", "rate")}


def _as_array(value: Any) -> Any:
    """Return a list or a matrix whose cells are all numbers, or a list of texts. A workbook's sheet is neither."""
    if not isinstance(value, np.ndarray | list) or (
        isinstance(value, list) and isinstance(next(iter(value), ()), tuple)
    ):
        return None
    with suppress(ValueError):  # It is ragged.
        array = np.asarray(value, object if isinstance(value, list) and isinstance(value[0], str) else None)
        if array.size <= MAX_CELLS and (array.dtype.kind in "iuf" or array.ndim == 1):
            return array
    return None


def _flattened(record: Mapping[Any, Any], depth: int) -> dict[Any, Any]:
    """Bring up what a record holds in mappings of its own.

    A value keeps its mapping's name where that tells more: "singles a", "bob qwp", "dark counts" or "mount time".
    """
    inner = {key: _flattened(value, depth - 1) for key, value in record.items() if depth and isinstance(value, Mapping)}
    flat = {key: value for key, value in record.items() if key not in inner}
    uses = Counter(_role_or_name(name) for each in (flat, *inner.values()) for name in each)
    for key, values in inner.items():
        for name, value in values.items():
            both = f"{key} {name}"
            if meaning(both).role in ROLES:
                keeps_key = True
            elif str(key).lower() in _WRAPPERS:
                keeps_key = name in flat
            else:
                keeps_key = name in _VAGUE or uses[_role_or_name(name)] > 1
            flat[both if keeps_key else name] = value
    return flat


def _role_or_name(name: Any) -> str:
    return meaning(str(name)).role or str(name)


def _rows(path: Path, content: Any, depth: int) -> Iterable[Iterable[Any]]:
    if not depth:
        raise InputError(f"{path} is nested more than {_DEEPEST} deep.")
    content = _plain(path, content)
    if isinstance(content, Mapping):
        if len(content) > MAX_ROWS:
            raise InputError(f"{path} has more than the limit of {MAX_ROWS} keys.")
        return _mapping_rows(path, {str(key): _plain(path, value) for key, value in content.items()}, depth)
    if not isinstance(content, list):
        return [[content]]
    if len(content) > MAX_CELLS // 2:  # A workbook may have a million rows that are empty.
        raise too_many_rows(path)
    items = [_plain(path, item) for item in content]
    if items and all(isinstance(item, Mapping) for item in items):
        if len(items) > MAX_ROWS:
            raise too_many_rows(path)
        items = (
            [_flattened(item, 2) for item in items]
            if any(isinstance(each, Mapping) for each in items[0].values())
            else items
        )
        keys = list(dict.fromkeys(key for item in items for key in item))
        check_size(path, 8 * len(keys) * len(items))
        return [keys, *([item.get(key) for key in keys] for item in items)]
    return [item if isinstance(item, list) else [item] for item in items]


def _mapping_rows(path: Path, content: dict[str, Any], depth: int) -> Iterable[Iterable[Any]]:
    nested = {key: value for key, value in content.items() if isinstance(value, list | Mapping)}
    if not nested:
        return [list(content), list(content.values())]
    lone = _for_every_row(content)
    if nested.keys() >= _SPLIT:
        data = [list(row) for row in _rows(path, nested["data"], depth - 1)]
        return _with_index(list(nested["columns"]), nested.get("index"), data)
    if keys := _outcomes_in(nested):  # Programs leave out an outcome that never came.
        return [["", *keys], *([basis, *(content[basis].get(key, 0) for key in keys)] for basis in nested)]
    if (
        len(nested) > 1
        and all(isinstance(value, Mapping) for value in nested.values())
        and len({frozenset(value) for value in nested.values()}) == 1
    ):
        header, *rows = _rows(path, list(nested.values()), depth - 1)
        if _is_an_index(header):
            return _with_index(list(nested), list(map(int, header)), [list(each) for each in zip(*rows, strict=True)])
        return [["", *header], *([key, *row] for key, row in zip(nested, rows, strict=True))]
    flat = {key: value for key, value in nested.items() if isinstance(value, list) and all(map(_is_cell, value))}
    tables = [key for key, value in nested.items() if key not in flat and not _is_about(value)]
    if flat and not tables:
        size = max(Counter(map(len, flat.values())).items(), key=lambda each: each[::-1])[0]
        columns = {key: value for key, value in flat.items() if len(value) == size}
        if len(columns) < len(flat):
            lengths = ", ".join(f"{key[:30]} has {len(value)}" for key, value in list(flat.items())[:10])
            raise SeveralTables(f"The lists in {path} differ in length: {lengths}.", flat)
        check_size(path, 8 * size * len(content))
        return [[*columns, *lone], *([*row, *lone.values()] for row in zip(*columns.values(), strict=True))]
    if len(tables) != 1:
        raise SeveralTables(f"{path} holds several tables: {', '.join(tables or nested)[:200]}.", tables or nested)
    rows = list(_rows(path, nested[tables[0]], depth - 1))
    if rows and lone and all(isinstance(cell, str) for cell in rows[0]):
        check_size(path, 8 * len(rows) * len(lone))
        return [[*rows[0], *lone], *([*row, *lone.values()] for row in rows[1:])]
    return rows


def _with_index(columns: list[Any], index: Any, data: list[list[Any]]) -> list[list[Any]]:
    """pandas' index may number the rows or hold their settings, so it is a column for the counts to judge.

    It goes last, so that a flag's column numbers are the file's, unless it labels the rows or is a grid's side.
    """
    if list(map(str, columns)) == list(map(str, range(len(columns)))):  # pandas numbers columns that have no names.
        columns = [f"column {n + 1}" for n in range(len(columns))]
    if not isinstance(index, list) or len(index) != len(data) or any(len(row) != len(columns) for row in data):
        return [columns, *data]
    rows = zip(index, data, strict=True)
    is_grid_of_angles = len(columns) > 2 and all(is_numeric(str(each)) for each in columns)
    if is_grid_of_angles or any(isinstance(each, str) for each in index):
        return [["", *columns], *([name, *row] for name, row in rows)]
    return [[*columns, INDEX], *([*row, name] for name, row in rows)]


def _outcomes_in(bases: dict[str, Any]) -> list[str]:
    """Return the outcomes, such as 01, if every value is a mapping of outcomes to their counts."""
    if not all(isinstance(value, Mapping) for value in bases.values()):
        return []
    keys = sorted({str(key) for value in bases.values() for key in value})
    are_bits = len({len(key) for key in keys}) == 1 and not "".join(keys).strip("01")
    return keys if are_bits and len(keys) <= 16 and len(bases) > 2 else []


def _is_about(value: Any) -> bool:
    """Tell a few facts, such as the sample and the date, from a table."""
    return (
        isinstance(value, Mapping)
        and all(map(_is_cell, value.values()))
        and sum(isinstance(each, int | float) for each in value.values()) < 4
    )


def _is_cell(value: Any) -> bool:
    if isinstance(value, list) and len(value) == 2 and all(isinstance(each, str) and len(each) < 5 for each in value):
        return not any(map(str.isdecimal, value))  # a label for each photon
    return not isinstance(value, list | tuple | Mapping) and np.ndim(value) == 0


def _plain(path: Path, value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        return list(value) if isinstance(value, tuple) else value
    if math.prod(max(size, 1) for size in value.shape) > MAX_CELLS:
        raise InputError(f"{path} has more than the limit of {MAX_CELLS} cells.")
    fields: Any = value
    return {name: fields[name] for name in value.dtype.names} if value.dtype.names else value.tolist()


def _cells(row: list[Any]) -> list[str]:
    """Rows of plain numbers are most of any large file, so they take the short way."""
    kinds = set(map(type, row))
    if kinds == {int}:
        return list(map(str, row))
    if kinds == {float} and min(map(len, cells := list(map(repr, row)))) > len("-123.456"):
        return cells
    return list(map(_cell, row))


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        text = "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
        return text + "0" * (text[-4:-3] == "." and "e" not in text)  # 1.234 could pass for thousands.
    if isinstance(value, list | tuple) and len(value) == 2 and all(isinstance(each, str) for each in value):
        return ",".join(value)  # a label for each photon
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").strip()
    return "" if value is None else "…" if isinstance(value, list | tuple | Mapping) else str(value).strip()
