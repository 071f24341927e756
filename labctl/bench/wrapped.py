"""A lab's own blocking class as an axis or a counter, with a deadline on every call."""

import math
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labctl.bench.devices import Axis, AxisStatus, Context, Counter
from labctl.bench.motion import Motion
from labctl.bench.readings import Outcome, Reading
from labctl.bench.worker import Call, Worker
from labctl.errors import DeviceError, LabctlError, printable, quoted
from labctl.files import python

_METHODS = ("move", "position", "count", "home", "is_homed", "stop", "close")
_NEAR_DEG = 5.0  # A mount may rest this far from its target, or beyond its limits.
_CLOSING_S = 2.0  # for a stop or a close, which must not hold up the other devices' own


@dataclass(frozen=True)
class OwnCode:
    path: Path
    text: str  # as it was when the bench was read, so that what runs is what a run keeps
    class_name: str

    @property
    def name(self) -> str:
        return f"{self.path.name}:{self.class_name}"

    def explain(self, what: str, error: BaseException) -> str:
        """Name the last line of the lab's file that an error passed through."""
        lines = [each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == str(self.path)]
        place = f" at {self.path.name}:{lines[-1]}" if lines else ""
        said = printable(" ".join(str(error).split()))[:300].rstrip(".")
        kind = "" if isinstance(error, LabctlError) else type(error).__name__
        return f"{what} failed{place}: {': '.join(filter(None, (kind, said)))}."


class Instrument:
    """One object of the lab's class. Only `stop` is ever called while another of its methods runs."""

    def __init__(self, code: OwnCode, context: Context, timeout_s: float, turn: str | None) -> None:
        self.code, self.timeout_s, self._context = code, timeout_s, context
        self._object: Any = None
        self._methods: set[str] = set()
        self.identity = code.class_name
        self._users: set[Instrument] = set()  # of its file's module
        worker: Worker | None = context.shared.get(key := f"worker {turn.upper() if turn else context.role}")
        self.worker = context.shared[key] = worker if worker and worker.users else Worker()
        self.worker.users += 1
        self._imports = ExitStack()
        self._imports.enter_context(python.importing_beside(code.path))  # Its methods may import, too.

    def connect(self, options: Mapping[str, Any], methods: tuple[str, ...]) -> None:
        code, shared = self.code, self._context.shared
        try:
            # The devices of one file share its globals, such as a controller, until the last of them is closed.
            self._users, module = shared.get(key := f"module {code.path}", (set(), None))
            if not self._users:
                module = self._wait(self._call(f"Loading {code.path.name}", lambda: python.run(code.path, code.text)))
            self._users.add(self)
            shared[key] = self._users, module
            make = self._call(f"{code.class_name}()", lambda: getattr(module, code.class_name)(**deepcopy(options)))
            self._object = self._wait(make)
            self._wait(self._call(f"Looking at {code.class_name}", self._look))
            if lacking := [name for name in methods if not self.has(name)]:
                raise DeviceError(f"{code.class_name} needs a method {lacking[0]}.")
        except BaseException:
            self.close()
            raise

    def _look(self) -> None:
        """Find out once what it has. Even that may talk to the instrument, so a property is not asked."""
        for name in _METHODS:
            if not isinstance(getattr(type(self._object), name, None), property) and callable(
                getattr(self._object, name, None)
            ):
                self._methods.add(name)
        stated = getattr(self._object, "identity", "")
        self.identity = f"{self.identity} {printable(str(stated() if callable(stated) else stated))[:80]}".strip()

    def has(self, method: str) -> bool:
        return method in self._methods

    def start(self, method: str, *arguments: float, expected_s: float = 0.0) -> Call:
        return self.worker.start(self._method(method, *arguments, expected_s=expected_s))

    def ask(self, method: str) -> Any:
        return self._wait(self._method(method))

    def stop(self, call: Call) -> Call | None:
        """End a call early, if the class can. Return the call of its `stop`."""
        call.is_cancelled = True
        if not call.has_begun or not self.has("stop"):
            return None

        def insist() -> None:
            """A stop may overtake the command that it is meant for."""
            for _ in range(3):
                self._object.stop()
                if call.has_ended(_CLOSING_S / 4):
                    return

        return self._call("stop", insist).make_aside()

    def close(self) -> None:
        if self.has("close"):
            close = self.worker.start(self._method("close"))
            if not close.has_ended(_CLOSING_S) and not close.has_begun:  # Its port must be free for a fresh start.
                close.is_cancelled = True
                self._method("close").make_aside().has_ended(_CLOSING_S)
        self._users.discard(self)
        self._imports.close()
        self.worker.users -= 1
        if not self.worker.users:
            self.worker.end()

    def _method(self, method: str, *arguments: float, expected_s: float = 0.0) -> Call:
        name = f"{self.code.class_name}.{method}"
        return self._call(name, lambda: getattr(self._object, method)(*arguments), expected_s)

    def _call(self, name: str, action: Callable[[], Any], expected_s: float = 0.0) -> Call:
        return Call(name, action, expected_s + self.timeout_s, lambda error: self.code.explain(name, error))

    def _wait(self, call: Call) -> Any:
        return self.worker.wait_for(self.worker.start(call), self._context.check_stop)


class WrappedAxis(Axis):
    def __init__(self, instrument: Instrument, motion: Motion) -> None:
        self._instrument, self._motion, self.identity = instrument, motion, instrument.identity
        self._travel: Call | None = None  # the move or the homing that has not been seen to end
        # A call may return early, so it can still be stopped until the axis is seen to have arrived.
        self._unconfirmed: Call | None = None
        self._stopping: Call | None = None
        self._is_homing, self._is_homed = False, not instrument.has("home")
        self._position: float | None = None
        self._target: float | None = None
        self._home_by: float | None = None  # when is_homed must have confirmed a homing
        self.can_stop = instrument.has("stop")

    def start_move(self, position: float) -> None:
        motion, self._target = self._motion, position
        asked = round(position) if motion.unit == "slot" else float(position)
        self._start(False, "move", asked, expected_s=motion.ramp_s(abs(position - (self._position or 0))))

    def start_home(self) -> None:
        self._home_by = time.perf_counter()
        if self._instrument.has("home"):
            self._is_homed, self._target = False, 0.0
            low, high = self._motion.limits
            self._start(True, "home", expected_s=self._motion.ramp_s(high - low))

    def status(self) -> AxisStatus:
        instrument = self._instrument
        if travel := self._travel:
            if not instrument.worker.has_ended(travel):
                return AxisStatus(self._position, True, self._is_homed)
            if not travel.is_cancelled:  # A call that was stopped may well end in an error.
                try:
                    travel.result()
                except DeviceError:
                    self.stop()  # The motor may be running still.
                    self._travel = None
                    raise
                self._is_homed |= self._is_homing
                self._home_by = time.perf_counter() + instrument.timeout_s if self._is_homing else None
            self._travel = None
        if instrument.has("is_homed"):
            self._is_homed = bool(instrument.ask("is_homed"))
        self._check_homing()
        self._position = self._reading(instrument.ask("position"))
        is_there = self._position is not None and self._motion.is_at(self._position, self._target or 0.0)
        has_arrived = self._is_homed if self._is_homing else is_there
        if has_arrived:
            self._unconfirmed = None
        remark = "Check that its move returns only once it has arrived, and in the unit of position."
        return AxisStatus(self._position, False, self._is_homed, remark)

    def stop(self) -> None:
        self._home_by = None
        if self._unconfirmed:
            self._stopping, self._unconfirmed = self._instrument.stop(self._unconfirmed), None

    def close(self) -> None:
        self._await_stop()
        self._instrument.close()

    def _start(self, is_homing: bool, method: str, *arguments: float, expected_s: float) -> None:
        if self._travel:  # Stop only a call that still runs, since a stop may halt a controller's other axes too.
            self.stop()
        self._await_stop()  # or it might end this move too
        self._travel, self._is_homing = self._instrument.start(method, *arguments, expected_s=expected_s), is_homing
        self._unconfirmed = self._travel

    def _check_homing(self) -> None:
        if self._is_homed:
            self._home_by = None
        elif self._home_by and time.perf_counter() > self._home_by:
            self._home_by, name = None, self._instrument.code.class_name
            advice = "although home has returned" if self._instrument.has("home") else "and it has no method home"
            raise DeviceError(f"{name}.is_homed stays False, {advice}.")

    def _await_stop(self) -> None:
        if self._stopping:
            self._stopping.has_ended(_CLOSING_S)
            self._stopping = None

    def _reading(self, returned: Any) -> float | None:
        if returned is None and self._motion.unit == "slot":  # between two slots
            return None
        position = _number(returned, f"{self._instrument.code.class_name}.position")
        return _unwrapped(position, self._target, self._motion) if self._motion.unit == "deg" else position


def _unwrapped(reading_deg: float, target_deg: float | None, motion: Motion) -> float:
    """Many a mount reads 330° for −30°. Take the turn that is at the target, or else one within the limits."""

    def in_turn_nearest(angle_deg: float) -> float:
        return reading_deg + 360 * round((angle_deg - reading_deg) / 360)

    if target_deg is not None and abs(in_turn_nearest(target_deg) - target_deg) < _NEAR_DEG:
        return in_turn_nearest(target_deg)
    low, high = motion.limits
    # The reading itself comes first. A mount that does not wrap may really stand at 360°.
    # If any other turn fits the limits, the one nearest to their middle does.
    for angle_deg in (reading_deg, in_turn_nearest((low + high) / 2)):
        if low - _NEAR_DEG < angle_deg < high + _NEAR_DEG:
            return angle_deg
    return reading_deg


class WrappedCounter(Counter):
    def __init__(self, instrument: Instrument, max_gate_s: float | None) -> None:
        self._instrument, self.identity = instrument, instrument.identity
        self.max_gate_s = max_gate_s or math.inf

    def gate(self, seconds: float) -> Reading:
        instrument = self._instrument
        call = instrument.start("count", seconds, expected_s=seconds)
        try:
            counted = instrument.worker.wait_for(call, lambda: self.sleep_unless_stopped(0))
        except BaseException:
            if not call.has_ended() and (stopping := instrument.stop(call)):
                stopping.has_ended(_CLOSING_S)
            raise
        name = f"{instrument.code.class_name}.count"
        if not isinstance(counted, Reading):
            return Reading(_count(counted, name, "the coincidences as one number, or a Reading"), seconds)
        outcomes = [
            Outcome(each.pair, _count(each.coincidences, name), *_singles(each, name)) for each in counted.outcomes
        ]
        reading = Reading.of_outcomes(_number(counted.seconds, name), outcomes)
        # Zero stands for singles that a counter does not have.
        fewest = [(each.coincidences, min(each.singles_a or math.inf, each.singles_b or math.inf)) for each in outcomes]
        if reading.seconds > 3 * seconds + 10 or any(pairs > 2 * singles + 10 for pairs, singles in fewest):
            raise DeviceError(
                f"{name} returned {reading} for a gate of {seconds:g} s. "
                "It should be Reading(coincidences, seconds, singles_a, singles_b)."
            )
        return reading

    def close(self) -> None:
        self._instrument.close()


def _singles(outcome: Outcome, name: str) -> list[float | None]:
    return [None if each is None else _count(each, name) for each in (outcome.singles_a, outcome.singles_b)]


def _count(value: Any, name: str, wanted: str = "a number") -> float:
    number = _number(value, name, wanted)
    return int(number) if number.is_integer() else number


def _number(value: Any, name: str, wanted: str = "a number") -> float:
    """Return one of Python's own numbers, since NumPy's cannot go into a journal."""
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(number := float(value)) and not isinstance(value, bool):
            return number
    raise DeviceError(f"{name} returned {quoted(value)}, where it should return {wanted}.")
