"""What was set by hand on a bench, and whether a run still has the bench as it began with it."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

from labctl.bench import roles
from labctl.bench.station import Station
from labctl.errors import InputError
from labctl.files.text import shell_word
from labctl.records.runfolder import Manifest
from labctl.sequencer.engine import Engine

Known: TypeAlias = Mapping[str, float | None]  # positions by axis, with None for one that is not known
_SET_FOR_EACH_PROJECTOR = (*roles.ANALYSIS, *roles.POLARISERS, *roles.MODE)


class Alignment:
    """Tells the settings that a person made from those that labctl made for itself."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._by_name: dict[str, float] = {}  # where the user has sent axes since the bench was opened

    def note(self, targets: Mapping[str, float]) -> None:
        self._by_name |= targets

    def was_set(self, role: str, position: float | None) -> bool:
        """Tell whether the user has put an axis where it is, on this open bench."""
        if position is None or role not in self._by_name:
            return False
        return self._station.bench.motions[role].is_at(position, self._by_name[role])

    def undoing(self, now: Known, path: Iterable[Mapping[str, float]]) -> str | None:
        """Return what must be said before the axes follow a path, if that undoes a setting made by hand."""
        motions = self._station.bench.motions
        by_hand = {role: x for role, x in now.items() if x is not None and self._may_be_by_hand(role, x)}
        undone = {
            role: x
            for stop in (path if by_hand else ())
            for role, x in by_hand.items()
            if role in stop and not motions[role].is_at(stop[role], x)
        }
        for role in undone.keys() & set(_SET_FOR_EACH_PROJECTOR):
            del self._by_name[role]
        moves = ", ".join(f"{role} from {motions[role].show(x)}" for role, x in undone.items())
        return f"This moves what may have been set by hand: {moves}." if undone else None

    def _may_be_by_hand(self, role: str, position: float) -> bool:
        if self.was_set(role, position):
            return True
        # Another program or a knob leaves no word. All that shows is that the axis is not where labctl left it.
        motion = self._station.bench.motions[role]
        left_at = self._station.sent.get(role, motion.home)
        return role not in (*_SET_FOR_EACH_PROJECTOR, "prep_slide") and not motion.is_at(position, left_at)


class Conditions:
    """The axes that a run does not move. All of its counts must be taken with these in one place."""

    def __init__(self, engine: Engine, manifest: Manifest, moved: set[str], announce: Callable[[str], None]) -> None:
        self._announce = announce
        self._engine, self._manifest, self._moved = engine, manifest, moved
        self._motions = engine.station.bench.motions

    def take_up(self, starts_over: bool, is_adaptive: bool) -> None:
        """Before going on after a break, put back the axes that have lost their home, and heed any that were moved."""
        engine, changed = self._engine, self._changed()
        lost = {
            role: self._motions[role].nearest_target(then)
            for role, (then, now) in changed.items()
            if self._can_go_back(role) and (now is None or role in engine.station.unhomed)
        }
        if lost:
            places = ", ".join(f"{role} to {self._motions[role].show(x)}" for role, x in lost.items())
            text = f"Putting back what has lost its position since the run began: {places}."
            engine.record("event", kind="restored", text=text)
            self._announce(text)
            engine.station.move(lost)
        if not (changed := {role: pair for role, pair in changed.items() if role not in lost}):
            return
        is_begun = engine.ledger.taken or engine.ledger.decisions
        if is_begun and not starts_over:
            raise InputError(self._refusal(changed))
        if is_begun and is_adaptive:  # What it has decided from its counts cannot be taken back.
            self.confirm()
            return
        if engine.ledger.taken:
            engine.void([point.step.id for point in engine.ledger.taken], "the bench was realigned in a break")
            engine.event("retake", f"The run is taken again from its start, since {self._described(changed)}.")
        engine.record("positions", axes={role: now for role, (_, now) in changed.items()})

    def confirm(self) -> None:
        """Note any axis that has not stood still after all."""
        if changed := self._changed():
            text = f"During this run {self._described(changed)}, so its counts may not all be of one state."
            self._engine.event("disturbed", text)
            self._engine.record("moved", axes=list(changed))

    def _changed(self) -> dict[str, tuple[float, float | None]]:
        """Return where each axis that has changed stood then, and stands now."""
        ledger, positions, found = self._engine.ledger, self._engine.station.readings(), {}
        for role, then in (self._manifest.positions | ledger.positions).items():
            if then is None or role in self._moved or role in ledger.moved:
                continue
            if (now := positions.get(role)) is not None and self._motions[role].is_at(now, then):
                continue
            if role == "delay":  # A run that leaves it alone is in local mode, where it plays no part.
                self._engine.record("moved", axes=[role])
            else:
                found[role] = then, now
        return found

    def _can_go_back(self, role: str) -> bool:
        """The reading of an axis that was not homed names no place that it could be sent to."""
        return role not in self._manifest.unhomed

    def _described(self, changed: Mapping[str, tuple[float, float | None]]) -> str:
        shown = {role: [self._motions[role].show(x) for x in pair] for role, pair in changed.items()}
        return " and ".join(f"{role} went from {then} to {now}" for role, (then, now) in shown.items())

    def _refusal(self, changed: Mapping[str, tuple[float, float | None]]) -> str:
        way_out = "Start a new run."
        if all(map(self._can_go_back, changed)):
            back = {role: self._motions[role].nearest_target(then) for role, (then, _) in changed.items()}
            bench = f"--bench {shell_word(self._manifest.bench_path)}"
            moves = "; ".join(f"labctl move {role} {x:.7g} {bench}" for role, x in back.items())
            if self._manifest.rehearsal:  # No other program can reach this world.
                moves = "; ".join(f"bench.move({role}={x:.7g})" for role, x in back.items())
            way_out = f"Start a new run, or resume after putting it back: {moves}"
        return (
            f"Since the run began, {self._described(changed)}, so further counts would be of another state. {way_out}"
        )
