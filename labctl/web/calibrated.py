"""What every view says of the calibration that the next run would use."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from labctl.analysis import age
from labctl.bench.benchfile import BenchFile
from labctl.bench.clock import stamp
from labctl.errors import InputError
from labctl.experiments.kinds.calibration import default_file
from labctl.experiments.setup import Setup
from labctl.records.calibrationfile import Calibration, load_calibration


def described(setup: Setup, now: datetime) -> dict[str, Any]:
    path, named, spare_path = setup.calibration_path, setup.file.calibration, spare(setup)
    found: dict[str, Any] = {
        "file": path and str(path),
        "is_named": not path or bool(named and named.resolve() == path.resolve()),
        "spare": spare_path and str(spare_path),
        "text": "No calibration",
        "problem": None,
        "is_good": False,
        "is_refused": False,
    }
    try:
        calibration = setup.calibration
    except InputError as refusal:  # The console can still count, move single axes and calibrate.
        return found | {"text": "Calibration refused", "problem": str(refusal), "is_refused": True}
    if calibration and calibration.parts:
        problem = age.about_failed_check(calibration, "the next result") or " ".join(calibration.warnings)
        verb = "Checked" if calibration.last_check and calibration.last_check.holds else "Calibrated"
        text = f"{verb} {_ago(age.age_s(calibration, stamp(now)))}" + (", in doubt" if problem else "")
        found |= {"text": text, "problem": problem or None, "is_good": not problem, "parts": list(calibration.parts)}
    if calibration and calibration.tuning:
        frame = ", in a frame" if calibration.tuning.frame else ""
        found["tuning"] = f"Tuned to {calibration.tuning.target}{frame}"
    return found


def spare(setup: Setup) -> Path | None:
    """Return a calibration that was made for this bench earlier, if none is in use since nobody named it."""
    path = None if setup.calibration_path else _default_file(setup)
    return path if path and _if_readable(path) else None


def in_the_way(setup: Setup) -> Path | None:
    """Return the file where the next calibration will be saved, if the bench file names it or it is damaged."""
    path, named = _default_file(setup), setup.file.calibration
    if not (path and path.is_file()):
        return None
    return path if (named and named.resolve() == path.resolve()) or not _if_readable(path) else None


def may_name_real_calibration(file: BenchFile) -> bool:
    """Tell whether a bench file's calibration may be of instruments. One that is missing or damaged does not say."""
    if not file.calibration:
        return False
    if calibration := _if_readable(file.calibration):
        return calibration.origin != "simulated"
    return file.bench.counter_name != "twin-counter"


def _default_file(setup: Setup) -> Path | None:
    """Return where a calibration goes while none is in use."""
    return default_file(replace(setup, named_calibration="none"))


def _if_readable(path: Path) -> Calibration | None:
    with suppress(InputError):
        return load_calibration(path)
    return None


def _ago(seconds: float | None) -> str:
    if seconds is None:
        return "at an unknown time"
    span = timedelta(seconds=seconds)
    if span > timedelta(days=2):
        return f"{span.days} days ago"
    if span > timedelta(minutes=90):
        return f"{seconds / 3600:.0f} h ago"
    return f"{seconds / 60:.0f} min ago" if seconds > 60 else "just now"
