"""Thorlabs APT controllers, from the Host-Controller Communications Protocol of 2021."""

import math
import struct
from collections import deque

from ..world import World
from .base import Emulator

# Model name, start of the serial number, hardware type.
_MODELS = {
    "kdc101": ("KDC101", "27", 16),
    "tdc001": ("TDC001", "83", 16),
    "k10cr1": ("K10CR1", "55", 16),
    "k10cr2": ("K10CR2", "55", 16),
    "kbd101": ("KBD101", "28", 16),
    "kst101": ("KST101", "26", 16),
    "bsc201": ("SCC201", "40", 16),
    "bsc202": ("BSC202", "70", 45),
    "bsc203": ("BSC203", "70", 45),
    "mff101": ("MFF002", "37", 16),
}
# Stage code, counts per unit, velocity factor, acceleration factor.
_Z8 = (34304, 767367.49, 261.93)
_STAGES: dict[str | None, tuple[int, float, float, float]] = {
    "PRM1-Z8": (6, 1919.6418578623391, 42941.66, 14.66),
    "MTS25-Z8": (7, *_Z8),
    "MTS50-Z8": (8, *_Z8),
    "Z825": (9, *_Z8),
    "Z812": (10, *_Z8),
    "Z925": (0, 34554.96, 772981.37, 263.84),
    "Z912": (0, 34554.96, 772981.37, 263.84),
    "DDR25": (0, 4000, 26843.55, 2.7488),
    "DDR05": (0, 2000000 / 360, 37282.70, 3.8177),
    "DDR100": (0, 3276800 / 360, 61083.98, 6.2550),
    "DDSM50": (0, 2000, 13421.77, 1.3744),
    "DDSM100": (0, 2000, 13421.77, 1.3744),
    **dict.fromkeys(("ZST206", "ZST213", "ZST225"), (0, 2008645.63, 107824097.5, 22097.3)),
    **dict.fromkeys(("ZFS06", "ZFS13", "ZFS25"), (0, 2184533.33, 117265749.2, 24032.4)),
    **dict.fromkeys(("DRV250", "NRT100", "NRT150"), (0, 409600, 21987328, 4506)),
    **dict.fromkeys(("NR360S", "HDR50"), (0, 75093.33, 4031010, 826.1)),
    None: (0, 409600 / 3, 7329109, 1502),
}
_UNITS = (0x50, 0x11, 0x21)
_LAG_S = 0.15
_INITIALISING_S = 0.3  # for which a brushless motor, once enabled, finds its phase and ignores motion


class AptController(Emulator):
    """It powers up disabled, unhomed and with speeds of zero, as some real ones do, and set for a linear stage.

    Faults: endless_homing, slow_homing, stale_status, landing_error, extra_frames, stream, no_completion,
    silent_after_move, wrong_address, other_stage, limit_stuck, moving_stuck, other_name, cut_frame,
    short_completion, rich_error, position_error, count_polls, older_model.
    """

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self._motor, self._kind = world.motors[role], world.bench.axes[role].driver_name
        self._code, self._counts, self._velocity, self._acceleration = _STAGES[self.keys.get("stage")]
        self._counts = self.keys.get("counts_per_unit") or self._counts
        self._stored = {
            0x0413: struct.pack("<Hlll", 1, 0, 0, 0),
            0x043A: struct.pack("<Hl", 1, 0),
            0x0440: struct.pack("<HHHll", 1, 2, 1, round(20 * self._velocity) * (self._kind == "kbd101"), 0),
            0x0423: struct.pack("<HHHllH", 1, 2, 2, 0, 0, 1),
            0x0426: struct.pack("<HHH", 1, 20, 100),
            0x04A0: struct.pack("<HllllH", 1, 435, 195, 993, 195, 15),
        }
        self._enabled, self._streaming, self._claims = False, False, 0
        self._ending: int | None = None  # the message that the move under way will end with
        self._unacknowledged, self._streamed_at = 0, 0.0
        self._past: deque[tuple[float, bytes]] = deque()
        self._source, self._ready_at = 0x50, 0.0
        self.addresses: tuple[int, ...] = _UNITS
        self.is_motherboard = False

    def step(self) -> None:
        while len(self.heard) >= 6:
            ident, first, second, destination = struct.unpack_from("<HBBB", self.heard)
            size = 6 + (first + 256 * second if destination & 0x80 else 0)
            if len(self.heard) < size:
                break
            payload, self.heard = self.heard[6:size], self.heard[size:]
            is_for_it = destination & 0x7F in self.addresses and (ident == 0x0005 or not self.is_motherboard)
            if is_for_it and "wrong_address" not in self.faults:
                self._source = destination & 0x7F
                self._obey(ident, second, payload)
        if self._ending and not self._motor.moving:
            self._end_move()
        if "stale_status" in self.faults:
            self._past.append((self.now, self._live_status()))
            while len(self._past) > 1 and self._past[1][0] < self.now - _LAG_S:
                self._past.popleft()
        if (self._streaming or "stream" in self.faults) and self.now - self._streamed_at >= 0.1:
            self._streamed_at = self.now
            self._report(0x0481 if self._kind.startswith(("k10", "kst", "bsc")) else 0x0491, self._status())

    def _obey(self, ident: int, parameter: int, payload: bytes) -> None:
        if ident == 0x0005:
            self._reply(0x0006, self._info())
        elif ident in (0x0011, 0x0012):
            self._streaming = ident == 0x0011
        elif ident == 0x0492:
            self._unacknowledged = 0
        elif ident == 0x0429:
            self._reply(0x042A, self._status()[:2] + self._status()[10:14])
        elif self._kind == "mff101":
            if ident == 0x046A and parameter in (1, 2):
                self._motor.move(parameter)
        elif ident in (0x0480, 0x0490):
            if self._kind != "k10cr1" or self._streaming:  # One driver's author had no answer otherwise.
                self._answer_poll(ident + 1)
        elif ident == 0x0210:
            if self._kind == "kbd101" and not self._enabled:
                self._ready_at = self.now + _INITIALISING_S
            self._enabled = parameter == 1
        elif ident == 0x0211:
            self.send(struct.pack("<HBBBB", 0x0212, 1, 1 if self._enabled else 2, 0x01, self._source))
        elif ident in self._stored:
            self._stored[ident] = payload
        elif ident - 1 in self._stored:
            self._reply(ident + 1, self._stored[ident - 1])
        elif ident == 0x0411:
            self._reply(0x0412, self._status()[:6])
        elif ident == 0x0465:
            self._motor.stop()
            self._claims, self._ending = 0, 0x0466
        elif not self._enabled or self.now < self._ready_at:
            return
        elif ident == 0x0443:
            self._home()
        elif ident == 0x0453 and payload:
            self._move(struct.unpack("<Hl", payload)[1] / self._counts)

    def _home(self) -> None:
        speed = struct.unpack("<HHHll", self._stored[0x0440])[3] / self._velocity
        if not speed or "endless_homing" in self.faults:
            self._motor.lose_home()
            self._claims = 0x220
            return
        self._motor.speed_per_s = speed
        self._motor.home(360 / speed if "slow_homing" in self.faults else 0.0)
        self._ending = 0x0444

    def _move(self, target: float) -> None:
        _, _, acceleration, speed = struct.unpack("<Hlll", self._stored[0x0413])
        if not (speed and acceleration):
            self._claims = 0x10
        elif self.once("rich_error"):
            self._reply(0x0081, struct.pack("<HH64s", 0x0453, 43, b"Motor drive fault"))
        elif not ("limit_stuck" in self.faults and target > self._motor.position):
            self._motor.speed_per_s, self._motor.acceleration_per_s2 = (
                speed / self._velocity,
                acceleration / self._acceleration,
            )
            is_geared_mount = self._kind != "kbd101" and self.world.bench.motions[self.role].unit == "deg"
            if is_geared_mount and self._stored[0x0423][2] != 4:
                target = max(target, -4)  # It takes the home switch for the end of its travel.
            self._motor.move(target - ("landing_error" in self.faults) / self._counts)
            self._ending = 0x0464
            if self.once("silent_after_move"):
                self.faults.add("silent")

    def _end_move(self) -> None:
        ident, self._ending = self._ending, None
        assert ident
        if "no_completion" in self.faults:
            return
        if ident == 0x0444 or "short_completion" in self.faults:
            self.send(struct.pack("<HBBBB", ident, 1, 0, 0x01, self._source))
        else:
            self._report(ident, self._live_status())

    def _answer_poll(self, ident: int) -> None:
        if "extra_frames" in self.faults:
            self._reply(0x0464, struct.pack("<HlHHL", 1, 12345, 0, 0, 0x80000500))
            self.send(b"\x99\x99\x01")
        if self.once("cut_frame"):
            self.send(self._frame(ident, self._status())[:9])
        # The manual does not say whether answers to polls count toward the cut-off, so both are here.
        (self._report if "count_polls" in self.faults else self._reply)(ident, self._status())

    def _report(self, ident: int, payload: bytes) -> None:
        self._unacknowledged += 1
        if self._unacknowledged <= 50:
            self._reply(ident, payload)

    def _reply(self, ident: int, payload: bytes) -> None:
        self.send(self._frame(ident, payload))

    def _frame(self, ident: int, payload: bytes) -> bytes:
        return struct.pack("<HHBB", ident, len(payload), 0x81, self._source) + payload

    def _info(self) -> bytes:
        name, prefix, kind = _MODELS[self._kind]
        name = "SCC101" if "other_name" in self.faults else name
        name = name.replace("20", "10").replace("SCC", "BSC") if "older_model" in self.faults else name
        code = 10 if "other_stage" in self.faults else self._code
        internal = b"APT emulator".ljust(58, b"\0") + struct.pack("<H", code)
        serial = self.serial_number(self.role, prefix)
        number = int(serial) % 2**31 if serial.isdecimal() else 0
        return struct.pack("<l8sH4B60sHHH", number, name.encode(), kind, 0, 0, 3, 0, internal, 1, 0, 1)

    def _status(self) -> bytes:
        return self._past[0][1] if self._past and "stale_status" in self.faults else self._live_status()

    def _live_status(self) -> bytes:
        position = math.floor(self._motor.position * self._counts + 0.5)
        status = struct.pack("<HllL", 1, position, 0, self._bits())  # The servo's two middle words are zero too.
        return status + bytes(14 * (self._kind == "k10cr2"))

    def _bits(self) -> int:
        motor = self._motor
        if self._kind == "mff101":
            # In transit neither switch is on, and pylablib takes that for an error unless a moving bit is.
            return 0x80000000 | ((0x10 if motor.forward else 0x20) if motor.moving else round(motor.position))
        flags = {
            0x1: "limit_stuck" in self.faults,
            0x10: (motor.moving and motor.forward) or "moving_stuck" in self.faults,
            0x20: motor.moving and not motor.forward,
            0x100: True,
            0x200: motor.homing,
            0x400: motor.homed,
            0x800: self.now < self._ready_at,
            0x4000: "position_error" in self.faults,
            0x80000000: self._enabled,
        }
        return self._claims | sum(bit for bit, on in flags.items() if on)


class AptRack(Emulator):
    """A BSC202 or BSC203. Its cards all hear the one port, and the motherboard only says what it is."""

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self._parts = [board := AptController(world, role)]
        board.addresses, board.is_motherboard = (0x11,), True
        for name, keys in self.on_same_port().items():
            self._parts.append(card := AptController(world, name))
            card.addresses = (0x20 + keys["channel"],)
        for part in self._parts:
            part.faults = self.faults

    def step(self) -> None:
        heard, self.heard = self.heard, b""
        for part in self._parts:
            self.send(part.exchange(heard))
