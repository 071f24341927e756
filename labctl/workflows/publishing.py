"""Pages and exports of counts that are already taken, and the live page of those being taken."""

import re
from collections.abc import Callable
from pathlib import Path

from labctl.analysis.estimate import RESAMPLES, as_fitted
from labctl.errors import InputError, choose
from labctl.files.durable import write_file
from labctl.records.result import Result
from labctl.workflows import analysing


def report(
    source: str | Path,
    *,
    out: str | Path | None = None,
    figures: str | Path | None = None,
    protocol: str | None = None,
    method: str = "mle",
    target: str | None = None,
    right_circular: str = "H-iV",
    bell_ratio: float | str | None = None,
    calibration: str | Path | None = None,
    resamples: int = RESAMPLES,
    seed: int = 0,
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
    opened = analysing.read(source, right_circular, bell_ratio, calibration)
    result = analysing.analyse(opened, protocol, analysing.options(method, target, resamples, seed))
    write_file(page, report_page(opened, result))
    if figures:
        for name, figure in report_figures(opened, result).items():
            for kind in drawing.FORMATS:
                drawing.save(figure, Path(figures) / f"{name}.{kind}", opened.origin)
    return page


def export(
    source: str | Path,
    *,
    out: str | Path,
    format: str | None = None,
    force: bool = False,
    protocol: str | None = None,
    method: str = "mle",
    target: str | None = None,
    right_circular: str = "H-iV",
    bell_ratio: float | str | None = None,
    calibration: str | Path | None = None,
    resamples: int = RESAMPLES,
    seed: int = 0,
) -> Result:
    """Write a source's matrix or counts for another program, and return the result that was written."""
    from labctl.views.export import SUFFIXES, WRITERS

    path = Path(out)
    if not (kind := format or SUFFIXES.get(path.suffix.lower())):
        raise InputError(
            f"The ending of {path.name} names no format. Use one of {' '.join(SUFFIXES)}, or give --format."
        )
    writer = WRITERS[choose("format", kind, WRITERS)]
    if path.exists() and (not force or path.resolve() == Path(source).resolve()):
        raise InputError(f"{path} exists. Choose another name" + ("." if force else ", or add --force."))
    opened = analysing.read(source, right_circular, bell_ratio, calibration)
    result = analysing.analyse(opened, protocol, analysing.options(method, target, resamples, seed))
    write_file(path, writer(as_fitted(opened), result))
    return result


def monitor(
    folder: str | Path, *, host: str = "127.0.0.1", port: int = 8765, say: Callable[[str], None] = print
) -> None:
    """Serve a live page of a run or a campaign until Ctrl-C. ``say`` is told its address."""
    from labctl.views.monitor import create_server

    server, address = create_server(Path(folder), host, port)
    say(f"Serving {folder} at {address} until Ctrl-C.")
    server.run()
