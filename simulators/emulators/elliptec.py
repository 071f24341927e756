"""A bus of Thorlabs Elliptec units, from the ELLx protocol manual of 2025, and replies captured from real ones."""

import re
from dataclasses import dataclass

from ..motor import Motor
from ..world import World
from .base import Emulator

# Type code, travel, and the pulses field.
_MODELS = {
    "ELL14": (14, 360, 143360),
    "ELL6": (6, 31, 0),
    "ELL9": (9, 93, 0),
    "ELL17": (17, 28, 1024),
    "ELL20": (20, 60, 1024),
}
_DIGITS = {"ma": 8, "mr": 8, "so": 8, "sj": 8, "sv": 2, "ho": 1, "ca": 1}


@dataclass
class _Unit:
    motor: Motor
    model: str
    serial: str
    busy: bool = False

    @property
    def pulses_per_unit(self) -> float:
        return _MODELS[self.model][2] / (360 if self.model == "ELL14" else 1)


class ElliptecBus(Emulator):
    """Faults: busy_first, buttons, landing_error, slot_offset, off_slot, pitch_32, zero_scale, stall_once, jammed."""

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self._units: dict[str, _Unit] = {}
        self._heard_at = 0.0
        for other, part in world.bench.axes.items():
            if part.driver_name == "elliptec" and part.driver.where == world.bench.drivers[role].where:
                keys = part.driver.model_dump()
                serial = self.serial_number(other, f"1{_MODELS[keys['model']][0]:02d}")
                self._units[keys["address"]] = _Unit(world.motors[other], keys["model"], serial[:8].zfill(8))

    def exchange(self, received: bytes) -> bytes:
        if received:
            if self.now - self._heard_at > 2:
                self.heard = b""
            self._heard_at = self.now
        return super().exchange(received)

    def step(self) -> None:
        while self.heard:
            text = self.heard.decode("latin-1")
            size = 3 + _DIGITS.get(text[1:3], 0)
            if cleared := re.match(r"[^\r\n]*[\r\n]", text[:size]):
                self.heard = self.heard[cleared.end() :]
            elif len(text) < size:
                break
            else:
                self.heard = self.heard[size:]
                if text[0] in self._units:
                    self._obey(text[0], text[1:3], text[3:size])
        for address, unit in self._units.items():
            if unit.busy and not unit.motor.moving:
                unit.busy = False
                self._say(address, self._position(unit))

    def _obey(self, address: str, command: str, digits: str) -> None:
        unit = self._units[address]
        code, travel, pulses = _MODELS[unit.model]
        if "buttons" in self.faults:
            self._say(address, "BS00")
            self._say("F", "PO00001234")
        if unit.busy:
            self._say(address, "GS09")
        elif command == "in":
            scale = 0 if "zero_scale" in self.faults else pulses
            self._say(address, f"IN{code:02X}{unit.serial}20201501{travel:04X}{scale:08X}")
        elif command == "gp":
            self._say(address, self._position(unit))
        elif command in ("gs", "us", "so", "sj", "sv"):
            self._say(address, "GS00")
        elif command in ("go", "gj", "gv"):
            self._say(address, {"go": "HO00000000", "gj": "GJ00000000", "gv": "GV64"}[command])
        elif command in ("fw", "bw") and not pulses:
            self._move(address, round(unit.motor.position) + (1 if command == "fw" else -1))
        elif command == "ho" and pulses:
            self._move(address, 0)
        elif command in ("ma", "mr") and pulses and re.fullmatch("[0-9A-Fa-f]{8}", digits):
            target = int.from_bytes(bytes.fromhex(digits), signed=True) / unit.pulses_per_unit
            target += unit.motor.position if command == "mr" else 0
            if -travel * (unit.model == "ELL14") <= target <= travel:
                self._move(address, target)
            else:
                self._say(address, "GS0C")
        else:
            self._say(address, "GS03")

    def _move(self, address: str, target: float) -> None:
        if self.once("stall_once") or "jammed" in self.faults:
            self._say(address, "GS02")
            return
        if "busy_first" in self.faults:
            self._say(address, "GS09")
        self._units[address].motor.move(target)
        self._units[address].busy = True

    def _position(self, unit: _Unit) -> str:
        if unit.pulses_per_unit:
            pulses = round(unit.motor.position * unit.pulses_per_unit)
            if "landing_error" in self.faults and unit.model == "ELL14":
                pulses = (pulses - 3) % 143360
        else:
            pulses = round((unit.motor.position - 1) * (32 if "pitch_32" in self.faults else 31))
            pulses += ("slot_offset" in self.faults) - 12 * ("off_slot" in self.faults)
        return f"PO{pulses & 0xFFFFFFFF:08X}"

    def _say(self, address: str, text: str) -> None:
        self.send(f"{address}{text}\r\n".encode())
