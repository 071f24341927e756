"""Whoever looks after an open bench: a user at a terminal, the console's page, or a campaign."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, Protocol

from labctl.bench.rigs import Rig, Simulated
from labctl.bench.station import Station
from labctl.errors import InputError, Interrupted, printable
from labctl.experiments.base import Acquisition, Experiment
from labctl.experiments.interrupts import interrupts
from labctl.records.entries import Point
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Guard, Observer
from labctl.sequencer.tally import Tally


class Attendant(Observer):
    starts_over = False  # whether a run is taken afresh, and not refused, if the bench was realigned in a break

    def announce(self, text: str) -> None:
        """Say something that must be heard even by those who asked for no progress."""
        self.say(text)

    def confirm(self, question: str) -> None:
        """Return only if the user agrees to something."""
        raise InputError(f"{question} To agree, set yes.")

    def begin(self, folder: RunFolder) -> None:
        """Hear that points are about to be taken into a folder."""

    def checkpoint(self) -> None:
        """Called before each move of a run. It may wait, or raise to stop the run."""

    def guard(self, experiment: Experiment[Any], acquisition: Acquisition) -> Guard | None:
        return None

    def way_on(self, command: str) -> str | None:
        """Say how a run that was cut short is resumed, given the command for it. None leaves its error as it is."""
        return None

    @contextmanager
    def watching(self, progress: bool, prompts: bool) -> Iterator[None]:
        """Stand by for the whole of an experiment. ``prompts`` tells whether manual parts will ask for things."""
        yield

    @contextmanager
    def acquiring(self) -> Iterator[None]:
        yield


class Lender(Protocol):
    """Whoever holds a bench and lets a campaign use it in turns, as the console does."""

    rig: Rig
    simulated: Simulated | None
    was_stopped: bool  # by a person's Stop, after which nothing may move, not even to park

    def lending(self, station: Station) -> AbstractContextManager[None]:
        """Leave the devices to this station within the block."""


class AtTerminal(Attendant):
    """Sees the progress if that is asked for, and may press Ctrl-C."""

    def __init__(self) -> None:
        self._shown: Observer | None = None
        self._checkpoint: Callable[[], None] | None = None

    def point(self, point: Point, tally: Tally) -> None:
        if self._shown:
            self._shown.point(point, tally)

    def say(self, text: str) -> None:
        if self._shown:
            self._shown.say(text)

    def announce(self, text: str) -> None:
        if self._shown:
            self._shown.say(text)
        else:
            with suppress(OSError):
                print(printable(text), file=sys.stderr, flush=True)

    def confirm(self, question: str) -> None:
        if not (
            self._shown or (sys.stdin and sys.stdin.isatty())
        ):  # A script that nobody watches has agreed by asking.
            return
        self.announce(f"{question} Press Enter to go on, or type no.")
        if not (answer := sys.stdin and sys.stdin.readline()):
            raise InputError("Nobody answered, so nothing has moved. To agree without being asked, give --yes.")
        if answer.strip().lower() not in ("", "y", "yes"):
            raise Interrupted("Stopped. Nothing has moved.")

    def checkpoint(self) -> None:
        if self._checkpoint:
            self._checkpoint()

    def way_on(self, command: str) -> str:
        return f"To go on, run: {command}"

    @contextmanager
    def watching(self, progress: bool, prompts: bool) -> Iterator[None]:
        with shown(progress, prompts) as observer:
            self._shown = observer
            try:
                yield
            finally:
                self._shown = None

    @contextmanager
    def acquiring(self) -> Iterator[None]:
        with interrupts(self.say) as checkpoint:
            self._checkpoint = checkpoint
            try:
                yield
            finally:
                self._checkpoint = None


@contextmanager
def shown(progress: bool, prompts: bool = False) -> Iterator[Observer | None]:
    """Yield what shows the progress on a terminal, if that is wanted."""
    if progress:
        from labctl.views.progress import Progress  # rich is slow to import

        with Progress(prompts) as observer:
            yield observer
    else:
        yield None
