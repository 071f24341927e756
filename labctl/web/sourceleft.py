"""Remembering that some upkeep was cut short with the source in a state of its own, until that is put right."""

from collections.abc import Mapping

from labctl.bench.station import Station
from labctl.campaign.leftoff import about_source_left, source_before
from labctl.records.runfolder import RunFolder


class SourceLeft:
    def __init__(self, station: Station) -> None:
        self._station, self._text = station, ""
        self._before: dict[str, float] = {}
        self._sent: dict[str, float] = {}  # where the upkeep had sent the axes last

    def note(self, run: RunFolder) -> str:
        """Look at a run that has just let go of the bench. Return the warning, if it calls for one."""
        if text := about_source_left(run):
            self._text, self._before, self._sent = text, source_before(run), dict(self._station.sent)
        return text

    def warning(self, positions: Mapping[str, float]) -> str:
        """Return the warning for as long as any axis is out of place and has not been sent anywhere since."""
        motions, sent = self._station.bench.motions, self._station.sent
        untouched = [role for role in self._before if role in positions and sent.get(role) == self._sent.get(role)]
        is_put_right = all(motions[role].is_at(positions[role], self._before[role]) for role in untouched)
        return "" if is_put_right else self._text
