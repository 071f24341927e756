"""Holding a bench, and moving and counting by hand. It owns the devices, the calibration, any twins and Stop."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from labctl.bench import Reading, roles
from labctl.bench.clock import Clock
from labctl.bench.rigs import Instruments
from labctl.bench.station import Station
from labctl.errors import InputError
from labctl.experiments.alignment import Alignment
from labctl.experiments.attendant import Attendant, AtTerminal, Lender
from labctl.experiments.moves import Move
from labctl.experiments.setup import Setup, starting_positions
from labctl.optics.parameters import delays_from, take_up_from
from labctl.records.calibrationfile import Calibration, values_of


class HeldBench:
    """Use as a context manager. Each device is connected when it is first needed."""

    def __init__(
        self, setup: Setup, trace: str | Path | None = None, clock: Clock | None = None, lender: Lender | None = None
    ) -> None:
        if setup.simulated and trace:
            raise InputError("--trace records the bytes of instruments, and a simulation has none.")
        self._setup, self._lender, file = setup, lender, setup.file
        if lender:
            self.rig = lender.rig
        else:
            self.rig = setup.simulated.rig(file, clock) if setup.simulated else Instruments(file.bench, trace)
        self.station = Station(file.bench, self.rig, roles=())
        self.alignment = Alignment(self.station, self._announce)
        self.attendant: Attendant = AtTerminal()
        self._held: ExitStack | None = None
        self._lock, self._tasks = threading.Lock(), 0  # Stop counts only while something is being done.
        self._is_untouched = not lender
        if not setup.simulated:
            self.station.say = self._announce
        elif not lender:
            self.place(starting_positions(self.setup))

    def __enter__(self) -> Self:
        self.hold()
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def hold(self) -> None:
        """Keep other programs off the bench."""
        if not self._held:
            lender, station = self._lender, self.station
            with ExitStack() as stack:
                stack.enter_context(lender.lending(station) if lender else self.rig.reserve(station.bench))
                stack.enter_context(station)
                self._held = stack.pop_all()

    def release(self) -> bool:
        """Stop every motor that was started, and let the bench go. Tell whether it was held."""
        held, self._held = self._held, None
        if held:
            held.close()
        return held is not None

    @property
    def is_held(self) -> bool:
        return self._held is not None

    @property
    def setup(self) -> Setup:
        """The bench as it is now. Its calibration is read afresh, as the file may have been made again."""
        return replace(self._setup)

    def change(self, **fields: Any) -> None:
        """Change fields of the `Setup`, such as the calibration that is named."""
        self._setup = replace(self._setup, **fields)
        self.station.bench = self._setup.bench
        if self._setup.simulated:
            self.rig.rehearse(self._setup.simulated)

    def set_up_for(self, state: str | None) -> None:
        """Tell a simulated world that a state has been asked of it."""
        if self._setup.simulated and state:
            self.change(simulated=self._setup.simulated.making(state, self.station.bench))

    def stop(self, axes: Iterable[str] | None = None) -> None:
        """From any thread, end the move, the count or the run that is under way. Named ``axes`` halt in any case."""
        with self._lock:
            if is_news := self._tasks and not self.rig.halt.is_set():
                self.rig.halt.set()
            if is_news or axes:
                self.station.stop_at_once(axes)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Do something that `stop` can end."""
        if not self._held:
            raise InputError("This bench is no longer open. Use it inside its with block.")
        with self._lock:
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self.rig.halt.clear()

    # Moving and counting by hand.

    def move(self, move: Move) -> dict[str, float]:
        setup = self.setup
        with self.working():
            # The first solution finds any fault in the request, and says which axes are needed.
            self.station.connect(targets := move.targets(setup, {}))
            if move.setting or move.state:
                targets = move.targets(setup, self.station.positions())
                if "delay" not in move.axes and self.alignment.was_set("delay", self.station.readings().get("delay")):
                    targets.pop("delay", None)  # Whoever set it was looking for the dip.
                asked_for = (*move.axes, *roles.PROJECTING)
                self.alignment.announce_undoing([{role: x for role, x in targets.items() if role not in asked_for}])
            self.set_up_for(move.state)
            with suppress(InputError):  # An axis can be moved by name even if the calibration is refused.
                self._set_take_up(setup.calibration)
            self._is_untouched = False
            self.alignment.by_name |= move.axes
            return self.station.move(targets)

    def home(self, axes: Sequence[str]) -> dict[str, float]:
        with self.working():
            self._is_untouched = False
            self.station.connect(axes)
            self.station.home(axes)
            return {role: position for role, position in self.station.positions().items() if role in axes}

    def positions(self) -> dict[str, float | None]:
        with self.working():
            self.station.connect(self.station.bench.axes)
            return self.station.readings()

    def count(self, dwell_s: float | None) -> Reading:
        with self.working():
            return self.counter().count(dwell_s or 1.0)

    def wait(self, seconds: float) -> None:
        with self.working():
            self.rig.sleep_unless_stopped(seconds)

    def counter(self) -> Station:
        """Return the station with its counter open and, if that is a time tagger, its delays set."""
        self.station.connect(["counter"])
        if self.station.bench.counter.stated_delays_ns():
            self._set_delays(self.setup.calibration)
        return self.station

    def place(self, positions: Mapping[str, float]) -> None:
        """Have twins stand homed at some positions, as if someone had left them there."""
        self.rig.place(positions)
        self.station.sent |= positions

    def _announce(self, text: str) -> None:
        self.attendant.announce(text)

    def _set_delays(self, calibration: Calibration | None) -> None:
        bench = self.station.bench
        self.station.set_delays(delays_from(bench, values_of(bench, calibration)))

    def _set_take_up(self, calibration: Calibration | None) -> None:
        self.station.set_take_up(take_up_from(self.station.bench, calibration.values if calibration else {}))
