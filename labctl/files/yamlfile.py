"""YAML as people write it, checked against a model, with errors that give file, line, key and cause.

Scalars stay text until the model converts them. PyYAML's own typing would turn the serial number 0123456
into 42798, 22:30 into 1350 and off into False.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

import yaml
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from labctl.errors import InputError, choose, quoted, suggest
from labctl.files.text import read_text

MAX_BYTES = 2_000_000
MAX_DEPTH = 20
MAX_VALUES = 200_000  # with aliases expanded

Keys = tuple[str | int, ...]
M = TypeVar("M", bound=BaseModel)
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class KeyProblem(ValueError):
    """Raised in a validator to point at a key inside the model."""

    def __init__(self, message: str, *keys: str | int) -> None:
        super().__init__(message)
        self.keys = keys


class Quoted(str):
    """Text that stood in quotes, and so is no number even where no model says what it is."""


yaml.SafeDumper.add_representer(Quoted, lambda dumper, text: dumper.represent_str(str(text)))


def typed(value: Any) -> Any:
    """Convert values that go to a user's own code. Digits with a leading zero are a serial number, and stay text."""
    if isinstance(value, dict):
        return {key: typed(each) for key, each in value.items()}
    if isinstance(value, list):
        return [typed(each) for each in value]
    if isinstance(value, Quoted):
        return str(value)
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?(0|[1-9][0-9]{0,30}|0x[0-9a-fA-F]{1,30})", value):
        return int(value, 0)
    if re.fullmatch(r"[-+]?((0|[1-9][0-9]{0,30})(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,2})?", value):
        return float(value)
    return {"true": True, "false": False}.get(value.lower(), value)


class Model(BaseModel):
    """A section of a file. Unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, str_strip_whitespace=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            check_keys(data, cls.model_fields)
        return data


def check_keys(given: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for key in given:
        if key not in names:
            raise KeyProblem(f"unknown key. {suggest(key, names)}", key)


def one_of(what: str, choices: Iterable[str]) -> BeforeValidator:
    """Annotate a field that takes one of some words, in any letter case."""
    return BeforeValidator(lambda word: choose(what, word, choices))


def _current_version(version: int) -> int:
    if version != 1:
        raise ValueError(f"this labctl reads version 1, not {version}. Upgrade labctl.")
    return version


Version = Annotated[int, AfterValidator(_current_version)]
# Lets a list of one be written without brackets.
ONE_OR_MANY = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)


@dataclass(frozen=True)
class Section:
    """Part of a parsed file, which still knows where it came from."""

    path: Path
    text: str = field(repr=False)
    data: Any
    lines: dict[Keys, int] = field(repr=False)
    keys: Keys = ()

    def child(self, key: str) -> "Section":
        return replace(self, data=self.data.get(key) or {}, keys=(*self.keys, key))

    def only(self, names: Iterable[str]) -> "Section":
        return replace(self, data={name: self.data[name] for name in names if name in self.data})

    def line_of(self, *keys: str | int) -> int:
        """Return the line of a key or, if the file leaves it out, of the nearest section around it."""
        whole = (*self.keys, *keys)
        return next((self.lines[whole[:n]] for n in range(len(whole), 0, -1) if whole[:n] in self.lines), 1)

    def error(self, message: str, *keys: str | int, cause: str | None = None) -> InputError:
        whole = (*self.keys, *keys)
        name = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key[:60]}" for key in whole).lstrip(".")
        return InputError(
            f"{self.path}:{self.line_of(*keys)}: {name + ': ' if name else ''}{message}", cause=cause or message
        )

    @contextmanager
    def blaming(self, *keys: str | int) -> Iterator[None]:
        """Give a place in the file to any complaint raised inside."""
        try:
            yield
        except (KeyProblem, InputError) as problem:
            raise self.error(
                str(problem), *keys, *getattr(problem, "keys", ()), cause=getattr(problem, "cause", None)
            ) from None

    def validate(self, model: type[M]) -> M:
        try:
            return model.model_validate(self.data)
        except ValidationError as failure:
            first = failure.errors()[0]
        cause = first.get("ctx", {}).get("error")
        if cause is not None:
            message = str(cause)
        elif first["type"] == "missing":
            message = "this key is required."
        elif first["input"] is None:
            message = "needs a value."
        elif first["type"] in ("model_type", "dict_type"):
            message = f"should be lines of 'key: value', not {quoted(first['input'])}."
        else:
            wanted = first["msg"].split(", unable")[0].replace("Input should", "should")
            message = f"{wanted.replace('tuple', 'list').replace('Tuple', 'list')}, not {quoted(first['input'])}."
        raise self.error(message, *first["loc"], *getattr(cause, "keys", ()))


def read_yaml(path: Path) -> Section:
    return parse_yaml(path, read_text(path, MAX_BYTES))


def parse_yaml(path: Path, text: str) -> Section:
    # Text pasted from a page or a document brings no-break spaces.
    reader = _Reader(path, text.replace("\xa0", " "))
    try:
        data = reader.document()
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = mark.line + 1 if mark else text[: getattr(error, "position", 0)].count("\n") + 1
        cause = str(getattr(error, "problem", None) or getattr(error, "reason", "unreadable"))
        if "nesting depth" in cause:  # The parser looks ahead, and may reach its own limit first.
            raise InputError(f"{path}:{line}: nested deeper than the limit of {MAX_DEPTH}.") from None
        hint = " Indent with spaces, not tabs." if "\t" in "".join(text.split("\n")[line - 1 : line]) else ""
        raise InputError(f"{path}:{line}: not valid YAML: {cause}.{hint}") from None
    if not isinstance(data, dict):
        raise InputError(
            f"{path}:1: expected lines of 'key: value', but found {'text or a list' if data else 'nothing'}."
        )
    return Section(path, text, data, reader.lines)


class _Reader:
    """Builds values from the parser's events, so that the limits apply before anything large exists."""

    def __init__(self, path: Path, text: str) -> None:
        self.lines: dict[Keys, int] = {}
        self._path = path
        self._events = yaml.parse(text, _LOADER)
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0

    def document(self) -> Any:
        data = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                another = self._value(next(self._events), ())
                if data is not None and another is not None:
                    raise self._error(event, "a second document starts here; keep one to a file.")
                data = data or another
        return data

    def _value(self, event: Any, keys: Keys) -> Any:
        before, value = self._values, None
        self._values += 1
        if len(keys) > MAX_DEPTH:
            raise self._error(event, f"nested deeper than the limit of {MAX_DEPTH}.")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} refers to no finished anchor.")
            value, size = self._anchors[event.anchor]
            self._values += size
        elif event.tag not in (None, "tag:yaml.org,2002:str", "tag:yaml.org,2002:float", "tag:yaml.org,2002:int"):
            raise self._error(event, f"the tag {quoted(event.tag)} is not allowed.")
        elif isinstance(event, yaml.ScalarEvent):
            blank = not event.style and event.value.lower() in ("", "~", "null")
            value = None if blank else Quoted(event.value) if event.style else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                self.lines[*keys, len(value)] = self._line(item)
                value.append(self._value(item, (*keys, len(value))))
        else:
            value = self._mapping(keys)
        if self._values > MAX_VALUES:
            raise self._error(event, f"more than the limit of {MAX_VALUES} values, with aliases expanded.")
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self._anchors[event.anchor] = (value, self._values - before)
        return value

    def _mapping(self, keys: Keys) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a plain word.")
            place = (*keys, event.value)
            if event.value in own:
                raise self._error(event, f"{event.value}: duplicate key, first given on line {self.lines[place]}.")
            self.lines[place] = self._line(event)
            own[event.value] = self._value(next(self._events), place)
        merged = own.pop("<<", [])
        for base in merged if isinstance(merged, list) else [merged]:
            if not isinstance(base, dict):
                raise self._error(event, "'<<' takes an alias of a mapping.")
            own = base | own
        return own

    @staticmethod
    def _line(event: Any) -> int:
        return int(event.start_mark.line) + 1

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._path}:{self._line(event)}: {message}")


def _lines(value: object) -> object:
    if isinstance(value, dict):
        return [f"{key}: {text}" for key, text in value.items()]
    return [value] if isinstance(value, str) else value


# What a user wants recorded: a text, a list of them, or a mapping such as {sample: BBO 3, pump: 40 mW}.
Notes = Annotated[tuple[Annotated[str, Field(max_length=2000)], ...], BeforeValidator(_lines)]
