"""The open bench behind the console. One thread counts, and one moves or takes a run; the page only asks."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from labctl.bench import Reading
from labctl.bench.benchfile import BenchFile
from labctl.bench.clock import PacedClock
from labctl.bench.rigs import Rig, Simulated
from labctl.bench.station import Station
from labctl.errors import DeviceError, InputError, Interrupted, LabctlError
from labctl.records.entries import Point
from labctl.records.runfolder import next_folder
from labctl.sequencer.engine import Observer
from labctl.sequencer.tally import Tally
from labctl.views import formatting
from labctl.workflows import acquiring, resuming
from labctl.workflows.tending import OpenBench

GATES_S = (0.1, 0.2, 0.5, 1.0, 2.0)
_LOOK_S = 0.25  # between looks at the idle axes
_RETRY_S = 3.0  # between tries of a device that has failed


class Controls(Observer):
    def __init__(self, file: BenchFile, rig: Rig, simulated: Simulated | None, calibration: str | Path | None) -> None:
        self.file, self.simulated, self.gate_s = file, simulated, 0.2
        self.folder: Path | None = None  # of the latest run
        self._idle_rig = self._rig = rig
        self._axes, self._counter = Station(file.bench, rig, ()), Station(file.bench, rig, ())
        self._axes.say = self.say
        self.use(calibration)
        self._tasks: SimpleQueue[Callable[[], object]] = SimpleQueue()
        self._doing, self._counting, self._closing = "", threading.Lock(), threading.Event()
        self._changed, self._version = threading.Condition(), 0
        self._rates: dict[str, Any] | None = None
        self._faults: dict[str, tuple[str, float]] = {}  # by role: the message, and when to try again
        self._messages: deque[str] = deque(maxlen=4)
        self._wants_counter = False

    def use(self, calibration: str | Path | None) -> None:
        moving = OpenBench(self.file, self._axes, calibration)
        self._optics = moving.optics
        self.calibration, self._moving, self._meter = (
            calibration,
            moving,
            OpenBench(self.file, self._counter, calibration),
        )

    @contextmanager
    def working(self) -> Iterator[None]:
        threads = [threading.Thread(target=work, daemon=True) for work in (self._count_on, self._work_on)]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            self._closing.set()
            self.stop()
            for thread in threads:
                thread.join(10)

    # What the page asks. Each of these returns at once, having checked all that it can.

    def state(self, after: int | None = None) -> dict[str, Any]:
        """Return what the page shows, first waiting a moment for something newer than the version ``after``."""
        with self._changed:
            self._changed.wait_for(lambda: self._version != after, _LOOK_S)
            version, messages, faults = self._version, list(self._messages), dict(self._faults)
        axes = []
        for role, motion in self.file.bench.motions.items():
            status, text = self._rig.seen.get(role), "no answer" if role in faults else "…"
            if status and role not in faults:
                text = "in transit" if status.position is None else motion.show(status.position)
                text += "" if status.homed else " (not homed)"
            axes.append({"name": role, "text": text, "moving": bool(status and status.moving), "unit": motion.unit})
        return {
            "version": version,
            "name": self.file.bench.name,
            "caution": formatting.caution(self._rig.origin),
            "doing": self._doing,
            "rates": None if "counter" in faults else self._rates,
            "gate_s": self.gate_s,
            "axes": axes,
            "faults": [text for text, _ in faults.values()],
            "messages": messages,
            "run": self.folder and self.folder.as_posix(),
        }

    def move(self, what: str, position: str | None = None, state: str | None = None) -> None:
        self._moving.targets(what, position, state=state)
        self._begin("Moving", lambda: self._moving.move(what, position, state=state))

    def jog(self, axis: str, by: float) -> None:
        status = self._rig.seen.get(axis)
        if not status or not status.homed or status.position is None:
            raise InputError("Home this axis, or send it to a position, before you jog it.")
        self.move(axis, f"{status.position + by:.6f}")

    def home(self) -> None:
        self._begin("Homing", self._moving.home)

    def start(
        self, request: acquiring.Request, out: Path, prefix: str = "", then: Callable[[], None] | None = None
    ) -> None:
        """Take a run into the next numbered folder in ``out``."""
        self._begin("Measuring", lambda: self._run(request, out, prefix, then))

    def stop(self) -> None:
        with self._changed:
            self._idle_rig.halt.set()

    def _begin(self, doing: str, task: Callable[[], object]) -> None:
        with self._changed:
            if self._doing:
                raise InputError(f"The bench is busy {self._doing.lower()}. Wait, or press Stop.")
            self._idle_rig.halt.clear()
            self._doing = doing
            self._tasks.put(task)

    # What the two threads do.

    def say(self, text: str) -> None:
        with self._news():
            self._messages.append(text)

    def point(self, point: Point, tally: Tally) -> None:
        self._show(point.reading)

    @contextmanager
    def _news(self) -> Iterator[None]:
        with self._changed:
            yield
            self._version += 1
            self._changed.notify_all()

    def _show(self, reading: Reading) -> None:
        seconds, window_ns = reading.seconds, self._optics.window_ns
        a, b = reading.singles_a, reading.singles_b
        with self._news():
            self._rates = {
                "ended_at": time.time(),
                "pairs": {each.pair: each.coincidences / seconds for each in reading.outcomes},
                "singles": {name: None if n is None else n / seconds for name, n in reading.singles.items()},
                "accidentals": None
                if a is None or b is None or window_ns is None
                else a * b * window_ns * 1e-9 / seconds**2,
                "ratio": reading.coincidences / (a * b) ** 0.5 if a and b else None,
            }

    def _count_on(self) -> None:
        speed = (self.simulated and self.simulated.speed) or 1
        with self._counter:
            while not self._closing.is_set():
                if self._wants_counter or not self._is_due("counter"):
                    time.sleep(0.05)
                    continue
                with self._counting, suppress(Interrupted), self._minding(self._counter, "counter"):
                    self._show(self._meter.count(min(self.gate_s * speed, 3600)))

    def _work_on(self) -> None:
        with self._axes:
            while not self._closing.is_set():
                try:
                    task = self._tasks.get(timeout=_LOOK_S)
                except Empty:
                    self._look()
                    continue
                try:
                    task()
                except (LabctlError, Interrupted) as failure:
                    self.say(str(failure))
                except Exception as failure:  # The console must outlive whatever a task does.
                    self.say(f"{failure!r}. This is a bug.")
                with self._news():
                    self._rig, self._doing = self._idle_rig, ""

    def _look(self) -> None:
        with self._changed:
            if is_halted := not self._doing and self._idle_rig.halt.is_set():
                self._idle_rig.halt.clear()
        if is_halted:  # Something may still be moving that another program started.
            self._axes.stop(self.file.bench.axes)
        for role in self.file.bench.axes:
            if self._is_due(role) and not self._doing:
                with suppress(Interrupted), self._minding(self._axes, role):
                    self._axes.connect([role])
                    self._axes.status(role)

    def _is_due(self, role: str) -> bool:
        return time.monotonic() >= self._faults.get(role, ("", 0.0))[1]

    @contextmanager
    def _minding(self, station: Station, role: str) -> Iterator[None]:
        """Show a device's failure, and let the device go so that it is opened afresh."""
        try:
            yield
            with self._changed:
                self._faults.pop(role, None)
        except (DeviceError, InputError) as failure:
            station.disconnect([role])
            with self._news():
                self._faults[role] = str(failure), time.monotonic() + _RETRY_S

    def _run(self, request: acquiring.Request, out: Path, prefix: str, then: Callable[[], None] | None) -> None:
        bench, self._wants_counter = self.file.bench, True
        try:
            with self._counting:
                self._counter.disconnect(["counter"])
                self._axes.disconnect(list(bench.axes))
                if simulated := request.simulated:  # Each simulated run has its own source.
                    rig = simulated.rig(self.file, PacedClock(simulated.speed or 1))
                    rig.halt, rig.seen = self._idle_rig.halt, {}
                    self._rig = rig
                self.folder = next_folder(out, prefix)
                folder = acquiring.start(request, bench, self._rig, self, self.folder, None)
        finally:
            self._wants_counter = False
        resuming.finish(folder, report=True)
        if then:
            then()
        self.say(f"Finished. The report is in {folder.path}.")
