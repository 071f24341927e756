"""Writing count tables, and any other CSV that a spreadsheet may open."""

import csv
import io
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from labctl.records.dataset import Dataset
from labctl.records.entries import Ledger
from labctl.records.modelcolumns import model_columns
from labctl.tomography import states
from labctl.tomography.operators import to_matrix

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
        return "" if math.isnan(value) else f"{value:.15g}" if value.is_integer() else f"{value:.10g}"
    return "" if value is None else str(value)


def counts_table(dataset: Dataset, has_headings: bool = True) -> str:
    """Write a source's rows with R = H-iV, whichever handedness they were read with. Its effects must be gains."""
    rows, labels, model = dataset.rows, list(dataset.rows.labels), model_columns(dataset)
    if dataset.right_circular == "H+iV":
        labels = [states.describe(ket) for ket in np.linalg.eigh(to_matrix(rows.operators))[1][:, :, -1]]
    singles = np.full((len(labels), 2), np.nan) if dataset.singles is None else dataset.singles
    numbers = np.column_stack([rows.counts, rows.seconds, singles, rows.efficiency, rows.background]).T.tolist()
    lines = zip(labels, *numbers, [dataset.origin] * len(labels), *model.values(), strict=True)
    return csv_text([(*COLUMNS, *model), *lines] if has_headings else lines)


def point_rows(ledger: Ledger, origin: str) -> list[list[Any]]:
    """Return every outcome of every point with the positions that were read back, under a row of headings."""
    axes = list(dict.fromkeys(role for point in ledger.taken for role in point.read_back))
    # The first heading is not "projector", so that nobody takes a sweep's table for one tomography.
    rows: list[list[Any]] = [
        ["step", "aimed_at", *axes, "pair", "counts", "seconds", "singles_a", "singles_b", "origin"]
    ]
    for point in ledger.taken:
        where = [point.step.id, point.step.label or point.step.projector, *map(point.read_back.get, axes)]
        for each in point.reading.outcomes:
            rows.append([*where, each.pair, each.coincidences, point.seconds, each.singles_a, each.singles_b, origin])
    return rows
