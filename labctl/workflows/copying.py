"""Letting counts.csv grow with the journal. It is only a copy, so failing to write it stops nothing."""

from contextlib import suppress
from typing import BinaryIO

from labctl.analysis.runs import RunModel
from labctl.errors import LabctlError
from labctl.files.durable import write_file
from labctl.records.countsfile import counts_lines, counts_table
from labctl.records.entries import Ledger, Point
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Observer
from labctl.sequencer.tally import Tally


class CountsCopy(Observer):
    def __init__(self, folder: RunFolder, ledger: Ledger) -> None:
        self._model, path = RunModel(folder), folder.path / "counts.csv"
        self._table: BinaryIO | None = None
        with suppress(OSError, LabctlError):
            write_file(path, counts_table(self._model.dataset(ledger)), patience_s=0.5)
            self._table = path.open("ab", buffering=0)

    def point(self, point: Point, tally: Tally) -> None:
        if self._table and point.enters_matrix:
            with suppress(OSError):
                self._table.write(counts_lines(*self._model.as_named([point]), self._model.origin).encode())

    def close(self) -> None:
        if self._table:
            self._table.close()
