"""Refusing an argument of the wrong type at the door of the public API, before it can fail obscurely."""

import inspect
import os
from collections.abc import Callable
from functools import cache, wraps
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from labctl.errors import InputError, quoted

P = ParamSpec("P")
T = TypeVar("T")

_ALSO: dict[Any, Any] = {float: Real, int: Integral, bool: (Integral, np.bool_, NoneType), Path: os.PathLike}
_NAMES = {str: "text", float: "a number", int: "a whole number", bool: "True or False", Path: "a path"}


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Check each argument against its annotation. What is inside a list or a mapping is the function's own affair."""

    @cache
    def expected() -> tuple[list[str], dict[str, list[Any]]]:
        hints = get_type_hints(inspect.unwrap(function))
        parameters = inspect.signature(function).parameters.values()
        by_place = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
        return by_place, {name: _kinds(hint) for name, hint in hints.items()}

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        by_place, kinds = expected()
        for name, value in [*zip(by_place, arguments, strict=False), *keywords.items()]:
            if name in kinds and not any(
                kind is Any or isinstance(value, _ALSO.get(kind, kind)) for kind in kinds[name]
            ):
                wanted = [_NAMES.get(kind, f"a {kind.__name__}") for kind in kinds[name] if kind is not NoneType]
                raise InputError(
                    f"{name} should be {' or '.join(wanted)}, not the {type(value).__name__} {quoted(value)}."
                )
        return function(*arguments, **keywords)

    return checked


def _kinds(hint: Any) -> list[Any]:
    if get_origin(hint) in (Union, UnionType):
        return [kind for each in get_args(hint) for kind in _kinds(each)]
    kind = get_origin(hint) or hint
    return [kind if isinstance(kind, type) and not getattr(kind, "_is_protocol", False) else Any]
