"""A campaign's summary, as a page and as a table."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from labctl.analysis.comparison import Comparison
from labctl.files.durable import write_output
from labctl.records.answers import Repeats, RunSummary, TuningSummary
from labctl.records.campaignfolder import UPKEEP, CampaignFolder, Logbook
from labctl.records.countsfile import csv_text
from labctl.tomography.measures import LEADING, MEASURES
from labctl.views import formatting, verdicts
from labctl.views.comparisons import draw_discs, draw_ranges
from labctl.views.drawing import BLUE, GREEN, ORANGE, RED, Drawing, data_url, save
from labctl.views.pages import page

_WAITS = {
    "schedule": "Waiting for a start time",
    "dark": "Waiting for light",
    "device": "Waiting for a device",
    "disk": "Waiting for room on the disk",
    "pause": "Paused",
}
_PAPERS_DISCS = ("psi4", "psi7", "psi9", "psi14")


def summary_table(runs: Sequence[RunSummary], origin: str) -> str:
    columns = ["run", "state", "sequence", "status", "folder", "ended_at"]
    columns += [column for name in MEASURES for column in (name, f"{name}_error")]
    columns += [column for column in runs[0] if column not in columns]
    rows: list[list[Any]] = [[*columns, "origin", "report"]]
    for run in runs:
        folder = run.folder and f"runs/{Path(run.folder).name}"
        cells = {**run, "folder": folder}
        report = f"{folder}/report.html" if folder and run.status == "done" else None
        rows.append([*(cells[column] for column in columns), origin, report])
    return csv_text(rows)


def write_page(
    folder: CampaignFolder,
    logbook: Logbook,
    runs: Sequence[RunSummary],
    repeats: Sequence[Repeats],
    tunings: Sequence[TuningSummary],
    comparisons: Sequence[Comparison],
    tally: str,
) -> None:
    queue = folder.queue
    drawings: dict[str, Drawing] = {}
    if comparisons:
        shown = [each for each in comparisons if each.target in _PAPERS_DISCS]
        drawings["ranges"] = partial(draw_ranges, comparisons)
        drawings["discs"] = partial(draw_discs, shown if len(shown) == 4 else comparisons[:4])
        for name, drawing in drawings.items():
            save(drawing, folder.path / "figures" / f"{name}.pdf", queue.origin)
    if measured := [run for run in runs if run.rate_hz]:
        drawings["night"] = partial(_draw_night, measured, [each for each in tunings if each.status == "done"])

    def report(place: str) -> str | None:
        return f"{place}/report.html" if (folder.path / place / "report.html").exists() else None

    text = page(
        "summary.html",
        title=f"Campaign {queue.name}",
        caution=formatting.caution(queue.origin),
        tally=tally,
        is_well=went_well(runs, logbook),
        details={"Bench": queue.bench, "Launched": _local(queue.created_at), "Last record": _local(logbook.last_at)},
        runs=[_row(run) | {"report": report(f"runs/{run.run:04d}")} for run in runs],
        upkeep={
            f"{UPKEEP[kind].capitalize()}s": [
                {**each, "at": _local(each["at"]), "report": report(f"{UPKEEP[kind]}s/{each['number'] + 1:04d}")}
                for each in records.values()
            ]
            for kind, records in logbook.upkeep.items()
        },
        repeats=verdicts.repeat_rows(repeats),
        tunings=verdicts.tuning_rows(tunings),
        images={name: data_url(drawing, queue.origin) for name, drawing in drawings.items()},
        events=[(_local(event["at"]), event["text"]) for event in logbook.events],
        times=_times(folder, logbook),
    )
    write_output(folder.path / "summary.html", text)


def went_well(runs: Sequence[RunSummary], logbook: Logbook) -> bool:
    upkeep = (each for records in logbook.upkeep.values() for each in records.values())
    return all(map(_is_well, runs)) and all(each["status"] == "done" for each in upkeep)


def _is_well(run: RunSummary) -> bool:
    return run.status == "done" and run.fit_passed is not False and not (run.reason or run.doubt or run.warning)


def _row(run: RunSummary) -> dict[str, Any]:
    cells = ["" if run[name] is None else formatting.with_error(run[name], run[f"{name}_error"]) for name in LEADING]
    fit = "" if run.fit_passed is None else f"{'passed' if run.fit_passed else 'FAILED'} (p = {run.fit_p_value:.2g})"
    fit += f": {run.fit_cause}" if run.fit_cause else ""
    return {**run, "label": run.label, "cells": cells, "fit": fit}


def _times(folder: CampaignFolder, logbook: Logbook) -> list[list[str]]:
    def total(records: Any, key: str) -> float:
        return float(sum(record.get(key, 0) for record in records.values()))

    spent = {
        "Counting": total(logbook.runs, "counting_s"),
        "Moving": total(logbook.runs, "moving_s"),
        **{
            name: total(logbook.upkeep[kind], "counting_s") + total(logbook.upkeep[kind], "moving_s")
            for kind, name in (
                ("calibration", "Calibrating"),
                ("check", "Checking the calibration"),
                ("tune", "Tuning"),
            )
        },
        **{name: logbook.waited_s[kind] for kind, name in _WAITS.items()},
    }
    began = datetime.fromisoformat(folder.queue.created_at)
    whole_s = (datetime.fromisoformat(logbook.last_at) - began).total_seconds() if logbook.last_at else 0.0
    spent["Checking the light, retaking, or not running"] = max(whole_s - sum(spent.values()), 0)
    shares = ([name, formatting.duration(s), f"{s / sum(spent.values()):.0%}"] for name, s in spent.items() if s >= 0.5)
    return [["Activity", "Time", "Share"], *shares]


def _local(stamp: str | None) -> str:
    return f"{datetime.fromisoformat(stamp):%a %d %b %Y %H:%M:%S}" if stamp else ""


def _draw_night(runs: Sequence[RunSummary], tunings: Sequence[TuningSummary], figure: Figure) -> None:
    times = np.array([datetime.fromisoformat(run["ended_at"]) for run in runs])
    upper = figure.add_axes((0.12, 0.55, 0.86, 0.38))
    lower = figure.add_axes((0.12, 0.14, 0.86, 0.35), sharex=upper)
    fidelity, error, rate = np.array([(run.fidelity, run.fidelity_error, run.rate_hz) for run in runs], float).T
    failed = np.array([run.fit_passed is False for run in runs])
    upper.errorbar(times, fidelity, error, fmt="o", ms=3, lw=0.8, color=BLUE)
    if failed.any():
        upper.plot(times[failed], fidelity[failed], "x", color=RED, ms=7, label="failed the fit test")
    if (doubted := np.array([bool(run.doubt) for run in runs])).any():
        upper.plot(
            times[doubted], fidelity[doubted], "o", color=ORANGE, mfc="none", ms=9, label="in doubt after a check"
        )
    for n, each in enumerate(tunings):
        upper.axvline(datetime.fromisoformat(each.ended_at), color=GREEN, lw=0.8, label=None if n else "tuned")  # type: ignore[arg-type]
    if (failed | doubted).any() or tunings:
        upper.legend(loc="lower left", bbox_to_anchor=(0, 0.95), ncols=3)
    lower.plot(times, rate, "o", ms=3, color=BLUE)
    if len(times) == 1:
        lower.set_xlim(times[0] - timedelta(hours=1), times[0] + timedelta(hours=1))
    locator = AutoDateLocator(tz=times[0].tzinfo)  # type: ignore[no-untyped-call]
    lower.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=times[0].tzinfo))  # type: ignore[no-untyped-call]
    upper.set_ylabel("Fidelity")
    upper.tick_params(labelbottom=False)
    upper.xaxis.offsetText.set_visible(False)
    lower.set(ylabel="Pairs counted/s", xlabel="End of the run")
