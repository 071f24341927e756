"""Where a station gets its devices and its clock: from real instruments, or from twins."""

import hashlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from labctl.bench.benchfile import Bench, BenchFile
from labctl.bench.clock import Clock, RealClock, SimulatedClock
from labctl.bench.devicekeys import plugins
from labctl.bench.devices import Axis, AxisStatus, Context, Counter
from labctl.bench.replay import Replay
from labctl.bench.trace import Trace
from labctl.errors import InputError, Interrupted
from labctl.files.locks import hold

_IF_OURS = "Use the bench that is open, as in bench.run(...), or leave its with block first."


class Rig(ABC):
    clock: Clock
    origin: str  # "measured", "emulated" or "simulated"

    def __init__(self) -> None:
        self.halt = threading.Event()  # Set from any thread, this stops whatever moves or counts.
        self.trace = Trace()
        self.only_looks = False  # whether the devices that are opened from now on must be left as they are
        self.seen: dict[str, AxisStatus] = {}  # each axis's latest status, for those who watch from another thread
        self.ask_operator: Callable[[str], bool] = lambda request: False  # as in a driver's `Context`

    def check_halt(self) -> None:
        if self.halt.is_set():
            raise Interrupted("Stopped.")

    def sleep_unless_stopped(self, seconds: float) -> None:
        ends = self.clock.monotonic() + seconds
        self.check_halt()
        while (left_s := ends - self.clock.monotonic()) > 1e-9:
            self.clock.sleep(min(left_s, self.clock.glance_s))
            self.check_halt()

    @abstractmethod
    def open_axis(self, bench: Bench, role: str) -> Axis: ...

    @abstractmethod
    def open_counter(self, bench: Bench) -> Counter: ...

    def reserve(self, bench: Bench) -> AbstractContextManager[None]:
        """Keep other processes off the bench."""
        return nullcontext()

    # Only twins heed these three.

    def begin(self, step_id: str) -> None:  # noqa: B027
        """Announce a step. Twins seed its noise from the id, so a resumed run draws what a whole one would."""

    def rehearse(self, simulated: "Simulated", replay: Replay | None = None) -> None:  # noqa: B027
        """Take a run's seed and source, and any counts that it plays back."""

    def place(self, positions: Mapping[str, float]) -> None:  # noqa: B027
        """Have some axes stand homed at these positions, as if someone had left them there."""


@dataclass(frozen=True)
class Simulated:
    """The flags of a simulation. A run stores them, so that it resumes on the same twins."""

    seed: int = 0
    mix: float = 0.0
    speed: float | None = None
    emits: str | None = None  # in place of the bench file's source_state
    set_up_for: str | None = None  # the state that was last asked of the bench
    elapsed_s: float = 0.0  # on the world's clock when a run began, since drifts and outages follow that

    def making(self, state: str | None, bench: Bench) -> "Simulated":
        """Where no motor can prepare a state, an imagined operator sets the source to it."""
        return replace(self, set_up_for=state, emits=None if bench.preparers else state)

    def rig(self, file: BenchFile, clock: Clock | None = None) -> Rig:
        twins = plugins("labctl.simulators")["twins"].load()
        rig: Rig = twins(file, clock or SimulatedClock(speed=self.speed), self)
        return rig


def derived_seed(seed: int, *numbers: int) -> int:
    """Return the seed of one of the many runs that share a seed."""
    return int(np.random.SeedSequence([seed, *numbers]).generate_state(1)[0])


class Instruments(Rig):
    """The devices that the bench file names. ``trace`` is a file to which their bytes are appended."""

    def __init__(self, bench: Bench, trace: str | Path | None = None) -> None:
        if bench.counter_name == "twin-counter" or any(p.driver_name == "twin" for p in bench.axes.values()):
            raise InputError(f"The bench {bench.name} has twins for devices, so it runs only with --simulate.")
        super().__init__()
        self.clock = RealClock()
        self.origin = "emulated" if bench.emulated else "measured"
        self._shared: dict[str, Any] = {}
        self._trace_path = Path(trace) if trace else None

    def open_axis(self, bench: Bench, role: str) -> Axis:
        return bench.axes[role].driver.open(self._context(role), bench.motions[role].for_controller)

    def open_counter(self, bench: Bench) -> Counter:
        return bench.counter.open(self._context("counter"))

    @contextmanager
    def reserve(self, bench: Bench) -> Iterator[None]:
        # One lock for each port, so that two files which describe one bench still exclude each other.
        places = {
            driver.where or f"bench {bench.name}" for driver in bench.drivers.values() if not driver.needs_operator
        }
        folder = platformdirs.user_state_path("labctl") / "locks"
        with ExitStack() as stack:
            for place in sorted({place.upper(): place for place in places}.values()):
                name = hashlib.sha256(place.upper().encode()).hexdigest()[:16]
                stack.enter_context(hold(folder / f"{name}.lock", f"The bench {bench.name} ({place})", _IF_OURS))
            if self._trace_path:
                stack.enter_context(self.trace.into_file(self._trace_path, bench.name))
            yield

    def _context(self, role: str) -> Context:
        trace = partial(self.trace.bytes, role)
        return Context(role, trace, self._shared, self.only_looks, self.check_halt, self.ask_operator)
