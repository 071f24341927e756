"""A Tausand Abacus, from what the vendor's two clients send and expect."""

from collections import defaultdict

from ..world import World
from .base import Emulator

_REGISTERS = {"A": 0, "B": 9, "C": 18, "D": 27, "AB": 1, "AC": 2, "AD": 3, "BC": 10, "BD": 11, "CD": 19}


class AbacusUnit(Emulator):
    """It counts freely, one gate after another.

    Faults: bad_checksum, bad_checksums, rollover, frozen, late_reply, slow.
    """

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self._model = (self.keys["model"] or "AB1004").upper()
        self._width = 2 if self._model in ("AB1002", "AB1502", "AB1902") else 4
        self._id, self._settings = (30, range(24)) if self._width == 2 else (83, range(64, 83))
        self.registers: dict[int, int] = defaultdict(
            int, {19: 1, 20: 10} if self._width == 2 else {80: 0x900A, 81: 0x100A}
        )
        self._began = self.now

    def _time_s(self, narrow: int, wide: int) -> float:
        """Read a time from its address on a 16-bit model, or from that on a 32-bit one."""
        if self._width == 2:
            return sum(self.registers[narrow + n] * 1000.0 ** (n - 3) for n in range(4))
        return (self.registers[wide] & 0xFFF) * 10.0 ** ((self.registers[wide] >> 12 & 0xF) - 10)

    @property
    def _gate_s(self) -> float:
        return max(self._time_s(16, 80), 1e-3)

    def step(self) -> None:
        gate_s = self._gate_s
        if (ended := int((self.now - self._began) / gate_s)) and "frozen" not in self.faults:
            self._began += ended * gate_s
            self._latch(gate_s, ended)
        size = 4 + self._width
        while self.heard:
            if self.heard.startswith(b"*IDN?"):
                self.heard = self.heard[5:]
                self.send(f"Tausand Abacus {self._model}".encode())
            elif (self.heard[0] == 0x02 and len(self.heard) < size) or b"*IDN?".startswith(self.heard):
                break
            elif self.heard[0] == 0x02 and self.heard[size - 1] == 0x04:
                request, self.heard = self.heard[:size], self.heard[size:]
                self._obey(request[1], request[2], int.from_bytes(request[3:-1]))
            else:
                self.heard = self.heard[1:]

    def _latch(self, gate_s: float, gates: int) -> None:
        if self.keys["window_ns"]:  # As for a twin, a bench without a window has no accidentals.
            self.world.width_ns = 2e9 * self._time_s(20, 81)  # Either pulse may come first.
        reading = self.world.count(self._began - gate_s, self._began)
        if self._width == 2:
            counts = [int(value or 0) for value in (reading.singles_a, reading.singles_b, reading.coincidences)]
            for address, value in zip((24, 26, 28), counts, strict=True):
                self.registers[address], self.registers[address + 1] = value & 0xFFFF, value >> 16
        else:
            cables = self.cables(self.keys["channels"])
            for detector, singles in reading.singles.items():
                self.registers[_REGISTERS[cables[detector]]] = int(singles or 0)
            for outcome in reading.outcomes:
                letters = "".join(sorted(cables[detector] for detector in outcome.pair.split("-")))
                self.registers[_REGISTERS[letters]] = int(outcome.coincidences)
        self.registers[self._id] = (self.registers[self._id] + gates - 1) % (65535 if self._width == 2 else 10**6) + 1

    def _obey(self, command: int, address: int, value: int) -> None:
        if command == 0x0F:
            if address in self._settings and self.registers[address] != value:
                self.registers[self._id], self._began = 0, self.now
            self.registers[address] = value
        elif command == 0x0E:
            self.registers[self._id + 1] = max(round(1000 * (self._began + self._gate_s - self.now)), 0) % 0x8000
            is_count = address == (24 if self._width == 2 else 0)
            cells = {at % 256: self.registers[at] for at in range(address, address + min(max(value, 1), 40))}
            if is_count and self.once("rollover"):
                # A new sample lands in the middle of a read, which then holds parts of two.
                cells = dict.fromkeys(cells, 0xEEEE)
                self.registers[self._id] += 1
            payload = b"".join(
                bytes([at]) + (cell % 256**self._width).to_bytes(self._width) for at, cell in cells.items()
            )
            checksum = (0xFF - sum(payload)) % 256
            if "bad_checksums" in self.faults or (is_count and self.once("bad_checksum")):
                payload = payload[:-2] + bytes([payload[-2] ^ 0x40]) + payload[-1:]
            late = is_count and self.once("late_reply")
            self.send(
                bytes([0x7E, len(payload)]) + payload + bytes([checksum]), 0.6 * late + 0.06 * ("slow" in self.faults)
            )
