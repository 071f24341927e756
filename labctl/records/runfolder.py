"""A run's own folder: what it holds, and how it is made without ever overwriting a run."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from labctl.bench.benchfile import BenchFile, load_bench
from labctl.bench.replay import Replay
from labctl.bench.rigs import Simulated
from labctl.errors import InputError
from labctl.files.durable import read_json, storing, write_file, write_json
from labctl.records.calibrationfile import Calibration, load_calibration
from labctl.records.entries import Ledger
from labctl.records.folder import Folder
from labctl.records.journal import Reader

FORMAT, VERSION = "labctl-run", 1
_NAMES = ("bench.yaml", "sequence.yaml", "plan.json", "calibration.yaml", "counts.csv", "result.json", "report.html")


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """All that is needed to go on with a run, or to analyse it, besides the folder's other files."""

    kind: str  # "scan", "routine" or "calibration"
    name: str
    software: str
    created_at: str
    origin: str
    bench: str
    bench_path: str
    essentials: dict[str, Any]
    identities: dict[str, str]
    state: str | None
    rehearsal: Simulated | None = None
    notes: list[str] = field(default_factory=list)  # the user's
    routine: dict[str, Any] | None = None
    # Scans only.
    method: str = "mle"
    protocols: list[str] = field(default_factory=list)
    observation_s: float | None = None
    drift_degree: int = 0
    precision: dict[str, Any] | None = None
    replay: Replay | None = None
    # Calibrations only: parts, dwell_s and out.
    calibrating: dict[str, Any] | None = None


class RunFolder(Folder):
    kind = "run"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.journal = path / "journal.jsonl"

    @cached_property
    def manifest(self) -> Manifest:
        if not self.exists:
            raise InputError(f"{self.path} is not a run folder: it has no run.json.")
        stored = read_json(self._manifest_path, FORMAT, VERSION)
        try:
            stored = {"notes": [], "routine": None} | stored  # These two are optional.
            stored["rehearsal"] = stored["rehearsal"] and Simulated(**stored["rehearsal"])
            stored["replay"] = stored["replay"] and Replay.from_json(stored["replay"])
            return Manifest(**{each.name: stored[each.name] for each in fields(Manifest)})
        except KeyError as key:
            raise InputError(f"{self._manifest_path} is damaged: it lacks {key}.") from None
        except TypeError:
            raise InputError(f"{self._manifest_path} is damaged.") from None

    @cached_property
    def bench_file(self) -> BenchFile:
        file = load_bench(self.path / "bench.yaml", default_name=self.manifest.bench)
        if self.manifest.origin != "measured" and "counter.full_window_ns" not in self.manifest.essentials:
            # The simulator that made such a run took window_ns for the full width, whatever the instrument.
            return replace(file, bench=replace(file.bench, window_ns=file.bench.counter.window_ns))
        return file

    @cached_property
    def calibration(self) -> Calibration | None:
        path = self.path / "calibration.yaml"
        return load_calibration(path) if path.exists() else None

    def ledger(self) -> Ledger:
        return Ledger(Reader(self.journal).new())

    def check_free(self) -> None:
        if self.exists or self.journal.exists():
            raise InputError(
                f"{self.path} already holds a run, which is never overwritten. "
                f"Choose another folder, or go on with: labctl resume {shell_word(self.path)}"
            )
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. A run needs a folder of its own.")
        # Our lock without a manifest marks a start that was cut short, whose files may be replaced.
        if not self._lock.exists() and (taken := [n for n in _NAMES if (self.path / n).exists()]):
            raise InputError(f"{self.path} already has a {taken[0]}. A run needs a folder of its own.")

    def create(self, manifest: Manifest, files: Mapping[str, str]) -> None:
        """Fill a held folder."""
        self.check_free()
        with storing(self.path):
            (self.path / "calibration.yaml").unlink(missing_ok=True)
        for name, text in files.items():
            write_file(self.path / name, text)
        stored = asdict(manifest) | {"replay": manifest.replay and manifest.replay.to_json()}
        write_json(self._manifest_path, {"format": FORMAT, "version": VERSION, **stored})


def next_folder(parent: Path, prefix: str = "") -> Path:
    """Claim the next free number in a folder."""
    with storing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        numbers = (re.fullmatch(re.escape(prefix) + r"(\d{4,})", path.name) for path in parent.iterdir())
        number = max((int(match[1]) for match in numbers if match), default=0)
        while True:
            number += 1
            with suppress(FileExistsError):
                (path := parent / f"{prefix}{number:04d}").mkdir()
                return path


def shell_word(path: Path | str, windows: bool = os.name == "nt") -> str:
    """Write a path so that it can be pasted into a command."""
    text = str(path)
    # A POSIX shell drops a backslash that is not quoted.
    if re.fullmatch(r"[\w@+=:./\\-]+" if windows else r"[\w@+=:./-]+", text):
        return text
    if windows or not re.search(r'["$`!\\]', text):
        return f'"{text}"'  # cmd.exe knows no other quotes.
    return "'" + text.replace("'", "'\"'\"'") + "'"
