"""Locks held through the operating system, so that a dead holder's lock is free at once."""

import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout

from labctl.errors import LabctlError
from labctl.files.durable import storing

_PROBING = threading.Lock()
_HELD: set[Path] = set()


@contextmanager
def hold(path: Path, what: str, if_ours: str = "Wait for it to end.") -> Iterator[None]:
    """Hold a lock, or say who does. ``if_ours`` is the advice for when that is this very program."""
    if (path := path.absolute()) in _HELD:
        raise LabctlError(f"{what} is in use by this program. {if_ours}")
    lock, card = FileLock(path, thread_local=False), path.with_suffix(".holder")
    try:
        with storing(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
        # The wait outlasts a monitor's glance at the lock.
        lock.acquire(timeout=0.5)
    except Timeout:
        holder = "another process"
        with suppress(OSError):
            holder = card.read_text(encoding="utf-8", errors="replace") or holder
        raise LabctlError(f"{what} is in use by {holder}. Wait for it to end, or stop it.") from None
    try:
        _HELD.add(path)
        since = datetime.now().astimezone().isoformat(" ", "seconds")
        command = " ".join([Path(sys.argv[0]).name, *sys.argv[1:]])
        with suppress(OSError):
            card.write_text(
                f"process {os.getpid()} on {socket.gethostname()} since {since} ({command})",
                encoding="utf-8",
                errors="replace",
            )
        yield
    finally:
        with suppress(OSError):
            card.unlink()
        _HELD.discard(path)
        lock.release()


def is_held(path: Path) -> bool:
    if not path.exists():
        return False
    try:
        with _PROBING, FileLock(path, timeout=0):
            return False
    except Timeout:
        return True
    except OSError:
        # A reader without write access cannot try the lock; the holder's card is the next best sign.
        return path.with_suffix(".holder").exists()
