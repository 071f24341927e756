"""A Newport XPS, from what the newportxps package sends and what EPICS's driver expects."""

import re
from collections.abc import Callable
from copy import copy

from ..motor import Motor
from ..world import World
from .base import Emulator

_UNKNOWN, _FORMAT, _RANGE, _POSITIONER, _GROUP, _NOT_NOW, _FOLLOWING, _ABORTED = -4, -7, -17, -18, -19, -22, -25, -27
_OFF, _KILLED, _NOT_HOMED, _HOMING, _MOVING, _HOMED, _MOVED, _ENABLED, _FELL_BEHIND = 0, 7, 42, 43, 44, 11, 12, 13, 22


class _Group:
    def __init__(self, motor: Motor, limits: tuple[float, float]) -> None:
        self.motor, self.limits, self.fastest = motor, limits, 5 * motor.speed_per_s
        self.resting, self.outcome = _OFF, 0  # the state after the move that is under way, and its error

    @property
    def state(self) -> int:
        return _HOMING if self.motor.homing else _MOVING if self.motor.moving else self.resting


class XpsController(Emulator):
    """Requests have no terminator. A socket that waits for a move takes nothing else. Faults: following_error."""

    def __init__(self, world: World, role: str) -> None:
        super().__init__(world, role)
        self.groups = {
            keys["group"]: _Group(world.motors[name], world.bench.axes[name].driver.motion().limits)
            for name, keys in self.on_same_port().items()
        }
        self._awaited: _Group | None = None

    def for_client(self) -> Emulator:
        conversation = copy(self)  # It shares the groups and the faults.
        conversation._outbox = []
        return conversation

    def step(self) -> None:
        if self._awaited and not self._awaited.motor.moving:
            self._reply(self._awaited.outcome)
            self._awaited = None
        while not self._awaited and b")" in self.heard:
            request, self.heard = self.heard.split(b")", 1)
            name, _, listed = request.decode("ascii", "replace").strip().partition("(")
            try:
                self._obey(name, [each.strip() for each in listed.split(",")])
            except (ValueError, IndexError):
                self._reply(_FORMAT)

    def _obey(self, name: str, arguments: list[str]) -> None:
        texts = {
            "FirmwareVersionGet": "XPS-C8 Firmware V2.6.2",
            "ErrorListGet": "Error 0 : Successful command;Error -17 : Parameter out of range;",
            "ObjectsListGet": "".join(f"{group};{group}.POSITIONER;" for group in self.groups) + "GPIO1.DO;",
        }
        if name in texts:
            return self._reply(0, texts[name])
        action: Callable[..., None] | None = getattr(self, re.sub("([A-Z])", r"_\1", name).lower(), None)
        if not action or not name.startswith(("Group", "Positioner")):
            return self._reply(_UNKNOWN)
        is_of_positioner = name.startswith("Positioner")
        group = self.groups.get(arguments[0].removesuffix(".POSITIONER"))
        if not group or (is_of_positioner and "." not in arguments[0]):
            return self._reply(_POSITIONER if is_of_positioner else _GROUP)
        return action(group, *(float(each) for each in arguments[1:] if "*" not in each))

    def _reply(self, code: int, *values: object) -> None:
        self.send(f"{code},{','.join(map(str, values))},EndOfAPI".encode())

    def _change(self, group: _Group, allowed: range, state: int) -> bool:
        if is_allowed := group.state in allowed:
            group.resting, group.outcome = state, 0
        else:
            self._reply(_NOT_NOW)
        return is_allowed

    def _group_status_get(self, group: _Group) -> None:
        self._reply(0, group.state)

    def _group_position_current_get(self, group: _Group) -> None:
        self._reply(0, f"{group.motor.position:.6f}")

    def _group_kill(self, group: _Group) -> None:
        group.motor.stop()
        group.motor.lose_home()
        group.resting, group.outcome = _KILLED, _NOT_NOW
        self._reply(0)

    def _group_initialize(self, group: _Group) -> None:
        if self._change(group, range(10), _NOT_HOMED):
            self._reply(0)

    def _group_motion_enable(self, group: _Group) -> None:
        if self._change(group, range(20, 37), _ENABLED):
            self._reply(0)

    def _group_home_search(self, group: _Group) -> None:
        if self._change(group, range(_NOT_HOMED, _NOT_HOMED + 1), _HOMED):
            group.motor.home()
            self._awaited = group

    def _group_move_absolute(self, group: _Group, target: float) -> None:
        if not group.limits[0] <= target <= group.limits[1]:
            self._reply(_RANGE)
        elif self._change(group, range(10, 20), _MOVED):
            if self.once("following_error"):
                group.resting, group.outcome, target = _FELL_BEHIND, _FOLLOWING, (target + group.motor.position) / 2
            group.motor.move(target)
            self._awaited = group

    def _group_move_abort(self, group: _Group) -> None:
        if self._change(group, range(_MOVING, _MOVING + 1), 10):
            group.motor.stop()
            group.outcome = _ABORTED
            self._reply(0)

    def _positioner_user_travel_limits_get(self, group: _Group) -> None:
        self._reply(0, *group.limits)

    def _positioner_s_gamma_parameters_get(self, group: _Group) -> None:
        self._reply(0, group.motor.speed_per_s, group.motor.acceleration_per_s2, 0.005, 0.05)

    def _positioner_s_gamma_parameters_set(self, group: _Group, *values: float) -> None:
        speed, acceleration, _, _ = values
        if 0 < speed <= group.fastest and acceleration > 0:
            group.motor.speed_per_s, group.motor.acceleration_per_s2 = speed, acceleration
        self._reply(0 if group.motor.speed_per_s == speed else _RANGE)
