"""Newport SMC100 and CONEX controllers, several to a port.

hwp_a: {driver: smc100, port: COM4, address: 1, travel: [-165, 165]}
delay: {driver: smc100, port: COM5, baud: 921600, kind: linear, dip_mm: 2}
"""

import re
import time

from pydantic import Field

from labctl.bench import Axis, AxisStatus, Context, Motion
from labctl.errors import DeviceError

from .anystage import AnyStage, check_travel
from .link import Link, OnSerialPort, port_of

_GAP_S = 0.02  # A chain needs this long to pass on a command that has no answer.
_UNREFERENCED, _CONFIGURING, _DISABLED = range(0x0A, 0x12), 0x14, range(0x3C, 0x3F)
_HOMING, _MOVING = (0x1E, 0x1F), (0x28, 0x46, 0x47)
_REFUSALS = {
    "A": "it does not know the command",
    "C": "the value is out of range. Lower speed_per_s or acceleration_per_s2",
    "G": "the target is beyond its limits",
    "H": "it is not homed",
    "I": "it is being configured. Switch it off and on",
    "J": "it is disabled",
    "L": "it is homing",
    "M": "it is moving",
}


class Smc100(OnSerialPort, AnyStage):
    incidental = OnSerialPort.incidental | {"baud", "travel"}

    address: int = Field(default=1, ge=1, le=31)
    baud: int = Field(default=57600, ge=9600, le=921600)  # 921600 for a CONEX

    def open(self, context: Context, motion: Motion) -> Axis:
        return Smc100Axis(self, context, motion)


class Smc100Axis(Axis):
    def __init__(self, driver: Smc100, context: Context, motion: Motion) -> None:
        self._address, self._context, self._motion = driver.address, context, motion
        self._link = Link.shared(port_of(driver), context, driver.baud, xonxoff=True)
        self._remark, self._has_speeds, self._is_homing = "", False, False
        with self._link.connecting():
            self._send("TS")  # This may merge with half a command from an earlier program.
            # The manual allows ID?, SL? and SR? only in some states, but the list of all the settings in any at rest.
            listed = self._settings() if self._state() in _UNREFERENCED else {}
            stage, low, high = (listed.get(name) or self._ask(f"{name}?") for name in ("ID", "SL", "SR"))
            self.identity = f"Newport {stage} at address {self._address}"
            check_travel(motion, float(low), float(high))

    def start_move(self, position: float) -> None:
        self._remark = ""
        if self._at_rest() in _DISABLED:  # as it is after a motion timeout
            self._command("MM1")
        if not self._has_speeds:
            # Only a homed unit takes these, and a piezo CONEX, whose speed is fixed, does not know them.
            self._command(f"VA{self._motion.speed_per_s:g}", accepted="@A")
            self._command(f"AC{self._motion.acceleration_per_s2:g}", accepted="@A")
            self._has_speeds = True
        self._command(f"PA{position:.6f}")

    def start_home(self) -> None:
        if self._at_rest() not in _UNREFERENCED:
            self._send("RS")  # It homes only once after each start.
            self._ask("TS", attempts=20)
        self._remark, self._has_speeds, self._is_homing = "", False, True
        self._command("OR")

    def status(self) -> AxisStatus:
        state = self._state()  # First, so that a position that follows "ready" is final.
        homed = state not in (*_UNREFERENCED, _CONFIGURING, *_HOMING)
        self._is_homing &= not homed
        if self._is_homing and self._remark and state in _UNREFERENCED:
            raise DeviceError(f"it gave up. {self._remark}")
        return AxisStatus(float(self._ask("TP")), state in _HOMING + _MOVING, homed, self._remark)

    def stop(self) -> None:
        self._is_homing = False
        self._write("ST")  # Another thread may be reading the line.
        time.sleep(_GAP_S)

    def close(self) -> None:
        self._link.close()

    def _settings(self) -> dict[str, str]:
        """Return the settings by their two letters. A PW comes before the first and after the last."""
        self._send("ZT", gap_s=0)
        found: dict[str, str] = {}
        for line in self._link.lines(1.5):
            if setting := re.fullmatch(rf"0?{self._address}([A-Z]{{2}})(.+)", line):
                if setting[1] == "PW" and found:
                    break
                found[setting[1]] = setting[2].strip()
        return found

    def _state(self) -> int:
        said = self._ask("TS")
        if not re.fullmatch("[0-9A-F]{6}", said):
            raise DeviceError(f"it answers {said[:40]!r} in place of its status.")
        if int(said[:4], 16):  # It tells of a fault only once.
            self._remark = f"It reports the fault {said[:4]}. Check that it moves freely."
        return int(said[4:], 16)

    def _at_rest(self) -> int:
        """End any motion, during which commands are refused, and return the state."""
        deadline = time.perf_counter() + 5
        while (state := self._state()) in _HOMING + _MOVING and time.perf_counter() < deadline:
            self._send("ST")
        return state

    def _command(self, command: str, accepted: str = "@") -> None:
        """Send a command, and ask whether it was taken, since a refusal is silent."""
        self._ask("TE")  # forgets any earlier error
        self._send(command)
        if (error := self._ask("TE")) not in accepted:
            raise DeviceError(f"it refuses {command}: {_REFUSALS.get(error, f'error {error}')}.")

    def _send(self, command: str, gap_s: float = _GAP_S) -> None:
        self._link.trace = self._context.trace
        self._link.discard()
        self._write(command)
        time.sleep(gap_s)

    def _write(self, command: str) -> None:
        self._link.trace = self._context.trace
        self._link.write(f"{self._address}{command}\r\n".encode())

    def _ask(self, query: str, attempts: int = 3) -> str:
        for _ in range(attempts):
            self._send(query, gap_s=0)
            for line in self._link.lines(0.7):
                if answer := re.search(rf"(?<!\d)0?{self._address}{query[:2]}(.+)", line):
                    return answer[1].strip()
        raise DeviceError(f"no unit answers at address {self._address}. Check its cable, power, address and baud.")
