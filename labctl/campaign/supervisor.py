"""The campaign's journal and clock, and its ear for the stop time and for requests from another terminal."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from typing import Any

from labctl.bench.clock import Clock, stamp
from labctl.campaign.notify import Notifier
from labctl.errors import Interrupted, StorageError
from labctl.files.text import shell_word
from labctl.records.campaignfolder import CampaignFolder, Logbook
from labctl.records.journal import Reader, Record, Writer
from labctl.sequencer.engine import Observer

LONG_PAUSE_S = 600.0


# Neither of these two is an Exception, since a user's experiment may catch those.
class OutOfTime(BaseException):
    """The stop time has come."""


class Again(BaseException):
    """The run under way must look at the bench afresh. What its journal holds stays."""


class Supervisor:
    def __init__(
        self,
        folder: CampaignFolder,
        clock: Clock,
        observer: Observer,
        notifier: Notifier,
        interrupt: Callable[[], None],
    ) -> None:
        self.folder, self.clock, self.observer, self.notifier = folder, clock, observer, notifier
        self.stop_at: datetime | None = None
        self.release: Callable[[], bool] = lambda: False  # lets the bench go, and tells whether it was open
        self.source_warning = ""  # about how the source is left, for the message of a night that ends early
        self._interrupt = interrupt
        reader = Reader(folder.journal)
        self.logbook = Logbook(reader.new(), keep=0)
        self._journal = Writer(reader)
        self._unwritten: list[Record] = []
        rehearsal = folder.queue.rehearsal
        # About half a real second passes between two looks at the requests.
        self._tick_s = 0.5 * (rehearsal.speed or 1200) if rehearsal else 0.5

    def close(self) -> None:
        self._journal.close()

    def record(self, entry: str, **content: Any) -> None:
        """Store a change of state, or raise."""
        self._catch_up()
        record = {"type": entry, "at": stamp(self.clock.now()), **content}
        self._journal.append(record)
        self.logbook.add(record)

    def event(self, kind: str, text: str, doing: str | None = None, notify: bool = False) -> None:
        """Tell of something. On a full disk it is stored once there is room."""
        self.observer.say(f"{self.clock.now().astimezone():%H:%M:%S} {text}")
        if notify:
            self.notifier.send(text)
        self._store_when_possible("event", kind=kind, text=text, doing=doing)

    def sleep(self, seconds: float) -> None:
        ends = self.clock.monotonic() + seconds
        while (left_s := ends - self.clock.monotonic()) > 1e-6:
            self.checkpoint()
            self.clock.sleep(min(left_s, self._tick_s))

    def sleep_until(self, moment: datetime) -> None:
        # The time of day is read anew each time, since the PC's clock may be set or the PC suspended.
        while (left_s := (moment - self.clock.now()).total_seconds()) > 1e-6:
            self.sleep(min(left_s + 1e-5, self._tick_s))

    def has_time_for(self, seconds: float) -> bool:
        return self.stop_at is None or self.clock.now() + timedelta(seconds=seconds) <= self.stop_at

    @contextmanager
    def ignoring_stop_time(self) -> Iterator[None]:
        stop_at, self.stop_at = self.stop_at, None
        try:
            yield
        finally:
            self.stop_at = stop_at

    @contextmanager
    def waiting(self, kind: str) -> Iterator[None]:
        """Book the time spent inside, for the summary."""
        began = self.clock.monotonic()
        try:
            yield
        finally:
            self._store_when_possible("waited", kind=kind, seconds=round(self.clock.monotonic() - began, 3))

    @contextmanager
    def relaying_stop(self, stop: Callable[[], None]) -> Iterator[None]:
        """Call ``stop`` as soon as another terminal asks for that, even in the middle of a dwell."""
        is_over = threading.Event()

        def listen() -> None:
            while not is_over.wait(0.1):
                if self.folder.request == "stop":
                    stop()

        (listener := threading.Thread(target=listen, daemon=True)).start()
        try:
            yield
        finally:
            is_over.set()
            listener.join()

    def checkpoint(self) -> None:
        """Act on requests. A pause frees the bench, so a run that was using it must begin by opening it again."""
        was_open = False
        if self.folder.request == "pause":
            before, was_open = self.logbook.doing, self.release()
            way_on = f"labctl campaign continue {shell_word(self.folder.path)}"
            self.event("pause", f"Paused on request, with the bench free. Go on with: {way_on}", "paused")
            with self.waiting("pause"):
                while self.folder.request == "pause" and self.has_time_for(0):
                    self._interrupt()
                    time.sleep(0.1)  # A person answers in real time, even in a simulation.
            why = "The stop time has come in the pause." if self.folder.request == "pause" else "The pause is over."
            self.event("continue", why, "running" if before == "paused" else before)
        self._interrupt()
        if self.folder.request == "stop":
            raise Interrupted("Stopped on request.")
        if not self.has_time_for(0):
            raise OutOfTime
        if was_open:
            raise Again

    def _store_when_possible(self, entry: str, **content: Any) -> None:
        self._unwritten.append({"type": entry, "at": stamp(self.clock.now()), **content})
        with suppress(StorageError):
            self._catch_up()

    def _catch_up(self) -> None:
        while self._unwritten:
            self._journal.append(self._unwritten[0])
            self.logbook.add(self._unwritten.pop(0))
