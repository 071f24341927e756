"""A chain of Zaber devices in the ASCII protocol, from what the vendor's zaber-serial sends and accepts."""

import re

from ..motor import Motor
from ..world import World
from .base import Emulator

_REQUEST = re.compile(r"/(\d+)(?: (\d)(?: (\d\d?))?)?(?: (\D.*))?")
_GRAVEST_FIRST = ("FS", "WV", "WR")


class _Stage:
    def __init__(self, motor: Motor, steps: float, limits: tuple[float, float]) -> None:
        self.motor, self.steps, self.has_stalled = motor, steps, False
        self.fastest = round(5 * motor.speed_per_s * steps * 1.6384)
        low, high = (round(each * steps) for each in limits)
        self.settings = {"maxspeed": self.fastest, "accel": 205, "limit.min": low, "limit.max": high}


class ZaberChain(Emulator):
    """A move is answered at once. Faults: stall, low_voltage, checksums, bad_checksum, alerts."""

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self.baud = self.keys["baud"]
        self.stages = {
            (keys["address"], keys["axis"]): _Stage(
                world.motors[name], keys["steps_per_unit"], world.bench.axes[name].driver.motion().limits
            )
            for name, keys in self.on_same_port().items()
        }

    def step(self) -> None:
        *lines, self.heard = re.split(rb"[\r\n]+", self.heard)
        for request in filter(None, (_REQUEST.fullmatch(line.decode("ascii", "replace").strip()) for line in lines)):
            address, axis, words = int(request[1]), int(request[2] or 0), (request[4] or "").split()
            own = [stage for (at, number), stage in self.stages.items() if at == address and axis in (0, number)]
            if not own:
                continue
            stage, data = own[0], self._obey(own[0], address, axis, words)
            fields = [f"{address:02}", axis, *([f"{int(request[3]):02}"] if request[3] else [])]
            fields += ["RJ" if data.startswith("BAD") else "OK", "BUSY" if stage.motor.moving else "IDLE"]
            self._say(" ".join(map(str, [*fields, next(iter(self._warnings(stage)), "--"), data])), address)

    def _say(self, body: str, address: int) -> None:
        if "alerts" in self.faults:
            self.send(f"!{address:02} 1 IDLE --\r\n#{address:02} 0 Some information\r\n".encode())
        checksum = f":{-sum(body.encode()) % 256:02X}" if "checksums" in self.faults else ""
        if body[-1].isdigit() and " IDLE -- " in body and self.once("bad_checksum"):
            body += "0"
        self.send(f"@{body}{checksum}\r\n".encode())

    def _warnings(self, stage: _Stage) -> list[str]:
        is_on = {"FS": stage.has_stalled, "WV": "low_voltage" in self.faults, "WR": not stage.motor.homed}
        return [name for name in _GRAVEST_FIRST if is_on[name]]

    def _obey(self, stage: _Stage, address: int, axis: int, words: list[str]) -> str:
        """Carry out a command, and return the reply's data."""
        motor, settings = stage.motor, stage.settings
        match words:
            case ["get", "deviceid" | "system.serial" as name]:
                return "BADCOMMAND" if axis else {"deviceid": "50081", "system.serial": f"{35540 + address}"}[name]
            case ["get", "pos"]:
                return str(round(motor.position * stage.steps))
            case ["get", name] if name in settings:
                return str(settings[name])
            case ["set", "maxspeed" | "accel" as name, value]:
                if name == "maxspeed" and not 0 < int(value) <= stage.fastest:
                    return "BADDATA"
                settings[name] = int(value)
            case ["warnings", *clear]:
                listed = self._warnings(stage)
                stage.has_stalled &= not clear
                return " ".join([f"{len(listed):02}", *listed])
            case ["home"]:
                self._take_speeds(stage)
                motor.home()
            case ["move", "abs", value]:
                if not motor.homed or not settings["limit.min"] <= int(value) <= settings["limit.max"]:
                    return "BADDATA"
                self._take_speeds(stage)
                stage.has_stalled |= self.once("stall")
                motor.move(motor.position if stage.has_stalled else int(value) / stage.steps)
            case ["stop"]:
                motor.stop()
            case [_, *_]:
                return "BADCOMMAND"
        return "0"

    @staticmethod
    def _take_speeds(stage: _Stage) -> None:
        stage.motor.speed_per_s = stage.settings["maxspeed"] / 1.6384 / stage.steps
        stage.motor.acceleration_per_s2 = stage.settings["accel"] * 10000 / 1.6384 / stage.steps or 1e9
