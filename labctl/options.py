"""Options are declared once, as annotated arguments. Flags, form fields and campaign keys are all made from those.

dwell: Annotated[float | None, Flag("SECONDS", "Count this long.", within=(0.001, 3600))] = None
"""

import inspect
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, wraps
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

from labctl.errors import InputError, quoted, within

P = ParamSpec("P")
T = TypeVar("T")
G = TypeVar("G")

_ALSO: dict[Any, Any] = {float: Real, int: Integral, bool: (Integral, NoneType), Path: os.PathLike}
_NAMES = {str: "text", float: "a number", int: "a whole number", bool: "True or False", Path: "a path"}


@dataclass(frozen=True)
class Flag:
    """How an option is shown to people. An option without one is for Python alone."""

    metavar: str = ""
    help: str = ""
    within: tuple[float, float] | None = None
    is_repeated: bool = False  # whether the flag may be given several times
    is_for_commands: bool = False  # and so is no field of the console, and no key of a job
    label: str = ""  # in the console, where its name would not do
    choices: Callable[[Any], Iterable[str]] | None = None  # that the console offers, given the bench
    examples: Callable[[], Iterable[str]] | None = None  # that the console suggests, beside any other text


@dataclass(frozen=True)
class Option:
    name: str
    hint: Any
    default: Any
    is_positional: bool
    flag: Flag | None
    kinds: tuple[Any, ...]  # the classes that the hint allows

    @property
    def is_required(self) -> bool:
        return self.default is inspect.Parameter.empty

    @property
    def is_field(self) -> bool:
        """Whether the console's form and a campaign's job offer it."""
        return self.flag is not None and not self.flag.is_for_commands

    @property
    def label(self) -> str:
        return (self.flag and self.flag.label) or self.name.replace("_", " ").capitalize()

    def check(self, value: Any) -> None:
        """Refuse a value of the wrong type, before it can fail obscurely. What is inside a list is not looked at."""
        if getattr(value, "shape", None) == () and bool in self.kinds:  # NumPy's own True and False
            return
        if not any(kind is Any or isinstance(value, _ALSO.get(kind, kind)) for kind in self.kinds):
            raise InputError(f"{self.name} should be {self._wanted}, not the {type(value).__name__} {quoted(value)}.")
        if self.flag and self.flag.within:
            within(self.name if self.name[0].isupper() else f"The {self.name}", value, *self.flag.within)
        if self.flag and isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{self.name} should be a finite number, not {value}.")

    def parse(self, given: Any) -> Any:
        """Return the value that a form, a file or ``--set`` gives as text."""
        from pydantic import PydanticUserError, TypeAdapter, ValidationError  # slow to import

        try:
            is_text = isinstance(given, str) and str in self.kinds
            value = given if is_text else TypeAdapter(self.hint).validate_python(given)
        except (ValidationError, PydanticUserError):
            raise InputError(f"{self.name} should be {self._wanted}, not {quoted(given)}.") from None
        self.check(value)
        return value

    @property
    def _wanted(self) -> str:
        kinds = [kind for kind in self.kinds if kind not in (NoneType, Any)]
        return " or ".join(_NAMES.get(kind, f"a {kind.__name__}") for kind in kinds) or str(self.hint)


@dataclass(frozen=True)
class Options:
    """A group of options, which checks its values as it is made."""

    def __post_init__(self) -> None:
        for name, option in options_of(type(self)).items():
            if (value := getattr(self, name)) is not option.default:
                option.check(value)


def _declared(declaration: Any) -> dict[str, Option]:
    """List the options of a group, or of a function."""
    hints, found = get_type_hints(inspect.unwrap(declaration), include_extras=True), {}
    for name, each in inspect.signature(declaration).parameters.items():
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            found[name] = option_for(name, hints.get(name, Any), each.default, each.kind is not each.KEYWORD_ONLY)
    return found


options_of: Callable[[Any], dict[str, Option]] = cache(_declared)


def option_for(name: str, hint: Any, default: Any, is_positional: bool = False) -> Option:
    hint, *extras = get_args(hint) if get_origin(hint) is Annotated else [hint]
    flag = next((extra for extra in extras if isinstance(extra, Flag)), None)
    return Option(name, hint, default, is_positional, flag, tuple(_kinds(hint)))


def signature_of(options: Iterable[Option]) -> inspect.Signature:
    """Return what `help` and notebooks show of a function that takes these options."""
    kinds = {True: inspect.Parameter.POSITIONAL_OR_KEYWORD, False: inspect.Parameter.KEYWORD_ONLY}
    return inspect.Signature(
        [
            inspect.Parameter(each.name, kinds[each.is_positional], default=each.default, annotation=each.hint)
            for each in sorted(options, key=lambda each: not each.is_positional)
        ]
    )


def picked(group: type[G], values: Mapping[str, Any]) -> G:
    """Make a group from those of some values that belong to it."""
    return group(**{name: value for name, value in values.items() if name in options_of(group)})


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Check each argument of a function of the API against its annotation."""

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        options = options_of(function)
        by_place = [name for name, option in options.items() if option.is_positional]
        for name, value in [*zip(by_place, arguments, strict=False), *keywords.items()]:
            if name in options:
                options[name].check(value)
        return function(*arguments, **keywords)

    return checked


def takes(group: Callable[P, G]) -> Callable[[Callable[[G], T]], Callable[P, T]]:
    """Turn a function of one group into a function of the API, whose arguments are that group's options."""

    def decorate(function: Callable[[G], T]) -> Callable[P, T]:
        @wraps(function)
        def spelt_out(*arguments: P.args, **keywords: P.kwargs) -> T:
            return function(group(*arguments, **keywords))

        vars(spelt_out)["__signature__"] = signature_of(options_of(group).values())
        return spelt_out

    return decorate


def _kinds(hint: Any) -> list[Any]:
    if get_origin(hint) in (Union, UnionType):
        return [kind for each in get_args(hint) for kind in _kinds(each)]
    kind = get_origin(hint) or hint
    is_static = getattr(kind, "_is_protocol", False) and not getattr(kind, "_is_runtime_protocol", False)
    return [kind if isinstance(kind, type) and not is_static else Any]
