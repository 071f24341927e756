"""Notes that are added to a run, a campaign or a count file afterwards. They leave its own files as they are."""

import threading
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from labctl.errors import InputError
from labctl.files.durable import read_json, write_json

NAME, FORMAT, VERSION = "notes.json", "labctl-notes", 1
MOST_CHARACTERS = 2000
_ADDING = threading.Lock()


def added_notes(folder: Path) -> list[str]:
    """Return none for a damaged file, which is no reason to withhold a result."""
    with suppress(InputError):
        return [note["text"] for note in _stored(folder)]
    return []


def add_note(folder: Path, text: str) -> None:
    if not 0 < len(text) <= MOST_CHARACTERS:
        raise InputError(f"A note must have from 1 to {MOST_CHARACTERS} characters.")
    note = {"at": datetime.now().astimezone().isoformat(timespec="seconds"), "text": text}
    with _ADDING:
        write_json(folder / NAME, {"format": FORMAT, "version": VERSION, "notes": [*_stored(folder), note]})


def _stored(folder: Path) -> list[dict[str, Any]]:
    if not (path := folder / NAME).exists():
        return []
    notes = read_json(path, FORMAT, VERSION).get("notes")
    if not isinstance(notes, list) or not all(isinstance(n, dict) and isinstance(n.get("text"), str) for n in notes):
        raise InputError(f"{path} is damaged: its notes are not a list of texts. Mend it, or delete it.")
    return notes
