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
    """It is told of each run, check and calibration, and of any news from the lab, in the order of the journal."""

    def __init__(self) -> None:
        self.doubts: dict[int, str] = {}  # by the run's number
        self.unchecked: list[int] = []  # the runs since the calibration was last known to hold
        self.awaiting_verdict: set[int] = set()  # those of them whose doubt a good check would end
        self._under_way: int | None = None  # a run that has begun and not ended
        self._straddling: dict[int, LastCheck] = {}  # runs that were under way when the lab found a change
        self._failed: LastCheck | None = None  # a check whose finding has not been mended
        self._news = ""  # what the lab has found or done since the campaign last tested its own calibration
        self.wants_check = False  # whether no check has been tried since that news
        self.checks: set[str] = set()  # the dates of the checks that are known
        self.fingerprints: set[int] = set()  # of the lab's calibration, as it has been seen since the launch

    def add(self, record: Record) -> None:
        last = LastCheck(**record["last_check"]) if record.get("last_check") else None
        if last:
            self.checks.add(last.date)
        if record["type"] == "check" and record["status"] != "started":
            self.wants_check = False
        if record["type"] == "run":
            self._under_way = record["number"] if record["status"] == "started" else None
        if record["type"] == "news":
            self._take_news(record, last)
        elif record.get("no_verdict"):
            self._doubt_provisionally("It may be wrong: the check after it gave no verdict.")
        elif "vouches" in record:
            self._take_verdict(record["vouches"], last)
        # A run that the stop time has cut short can be finished by hand, so its points are in doubt like any others.
        elif record["type"] == "run" and (record["status"] == "done" or record.get("points")):
            self._take_run(record["number"])

    def _take_run(self, number: int) -> None:
        if number in self._straddling:  # Its first points are from before the lab could mend anything.
            self.doubts[number] = doubt_while_stopped(self._straddling[number])
            return
        if self._failed:
            self.doubts[number] = f"It may be wrong: before it, {finding_of(self._failed)}."
            return
        self.unchecked.append(number)
        if self._news:
            self._doubt_provisionally(f"It may be wrong: before it, {self._news}.")

    def _take_news(self, record: Record, last: LastCheck | None) -> None:
        """Take in what the lab has done to its own calibration, while the campaign kept its copy."""
        self.fingerprints.add(record["fingerprint"])
        self._news, self.wants_check = record["news"], True
        if not last:  # Nothing says why the lab changed its file, so the campaign's own check has to decide.
            self._doubt_provisionally(f"It may be wrong: after it, {self._news}.")
            return
        self._doubt_permanently(last)
        if self._under_way is not None:
            self._straddling[self._under_way] = last

    def _take_verdict(self, vouches: bool, last: LastCheck | None) -> None:
        if vouches:
            if last and last.found_change:
                self._doubt_permanently(last)
            elif last:
                self.doubts = {n: text for n, text in self.doubts.items() if n not in self.awaiting_verdict}
            self.unchecked, self._news = [], ""
        self.awaiting_verdict = set()  # A calibration may have taken up the change, so no later check can clear them.
        self._failed = last if last and not last.holds else None

    def _doubt_provisionally(self, doubt: str) -> None:
        """Mark every unchecked run, until a good check clears it."""
        fresh = set(self.unchecked) - self.doubts.keys()
        self.awaiting_verdict |= fresh
        self.doubts |= dict.fromkeys(fresh, doubt)

    def _doubt_permanently(self, last: LastCheck) -> None:
        """Mark every unchecked run, whatever later checks say."""
        self.doubts |= dict.fromkeys(self.unchecked, f"It may be wrong: after it, {finding_of(last)}.")
        self.unchecked, self.awaiting_verdict = [], set()


def doubt_while_stopped(last: LastCheck) -> str:
    return f"It may be wrong: while it was stopped, {finding_of(last)}."


def finding_of(last: LastCheck) -> str:
    found = "that the calibration no longer held" if last.unexplained else f"a change of {', '.join(last.moved)}"
    return f"the check of {datetime.fromisoformat(last.date):%a %H:%M} found {found}"
