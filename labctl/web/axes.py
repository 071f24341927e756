"""Moving the axes by hand from the console, and saying where they are."""

from contextlib import suppress
from typing import Any

from labctl.bench import AxisStatus, roles
from labctl.errors import InputError, Interrupted, choose
from labctl.experiments.moves import Move
from labctl.experiments.openbench import OpenBench
from labctl.experiments.runner import Runner
from labctl.web.faults import Faults
from labctl.web.meter import Meter
from labctl.web.news import News
from labctl.web.sourceleft import SourceLeft
from labctl.web.worker import Agreed, Task, Worker


class Axes:
    def __init__(self, runner: Runner, worker: Worker, news: News, faults: Faults, meter: Meter) -> None:
        self._runner, self._station, self._worker = runner, runner.station, worker
        self._news, self._faults, self._meter = news, faults, meter
        self.source_left = SourceLeft(runner.station)
        self._jogging: Task | None = None
        self._jogged_to: dict[str, float] = {}  # where the jogs of the present task add up to

    def move(self, what: str, position: str | None, state: str | None, agreed: Agreed) -> None:
        move = Move.asked(self._station.bench, what or None, position, state, {})
        move.targets(self._runner.setup, {})
        self._worker.begin(Task("Moving", lambda: self._make(move), agreed))

    def home(self) -> None:
        def home_all() -> None:
            with self._meter.visibility.turning_to(None):
                OpenBench(self._runner).home()

        self._worker.begin(Task("Homing", home_all))

    def jog(self, axis: str, by: float, agreed: Agreed) -> None:
        """Add a step to those that are still under way."""
        role = choose("axis of this bench", axis, self._station.bench.axes)
        with self._news.changed:
            if not self._jogging:
                self._worker.check_idle()
            target = round(self._jog_origin(role) + by, 6)
            self._station.bench.check({role: target})
            self._jogged_to[role] = target
            if not self._jogging:
                self._follow_jogs(agreed)

    def _make(self, move: Move) -> None:
        visibility = self._meter.visibility
        if move.setting or move.state or move.axes.keys() & set(roles.MODE):
            if move.state:  # Another state's peak is of no use, even at the same projector or its partner.
                visibility.projector = None
            with visibility.turning_to(None if move.setting in ("local", "bell") else move.setting):
                self._runner.move(move)
        else:
            if move.axes.keys() & set(roles.PROJECTING):  # The peak stays, for a plate that is turned through a fringe.
                visibility.projector = None
            with visibility.adjusting():
                self._runner.move(move)

    def _follow_jogs(self, agreed: Agreed) -> None:
        targets = dict(self._jogged_to)

        def ended(failure: BaseException | None) -> None:
            self._jogging = None
            if failure or self._worker.was_stopped or targets == self._jogged_to:
                self._jogged_to = {}
            else:
                self._follow_jogs(agreed)

        self._jogging = Task("Moving", lambda: self._make(Move(targets)), agreed, ended)
        self._worker.begin(self._jogging)

    def _jog_origin(self, role: str) -> float:
        """Prefer where it was sent to where it reads, or the error of each reading would add up."""
        if role in self._jogged_to:
            return self._jogged_to[role]
        status, sent = self._station.rig.seen.get(role), self._station.sent.get(role)
        if not status or not status.homed or status.position is None or role in self._faults.messages:
            raise InputError(f"Home {role}, or send it to a position, before you jog it.")
        is_as_sent = sent is not None and self._station.bench.motions[role].is_at(status.position, sent)
        return sent if sent is not None and is_as_sent else status.position

    def look(self) -> None:
        """Read each axis, unless a task has come meanwhile."""
        for role in self._station.bench.axes:
            if self._faults.is_due(role) and not self._worker.task:
                with suppress(Interrupted), self._faults.minding(role):
                    self._station.connect([role])
                    self._station.status(role)

    @property
    def positions(self) -> dict[str, float]:
        """Where the axes were last seen, if they are homed."""
        seen = dict(self._station.rig.seen)
        return {role: each.position for role, each in seen.items() if each.homed and each.position is not None}

    @property
    def unhomed(self) -> list[str]:
        """Those that were read and found so. If a run must home any other, it asks then."""
        return [role for role in self.maybe_unhomed if role in self._station.rig.seen]

    @property
    def maybe_unhomed(self) -> list[str]:
        """Also those that have not been read yet, for a night, which could not ask later."""
        bench, seen = self._station.bench, self._station.rig.seen
        return [role for role in bench.axes if role not in bench.manual and not (role in seen and seen[role].homed)]

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for role, motion in self._station.bench.motions.items():
            status = None if role in self._faults.messages else self._station.rig.seen.get(role)
            text, condition = self._described(role, status)
            row = {"name": role, "text": text, "moving": condition == "moving", "unit": motion.unit}
            rows.append(row | {"condition": condition, "place": status and self._place(role, status)})
        return rows

    def _described(self, role: str, status: AxisStatus | None) -> tuple[str, str]:
        if status is None:
            return ("no answer", "silent") if role in self._faults.messages else ("…", "unknown")
        motion, position = self._station.bench.motions[role], status.position
        if position is None and role in self._station.bench.manual:
            return "not set yet", "unknown"
        if position is not None and motion.unit == "slot":
            position = round(position) if motion.is_at(position, round(position)) else None
        text = "in transit" if position is None else motion.show(position)
        condition = "moving" if status.moving else "ready" if status.homed else "unhomed"
        return text + ("" if status.homed else " (not homed)"), condition

    def _place(self, role: str, status: AxisStatus) -> str | None:
        """Name the position that it stands at, such as bell."""
        bench = self._station.bench
        for name, position in named_positions(bench.axes[role].mount).items():
            if status.homed and status.position is not None and bench.motions[role].is_at(status.position, position):
                return name
        return None


def named_positions(mount: roles.Mount) -> dict[str, float]:
    return dict(mount.model_dump().get("positions") or {})
