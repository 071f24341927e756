"""The calibration file: what was measured on one bench, when, and how well."""

import json
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import yaml
from pydantic import AfterValidator

from labctl.bench.benchfile import Bench, differences
from labctl.bench.readings import DETECTORS
from labctl.errors import InputError
from labctl.files.text import read_text
from labctl.files.yamlfile import MAX_BYTES, Model, one_of, parse_yaml
from labctl.optics.model import Optics
from labctl.optics.parameters import optics_for_moving, physical, stated_values
from labctl.optics.quantities import detector_name, file_key
from labctl.records.calibrationpart import Part
from labctl.records.tuning import Tuning
from labctl.tomography import states
from labctl.tomography.operators import Array

PARTS = ("timing", "plates", "dip", "rates")
LEARNT = "learnt"  # the part that a self-calibration writes
VERSION = 5
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)  # The correlations are thousands of numbers.


def _valid_date(text: str) -> str:
    try:
        datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("should be a date and time, such as 2027-03-27T22:30:00+01:00.") from None
    return text


Date = Annotated[str, AfterValidator(_valid_date)]


class LastCheck(Model):
    """The verdict of `labctl check`."""

    date: Date
    moved: tuple[str, ...]
    updated: bool = False  # whether the calibration was amended for what had moved
    unexplained: bool = False  # whether the counts missed it in a way that no ordinary change explains

    @property
    def found_change(self) -> bool:
        return bool(self.moved or self.unexplained)

    @property
    def holds(self) -> bool:
        return self.updated or not self.found_change

    def unamended(self, after: "LastCheck | None") -> "LastCheck":
        """Return this verdict for a calibration that nobody has amended. What an earlier check found still stands."""
        both = [after, self] if after and not after.holds else [self]
        moved = dict.fromkeys(name for each in both for name in each.moved)
        return LastCheck(date=self.date, moved=tuple(moved), unexplained=any(each.unexplained for each in both))

    def is_before(self, other: "LastCheck") -> bool:
        return datetime.fromisoformat(self.date).timestamp() < datetime.fromisoformat(other.date).timestamp()


class Assumption(Model):
    assumed: str
    check: str  # the one test that would settle it


class Edit(NamedTuple):
    """A key of the bench file that has changed since a calibration measured its value."""

    name: str  # of the value
    key: str
    before: float
    now: float
    part: str  # the one that measures it


def _readable(version: int) -> int:
    if not 1 <= version <= VERSION:
        raise ValueError(f"this labctl reads versions 1 to {VERSION}, not {version}. Upgrade labctl.")
    return version


class Calibration(Model):
    format: Literal["labctl-calibration"]
    version: Annotated[int, AfterValidator(_readable)]
    bench: str  # empty if it was learnt from labels alone
    origin: Annotated[str, one_of("origin", ["measured", "emulated", "simulated", "imported"])]
    layout: dict[str, str]
    identities: dict[str, str]
    parts: dict[Annotated[str, one_of("part", (*PARTS, LEARNT))], Part]
    learnt_from: tuple[str, ...] = ()  # the sources of a self-calibration
    assumptions: tuple[Assumption, ...] = ()
    last_check: LastCheck | None = None
    tuning: Tuning | None = None  # It says how states are made, and so is none of the values that measure them.

    @property
    def values(self) -> dict[str, float]:
        """Every value by name. Where two parts measure one, the later part counts."""
        return {name: each.value for part in self.parts.values() for name, each in part.values.items()}

    @property
    def errors(self) -> dict[str, float]:
        return {name: each.error for part in self.parts.values() for name, each in part.values.items()}

    @property
    def warnings(self) -> list[str]:
        """The signs that the bench has a flaw which the model lacks."""
        found = [doubt for part in self.parts.values() for doubt in part.doubts]
        checks = (part.check for part in self.parts.values())
        found += [
            f"The model does not fit the check (p = {each.p_value:.2g})." for each in checks if each and not each.passed
        ]
        return list(dict.fromkeys(found))

    @property
    def efficiencies(self) -> list[str]:
        """The detectors whose efficiency it has measured."""
        return [name for name in DETECTORS if detector_name(name, "efficiency") in self.values]

    @property
    def knows_noise(self) -> bool:
        """Whether it has measured the noise and the small flaws of daily use, as none did before version 4."""
        return "noise.mount_deg" in self.values

    @property
    def date(self) -> str:
        return max((part.date for part in self.parts.values()), default="")

    @property
    def fingerprint(self) -> int:
        """A number that changes with any of its values."""
        return zlib.crc32(repr((self.date, sorted(self.values.items()))).encode())

    def light_of(self, reference: str) -> dict[str, float]:
        """Return what its latest part with this reference state saw of the light."""
        same = [
            part.light for part in self.parts.values() if part.light and part.reference == states.canonical(reference)
        ]
        return same[-1] if same else {}

    def amended(self, offsets: Mapping[str, float], covariance: Array, stated: Mapping[str, float]) -> "Calibration":
        """Move some values by ``offsets``. One that was never measured starts from what was ``stated`` for it."""
        owners, parts = {name: owner for owner, part in self.parts.items() for name in part.values}, dict(self.parts)
        # New values go with the other offsets, since the errors of those may be tied to theirs.
        home = next((owners[name] for name in offsets if name in owners and "efficiency" in name), list(parts)[-1])
        parts[home] = parts[home].with_exact({name: stated[name] for name in offsets if name not in owners})
        for owner in parts:
            own = [n for n, name in enumerate(offsets) if owners.get(name, home) == owner]
            theirs = {name: offset for n, (name, offset) in enumerate(offsets.items()) if n in own}
            parts[owner] = parts[owner].amended(theirs, covariance[np.ix_(own, own)]) if own else parts[owner]
        # A value's correlations with later parts are thinned by as much as its own error has grown.
        before, after = self.errors, self.model_copy(update={"parts": parts}).errors
        thinning = {name: before.get(name, 0) / after[name] for name in offsets if after[name]}
        for owner, part in parts.items():
            beside = {
                name: tuple(round(x * thinning.get(name, 1), 5) for x in row) for name, row in part.beside.items()
            }
            parts[owner] = part.model_copy(update={"beside": beside})
        return self.model_copy(update={"parts": parts})

    def deviations(self) -> list[dict[str, float]]:
        """Return independent shifts of the values, each of one standard error."""
        owners = {name: owner for owner, part in self.parts.items() for name in part.values}
        errors = {name: error for name, error in self.errors.items() if error}
        index, order = {name: n for n, name in enumerate(errors)}, list(self.parts)
        correlation = np.eye(len(errors))
        for owner, part in self.parts.items():
            # A part that was measured again since has nothing to do with this one.
            rows = {name: row for name, row in part.beside.items() if owners.get(name) in order[: order.index(owner)]}
            rows |= {
                name: row for name, row in zip(part.values, part.correlation, strict=True) if owners[name] == owner
            }
            for first, row in rows.items():
                for second, value in zip(part.values, row, strict=True):
                    if first in index and second in index and owners[second] == owner:
                        correlation[index[first], index[second]] = correlation[index[second], index[first]] = value
        variances, vectors = np.linalg.eigh(correlation)
        columns: Array = np.array(list(errors.values()))[:, None] * vectors * np.sqrt(np.maximum(variances, 0))
        return [dict(zip(errors, column.tolist(), strict=True)) for column in columns.T]

    def mirrored(self, arms: str) -> "Calibration":
        """Return the calibration of the same counts with L and R swapped in some arms. A tuning does not survive it."""
        parts = {name: part.mirrored(arms) for name, part in self.parts.items()}
        return self.model_copy(update={"parts": parts, "tuning": None})

    def check(self, bench: Bench, origin: str | None, identities: Mapping[str, str] | None = None) -> None:
        """Refuse a calibration that was not made on this bench. A rehearsal may borrow the real bench's."""
        # A calibration that names no scale was made before there was such a key.
        changes = differences({f"{role}.true_scale": "1.0" for role in bench.axes} | self.layout, layout_of(bench))
        if not self.bench:
            raise InputError(
                "This calibration was learnt from labels alone, so it applies to count files and not to a bench."
            )
        if self.bench != bench.name:
            raise InputError(f"The calibration is for the bench {self.bench}, not {bench.name}.")
        if origin not in (None, "simulated", self.origin):
            raise InputError(f"The calibration is {self.origin}, so it cannot be used for {origin} data.")
        if identities and origin == self.origin:
            changes += differences(self.identities, dict(identities))
        changes += [f"it has no {name}" for name in self.values.keys() - stated_values(bench).keys()]
        if changes:
            remedy = "Calibrate again." if self.parts or not self.tuning else "Run labctl tune again."
            raise InputError(f"The bench has changed since its calibration: {'; '.join(changes)}. {remedy}")

    def edits(self, bench: Bench) -> list[Edit]:
        """List where the bench file now disagrees. Copying a calibrated value into the file is no disagreement."""
        found, now = [], stated_values(bench)
        for name, part in self._part_of_each_value().items():
            if name in part.stated and name in now and now[name] != part.stated[name] and (key := file_key(name)):
                measured = part.values[name]
                if abs(now[name] - measured.value) > max(3 * measured.error, key.rounding):
                    found.append(Edit(name, key.key, part.stated[name], now[name], key.part))
        return found

    def unstated(self) -> list[str]:
        """Name the values that a bench file can state, but for which this does not say what it stated."""
        return [name for name, part in self._part_of_each_value().items() if file_key(name) and name not in part.stated]

    def _part_of_each_value(self) -> dict[str, Part]:
        return {name: part for part in self.parts.values() for name in part.values}

    def without(self, names: Collection[str]) -> "Calibration":
        return self.model_copy(update={"parts": {name: part.without(names) for name, part in self.parts.items()}})

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def to_yaml(self) -> str:
        return _as_yaml(json.dumps(self.model_dump(mode="json", exclude_defaults=True)))


@lru_cache(maxsize=4)  # Every run writes a copy.
def _as_yaml(as_json: str) -> str:
    text = yaml.dump(json.loads(as_json), Dumper=_DUMPER, sort_keys=False, default_flow_style=None, width=200)
    return f"# Written by labctl. Errors are one standard deviation.\n{text}"


def layout_of(bench: Bench) -> dict[str, str]:
    """List the settings under which calibrated values keep their meaning."""
    kept: tuple[str, ...] = (
        "sense",
        "positions",
        "phase_deg_per_unit",
        "analysis_order",
        "preparation_order",
        "counts_per_unit",
        "steps_per_unit",
        "true_scale",
    )
    kept += ("passes_a", "passes_b", "channels", "second_a", "second_b", "counters", "more_counters")
    return {key: str(value) for key, value in bench.essentials().items() if key.split(".")[-1] in kept}


def load_calibration(path: Path) -> Calibration:
    if not path.exists():
        raise InputError(
            f"The calibration {path} does not exist. Make it with: labctl calibrate (or, behind fibres, labctl tune)"
        )
    return _parsed(_Text(read_text(path, MAX_BYTES), path))


@dataclass(frozen=True)
class _Text:
    text: str
    path: Path = field(compare=False)  # only for messages, so that each run's copy counts as the same


@lru_cache(maxsize=4)  # An open bench looks at its calibration's file before everything that it does.
def _parsed(stored: _Text) -> Calibration:
    file = parse_yaml(stored.path, stored.text)
    data: Any = file.data
    if data.get("format") != "labctl-calibration":
        raise InputError(f"{stored.path} is not a calibration file.")
    return file.validate(Calibration)


def with_newer_tuning(calibration: Calibration, path: Path, began_with: Calibration | None) -> Calibration:
    """Keep a tuning that has reached a file while the run that is about to replace that file was stopped."""
    with suppress(InputError):
        if (now := load_calibration(path).tuning) != (began_with.tuning if began_with else None) and now:
            return calibration.model_copy(update={"tuning": now})
    return calibration


def values_of(bench: Bench, calibration: Calibration | None) -> dict[str, float]:
    return physical(stated_values(bench) | (calibration.values if calibration else {}))


def optics_of(bench: Bench, calibration: Calibration | None) -> Optics:
    """Return the bench as its file, its calibration and that one's tuning describe it."""
    values = values_of(bench, calibration)
    if not (calibration and (tuning := calibration.tuning)):
        return optics_for_moving(bench, values)
    optics = optics_for_moving(bench, values | tuning.holding(bench, values))
    return replace(optics, tuned_settings={tuning.target: tuning.setting} if tuning.has_setting(bench, values) else {})
