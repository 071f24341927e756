"""Campaign files: what to measure, and when."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, time
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from labctl.bench.benchfile import StateText
from labctl.calibration import check, series
from labctl.errors import InputError, choose, quoted, suggest
from labctl.experiments.registry import experiment_class, kind_named
from labctl.files.text import locate
from labctl.files.yamlfile import ONE_OR_MANY, KeyProblem, Keys, Model, Notes, Section, Version, one_of, read_yaml
from labctl.records.calibrationfile import PARTS
from labctl.sequencer.sequence import Dwell

MAX_RUNS = 10_000
DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
JOB_KEYS = {"dwell": "dwell_s", "file": "experiment", "note": "notes"}  # the options that a job names otherwise


def moment(text: str) -> time | datetime | None:
    """Read a time of day, a date and time, or ``now``."""
    if text.lower() == "now":
        return None
    padded = re.sub(r"(^|[ T])(\d:)", r"\g<1>0\2", text)
    try:
        if re.fullmatch(r"\d\d:\d\d(:\d\d)?", padded):
            return time.fromisoformat(padded)
        if re.match(r"2\d{3}-\d\d-\d\d[ T]\d\d:", padded):
            return datetime.fromisoformat(padded)
    except ValueError:
        pass
    raise ValueError(f"{quoted(text)} is not a time. Write 22:30 (24 hours), 2027-03-27 22:30, or now.")


def _valid_moment(text: str) -> str:
    moment(text)
    return text


def _valid_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{quoted(name)} is not a time zone. Write one such as Europe/Prague or UTC.") from None
    return name


def _day(word: object) -> str:
    return next((day for day in DAYS if day[:3] == str(word).lower()), None) or choose("weekday", str(word), DAYS)


_Moment = Annotated[str, AfterValidator(_valid_moment)]
_Parts = Annotated[tuple[Annotated[str, one_of("part of a calibration", PARTS)], ...], ONE_OR_MANY]


class Entry(Model):
    """A job. Besides these keys it has those of its kind of experiment, which are gathered in ``options``."""

    routine: str | None = None
    experiment: str | None = None  # the user's own file
    sequence: str | None = None
    state: StateText | None = None
    dwell_s: Dwell | None = None
    repeats: int = Field(default=1, ge=1, le=MAX_RUNS)
    notes: Notes = ()
    options: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _gather_options(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        given = {key: value for key, value in data.items() if value is not None and key != "options"}
        given |= data["options"] if isinstance(data.get("options"), dict) else {}
        if not given.keys() & {"routine", "experiment", "sequence"}:
            raise KeyProblem("a job needs a sequence, a routine or an experiment.", "sequence")
        with _blaming("routine"):
            kind = kind_named(given.get("routine", "experiment" if "experiment" in given else "scan"))
        keys = {
            JOB_KEYS.get(each.name, each.name): each
            for each in experiment_class(kind).public_options()
            if each.is_field
        }
        known = [*keys, "routine", "repeats", "notes"]
        for key in given.keys() - known:
            raise KeyProblem(f"unknown key for the {kind}. {suggest(key, known)}", key)
        for key, option in keys.items():
            if option.is_required and key not in given:
                raise KeyProblem(f"the {kind} needs this.", key)
        options = {}
        for key in [key for key in given if key not in cls.model_fields]:
            with _blaming(key):
                options[key] = keys[key].parse(given.pop(key))
        return given | {"options": options} | ({"routine": kind} if "routine" in given else {})

    @property
    def kind(self) -> str:
        return self.routine or ("experiment" if self.experiment else "scan")


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as refusal:
        raise KeyProblem(str(refusal), key) from None


class Calibrations(Model):
    at_start: bool = True  # all the parts, at the start of each night
    every_min: float | None = Field(default=None, ge=1, le=1e6)
    parts: _Parts | None = None  # at intervals; by default the dip and the rates
    dwell_s: float = Field(default=series.DWELL_S, ge=0.01, le=3600)


class Checks(Model):
    """Besides those at intervals, there is one before each night's first run and one after its last."""

    every_min: float | None = Field(default=None, ge=1, le=1e6)
    update: bool = False
    dwell_s: float = Field(default=check.DWELL_S, ge=0.01, le=3600)


class Tunings(Model):
    target: StateText | None = None  # by default the first job's state
    at_start: bool = True  # of each night
    every_min: float | None = Field(default=None, ge=1, le=1e6)
    below: float | None = Field(default=None, gt=0, lt=1)  # the fidelity of a scan that calls for one
    frame: bool | None = None
    dwell_s: float | None = Field(default=None, ge=0.01, le=3600)


class Repeat(Model):
    every_min: float | None = Field(default=None, gt=0, le=1e6)
    nightly: bool = False
    weekdays: Annotated[tuple[Annotated[str, BeforeValidator(_day)], ...], ONE_OR_MANY] = ()
    times: int | None = Field(default=None, ge=1, le=MAX_RUNS)

    @model_validator(mode="after")
    def _one_rhythm(self) -> Self:
        if (self.every_min is not None) + self.nightly + bool(self.weekdays) != 1:
            raise ValueError("give one of every_min, nightly and weekdays.")
        return self


class Recovery(Model):
    retries: int = Field(default=10, ge=0, le=1000)
    first_wait_s: float = Field(default=2.0, gt=0, le=600)  # doubles with each retry, up to ten minutes
    dark_below_hz: float = Field(default=10.0, ge=0)  # coincidences at a bright projector; 0 turns the watch off
    longest_dark_min: float = Field(default=720.0, gt=0, le=1e6)


class Settings(Model):
    version: Version = 1
    name: str | None = Field(default=None, min_length=1, max_length=100)
    notes: Notes = ()
    bench: str | None = None
    states: Annotated[tuple[StateText, ...], ONE_OR_MANY] = ()
    sequences: Annotated[tuple[str, ...], ONE_OR_MANY] = ()
    jobs: tuple[Entry, ...] = ()
    repeats: int = Field(default=1, ge=1, le=MAX_RUNS)
    dwell_s: Dwell | None = None
    calibrate: Calibrations | None = None
    check: Checks | None = None
    tune: Tunings | None = None
    start: _Moment = "now"
    stop_by: _Moment | None = None
    timezone: Annotated[str, AfterValidator(_valid_zone)] | None = None
    repeat: Repeat | None = None
    compare: bool = False
    recovery: Recovery = Recovery()

    @property
    def is_daily(self) -> bool:
        return self.repeat is not None and self.repeat.every_min is None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.jobs and (self.states or self.sequences):
            raise KeyProblem("give either jobs, or states and sequences.", "jobs")
        if not self.jobs and not self.sequences:
            raise KeyProblem("a campaign needs sequences, or a list of jobs.", "sequences")
        runs = sum(job.repeats for job in self.jobs) or max(len(self.states), 1) * len(self.sequences)
        if runs * self.repeats > MAX_RUNS:
            raise KeyProblem(f"this makes more than the limit of {MAX_RUNS} runs.", "repeats")
        if self.stop_by and moment(self.stop_by) is None:
            raise KeyProblem("should be a time, not now.", "stop_by")
        return self


@dataclass(frozen=True, eq=False)
class Wish:
    """A job as the file asks for it."""

    kind: str
    options: dict[str, Any]
    keys: Keys  # where the file asks for it
    sequence_keys: Keys
    notes: tuple[str, ...] = ()


def wishes(settings: Settings) -> list[Wish]:
    """List one round's jobs in their order. A job that is repeated is the same object each time."""
    found = []
    for n, job in enumerate(settings.jobs):
        options = {"file": job.experiment, "sequence": job.sequence, "state": job.state, **job.options}
        options["dwell"] = job.dwell_s or settings.dwell_s
        found += [Wish(job.kind, _given(options), ("jobs", n), ("jobs", n, "sequence"), job.notes)] * job.repeats
    for (s, state), (q, sequence) in product(enumerate(settings.states or [None]), enumerate(settings.sequences)):
        options = {"sequence": sequence, "state": state, "dwell": settings.dwell_s}
        found.append(Wish("scan", _given(options), ("states", s) if state else ("sequences", q), ("sequences", q)))
    return found * settings.repeats


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def load_campaign(name: str | Path) -> tuple[Settings, Section]:
    file = read_yaml(locate("campaign", name, "labctl.sequences.campaigns"))
    return file.validate(Settings), file
