"""A routine's outcome as tables, a figure and a page."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

from labctl.records.entries import Ledger
from labctl.records.routines import BellTest, Fringes, RoutineResult, Sweep
from labctl.views import formatting
from labctl.views.pages import page

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def value_rows(found: RoutineResult) -> list[list[str]]:
    """Return the figures that the finding's sentence leaves out, under a row of headings."""
    if isinstance(found, Fringes) and found.visibility:
        rows = [["Photon A", "Visibility", "Without accidentals", "Maximum at"]]
        for name, raw in found.visibility.items():
            net = found.net_visibility.get(name)
            cells = [
                formatting.with_error(raw, found.errors.visibility[name]),
                "" if net is None else formatting.with_error(net, found.errors.net_visibility[name]),
            ]
            rows.append([name, *cells, f"{found.maximum_deg[name]:.1f}°"])
        return rows
    if isinstance(found, BellTest):
        rows = [["Quantity", "Value"], [f"S of a perfect {found.state}", f"{found.expected_s:.4f}"]]
        if found.net_s is not None:
            rows.append(["S without accidentals", formatting.with_error(found.net_s, found.errors.net_s)])
        return rows + [
            [f"{name} (H − V, D − A, R − L)", " ".join(f"{x:+.3f}" for x in vector)]
            for name, vector in found.settings.items()
        ]
    if isinstance(found, Sweep) and found.results and found.curves:
        columns = [
            [formatting.with_error(y, error or None) for y, error in zip(each.y, each.error, strict=True)]
            for each in found.curves
        ]
        rows = [[f"{x:g}", *cells] for x, *cells in zip(found.curves[0].x, *columns, strict=True)]
        return [[found.x_label, *(each.name for each in found.curves)], *rows]
    return []


def routine_text(found: RoutineResult) -> str:
    assumed = [f"Assumed: {text}" for text in found.get("assumptions", ())]
    return formatting.paragraphs(
        formatting.heading(f"{found.source}: {found.routine}", found.origin),
        found.finding,
        formatting.table(value_rows(found)),
        formatting.remarks(found.warnings, [*assumed, *found.notes]),
    )


def point_rows(ledger: Ledger, origin: str) -> list[list[Any]]:
    """Return every outcome of every point with the positions that were read back, under a row of headings."""
    points = [point for point in ledger.points.values() if point.step.purpose != "probe"]
    axes = list(points[0].read_back) if points else []
    # The first heading is not "projector", so that nobody takes a sweep's table for one tomography.
    rows: list[list[Any]] = [
        ["step", "aimed_at", *axes, "pair", "counts", "seconds", "singles_a", "singles_b", "origin"]
    ]
    for point in points:
        for each in point.reading.outcomes:
            where = [point.step.id, point.step.projector, *map(point.read_back.get, axes)]
            rows.append([*where, each.pair, each.coincidences, point.seconds, each.singles_a, each.singles_b, origin])
    return rows


def draw_curves(found: RoutineResult, figure: "Figure") -> None:
    from labctl.views.drawing import BLUE, GREEN, ORANGE, PURPLE  # matplotlib is slow to import

    axes = figure.add_axes((0.11, 0.15, 0.87, 0.73))
    for curve, colour in zip(found.curves, cycle((BLUE, ORANGE, GREEN, PURPLE))):
        axes.errorbar(curve.x, curve.y, curve.error, fmt="o", ms=3.5, lw=0.8, color=colour, label=curve.name)
        axes.plot(curve.fitted_x, curve.fitted_y, color=colour, lw=1)
    axes.set(xlabel=found.x_label, ylabel=found.y_label)
    if isinstance(found, BellTest):
        axes.axhline(0, color="#cccccc", lw=0.8)
        axes.set(xticks=[1, 2, 3, 4], xlim=(0.5, 4.5), ylim=(-1.05, 1.05))
    elif len(found.curves) > 1:
        axes.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1))


def routine_page(found: RoutineResult, details: Mapping[str, str]) -> str:
    from labctl.views.drawing import data_url

    return page(
        "routine.html",
        title=f"{found.source}: {found.routine}",
        caution=formatting.caution(found.origin),
        found=found,
        rows=value_rows(found),
        image=found.curves and data_url(partial(draw_curves, found), found.origin),
        details=details,
    )
