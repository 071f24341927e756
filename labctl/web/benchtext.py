"""Saving a bench file that the page has edited. It is checked first, and the old file is kept."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import chain, count
from pathlib import Path
from typing import Any

from labctl.bench import ownclass
from labctl.bench.benchfile import BenchFile, bench_in, differences
from labctl.bench.editing import EditedBench
from labctl.errors import InputError
from labctl.experiments.setup import Setup
from labctl.files.durable import write_file
from labctl.files.text import bundled, read_bytes, read_text
from labctl.files.yamlfile import MAX_BYTES, Section, parse_yaml
from labctl.web.ownfolder import address_of, is_own, own_path

DEFAULT = Path("bench.yaml")
_BACKUPS = Path("backups")


def text_of(path: Path | None) -> str:
    return read_text(path, MAX_BYTES) if path and path.exists() else ""


def is_outside(path: Path | None) -> bool:
    return path is not None and not (_is_bundled(path) or is_own(path))


def _is_bundled(path: Path) -> bool:
    return path.resolve() in [each.resolve() for each in bundled("labctl.config").values()]


def passed_over(path: Path | None) -> str | None:
    """With --simulate alone, every command takes the bundled ideal. That surprises someone who has a file here."""
    if path and _is_bundled(path) and DEFAULT.exists():
        return f"This is the bundled bench {path.stem}. For your own, start the console with --bench {DEFAULT}."
    return None


def place_for(path: Path | None) -> Path:
    """Return where an edit of a file goes. One that is bundled is copied."""
    if is_outside(path):  # A copy would name another calibration, and leave the original to mislead.
        raise InputError(
            f"{path} is outside the console's folder, so the page may not change it. "
            "Use a text editor and press Reload in the view Bench, or start the console in that file's folder."
        )
    if path and not _is_bundled(path) and (address := address_of(path)):
        return Path(address)
    return _unused(DEFAULT)


def _unused(path: Path) -> Path:
    """Return a name such as bench.yaml or, if that is taken, bench-2.yaml."""
    names = chain([path], (path.with_stem(f"{path.stem}-{n}") for n in count(2)))
    return next(name for name in names if not name.exists())


def checked(text: str, path: Path | None) -> BenchFile:
    """Read a text as the new form of the file at ``path``."""
    if len(text.encode()) > MAX_BYTES:
        raise InputError(f"A bench file may not be larger than {MAX_BYTES // 1_000_000} MB.")
    edited, before = parse_yaml(place_for(path), text), dict[str, Any]()
    with suppress(InputError):  # The file that is being mended may be unreadable.
        before = parse_yaml(path or DEFAULT, text_of(path)).data
    _check_names_nothing_new(edited, before)
    return bench_in(edited)


def changes(before: BenchFile, after: BenchFile) -> list[str]:
    """List what an edit changes in the results, such as a plate's zero or the calibration that is named."""
    return differences(_essentials(before), _essentials(after))


def _essentials(file: BenchFile) -> dict[str, Any]:
    return {"calibration": file.file.data.get("calibration") or "none", **file.bench.essentials()}


def remarks_on(edited: BenchFile, setup: Setup | None) -> list[str]:
    """Warn of a calibration that would be lost, or refused, once the file is in use."""
    if setup and setup.file.calibration and not edited.calibration:
        return ["This file names no calibration, so later runs will not be corrected."]
    try:
        _ = (replace(setup, file=edited) if setup else Setup(edited, is_plan=True)).calibration
    except InputError as refusal:
        return [str(refusal)]
    return []


def editable(file: BenchFile) -> EditedBench:
    if not (edited := EditedBench(file.file)).has_comments:
        raise InputError(f"{file.file.path} cannot be rewritten with its comments. Replace its tabs by spaces.")
    return edited


def naming(file: BenchFile, calibration: Path | None) -> str:
    """Return a file's text with another calibration named in it, or with none."""
    edited, beside = editable(file), place_for(file.file.path).parent
    if calibration is None:
        if not file.calibration:
            raise InputError(f"{file.file.path} names no calibration.")
        edited.set("calibration", None)
    elif (address := address_of(calibration)) and Path(address).is_relative_to(beside):
        edited.set("calibration", Path(address).relative_to(beside).as_posix())
    else:
        raise InputError("Only a calibration in the bench file's folder, or below it, can be named from here.")
    return edited.text()


def save(path: Path, text: str) -> Path | None:
    """Replace a file, and return where the old one is kept."""
    backup = back_up(path) if path.exists() else None
    write_file(path, text)
    return backup


def back_up(path: Path) -> Path:
    stem = f"{path.stem}-{datetime.now().astimezone():%Y-%m-%d-%H%M%S}"
    write_file(backup := own_path(_unused(_BACKUPS / f"{stem}{path.suffix}").as_posix()), read_bytes(path, MAX_BYTES))
    return backup


def _check_names_nothing_new(edited: Section, before: dict[str, Any]) -> None:
    """A request may not make labctl run code that the file did not name already, or use a file elsewhere."""
    known = set(_code_in(before).values())
    for keys, name in _code_in(edited.data).items():
        if name not in known:
            advice = "Add it to the file with a text editor, and then press Reload."
            raise edited.error(f"this names code, which the console never takes from its page. {advice}", *keys)
    if (calibration := edited.data.get("calibration")) and calibration != before.get("calibration"):
        with edited.blaming("calibration"):
            own_path((edited.path.parent / str(calibration)).as_posix())


def _code_in(data: dict[str, Any]) -> dict[tuple[str, ...], str]:
    """Find a lab's own classes, and any vendor's library that has a path."""
    found: dict[tuple[str, ...], str] = {}
    devices = data.get("devices")
    for role, keys in devices.items() if isinstance(devices, dict) else ():
        if isinstance(keys, dict) and ownclass.is_own(driver := str(keys.get("driver"))):
            found["devices", role, "driver"] = driver
        if isinstance(keys, dict) and keys.get("library"):
            found["devices", role, "library"] = str(keys["library"])
    return found
