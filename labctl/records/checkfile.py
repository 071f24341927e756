"""The verdict of the last check, in a small file beside its calibration. A check alone never alters a calibration."""

from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from labctl.errors import InputError
from labctl.files.durable import read_json, write_json
from labctl.records.calibrationfile import Calibration, LastCheck, load_calibration

FORMAT, VERSION = "labctl-check", 1


def has_values_of(calibration_path: Path, *calibrations: Calibration) -> bool:
    """Tell whether a file still has the values of one of these, though people may have edited or removed it."""
    with suppress(InputError):
        return load_calibration(calibration_path).fingerprint in (each.fingerprint for each in calibrations)
    return False


def write(calibration_path: Path, calibration: Calibration, verdict: LastCheck) -> None:
    keys = {"of": calibration.fingerprint, "made": _made(calibration), "last_check": verdict.model_dump(mode="json")}
    write_json(_beside(calibration_path), {"format": FORMAT, "version": VERSION, **keys})


def load_checked(calibration_path: Path) -> Calibration:
    return with_last_check(calibration_path, load_calibration(calibration_path))


def with_last_check(calibration_path: Path, calibration: Calibration) -> Calibration:
    """Add the verdict. A good one is only of the very values that were checked, and a bad one outlasts an edit."""
    if (path := _beside(calibration_path)).exists():
        with suppress(InputError, KeyError, ValidationError):
            stored = read_json(path, FORMAT, VERSION)
            verdict = LastCheck.model_validate(stored["last_check"])
            is_of_these_values = stored["of"] == calibration.fingerprint
            was_only_edited = stored.get("made") == _made(calibration)
            if is_of_these_values or (was_only_edited and _is_unmended(verdict, calibration)):
                return calibration.model_copy(update={"last_check": verdict})
    return calibration


def _is_unmended(verdict: LastCheck, calibration: Calibration) -> bool:
    """A campaign's amended copy, put in the file's place, carries a good verdict of its own from then or later."""
    own = calibration.last_check
    is_mended = own is not None and own.holds and not own.is_before(verdict)
    return not (verdict.holds or is_mended)


def _made(calibration: Calibration) -> dict[str, str]:
    return {name: part.date for name, part in calibration.parts.items()}


def _beside(calibration_path: Path) -> Path:
    return calibration_path.with_name(f"{calibration_path.stem}.checked.json")
