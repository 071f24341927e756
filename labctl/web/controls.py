"""The open bench behind the console. One thread counts, and one moves or takes a run; the page only asks."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from labctl.errors import InputError
from labctl.experiments.runner import Runner
from labctl.records.answers import DeviceCheck
from labctl.views import formatting
from labctl.web import calibrated
from labctl.web.axes import Axes
from labctl.web.faults import Faults
from labctl.web.jobs import Jobs
from labctl.web.meter import Meter
from labctl.web.news import News
from labctl.web.worker import Task, Worker
from labctl.workflows.doctor import examine

_CALIBRATION_EVERY_S = 2.0


class Controls:
    def __init__(self, runner: Runner, news: News) -> None:
        self.runner, self._news = runner, news
        self.faults, self.worker = Faults(runner.station, news), Worker(runner, news)
        self.meter = Meter(runner, news, self.faults)
        self.axes = Axes(runner, self.worker, news, self.faults, self.meter)
        self.jobs = Jobs(runner, self.worker, news, self.meter, self.axes.source_left, after=self.look_at_calibration)
        self._checkup: list[DeviceCheck] = []
        self._calibration: dict[str, Any] = {}
        runner.rig.ask_operator = self._ask_operator
        self.look_at_calibration()

    @contextmanager
    def working(self) -> Iterator[None]:
        closing = threading.Event()
        threads = [
            threading.Thread(target=self.meter.count_until, args=[closing], daemon=True),
            threading.Thread(target=self.worker.work_until, args=[closing, self._idle], daemon=True),
        ]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            closing.set()
            with self.runner.working():  # so that the gate under way ends too
                self.stop()
                for thread in threads:
                    thread.join(10)

    def stop(self) -> None:
        with self._news.changed:
            self.jobs.is_held = True
            self.worker.stop()

    def state(self, after: int | None) -> dict[str, Any]:
        return {
            "name": self.runner.station.bench.name,
            "origin": self.runner.rig.origin,
            "caution": formatting.caution(self.runner.rig.origin),
            "calibration": self._calibration,
            "doing": self.worker.doing,
            "question": self.worker.question,
            "axes": self.axes.rows(),
            "faults": list(self.faults.messages.values()),
            "silent": list(self.faults.messages),
            "checkup": self._checkup,
            **self.meter.state(after),
            **self.jobs.state(),
        }

    def doctor(self) -> None:
        station = self.runner.station

        def examine_each() -> None:
            self._checkup = []
            with self.meter.paused():
                for role in station.bench.drivers:
                    self._checkup = [*self._checkup, found := examine(station, role)]
                    if not found.ok:
                        station.disconnect([role])

        self.worker.begin(Task("Checking the devices", examine_each))

    def look_at_calibration(self) -> None:
        """Note the calibration that the next run would use. Anyone may have changed its file."""
        setup, self._looked_at = self.runner.setup, time.monotonic()
        before, self._calibration = self._calibration, calibrated.described(setup, self.runner.rig.clock.now())
        if not self._calibration["is_refused"]:
            self.meter.window_ns = setup.optics.window_ns
        elif self._calibration["problem"] != before.get("problem"):
            self._news.say(self._calibration["problem"], "error")

    @property
    def way_out(self) -> str | None:
        """Say how to get past a refused calibration. The runs' own messages know only a terminal's way."""
        is_blocking = self._calibration["is_refused"] and self._calibration["is_named"]
        return "The calibration is refused. To stop using it, see the view Bench." if is_blocking else None

    @contextmanager
    def adding_way_out(self) -> Iterator[None]:
        try:
            yield
        except InputError as refusal:
            if way_out := self.way_out:
                raise InputError(f"{refusal} {way_out}") from None
            raise

    def _idle(self) -> None:
        self.jobs.go_on()
        self.axes.look()
        if time.monotonic() > self._looked_at + _CALIBRATION_EVERY_S:
            self.look_at_calibration()

    def _ask_operator(self, request: str) -> bool:
        if may_ask := self.worker.may_ask:
            self.worker.ask(f"{request}.", "Done")
        return may_ask
