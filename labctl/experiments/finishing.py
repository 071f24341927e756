"""Analysing a run later than it was taken, as a campaign and a user's experiment do to keep the bench busy."""

from pathlib import Path

from labctl.errors import LabctlError, StorageError
from labctl.experiments.registry import experiment_of
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Observer


def write_missing(path: Path, report: bool) -> None:
    """Write whatever a finished run or calibration still lacks."""
    run = RunFolder(path)
    if (path / ("report.html" if report else "result.json")).exists():
        return
    try:
        if run.ledger().finished:
            experiment_of(run).finish(run, report, Observer())
    except StorageError:
        raise
    except LabctlError:
        pass  # A campaign's summary shows the failure, and a user's function was told of it.
