"""The axes that a run does not move. All of its counts must be taken with these in one place."""

from typing import NamedTuple

from labctl.errors import InputError
from labctl.experiments.attendant import Attendant
from labctl.experiments.base import Acquisition
from labctl.files.text import shell_word


class _Change(NamedTuple):
    role: str
    then: float
    now: float | None


class Conditions:
    def __init__(self, acquisition: Acquisition, attendant: Attendant) -> None:
        self._engine, self._plan, self._attendant = acquisition.engine, acquisition.plan, attendant
        self._manifest, self._motions = acquisition.run.manifest, acquisition.engine.station.bench.motions

    def take_up(self) -> None:
        """Before going on after a break, deal with every axis that no longer stands where it did."""
        self._put_back_lost()
        if not (changes := self._changes()):
            return
        ledger = self._engine.ledger
        if not (ledger.taken or ledger.decisions):
            self._start_over(changes)
        elif not self._attendant.starts_over:
            raise InputError(self._refusal(changes))
        elif self._plan.is_outline:  # What it has decided from its counts cannot be taken back.
            self.confirm()
        else:
            self._start_over(changes)

    def confirm(self) -> None:
        """Warn of any axis that has not stood still after all."""
        if changes := self._changes():
            self._tell(
                "disturbed", f"During this run {self._spelt(changes)}, so its counts may not all be of one state."
            )
            self._engine.record("disturbed", axes=[change.role for change in changes])

    def _put_back_lost(self) -> None:
        """A controller that has lost power has lost its reading, and a manual part never had one."""
        changes, station = self._changes(), self._engine.station
        lost = self._way_back([each for each in changes if each.now is None or each.role in station.unhomed])
        if lost:
            places = ", ".join(f"{role} to {self._motions[role].show(x)}" for role, x in lost.items())
            self._tell("restored", f"Putting back what has lost its position since the run began: {places}.")
            station.move(lost)

    def _start_over(self, changes: list[_Change]) -> None:
        if taken := self._engine.ledger.taken:
            self._engine.void([point.step.id for point in taken], "the bench was realigned in a break")
            self._tell("retake", f"The run is taken again from its start, since {self._spelt(changes)}.")
        self._engine.record("positions", axes={change.role: change.now for change in changes})

    def _changes(self) -> list[_Change]:
        ledger, readings, found = self._engine.ledger, self._engine.station.readings(), []
        free = self._plan.axes | ledger.moved | ledger.disturbed
        if not self._plan.is_outline:  # Steps that leave the delay alone are in local mode, where it plays no part.
            free.add("delay")
        for role, then in (self._manifest.positions | ledger.positions).items():
            if then is not None and role not in free:
                now = readings.get(role)
                # Each of the two readings may be out by the tolerance.
                if now is None or abs(now - then) > 2 * self._motions[role].tolerance:
                    found.append(_Change(role, then, now))
        return found

    def _way_back(self, changes: list[_Change]) -> dict[str, float]:
        """The reading of an axis that was not homed names no place that it could be sent to."""
        known = [change for change in changes if change.role not in self._manifest.unhomed]
        return {role: self._motions[role].nearest_target(then) for role, then, _ in known}

    def _tell(self, kind: str, text: str) -> None:
        self._engine.record("event", kind=kind, text=text)
        self._attendant.announce(text)

    def _spelt(self, changes: list[_Change]) -> str:
        show = {role: motion.show for role, motion in self._motions.items()}
        return " and ".join(f"{role} went from {show[role](then)} to {show[role](now)}" for role, then, now in changes)

    def _refusal(self, changes: list[_Change]) -> str:
        cause = f"Since the run began, {self._spelt(changes)}, so further counts would be of another state."
        if len(back := self._way_back(changes)) < len(changes):
            return f"{cause} Start a new run."
        advice = f"Start a new run, or move {', '.join(f'{role} to {x:.7g}' for role, x in back.items())} and resume."
        if not self._manifest.rehearsal:  # No other program can reach a simulated world.
            bench = shell_word(self._manifest.bench_path)
            commands = "; ".join(f"labctl move {role} {x:.7g} --bench {bench}" for role, x in back.items())
            advice += f" If no console or script holds the bench, that is: {commands}"
        return f"{cause} {advice}"
