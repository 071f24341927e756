"""Pages and exports of counts that are already taken, and the live page of those being taken."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

from labctl.analysis.datasets import calibration_for
from labctl.analysis.estimate import RESAMPLES, FitSettings, Undetermined, as_fitted, without_state
from labctl.analysis.runs import RunModel
from labctl.arguments import public
from labctl.errors import InputError, choose
from labctl.files.durable import write_file
from labctl.records.calibrationfile import load_calibration
from labctl.records.dataset import Dataset
from labctl.records.result import Result
from labctl.records.routines import RoutineResult
from labctl.records.runfolder import RunFolder
from labctl.routines.stored import findings_of
from labctl.views.routines import draw_curves, point_rows, routine_page
from labctl.workflows import reconstruction
from labctl.workflows.reconstruction import Columns, TargetName


@public
def report(
    source: str | Path,
    *,
    out: str | Path | None = None,
    figures: str | Path | None = None,
    protocol: str | None = None,
    method: str = "mle",
    target: TargetName | None = None,
    right_circular: str = "H-iV",
    bell_ratio: float | str | None = None,
    calibration: str | Path | None = None,
    resamples: int = RESAMPLES,
    seed: int = 0,
    column: Columns | None = None,
    labels: str | None = None,
    window_ns: float | None = None,
    averaged: float | None = None,
    by: str | None = None,
    sheet: str | None = None,
    bench: str | Path | None = None,
) -> Path:
    """Write a self-contained page of a source's result, and return its path. ``figures`` names a folder."""
    from labctl.views import drawing  # matplotlib is slow to import
    from labctl.views.report import report_figures, report_page

    named = Path(re.sub(r"[^\w-]+", "-", Path(source).stem) + "-report.html")
    page = Path(out or (Path(source) / "report.html" if Path(source).is_dir() else named))
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"--out should end in .html, not {page.name}. For PDF, SVG and PNG figures, use --figures DIR."
        )
    drawings: dict[str, drawing.Drawing]
    hints = reconstruction.hints_of(
        column=column, labels=labels, window_ns=window_ns, averaged=averaged, by=by, sheet=sheet, bench=bench
    )
    chosen = reconstruction.options(method, target, resamples, seed)
    if model := _routine(source, calibration):
        found = findings_of(model, ledger := model.folder.ledger(), resamples)
        write_file(page, routine_page(found, model.details(ledger)))
        origin, drawings = found.origin, {"curves": partial(draw_curves, found)}
    else:
        opened = reconstruction.read(source, right_circular, bell_ratio, calibration, hints)
        result = _result(opened, protocol, chosen)
        write_file(page, report_page(opened, result))
        origin, drawings = opened.origin, report_figures(opened, result) if figures else {}
    for (name, figure), kind in product(drawings.items() if figures else (), drawing.FORMATS):
        drawing.save(figure, Path(figures or "") / f"{name}.{kind}", origin)
    return page


@public
def export(
    source: str | Path,
    *,
    out: str | Path,
    format: str | None = None,
    force: bool = False,
    protocol: str | None = None,
    method: str = "mle",
    target: TargetName | None = None,
    right_circular: str = "H-iV",
    bell_ratio: float | str | None = None,
    calibration: str | Path | None = None,
    resamples: int = RESAMPLES,
    seed: int = 0,
    column: Columns | None = None,
    labels: str | None = None,
    window_ns: float | None = None,
    averaged: float | None = None,
    by: str | None = None,
    sheet: str | None = None,
    bench: str | Path | None = None,
) -> Result | RoutineResult:
    """Write a source's matrix or counts for another program, and return the result that was written."""
    from labctl.views.export import SUFFIXES, WRITERS, routine_export

    path = Path(out)
    if not (kind := format or SUFFIXES.get(path.suffix.lower())):
        raise InputError(
            f"The ending of {path.name} names no format. Use one of {' '.join(SUFFIXES)}, or give --format."
        )
    kind = choose("format", kind, WRITERS)
    if path.exists() and (not force or path.resolve() == Path(source).resolve()):
        raise InputError(f"{path} exists. Choose another name" + ("." if force else ", or add --force."))
    hints = reconstruction.hints_of(
        column=column, labels=labels, window_ns=window_ns, averaged=averaged, by=by, sheet=sheet, bench=bench
    )
    chosen = reconstruction.options(method, target, resamples, seed)
    if model := _routine(source, calibration):
        found = findings_of(model, ledger := model.folder.ledger(), resamples)
        write_file(path, routine_export(kind, found, point_rows(ledger, found.origin)))
        return found
    opened = reconstruction.read(source, right_circular, bell_ratio, calibration, hints)
    result = _result(opened, protocol, chosen)
    if (opened.matrix is not None and kind not in ("csv", "json", "latex")) or (
        opened.photons == 1 and kind == "kwiat"
    ):
        raise InputError(f"{opened.name} lacks the two-photon counts that the format {kind} needs.")
    if result.rho is None and kind == "latex":
        raise InputError(result.warnings[0])
    if result.rho is None and kind == "csv":
        kind, result = (
            "counts",
            replace(result, notes=[*result.notes, "There is no matrix, so the file holds the counts."]),
        )
    write_file(path, WRITERS[kind](as_fitted(opened), result))
    return result


def _routine(source: str | Path, calibration: str | Path | None) -> RunModel | None:
    folder = RunFolder(Path(source).expanduser())
    if not (folder.exists and folder.manifest.routine):
        return None
    return RunModel(
        folder, calibration_for(folder, load_calibration(Path(calibration).expanduser())) if calibration else None
    )


def _result(source: Dataset, protocol: str | None, chosen: FitSettings) -> Result:
    """Counts that give no state can still be shown, unless a protocol was asked of them."""
    try:
        return reconstruction.analyse(source, protocol, chosen)
    except Undetermined as refusal:
        if protocol or source.photons == 1 or not len(source.rows.counts):
            raise
        return without_state(source, chosen.method, refusal)


@public
def monitor(
    folder: str | Path, *, host: str = "127.0.0.1", port: int = 8765, say: Callable[[str], None] = print
) -> None:
    """Serve a live page of a run or a campaign until Ctrl-C. ``say`` is told its address."""
    from labctl.live.server import create_server

    server, address = create_server(Path(folder), host, port)
    say(f"Serving {folder} at {address} until Ctrl-C.")
    server.run()
