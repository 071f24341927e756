"""Sequence files: what to measure, and for how long."""

import json
from collections import abc
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from labctl.bench.benchfile import StateText
from labctl.errors import choose, within
from labctl.files.text import locate
from labctl.files.yamlfile import ONE_OR_MANY, KeyProblem, Model, Notes, Section, Version, one_of, parse_yaml, read_yaml
from labctl.flags import DWELL_RANGE_S, ORDERS, SequenceName
from labctl.tomography import states
from labctl.tomography.protocols import PROTOCOLS, recognise

MAX_STEPS = 100_000
Dwell = Annotated[float, Field(ge=DWELL_RANGE_S[0], le=DWELL_RANGE_S[1])]
_BARE_PROJECTOR = BeforeValidator(lambda value: {"projector": value} if isinstance(value, str) else value)


class Entry(Model):
    projector: StateText
    dwell_s: Dwell | None = None


class Reference(Model):
    """A projector that is revisited to follow the source's rate. By default, the state's brightest."""

    projector: StateText | None = None
    every: int = Field(default=7, ge=1)
    dwell_s: Dwell | None = None


class Precision(Model):
    fidelity_error: float | None = Field(default=None, gt=0, lt=1)
    trace_distance: float | None = Field(default=None, gt=0, lt=1)
    time_limit_s: float = Field(gt=0, le=1e7)
    first_pass_s: Dwell = 1.0
    tailor: bool = False  # whether projectors beyond the list may be chosen to suit the state

    @model_validator(mode="after")
    def _one_goal(self) -> Self:
        if (self.fidelity_error is None) == (self.trace_distance is None):
            raise ValueError("give either fidelity_error or trace_distance.")
        return self


class Settings(Model):
    version: Version = 1
    name: str | None = Field(default=None, min_length=1, max_length=100)
    notes: Notes = ()
    protocol: Annotated[tuple[Annotated[str, one_of("protocol", PROTOCOLS)], ...], ONE_OR_MANY] = ()
    projectors: tuple[Annotated[Entry, _BARE_PROJECTOR], ...] = ()
    dwell_s: Dwell = 5.0
    share_time: bool = False
    separate: bool = False
    repeats: int = Field(default=1, ge=1, le=MAX_STEPS)
    passes: int = Field(default=1, ge=1, le=1000)
    order: Annotated[str, one_of("order", ORDERS)] = "shortest"
    reference: Reference | None = None
    recentre: bool = False
    precision: Precision | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.protocol and not self.projectors:
            raise KeyProblem("a sequence needs projectors, or a protocol that brings its own.", "projectors")
        listed = {states.canonical(entry.projector) for entry in self.projectors}
        for name in self.protocol if listed else ():
            if absent := [projector for projector in PROTOCOLS[name].projectors if projector not in listed]:
                raise KeyProblem(f"the list of projectors lacks {', '.join(absent)} of {name}.", "protocol")
        for key in ("dwell_s", "share_time", "separate", "repeats", "passes") if self.precision else ():
            if key in self.model_fields_set:
                raise KeyProblem("does not go with precision, which chooses the times itself.", key)
        return self


class Wanted(NamedTuple):
    projector: str
    dwell_s: float
    protocol: str | None = None
    keys: tuple[str | int, ...] = ()  # where the file asks for it


@dataclass(frozen=True)
class Sequence:
    settings: Settings
    file: Section

    @property
    def name(self) -> str:
        return self.settings.name or self.file.path.stem

    @property
    def needs_state(self) -> bool:
        reference, precision = self.settings.reference, self.settings.precision
        return bool((reference and not reference.projector) or (precision and precision.fidelity_error))

    @cached_property
    def protocols(self) -> tuple[str, ...]:
        if self.settings.protocol:
            return tuple(dict.fromkeys(self.settings.protocol))
        known = recognise(states.canonical(entry.projector) for entry in self.settings.projectors)
        return tuple(PROTOCOLS) if known == "all" else (known,) if known in PROTOCOLS else ()

    @cached_property
    def wanted(self) -> list[list[Wanted]]:
        """One round of the sequence: a single list, or one for each protocol when they are taken separately."""
        settings = self.settings
        listed: list[tuple[str, float | None, tuple[str | int, ...]]] = [
            (states.canonical(entry.projector), entry.dwell_s, ("projectors", n))
            for n, entry in enumerate(settings.projectors)
        ] or [
            (projector, None, ("protocol",))
            for projector in dict.fromkeys(p for name in self.protocols for p in PROTOCOLS[name].projectors)
        ]
        groups: list[tuple[str | None, tuple[str, ...]]] = [(None, self.protocols)]
        if settings.separate and len(self.protocols) > 1:
            groups = [(name, (name,)) for name in self.protocols]
        return [
            [
                Wanted(projector, (own_s or self._dwell_s(projector, names)) / settings.passes, tag, keys)
                for projector, own_s, keys in listed
                if tag is None or projector in PROTOCOLS[tag].projectors
            ]
            for tag, names in groups
        ]

    def _dwell_s(self, projector: str, protocols: tuple[str, ...]) -> float:
        if self.settings.precision:
            return self.settings.precision.first_pass_s
        users = [PROTOCOLS[name] for name in protocols if projector in PROTOCOLS[name].projectors]
        shares = [protocol.time_share(projector) for protocol in users if self.settings.share_time]
        return self.settings.dwell_s * max(shares, default=1.0)


def load_sequence(
    name: SequenceName,
    beside: Path | None = None,
    *,
    dwell_s: float | None = None,
    order: str | None = None,
    separate: bool = False,
) -> Sequence:
    """Read a sequence, or make one from a list of projectors. ``dwell_s`` replaces its times, and any precision."""
    within("The dwell", dwell_s, *DWELL_RANGE_S)
    if isinstance(name, str | PathLike):
        file = read_yaml(locate("sequence", name, "labctl.sequences", beside))
    else:
        projectors = name if isinstance(name, abc.Sequence) else np.atleast_1d(name)
        listed = "".join(f"- {json.dumps(states.as_text(projector))}\n" for projector in projectors)
        file = parse_yaml(Path("projectors"), f"name: custom\nprojectors:\n{listed}" if listed else "name: custom")
    settings = file.validate(Settings)
    changes: dict[str, Any] = {"separate": True} if separate else {}
    if order:
        changes["order"] = choose("order", order, ORDERS)
    if dwell_s is not None:
        plain = {"dwell_s": None}
        changes |= {"dwell_s": dwell_s, "precision": None}
        changes["projectors"] = tuple(entry.model_copy(update=plain) for entry in settings.projectors)
        changes["reference"] = settings.reference and settings.reference.model_copy(update=plain)
    sequence = Sequence(settings.model_copy(update=changes), file)
    if settings.share_time and not sequence.protocols:
        raise file.error("needs a protocol, which says which projectors make one observation.", "share_time")
    if sum(map(len, sequence.wanted)) * settings.repeats * settings.passes > MAX_STEPS:
        raise file.error(f"this makes more than the limit of {MAX_STEPS} steps.", "repeats")
    return sequence
