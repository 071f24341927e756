"""Which of a campaign's runs its checks have cast doubt on."""

from datetime import datetime
from typing import Any

from labctl.records.calibrationfile import Calibration, LastCheck
from labctl.records.journal import Record


def standing(after: Calibration, is_check: bool, is_whole: bool) -> dict[str, Any]:
    """Return the keys that the record of a check or a calibration gains, from the calibration that it has left.

    A calibration ``is_whole`` if it has measured the plates, since no earlier change is then left to be found.
    """
    return {
        "vouches": is_check or is_whole,
        "last_check": after.last_check and after.last_check.model_dump(mode="json"),
    }


class Vouching:
    """It is told of each run, check and calibration in the order of the journal."""

    def __init__(self) -> None:
        self.doubts: dict[int, str] = {}  # by the run's number
        self.unchecked: list[int] = []  # the runs since the calibration was last known to hold
        self.awaiting_verdict: set[int] = set()  # those of them whose doubt a good check would end
        self._failed: LastCheck | None = None  # a check whose finding has not been mended

    def add(self, record: Record) -> None:
        if record.get("no_verdict"):
            self.awaiting_verdict |= set(self.unchecked) - self.doubts.keys()
            self.doubts |= dict.fromkeys(self.awaiting_verdict, "It may be wrong: the check after it gave no verdict.")
        if record["status"] != "done":
            return
        if "vouches" in record:
            self._take_verdict(record["vouches"], record["last_check"] and LastCheck(**record["last_check"]))
        elif record["type"] == "run" and self._failed:
            self.doubts[record["number"]] = f"It may be wrong: before it, {finding_of(self._failed)}."
        elif record["type"] == "run":
            self.unchecked.append(record["number"])

    def _take_verdict(self, vouches: bool, last: LastCheck | None) -> None:
        if vouches:
            if last and last.found_change:
                self.doubts |= dict.fromkeys(self.unchecked, f"It may be wrong: after it, {finding_of(last)}.")
            elif last:
                self.doubts = {n: text for n, text in self.doubts.items() if n not in self.awaiting_verdict}
            self.unchecked = []
        self.awaiting_verdict = set()  # A calibration may have taken up the change, so no later check can clear them.
        self._failed = last if last and not last.holds else None


def finding_of(last: LastCheck) -> str:
    found = "that the calibration no longer held" if last.unexplained else f"a change of {', '.join(last.moved)}"
    return f"the check of {datetime.fromisoformat(last.date):%a %H:%M} found {found}"
