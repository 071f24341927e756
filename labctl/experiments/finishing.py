"""What comes to a run later than its counts: its analysis, where the bench is kept busy, and a later check's doubt."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from labctl.analysis.runs import RunModel
from labctl.errors import LabctlError, StorageError
from labctl.experiments.registry import experiment_of
from labctl.records.checkfile import load_checked
from labctl.records.entries import Ledger
from labctl.records.headline import read_result
from labctl.records.journal import Reader, Writer
from labctl.records.runfolder import RunFolder
from labctl.records.vouching import doubt_while_stopped
from labctl.sequencer.engine import Observer


def write_missing(path: Path, report: bool) -> None:
    """Write whatever a finished run or calibration still lacks."""
    if not (path / ("report.html" if report else "result.json")).exists():
        with _sparing_other_runs():
            _write(RunFolder(path), report)


def cast_doubt(run: RunFolder, doubt: str, report: bool) -> None:
    """Add to a finished run what a later check has found, so that its own result warns of it too."""
    with _sparing_other_runs():
        journalled = _journalled(run, doubt)  # This comes first, so that it outlasts damage to the run's other files.
        warning = RunModel(run).about_last_check() or journalled
        if warning not in (read_result(run.path) or {}).get("warnings", ()):
            _write(run, report)


def doubt_on_resuming(run: RunFolder, default_calibration: Path | None) -> str | None:
    """A resumed run keeps the calibration that it began with. Say so, if the bench may have left that behind.

    ``default_calibration`` is the one that the bench file names. The run has used it, unless it was given another.
    """
    path = run.manifest.calibration_path or default_calibration
    # A check or a calibration measures the bench as it is, and the runs inside a user's experiment answer for it.
    if not (run.calibration and path) or run.manifest.kind in ("check", "calibration", "experiment"):
        return None
    with _sparing_other_runs():  # The file may be gone, and the run does not need it.
        now = load_checked(Path(path))
        if now.last_check and now.last_check.found_change and now.last_check != run.calibration.last_check:
            return doubt_while_stopped(now.last_check)
        if now.fingerprint != run.calibration.fingerprint:
            return (
                "It may be wrong: while it was stopped the calibration was changed, and it keeps the one that it began "
                "with. If the bench had changed too, take it again."
            )
    return None


def _journalled(run: RunFolder, doubt: str) -> str:
    """Add a doubt to a run's journal, unless that has one already. Return the one that it has."""
    ledger = Ledger((reader := Reader(run.journal)).new())
    for event in ledger.events:
        if event["kind"] == "doubt":
            return str(event["text"])
    with closing(Writer(reader)) as journal:
        journal.append({"type": "event", "at": ledger.last_at, "kind": "doubt", "text": doubt})
    return doubt


def _write(run: RunFolder, report: bool) -> None:
    if run.ledger().finished:
        experiment_of(run).finish(run, report, Observer())


@contextmanager
def _sparing_other_runs() -> Iterator[None]:
    """Let a run that is damaged, or gives no result, stop nothing else. A full disk concerns them all."""
    try:
        yield
    except StorageError:
        raise
    except LabctlError:
        pass  # A campaign's summary shows the failure or the doubt, and a user's function was told of it.
