"""An instrument behind VISA, on which every wait has a deadline and every byte can be traced."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any

from pydantic import Field

from labctl.bench import Context
from labctl.bench.devices import Device, Driver
from labctl.errors import DeviceError
from labctl.files.yamlfile import one_of

_PATIENCE_S = 2.0
ENDS = {"LF": "\n", "CR": "\r", "CRLF": "\r\n"}
Termination = Annotated[str, one_of("termination", ENDS)]


class OnVisa(Driver):
    incidental = frozenset({"resource", "backend"})

    resource: str = Field(min_length=1)
    backend: Annotated[str, one_of("VISA backend", ["py", "ivi"])] = "py"  # ivi is the vendor's VISA library

    @property
    def where(self) -> str:
        return self.resource


class VisaDevice(Device):
    """After any failure the connection is closed for good: a late reply would answer the next question."""

    def __init__(
        self, driver: OnVisa, context: Context, expected: str, described: str, end: str = "\n", busy_s: float = 0.0
    ) -> None:
        """``busy_s`` is how long it may still be counting for a program that was stopped."""
        import pyvisa  # here, so that planning does not wait for it

        self._trace, self._end = context.trace, end
        self._device: Any = None
        with self._talking():
            # The manager is shared by the whole process, so it is never closed.
            manager = pyvisa.ResourceManager(f"@{driver.backend}")
            self._device = manager.open_resource(
                driver.resource, open_timeout=3000, read_termination=end[-1], write_termination=end
            )
            said = self._query("*IDN?", busy_s)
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
