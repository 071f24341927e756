"""Lending the console's bench to a night. The console keeps its locks, and has the bench back in every pause."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from labctl.bench.rigs import derived_seed
from labctl.bench.station import Station
from labctl.campaign.leftoff import status_changes
from labctl.errors import Interrupted, LabctlError
from labctl.records.campaignfolder import CampaignFolder
from labctl.web.controls import Controls
from labctl.web.news import News
from labctl.web.worker import Task

DOING = "Running a night"


class Loan:
    """A `Lender`. To the console's worker, each turn of the night's is a task like any other."""

    def __init__(self, controls: Controls, news: News, night: CampaignFolder) -> None:
        """On twins, the name of the ``night`` gives it noise of its own."""
        self._runner, self._worker, self._meter, self._news = controls.runner, controls.worker, controls.meter, news
        self._night, self._axes = night, controls.axes
        self.rig, self.was_stopped, self.simulated = self._runner.rig, False, None
        if simulated := self._runner.setup.simulated:
            seed = derived_seed(simulated.seed, *night.path.name.encode())
            self.simulated = replace(simulated, seed=seed, speed=simulated.speed or 1)
        self._borrower: Station | None = None

    @property
    def is_lent(self) -> bool:
        return self._borrower is not None

    def stop(self) -> None:
        self.was_stopped = True
        if borrower := self._borrower:
            borrower.stop_at_once()

    @contextmanager
    def lending(self, station: Station) -> Iterator[None]:
        is_granted, is_returned = threading.Event(), threading.Event()

        def lend() -> None:
            own = self._runner.station
            with self._meter.paused():
                own.disconnect(list(own.devices))
                is_granted.set()
                is_returned.wait()
            own.sent |= station.sent
            self._runner.change()  # The night may have given the twins another source.
            self._look_at_source()

        try:
            self._claim(station, Task(DOING, lend, ended=lambda _: is_granted.set()))
            is_granted.wait()
            if self.was_stopped:
                raise Interrupted("Stopped.")
            yield
        finally:
            self._borrower = None
            is_returned.set()

    def _look_at_source(self) -> None:
        """Someone who aligns in a pause must know if the source is not as they had it."""
        with suppress(LabctlError, OSError):
            if changes := status_changes(self._night):
                run, _ = changes[0]
                if (warning := self._axes.source_left.note(run)) and self._night.request == "pause":
                    self._news.say(warning, "warning")

    def _claim(self, station: Station, task: Task) -> None:
        """Wait for whatever the console is doing to end, and go ahead of its queue."""
        with self._news.changed:
            self._worker.is_claimed = True
            try:
                if self._worker.doing not in ("", DOING):
                    self._news.say(f"The night waits, since the bench is {self._worker.doing.lower()}.", "warning")
                while self._worker.task and not self.was_stopped:
                    if self._worker.question:  # Whoever it was put to may have gone home.
                        self._worker.answer(str(self._worker.question["number"]), agrees=False)
                    self._news.changed.wait(0.2)
            finally:
                self._worker.is_claimed = False
            if self.was_stopped:
                raise Interrupted("Stopped.")
            self._worker.begin(task)
            self._borrower = station
