"""Letting Stop reach the motors from another thread, while the thread that moves them waits for a silent one."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

_GRACE_S = 0.06  # An exchange with a healthy controller is over within this time.


class Line:
    """A connection, which one axis or several may share. It carries one exchange at a time."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._addressed: str | None = None

    @contextmanager
    def talking_to(self, role: str) -> Iterator[None]:
        with self._lock:
            self._addressed = role
            yield

    def cut_in(self, roles: Iterable[str], stop: Callable[[str], None]) -> None:
        """Stop some axes after the present exchange or, if that drags on, all but the one that it is with."""
        if self._lock.acquire(timeout=_GRACE_S):
            try:
                for role in roles:
                    stop(role)
            finally:
                self._lock.release()
        else:
            for role in roles:
                if role != self._addressed:
                    stop(role)


class Lines:
    def __init__(self, connections: Mapping[str, str]) -> None:
        """``connections`` names the port of each axis."""
        by_port = {port.upper(): Line() for port in connections.values()}
        self.of = {role: by_port[port.upper()] for role, port in connections.items()}
        self._stoppers: list[threading.Thread] = []

    def stop_at_once(self, roles: Iterable[str], stop: Callable[[str], None]) -> None:
        """Give each line a thread of its own, so that none waits for another."""
        sharing: dict[Line, list[str]] = {}
        for role in roles:
            sharing.setdefault(self.of[role], []).append(role)
        started = [threading.Thread(target=line.cut_in, args=(on, stop), daemon=True) for line, on in sharing.items()]
        for thread in started:
            thread.start()
        self._stoppers = [thread for thread in self._stoppers if thread.is_alive()] + started

    def await_stops(self) -> None:
        """Keep a stop that is still on its way from ending the next move, or from meeting a closed port."""
        for thread in self._stoppers:
            thread.join()
