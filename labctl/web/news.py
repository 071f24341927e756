"""How the console's threads tell its pages that something has happened."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_LONGEST_WAIT_S = 0.2  # Moving axes make no news, so this is how often a page sees where they are.


class News:
    """Every change raises the ``version``. A page asks for a newer one than it has, and is answered as it comes."""

    def __init__(self) -> None:
        self.changed, self.version = threading.Condition(), 0
        self._messages: deque[dict[str, Any]] = deque(maxlen=12)

    @contextmanager
    def changing(self) -> Iterator[None]:
        with self.changed:
            self.version += 1
            try:
                yield
            finally:
                self.changed.notify_all()

    def wait_past(self, version: int | None) -> None:
        with self.changed:
            self.changed.wait_for(lambda: self.version != version, _LONGEST_WAIT_S)

    def say(self, text: str, level: str = "info") -> None:
        """A page shows a ``notice``, a ``warning`` or an ``error`` in every view, and mere ``info`` only in its log."""
        with self.changing():
            self._messages.append({"version": self.version, "text": text, "level": level})

    @property
    def messages(self) -> list[dict[str, Any]]:
        with self.changed:
            return list(self._messages)
