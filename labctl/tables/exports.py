"""Reading back what `labctl export` wrote."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labctl.errors import InputError
from labctl.files.durable import check_format
from labctl.records.dataset import IN_FRAME, TUNED_FRAME, Dataset
from labctl.records.modelcolumns import PREFIX, with_model
from labctl.tomography import states
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array, photons_of, to_coordinates

_ORIGINS = ("simulated", "emulated", "replayed", "measured", "published")


def exported(path: Path, content: Any) -> Dataset | None:
    """Return the counts of one of labctl's exports or, if it has none, its matrix. Any other file gives None."""
    try:
        if isinstance(content, str):
            return _matrix_text(path, content)
        kind = str(content.get("format")) if isinstance(content, Mapping) else ""
        if not kind.startswith("labctl-"):
            return None
        if kind not in ("labctl-export", "labctl-result"):
            raise InputError(f"{path} is a {kind} file, which holds no one state.")
        check_format(path, {"format": kind, "version": int(content["version"])}, kind, 1)
        if kind == "labctl-export":
            return _counts(path, content)
        if content["rho"] is None:
            raise InputError(f"{path} is a result without a matrix.")
        rho = np.array(content["rho"]["real"]) + 1j * np.array(content["rho"]["imag"])
        return _matrix(path, rho, content["origin"], bool(content.get("in_frame")))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(f"{path} looks like one of labctl's exports, but is damaged.") from None


def _counts(path: Path, arrays: Mapping[str, Any]) -> Dataset:
    operators, labels = np.array(arrays["operators"], complex), [str(each) for each in arrays["projectors"]]
    if operators.shape[1:] not in ((2, 2), (4, 4)) or len(operators) != len(labels):
        raise ValueError
    if (photons := photons_of(operators)) == 1:  # Older exports name an imagined second photon too.
        labels = [states.describe(ket) for ket in np.linalg.eigh(operators)[1][:, :, -1]]
    columns: dict[str, Any] = {
        name: np.array(arrays[name], float).reshape(len(labels))
        for name in ("counts", "seconds", "efficiency", "background")
    }
    if not (np.isfinite(operators).all() and all(((each >= 0) & (each < np.inf)).all() for each in columns.values())):
        raise ValueError
    rows = Measurements.of(labels, photons=photons, operators=to_coordinates(operators), **columns)
    note = "The export gives each row's operator, so no handedness was assumed."
    dataset = Dataset(str(path), rows, _origin(arrays["origin"]), (note,), layout="a labctl export")
    model = {name: np.ravel(cells).tolist() for name, cells in arrays.items() if name.startswith(PREFIX)}
    if any(len(cells) != len(labels) for cells in model.values()):
        raise ValueError
    return with_model(dataset, model) if model else dataset


def _matrix_text(path: Path, text: str) -> Dataset | None:
    if re.match(r"row[,;]column[,;]real[,;]imag", text):
        rows = [line.split(text[3]) for line in text.split("\n")[1:] if line.strip()]
        values = {(row[0], row[1]): complex(*(float(cell.replace(",", ".")) for cell in row[2:4])) for row in rows}
        names = sorted({name for name, _ in values})
        rho = np.array([[values[row, column] for column in names] for row in names])
        return _matrix(path, rho, rows[0][-1], TUNED_FRAME in text)
    if found := re.search(r"\\rho = \\begin\{pmatrix\}([^{]*)\\end", text[:5000]):
        cells = [
            [complex(cell.strip().replace("i", "j")) for cell in line.split("&")] for line in found[1].split("\\\\")
        ]
        return _matrix(path, np.array(cells), text.split()[1], TUNED_FRAME in text)
    return None


def _matrix(path: Path, rho: Array, origin: Any, in_frame: bool) -> Dataset:
    rho = states.checked_matrix(rho, str(path))
    note = "The file holds a matrix and no counts, so there are no error bars and no fit test."
    return Dataset(
        str(path),
        Measurements.of([], [], photons=photons_of(rho)),
        _origin(origin),
        (note, *[IN_FRAME] * in_frame),
        in_frame=in_frame,
        layout="a stored matrix",
        matrix=rho,
    )


def _origin(stored: Any) -> str:
    return str(stored) if str(stored) in _ORIGINS else "imported"
