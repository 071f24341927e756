"""Two-stage Ctrl-C: the first lets the point finish, and the second stops at once."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from labctl.errors import Interrupted
from labctl.experiments.shutdown import before_windows_ends

_SIGNALS = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")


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
        with before_windows_ends(stop_at_once) if before else nullcontext():
            yield checkpoint
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
