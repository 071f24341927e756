"""The verdict of the last check, in a small file beside its calibration. A check alone never alters a calibration."""

from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from labctl.errors import InputError
from labctl.files.durable import read_json, write_json
from labctl.records.calibrationfile import Calibration, LastCheck

FORMAT, VERSION = "labctl-check", 1


def write(calibration_path: Path, calibration: Calibration) -> None:
    assert calibration.last_check
    keys = {"of": calibration.fingerprint, "last_check": calibration.last_check.model_dump(mode="json")}
    write_json(_beside(calibration_path), {"format": FORMAT, "version": VERSION, **keys})


def with_last_check(calibration_path: Path, calibration: Calibration) -> Calibration:
    """Add the verdict, if it is of these very values. One that is missing or damaged only makes them look older."""
    if (path := _beside(calibration_path)).exists():
        with suppress(InputError, KeyError, ValidationError):
            stored = read_json(path, FORMAT, VERSION)
            if stored["of"] == calibration.fingerprint:
                return calibration.model_copy(update={"last_check": LastCheck.model_validate(stored["last_check"])})
    return calibration


def _beside(calibration_path: Path) -> Path:
    return calibration_path.with_name(f"{calibration_path.stem}.checked.json")
