"""The open bench behind the console. One thread counts, and one moves or takes a run; the page only asks."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from labctl.bench import Reading
from labctl.errors import DeviceError, InputError, Interrupted, LabctlError
from labctl.experiments.attendant import Attendant
from labctl.experiments.base import Experiment
from labctl.experiments.moves import Move
from labctl.experiments.openbench import OpenBench
from labctl.experiments.registry import experiment_of
from labctl.experiments.runner import Runner
from labctl.records.entries import Point
from labctl.records.runfolder import RunFolder
from labctl.sequencer.tally import Tally
from labctl.tomography.accidentals import accidentals
from labctl.views import formatting

GATES_S = (0.1, 0.2, 0.5, 1.0, 2.0)
_LOOK_S = 0.25  # between looks at the idle axes
_RETRY_S = 3.0  # between tries of a device that has failed


class Controls(Attendant):
    def __init__(self, runner: Runner) -> None:
        self.bench, self.gate_s = runner.station.bench, 0.2
        self.folder: RunFolder | None = None  # of the latest run
        self._runner, self._station, runner.attendant = runner, runner.station, self
        self._can_resume = self._is_cancelled = self._is_inside_run = False
        self._tasks: SimpleQueue[Callable[[], object]] = SimpleQueue()
        self._doing, self._counting, self._closing = "", threading.Lock(), threading.Event()
        self._changed, self._version = threading.Condition(), 0
        self._rates: dict[str, Any] | None = None
        self._faults: dict[str, tuple[str, float]] = {}  # by role: the message, and when to try again
        self._messages: deque[str] = deque(maxlen=4)
        self._wants_counter, self._window_ns = False, self.bench.window_ns
        self._look_at_calibration()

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
        for role, motion in self.bench.motions.items():
            status, text = self._station.rig.seen.get(role), "no answer" if role in faults else "…"
            if status and role not in faults:
                text = "in transit" if status.position is None else motion.show(status.position)
                text += "" if status.homed else " (not homed)"
            axes.append({"name": role, "text": text, "moving": bool(status and status.moving), "unit": motion.unit})
        return {
            "version": version,
            "name": self.bench.name,
            "caution": formatting.caution(self._station.rig.origin),
            "doing": self._doing,
            "rates": None if "counter" in faults else self._rates,
            "gate_s": self.gate_s,
            "axes": axes,
            "faults": [text for text, _ in faults.values()],
            "messages": messages,
            "run": self.folder and self.folder.path.as_posix(),
            "can_resume": self._can_resume and not self._doing,
        }

    def move(self, what: str, position: str | None = None, state: str | None = None) -> None:
        move = Move.asked(self.bench, what, position, state, {})
        move.targets(self._runner.setup, {})
        self._begin("Moving", lambda: self._runner.move(move))

    def jog(self, axis: str, by: float) -> None:
        status = self._station.rig.seen.get(axis)
        if not status or not status.homed or status.position is None:
            raise InputError("Home this axis, or send it to a position, before you jog it.")
        self.move(axis, f"{status.position + by:.6f}")

    def home(self) -> None:
        self._begin("Homing", OpenBench(self._runner).home)

    def start(self, experiment: Experiment[Any]) -> None:
        self._check_idle()
        draft = self._runner.draft(experiment)
        self._begin("Measuring", lambda: self._measure(lambda: self._runner.start(draft)))

    def resume(self) -> None:
        if not (self._can_resume and (folder := self.folder)):
            raise InputError(
                "No run has been stopped here. To finish an older one, end the console and use labctl resume."
            )

        def go_on() -> RunFolder:
            self._runner.go_on(folder, experiment_of(folder))
            return folder

        self._begin("Measuring", lambda: self._measure(go_on))

    def stop(self) -> None:
        with self._changed:
            self._is_cancelled = True  # for a task that has not begun yet, or for motors that we did not start
            self._runner.stop()

    def _check_idle(self) -> None:
        if self._doing:
            raise InputError(f"The bench is busy {self._doing.lower()}. Wait, or press Stop.")

    def _begin(self, doing: str, task: Callable[[], object]) -> None:
        with self._changed:
            self._check_idle()
            self._doing, self._is_cancelled = doing, False
            self._tasks.put(task)

    # What the two threads do.

    def say(self, text: str) -> None:
        with self._news():
            self._messages.append(text)

    def begin(self, folder: RunFolder) -> None:
        with self._news():
            if not self._is_inside_run:  # The page follows a user's experiment, and not the runs inside it.
                self.folder, self._can_resume = folder, True
            self._is_inside_run = True

    def way_on(self, command: str) -> str:
        return f"To go on, press Resume. Once the console has ended, use: {command}"

    def point(self, point: Point, tally: Tally) -> None:
        self._show(point.reading)

    @contextmanager
    def _news(self) -> Iterator[None]:
        with self._changed:
            yield
            self._version += 1
            self._changed.notify_all()

    def _show(self, reading: Reading) -> None:
        seconds, window_ns = reading.seconds, self._window_ns
        a, b = reading.singles_a, reading.singles_b
        with self._news():
            self._rates = {
                "ended_at": time.time(),
                "pairs": {each.pair: each.coincidences / seconds for each in reading.outcomes},
                "singles": {name: None if n is None else n / seconds for name, n in reading.singles.items()},
                "accidentals": None
                if a is None or b is None or window_ns is None
                else accidentals(a, b, seconds, window_ns) / seconds,
                "ratio": reading.coincidences / (a * b) ** 0.5 if a and b else None,
            }

    def _count_on(self) -> None:
        simulated = self._runner.setup.simulated
        speed = (simulated and simulated.speed) or 1
        while not self._closing.is_set():
            if self._wants_counter or not self._is_due("counter") or self._station.rig.halt.is_set():
                time.sleep(0.05)
                continue
            with self._counting, suppress(Interrupted), self._minding("counter"):
                self._show(self._runner.counter().count(min(self.gate_s * speed, 3600)))

    def _work_on(self) -> None:
        while not self._closing.is_set():
            try:
                task = self._tasks.get(timeout=_LOOK_S)
            except Empty:
                self._look()
                continue
            try:
                with self._runner.working():
                    if self._is_cancelled:
                        raise Interrupted("Stopped.")
                    task()
            except (LabctlError, Interrupted) as failure:
                self.say(str(failure))
            except Exception as failure:  # The console must outlive whatever a task does.
                self.say(f"{failure!r}. This is a bug.")
            with self._news():
                self._doing = ""

    def _look(self) -> None:
        with self._changed:
            if is_stopped := self._is_cancelled and not self._doing:
                self._is_cancelled = False
        if is_stopped:  # Something may still be moving that another program started.
            self._station.stop(self.bench.axes)
        for role in self.bench.axes:
            if self._is_due(role) and not self._doing:
                with suppress(Interrupted), self._minding(role):
                    self._station.connect([role])
                    self._station.status(role)

    def _look_at_calibration(self) -> None:
        try:
            self._window_ns = self._runner.setup.optics.window_ns
        except InputError as refusal:  # The console can still count, move single axes and calibrate.
            self.say(str(refusal))

    def _is_due(self, role: str) -> bool:
        return time.monotonic() >= self._faults.get(role, ("", 0.0))[1]

    @contextmanager
    def _minding(self, role: str) -> Iterator[None]:
        """Show a device's failure, and let the device go so that it is opened afresh."""
        try:
            yield
            with self._changed:
                self._faults.pop(role, None)
        except (DeviceError, InputError) as failure:
            self._station.disconnect([role])
            with self._news():
                self._faults[role] = str(failure), time.monotonic() + _RETRY_S

    def _measure(self, acquire: Callable[[], RunFolder]) -> None:
        self._wants_counter, self._is_inside_run = True, False
        try:
            with self._counting:
                folder = acquire()
        finally:
            self._wants_counter = False
        self._can_resume = False
        self._runner.finish(folder, report=True)
        self._look_at_calibration()
        self.say(f"Finished. The report is in {folder.path}.")
