"""The arguments of a user's function: reading them from text, and storing them so that a resumed run gets the same."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from labctl.errors import InputError, quoted, suggest
from labctl.options import Option, option_for


def options_of_function(function: Callable[..., Any]) -> dict[str, Option]:
    """List a function's arguments after the bench. One with no annotation has the type of its default."""
    name, found = function.__name__, {}
    parameters = list(inspect.signature(function).parameters.values())
    if not parameters or parameters[0].kind is inspect.Parameter.KEYWORD_ONLY:
        raise InputError(f"The first argument of {name} must be the bench, as in: def {name}(bench, points=5)")
    if inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function):
        raise InputError(f"{name} must be a plain function, with no yield or async. Give its values to bench.record.")
    hints: dict[str, Any] = {}
    with suppress(Exception):  # An annotation may be any expression.
        hints = get_type_hints(function)
    for each in parameters[1:]:
        if each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            raise InputError(f"The arguments of {name} are its options, so each needs a name, unlike {each}.")
        like_default = {
            bool: bool,
            int: int | float,
            float: float,
            str: str,
            list: list,
            tuple: tuple,
            np.ndarray: np.ndarray,
        }
        hint = hints.get(each.name, like_default.get(type(each.default), Any))
        found[each.name] = option_for(each.name, hint, each.default)
    return found


def settings_in(given: Mapping[str, Any] | Sequence[str] | str | None) -> dict[str, Any]:
    """Return what ``--set`` gives by name."""
    if isinstance(given, Mapping):
        return dict(given)
    words = re.split(r"[\s;]+(?=\w+=)", given.strip()) if isinstance(given, str) else given or ()
    pairs = [str(word).split("=", 1) for word in words]
    if odd := [pair[0] for pair in pairs if len(pair) < 2]:
        raise InputError(f"--set {quoted(odd[0])} should be NAME=VALUE, as in points=7.")
    return {name.strip(): value.strip() for name, value in pairs}


def check_names(function: str, options: Mapping[str, Option], given: Mapping[str, Any]) -> None:
    if unknown := [name for name in given if name not in options]:
        advice = suggest(unknown[0], options) if options else "It has none."
        raise InputError(f"{quoted(unknown[0])} is not an argument of {function}. {advice}")
    if absent := [name for name, option in options.items() if option.is_required and name not in given]:
        raise InputError(f"{function} needs its argument {absent[0]}. Set it, as in: --set {absent[0]}=VALUE")


def converted(option: Option, given: Any) -> Any:
    """Return a value that may be text as the type that its argument wants. A list is written 0,10,20."""
    is_list = str not in option.kinds and bool({list, tuple, Sequence, np.ndarray} & set(option.kinds))
    value = _split(given) if is_list else given
    if np.ndarray in option.kinds:
        return np.array(option_for(option.name, list[int | float], None).parse(value))
    if option.hint not in (Any, list, tuple):  # These three say nothing of what their text stands for.
        with suppress(InputError):
            return option.parse(value)
    return option.parse(_guess(value))


def _split(given: Any) -> Any:
    return (
        [word.strip() for word in given.strip("[]() ").split(",") if word.strip()] if isinstance(given, str) else given
    )


def _guess(given: Any) -> Any:
    if isinstance(given, list):
        return [_guess(each) for each in given]
    if not isinstance(given, str):
        return given
    if "," in given or given.startswith("["):
        return [_guess(word.strip("[]()")) for word in _split(given)]
    for kind in (int, float):
        with suppress(ValueError):
            return kind(given)
    return {"true": True, "false": False, "none": None}.get(given.lower(), given)


def stored(name: str, value: Any) -> Any:
    """Return an argument for JSON. What JSON has no type for becomes a mapping whose one key names that type."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list):
        return [stored(name, each) for each in value]
    if isinstance(value, tuple | range):
        return {"tuple": stored(name, list(value))}
    if isinstance(value, np.ndarray):
        return {"array": stored(name, value.tolist())}
    if isinstance(value, dict):
        return {"dict": [[stored(name, key), stored(name, each)] for key, each in value.items()]}
    if isinstance(value, complex | Path):
        return {"complex" if isinstance(value, complex) else "path": str(value)}
    raise InputError(
        f"{name} is a {type(value).__name__}, which cannot be stored for resuming. Give numbers, text, paths, or "
        "lists, arrays or mappings of those."
    )


def restored(value: Any) -> Any:
    if isinstance(value, list):
        return [restored(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    makers: dict[str, Callable[[Any], Any]] = {"float": float, "tuple": tuple, "array": np.array, "dict": dict}
    return (makers | {"complex": complex, "path": Path})[kind](restored(content))
