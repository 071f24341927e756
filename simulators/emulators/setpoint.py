"""An oven or a power supply that takes the commands which the bench file gives for it."""

import re

from .base import Emulator


class SetpointUnit(Emulator):
    def step(self) -> None:
        motor, pattern = self.world.motors[self.role], re.escape(self.keys["set"]).replace(r"\{value\}", r"(\S+)")
        *lines, self.heard = re.split(rb"[\r\n]+", self.heard)
        for line in (each.decode("ascii", "replace") for each in lines):
            if line == "*IDN?":
                self.send(f"Emulated,{self.keys['identity']},1,1\r\n".encode())
            elif line == self.keys["read"]:
                self.send(f"{motor.position:+.6E}\r\n".encode())
            elif asked := re.fullmatch(pattern, line):
                motor.move(float(asked[1]), extra_s=2)
