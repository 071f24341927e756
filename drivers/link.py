"""A serial port on which every wait has a deadline and every byte can be traced."""

import errno
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

from pydantic import Field, model_validator

from labctl.bench import Context
from labctl.bench.devices import Driver
from labctl.errors import DeviceError
from labctl.files.yamlfile import KeyProblem

SILENT = "it does not answer. Check its cable and power, and that this is its port."
_MOST_BYTES = 65536  # taken in one go, so that a chattering device cannot hold us


class OnSerialPort(Driver):
    port: str | None = Field(default=None, min_length=1)
    usb_serial: str | None = Field(default=None, min_length=1)  # finds the port, whose name can change

    @model_validator(mode="after")
    def _one_way_to_it(self) -> Self:
        if (self.port is None) == (self.usb_serial is None):
            raise KeyProblem("give either port (such as COM7 or /dev/ttyUSB0) or usb_serial.", "port")
        if self.port and "://" in self.port and not self.port.startswith(("socket://", "rfc2217://")):
            raise KeyProblem("should be a serial port, or socket://HOST:PORT for a serial server.", "port")
        return self

    @property
    def where(self) -> str:
        return self.port or f"USB {self.usb_serial}"


def port_of(driver: OnSerialPort) -> str:
    if driver.port:
        return driver.port
    from serial.tools import list_ports

    wanted = str(driver.usb_serial).upper()
    # Windows adds a letter for the channel to an FTDI chip's serial number.
    found = [
        port.device for port in list_ports.comports() if (port.serial_number or "").upper() in (wanted, wanted + "A")
    ]
    if len(found) != 1:
        how_many = f"{' and '.join(found)} have" if found else "no port has"
        raise DeviceError(f"{how_many} this USB serial number. See: labctl doctor --ports")
    return found[0]


class Link:
    wire = ""  # marks, in a trace, the bytes of a device's second connection

    def __init__(self, port: str, context: Context, baud: int, rtscts: bool = False, xonxoff: bool = False) -> None:
        import serial  # here, so that planning does not wait for it

        self.trace, self.buffer, self._users = context.trace, b"", 1
        self._writing = threading.Lock()  # A stop may come from another thread, while a silent unit is waited for.
        # pyserial refuses a write timeout for RFC 2217, whose socket has one of its own.
        write_s = None if port.startswith("rfc2217://") else 2
        try:
            self._port = serial.serial_for_url(
                port, baud, timeout=0.02, write_timeout=write_s, rtscts=rtscts, xonxoff=xonxoff, exclusive=True
            )
        except (OSError, ValueError) as error:
            raise DeviceError(f"the port cannot be opened: {_why(error)}") from error

    @classmethod
    def shared(cls, port: str, context: Context, baud: int, rtscts: bool = False, xonxoff: bool = False) -> "Link":
        """Join the other units on a port. It closes when the last of them does."""
        link: Link | None = context.shared.get(key := f"link {port.upper()}")
        if link and link._users:
            link._users += 1
        else:
            link = context.shared[key] = cls(port, context, baud, rtscts, xonxoff)
        return link

    def write(self, data: bytes) -> None:
        self.trace(f"sent{self.wire}", data)
        with self._writing, _unplugging():
            self._port.write(data)

    def fill(self, wait: bool = True) -> bool:
        """Add what has arrived to the buffer, waiting a moment for it if asked. Tell whether anything had."""
        with _unplugging():
            data = self._port.read(1) if wait else b""
            while len(data) < _MOST_BYTES and (waiting := self._port.in_waiting):
                data += self._port.read(waiting)
        self.trace(f"received{self.wire}", data)
        self.buffer = self.buffer[-_MOST_BYTES:] + data
        return bool(data)

    def discard(self) -> None:
        self.fill(wait=False)
        self.buffer = b""

    def pieces(self, end: bytes, within_s: float) -> Iterator[bytes]:
        """Yield what comes before each ``end``, until the time is up."""
        deadline = time.perf_counter() + within_s
        while True:
            while end in self.buffer:
                piece, self.buffer = self.buffer.split(end, 1)
                yield piece
            if time.perf_counter() > deadline:
                return
            self.fill()

    def lines(self, within_s: float) -> Iterator[str]:
        return (piece.decode("ascii", "replace").strip() for piece in self.pieces(b"\n", within_s))

    def close(self) -> None:
        self._users = max(self._users - 1, 0)
        if not self._users:
            with suppress(Exception):
                self._port.close()

    @contextmanager
    def connecting(self) -> Iterator[None]:
        """Release the port if the first exchanges fail."""
        try:
            yield
        except BaseException:
            self.close()
            raise


@contextmanager
def _unplugging() -> Iterator[None]:
    import serial

    try:
        yield
    except serial.SerialTimeoutException as error:
        raise DeviceError("it takes no more data. Switch it off and on.") from error
    except OSError as error:
        raise DeviceError(f"the connection was lost ({str(error).split(' (')[0]}). Check its cable.") from error


def _why(error: Exception) -> str:
    number, text = getattr(error, "errno", None), str(error)
    if number == errno.ENOENT or "FileNotFoundError" in text:
        return "there is no such port. Check the cable, and see: labctl doctor --ports"
    if number == errno.EACCES:
        return "permission denied. Add yourself to the dialout group, and log in again."
    if number in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in text:
        return "another program has it open. Close Kinesis, ELLO or any other labctl."
    return f"{text}."
