"""Noticing that a bench file was edited: since its calibration, since a run began, or since the bench was opened."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from labctl.bench.benchfile import Bench, BenchFile, differences, load_bench
from labctl.bench.ownclass import COPIES
from labctl.errors import InputError
from labctl.files.durable import write_file
from labctl.files.python import code_of
from labctl.files.text import read_text, shell_word
from labctl.files.yamlfile import MAX_BYTES
from labctl.records.calibrationfile import LEARNT, Calibration, Edit, load_calibration
from labctl.records.checkfile import with_last_check
from labctl.records.runfolder import RunFolder

_OPEN_AGAIN = "To use the new file, open the bench again. In the console, that is Reload in the view Bench."


def load_with_stated(path: Path) -> Calibration:
    """Read a calibration together with what the bench file stated when it was made, and its last check.

    Before format version 3 a calibration did not keep what the file stated, but the folder of its counts did.
    """
    parts = dict((calibration := load_calibration(path)).parts)
    for name, part in parts.items():
        if not part.stated and name != LEARNT:
            folder = path.parent if path.parent.name == part.data else path.parent / Path(part.data).name
            if then := _calibrated_bench(folder.resolve()):
                parts[name] = part.made_on(then)
    return with_last_check(path, calibration.model_copy(update={"parts": parts}))


@lru_cache(maxsize=8)
def _calibrated_bench(path: Path) -> Bench | None:
    with suppress(InputError):
        if (folder := RunFolder(path)).manifest.kind == "calibration":
            return folder.bench_file.bench
    return None


def disagreement(file: BenchFile, edits: Sequence[Edit], calibration: Calibration, path: Path) -> InputError:
    """Name the keys on which the bench file and a calibration disagree, and the ways out."""
    parts = {edit.part for edit in edits}
    # A plate that was remounted may have changed its arm's handedness, which only all the parts can show.
    words = ["labctl calibrate", *(parts if len(parts) == 1 and "plates" not in parts else ())]
    words += ["--bench", shell_word(file.file.path), "--calibration", shell_word(path)]
    references = [part.reference for part in calibration.parts.values() if part.reference]
    if references and "pump" not in file.bench.axes:
        words += ["--state", shell_word(references[0])]
    words += ["--simulate"] * (calibration.origin == "simulated")
    changes = "; ".join(f"{edit.key} was {edit.before:g} and is now {edit.now:g}" for edit in edits)
    place = ("" if edits[0].key.startswith("optics.") else "devices.") + edits[0].key
    return InputError(
        f"{file.file.path}:{file.file.line_of(*place.split('.'))}: this file has changed since the "
        f"calibration {path} was made: {changes}. If the bench is as it was, undo the edit. To work without a "
        f"calibration, give --calibration none. To measure the bench again, calibrate from the console, "
        f"or run: {' '.join(words)}"
    )


def check_same_settings(essentials: dict[str, Any], file: BenchFile) -> None:
    """Refuse to add to a run on a bench that differs in more than its ports and speeds."""
    if changes := differences(essentials, file.bench.essentials()):
        raise InputError(
            f"{file.file.path} has changed since the run began: {'; '.join(changes)}. "
            "Undo the change to resume, or start a new run."
        )


def check_file_is_as_read(file: BenchFile) -> None:
    """Refuse to work from a bench file that has been edited since it was opened."""
    path = file.file.path
    for code in file.bench.own_code.values():
        if code.path.is_file() and code_of(code.path) != code.text:
            raise InputError(f"{code.path} has changed since the bench was opened. {_OPEN_AGAIN}")
    if not path.is_file() or read_text(path, MAX_BYTES) == file.file.text:
        return
    edited = load_bench(path, default_name=file.bench.name)
    changes = differences(_all_settings(file), _all_settings(edited))
    if changes:
        raise InputError(f"{path} has changed since the bench was opened: {'; '.join(changes)}. {_OPEN_AGAIN}")


def keep_edited_drivers(folder: RunFolder, bench: Bench) -> str | None:
    """Add to a run each of the lab's own drivers that it goes on with in a new form, and return a warning of that.

    An edit is no reason to refuse, since mending the driver is often what lets the run go on.
    """
    kept = []
    for code in {each.path: each for each in bench.own_code.values()}.values():
        first = folder.path / COPIES / code.path.name
        versions = [first]
        while versions[-1].exists():
            versions.append(first.with_stem(f"{first.stem}-{len(versions) + 1}"))
        *earlier, free = versions
        if not earlier or code_of(earlier[-1]) != code.text:
            write_file(free, code.text)
            kept.append(f"{code.path.name} was edited while the run was stopped: see {COPIES}/{free.name}.")
    return " ".join([*kept, "If the edit changed a zero, a scale or a channel, take the run again."]) if kept else None


def _all_settings(file: BenchFile) -> dict[str, Any]:
    mounts = {role: axis.mount.model_dump() for role, axis in file.bench.axes.items()}
    own = {f"{role}.{key}": value for role, keys in mounts.items() for key, value in keys.items()}
    return own | file.bench.essentials() | {"calibration": file.file.data.get("calibration")}
