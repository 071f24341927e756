"""The list of the view Runs: every run, campaign and dropped count file within the console's folder."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from labctl.errors import InputError, LabctlError
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.headline import read_headline, read_result
from labctl.records.notes import added_notes
from labctl.views.formatting import headline_in_words
from labctl.views.keyfigures import key_figures
from labctl.web import imports
from labctl.web.ownfolder import is_own, own_path
from labctl.workflows.listing import ListedRun, begun_s, folders_below, last_record, listed_run, manifest_in

_IN_A_REHEARSAL = re.compile(r"campaigns[/\\]rehearsal-\d+[/\\]")
_DAMAGE = (LabctlError, OSError, ValueError, KeyError, TypeError, AttributeError)


def stored_folder(address: str) -> tuple[Path, str]:
    """Return the folder at an address, and the name of its manifest."""
    if not (manifest := manifest_in(path := own_path(address))):
        raise InputError(f"There is no run or campaign at {path}.")
    return path, manifest


def rows() -> list[ListedRun]:
    """List them all, the newest first."""
    return sorted((row(Path(path), manifest) for path, manifest in _folders()), key=begun_s)[::-1]


def row(path: Path, manifest: str) -> ListedRun:
    address = path.as_posix()
    if manifest == "run.json":
        return listed_run(address)
    blank = ListedRun(folder=address, date=None, kind="", name="", origin="", note="", status="damaged", figure="")
    with suppress(*_DAMAGE):
        found = replace(blank, **(_campaign(path) if manifest == "campaign.json" else _import(path)))
        found = replace(found, note="; ".join(filter(None, [found.note, *added_notes(path)])))
        if found.status != "running":
            with suppress(FileNotFoundError):  # A campaign that was killed has no headline.
                found = replace(found, figure=headline_in_words(read_headline(path)))
        begun_s(found)  # This fails here, and not in the whole list, if its date was spoilt.
        return found
    return blank


def figures() -> dict[str, dict[str, Any]]:
    """Return what can be plotted of each result: its key figures, and the axes that stood still."""
    found = {}
    for path, _ in _folders():
        with suppress(*_DAMAGE):
            found[Path(path).as_posix()] = _figures(path, Path(path, "result.json").stat().st_mtime_ns)
    return found


@lru_cache(maxsize=10_000)
def _figures(folder: str, _changed_at: int) -> dict[str, Any]:
    result = read_result(Path(folder)) or {}
    is_doubtful = bool(result.get("warnings")) or (result.get("fit") or {}).get("passed") is False
    return {
        "figures": key_figures(result),
        "conditions": result.get("conditions") or {},
        "target": result.get("target"),
        "in_frame": result.get("in_frame", False),
        "is_doubtful": is_doubtful,
    }


def _folders() -> list[tuple[str, str]]:
    """The runs of a rehearsal would crowd out the real ones. Its summary leads to them."""
    found = folders_below(".", follows=lambda link: is_own(Path(link)))
    return [(path, manifest) for path, manifest in found if not _IN_A_REHEARSAL.match(path)]


def _campaign(path: Path) -> dict[str, Any]:
    folder = CampaignFolder(path)
    queue, is_finished = folder.queue, last_record(folder.journal).get("type") == "finished"
    return {
        "date": queue.created_at,
        "kind": "campaign",
        "name": queue.name,
        "origin": queue.origin,
        "note": "; ".join(queue.settings.get("notes", ())),
        "status": "finished" if is_finished else "running" if folder.is_active else "stopped",
    }


def _import(path: Path) -> dict[str, Any]:
    manifest = imports.manifest_of(path)
    options, name = manifest["options"], manifest["file"]
    if "group" in options:
        name = f"{options['by']} {options['group']} of {name}"
    found = {"date": manifest["created_at"], "name": name, "origin": manifest["origin"]}
    return found | {"kind": "file", "status": "finished"}
