"""Counters behind VISA: the Keysight 53220A and 53230A, and any that the bench file gives commands for.

counter: {driver: keysight, resource: "TCPIP0::192.0.2.7::5025::SOCKET", level_v: 1.0}
"""

import re
import time
from typing import Annotated, Self

from pydantic import Field, model_validator

from labctl.bench import Context, Counter, CounterDriver, Reading
from labctl.errors import DeviceError
from labctl.files.yamlfile import ONE_OR_MANY, KeyProblem, one_of

from .visa import AnyText, Commands, Dialect, OnVisa, VisaDevice

_NO_NUMBER = 9e37  # SCPI's mark for a measurement that timed out or overflowed
_LISTEN_S = 0.35
_FIELDS = ("coincidences", "singles_a", "singles_b", "seconds", "skip")


class Keysight(OnVisa, CounterDriver):
    channel: int = Field(default=1, ge=1, le=2)
    level_v: float = Field(default=1.0, ge=-5, le=5)
    impedance_ohm: Annotated[str, one_of("impedance", ["50", "1e6"])] = "50"

    def needs_settings(self) -> bool:
        return True

    def open(self, context: Context) -> Counter:
        return KeysightCounter(self, context)


class Scpi(AnyText, CounterDriver):
    """In the commands, ``{seconds}`` and ``{ms}`` stand for the gate time."""

    start: Commands = ()
    read: str = Field(min_length=1)
    reply: Annotated[tuple[Annotated[str, one_of("field", _FIELDS)], ...], ONE_OR_MANY] = ("coincidences",)
    wait: bool = False  # whether `read` must be held back until the gate has ended
    max_gate_s: float = Field(default=5.0, ge=0.001, le=1000)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        commands = " ".join([*self.start, self.read])
        if "{seconds}" not in commands and "{ms}" not in commands:
            raise KeyProblem("no command sets the gate. Put {seconds} or {ms} in one.", "start")
        if self.reply.count("coincidences") != 1:
            raise KeyProblem("should name coincidences once.", "reply")
        return self

    def needs_settings(self) -> bool:
        return bool(self.setup)

    def open(self, context: Context) -> Counter:
        return ScpiCounter(self, context)


class _VisaCounter(VisaDevice, Counter):
    _owed_at: float | None = None  # when the answer is due to a gate that was stopped

    def _sleep_until_just_before(self, due_at: float) -> None:
        """A read cannot be cut short, so it begins only just before the answer is due."""
        self.sleep_unless_stopped(max(due_at - time.perf_counter() - _LISTEN_S, 0))

    def _drop_stopped_gate(self) -> None:
        if self._owed_at is not None:
            self._sleep_until_just_before(self._owed_at)
            with self._talking():
                self._read(_LISTEN_S)
            self._owed_at = None

    def _numbers(self, command: str, how_many: int, began: float, gate_s: float) -> list[float]:
        with self._talking():
            self._write(command)
        self._owed_at = began + gate_s
        self._sleep_until_just_before(self._owed_at)
        self._owed_at = None
        with self._talking():
            return self._checked(self._read(_LISTEN_S), how_many, time.perf_counter() - began, gate_s)

    @staticmethod
    def _checked(said: str, how_many: int, after_s: float, gate_s: float) -> list[float]:
        if after_s < max(0.9 * gate_s - 0.02, gate_s - 0.8 * _LISTEN_S):
            raise DeviceError(f"it answered {said[:40]!r} before its gate could have ended, so that is an old count.")
        try:
            numbers = [float(word) for word in re.split(r"[,;\s]+", said)]
        except ValueError:
            numbers = []
        if len(numbers) != how_many:
            raise DeviceError(f"it answers {said[:60]!r} where {how_many} number{'s' * (how_many > 1)} should be.")
        if not all(0 <= number < _NO_NUMBER for number in numbers):
            raise DeviceError(f"it answers {said[:60]!r}, which means that the measurement timed out or failed.")
        return numbers


class KeysightCounter(_VisaCounter):
    """Counts the pulses of an external coincidence gate, so there are no singles."""

    max_gate_s = 5.0  # It is silent during a gate, so a longer one would hide a failure for longer.

    def __init__(self, driver: Keysight, context: Context) -> None:
        dialect = Dialect(expected=r"532[23]0A", described="a 53220A or 53230A")
        super().__init__(driver, context, dialect, busy_s=self.max_gate_s)
        self._driver, self._gate_s = driver, 0.0
        if context.only_looks:
            return
        with self._talking():
            self._write("*CLS")
            # This setting outlives a reset, and would cut a gate short.
            if float(self._query("SYST:TIM?")) < self.max_gate_s + 1:
                self._write(f"SYST:TIM {self.max_gate_s + 1:g}")

    def gate(self, seconds: float) -> Reading:
        gate_s, channel = max(round(seconds, 3), 0.001), self._driver.channel
        self._drop_stopped_gate()
        with self._talking():
            if gate_s != self._gate_s:
                # CONFigure switches auto-level on, which fails on sparse pulses, so the level comes after it.
                # It leaves the 100 kHz filter as the last user had it, and that would hide the pulses.
                settings = f"IMP {self._driver.impedance_ohm}", "COUP DC", "FILT OFF", f"LEV {self._driver.level_v:g}"
                commands = [f"CONF:TOT:TIM {gate_s:g},(@{channel})", *(f"INP{channel}:{each}" for each in settings)]
                if not (error := self._query(";:".join([*commands, "SYST:ERR?"]))).startswith(("+0,", "0,")):
                    raise DeviceError(f"it refuses its settings: {error[:80]}.")
                self._gate_s = gate_s
        return Reading(self._numbers("READ?", 1, time.perf_counter(), gate_s)[0], gate_s)


class ScpiCounter(_VisaCounter):
    def __init__(self, driver: Scpi, context: Context) -> None:
        super().__init__(driver, context, driver.dialect, busy_s=driver.max_gate_s)
        self._driver, self.max_gate_s = driver, driver.max_gate_s
        with self._talking():
            for command in () if context.only_looks else driver.setup:
                self._command(command)

    def gate(self, seconds: float) -> Reading:
        self._drop_stopped_gate()
        driver, milliseconds = self._driver, max(round(1000 * seconds), 1)
        gate_s, began = milliseconds / 1000, time.perf_counter()
        *start, read = (
            c.replace("{seconds}", f"{gate_s:g}").replace("{ms}", str(milliseconds))
            for c in (*driver.start, driver.read)
        )
        with self._talking():
            for command in start:
                self._command(command)
        if driver.wait:
            self.sleep_unless_stopped(1.01 * gate_s + 0.02)
        found = dict(zip(driver.reply, self._numbers(read, len(driver.reply), began, gate_s), strict=True))
        return Reading(
            found["coincidences"], found.get("seconds", gate_s), found.get("singles_a"), found.get("singles_b")
        )
