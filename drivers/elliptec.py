"""Thorlabs Elliptec mounts, sliders and stages, several to a bus.

hwp_a: {driver: elliptec, model: ELL14, port: COM4, address: 1}
"""

import re
from collections.abc import Iterator
from typing import Annotated, Literal

from labctl.bench import Axis, AxisDriver, AxisStatus, Context, Motion
from labctl.errors import DeviceError
from labctl.files.yamlfile import one_of

from .link import Link, OnSerialPort, port_of

_REPLY = re.compile(r"([0-9A-F])(PO[0-9A-F]{8}|GS[0-9A-F]{2}|IN\w{30})$")
_BUSY, _STALLED = 9, 2
_STATUS = {
    1: "a link timeout",
    2: "a mechanical timeout. Check that it moves freely",
    3: "a command that it does not know",
    4: "a value out of range",
    5: "that it is isolated",
    6: "that it is out of isolation",
    7: "an error while starting up",
    8: "that it is too hot",
    10: "a sensor error",
    11: "a motor error",
    12: "a target beyond its travel",
    13: "too much current",
}
_SLOT_PITCH = 31  # Some sliders count 32 to a slot.
_SLOT_PLAY = 5  # pulses to either side


def _elliptec(unit: Literal["deg", "mm", "slot"], low: float, high: float, speed: float, tolerance: float) -> Motion:
    # Replies on a shared bus can collide, so units move one at a time.
    return Motion(
        unit=unit,
        limits=(low, high),
        speed_per_s=speed,
        tolerance=tolerance,
        settle_s=0.03,
        home_s=10,
        queue="elliptec",
        is_absolute=True,
    )


# Each model's type code and motion, from the ELLx protocol manual.
ELLIPTEC = {
    "ELL14": (0x0E, _elliptec("deg", 0, 359.9, 430, 0.1)),
    "ELL6": (0x06, _elliptec("slot", 1, 2, 4, 0.01)),
    "ELL9": (0x09, _elliptec("slot", 1, 4, 4, 0.01)),
    "ELL17": (0x11, _elliptec("mm", 0, 28, 180, 0.01)),
    "ELL20": (0x14, _elliptec("mm", 0, 60, 180, 0.01)),
}


class Elliptec(OnSerialPort, AxisDriver):
    incidental = OnSerialPort.incidental | {"serial"}

    model: Annotated[str, one_of("Elliptec model", ELLIPTEC)]
    address: Annotated[str, one_of("address", "0123456789ABCDEF")] = "0"
    serial: str | None = None

    def motion(self) -> Motion:
        return ELLIPTEC[self.model][1]

    def fastest(self) -> tuple[float, float]:
        return self.motion().speed_per_s, self.motion().acceleration_per_s2

    def open(self, context: Context, motion: Motion) -> Axis:
        return Mover(self, context, motion)


class Mover(Axis):
    """A move returns only when it has ended, since two units that answer at once garble each other."""

    def __init__(self, driver: Elliptec, context: Context, motion: Motion) -> None:
        self._context, self._address, self._motion = context, driver.address, motion
        self._link = Link.shared(port_of(driver), context, 9600)
        # A unit does not say whether it was homed. A slider has no home.
        self._homed, self._target, self._remark = motion.unit == "slot", 180.0, ""
        try:
            self._link.write(b"\r")  # clears half a command left by an earlier program
            self._identify(driver)
        except BaseException:
            self.close()
            raise

    def _identify(self, driver: Elliptec) -> None:
        info = self._ask("in", "IN")
        if info is None:
            raise DeviceError("it is busy, perhaps with a cleaning cycle. Try again in a few minutes.")
        code, serial, pulses = int(info[:2], 16), info[2:10], int(info[22:], 16)
        if code != ELLIPTEC[driver.model][0]:
            raise DeviceError(f"the unit at address {self._address} is an ELL{code}, not an {driver.model}.")
        if driver.serial and driver.serial != serial:
            raise DeviceError(f"its serial number is {serial}, not {driver.serial}. Check the address.")
        if not pulses and self._motion.unit != "slot":
            raise DeviceError("it reports a scale of zero pulses, so its positions mean nothing.")
        # The manual's figures are wrong for real units, so the scale is the one reported.
        self._pulses = pulses / 360 if self._motion.unit == "deg" else pulses
        self.identity = f"{driver.model} {serial}"

    def start_move(self, position: float) -> None:
        self._target, self._remark = position, ""
        if self._motion.unit != "slot":
            self._travel(f"ma{round(position * self._pulses) & 0xFFFFFFFF:08X}")
            return
        for _ in range(4):
            here = self.status().position
            if here is None or here == position or self._remark:
                return
            self._travel("fw" if position > here else "bw")

    def start_home(self) -> None:
        if self._motion.unit != "slot":
            self._homed, self._target, self._remark = False, 0.0, ""
            self._travel("ho0")
            if self._remark:
                raise DeviceError(self._remark)
            self._homed = True

    def status(self) -> AxisStatus:
        if (digits := self._ask("gp", "PO")) is None:
            return AxisStatus(None, True, self._homed)
        pulses = int.from_bytes(bytes.fromhex(digits), signed=True)
        if self._motion.unit == "slot":
            slot = round(pulses / _SLOT_PITCH)
            on_slot = slot * _SLOT_PITCH - _SLOT_PLAY <= pulses <= slot * (_SLOT_PITCH + 1) + _SLOT_PLAY
            position = 1.0 + (slot if on_slot else pulses / _SLOT_PITCH)
        else:
            position = pulses / self._pulses
            if self._motion.unit == "deg":  # Just below zero can read as just below a whole turn.
                position = self._target + (position - self._target + 180) % 360 - 180
        return AxisStatus(position, False, self._homed, self._remark)

    def stop(self) -> None:
        """Do nothing: the protocol cannot halt a move, and each ends within a second."""

    def close(self) -> None:
        self._link.close()

    def _travel(self, command: str) -> None:
        low, high = self._motion.limits
        self._send(command)
        for kind, value in self._replies(3 + 2 * self._motion.ramp_s(high - low)):
            if kind == "PO":
                return
            if kind == "GS" and (code := int(value, 16)) == _STALLED:
                self._remark = f"It reports {_STATUS[code]}."  # A second try often works, and the station makes one.
                return
            self._check(kind, value)
        raise DeviceError(f"the unit at address {self._address} did not end its move. Check its cable and power.")

    def _ask(self, command: str, wanted: str) -> str | None:
        """Return the answer's digits, or None if the unit is busy."""
        for _ in range(3):
            self._send(command)
            for kind, value in self._replies(0.7):
                if kind == wanted:
                    return value
                if kind == "GS" and int(value, 16) == _BUSY:
                    return None
                self._check(kind, value)
            self._link.write(b"\r")
        raise DeviceError(f"no unit answers at address {self._address}. Check its cable, power and address.")

    def _send(self, command: str) -> None:
        self._link.trace = self._context.trace
        self._link.discard()
        self._link.write(f"{self._address}{command}".encode())

    def _replies(self, within_s: float) -> Iterator[tuple[str, str]]:
        for line in self._link.lines(within_s):
            if (reply := _REPLY.search(line)) and reply[1] == self._address:
                yield reply[2][:2], reply[2][2:]

    @staticmethod
    def _check(kind: str, value: str) -> None:
        if kind == "GS" and (code := int(value, 16)) not in (0, _BUSY):
            raise DeviceError(f"it reports {_STATUS.get(code, f'status {code}')}.")
