"""Newport XPS controllers, over TCP. Each stage must be a group of its own in the controller's system.ini.

delay: {driver: xps, host: 192.0.2.7, group: GROUP1, kind: linear, travel: [-50, 50], speed_per_s: 10, dip_mm: 2}
"""

import re
from contextlib import ExitStack, suppress
from typing import Self

from pydantic import model_validator

from labctl.bench import Axis, AxisStatus, Context, Motion
from labctl.errors import DeviceError, suggest
from labctl.files.yamlfile import KeyProblem

from .anystage import AnyStage, check_travel
from .link import Link

_PORT, _PATIENCE_S = 5001, 3.0
_READY, _DISABLED, _HOMING, _MOVING = range(10, 20), range(20, 39), 43, range(44, 49)  # states of a group
_ERRORS = {
    -5: "the stage reports an error",
    -17: "the value is out of range",
    -22: "that is not allowed in its present state",
    -25: "it fell behind. Check that it moves freely",
    -26: "its emergency stop is pressed",
    -27: "another program aborted it",
    -28: "it did not find its switch",
    -33: "it did not settle",
    -35: "the target is beyond its limits",
}


class Xps(AnyStage):
    incidental = frozenset({"host", "travel"})

    host: str  # with the port, if that is not 5001
    group: str

    @model_validator(mode="after")
    def _plain_names(self) -> Self:
        if not re.fullmatch(r"[\w.-]+(:\d{1,5})?", self.host):
            raise KeyProblem("should be its bare address, such as 192.168.0.254.", "host")
        if not re.fullmatch(r"[\w-]+", self.group):
            raise KeyProblem("should be the group's name alone, such as GROUP1, without the positioner's.", "group")
        return self

    @property
    def where(self) -> str:
        return self.host if ":" in self.host else f"{self.host}:{_PORT}"

    @property
    def place_on_bus(self) -> str:
        return self.group

    def open(self, context: Context, motion: Motion) -> Axis:
        return XpsAxis(self, context, motion)


class _Socket:
    """It takes one request at a time, and answers a move only when that has ended."""

    def __init__(self, driver: Xps, context: Context, wire: str = "") -> None:
        self._link = Link(f"socket://{driver.where}", context, 9600)
        self._link.wire = wire
        self.pending: str | None = None  # the request that is not answered yet

    def send(self, request: str) -> None:
        if self.pending and not self.answer(_PATIENCE_S):
            raise DeviceError("it does not answer. Check its cable and power.")
        self._link.write(request.encode())
        self.pending = request

    def answer(self, within_s: float) -> tuple[int, str] | None:
        """Return the error code and the values, if they have come."""
        self._link.fill(wait=False)
        if (piece := next(self._link.pieces(b",EndOfAPI", within_s), None)) is None:
            return None
        code, _, values = piece.decode("ascii", "replace").partition(",")
        self.pending = None
        return int(code), values

    def ask(self, request: str) -> list[str]:
        self.send(request)
        if not (answer := self.answer(_PATIENCE_S)):
            raise DeviceError("it does not answer. Check its cable and power, and that this is its address.")
        if answer[0]:
            raise _refusal(request, answer[0])
        return answer[1].split(",")

    def close(self) -> None:
        self._link.close()


def _refusal(request: str, code: int) -> DeviceError:
    return DeviceError(f"{request.partition('(')[0]} failed: {_ERRORS.get(code, 'see its manual')} (error {code}).")


class XpsAxis(Axis):
    """One socket waits for each move, while another asks for the status and can abort."""

    def __init__(self, driver: Xps, context: Context, motion: Motion) -> None:
        self._group, self._motion = driver.group, motion
        self._orders: list[str] = []  # still to be sent, each when the one before is answered
        self._is_homing = self._is_stopping = self._has_speeds = False
        with ExitStack() as sockets:
            self._polls = _Socket(driver, context)
            sockets.callback(self._polls.close)
            model = self._polls.ask("FirmwareVersionGet(char *)")[0].split(" ")[0]
            self._positioner = self._only_positioner()
            self.identity = f"Newport {model} {self._positioner}"
            limits = self._polls.ask(f"PositionerUserTravelLimitsGet({self._positioner},double *,double *)")
            check_travel(motion, *map(float, limits))
            self._moves = _Socket(driver, context, wire="-2")
            sockets.callback(self._moves.close)
            self._sockets = sockets.pop_all()

    def _only_positioner(self) -> str:
        objects = self._polls.ask("ObjectsListGet(char *)")[0].split(";")
        names = [name for name in objects if "." in name and name.partition(".")[0] in objects]  # the stages
        own = [name for name in names if name.partition(".")[0] == self._group]
        if not own:
            raise DeviceError(
                f"it has no group {self._group}. {suggest(self._group, [n.split('.')[0] for n in names])}"
            )
        if len(own) > 1:
            raise DeviceError(f"{self._group} has {len(own)} stages. Make each a SingleAxis group in its system.ini.")
        return own[0]

    def start_move(self, position: float) -> None:
        self._come_to_rest()
        if not self._has_speeds:
            _, _, *jerk_times = self._polls.ask(f"PositionerSGammaParametersGet({self._positioner}{',double *' * 4})")
            values = f"{self._motion.speed_per_s:g},{self._motion.acceleration_per_s2:g},{','.join(jerk_times)}"
            try:
                self._polls.ask(f"PositionerSGammaParametersSet({self._positioner},{values})")
            except DeviceError as error:
                raise DeviceError(f"{error} Lower speed_per_s or acceleration_per_s2.") from None
            self._has_speeds = True
        if self._state() in _DISABLED:  # as after it fell behind
            self._orders.append(f"GroupMotionEnable({self._group})")
        self._orders.append(f"GroupMoveAbsolute({self._group},{position:.6f})")
        self._advance()

    def start_home(self) -> None:
        self._come_to_rest()
        # It homes only once after each initialisation.
        self._orders = [f"Group{name}({self._group})" for name in ("Kill", "Initialize", "HomeSearch")]
        self._is_homing = True
        self._advance()

    def status(self) -> AxisStatus:
        self._advance()
        if self._is_stopping:
            self.stop()
        is_busy, state = self._moves.pending is not None, self._state()
        self._is_homing &= is_busy
        position = float(self._polls.ask(f"GroupPositionCurrentGet({self._group},double *)")[0])
        homed = not self._is_homing and any(state in states for states in (_READY, _DISABLED, _MOVING))
        return AxisStatus(position, is_busy or state == _HOMING or state in _MOVING, homed)

    def stop(self) -> None:
        self._orders = []
        if self._moves.pending:
            self._is_stopping = True
            self._polls.send(f"Group{'Kill' if self._is_homing else 'MoveAbort'}({self._group})")

    def close(self) -> None:
        with self._sockets, suppress(DeviceError):
            self._come_to_rest()

    def _state(self) -> int:
        return int(self._polls.ask(f"GroupStatusGet({self._group},int *)")[0])

    def _advance(self, within_s: float = 0) -> None:
        """Take the answer to the order that is under way, if it has come, and send the next."""
        if (order := self._moves.pending) and (answer := self._moves.answer(within_s)):
            was_stopped, self._is_stopping = self._is_stopping, False
            if answer[0] and not was_stopped:
                self._orders, self._is_homing = [], False
                raise _refusal(order, answer[0])
        if self._orders and not self._moves.pending:
            self._moves.send(self._orders.pop(0))

    def _come_to_rest(self) -> None:
        """An abort can overtake its move on the other socket, and is then refused, so it may need repeating."""
        for _ in range(6):
            self.stop()
            self._advance(0.5)
        self._is_homing = False
