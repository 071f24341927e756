"""A campaign works with a copy of the lab's calibration. This keeps each of the two told of the other's checks."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from labctl.errors import InputError, StorageError
from labctl.records import checkfile
from labctl.records.calibrationfile import Calibration, LastCheck, load_calibration
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.vouching import Vouching, finding_of


def tell_the_lab(folder: CampaignFolder, checked: Calibration | None, verdict: LastCheck | None) -> None:
    """Leave a verdict beside the lab's own calibration, so that the morning's runs know of it."""
    if not (folder.queue.calibration_file and checked and verdict):
        return
    file = Path(folder.queue.calibration_file)
    # A change since any calibration of this night is also a change since the one that the night began with.
    about = _at_launch(folder) if verdict.found_change else checked
    if not checkfile.has_values_of(file, about):
        return
    # The lab's file lacks the night's amendments, so what an earlier check has found still holds against it.
    earlier = checkfile.with_last_check(file, about).last_check if verdict.found_change else None
    with suppress(StorageError):  # The night's own folder has it too.
        checkfile.write(file, about, verdict.unamended(after=earlier))


def news_from_the_lab(folder: CampaignFolder, vouching: Vouching, in_use: Path | str) -> dict[str, Any] | None:
    """Return a record of a change that the lab has found or made, as when the campaign was stopped or paused."""
    if not folder.queue.calibration_file:
        return None
    try:
        labs = checkfile.load_checked(Path(folder.queue.calibration_file))
        own = [_at_launch(folder), load_calibration(Path(in_use))]
    except InputError:  # The lab may have moved its file, and the campaign does not need it.
        return None
    known_checks = vouching.checks | {each.last_check.date for each in own if each.last_check}
    seen = {"fingerprint": labs.fingerprint, "last_check": None}
    if (last := labs.last_check) and last.found_change and last.date not in known_checks:
        return seen | {"news": finding_of(last), "last_check": last.model_dump(mode="json")}
    if labs.fingerprint not in vouching.fingerprints | {each.fingerprint for each in own}:
        return seen | {"news": "the lab's calibration was changed"}
    return None


def _at_launch(folder: CampaignFolder) -> Calibration:
    return load_calibration(folder.path / "calibration.yaml")
