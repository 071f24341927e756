"""The console's forms. Each is made from a declaration of options, and speaks of them by their labels."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from labctl.bench.benchfile import Bench
from labctl.errors import InputError
from labctl.options import Option

_STATES = ("Phi+", "Phi-", "Psi+", "Psi-", "HH", "HV", "DD", "DA")  # suggested wherever a state is asked for


class Form:
    def __init__(self, options: Mapping[str, Option]) -> None:
        self.options = options  # by the name of the field

    def described(self, bench: Bench | None) -> list[dict[str, Any]]:
        return [self._field(name, option, bench) for name, option in self.options.items()]

    def values(self, filled: Mapping[str, str]) -> dict[str, Any]:
        """Return the options that were given, by their own names."""
        values = {}
        for name, option in self.options.items():
            if name in filled:
                values[option.name] = replace(option, name=option.label).parse(_as_typed(option, filled[name]))
            elif option.is_required:
                raise InputError(f"Fill in {option.label}.")
        return values

    def reworded(self, text: str) -> str:
        """Name a field where a message names its flag. A whole command, which a terminal needs, stays as it is."""
        labels = {option.name.replace("_", "-"): f"“{option.label}”" for option in self.options.values()}
        command_or_flag = r"labctl [a-z]+[^;`]*?(?=\. |$|[;`])|--([a-z][a-z-]*)"
        return re.sub(command_or_flag, lambda found: labels.get(found[1], found[0]), text)

    @contextmanager
    def rewording(self) -> Iterator[None]:
        try:
            yield
        except InputError as refusal:
            raise InputError(self.reworded(str(refusal))) from None

    def _field(self, name: str, option: Option, bench: Bench | None) -> dict[str, Any]:
        flag = option.flag
        examples: Iterable[str] = _STATES if name in ("state", "target", "at") else ()
        has_plain_default = type(option.default) in (int, float, str, bool)
        return {
            "name": name,
            "label": option.label,
            "help": self.reworded(flag.help) if flag else "",
            "is_required": option.is_required,
            "is_tick": option.default is False,
            "default": str(option.default) if has_plain_default else "",
            "choices": list(flag.choices(bench)) if flag and flag.choices else None,
            "examples": list(flag.examples() if flag and flag.examples else examples),
        }


def _as_typed(option: Option, text: str) -> str:
    return text if str in option.kinds else as_number(text)


def as_number(text: str) -> str:
    """One that was pasted from a page may have a true minus sign. A comma could mean decimals or thousands."""
    if re.fullmatch(r"[-−+]?\d*,\d+", text):
        raise InputError(f"Write {text} with a decimal point, and with no comma.")
    return text.replace("−", "-")
