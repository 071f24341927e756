"""The errors that reach users. Each message says where, what, and what to do."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


class LabctlError(Exception):
    """A failure that labctl can explain. ``cause`` is what went wrong, without the place and the advice."""

    def __init__(self, *message: object, cause: str | None = None) -> None:
        super().__init__(*message)
        self.cause = cause or str(self)


class InputError(LabctlError, ValueError):
    """A file, flag or argument is wrong."""


class DeviceError(LabctlError):
    """An instrument is missing, silent, faulted or not the expected one."""


class StorageError(LabctlError):
    """Data could not be written, as on a full disk."""


class Interrupted(KeyboardInterrupt):
    """The user stopped an acquisition. Like Ctrl-C itself, it passes through ``except Exception``."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Name the nearest choice, or list them all."""
    by_lower = {choice.lower(): choice for choice in choices}
    if near := get_close_matches(word.lower()[:100], by_lower, n=1):
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}."


def quoted(value: object) -> str:
    """Quote a user's value for a message, cut short and without control characters."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def printable(text: str) -> str:
    """Keep users' text from steering a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def choose(what: str, word: str, choices: Iterable[str]) -> str:
    """Return the choice that ``word`` spells, in any letter case."""
    options = list(choices)
    for option in options:
        if option.lower() == str(word).strip().lower():
            return option
    raise InputError(f"{quoted(word)} is not a known {what}. {suggest(str(word), options)}")


def within(name: str, value: float | None, low: float, high: float) -> None:
    """Refuse an argument outside its range, NaN included."""
    if value is not None and not low <= value <= high:
        raise InputError(f"{name} must be between {low:g} and {high:g}, not {value}.")
