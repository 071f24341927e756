"""A chain of Newport SMC100 controllers, from what three independent clients send and expect."""

import re

from ..motor import Motor
from ..world import World
from .base import Emulator

_REFUSALS = {"0A": "H", "3C": "J", "3D": "J", "32": "K", "33": "K", "34": "K", "1E": "L", "28": "M"}
_READY = ("32", "33", "34")


class _Unit:
    def __init__(self, motor: Motor, limits: tuple[float, float]) -> None:
        self.motor, self.limits, self.fastest = motor, limits, 5 * motor.speed_per_s
        self.resting, self.error, self.faults = "0A", "A", 0  # An earlier program has left an error behind.
        self.lagging = False

    @property
    def state(self) -> str:
        return "1E" if self.motor.homing else "28" if self.motor.moving else self.resting


class NewportChain(Emulator):
    """A refusal is silent, and the first status after a move still says ready.

    Faults: motion_timeout, short_travel, and piezo, which is a CONEX that keeps to 1.5°/s.
    """

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self.units = {
            keys["address"]: _Unit(world.motors[name], world.bench.axes[name].driver.motion().limits)
            for name, keys in self.on_same_port().items()
        }

    def step(self) -> None:
        while b"\r\n" in self.heard:
            line, self.heard = self.heard.split(b"\r\n", 1)
            command = re.fullmatch(r"(\d\d?)([A-Z]{2})(.*)", line.decode("ascii", "replace").upper().replace(" ", ""))
            if command and (unit := self.units.get(int(command[1]))):
                if command[2] == "ZT":
                    listed = ["PW1", *(name + value for name, value in self._settings(unit).items()), "PW0"]
                    self.send("".join(f"{command[1]}{each}\r\n" for each in listed).encode())
                elif (answer := self._answer(unit, command[2], command[3])) is None:
                    unit.error = self._obey(unit, command[2], command[3]) or unit.error
                else:
                    self.send(f"{command[1]}{command[2]}{answer}\r\n".encode())

    def _answer(self, unit: _Unit, name: str, value: str) -> str | None:
        if name == "TE":
            error, unit.error = unit.error, "@"
            return error
        if name == "TS":
            status = f"{unit.faults:04X}{'33' if unit.lagging else unit.state}"
            unit.faults, unit.lagging = 0, False
            return status
        if name + value in ("TP", "TP?", "PA?"):
            return f"{unit.motor.position:.6g}"
        if value == "?" and unit.state != "0A":  # The manual's table allows these only once it is homed.
            return self._settings(unit).get(name)
        return " SMC_CC - Controller-driver version 3.0.0" if name == "VE" else None

    def _settings(self, unit: _Unit) -> dict[str, str]:
        high = unit.limits[1] / 4 if "short_travel" in self.faults else unit.limits[1]
        numbers = {"AC": unit.motor.acceleration_per_s2, "SL": unit.limits[0], "SR": high, "VA": unit.motor.speed_per_s}
        return {"ID": "EMULATED_STAGE"} | {name: f"{number:.6f}" for name, number in numbers.items()}

    def _obey(self, unit: _Unit, name: str, value: str) -> str | None:
        """Carry out a command, or return the letter of its error."""
        motor, state = unit.motor, unit.state
        if "piezo" in self.faults:
            motor.speed_per_s = 1.5
        if name == "ST":
            unit.resting = "0A" if motor.homing else unit.resting
            motor.stop()
        elif name == "RS":
            motor.stop()
            motor.lose_home()
            unit.resting = "0A"
        elif value == "?":
            return _REFUSALS[state]
        elif name not in ("OR", "MM", "PA", *(() if "piezo" in self.faults else ("VA", "AC"))):
            return "A"
        elif state not in {"OR": ("0A",), "MM": (*_READY, "3C", "3D")}.get(name, _READY):
            return _REFUSALS[state]
        elif name == "OR":
            motor.home()
            unit.resting = "32"
        elif name == "MM":
            unit.resting = "34" if value == "1" else "3C"
        elif name == "AC":
            motor.acceleration_per_s2 = float(value)
        elif name == "VA":
            if not 0 < float(value) <= unit.fastest:
                return "C"
            motor.speed_per_s = float(value)
        elif not unit.limits[0] <= float(value) <= unit.limits[1]:
            return "G"
        elif self.once("motion_timeout"):
            motor.move(float(value) - 0.2)
            unit.resting, unit.faults = "3D", 0x20
        else:
            motor.move(float(value))
            unit.resting, unit.lagging = "33", True
        return None
