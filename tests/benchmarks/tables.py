"""Reading other labs' tables: how often rightly, and how quickly."""

import json
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
from helpers import ROOT
from labtables import ALL_36, KINDS, outcome, random_table
from measuring import Figure, in_parallel, seconds

import labctl

LAB_FILES = ROOT / "tests" / "data" / "lab-files"
FIRST_SEED = 1000  # The tests, and the tables by which the rules were made, have lower ones.


def _outcome(kind, flaw, seed):
    return outcome(random_table(seed, kind, flaw))


def random_tables():
    for kind in KINDS:
        for flaw in (0.0, 0.03):
            seeds = range(FIRST_SEED, FIRST_SEED + (1000 if kind == "state" else 250))
            tally = Counter(in_parallel(partial(_outcome, kind, flaw), seeds))
            name = f"Random tables, {kind}, flaws of {flaw:.0%}"
            yield Figure(f"{name}: share read rightly", tally["right"] / len(seeds), least=0.9, note=str(dict(tally)))
            yield Figure(f"{name}: wrong with no warning", tally["wrong"], most=0)


def _analyse(source, **flags):
    with suppress(labctl.InputError):
        labctl.analyse(source, report=False, **flags)


def time_added():
    """A file in no doubt is compared with its counts in a mapping, which no reader touches."""
    clean = LAB_FILES / "noisy" / "clean.csv"
    counts = {row.projector: row.counts for row in labctl.reconstruct(clean).fit.rows}
    by_file, by_mapping = (seconds(partial(_analyse, each, resamples=0), 200) for each in (clean, counts))
    yield Figure("All of reading a file that is in no doubt, milliseconds", 1e3 * (by_file - by_mapping))
    added = []
    for table in (random_table(seed, kind) for kind in KINDS for seed in range(FIRST_SEED, FIRST_SEED + 50)):
        told = seconds(partial(_analyse, table.plain, resamples=0, **table.plain_flags))
        added.append(seconds(partial(_analyse, table.path, resamples=0)) - told)
    yield Figure(
        "Time added to a file in doubt, worst of 200, seconds",
        max(added),
        most=1,
        note=f"median {np.median(added):.3f}",
    )


def _large_files():
    rng = np.random.default_rng(0)

    def lines(rows, columns, between=","):
        return [between.join(map(str, row)) for row in rng.integers(0, 99_999, (rows, columns)).tolist()]

    labelled = [f"{ALL_36[n % 36]},{line}" for n, line in enumerate(lines(99_000, 28))]
    texts = {
        "300,000 columns.csv": lines(4, 300_000),
        "9,000 columns.csv": lines(320, 9000),
        "numbers.txt": lines(99_000, 29, " "),
        "labelled.csv": labelled,
        "a bad last cell.csv": ["projector,counts" + ",z" * 27, *labelled, "HH,x" + ",1" * 27],
        "a log.txt": [" ".join(f"{name} = {n % 997}" for name in "abcdefghijklmnopqr") for n in range(99_000)],
        "rows.json": [json.dumps(rng.integers(0, 9999, (99_000, 29)).tolist())],
        "one list.json": [json.dumps(rng.integers(0, 9, 6_000_000).tolist())],
    }
    for name, content in texts.items():
        Path(name).write_text("\n".join(content))
    np.save("fractions.npy", rng.random((80_000, 30)))
    books = {"a workbook.xlsx": False, "a workbook that does not state its size.xlsx": True}
    for name, is_streamed in books.items():
        book = openpyxl.Workbook(write_only=is_streamed)
        sheet = book.create_sheet()
        for row in rng.integers(0, 999, (28_000, 20)).tolist():
            sheet.append(row)
        book.save(name)
    return [*texts, "fractions.npy", *books]


def refusing():
    labctl.analyse("paper:4", report=False, resamples=0)  # The imports are not the file's doing.
    for name in _large_files():
        yield Figure(f"Refusing {name}, near the limit of size, seconds", seconds(partial(_analyse, name), 3), most=3)


BENCHMARKS = [random_tables, time_added, refusing]
