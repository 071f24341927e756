"""Commands that read data."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import labctl
from labctl.cli import options as o
from labctl.cli.app import say, show
from labctl.errors import InputError

Force = Annotated[bool, Option("--force", help="Replace the file if it exists.")]


def reconstruct(
    source: o.Source,
    protocol: o.Protocol = None,
    method: o.Method = "mle",
    target: o.Target = None,
    right_circular: o.RightCircular = "H-iV",
    bell_ratio: o.BellRatio = None,
    calibration: o.Newer = None,
    column: o.Column = None,
    labels: o.Labels = None,
    window_ns: o.WindowNs = None,
    averaged: o.Averaged = None,
    by: o.By = None,
    sheet: o.Sheet = None,
    bench: o.AnglesBench = None,
    resamples: o.Resamples = 500,
    seed: o.FixedSeed = 0,
    as_json: o.Json = False,
) -> None:
    """Reconstruct the state from counts."""
    from labctl.views.formatting import paragraphs
    from labctl.views.terminal import result_text

    result = labctl.reconstruct(
        source,
        protocol=protocol,
        method=method,
        target=target,
        right_circular=right_circular,
        bell_ratio=bell_ratio,
        calibration=calibration,
        column=column,
        labels=labels,
        window_ns=window_ns,
        averaged=averaged,
        by=by,
        sheet=sheet,
        bench=bench,
        resamples=resamples,
        seed=seed,
    )
    if isinstance(result, list):
        show(
            as_json,
            lambda: {"results": [each.to_json() for each in result]},
            lambda: paragraphs(*map(result_text, result)),
        )
    else:
        show(as_json, result.to_json, lambda: result_text(result))


def compare(
    sources: Annotated[list[str], Argument(metavar="SOURCE...", help="As for reconstruct. paper:all is all 17.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="Draw the figure, as .pdf, .svg or .png.")] = None,
    method: o.Method = "linear",
    target: o.Target = None,
    right_circular: o.RightCircular = "H-iV",
    bell_ratio: o.BellRatio = None,
    calibration: o.Newer = None,
    column: o.Column = None,
    labels: o.Labels = None,
    window_ns: o.WindowNs = None,
    averaged: o.Averaged = None,
    by: o.By = None,
    sheet: o.Sheet = None,
    bench: o.AnglesBench = None,
    as_json: o.Json = False,
) -> None:
    """Compare the protocols on the same counts."""
    from labctl.analysis.datasets import each_dataset
    from labctl.views.formatting import paragraphs
    from labctl.views.terminal import comparison_text

    names = each_dataset(sources)
    found = [
        labctl.compare(
            name,
            method=method,
            target=target,
            right_circular=right_circular,
            bell_ratio=bell_ratio,
            calibration=calibration,
            column=column,
            labels=labels,
            window_ns=window_ns,
            averaged=averaged,
            by=by,
            sheet=sheet,
            bench=bench,
        )
        for name in names
    ]
    if not found:
        raise InputError(f"{sources[0]} has no finished run.")
    if out:
        from labctl.views import comparisons, drawing, formatting

        origin = next((each.origin for each in found if formatting.caution(each.origin)), found[0].origin)
        drawing.save(partial(comparisons.draw_ranges if len(found) > 1 else comparisons.draw_discs, found), out, origin)
    ending = (
        f"Figure: {out}"
        if out
        else f"To draw the error {'ranges' if len(found) > 1 else 'discs'}, add: --out figure.pdf"
    )
    show(
        as_json,
        lambda: {"comparisons": [each.to_json() for each in found]} if len(found) > 1 else found[0].to_json(),
        lambda: paragraphs(*map(comparison_text, found), ending),
    )


def self_calibrate(
    sources: Annotated[
        list[str], Argument(metavar="SOURCE...", help="Count files, run folders, a campaign's folder, or paper:all.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The calibration to write. Its page goes beside it.")],
    protocol: o.Protocol = None,
    right_circular: o.RightCircular = "H-iV",
    report: Annotated[bool, Option(help="Draw its page.")] = True,
    as_json: o.Json = False,
) -> None:
    """Learn the analysers from counts that you already have."""
    from labctl.views.terminal import self_calibration_text

    result = labctl.self_calibrate(sources, out=out, protocol=protocol, right_circular=right_circular, report=report)
    show(as_json, lambda: result, lambda: self_calibration_text(result))


def report(
    source: o.Source,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The page. By default it is named after the source.")
    ] = None,
    figures: Annotated[
        Path | None, Option(metavar="DIR", help="Also save each figure here as PDF, SVG and PNG.")
    ] = None,
    protocol: o.Protocol = None,
    method: o.Method = "mle",
    target: o.Target = None,
    right_circular: o.RightCircular = "H-iV",
    bell_ratio: o.BellRatio = None,
    calibration: o.Newer = None,
    column: o.Column = None,
    labels: o.Labels = None,
    window_ns: o.WindowNs = None,
    averaged: o.Averaged = None,
    by: o.By = None,
    sheet: o.Sheet = None,
    bench: o.AnglesBench = None,
    resamples: o.Resamples = 500,
    seed: o.FixedSeed = 0,
) -> None:
    """Write a self-contained page of the result."""
    page = labctl.report(
        source,
        out=out,
        figures=figures,
        protocol=protocol,
        method=method,
        target=target,
        right_circular=right_circular,
        bell_ratio=bell_ratio,
        calibration=calibration,
        column=column,
        labels=labels,
        window_ns=window_ns,
        averaged=averaged,
        by=by,
        sheet=sheet,
        bench=bench,
        resamples=resamples,
        seed=seed,
    )
    say(f"Report: {page}")
    if figures:
        say(f"Figures: {figures}")


def export(
    source: o.Source,
    out: Annotated[
        Path, Option(metavar="FILE", help="Its ending picks the format: .csv .json .npz .mat .h5 .tex .txt")
    ],
    kind: Annotated[
        str | None, Option("--format", metavar="F", help="csv, counts, json, npz, mat, hdf5, latex or kwiat.")
    ] = None,
    force: Force = False,
    protocol: o.Protocol = None,
    method: o.Method = "mle",
    target: o.Target = None,
    right_circular: o.RightCircular = "H-iV",
    bell_ratio: o.BellRatio = None,
    calibration: o.Newer = None,
    column: o.Column = None,
    labels: o.Labels = None,
    window_ns: o.WindowNs = None,
    averaged: o.Averaged = None,
    by: o.By = None,
    sheet: o.Sheet = None,
    bench: o.AnglesBench = None,
    resamples: o.Resamples = 500,
    seed: o.FixedSeed = 0,
) -> None:
    """Write the matrix or the counts for another program."""
    from labctl.views.formatting import remarks

    result = labctl.export(
        source,
        out=out,
        format=kind,
        force=force,
        protocol=protocol,
        method=method,
        target=target,
        right_circular=right_circular,
        bell_ratio=bell_ratio,
        calibration=calibration,
        column=column,
        labels=labels,
        window_ns=window_ns,
        averaged=averaged,
        by=by,
        sheet=sheet,
        bench=bench,
        resamples=resamples,
        seed=seed,
    )
    say("\n".join(filter(None, (remarks(result.warnings, result.notes), f"Written: {out}"))))


def monitor(
    folder: o.Folder,
    host: Annotated[str, Option(metavar="ADDRESS", help="0.0.0.0 lets anyone on the network read it.")] = "127.0.0.1",
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="0 picks a free one.")] = 8765,
) -> None:
    """Serve a live page of a run or a campaign."""
    labctl.monitor(folder, host=host, port=port, say=say)
    raise KeyboardInterrupt  # The server ends only on Ctrl-C, which it swallows.
