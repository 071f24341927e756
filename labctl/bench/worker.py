"""Calling a lab's own object from a thread, so that a call which never returns cannot hold labctl."""

import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from labctl.errors import DeviceError

_GLANCE_S = 0.02


class Call:
    """One call, which is made later and elsewhere. Its time counts from when it begins."""

    def __init__(self, name: str, action: Callable[[], Any], limit_s: float, explain: Callable[[BaseException], str]):
        self.name, self.is_cancelled, self._ended = name, False, threading.Event()
        self._action, self._limit_s, self._explain = action, limit_s, explain
        self._began: float | None = None
        self._value: Any = None
        self._error: BaseException | None = None

    def make(self) -> None:
        self._began = time.perf_counter()
        try:
            self._value = None if self.is_cancelled else self._action()
        except BaseException as error:  # even sys.exit
            self._error = error
        self._ended.set()

    def make_aside(self) -> "Call":
        """Make it at once, whatever else the object is doing."""
        threading.Thread(target=self.make, daemon=True).start()
        return self

    @property
    def has_begun(self) -> bool:
        return self._began is not None

    def has_ended(self, within_s: float = 0) -> bool:
        return self._ended.wait(within_s)

    def check_deadline(self) -> None:
        if self._began and not self.has_ended() and time.perf_counter() - self._began > self._limit_s:
            raise DeviceError(
                f"{self.name} did not return in {self._limit_s:.3g} s. Check the instrument, or raise timeout_s."
            )

    def result(self) -> Any:
        if self._error:
            raise DeviceError(self._explain(self._error)) from self._error
        return self._value


class Worker:
    """Makes calls one after another, always from the same thread, as many a vendor's library demands."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[Call | None] = SimpleQueue()
        self._current: Call | None = None
        self.users = 0
        # A daemon, so that Python can exit although a call hangs. An executor's threads would be waited for.
        threading.Thread(target=self._work, daemon=True).start()

    @property
    def is_busy(self) -> bool:
        return not self._calls.empty() or bool(self._current and not self._current.has_ended())

    def start(self, call: Call) -> Call:
        self._calls.put(call)
        return call

    def has_ended(self, call: Call, within_s: float = 0) -> bool:
        """Raise if this call, or one that it waits for, is overdue."""
        if not (ended := call.has_ended(within_s)) and self._current:
            self._current.check_deadline()
        return ended

    def wait_for(self, call: Call, check_stop: Callable[[], None]) -> Any:
        try:
            while not self.has_ended(call, _GLANCE_S):
                check_stop()
        finally:
            call.is_cancelled = True  # If it has not begun, nobody wants it any more.
        return call.result()

    def end(self) -> None:
        self._calls.put(None)

    def _work(self) -> None:
        while call := self._calls.get():
            self._current = call
            call.make()
