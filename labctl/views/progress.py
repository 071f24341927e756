"""Progress on standard error: a live bar on a terminal, and plain lines otherwise.

A thread of its own does the writing, since a click in a Windows console blocks output until the next key.
"""

import sys
import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import NamedTuple, Self

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from labctl.errors import printable
from labctl.records.entries import Point
from labctl.sequencer.engine import Observer
from labctl.sequencer.tally import Tally
from labctl.views.formatting import duration

_BACKLOG = 10_000  # lines kept for a blocked console


class _Update(NamedTuple):
    point: Point
    done: int
    total: int
    left_s: float
    may_grow: bool


class Progress(Observer):
    def __init__(self, attended: bool = False) -> None:
        """An attended bench prompts between points, so its lines are plain and come in order."""
        self._attended, self._bar = attended, None
        self._queue: SimpleQueue[str | _Update | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._drain, daemon=True)
        if not attended and sys.stderr and sys.stderr.isatty():
            columns = BarColumn(20), TextColumn("{task.description}", markup=False)
            self._bar = Bar(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self._bar.add_task("starting", total=None)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._queue.put(None)
        self._thread.join()

    def point(self, point: Point, tally: Tally) -> None:
        self._post(_Update(point, tally.done, tally.total, tally.left_s, tally.may_grow))

    def say(self, text: str) -> None:
        self._post(text)

    def _post(self, item: str | _Update) -> None:
        if self._attended:
            self._show(item)
        elif self._queue.qsize() < _BACKLOG:
            self._queue.put(item)

    def _drain(self) -> None:
        with suppress(OSError, ValueError):
            if self._bar:
                self._bar.start()
        while (item := self._queue.get()) is not None:
            self._show(item)
        with suppress(OSError, ValueError):
            if self._bar:
                self._bar.stop()

    def _show(self, item: str | _Update) -> None:
        line = printable(item if isinstance(item, str) else _describe(item))
        with suppress(OSError, ValueError, AttributeError):  # The console may be closed.
            if self._bar is None:
                sys.stderr.write(line + "\n")
                sys.stderr.flush()
            elif isinstance(item, str):
                self._bar.console.print(line, markup=False, highlight=False, soft_wrap=True)
            else:
                self._bar.update(self._task, description=line.strip(), completed=item.done, total=item.total or None)


def _describe(update: _Update) -> str:
    point, done, total, left_s, may_grow = update
    step = point.step
    label = step.shown if step.purpose == "scan" else f"{step.shown} ({step.purpose})"
    counts = " ".join(f"{outcome.coincidences:>8.0f}" for outcome in point.reading.outcomes)
    if not total:  # Only a user's own function knows how many counts it will take.
        return f"{label} {counts} in {point.seconds:g} s"
    left = f"{duration(left_s)} left{' in this round' * may_grow}"
    return (
        f"{done:>{len(str(total))}}/{total}  {label:<{18 if step.label else 8}} {counts} in {point.seconds:g} s  {left}"
    )
