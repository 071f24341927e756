"""Zaber stages in their ASCII protocol, several to a port.

    delay: {driver: zaber, port: COM6, address: 2, kind: linear, travel: [0, 50], steps_per_unit: 20997.375, dip_mm: 12}

``steps_per_unit`` is 1 over the microstep size in the stage's data sheet.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from pydantic import Field, model_validator

from labctl.bench import Axis, AxisStatus, Context, Motion
from labctl.errors import DeviceError
from labctl.files.yamlfile import KeyProblem

from .anystage import AnyStage, check_travel
from .link import Link, OnSerialPort, port_of

_SPEED_SCALE, _ACCELERATION_SCALE = 1.6384, 1.6384e-4  # from microsteps/s and microsteps/s² to its own units
_NOT_HOMED = {"WR", "WH"}
_FAULTS = {"FD": "a disabled driver", "FE": "a limit that it never reached", "FQ": "an encoder error", "FS": "a stall"}
_REFUSALS = {"BADDATA": "the value is out of range", "PARKED": "it is parked", "BADAXIS": "it has no such axis"}


class Zaber(OnSerialPort, AnyStage):
    incidental = OnSerialPort.incidental | {"baud", "travel"}

    address: int = Field(default=1, ge=1, le=99)  # on the chain
    axis: int = Field(default=1, ge=1, le=9)  # of a controller that has several
    steps_per_unit: float = Field(le=1e8)  # microsteps to a degree or a millimetre
    baud: int = Field(default=115200, ge=9600, le=921600)

    @model_validator(mode="after")
    def _not_inverted(self) -> Self:
        if self.steps_per_unit < 10:
            raise KeyProblem("is too small. Give 1 over the microstep size in degrees or mm.", "steps_per_unit")
        return self

    @property
    def place_on_bus(self) -> tuple[int, int]:
        return self.address, self.axis

    def open(self, context: Context, motion: Motion) -> Axis:
        return ZaberAxis(self, context, motion)


@dataclass(frozen=True)
class _Reply:
    is_refusal: bool
    is_busy: bool
    warning: str  # only the gravest one, or "--"
    data: str


class ZaberAxis(Axis):
    def __init__(self, driver: Zaber, context: Context, motion: Motion) -> None:
        self._driver, self._context, self._steps = driver, context, driver.steps_per_unit
        self._link = Link.shared(port_of(driver), context, driver.baud)
        self._message_id, self._is_homing, self._is_unconfirmed = 0, False, False
        with self._link.connecting():
            model, serial = self._command("get deviceid", axis=0).data, self._ask("get system.serial", axis=0)
            number = "" if serial.is_refusal else f" {serial.data}"  # Early firmware has none.
            self.identity = f"Zaber {model}{number} at address {driver.address}, axis {driver.axis}"
            check_travel(motion, *(int(self._command(f"get limit.{end}").data) / self._steps for end in ("min", "max")))
            if not context.only_looks:
                self._set("maxspeed", motion.speed_per_s * self._steps * _SPEED_SCALE)
                self._set("accel", motion.acceleration_per_s2 * self._steps * _ACCELERATION_SCALE)

    def start_move(self, position: float) -> None:
        self._command(f"move abs {round(position * self._steps)}")

    def start_home(self) -> None:
        self._command("warnings clear")  # It keeps a stall until it is told to forget it.
        self._command("home")
        self._is_homing = True

    def status(self) -> AxisStatus:
        reply = self._command("get pos")
        warnings = {reply.warning} - {"--"}
        if warnings - _NOT_HOMED:  # The gravest can hide that it is not homed.
            warnings = set(self._command("warnings").data.split()[1:])
        faults = [_FAULTS.get(each, f"the fault {each}") for each in sorted(warnings) if each.startswith("F")]
        remark = f"It reports {faults[0]}. Check that it moves freely." if faults else ""
        if self._is_homing and faults:
            self._is_homing = False
            raise DeviceError(f"it gave up. {remark}")
        self._is_homing &= reply.is_busy
        homed = not (self._is_homing or faults or warnings & _NOT_HOMED)  # After a fault it has lost steps.
        return AxisStatus(int(reply.data) / self._steps, reply.is_busy, homed, remark)

    def stop(self) -> None:
        self._is_homing = False
        self._send("stop", self._driver.axis)
        self._is_unconfirmed = True

    def close(self) -> None:
        with suppress(DeviceError):
            if self._is_unconfirmed:  # Closing a port can drop a stop that is still on its way.
                self._ask("get pos")
        self._link.close()

    def _set(self, name: str, value: float) -> None:
        """Write a setting only if it differs, since it goes to flash memory. To it, zero means no limit."""
        whole = max(round(value), 1)
        if self._command(f"get {name}").data != str(whole) and self._ask(f"set {name} {whole}").is_refusal:
            key = "speed_per_s" if name == "maxspeed" else "acceleration_per_s2"
            raise DeviceError(f"it refuses a {name} of {whole}. Check steps_per_unit, or lower {key}.")

    def _command(self, command: str, axis: int | None = None) -> _Reply:
        if (reply := self._ask(command, axis)).is_refusal:
            raise DeviceError(f"it refuses {command}: {_REFUSALS.get(reply.data, reply.data[:40])}.")
        return reply

    def _ask(self, command: str, axis: int | None = None) -> _Reply:
        address, axis = self._driver.address, self._driver.axis if axis is None else axis
        for _ in range(3):
            self._link.trace = self._context.trace
            self._link.discard()
            # The id tells the answer from a late one to another question.
            start = rf"@0?{address} {axis} 0?{self._send(command, axis)}"
            for line in self._link.lines(0.7):
                found = re.search(rf"{start} (OK|RJ) (BUSY|IDLE) (\S\S) ([^:]+)(?::([0-9A-F]{{2}}))?$", line)
                if found and (not found[5] or (sum(found[0][1:-3].encode()) + int(found[5], 16)) % 256 == 0):
                    return _Reply(found[1] == "RJ", found[2] == "BUSY", found[3], found[4])
        raise DeviceError(
            f"nothing answers at address {address}, axis {self._driver.axis}. Check those, its cable, power and baud, "
            "and that it is set to the ASCII protocol."
        )

    def _send(self, command: str, axis: int) -> int:
        """Return the message's id."""
        self._message_id, self._link.trace = (self._message_id + 1) % 100, self._context.trace
        self._link.write(f"/{self._driver.address} {axis} {self._message_id} {command}\r\n".encode())
        return self._message_id
