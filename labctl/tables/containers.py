"""The containers other than text: workbooks, JSON, NumPy, MATLAB and HDF5. Nothing in them is run or unpickled."""

import gc
import io
import json
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from labctl.errors import InputError, choose
from labctl.files.text import decode, read_bytes
from labctl.records.dataset import MAX_BYTES, MAX_ROWS
from labctl.tables.grid import MAX_CELLS, Grid, too_many_rows
from labctl.tables.header import is_header
from labctl.tables.hints import Hints
from labctl.tables.nested import check_size, grid_of
from labctl.tables.text import text_grid

_OF_TEXT = (".csv", ".tsv", ".txt", ".dat", ".log", ".lvm", ".asc")
SUFFIXES = (*_OF_TEXT, ".json", ".xlsx", ".npy", ".npz", ".mat", ".h5", ".hdf5")
_FOR_EACH_MEMBER = 5000  # bytes of the limit that a member of an HDF5 file takes, since groups may hold one another
_MATLAB_COMPRESSED = 15


@dataclass(frozen=True, eq=False)
class Container:
    """What `load` has found in a file, or what a script has passed in its place."""

    path: Path
    content: Any
    is_file: bool = False
    _grids: dict[str, Grid] = field(default_factory=dict)

    def grid(self, hints: Hints) -> Grid:
        if (key := hints.as_flags()) not in self._grids:
            if isinstance(self.content, str):
                self._grids[key] = text_grid(self.path, self.content, lambda cells: is_header(cells, hints))
            else:
                self._grids[key] = grid_of(self.path, self.content, hints)
        return self._grids[key]


@contextmanager
def in_one_go() -> Iterator[None]:
    """A large table is millions of cells, and looking among them for cycles takes a quarter of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def load(path: Path, sheet: str | None = None) -> Any:
    """Return a file's text or, if it is of a kind with a structure, its rows, arrays or variables."""
    raw = read_bytes(path, MAX_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):
            if raw.startswith(b"PK\x03\x04"):
                return _archive(path, raw, sheet)
            if raw.startswith(b"\x93NUMPY"):
                return np.load(io.BytesIO(raw), allow_pickle=False)
            if b"\x89HDF" in (raw[:4], raw[512:516]):
                return _hdf5(path, raw)
            if raw.startswith(b"MATLAB 5"):
                return _matlab(path, raw)
    except InputError:
        raise
    except Exception as error:  # Each library has its own ways of saying that a file is damaged.
        cause = "it holds pickled objects. Save numbers or text" if "pickle" in str(error) else str(error)[:200]
        raise InputError(f"{path} cannot be read: {cause.rstrip('.')}.") from None
    text = decode(path, raw)
    if not text.lstrip().startswith(("{", "[")):
        return text
    try:
        return json.loads(_as_one_value(path, text), object_pairs_hook=lambda pairs: _no_repeats(path, pairs))
    except InputError:
        raise
    except json.JSONDecodeError as error:
        if text.lstrip().startswith("[") and path.suffix.lower() != ".json":
            return text  # a title in brackets
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is nested too deeply, or holds too long a number.") from None


def _as_one_value(path: Path, text: str) -> str:
    """Make a list of records that have a line each, as in JSON Lines. Every line keeps its number."""
    if not text.startswith("{"):
        return text
    # A comma goes after each } that is followed by a line which starts with {.
    with_commas, commas = re.subn(r"\}(?=[ \r\n]*\n\{)", "},", text, count=MAX_ROWS)
    if commas == MAX_ROWS:
        raise too_many_rows(path)
    return f"[{with_commas}]" if commas else text


def _no_repeats(path: Path, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, value in pairs if len(found := dict(pairs)) < len(pairs) else ():
        if found[key] != value:
            raise InputError(f"{path} gives {key[:40]!r} twice, with different values.")
    return found


def _archive(path: Path, raw: bytes, sheet: str | None) -> Any:
    entries = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    check_size(path, sum(entry.file_size for entry in entries))  # zipfile reads no more than an entry declares.
    if all(entry.filename.endswith(".npy") for entry in entries):
        return dict(np.load(io.BytesIO(raw), allow_pickle=False))
    if not any(entry.filename.startswith("xl/") for entry in entries):
        raise InputError(f"{path} is an archive or a workbook that labctl cannot read. Save it as .xlsx or CSV.")
    import openpyxl  # slow to import

    sheets, book = {}, openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    wanted = sheet and choose("sheet of this workbook", sheet, book.sheetnames)
    for each in (each for each in book.worksheets if wanted in (None, each.title)):
        each.reset_dimensions()  # Some programs state them wrongly.
        rows, cells = [], 0
        for row in each.iter_rows(values_only=True):
            rows.append(row)
            if (cells := cells + len(row) + 1) > MAX_CELLS:
                raise InputError(f"{path} has more than the limit of {MAX_CELLS} cells.")
        if any(cell is not None for row in rows for cell in row):
            sheets[each.title] = rows
    return sheets


def _matlab(path: Path, raw: bytes) -> Any:
    from scipy.io import loadmat  # slow to import

    at, expanded = 128, 0
    while at + 8 <= len(raw):
        kind, size = struct.unpack_from("<II" if raw[126:128] == b"IM" else ">II", raw, at)
        content = raw[at + 8 : at + 8 + size]
        expanded += len(
            zlib.decompressobj().decompress(content, MAX_BYTES + 1) if kind == _MATLAB_COMPRESSED else content
        )
        check_size(path, expanded)
        at += 8 + size
    file: Any = io.BytesIO(raw)
    variables = loadmat(file, simplify_cells=True)
    own = {name: value for name, value in variables.items() if not name.startswith("__") and name != "None"}
    plain = {name: value for name, value in own.items() if type(value).__name__ != "MatlabOpaque"}
    if "__function_workspace__" in variables and not plain:
        raise InputError(f"{path} holds a table or another object that only MATLAB can open. Save it with writetable.")
    return plain


def _hdf5(path: Path, raw: bytes) -> Any:
    if raw.startswith(b"MATLAB"):
        raise InputError(f"{path} is in MATLAB's format 7.3. Save it with the option -v7.")
    try:
        import h5py  # an optional extra
    except ImportError:
        raise InputError(f"Reading {path} needs h5py. Install it with: pip install h5py") from None
    sizes = []

    def members(group: Any, depth: int) -> dict[str, Any]:
        """Links and external storage would lead to other files, so they are left out."""
        found = {}
        for name in (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)):
            each = group[name]
            sizes.append(getattr(each, "nbytes", 0) + _FOR_EACH_MEMBER)
            check_size(path, sum(sizes))
            if isinstance(each, h5py.Group) and depth and (inner := members(each, depth - 1)):
                found[name] = inner
            elif isinstance(each, h5py.Dataset) and not (each.external or each.is_virtual):
                found[name] = (each.asstr() if h5py.check_string_dtype(each.dtype) else each)[()]
        return found

    with h5py.File(io.BytesIO(raw)) as store:
        return members(store, depth=3)
