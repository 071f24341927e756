"""An instrument behind VISA, on which every wait has a deadline and every byte can be traced."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from labctl.bench import Context
from labctl.bench.devices import Device, Driver
from labctl.errors import DeviceError
from labctl.files.yamlfile import ONE_OR_MANY, KeyProblem, one_of

_PATIENCE_S = 2.0
_MOST_READS = 20
_ENDS = {"LF": "\n", "CR": "\r", "CRLF": "\r\n"}
Commands = Annotated[tuple[str, ...], ONE_OR_MANY]


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How an instrument frames its text, and how it says what it is."""

    expected: str  # a pattern for the answer to `identify`
    described: str  # the same in words
    identify: str = "*IDN?"
    end: str = "\n"
    baud: int | None = None
    echo: bool = False
    prompt: str | None = None


class OnVisa(Driver):
    incidental = frozenset({"resource", "backend", "baud"})

    resource: str = Field(min_length=1)
    backend: Annotated[str, one_of("VISA backend", ["py", "ivi"])] = "py"  # ivi is the vendor's VISA library

    @property
    def where(self) -> str:
        return self.resource


class AnyText(OnVisa):
    """The keys of an instrument whose commands are in the bench file."""

    identity: str = Field(min_length=1)  # must occur in the answer to `identify`
    identify: str = Field(default="*IDN?", min_length=1)
    setup: Commands = ()
    termination: Annotated[str, one_of("termination", _ENDS)] = "LF"
    baud: int | None = Field(default=None, ge=50, le=4_000_000)
    echo: bool = False  # whether it sends each command back
    prompt: str | None = Field(default=None, min_length=1, max_length=20)  # what it sends when it has dealt with one

    @model_validator(mode="after")
    def _baud_needs_serial_port(self) -> Self:
        if self.baud and self.resource.upper().startswith(("TCPIP", "USB", "GPIB")):
            raise KeyProblem("applies only to a serial resource, such as ASRL4::INSTR.", "baud")
        return self

    @property
    def dialect(self) -> Dialect:
        return Dialect(
            expected=re.escape(self.identity),
            described=repr(self.identity),
            identify=self.identify,
            end=_ENDS[self.termination],
            baud=self.baud,
            echo=self.echo,
            prompt=self.prompt,
        )


class VisaDevice(Device):
    """After any failure the connection is closed for good: a late reply would answer the next question."""

    def __init__(self, driver: OnVisa, context: Context, dialect: Dialect, busy_s: float = 0.0) -> None:
        """``busy_s`` is how long it may still be counting for a program that was stopped."""
        import pyvisa  # here, so that planning does not wait for it

        self._trace, self._dialect, self._asked = context.trace, dialect, ""
        self._is_serial = driver.resource.upper().startswith(("ASRL", "COM"))
        self._device: Any = None
        with self._talking():
            # The manager is shared by the whole process, so it is never closed.
            manager = pyvisa.ResourceManager(f"@{driver.backend}")
            self._device = manager.open_resource(
                driver.resource,
                open_timeout=3000,
                read_termination=(dialect.prompt or dialect.end)[-1],
                write_termination=dialect.end,
            )
            if dialect.baud:
                self._device.baud_rate = dialect.baud
            if dialect.prompt:  # This ends half a command from an earlier program, or noise from switching it on.
                self._query("", busy_s)
            said = self._query(dialect.identify, busy_s)
            if not re.search(r"[A-Za-z]{2}", said):  # a count that an earlier program asked for
                said = self._read()
            if said.endswith(dialect.identify):
                raise DeviceError("it sends each command back. Give it echo: true, and its prompt if it has one.")
            if not re.search(dialect.expected, said, re.IGNORECASE):
                raise DeviceError(f"it is {said[:80]!r}, not {dialect.described}.")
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
            framing = ", and its baud, termination and prompt" if silent and self._is_serial else ""
            raise DeviceError(f"{cause}. Check its cable, power and address{framing}.") from error

    def _write(self, command: str) -> None:
        self._trace("sent", (command + self._dialect.end).encode())
        self._device.write(command)
        self._asked = command

    def _read(self, after_s: float = 0.0) -> str:
        """Return the answer to the last command, without any echo and prompt."""
        dialect = self._dialect
        if dialect.prompt:
            said = self._text_until(dialect.prompt, after_s)
            return said.removeprefix(self._asked).strip() if dialect.echo else said
        said = self._text_until(dialect.end[-1], after_s)
        return self._text_until(dialect.end[-1], after_s) if dialect.echo and said == self._asked else said

    def _text_until(self, ending: str, after_s: float) -> str:
        self._device.timeout, text = 1000 * (after_s + _PATIENCE_S), ""
        for _ in range(_MOST_READS):  # VISA stops at the last character of a prompt, wherever that occurs.
            data: bytes = self._device.read_raw()
            self._trace("received", data)
            text += data.decode("ascii", "replace")
            if not self._dialect.prompt or text.rstrip().endswith(ending):
                return text.rstrip().removesuffix(ending).strip()
        raise DeviceError(f"it answers {text[:60]!r}, and never the prompt {ending!r}.")

    def _query(self, command: str, after_s: float = 0.0) -> str:
        self._write(command)
        return self._read(after_s)

    def _command(self, command: str) -> None:
        """Send something that has no answer, and take any echo and prompt."""
        self._write(command)
        if self._dialect.prompt and re.search("err", said := self._read(), re.IGNORECASE):
            raise DeviceError(f"it refuses {command}: {said[:80]!r}.")
        if self._dialect.echo and not self._dialect.prompt:
            self._text_until(self._dialect.end[-1], 0)
