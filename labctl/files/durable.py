"""Writes that a crash cannot leave half done."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from labctl.errors import InputError, StorageError

T = TypeVar("T")


@contextmanager
def storing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"{path} cannot be written: {error.strerror or error}.") from error


def write_file(path: Path, content: str | bytes, patience_s: float = 10.0) -> None:
    """Replace a file in one step: readers see the old content or the new, and never a part."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    with storing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as file:
                file.write(content.encode("utf-8") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            patiently(lambda: scratch.replace(path), patience_s)
        finally:
            with suppress(OSError):
                scratch.unlink(missing_ok=True)
    sync_folder(path.parent)


def write_output(path: Path, content: str | bytes) -> Path:
    """Write something that follows from a journal, under another name if a spreadsheet or viewer holds this one."""
    names = [path.stem, f"{path.stem}-complete", *(f"{path.stem}-complete-{n}" for n in range(2, 6))]
    for name in names:
        try:
            write_file(path.with_stem(name), content, patience_s=0.5)
            break
        except StorageError as failure:
            if name == names[-1] or not isinstance(failure.__cause__, PermissionError):
                raise
    return path.with_stem(name)


def patiently(action: Callable[[], T], patience_s: float = 10.0) -> T:
    """Outwait a virus scanner, which on Windows keeps everyone else from a file while it reads it."""
    deadline = time.monotonic() + (patience_s if os.name == "nt" else 0.5)
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(0.05)
    return action()


def json_text(data: Any, indent: int | None = 1) -> str:
    return json.dumps(data, indent=indent, allow_nan=False) + "\n"


def write_json(path: Path, data: Any) -> None:
    write_file(path, json_text(data))


def read_json(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read one of our own files, checking its format and version."""
    try:
        data = json.loads(patiently(path.read_bytes).decode("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None
    check_format(path, data, kind, version)
    return dict(data)


def check_format(path: Path, header: Any, kind: str, version: int) -> None:
    if not isinstance(header, dict) or header.get("format") != kind:
        raise InputError(f"{path} is not a {kind} file.")
    if header.get("version") not in range(1, version + 1):
        raise InputError(
            f"{path} has format version {header.get('version')}, and this labctl reads up to version {version}. "
            "Upgrade labctl."
        )


def sync_folder(folder: Path) -> None:
    """Make a new name in a folder survive power loss. Windows cannot open folders, and NTFS logs names."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
