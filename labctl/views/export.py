"""A result and its counts in the formats that other programs read."""

import io
import json
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any, cast

import numpy as np

from labctl.errors import InputError, LabctlError
from labctl.records.countsfile import counts_table, csv_text
from labctl.records.dataset import TUNED_FRAME, Dataset
from labctl.records.modelcolumns import model_columns
from labctl.records.result import Result
from labctl.tomography import states
from labctl.tomography.accidentals import accidentals
from labctl.tomography.measurements import Measurements
from labctl.tomography.measures import MEASURES
from labctl.tomography.operators import Array, basis_of, density, space, to_coordinates, to_matrix
from labctl.views.verdicts import METHOD_NAMES

SUFFIXES = {
    ".csv": "csv",
    ".json": "json",
    ".npz": "npz",
    ".mat": "mat",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".tex": "latex",
    ".txt": "kwiat",
}
_MOST_LEAK = 0.05  # of a row's operator. With more, a Kwiat file would only repeat the state that labctl has found.


def _csv(dataset: Dataset, result: Result) -> str:
    assert result.rho is not None
    frame = {"basis": TUNED_FRAME} if result.in_frame else {}
    rows: list[tuple[Any, ...]] = [("row", "column", "real", "imag", "real_error", "imag_error", *frame, "origin")]
    names = basis_of(result.rho)
    for row, column in product(range(len(names)), repeat=2):
        value, error = (complex(result.rho[row, column]), result.errors and complex(result.errors.rho[row, column]))
        errors = (error.real, error.imag) if isinstance(error, complex) else (None, None)
        rows.append((names[row], names[column], value.real, value.imag, *errors, *frame.values(), result.origin))
    return csv_text(rows)


def _in_frame(result: Result) -> str:
    return f", in a {TUNED_FRAME}" if result.in_frame else ""


def _arrays(dataset: Dataset, result: Result) -> dict[str, Any]:
    rows, errors = dataset.rows, dict(result.errors or {})
    return {
        "format": "labctl-export",
        "version": 1,
        "origin": result.origin,
        "result_json": json.dumps(result.to_json()),
        "basis": list(space(rows.photons).states),
        **({} if result.rho is None else {"rho": result.rho}),
        "projectors": list(rows.labels),
        "operators": to_matrix(rows.operators),
        **{name: getattr(rows, name) for name in ("counts", "seconds", "efficiency", "background")},
        **{name: cells for name, cells in model_columns(dataset).items() if cells},
        **{name: value for name in MEASURES if (value := getattr(result, name)) is not None},
        **{f"{name}_error": error for name, error in errors.items()},
    }


def _npz(arrays: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return file.getvalue()


def _mat(arrays: dict[str, Any]) -> bytes:
    from scipy.io import savemat  # slow to import

    file = io.BytesIO()
    # A list of texts becomes a cell array.
    cells = {
        name: np.array(each, object)
        for name, each in arrays.items()
        if isinstance(each, list) and each and isinstance(each[0], str)
    }
    savemat(cast(Any, file), arrays | cells, do_compression=True, long_field_names=True)
    return file.getvalue()


def _hdf5(arrays: dict[str, Any]) -> bytes:
    try:
        import h5py  # an optional extra
    except ImportError:
        raise LabctlError("Writing HDF5 needs h5py. Install it with: pip install h5py") from None
    file = io.BytesIO()
    with h5py.File(file, "w") as store:
        for name, value in arrays.items():
            store[name] = value
    return file.getvalue()


_STORES = {"npz": _npz, "mat": _mat, "hdf5": _hdf5}


def routine_export(kind: str, result: dict[str, Any], rows: list[list[Any]]) -> str | bytes:
    """Write the table, under its headings, or the result of a run that is not one tomography."""
    if kind in ("csv", "counts"):
        return csv_text(rows)
    text = json.dumps(result, indent=1) + "\n"
    if kind == "json":
        return text
    if kind not in _STORES:
        raise InputError(f"This run has no one matrix. Export it as csv, json, {', '.join(_STORES)}.")
    columns = {name: [np.nan if cell is None else cell for cell in cells] for name, *cells in zip(*rows, strict=True)}
    return _STORES[kind](columns | {"format": "labctl-routine-export", "version": 1, "result_json": text})


def _latex(dataset: Dataset, result: Result) -> str:
    assert result.rho is not None
    rounded = result.rho.round(3) + 0.0
    lines = [" & ".join(f"{z.real:.3f}{z.imag:+.3f}i" if z.imag else f"{z.real:.3f}" for z in row) for row in rounded]
    basis = ", ".join(basis_of(rounded))
    about = (
        f"% {result.origin} data, {result.protocol}, {METHOD_NAMES[result.method]}. Basis {basis}{_in_frame(result)}."
    )
    return about + "\n\\rho = \\begin{pmatrix}\n  " + " \\\\\n  ".join(lines) + "\n\\end{pmatrix}\n"


def _kwiat(dataset: Dataset, result: Result) -> str:
    """Write the text form. That library knows only product projectors, and ignores unequal times."""
    rows = dataset.rows.take(~dataset.rows.bell)
    if not len(rows.counts) or rows.what_is_missing(dataset.right_circular):
        raise InputError(
            "A Kwiat file holds only product projectors, and those of this source do not determine the state. "
            "Measure the standard or jkmw protocol for it, or export another format."
        )
    rows, kets = _as_kets(rows, result)
    singles = np.zeros((len(rows.counts), 2))
    if dataset.singles is not None:
        singles = np.nan_to_num(dataset.singles[~dataset.rows.bell])
    # It works the background out from the singles and a whole number of ns, so the singles must give ours.
    longest_s, per_ns = rows.seconds.max(), accidentals(singles[:, 0], singles[:, 1], rows.seconds, 1)
    window_ns = round(rows.background.sum() / per_ns.sum()) if per_ns.sum() else 0
    if np.allclose(per_ns * window_ns, rows.background):
        singles = singles * np.sqrt(longest_s / rows.seconds)[:, None]
    else:
        window_ns, singles = 1, np.sqrt(rows.background / accidentals(1, 1, longest_s, 1))[:, None] * [1, 1]
    table = [
        [f"{number:.10g}" for number in (longest_s, *pair, counts)] + _amplitudes(ket)
        for pair, counts, ket in zip(singles, rows.counts, kets, strict=True)
    ]
    intensity = rows.exposure / rows.exposure.max()
    settings = {
        "NQubits": 2,
        "NDetectors": 1,
        "Crosstalk": "[[1,0,0,0],[0,1,0,0],[0,0,1,0],[0,0,0,1]]",
        "DoDriftCorrection": "no",
        "DoAccidentalCorrection": "yes" if window_ns else "no",
        "Window": window_ns,
    }
    # That library fails on a line without an equals sign, even a comment.
    lines = [f"# origin = {result.origin}, written by labctl without {int(dataset.rows.bell.sum())} Bell rows"]
    lines[0] += _in_frame(result)
    lines += [f"conf['{key}'] = {value}" for key, value in settings.items()]
    lines.append("tomo_input = np.array([" + ",".join(f"[{','.join(row)}]" for row in table) + "])")
    lines.append("intensity = np.array([" + ",".join(f"{factor:.10g}" for factor in intensity) + "])")
    return "\n".join(lines) + "\n"


def _as_kets(rows: Measurements, result: Result) -> tuple[Measurements, Array]:
    """Return each row's ket. What a calibrated cube leaks besides, for the result's state, goes into the background.

    An operator is E = share · |ket⟩⟨ket| + leak, so the leak counts rate · exposure · tr((E − share · |ket⟩⟨ket|) ρ).
    """
    weights, vectors = np.linalg.eigh(to_matrix(rows.operators))
    share, kets = weights[:, -1], vectors[:, :, -1]
    if share.min() > 1 - 1e-6:
        return rows, kets
    if share.min() < 1 - _MOST_LEAK or result.rho is None:
        raise InputError("These rows include crosstalk, which cannot be written back as kets. Export another format.")
    state = to_coordinates(result.rho)
    whole, of_ket = rows.design @ state, rows.exposure * share * (to_coordinates(density(kets)) @ state)
    rate_hz = (rows.counts - rows.background).sum() / whole.sum()
    leaked = rate_hz * np.maximum(whole - of_ket, 0)
    return replace(rows, efficiency=rows.efficiency * share, background=rows.background + leaked), kets


def _amplitudes(ket: Array) -> list[str]:
    _, first, second = states.schmidt(ket)
    # That library takes the H amplitude to be real.
    photons = [
        each * np.exp(-1j * np.angle(each[0] if abs(each[0]) > 1e-9 else each[1])) for each in (first[0], second[0])
    ]
    return [
        f"{z.real:.10g}{z.imag:+.10g}j" if z.imag else f"{z.real:.10g}" for z in np.concatenate(photons).round(10) + 0.0
    ]


WRITERS: dict[str, Callable[[Dataset, Result], str | bytes]] = {
    "csv": _csv,
    "counts": lambda dataset, result: counts_table(dataset),
    "json": lambda dataset, result: json.dumps(result.to_json(), indent=1) + "\n",
    "npz": lambda dataset, result: _npz(_arrays(dataset, result)),
    "mat": lambda dataset, result: _mat(_arrays(dataset, result)),
    "hdf5": lambda dataset, result: _hdf5(_arrays(dataset, result)),
    "latex": _latex,
    "kwiat": _kwiat,
}
