"""Listing the runs in a folder. Only two small files of each are read, and nothing slow is imported."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from labctl.errors import InputError
from labctl.options import public
from labctl.records.headline import read_headline
from labctl.records.keyed import Keyed
from labctl.records.notes import added_notes
from labctl.views.formatting import brief, caution, headline_in_words, paragraphs, table

MAX_DEPTH = 4  # of folders below the one that is listed
_MANIFESTS = ("run.json", "campaign.json", "import.json")


@dataclass(frozen=True, kw_only=True, eq=False)
class ListedRun(Keyed):
    folder: str
    date: str | None  # when it began
    kind: str
    name: str  # of its sequence, its axis or its function
    origin: str
    note: str
    status: str  # finished, running, stopped, failed or damaged
    figure: str  # its main one, in words


@public
def runs(folder: str | Path = "runs") -> list[ListedRun]:
    """List the runs in a folder and the folders below it, oldest first. No code of the user's is run."""
    top = Path(folder).expanduser()
    if not top.is_dir():
        raise InputError(f"{top} is not a folder. Name one that holds runs, such as runs or a campaign's.")
    found = [str(top)] * (top / "run.json").is_file()
    found += [path for path, manifest in folders_below(str(top)) if manifest == "run.json"]
    return sorted(map(listed_run, found), key=begun_s)


def begun_s(run: ListedRun) -> float:
    return datetime.fromisoformat(run.date).timestamp() if run.date else 0


def listing_text(listed: list[ListedRun]) -> str:
    rows = [["Run", "Date", "Kind", "Status", "Result", "Note"]]
    for run in listed:
        date = f"{datetime.fromisoformat(run.date).astimezone():%Y-%m-%d %H:%M}" if run.date else ""
        kind = " ".join(dict.fromkeys([run.kind, brief(run.name, 24)])) + "*" * bool(caution(run.origin))
        rows.append([run.folder, date, kind, run.status, brief(run.figure, 72), brief(run.note, 60)])
    remark = "* No real bench measured this." if any(caution(run.origin) for run in listed) else ""
    return paragraphs(table(rows), remark) if listed else "There are no runs here."


def folders_below(
    parent: str, depth: int = MAX_DEPTH, follows: Callable[[str], bool] = lambda link: True
) -> Iterator[tuple[str, str]]:
    """Yield each folder that labctl has filled, with the name of its manifest."""
    with suppress(OSError), os.scandir(parent) as entries:
        folders = (entry for entry in entries if entry.is_dir() and not entry.name.startswith("."))
        for path in sorted(entry.path for entry in folders if not entry.is_symlink() or follows(entry.path)):
            if manifest := manifest_in(path):
                yield path.removeprefix(f".{os.sep}"), manifest
            if manifest != "run.json" and depth > 1:
                yield from folders_below(path, depth - 1, follows)


def manifest_in(folder: str | Path) -> str | None:
    return next((name for name in _MANIFESTS if Path(folder, name).is_file()), None)


def listed_run(folder: str) -> ListedRun:
    path = Path(folder)
    try:
        manifest = json.loads((path / "run.json").read_bytes())
        kind = (manifest.get("routine") or {}).get("routine", manifest["kind"])  # Version 1 names a routine there.
        status, figure = _outcome(path, kind)
        return ListedRun(
            folder=folder,
            date=datetime.fromisoformat(manifest["created_at"]).isoformat(timespec="seconds"),
            kind=str(kind),
            name=str((manifest.get("options") or manifest.get("routine") or {}).get("axis", manifest["name"])),
            origin="replayed" if manifest.get("replay") else str(manifest["origin"]),
            note="; ".join([*manifest.get("notes", []), *added_notes(path)]),
            status=status,
            figure=figure,
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return ListedRun(folder=folder, date=None, kind="", name="", origin="", note="", status="damaged", figure="")


def _outcome(path: Path, kind: str) -> tuple[str, str]:
    with suppress(FileNotFoundError):
        return "finished", headline_in_words(read_headline(path))
    from labctl.files.locks import is_held  # slow to import, and most runs are finished

    if is_held(path / "run.lock"):
        return "running", ""
    last = last_record(path / "journal.jsonl")
    if last.get("kind") == "failed":
        return "failed", str(last["text"])
    if last.get("type") != "finished":
        return "stopped", ""
    # A calibration or a check that fails has no result. Any other run without one has just not been analysed yet.
    has_failed = kind in ("calibration", "check") and not (path / "calibrated.yaml").exists()
    return "failed" if has_failed else "finished", ""


def last_record(journal: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, IndexError), journal.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 8192, 0))
        return dict(json.loads(file.read().splitlines()[-1]))
    return {}
