"""Pages and exports of counts that are already taken, and the live page of those being taken."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from labctl.analysis.datasets import calibration_for
from labctl.analysis.estimate import FitSettings, Undetermined, without_state
from labctl.analysis.exporting import as_fitted
from labctl.analysis.runs import RunModel
from labctl.errors import InputError, choose
from labctl.experiments.base import Experiment
from labctl.experiments.registry import experiment_of
from labctl.files.durable import write_file
from labctl.flags import Port
from labctl.flags.analysis import ExportOptions, FitOptions, ReportOptions
from labctl.options import options_of, public, takes
from labctl.records.checkfile import load_checked
from labctl.records.dataset import Dataset
from labctl.records.entries import Ledger
from labctl.records.result import Result
from labctl.records.runfolder import RunFolder
from labctl.workflows import reconstruction

_ALWAYS_HEEDED = ("resamples", "seed")


class _Analysed(NamedTuple):
    """A run that is not one tomography."""

    experiment: Experiment[Any]
    run: RunModel
    ledger: Ledger
    result: Any


@takes(ReportOptions)
def report(options: ReportOptions) -> Path:
    """Write a self-contained page of a source's result, and return its path. ``figures`` names a folder."""
    from labctl.views import drawing  # matplotlib is slow to import
    from labctl.views.report import report_figures, report_page

    source, figures = Path(options.source), options.figures
    stem = source.stem if options.group is None else f"{source.stem}-{options.group}"
    named = Path(re.sub(r"[^\w-]+", "-", stem) + "-report.html")
    page = Path(options.out or (source / "report.html" if source.is_dir() else named))
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"--out should end in .html, not {page.name}. For PDF, SVG and PNG figures, use --figures DIR."
        )
    if analysed := _other_run(source, options):
        experiment, run, ledger, result = analysed
        write_file(page, experiment.page(run, ledger, result))
        origin, drawings = run.origin, experiment.figures(result)
    else:
        dataset = reconstruction.read(options.source, options)
        result = _result(dataset, options.protocol, reconstruction.fit_settings(options))
        write_file(page, report_page(dataset, result))
        origin, drawings = dataset.origin, report_figures(dataset, result) if figures else {}
    for (name, figure), kind in product(drawings.items() if figures else (), drawing.FORMATS):
        drawing.save(figure, Path(figures or "") / f"{name}.{kind}", origin)
    return page


@takes(ExportOptions)
def export(options: ExportOptions) -> Result | Any:
    """Write a source's matrix or counts for another program, and return the result that was written."""
    from labctl.views.export import SUFFIXES, WRITERS, routine_export

    source, path = Path(options.source), Path(options.out)
    if not (kind := options.format or SUFFIXES.get(path.suffix.lower())):
        raise InputError(
            f"The ending of {path.name} names no format. Use one of {' '.join(SUFFIXES)}, or give --format."
        )
    kind = choose("format", kind, WRITERS)
    if path.exists() and (not options.force or path.resolve() == source.resolve()):
        raise InputError(f"{path} exists. Choose another name" + ("." if options.force else ", or add --force."))
    if analysed := _other_run(source, options):
        experiment, run, ledger, result = analysed
        write_file(path, routine_export(kind, result.to_json(), experiment.table(run, ledger)))
        return result
    dataset = reconstruction.read(options.source, options)
    result = _result(dataset, options.protocol, reconstruction.fit_settings(options))
    if (dataset.matrix is not None and kind not in ("csv", "json", "latex")) or (
        dataset.photons == 1 and kind == "kwiat"
    ):
        raise InputError(f"{dataset.name} lacks the two-photon counts that the format {kind} needs.")
    if result.rho is None and kind == "latex":
        raise InputError(result.warnings[0])
    if result.rho is None and kind == "csv":
        kind = "counts"
        result = replace(result, notes=[*result.notes, "There is no matrix, so the file holds the counts."])
    write_file(path, WRITERS[kind](as_fitted(dataset), result))
    return result


def _other_run(source: Path, options: FitOptions) -> _Analysed | None:
    """Analyse a run that is not one tomography. Each flag that was given must bear on it."""
    folder = RunFolder(source.expanduser())
    if not folder.exists or folder.manifest.kind == "scan":
        return None
    experiment, newer = experiment_of(folder), None
    heeded = (*experiment.analysis_flags(), *_ALWAYS_HEEDED)
    for name, option in options_of(FitOptions).items():
        value = getattr(options, name)
        is_given = value is not None if option.default is None else value != option.default
        if is_given and name not in heeded:
            raise InputError(
                f"--{name.replace('_', '-')} has no bearing on the {folder.manifest.kind} in {source}. Leave it out."
            )
    if options.calibration:
        newer = calibration_for(folder, load_checked(Path(options.calibration).expanduser()))
    run, ledger = RunModel(folder, newer), folder.ledger()
    return _Analysed(experiment, run, ledger, experiment.analyse(run, ledger, reconstruction.fit_settings(options)))


def _result(dataset: Dataset, protocol: str | None, chosen: FitSettings) -> Result:
    """Counts that give no state can still be shown, unless a protocol was asked of them."""
    try:
        return reconstruction.analyse(dataset, protocol, chosen)
    except Undetermined as refusal:
        if protocol or dataset.photons == 1 or not len(dataset.rows.counts):
            raise
        return without_state(dataset, chosen.method, refusal)


@public
def monitor(
    folder: str | Path, *, host: str = "127.0.0.1", port: Port = 8765, say: Callable[[str], None] = print
) -> None:
    """Serve a live page of a run or a campaign until Ctrl-C. ``say`` is told its address."""
    from labctl.live.server import create_server

    server, address = create_server(Path(folder), host, port)
    say(f"Serving {folder} at {address} until Ctrl-C.")
    server.run()
