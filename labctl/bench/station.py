"""A bench's devices: moves the axes together and safely, whichever driver is behind each."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from labctl.bench.benchfile import Bench
from labctl.bench.devices import Axis, AxisStatus, Counter, Device, Scaled, TimingCounter
from labctl.bench.lines import Lines
from labctl.bench.readings import Histogram, Reading
from labctl.bench.rigs import Rig
from labctl.bench.travel import Leg
from labctl.errors import DeviceError, InputError

T = TypeVar("T")
_ATTEMPTS = 3


@dataclass
class _Travel:
    role: str
    stops: list[float]  # those that are still ahead: any overshoot, and then the target
    leg: Leg = field(init=False)
    attempts: int = 0


class Station:
    """Use as a context manager. Leaving it, for any reason, stops every axis that it started."""

    def __init__(self, bench: Bench, rig: Rig, roles: Iterable[str] | None = None) -> None:
        self.bench, self.rig, self.clock = bench, rig, rig.clock
        self.say: Callable[[str], None] = lambda text: None  # told of any motion that nobody asked for
        self.before_homing: Callable[[Sequence[str]], None] = lambda roles: None  # may raise, to forbid it
        self.sent: dict[str, float] = {}  # where each axis was last sent
        # The axes whose last move went backward, with only the bench file's backlash to take up the play.
        self.came_backward: set[str] = set()
        self._take_up: dict[str, float] = {}
        self._roles = list(bench.drivers if roles is None else roles)
        self._axes: dict[str, Axis] = {}
        self._counter: Counter | None = None
        self._lines = Lines({role: axis.driver.where or role for role, axis in bench.axes.items()})
        self._started: set[str] = set()
        self._slow: set[str] = set()  # the axes that were said to be slower than their file
        self._reached: dict[str, float] = {}  # targets arrived at with the backlash taken up

    def __enter__(self) -> Self:
        try:
            self.connect(self._roles)
        except BaseException:
            self.__exit__()
            raise
        return self

    def connect(self, roles: Iterable[str]) -> None:
        """Open those of some devices that are not open yet."""
        for role in [role for role in roles if role not in self.devices]:
            if role == "counter":
                self._counter = self._call(role, "connecting", self.rig.open_counter, self.bench)
                # This way works even if a lab has made its counter a frozen dataclass.
                vars(self._counter)["sleep_unless_stopped"] = self.rig.sleep_unless_stopped
            else:
                axis = self._call(role, "connecting", self.rig.open_axis, self.bench, role)
                scale = self.bench.motions[role].true_scale
                self._axes[role] = axis if scale == 1 else Scaled(axis, scale)

    def __exit__(self, *_: object) -> None:
        self.disconnect(list(self.devices))

    def disconnect(self, roles: Sequence[str]) -> None:
        """Stop what this station started of some devices, and release them."""
        self.stop(self._started.intersection(roles))
        self._lines.await_stops()
        for role in self.devices.keys() & set(roles):
            with suppress(Exception):
                self.rig.trace.call(role, self.devices[role].close)
            self._axes.pop(role, None)
            self._reached.pop(role, None)
        if "counter" in roles:
            self._counter = None

    @property
    def devices(self) -> dict[str, Device]:
        """Those that are open."""
        return {**self._axes, **({"counter": self._counter} if self._counter else {})}

    @property
    def identities(self) -> dict[str, str]:
        return {role: device.identity for role, device in self.devices.items()}

    def status(self, role: str, doing: str | float = "reading its position") -> AxisStatus:
        self.rig.check_halt()
        status = self.rig.seen[role] = self._call(role, doing, self._axes[role].status)
        return status

    def readings(self) -> dict[str, float | None]:
        """Return where each open axis says that it stands, homed or not. A manual part may not know."""
        return {role: self.status(role).position for role in self.bench.axes if role in self._axes}

    @property
    def unhomed(self) -> list[str]:
        """The open axes whose last readings were counted from wherever they stood when they were switched on."""
        lost = [role for role in self.bench.axes if role in self._axes and not self.rig.seen[role].homed]
        return [role for role in lost if not self.bench.motions[role].is_absolute]

    def positions(self) -> dict[str, float]:
        """Return where each axis stands, or will stand once homed."""
        statuses = {role: self.status(role) for role in self._axes}
        return {
            role: status.position if status.homed and status.position is not None else self.bench.motions[role].home
            for role, status in statuses.items()
        }

    def count(self, seconds: float) -> Reading:
        assert self._counter
        reading = self._call("counter", "counting", self._counter.count, seconds)
        outcomes = reading.outcomes
        if (pairs := tuple(outcome.pair for outcome in outcomes)) != self.bench.pairs:
            cause = f"it returned the pairs {', '.join(pairs)}, where its driver names {', '.join(self.bench.pairs)}."
            raise self._fault("counter", "counting", cause)
        if not (all(0 <= outcome.coincidences < 1e15 for outcome in outcomes) and 0 < reading.seconds < 1e9):
            raise self._fault("counter", "counting", f"it returned the impossible {reading}.")
        return reading

    def set_delays(self, delays_ns: Mapping[str, float]) -> None:
        if delays_ns and isinstance(self._counter, TimingCounter):
            self._call("counter", "setting its delays", self._counter.set_delays, delays_ns)

    def set_take_up(self, distances: Mapping[str, float]) -> None:
        """Have some axes overshoot by so much more than their file's backlash, from now on."""
        for role in distances.keys() - self._take_up.keys():
            self._reached.pop(role, None)  # It may have stopped with its play open.
        self._take_up = dict(distances)

    def _backlash(self, role: str) -> float:
        return self.bench.motions[role].backlash + self._take_up.get(role, 0.0)

    def histograms(self, seconds: float, pairs: Sequence[str], reach_ns: float, bin_ns: float) -> dict[str, Histogram]:
        assert isinstance(self._counter, TimingCounter)
        found = self._call("counter", "timing", self._counter.histograms, seconds, pairs, reach_ns, bin_ns)
        return dict(zip(pairs, found, strict=True))

    def home(self, roles: Sequence[str]) -> None:
        waiting = list(roles)
        try:
            for role in waiting:
                self.came_backward.discard(role)
                # Its status is not asked for, since homing is what clears many a fault.
                self._start(role, "homing", self._axes[role].start_home)
            began = self.clock.monotonic()
            while waiting := [role for role in waiting if not self._is_home(role, began)]:
                self.clock.poll(0.25)
        except BaseException:
            self.stop(waiting)
            raise
        self.sent |= {role: self.bench.motions[role].home for role in roles}

    def move(self, targets: Mapping[str, float]) -> dict[str, float]:
        """Home what needs it, move together, wait until all have settled, and return the positions read back."""
        self.bench.check(targets)
        statuses = {role: self.status(role) for role in targets}
        if lost := [role for role, status in statuses.items() if not status.homed]:
            if motors := [role for role in lost if role not in self.bench.manual]:
                self.before_homing(motors)
                self.say(f"Homing {', '.join(motors)} first, which may take the whole travel. Keep it clear.")
            self.home(lost)
            statuses |= {role: self.status(role) for role in lost}
        read_back, moves = {}, []
        self.sent |= targets
        for role, target in targets.items():
            status = statuses[role]
            if stops := self._stops(role, status, target):
                moves.append(_Travel(role, stops))
                self.came_backward.discard(role)
                if status.position is not None and stops[0] < status.position and role not in self._take_up:
                    self.came_backward.add(role)
            elif status.position is not None:
                read_back[role] = status.position
        try:
            for move in moves:
                self._send(move, statuses[move.role].position)
            self._wait(moves, read_back)
        except BaseException:
            self.stop(move.role for move in moves)
            raise
        return read_back

    def stop_on_the_way(self, role: str, target: float, after_s: float) -> tuple[AxisStatus, AxisStatus, float]:
        """Start a move and stop it. Return the status just before the stop, that at rest, and the time between."""
        self.bench.check({role: target})
        try:
            self._send(move := _Travel(role, [target]), self.status(role).position)
            self.rig.sleep_unless_stopped(after_s)
            before = self.status(role, target)
        finally:
            self.stop([role])
        began = self.clock.monotonic()
        while (status := self.status(role, "stopping")).moving:
            move.leg.follow(status, now := self.clock.monotonic())
            if not move.leg.is_under_way(status, now):
                raise self._fault(role, "stopping", "it still says it is moving.")
            self.clock.poll(0.05)
        return before, status, self.clock.monotonic() - began

    def _stops(self, role: str, status: AxisStatus, target: float) -> list[float]:
        motion, here, last = self.bench.motions[role], status.position, self._reached.get(role)
        backlash = self._backlash(role)
        if here is not None and not status.moving:
            if last is not None and abs(here - last) <= motion.tolerance:
                if abs(target - last) < 1e-6:
                    return []
                if target > last:
                    return [target]
            elif not backlash and abs(target - here) <= motion.tolerance:
                return []
            elif target - here >= backlash:
                return [target]
        before = max(target - backlash, motion.limits[0])
        return [before, target] if before < target else [target]

    def _send(self, move: _Travel, here: float | None) -> None:
        role, target = move.role, move.stops[0]
        self._start(role, target, self._axes[role].start_move, target)
        move.leg = Leg(self.bench.motions[role], here, target, self.clock.monotonic())
        move.attempts += 1

    def _start(self, role: str, doing: str | float, action: Callable[..., None], *arguments: float) -> None:
        """Set an axis going. A Stop either comes first and prevents that, or comes after it and finds it started."""
        self._lines.await_stops()
        self._started.add(role)
        with self._lines.of[role].talking_to(role):
            self.rig.check_halt()
            self._reached.pop(role, None)
            self._call(role, doing, action, *arguments)

    def _wait(self, moves: list[_Travel], read_back: dict[str, float]) -> None:
        settled_at = 0.0
        while moves:
            for move in moves:
                role, leg = move.role, move.leg
                status, now = self.status(role, leg.target), self.clock.monotonic()
                leg.follow(status, now)
                if status.position is not None and leg.has_arrived(status, now):
                    self._mention_speed(role, leg.slow_speed(now))
                    move.stops, move.attempts = move.stops[1:], 0
                    if move.stops:
                        self._send(move, status.position)
                    else:
                        read_back[role], self._reached[role] = status.position, leg.target
                        settled_at = max(settled_at, now + leg.motion.settle_s)
                elif not leg.is_under_way(status, now):
                    self._try_again(move, status)
            if moves := [move for move in moves if move.stops]:
                self.clock.poll(min(move.leg.due for move in moves) - self.clock.monotonic())
        self.rig.sleep_unless_stopped(settled_at - self.clock.monotonic())

    def _try_again(self, move: _Travel, status: AxisStatus) -> None:
        self.rig.check_halt()  # That may be why it stands still.
        motion, target = move.leg.motion, move.leg.target
        # Coming back from beyond the target would leave the backlash on the wrong side.
        has_overshot = self._backlash(move.role) and (status.position or 0) > target and len(move.stops) == 1
        if status.homed and not status.moving and move.attempts < _ATTEMPTS and not has_overshot:
            self._send(move, status.position)
            return
        where = "an unknown position" if status.position is None else motion.show(status.position)
        state = "still says it is moving," if status.moving else "stopped"
        cause = f"it {state} at {where}." if status.homed else "it lost its home position."
        raise self._fault(move.role, target, f"{cause} {status.remark or 'Check that it turns freely and has power.'}")

    def _mention_speed(self, role: str, slow_speed: float | None) -> None:
        motion = self.bench.motions[role]
        is_motor = motion.unit in ("deg", "mm") and not motion.queue  # One in a queue may just have waited its turn.
        if slow_speed and slow_speed < motion.speed_per_s / 1.5 and is_motor and role not in self._slow:
            self._slow.add(role)
            self.say(
                f"{role} moved at {slow_speed:.2g} {motion.unit}/s, and not at {motion.speed_per_s:g}. "
                f"For true estimates of time, give it speed_per_s: {slow_speed:.2g}"
            )

    def _is_home(self, role: str, began: float) -> bool:
        status, limit_s = self.status(role, "homing"), self.bench.motions[role].homing_limit_s
        if status.homed and not status.moving:
            return True
        if self.clock.monotonic() - began > limit_s:
            hint = "If it is just slow, give its real speed_per_s." if status.moving else ""
            raise self._fault(role, "homing", f"it did not finish in {limit_s:.0f} s. {status.remark or hint}".strip())
        return False

    def stop(self, roles: Iterable[str] | None = None) -> None:
        """Halt some axes, or all that it has started."""
        for role in self._started if roles is None else roles:
            with self._lines.of[role].talking_to(role):
                self._halt(role)

    def stop_at_once(self, roles: Iterable[str] | None = None) -> None:
        """The same from any thread, and without waiting for an axis that does not answer."""
        self._lines.stop_at_once(list(self._started if roles is None else roles), self._halt)

    def _halt(self, role: str) -> None:
        with suppress(Exception):
            self.rig.trace.call(role, self._axes[role].stop)

    def _call(self, role: str, doing: str | float, action: Callable[..., T], *arguments: Any) -> T:
        line = self._lines.of.get(role)  # The counter has none, since nothing cuts in on it.
        try:
            with line.talking_to(role) if line else nullcontext():
                return self.rig.trace.call(role, action, *arguments)
        except InputError:
            raise
        except Exception as error:
            # Whatever a lab's own driver raises must still end in a resumable run and a plain message.
            cause = str(error) if isinstance(error, DeviceError) else f"{type(error).__name__}: {error}."
            raise self._fault(role, doing, cause) from error

    def _fault(self, role: str, doing: str | float, cause: str) -> DeviceError:
        if not isinstance(doing, str):
            doing = f"moving to {self.bench.motions[role].show(doing)}"
        where = self.bench.drivers[role].where
        return DeviceError(f"{role}{f' ({where})' if where else ''} failed while {doing}: {cause}", cause=cause)
