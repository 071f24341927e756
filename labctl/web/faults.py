"""The devices that do not answer, and when to try each again."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from labctl.bench.station import Station
from labctl.errors import DeviceError, InputError
from labctl.web.news import News

_RETRY_S = 3.0
_PATIENCE = 5  # Waiting for a silent motor holds up a jog, so it gets no more than one part in this many of the time.


class Faults:
    def __init__(self, station: Station, news: News) -> None:
        self._station, self._news = station, news
        self.messages: dict[str, str] = {}  # by role
        self._due_at: dict[str, float] = {}

    def is_due(self, role: str) -> bool:
        return time.monotonic() >= self._due_at.get(role, 0.0)

    @contextmanager
    def minding(self, role: str) -> Iterator[None]:
        """Note a device's failure, and let the device go so that it is opened afresh."""
        began = time.monotonic()
        try:
            yield
        except (DeviceError, InputError) as failure:
            self._station.disconnect([role])
            now = time.monotonic()
            self._due_at[role] = now + max(_RETRY_S, _PATIENCE * (now - began))
            with self._news.changing():
                self.messages[role] = str(failure)
        else:
            with self._news.changed:
                self.messages.pop(role, None)
