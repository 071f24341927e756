"""A run's own folder: what it holds, and how it is made without ever overwriting a run."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from labctl.bench.benchfile import Bench, BenchFile, load_bench
from labctl.bench.described import as_described, describe, from_settings
from labctl.bench.replay import Replay
from labctl.bench.rigs import Simulated
from labctl.errors import InputError
from labctl.files.durable import read_json, storing, write_file, write_json
from labctl.files.text import shell_word
from labctl.records.calibrationfile import Calibration, load_calibration
from labctl.records.entries import Ledger
from labctl.records.folder import Folder
from labctl.records.journal import Reader

FORMAT, VERSION = "labctl-run", 2
TRACE = "trace.txt"
_DEVICES = "labctl-devices", 1
_INPUTS = ("bench.yaml", "sequence.yaml", "plan.json", "calibration.yaml", "devices.json", "code.txt")
_OUTPUTS = ("counts.csv", "records.csv", "result.json", "headline.json", "report.html")


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """All that is needed to go on with a run, or to analyse it, besides the folder's other files."""

    kind: str  # of experiment
    name: str
    options: dict[str, Any]
    software: str
    created_at: str
    origin: str
    bench: str
    bench_path: str
    essentials: dict[str, Any]
    identities: dict[str, str]
    positions: dict[str, float | None]  # of every axis at the start, where that was known
    unhomed: list[str]  # the axes whose positions there are only what their controllers read
    calibration_path: str | None  # as it was asked for, in place of the bench's own
    state: str | None  # what the bench or the user prepared
    target: str | None  # what the result is compared with
    rehearsal: Simulated | None = None
    notes: list[str] = field(default_factory=list)  # the user's
    # These are for runs that take tomographies.
    method: str = "mle"
    protocols: list[str] = field(default_factory=list)
    observation_s: float | None = None
    drift_degree: int = 0
    precision: dict[str, Any] | None = None
    replay: Replay | None = None


def options_of_version_1(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a routine or a calibration under the names of its options."""
    renamed = {"dwell_s": "dwell", "parts": "what"}
    options = {renamed.get(key, key): value for key, value in keys.items() if key != "routine" and value is not None}
    return options | ({"axis": options["axis"].lower()} if "axis" in options else {})


def _from_version_1(stored: dict[str, Any], has_sequence: bool) -> dict[str, Any]:
    routine, kind = stored.get("routine") or {}, stored["kind"]
    options = options_of_version_1(routine or stored["calibrating"] or {})
    if has_sequence:
        options["sequence"] = "sequence.yaml"
    target = None if kind == "calibration" else stored["state"]
    added = {"kind": routine.get("routine", kind), "options": options, "target": target}
    return {"notes": [], "positions": {}, "unhomed": [], "calibration_path": None} | stored | added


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
            if stored["version"] == 1:
                stored = _from_version_1(stored, (self.path / "sequence.yaml").exists())
            stored["rehearsal"] = stored["rehearsal"] and Simulated(**stored["rehearsal"])
            stored["replay"] = stored["replay"] and Replay.from_json(stored["replay"])
            return Manifest(**{each.name: stored[each.name] for each in fields(Manifest)})
        except KeyError as key:
            raise InputError(f"{self._manifest_path} is damaged: it lacks {key}.") from None
        except TypeError:
            raise InputError(f"{self._manifest_path} is damaged.") from None

    @cached_property
    def bench_file(self) -> BenchFile:
        """The bench as it was, for analysis. Its devices are only described, so they cannot be opened."""
        manifest, devices = self.manifest, self.path / "devices.json"
        try:
            described = as_described(read_json(devices, *_DEVICES)) if devices.exists() else None
        except (KeyError, TypeError, AttributeError, ValidationError):
            raise InputError(f"{devices} is damaged.") from None
        load = partial(load_bench, self.path / "bench.yaml", default_name=manifest.bench)
        try:
            file = load(described=described or from_settings(manifest.essentials))
        except InputError:  # A driver may have learnt to refuse what it took then.
            file = load(described=described or from_settings(manifest.essentials, every=True))
        bench = replace(file.bench, recorded=manifest.essentials)
        if manifest.origin != "measured" and "counter.full_window_ns" not in manifest.essentials:
            # The simulator that made such a run took window_ns for the full width, whatever the instrument.
            bench = replace(bench, window_ns=bench.counter.window_ns)
        return replace(file, bench=bench)

    @cached_property
    def calibration(self) -> Calibration | None:
        path = self.path / "calibration.yaml"
        return load_calibration(path) if path.exists() else None

    def ledger(self) -> Ledger:
        return Ledger(Reader(self.journal).new())

    def check_free(self, also: Iterable[str] = ()) -> None:
        if self.exists or self.journal.exists():
            raise InputError(
                f"{self.path} already holds a run, which is never overwritten. "
                f"Choose another folder, or go on with: labctl resume {shell_word(self.path)}"
            )
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. A run needs a folder of its own.")
        taken = [name for name in (*_INPUTS, *_OUTPUTS, *also) if (self.path / name).exists()]
        if taken and not self._was_cut_short:
            raise InputError(f"{self.path} already has a {taken[0]}. A run needs a folder of its own.")

    def create(self, manifest: Manifest, bench: Bench, files: Mapping[str, str]) -> None:
        """Fill a held folder."""
        self.check_free(also=files)
        with self._filling():
            with storing(self.path):
                (self.path / "calibration.yaml").unlink(missing_ok=True)
            for name, text in files.items():
                write_file(self.path / name, text)
            write_json(
                self.path / "devices.json", dict(zip(("format", "version"), _DEVICES, strict=True)) | describe(bench)
            )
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
