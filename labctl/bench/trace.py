"""A record of every call to a driver, and of every byte that it exchanged, each with its time.

Each line is a time, a role, and one of these:

    sent HEX TEXT, received HEX TEXT     with -2 after the first word for a device's second connection
    called METHOD ARGUMENTS              the arguments as JSON
    returned VALUE, raised ERROR
"""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TextIO, TypeVar

from labctl.bench.clock import stamp
from labctl.bench.devices import Device
from labctl.files.durable import storing

T = TypeVar("T")
VERSION = 2


class Trace:
    def __init__(self) -> None:
        self._files: list[TextIO] = []
        self._lock = threading.Lock()

    @contextmanager
    def into(self, file: TextIO, bench: str) -> Iterator[None]:
        file.write(f"# labctl-trace version {VERSION}, bench {bench!r}\n")
        self._files.append(file)
        try:
            yield
        finally:
            with self._lock:
                self._files.remove(file)

    @contextmanager
    def into_file(self, path: Path, bench: str) -> Iterator[None]:
        with storing(path):
            file = path.open("a", encoding="utf-8", buffering=1)
        try:
            with self.into(file, bench):
                yield
        finally:
            with suppress(OSError):
                file.close()

    def bytes(self, role: str, direction: str, data: bytes) -> None:
        if self._files and data:
            self._write(role, f"{direction} {data.hex(' ')} {data!r}")

    def call(self, role: str, method: Callable[..., T], *arguments: Any) -> T:
        if not self._files:
            return method(*arguments)
        name = getattr(method, "__name__", "method")
        self._write(role, "called open []" if name.startswith("open") else f"called {name} {_as_json(arguments)}")
        try:
            value = method(*arguments)
        except BaseException as error:
            self._write(role, f"raised {error!r}")
            raise
        self._write(role, f"returned {value.identity if isinstance(value, Device) else value!r}")
        return value

    def _write(self, role: str, text: str) -> None:
        line = f"{stamp(datetime.now(UTC))} {role} {' '.join(text.splitlines())}\n"
        with self._lock:
            for file in self._files:
                with suppress(OSError):  # A trace is an aid: failing to write it must not fail the run.
                    file.write(line)


def _as_json(arguments: tuple[Any, ...]) -> str:
    return json.dumps(arguments, default=float)
