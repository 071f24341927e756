"""The page of a calibration: its verdict, the bench's values, and each part's data with the fit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from labctl.analysis.runs import RunModel
from labctl.records.calibrationfile import Calibration
from labctl.records.entries import Ledger, Point
from labctl.tomography.mle import residuals
from labctl.views import formatting, verdicts
from labctl.views.calibrationtables import ASIDES, capitalised, value_tables
from labctl.views.calibrationvalues import readings
from labctl.views.calibrationwords import calibration_verdict, flaw_in_words, flaws, is_good, setback
from labctl.views.drawing import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, data_url
from labctl.views.pages import page

_ALSO_SHOWN = ("Notes", "Axes that stood still", "At its start")


def calibration_page(
    run: RunModel, ledger: Ledger, findings: Mapping[str, Mapping[str, Any]], calibration: Calibration
) -> str:
    manifest, parts = run.manifest, {}
    for name, found in findings.items():
        expected = {step: mean for step, mean in found["expected"].items() if ledger.points[step].step.purpose == name}
        points, image = [ledger.points[step] for step in expected], None
        if points:
            image = data_url(partial(_draw, name, points, np.array(list(expected.values()))), manifest.origin)
        elif histograms := found.get("histograms"):
            image = data_url(partial(_draw_histograms, histograms), manifest.origin)
        part = None if found["problem"] else calibration.parts[name]
        parts[name] = {"problem": found["problem"], "image": image, "verdict": part and verdicts.part_verdict(part)}
    seconds = sum(point.seconds + point.motion_s for point in ledger.points.values())
    details = {
        "Started": manifest.created_at,
        "Reference state": manifest.state,
        "Bench time": formatting.duration(seconds),
    }
    details |= {name: text for name, text in run.details(ledger).items() if name in _ALSO_SHOWN}
    title, caution = f"Calibration of {manifest.bench}", formatting.caution(manifest.origin)
    values, errors = readings(calibration, run.folder.bench_file.bench), calibration.errors
    earlier = [f"the {name}" for name in calibration.parts if name not in findings or findings[name]["problem"]]
    raw = [[key, formatting.with_error(value, errors[key] or None)] for key, value in calibration.values.items()]
    return page(
        "calibration.html",
        title=title,
        caution=caution,
        setback=setback(manifest.options.get("what") or list(parts), {n: part["problem"] for n, part in parts.items()}),
        verdict=calibration_verdict(calibration),
        is_good=is_good(calibration),
        warnings=verdicts.calibration_warnings(calibration),
        flaws=[f"{capitalised(flaw_in_words(kind))}." for kind in flaws(values)],
        kept=f"The values of {formatting.listed(earlier)} are from an earlier calibration." if earlier else "",
        sections=value_tables(values),
        asides=ASIDES,
        calibration=calibration,
        parts=parts,
        details=details,
        raw=[["Key", "Value"], *raw],
    )


def _draw(name: str, points: list[Point], expected: Any, figure: Figure) -> None:
    counts, seconds = np.array([(point.reading.coincidences, point.seconds) for point in points]).T
    x, title = np.arange(1.0, len(points) + 1), "Point"
    if name == "dip":
        x, title = np.array([point.read_back["delay"] for point in points]), "Delay stage (mm)"
    upper = figure.add_axes((0.1, 0.39, 0.88, 0.5))
    lower = figure.add_axes((0.1, 0.13, 0.88, 0.22), sharex=upper)
    labels = np.array([point.step.projector for point in points])
    for label, colour in zip(dict.fromkeys(labels.tolist()), (BLUE, GREEN, PURPLE, RED, GREY), strict=False):
        own = labels == label
        rates, errors = counts[own] / seconds[own], np.sqrt(counts[own]) / seconds[own]
        upper.errorbar(x[own], rates, errors, fmt="o", ms=3, lw=0.8, color=colour, label=label)
        if name == "dip":
            order = x[own].argsort()
            upper.plot(x[own][order], (expected / seconds)[own][order], "-", color=colour, lw=0.8)
    if name != "dip":
        upper.plot(x, expected / seconds, "_", color=ORANGE, ms=5, label="fit")
    upper.set(ylabel="Coincidences/s, A-B", ylim=(0, None))
    upper.tick_params(labelbottom=False)
    upper.legend(ncols=6, loc="lower left", bbox_to_anchor=(0, 0.98), columnspacing=1, handletextpad=0.3)
    lower.locator_params(axis="x", integer=name != "dip")
    lower.axhspan(-2, 2, color="#eeeeee")
    lower.vlines(x, 0, residuals(counts, np.maximum(expected, 0.1)), color=GREY, lw=1.5)
    lower.set(xlabel=title, ylabel="Residual (σ)")


def _draw_histograms(histograms: Mapping[str, Mapping[str, Any]], figure: Figure) -> None:
    figure.subplots_adjust(left=0.1, right=0.98, bottom=0.15, top=0.86, wspace=0.3)
    for number, (pair, each) in enumerate(histograms.items()):
        axes, (first, second) = figure.add_subplot(1, len(histograms), number + 1), pair.split("-")
        axes.fill_between(each["later_ns"], each["counts"], step="mid", color=BLUE, lw=0)
        title = f"{pair}: no peak"
        if each["centre_ns"] is not None:
            axes.axvline(each["centre_ns"], color=ORANGE, lw=1)
            title = f"{pair}: {each['centre_ns']:.2f} ns"
        axes.set(title=title, xlabel=f"{second} after {first} (ns)", ylabel="" if number else "Pairs", ylim=(0, None))
