"""What a request to the console holds: a JSON object or, if it only asks for something, a query."""

import json
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import parse_qsl
from wsgiref.types import WSGIEnvironment

from labctl.errors import InputError, quoted
from labctl.web.worker import Agreed, homing_question


class NeedsAnswer(Exception):
    """The page must put a question to the user, and may then send its command again with these matters agreed to."""

    def __init__(self, question: str, button: str, matters: Collection[str]) -> None:
        self.reply = {"question": question, "button": button, "agreed": list(matters)}


@dataclass(frozen=True)
class Request:
    values: dict[str, Any]

    @classmethod
    def posted(cls, environ: WSGIEnvironment) -> Self:
        """Take only JSON, which another site's form cannot send."""
        try:
            if not environ.get("CONTENT_TYPE", "").startswith("application/json"):
                raise ValueError
            values = json.loads(environ["wsgi.input"].read())
            json.dumps(values, ensure_ascii=False).encode()  # Half a surrogate pair could be written to no file.
            return cls(dict(values.items()))
        except (ValueError, AttributeError, RecursionError):
            raise InputError("A command must be a JSON object.") from None

    @classmethod
    def asked(cls, environ: WSGIEnvironment) -> Self:
        return cls(dict(parse_qsl(environ.get("QUERY_STRING", ""), keep_blank_values=True)))

    @property
    def fields(self) -> dict[str, str]:
        """Those that were filled in, as text."""
        given = {name: value for name, value in self.values.items() if value is not None}
        return {name: text for name, value in given.items() if (text := str(value).strip())}

    def text(self, name: str) -> str:
        return "" if (value := self.values.get(name)) is None else str(value).strip()

    def number(self, name: str) -> float:
        try:
            if math.isfinite(number := float(self.text(name).replace("−", "-") or 0)):
                return number
        except ValueError:
            pass
        raise InputError(f"{quoted(self.text(name))} is not a number.")

    def is_set(self, name: str) -> bool:
        return self.text(name).lower() in ("true", "on", "yes", "1")

    def each(self, name: str) -> "list[Request]":
        """Return the objects in a list."""
        listed = self.values.get(name) or []
        if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
            raise InputError(f"{name} must be a list of JSON objects.")
        return [Request(each) for each in listed]

    @property
    def agreed(self) -> Agreed:
        agreed = self.values.get("agreed")
        return [str(matter) for matter in agreed] if isinstance(agreed, list) else None

    def check_agreed(self, matters: Collection[str], question: str, button: str) -> None:
        """Each question words its matters in its own way, so that a yes to one is no answer to another."""
        if self.agreed is not None and not set(matters) <= set(self.agreed):
            raise NeedsAnswer(question, button, matters)

    def check_may_home(self, axes: Sequence[str]) -> None:
        """Ask now, for a run that may begin when nobody is there."""
        if axes:
            self.check_agreed(axes, homing_question(axes), "It is clear: go on")

    @property
    def seen(self) -> int | None:
        """The version of the news that the page had when the user clicked."""
        return seen if isinstance(seen := self.values.get("seen"), int) else None
