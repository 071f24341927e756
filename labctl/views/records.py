"""What a user's own experiment has recorded, as a table and a plot.

The first column of numbers runs along the plot, and each further one gets a panel. If the first two fill a grid, the
further ones are drawn as maps over it.
"""

import json
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from labctl.analysis.shapes import Curve
from labctl.views.formatting import brief, with_error

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

_MOST_SHOWN = 200  # rows
_MOST_PANELS = 6


class RecordTable:
    def __init__(self, records: list[dict[str, Any]]) -> None:
        self.records = records
        self._names = list(dict.fromkeys(name for record in records for name in record))
        self._values = [name for name in self._names if not self._is_error(name)]
        self._numbers = [name for name in self._values if any(_is_number(record.get(name)) for record in records)]
        self.x_label = self._numbers[0] if len(self._numbers) > 1 else "record"

    @cached_property
    def curves(self) -> list[Curve]:
        found = []
        for name in self._numbers[1:] or self._numbers:
            rows = [
                (
                    record.get(self.x_label) if len(self._numbers) > 1 else number,
                    record.get(name),
                    self._error(record, name),
                )
                for number, record in enumerate(self.records, 1)
            ]
            if rows := [row for row in rows if _is_number(row[0]) and _is_number(row[1])]:
                x, y, error = np.array([(x, y, error or 0) for x, y, error in rows], float).T.tolist()
                found.append(Curve(name=name, x=x, y=y, error=error))
        return found

    @property
    def finding(self) -> str:
        count = f"{len(self.records)} record{'s' * (len(self.records) != 1)}"
        if not self.curves:
            return f"{count}."
        last = next((curve for curve in reversed(self.curves) if min(curve.y) < max(curve.y)), self.curves[-1])
        return f"{count}, with {last.name} from {min(last.y):.4g} to {max(last.y):.4g}."

    def cells(self) -> list[list[Any]]:
        """Return every value for a spreadsheet, under a row of headings."""
        rows = [[record.get(name) for name in self._names] for record in self.records]
        return [self._names, *([json.dumps(x) if isinstance(x, list | dict) else x for x in row] for row in rows)]

    def shown(self) -> list[list[str]]:
        """Return the first rows for people, each value with its error."""
        rows = [[self._shown(record, name) for name in self._values] for record in self.records[:_MOST_SHOWN]]
        if len(self.records) > _MOST_SHOWN:
            rows.append([f"and {len(self.records) - _MOST_SHOWN} more", *[""] * (len(self._values) - 1)])
        return [self._values, *rows] if rows else []

    def draw(self, figure: "Figure") -> None:
        from labctl.views.drawing import BLUE

        figure.set_layout_engine("constrained", rect=(0, 0, 1, 0.97))
        if self._is_map:
            self._draw_maps(figure)
            return
        curves = self.curves[-_MOST_PANELS:]
        figure.set_size_inches(7, max(3.4, 1.7 * len(curves)))
        for axes, curve in zip(figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0], curves, strict=True):
            axes.errorbar(curve.x, curve.y, curve.error, fmt="o", ms=3.5, lw=0.8, color=BLUE)
            axes.set_ylabel(curve.name)
        figure.axes[-1].set_xlabel(self.x_label)

    @property
    def _is_map(self) -> bool:
        if len(self._numbers) < 3:
            return False
        places = [tuple(record.get(name) for name in self._numbers[:2]) for record in self.records]
        if not all(_is_number(x) for place in places for x in place) or len(set(places)) < len(places):
            return False
        columns, rows = (len(set(values)) for values in zip(*places, strict=True))
        return min(columns, rows) > 1 and columns * rows < 2 * len(places)

    def _draw_maps(self, figure: "Figure") -> None:
        across, up, *shown = self._numbers
        x, y = (sorted({record[name] for record in self.records}) for name in (across, up))
        shown = shown[-_MOST_PANELS:]
        figure.set_size_inches(7, 3.4 * len(shown))
        for axes, name in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
            grid = np.full((len(y), len(x)), np.nan)
            for record in self.records:
                if _is_number(record.get(name)):
                    grid[y.index(record[up]), x.index(record[across])] = record[name]
            figure.colorbar(axes.pcolormesh(x, y, grid, shading="nearest"), label=name)
            axes.set(xlabel=across, ylabel=up)

    def _is_error(self, name: str) -> bool:
        return name.endswith("_error") and name.removesuffix("_error") in self._names

    @staticmethod
    def _error(record: dict[str, Any], name: str) -> float | None:
        error: Any = record.get(f"{name}_error")
        return abs(error) if _is_number(error) else None

    def _shown(self, record: dict[str, Any], name: str) -> str:
        value: Any = record.get(name)
        if not _is_number(value):
            return "" if value is None else brief(str(value), 60)
        error = self._error(record, name)
        return (
            with_error(value, error)
            if error and error > 1e-5
            else f"{value:.6g}" + (f" ± {error:.2g}" if error else "")
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e100
