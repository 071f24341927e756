"""Talking to one Thorlabs APT controller, or to one bay of a rack.

thorlabs-apt-device packs and parses the messages. Its device classes are not used: their reading thread hides an
unplugged cable, keeps stale status and can stop for good on one short frame.
"""

import io
import re
import struct
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from labctl.bench import AxisDriver, Context
from labctl.errors import DeviceError

from .link import SILENT, Link, OnSerialPort, port_of

_HOST, _CHANNEL = 0x01, 1
RACK, FIRST_BAY = 0x11, 0x21
_INFO_HEADER = b"\x06\x00\x54\x00"
_ANY_BASE = BeforeValidator(lambda text: int(text, 16) if str(text).lower().startswith("0x") else text)
Destination = Annotated[int, _ANY_BASE, Field(ge=0x11, le=0x50)]


class Apt(OnSerialPort, AxisDriver):
    model: ClassVar[str]  # a pattern for the start of the name that it reports
    serial_prefix: ClassVar[str | None]  # None if other models share it
    incidental = OnSerialPort.incidental | {"serial", "destination"}

    serial: str | None = None  # checked, if given
    destination: Destination = 0x50

    @property
    def bay(self) -> int | None:
        """The address of its card, if it is in a rack."""
        return None


class Controller:
    """One question at a time, with whatever the controller sends unasked read on the way."""

    def __init__(self, driver: Apt, context: Context) -> None:
        from thorlabs_apt_device import protocol  # here, so that planning does not wait for it

        self.protocol = protocol
        self.link, self._context = Link.shared(port_of(driver), context, 115200, rtscts=True), context
        self._bay = driver.bay
        rack = f"faults {driver.where.upper()}"
        # Whichever bay of a rack is being asked reads the others' messages too, and leaves their faults here.
        self._waiting_faults: dict[int | None, str] = context.shared.setdefault(rack, {})
        self._waiting_faults.pop(driver.bay, None)
        self.ends = {"dest": driver.bay or driver.destination, "source": _HOST}
        self._info_request = protocol.hw_req_info(dest=driver.destination, source=_HOST)
        self.homed_seen = False
        self._unconfirmed = False  # whether a command was sent since the last question
        self._unpacker = protocol.Unpacker(io.BytesIO())  # It is fed through its buffer, which does not grow.
        self._raw = b""
        with self.link.connecting():
            self.link.trace = context.trace
            self.link.discard()
            self.link.write(protocol.hw_no_flash_programming(**self.ends) + protocol.hw_stop_updatemsgs(**self.ends))
            info = self.ask(self._info_request, "hw_get_info")
            model = info.model_number.split(b"\0")[0].decode("ascii", "replace").strip()
            serial = str(info.serial_number)
            # Some units report another name than the one on their case, but the serial number's start is the model's.
            if not re.match(driver.model, model.upper()) and serial[:2] != driver.serial_prefix:
                raise DeviceError(
                    f"it is a {model} (serial {serial}), not a {type(driver).__name__.upper()}. Check the port."
                )
            if driver.serial and driver.serial.lstrip("0") != serial:
                raise DeviceError(f"its serial number is {serial}, not {driver.serial}. Check the port.")
        self.identity = f"{model} {serial}" + (f" channel {driver.bay - FIRST_BAY + 1}" if driver.bay else "")
        (self.stage_code,) = struct.unpack_from("<H", self._raw, self._raw.index(_INFO_HEADER) + 6 + 76)

    def tell(self, message: str, **values: int) -> None:
        self.link.trace = self._context.trace
        self.link.write(getattr(self.protocol, message)(**self.ends, chan_ident=_CHANNEL, **values))
        self._unconfirmed = True

    def ask(self, request: bytes, wanted: str, attempts: int = 4) -> Any:
        self._unconfirmed, self.link.trace = False, self._context.trace
        for _ in range(attempts):
            self.link.fill(wait=False)
            for _earlier in self._messages():
                pass
            # The rest of a cut frame would merge with the answer, and APT has no checksum.
            self._unpacker.buf = self._raw = b""
            # Without the keep-alive, a controller stops sending status after about 50 messages.
            self.link.write(self.protocol.mot_ack_dcstatusupdate(**self.ends) + request)
            deadline = time.perf_counter() + 0.5
            while time.perf_counter() < deadline:
                self.link.fill()
                if answers := [message for message in self._messages() if message.msg == wanted]:
                    return answers[-1]
        raise DeviceError(SILENT + " If all is well there, switch it off and on.")

    def query(self, what: str) -> Any:
        return self.ask(getattr(self.protocol, f"mot_req_{what}")(**self.ends, chan_ident=_CHANNEL), f"mot_get_{what}")

    def status_bits(self) -> Any:
        request = struct.pack("<HBBBB", 0x0429, _CHANNEL, 0, self.ends["dest"], _HOST)  # The library lacks it.
        return self.ask(request, "mot_get_statusbits")

    def close(self) -> None:
        """Let the last command arrive first. It is often a stop, and closing a port can drop what is on its way."""
        if self._unconfirmed:
            # Messages are taken in order, so an answer proves that the command before it was.
            with suppress(DeviceError):
                self.ask(self._info_request, "hw_get_info", attempts=2)
        self.link.close()

    def _messages(self) -> Iterator[Any]:
        if fault := self._waiting_faults.pop(self._bay, None):
            raise DeviceError(fault)
        self._unpacker.buf += self.link.buffer
        self._raw, self.link.buffer = self._raw[-256:] + self.link.buffer, b""
        while True:
            # Some firmware ends a move with a bare header, which the parser takes for too short.
            with suppress(struct.error):
                if (message := next(self._unpacker, None)) is None:
                    return
                is_its_own = not self._bay or message.source in (self._bay, RACK)
                if fault := _fault_in(message):
                    if is_its_own:
                        raise DeviceError(fault)
                    self._waiting_faults[message.source] = fault
                if not is_its_own:
                    continue
                self.homed_seen |= message.msg == "mot_move_homed"
                yield message


def _fault_in(message: Any) -> str | None:
    if message.msg == "hw_richresponse":
        text = message.notes.split(b"\0")[0].decode("ascii", "replace")
        return f"it reports error {message.code}: {text}."
    return "it reports a fault. Switch it off and on." if message.msg == "hw_response" else None
