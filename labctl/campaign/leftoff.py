"""Where a campaign has left the axes. Its journals tell this even after a power cut."""

from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from labctl.analysis.runs import RunModel
from labctl.errors import LabctlError
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.runfolder import RunFolder
from labctl.sequencer.planner import stored_plan


class LeftOff(NamedTuple):
    in_use: set[str]  # A run that was broken off will set these again, as a check does the source.
    standing: dict[str, float]  # the other axes


def where_left(folder: CampaignFolder) -> LeftOff:
    logbook = folder.logbook()
    records = [each for kind in (logbook.runs, *logbook.upkeep.values()) for each in kind.values() if "folder" in each]
    for record in sorted(records, key=lambda each: datetime.fromisoformat(each["at"]), reverse=True):
        with suppress(LabctlError):  # A job may have ended before it had a folder.
            return _left_by(RunFolder(folder.path / record["folder"]), record["status"])
    return LeftOff(set(), {})


def _left_by(run: RunFolder, status: str) -> LeftOff:
    found, ledger = RunModel(run).known_at_start(), run.ledger()
    found |= {role: x for role, x in ledger.positions.items() if x is not None}
    if status == "started":
        in_use = stored_plan(run).axes | ledger.moved
        return LeftOff(in_use, {role: x for role, x in found.items() if role not in in_use})
    last = ledger.left_at or (ledger.taken[-1].step.positions if ledger.taken else {})
    put_back = set() if (run.manifest.kind, status) == ("tune", "done") else ledger.moved
    return LeftOff(set(), found | {role: x for role, x in last.items() if role not in put_back})
