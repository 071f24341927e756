"""Writing count tables, and any other CSV that a spreadsheet may open."""

import csv
import io
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from labctl.records.dataset import Dataset
from labctl.tomography import states
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array, to_matrix

COLUMNS = ("projector", "counts", "seconds", "singles_a", "singles_b", "efficiency", "background", "origin")


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, str):
        # The apostrophe keeps a spreadsheet from running text as a formula.
        return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.15g}" if value.is_integer() else f"{value:.10g}"
    return "" if value is None else str(value)


def counts_table(dataset: Dataset) -> str:
    """Write a source's rows with R = H-iV, whichever handedness they were read with."""
    rows, labels = dataset.rows, list(dataset.rows.labels)
    if dataset.right_circular == "H+iV":
        labels = [states.describe(ket) for ket in np.linalg.eigh(to_matrix(rows.operators))[1][:, :, -1]]
    if dataset.photons == 1:  # The second letter is only a stand-in.
        labels = [label[0] if len(label) == 2 else label for label in labels]
    singles = np.full((len(labels), 2), np.nan) if dataset.singles is None else dataset.singles
    return csv_text([COLUMNS]) + counts_lines(replace(rows, labels=tuple(labels)), singles, dataset.origin)


def counts_lines(rows: Measurements, singles: Array, origin: str) -> str:
    numbers = np.column_stack([rows.counts, rows.seconds, singles, rows.efficiency, rows.background]).tolist()
    return csv_text([label, *row, origin] for label, row in zip(rows.labels, numbers, strict=True))
