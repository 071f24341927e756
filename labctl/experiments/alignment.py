"""Telling the settings that a person made on a bench from those that labctl made for itself."""

from collections.abc import Callable, Iterable, Mapping

from labctl.bench import roles
from labctl.bench.station import Station


class Alignment:
    def __init__(self, station: Station, announce: Callable[[str], None]) -> None:
        self._station, self._announce = station, announce
        self.by_name: dict[str, float] = {}  # where the user has sent axes since the bench was opened

    def was_set(self, role: str, position: float | None) -> bool:
        """Tell whether the user has put an axis where it is, on this open bench."""
        if position is None or role not in self.by_name:
            return False
        return self._station.bench.motions[role].is_at(position, self.by_name[role])

    def announce_undoing(self, path: Iterable[Mapping[str, float]]) -> str | None:
        """Before the axes follow a path, say so if that undoes a setting made by hand. Return what was said."""
        if not (undone := self.undone_by(path, self._station.readings())):
            return None
        for role in undone.keys() & set(roles.PROJECTING):  # A run may leave one there again, but only by chance.
            del self.by_name[role]
        self._announce(text := self.in_words(undone))
        return text

    def undone_by(self, path: Iterable[Mapping[str, float]], readings: Mapping[str, float | None]) -> dict[str, float]:
        """Return the settings made by hand that a path would undo."""
        motions, undone = self._station.bench.motions, dict[str, float]()
        by_hand = self.by_hand(readings)
        for stop in path:
            undone |= {
                role: x for role, x in by_hand.items() if role in stop and not motions[role].is_at(x, stop[role])
            }
        return undone

    def by_hand(self, readings: Mapping[str, float | None]) -> dict[str, float]:
        return {role: x for role, x in readings.items() if x is not None and self._is_by_hand(role, x)}

    def in_words(self, undone: Mapping[str, float]) -> str:
        moves = ", ".join(f"{role} from {self._station.bench.motions[role].show(x)}" for role, x in undone.items())
        return f"This moves what may have been set by hand: {moves}."

    def _is_by_hand(self, role: str, position: float) -> bool:
        if self.was_set(role, position):
            return True
        # Another program or a knob leaves no word. All that shows is that the axis is not where labctl left it.
        motion = self._station.bench.motions[role]
        left_at = self._station.sent.get(role, motion.home)
        return role not in (*roles.PROJECTING, "prep_slide") and not motion.is_at(position, left_at)
