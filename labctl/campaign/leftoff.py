"""Where a campaign has left the axes. Its journals tell this even after a power cut."""

from contextlib import suppress
from typing import NamedTuple

from labctl.analysis.runs import RunModel
from labctl.errors import LabctlError
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.entries import Ledger
from labctl.records.journal import Reader
from labctl.records.runfolder import RunFolder
from labctl.sequencer.planner import stored_plan


class LeftOff(NamedTuple):
    positions: dict[str, float]
    will_set_again: set[str]  # the axes of a run that was broken off, as the source is of a check


def where_left(folder: CampaignFolder) -> LeftOff:
    """Go by the run or the upkeep that had the bench last."""
    for record in reversed([each for each in Reader(folder.journal).new() if "folder" in each]):
        with suppress(LabctlError):  # A job may have ended before it had a folder.
            return left_by(RunFolder(folder.path / record["folder"]), record["status"])
    return LeftOff({}, set())


def left_by(run: RunFolder, status: str = "started") -> LeftOff:
    """``status`` is as in a campaign's journal, where a run that was broken off is still started."""
    ledger, at_start = run.ledger(), RunModel(run).known_at_start()
    positions = at_start | _changes_in(ledger)
    if status == "started":
        gives_way = run.manifest.options.get("maximise")  # It fails, and leaves its axes as someone has aligned them.
        return LeftOff(positions, set() if gives_way else stored_plan(run).axes | ledger.moved)
    if (run.manifest.kind, status) != ("tune", "done"):  # After anything else, `Access.put_back` is called.
        positions |= {role: x for role, x in at_start.items() if role in ledger.moved}
    return LeftOff(positions, set())


def _changes_in(ledger: Ledger) -> dict[str, float]:
    """Return the last that a run's journal says of each axis."""
    found = {role: x for role, x in ledger.positions.items() if x is not None}
    for point in ledger.taken:
        found |= point.step.positions
    return found | ledger.left_at
