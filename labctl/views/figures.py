"""Figures of one reconstruction."""

from functools import partial
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from labctl.records.dataset import TUNED_FRAME, Dataset
from labctl.records.result import Result
from labctl.tomography.measures import stokes
from labctl.tomography.operators import TWO_PHOTONS, Array
from labctl.views.drawing import BLUE, GREY, ORANGE, RED, Drawing

_MOST_LABELS = 60
_MOST_ROWS = 3000  # drawn; beyond this, every n-th
_ROW_AXIS, _COLUMN_AXIS = np.array([-0.55, -0.42]), np.array([0.9, -0.2])  # on the page
# Of the Poincaré sphere. Rows: to the right, up, and toward the reader. Columns: D, L and H.
VIEW = np.array([[0.848, 0.0, -0.530], [-0.181, 0.940, -0.290], [0.498, 0.342, 0.797]])


def figures_of(dataset: Dataset, result: Result) -> dict[str, Drawing]:
    found: dict[str, Drawing] = {}
    if result.rho is not None:
        found["matrix"] = partial(draw_matrix, result.rho, in_frame=result.in_frame)
    if len(dataset.rows.counts):
        found["counts"] = partial(draw_counts, dataset, result)
    if result.drift:
        found["drift"] = partial(draw_drift, result)
    return found


def draw_matrix(rho: Array, figure: Figure, in_frame: bool = False) -> None:
    if len(rho) == 2:
        _draw_photon(rho, figure)
        return
    top = min(np.ceil(4 * np.abs(rho).max() - 0.04) / 4, 1e6)
    bottom = -np.ceil(4 * max(-min(rho.real.min(), rho.imag.min()), 0) - 0.04) / 4
    for n, (title, values) in enumerate((("Re ρ", rho.real), ("Im ρ", rho.imag))):
        axes = figure.add_axes((0.01 + 0.5 * n, 0.01, 0.48, 0.9))
        _bars(axes, values, bottom, top)
        axes.set_title(f"{title}, {TUNED_FRAME}" if in_frame else title)


def _bars(axes: Axes, values: Array, bottom: float, top: float) -> None:
    """Draw the bars back to front. Matplotlib's own 3D axes sort faces wrongly when bars hang below zero."""
    scale = 2.6 / max(top - bottom, 0.5)

    def page(row: float, column: float, height: float = 0.0) -> tuple[float, float]:
        x, y = row * _ROW_AXIS + column * _COLUMN_AXIS
        return x, y + scale * height

    ticks = np.arange(bottom, top + 0.01, 0.25 if top - bottom < 1.3 else (top - bottom) / 4)
    walls = [[page(4, 0, z), page(0, 0, z), page(0, 4, z)] for z in ticks]
    floor = [line for n in range(5) for line in ([page(n, 0), page(n, 4)], [page(0, n), page(4, n)])]
    posts = [[page(*corner, bottom), page(*corner, top)] for corner in ((4, 0), (0, 0), (0, 4))]
    axes.add_collection(LineCollection([*walls, *floor, *posts], colors="#c8c8c8", linewidths=0.5, zorder=0))
    faces, colours = [], []
    for row, column in product(range(4), repeat=2):
        low, high = sorted((0.0, float(values[row, column])))
        back, front, left, right = row + 0.2, row + 0.8, column + 0.2, column + 0.8
        faces += [
            [page(front, left, low), page(front, right, low), page(front, right, high), page(front, left, high)],
            [page(back, right, low), page(front, right, low), page(front, right, high), page(back, right, high)],
            [page(back, left, high), page(back, right, high), page(front, right, high), page(front, left, high)],
        ]
        colour = np.array(to_rgb(BLUE if values[row, column] >= 0 else ORANGE))
        pale = 0.75 * max(1 - (high - low) / 0.04, 0)  # Elements near zero should not catch the eye.
        colours += [shade + (1 - shade) * pale for shade in (colour, 0.75 * colour, 0.4 + 0.6 * colour)]
    axes.add_collection(PolyCollection(faces, facecolors=colours, edgecolors="#333333", linewidths=0.3))
    for z in ticks:
        axes.text(*page(4, -0.1, z), f"{z + 0.0:.2f}", ha="right", va="center", size=8)
    backing = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    for n, name in enumerate(TWO_PHOTONS.states):
        axes.text(*page(4.2, n + 0.5), f"|{name}⟩", ha="center", va="top", size=8, bbox=backing)
        axes.text(*page(n + 0.5, 4.2), f"⟨{name}|", ha="left", va="center", size=8, bbox=backing)
    axes.set(xlim=(-3.0, 4.2), ylim=(min(scale * bottom, -0.4) - 2.5, scale * top + 0.1))
    axes.set_axis_off()


def draw_counts(dataset: Dataset, result: Result, figure: Figure) -> None:
    labels, counts = dataset.rows.labels, dataset.rows.counts
    if result.fit:
        labels = tuple(row.projector for row in result.fit.rows)
        counts = np.array([row.counts for row in result.fit.rows])
    shown = np.arange(0, len(labels), 1 + len(labels) // _MOST_ROWS)
    size = 3 if len(shown) <= _MOST_LABELS else 1
    figure.set_size_inches(7, 4)
    upper = lower = figure.add_axes((0.11, 0.44, 0.87, 0.48) if result.fit else (0.11, 0.18, 0.87, 0.74))
    upper.errorbar(shown, counts[shown], np.sqrt(counts[shown]), fmt="o", ms=size, color=BLUE, lw=0.8, label="counted")
    upper.set(ylabel="Coincidences", xlim=(-1, len(labels)), xticks=[])
    if result.fit:
        expected, residual = np.array([(row.expected, row.residual) for row in result.fit.rows])[shown].T
        upper.plot(shown, expected, "_", ms=3 * size, color=ORANGE, mew=1.5, label="fitted")
        upper.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 0.98))
        lower = figure.add_axes((0.11, 0.18, 0.87, 0.22))
        lower.axhspan(-2, 2, color="#eeeeee")
        lower.vlines(shown, 0, residual, colors=[RED if abs(r) > 3 else GREY for r in residual], lw=size)
        lower.set(ylabel="Residual (σ)", xlim=(-1, len(labels)))
    if len(labels) <= _MOST_LABELS:
        names = [name if len(name) <= 9 else f"row {n + 1}" for n, name in enumerate(labels)]
        lower.set_xticks(shown, names, rotation=90, size=7)
    else:
        lower.set_xticks(np.linspace(0, len(labels) - 1, 6).round())
        lower.set_xlabel("Row")


def draw_drift(result: Result, figure: Figure) -> None:
    assert result.drift
    figure.set_size_inches(7, 2.2)
    axes = figure.add_axes((0.11, 0.22, 0.87, 0.68))
    percent = 100 * np.array(result.drift.relative_rate) - 100
    axes.plot(result.drift.elapsed_s, percent, color=BLUE)
    if result.drift.relative_rate_error:
        band = 100 * np.array(result.drift.relative_rate_error)
        axes.fill_between(result.drift.elapsed_s, percent - band, percent + band, color=BLUE, alpha=0.2, lw=0)
    axes.axhline(0, color=GREY, lw=0.5)
    axes.set(xlabel="Time in the scan (s)", ylabel="Fitted rate, ± 1σ (%)")


def draw_sphere(axes: Axes) -> None:
    turn = np.linspace(0, 2 * np.pi, 200)
    circle: Array = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
    axes.plot(circle[:, 0], circle[:, 1], color=GREY, lw=0.8)
    for shift in range(3):
        x, y, depth = (np.roll(circle, shift, axis=1) @ VIEW.T).T
        axes.plot(x, y, color="#dddddd", lw=0.6, ls=":")
        axes.plot(x, np.where(depth > 0, y, np.nan), color="#bbbbbb", lw=0.6)
    for name, direction in zip("DLHARV", np.vstack([np.eye(3), -np.eye(3)]), strict=True):
        x, y, _ = VIEW @ direction
        outward = 1 + 0.17 / np.hypot(x, y)
        axes.text(outward * x, outward * y, name, ha="center", va="center")
    axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()


def _draw_photon(rho: Array, figure: Figure) -> None:
    axes = figure.add_axes((0.2, 0.02, 0.6, 0.88))
    draw_sphere(axes)
    h, d, r = stokes(rho)
    (x, y, _), (foot_x, foot_y, _) = VIEW @ [d, -r, h], VIEW @ [d, 0, h]
    axes.plot([0, foot_x, x], [0, foot_y, y], ":", color=BLUE, lw=0.8)
    axes.plot([0, x], [0, y], "-o", color=BLUE, markevery=[1])
    axes.set_title("The Poincaré sphere, with L = H + iV on top")
