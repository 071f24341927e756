"""Set-points: Thorlabs' TC200 and LCC25, and any other that takes the commands which the bench file gives for it."""

import re
from abc import abstractmethod

from ..world import World
from .base import Emulator

_SETTLING_S = 2


class SetpointUnit(Emulator):
    def step(self) -> None:
        keys, motor = self.keys, self.world.motors[self.role]
        pattern = r"(\S+)".join(map(re.escape, re.split(r"\{value.*?\}", keys["set"])))
        end = keys["termination"].replace("CR", "\r").replace("LF", "\n")
        *lines, self.heard = re.split(rb"\r\n?|\n", self.heard)
        for line in (each.decode("ascii", "replace") for each in lines):
            answer = None
            if line == keys["identify"]:
                answer = f"Emulated,{keys['identity']},1,1"
            elif line == keys["read"]:
                answer = f"{motor.position:+.6E}"
            elif asked := re.fullmatch(pattern, line):
                motor.move(float(asked[1]), extra_s=_SETTLING_S)
            said = [each for each in (line if keys["echo"] else None, answer) if each is not None]
            self.send(("".join(f"{each}{end}" for each in said) + (keys["prompt"] or "")).encode())


class _Console(Emulator):
    """It echoes each command, gives any value, and then a prompt with no line end. Its commands are in lower case."""

    name: str
    prompt: str

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self.baud, self.motor = 115200, world.motors[role]
        self.heard = b"\xff"  # Switching on leaves noise in its buffer.

    @abstractmethod
    def obey(self, command: str) -> str | None: ...

    def step(self) -> None:
        *lines, self.heard = self.heard.split(b"\r")
        for line in (each.decode("latin-1") for each in lines):
            answer = self.name if line in ("id?", "*idn?") else self.obey(line) if line else None
            self.send("".join(f"{each}\r" for each in (line, answer) if each is not None).encode("latin-1"))
            self.send(self.prompt.encode())

    def set_to(self, text: str, low: float, high: float, decimals: int) -> str | None:
        if not re.fullmatch(rf"\d+(\.\d{{1,{decimals}}})?", text) or not low <= float(text) <= high:
            return "Command error CMD_ARG_RANGE_ERR"
        self.motor.move(float(text), extra_s=_SETTLING_S)
        return None


class Tc200(_Console):
    name, prompt = "THORLABS TC200 VERSION 2.0", "> "

    def obey(self, command: str) -> str | None:
        if command == "tact?":
            return f"{self.motor.position:.1f} C"
        if command.startswith("tset="):
            return self.set_to(command[5:], 20, 200, decimals=1)
        return "Command error CMD_NOT_DEFINED"


class Lcc25(_Console):
    name, prompt = "THORLABS LCC25 VERSION 1.0", ">"

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self.switches = {"mode": "0", "enable": "0"}

    def obey(self, command: str) -> str | None:
        name, _, value = command.partition("=")
        if command == "volt1?":
            return f"{self.motor.position:.3f}"
        if name == "volt1":
            return self.set_to(value, 0, 25, decimals=3)
        if name in self.switches and value:
            self.switches[name] = value
            return None
        return self.switches.get(command.removesuffix("?"), "Command error CMD_NOT_DEFINED")


def thorlabs_console(world: World, role: str) -> Emulator | None:
    """Return the model that the bench file names, if it is one of these. It then ignores the file's commands."""
    identity = world.bench.drivers[role].model_dump()["identity"].upper()
    return Tc200(world, role) if "TC200" in identity else Lcc25(world, role) if "LCC25" in identity else None
