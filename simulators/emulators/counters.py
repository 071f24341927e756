"""Counters that talk in lines of text, and the DE2, which only talks."""

import re
from abc import abstractmethod
from collections.abc import Callable

from labctl.bench import Reading

from ..world import World
from .base import Emulator

_LATE_S = 2.5


class _Sequential(Emulator):
    """Takes one command at a time, and none while a gate is open. Faults: late_reply, repeated_reply, garbage."""

    ends = rb"[;\r\n]"
    line_end, prompt = "\n", b""

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self.gate_s = 0.1
        self._gate: tuple[float, float, Callable[[Reading], str]] | None = None

    @abstractmethod
    def obey(self, command: str) -> None: ...

    def step(self) -> None:
        if self._gate and self.now >= self._gate[1]:
            (began, _, words), self._gate = self._gate, None
            answer = "#?!" if self.once("garbage") else words(self.world.count(began, began + self.gate_s))
            self.say(answer)
            self.send(self.prompt)
            if self.once("repeated_reply"):
                self.send((answer + self.line_end).encode(), 0.03)
        while not self._gate and len(parts := re.split(self.ends, self.heard, maxsplit=1)) > 1:
            self.heard = parts[1]
            if command := parts[0].decode("latin-1").strip():
                self.obey(command)
            else:
                self.send(self.prompt)

    def open_gate(self, words: Callable[[Reading], str], began: float | None = None) -> None:
        began = self.now if began is None else began
        self._gate = began, began + self.gate_s + _LATE_S * self.once("late_reply"), words

    def say(self, text: str) -> None:
        self.send((text + self.line_end).encode())


class Tdc1Unit(_Sequential):
    """The S-Fifteen TDC1, from its wiki and the vendor's client."""

    line_end = "\r\n"
    _mode = 0

    def obey(self, command: str) -> None:
        word, _, argument = command.lower().partition(" ")
        if word == "*idn?":
            self.say("S-Fifteen Instruments TDC1 emulator")
        elif word in (modes := {"singles": 0, "pairs": 1, "timestamp": 3}):
            self._mode = modes[word]
        elif word == "mode?":
            self.say(str(self._mode))
        elif word == "time" and argument.isdecimal() and 1 <= int(argument) <= 65535:
            self.gate_s = int(argument) / 1000
        elif word == "time?":
            self.say(str((round(1000 * self.gate_s) + 32768) % 65536 - 32768))
        elif word == "counts?":
            self.open_gate(self._counts)

    def _counts(self, reading: Reading) -> str:
        cables, counts = self.cables(self.keys["channels"].split("-")), [0.0] * 8
        for detector, singles in reading.singles.items():
            counts[int(cables[detector]) - 1] = singles or 0
        for outcome in reading.outcomes:
            first, second = (int(cables[detector]) for detector in outcome.pair.split("-"))
            counts[2 * first + second - 1] = outcome.coincidences
        return " ".join(f"{count:.0f}" for count in counts[: 8 if self._mode else 4])


class KeysightUnit(_Sequential):
    """A 53220A, from its programmer's reference. Auto-level, which CONFigure switches on, sees no sparse pulses.

    Further fault: timed_out.
    """

    _timeout_s, _auto_level, _error = 1.0, True, False
    _filtered = True  # as its last user left it

    def obey(self, command: str) -> None:
        header, _, argument = command.upper().lstrip(":").partition(" ")
        if header == "*IDN?":
            self.say("Agilent Technologies,53220A,MY00000001,02.05-1519.666-1.19-4.15-127-155-35")
        elif header in ("*CLS", "*RST"):
            self._error = False
        elif header == "SYST:ERR?":
            self.say('-113,"Undefined header"' if self._error else '+0,"No error"')
            self._error = False
        elif header == "SYST:TIM?":
            self.say(f"{self._timeout_s:+.8E}")
        elif header == "SYST:TIM":
            self._timeout_s = float(argument)
        elif header == "CONF:TOT:TIM" and 1e-4 <= (gate_s := float(argument.split(",")[0] or 0.1)) <= 1000:
            self.gate_s, self._auto_level = gate_s, True
        elif re.fullmatch(r"INP[12]?:(LEV|IMP|COUP)", header):
            self._auto_level &= not header.endswith("LEV")
        elif re.fullmatch(r"INP[12]?:FILT(:LPAS)?(:STAT)?", header):
            self._filtered = argument in ("ON", "1")
        elif header == "READ?":
            self.open_gate(self._total)
        else:
            self._error = True

    def _total(self, reading: Reading) -> str:
        timed_out = self.gate_s > self._timeout_s or self.once("timed_out")
        count = 0 if self._auto_level or self._filtered else reading.coincidences
        mantissa, exponent = f"{9.91e37 if timed_out else count:+.14E}".split("E")
        return f"{mantissa}E{int(exponent):+04d}"


class ScpiUnit(_Sequential):
    """Whatever counter the bench file describes."""

    ends = rb"\r\n?|\n"

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self.line_end = self.keys["termination"].replace("CR", "\r").replace("LF", "\n")
        self.prompt = (self.keys["prompt"] or "").encode()
        self._started: float | None = None

    def obey(self, command: str) -> None:
        if self.keys["echo"]:
            self.say(command)
        if command.upper() == self.keys["identify"].upper():
            self.say(f"Emulated,{self.keys['identity']},0,1")
        for template in (*self.keys["start"], self.keys["read"]):
            pattern = (
                re.escape(template).replace(r"\{seconds\}", r"(?P<s>[\d.]+)", 1).replace(r"\{ms\}", r"(?P<ms>\d+)", 1)
            )
            if found := re.fullmatch(pattern, command):
                for unit, value in found.groupdict().items():
                    self.gate_s = float(value) / (1000 if unit == "ms" else 1)
                if template == self.keys["read"]:
                    self.open_gate(self._fields, self._started if self.keys["wait"] else None)
                self._started = self.now
        if not self._gate:
            self.send(self.prompt)

    def _fields(self, reading: Reading) -> str:
        return ",".join(f"{getattr(reading, name, 0) or 0:.10g}" for name in self.keys["reply"])


class De2Board(Emulator):
    """Sends eight counters of five 7-bit bytes, then 0xFF, every 0.1 s. Fault: cut_frame."""

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self._began = self.now

    def step(self) -> None:
        self.heard = b""
        if ended := int((self.now - self._began) / 0.1):
            self._began += 0.1 * ended
            reading, counts = self.world.count(self._began - 0.1, self._began), [0] * 8
            switches = dict(zip(("A", "B", "A-B"), self.keys["counters"], strict=True)) | self.keys["more_counters"]
            seen = reading.singles | {outcome.pair: outcome.coincidences for outcome in reading.outcomes}
            for name, number in switches.items():
                counts[number - 1] = int(seen[name] or 0)
            frame = bytes(count // 128**digit % 128 for count in counts for digit in range(5))
            self.send(frame[3 * self.once("cut_frame") :] + b"\xff", 0.021)
