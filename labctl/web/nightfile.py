"""From the form of the view Night to a campaign file. A request gives only values, so it can name no code."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from labctl import flags
from labctl.campaign.file import JOB_KEYS
from labctl.errors import InputError
from labctl.web.offers import Offers
from labctl.web.request import Request

MOST_JOBS = 200
_LABELS = {
    "name": "Name",
    "notes": "Note",
    "repeats": "Rounds",
    "start": "Start",
    "stop_by": "Stop by",
    "calibrate": "Calibrate first",
    "check": "Checks",
    "tune": "Tune every",
}


def campaign_text(asked: Request, offers: Offers) -> str:
    if not 0 < len(jobs := asked.each("jobs")) <= MOST_JOBS:
        raise InputError(f"A night needs from 1 to {MOST_JOBS} jobs. Add one.")
    keys: dict[str, Any] = {"version": 1, "name": "night"}
    keys |= {key: text for key in ("name", "notes", "repeats", "start", "stop_by") if (text := asked.text(key))}
    if asked.is_set("calibrate"):
        keys["calibrate"] = {"at_start": True}
    if every_min := asked.text("check"):
        keys["check"] = {"every_min": every_min, "update": asked.is_set("update")}
        if dwell_s := asked.text("check_dwell"):
            keys["check"]["dwell_s"] = dwell_s
    if every_min := asked.text("tune"):
        keys["tune"] = {"every_min": every_min}
    keys["jobs"] = [_job(number, job, offers) for number, job in enumerate(jobs, 1)]
    return "# Written by labctl console.\n" + yaml.safe_dump(keys, sort_keys=False, allow_unicode=True)


def _job(number: int, asked: Request, offers: Offers) -> dict[str, Any]:
    offer = offers.named(asked.text("task"))
    try:
        options = offer.options(asked.fields)
    except InputError as refusal:
        raise InputError(f"Job {number}: {refusal}") from None
    if (name := options.get("sequence")) and (name.lower() not in flags.bundled_sequences() or Path(name).is_file()):
        options["sequence"] = str(Path(name).resolve())  # The campaign's file lies in another folder.
    job = {} if offer.function else {"routine": offer.task}
    job |= {JOB_KEYS.get(name, name): value for name, value in options.items()}
    return job | {"repeats": asked.text("repeats") or 1}


@contextmanager
def in_forms_words(file: Path) -> Iterator[None]:
    """Point at the form's field, where an error points at a line of a file that the user has never seen."""
    try:
        yield
    except InputError as refusal:
        if not (found := re.match(rf"{re.escape(str(file))}:\d+: ([a-z_]+)(?:\[(\d+)\])?\S*: ", str(refusal))):
            raise
        place = f"Job {found[2]}" if found[1] == "jobs" and found[2] else _LABELS.get(found[1], found[1].capitalize())
        raise InputError(f"{place}: {str(refusal)[found.end() :]}") from None
