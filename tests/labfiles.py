"""One tomography's counts, and ways to save a table as labs do and to read it back."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import KET, ROOT, drawn_counts, noisy
from labtables import ALL_36, save_table

import labctl

HARD, NOISY = (ROOT / "tests" / "data" / "lab-files" / name for name in ("hard", "noisy"))
RHO = noisy(KET, 0.1)
COUNTS = {label: drawn_counts(RHO, 2e4, np.random.default_rng(0))[label] for label in ALL_36}
EXPECTED = labctl.reconstruct(COUNTS, resamples=0).rho
STEADY = np.random.default_rng(1).poisson(3e5, 36)
BASES = ("HV", "DA", "RL")
BY_BASIS = [[a[0] + b[0], *(COUNTS[x + y] for x, y in product(a, b))] for a, b in product(BASES, BASES)]


def read(name="table.csv", flags=None, **columns):
    return labctl.reconstruct(save_table(name, columns, columns.values()), resamples=0, **(flags or {}))


def refusal(source, **flags):
    with pytest.raises(labctl.InputError) as raised:
        labctl.analyse(source, resamples=0, report=False, **flags)
    return str(raised.value)


def workbook(cells, **sheets):
    book = openpyxl.Workbook()
    for sheet, rows in [(book.active, cells), *((book.create_sheet(name), each) for name, each in sheets.items())]:
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def curve(name="curve.csv", flags=None, above="", **columns):
    path = save_table(name, columns, columns.values())
    path.write_text(above + path.read_text(encoding="utf-8"), encoding="utf-8")
    return labctl.analyse(path, report=False, **(flags or {}))


def grid_rows(label=str):
    return [["", *map(label, "HVDARL")], *([label(a), *(COUNTS[a + b] for b in "HVDARL")] for a in "HVDARL")]


def transposed(rows):
    return [list(each) for each in zip(*rows, strict=True)]


def as_json(content):
    Path("table.json").write_text(json.dumps(content))
    return "table.json"


def saved_arrays(**arrays):
    np.savez("table.npz", **arrays)
    return "table.npz"
