"""Two-stage Ctrl-C: the first lets the point finish, and the second stops at once."""

import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from labctl.errors import Interrupted

_SIGNALS = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")
_CLOSE, _SHUTDOWN = 2, 6  # Windows' console events
_GRACE_S = 4.5  # Windows allows five.


@contextmanager
def interrupts(say: Callable[[str], None] | None, unattended: bool = False) -> Iterator[Callable[[], None]]:
    """Yield a checkpoint that raises once a stop was asked for. An unattended run outlives its terminal.

    Without ``say`` there is no point to finish, and the first signal stops at once.
    """
    received = 0 if say else 1

    def handle(*_: object) -> None:
        nonlocal received
        received += 1
        if say and received == 1:
            say("Stopping after this point. Press Ctrl-C again to stop at once.")
        elif received == 2:  # Any more would only get in the way of stopping the motors.
            raise Interrupted("Stopped at once." if say else "Stopped.")

    def checkpoint() -> None:
        if received:
            raise Interrupted("Stopped.")

    before = {}
    for name in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
        number = getattr(signal, name, None)
        # nohup asks us to ignore a hang-up.
        if number is not None and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            before[number] = signal.signal(number, signal.SIG_IGN if unattended and name == "SIGHUP" else handle)

    def stop_at_once() -> None:
        nonlocal received
        received = 1
        signal.raise_signal(signal.SIGINT)

    try:
        with _on_console_close(stop_at_once) if before else nullcontext():
            yield checkpoint
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _on_console_close(stop: Callable[[], None]) -> Iterator[None]:
    """Gain time to stop the motors. Windows ends the process as soon as the handlers of a closing console return."""
    if sys.platform == "win32":

        def closing(event: int) -> bool:
            if event not in (_CLOSE, _SHUTDOWN):
                return False
            stop()
            time.sleep(_GRACE_S)
            return True

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(closing)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        try:
            yield
        finally:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
    else:
        yield
