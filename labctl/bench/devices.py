"""What every driver and twin implements.

A wave-plate mount, the beam splitter's carrier, the output plate and the delay stage are all an `Axis`; the bench
file gives each its role. Limits, backlash, deadlines and the test for arrival live in `Station`, once for all.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from pydantic import Field

from labctl.bench.motion import Motion
from labctl.bench.readings import Histogram, Reading
from labctl.files.yamlfile import Model


@dataclass(frozen=True)
class AxisStatus:
    position: float | None  # None when unknown, as for a flipper in transit
    moving: bool
    homed: bool
    remark: str = ""  # anything that would explain a failed move


class Device:
    """An open instrument. Its methods raise `labctl.DeviceError` with the cause; the caller adds the name."""

    identity: str = ""  # model and serial number; a run does not resume if it has changed

    def close(self) -> None:
        """Release the port."""


class Axis(Device, ABC):
    """A motorised axis, in degrees, millimetres or slots."""

    can_stop: bool = True  # whether `stop` is meant to halt a move that is under way

    @abstractmethod
    def start_move(self, position: float) -> None:
        """Begin moving and return at once, so that several axes travel together."""

    @abstractmethod
    def start_home(self) -> None:
        """Begin homing. The status says `homed` only once this homing has ended."""

    @abstractmethod
    def status(self) -> AxisStatus:
        """Ask the device where it is now."""

    @abstractmethod
    def stop(self) -> None:
        """Halt, without waiting for an answer. It may be called from another thread than the other methods."""


class Scaled(Axis):
    """An axis that really goes ``scale`` times as far as its controller says."""

    def __init__(self, axis: Axis, scale: float) -> None:
        self._axis, self._scale, self.identity, self.can_stop = axis, scale, axis.identity, axis.can_stop

    def start_move(self, position: float) -> None:
        self._axis.start_move(position / self._scale)

    def start_home(self) -> None:
        self._axis.start_home()

    def status(self) -> AxisStatus:
        status = self._axis.status()
        return status if status.position is None else replace(status, position=status.position * self._scale)

    def stop(self) -> None:
        self._axis.stop()

    def close(self) -> None:
        self._axis.close()


class Counter(Device, ABC):
    """A coincidence counter."""

    max_gate_s: float = math.inf
    # On an open bench this raises as soon as the user stops, which ends the dwell. With 0 seconds it only looks.
    sleep_unless_stopped: Callable[[float], None] = staticmethod(time.sleep)

    @abstractmethod
    def gate(self, seconds: float) -> Reading:
        """Count for about this long, starting no earlier than the call."""

    def count(self, seconds: float) -> Reading:
        """Count for a dwell of any length, in as many equal gates as the instrument needs."""
        gates = max(1, math.ceil(seconds / self.max_gate_s - 1e-9))
        total = self.gate(seconds / gates)
        for _ in range(gates - 1):
            self.sleep_unless_stopped(0)
            total += self.gate(seconds / gates)
        return total


class TimingCounter(Counter):
    """A counter that knows when each pulse came, and can delay its inputs."""

    @abstractmethod
    def set_delays(self, delays_ns: Mapping[str, float]) -> None:
        """Add these delays to the detectors' times, in place of any earlier ones."""

    @abstractmethod
    def histograms(self, seconds: float, pairs: Sequence[str], reach_ns: float, bin_ns: float) -> list[Histogram]:
        """Record how much later each pair's second detector fires than its first, with the delays added."""


@dataclass(frozen=True)
class Context:
    """What a driver is given when it opens a device."""

    role: str
    trace: Callable[[str, bytes], None] = lambda direction, data: None  # direction is "sent" or "received"
    shared: dict[str, Any] = field(default_factory=dict)  # one for the bench, for devices on one bus
    only_looks: bool = False  # True for doctor, which moves nothing and must leave every setting as it is
    check_stop: Callable[[], None] = lambda: None  # raises once the user has pressed Stop
    # Has a person do something, as the console's page can. It returns False if it has nobody to ask.
    ask_operator: Callable[[str], bool] = lambda request: False


class Driver(Model):
    """A device's keys in the bench file. Import the instrument's library inside `open`, so that planning is quick."""

    needs_operator: ClassVar[bool] = False
    needs_desktop: ClassVar[bool] = False  # whether, on Windows, only programs of the user's own logon can reach it
    # Keys that may change between a run and its resumption, since they cannot change what is measured.
    incidental: ClassVar[frozenset[str]] = frozenset({"port", "usb_serial"})

    def settings(self) -> dict[str, Any]:
        """Return the keys that bear on what is measured."""
        return self.model_dump(mode="json", exclude=set(self.incidental))

    @property
    def where(self) -> str | None:
        """Name the connection, for messages and for the lock that keeps a second process out."""
        return getattr(self, "port", None)

    @property
    def place_on_bus(self) -> object:
        """Tell this device from the others that share its connection."""
        return getattr(self, "address", None)


class AxisDriver(Driver):
    @abstractmethod
    def motion(self) -> Motion:
        """Return the defaults, which the bench file can override."""

    def fastest(self) -> tuple[float, float]:
        """Return the highest speed and acceleration that the bench file may ask for."""
        return math.inf, math.inf

    @abstractmethod
    def open(self, context: Context, motion: Motion) -> Axis:
        """Connect and check identity, without moving anything."""


class CounterDriver(Driver):
    # With the window known, accidentals are worked out from the singles.
    window_ns: float | None = Field(default=None, ge=0, le=1e6)

    def full_window_ns(self) -> float | None:
        """Return the span of time differences that count as a pair. It is 2 · window_ns if either may come first."""
        return self.window_ns

    def stated_delays_ns(self) -> dict[str, float]:
        """Return each detector's delay if `open` gives a `TimingCounter`, and otherwise nothing."""
        return {}

    def detector_pairs(self) -> tuple[str, ...]:
        """Name the pairs of detectors that every reading holds. This is how a bench has a second one in an arm."""
        return ("A-B",)

    def needs_settings(self) -> bool:
        """Tell whether it can count only after settings that would outlast the connection."""
        return False

    def overhead_s(self, dwell_s: float) -> float:
        """Return how much longer than its dwell a count takes."""
        return 0.0

    @abstractmethod
    def open(self, context: Context) -> Counter:
        """Connect and check identity."""
