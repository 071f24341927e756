"""Counters behind VISA: the Keysight 53220A and 53230A, and any that the bench file gives commands for.

counter: {driver: keysight, resource: "TCPIP0::192.0.2.7::5025::SOCKET", level_v: 1.0}
"""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from labctl.bench import Context, Counter, CounterDriver, Reading
from labctl.errors import DeviceError
from labctl.files.yamlfile import ONE_OR_MANY, KeyProblem, one_of

_PATIENCE_S = 2.0
_NO_NUMBER = 9e37  # SCPI's mark for a measurement that timed out or overflowed
_ENDS = {"LF": "\n", "CR": "\r", "CRLF": "\r\n"}


_Commands = Annotated[tuple[str, ...], ONE_OR_MANY]
_FIELDS = ("coincidences", "singles_a", "singles_b", "seconds", "skip")


class OnVisa(CounterDriver):
    incidental = frozenset({"resource", "backend"})

    resource: str = Field(min_length=1)
    backend: Annotated[str, one_of("VISA backend", ["py", "ivi"])] = "py"  # ivi is the vendor's VISA library

    @property
    def where(self) -> str:
        return self.resource


class Keysight(OnVisa):
    channel: int = Field(default=1, ge=1, le=2)
    level_v: float = Field(default=1.0, ge=-5, le=5)
    impedance_ohm: Annotated[str, one_of("impedance", ["50", "1e6"])] = "50"

    def open(self, context: Context) -> Counter:
        return KeysightCounter(self, context)


class Scpi(OnVisa):
    """In the commands, ``{seconds}`` and ``{ms}`` stand for the gate time."""

    identity: str = Field(min_length=1)  # must occur in the answer to *IDN?
    setup: _Commands = ()
    start: _Commands = ()
    read: str = Field(min_length=1)
    reply: Annotated[tuple[Annotated[str, one_of("field", _FIELDS)], ...], ONE_OR_MANY] = ("coincidences",)
    wait: bool = False  # whether `read` must be held back until the gate has ended
    max_gate_s: float = Field(default=5.0, ge=0.001, le=1000)
    termination: Annotated[str, one_of("termination", ["LF", "CR", "CRLF"])] = "LF"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        commands = " ".join([*self.start, self.read])
        if "{seconds}" not in commands and "{ms}" not in commands:
            raise KeyProblem("no command sets the gate. Put {seconds} or {ms} in one.", "start")
        if self.reply.count("coincidences") != 1:
            raise KeyProblem("should name coincidences once.", "reply")
        return self

    def open(self, context: Context) -> Counter:
        return ScpiCounter(self, context)


class _VisaCounter(Counter):
    """After any failure the connection is closed for good: a late reply would answer the next question."""

    def __init__(self, driver: OnVisa, context: Context, expected: str, described: str, end: str = "\n") -> None:
        import pyvisa  # here, so that planning does not wait for it

        self._trace, self._end = context.trace, end
        self._device: Any = None
        with self._talking():
            # The manager is shared by the whole process, so it is never closed.
            manager = pyvisa.ResourceManager(f"@{driver.backend}")
            self._device = manager.open_resource(
                driver.resource, open_timeout=3000, read_termination=end[-1], write_termination=end
            )
            said = self._query("*IDN?")
            if not re.search(r"[A-Za-z]{2}", said):  # a count that an earlier program asked for
                said = self._read()
            if not re.search(expected, said, re.IGNORECASE):
                raise DeviceError(f"it is {said[:80]!r}, not {described}.")
        self.identity = " ".join(said.split(",")[:3])  # without the firmware's version

    def close(self) -> None:
        device, self._device = self._device, False
        with suppress(Exception):
            device.close()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        import pyvisa

        if self._device is False:
            raise DeviceError("its connection was closed after an earlier failure.")
        try:
            yield
        except BaseException as error:
            self.close()
            if isinstance(error, DeviceError) or not isinstance(error, Exception):
                raise
            # pyvisa-py raises a bare Exception when it cannot connect.
            silent = isinstance(error, pyvisa.VisaIOError) and error.error_code == pyvisa.constants.VI_ERROR_TMO
            cause = "it does not answer in time" if silent else f"the connection failed ({error})"
            raise DeviceError(f"{cause}. Check its cable, power and address.") from error

    def _write(self, command: str) -> None:
        self._trace("sent", (command + self._end).encode())
        self._device.write(command)

    def _read(self, after_s: float = 0.0) -> str:
        self._device.timeout = 1000 * (after_s + _PATIENCE_S)
        data: bytes = self._device.read_raw()
        self._trace("received", data)
        return data.decode("ascii", "replace").strip()

    def _query(self, command: str, after_s: float = 0.0) -> str:
        self._write(command)
        return self._read(after_s)

    def _numbers(self, command: str, how_many: int, began: float, gate_s: float) -> list[float]:
        said = self._query(command, gate_s)
        if time.perf_counter() - began < 0.9 * gate_s - 0.02:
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
        super().__init__(driver, context, r"532[23]0A", "a 53220A or 53230A")
        self._driver, self._gate_s = driver, 0.0
        with self._talking():
            self._write("*CLS")
            # This setting outlives a reset, and would cut a gate short.
            if float(self._query("SYST:TIM?")) < self.max_gate_s + 1:
                self._write(f"SYST:TIM {self.max_gate_s + 1:g}")

    def gate(self, seconds: float) -> Reading:
        gate_s, channel = max(round(seconds, 3), 0.001), self._driver.channel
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
        super().__init__(driver, context, re.escape(driver.identity), repr(driver.identity), _ENDS[driver.termination])
        self._driver, self.max_gate_s = driver, driver.max_gate_s
        with self._talking():
            for command in driver.setup:
                self._write(command)

    def gate(self, seconds: float) -> Reading:
        driver, milliseconds = self._driver, max(round(1000 * seconds), 1)
        gate_s, began = milliseconds / 1000, time.perf_counter()
        *start, read = (
            c.replace("{seconds}", f"{gate_s:g}").replace("{ms}", str(milliseconds))
            for c in (*driver.start, driver.read)
        )
        with self._talking():
            for command in start:
                self._write(command)
            if driver.wait:
                time.sleep(1.01 * gate_s + 0.02)
            found = dict(zip(driver.reply, self._numbers(read, len(driver.reply), began, gate_s), strict=True))
        return Reading(
            found["coincidences"], found.get("seconds", gate_s), found.get("singles_a"), found.get("singles_b")
        )
