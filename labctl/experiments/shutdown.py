"""Gaining time to stop the motors when Windows closes the console, logs off or shuts down."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

_CLOSE, _SHUTDOWN = 2, 6  # console events
_END_SESSION, _WINDOW_PROCEDURE = 0x0016, -4
_GRACE_S = 4.5  # Windows allows five.

_stops: list[Callable[[], None]] = []


@contextmanager
def before_windows_ends(stop: Callable[[], None]) -> Iterator[None]:
    """Call ``stop``, from another thread, a few seconds before Windows ends this process."""
    _listen()
    _stops.append(stop)
    try:
        yield
    finally:
        _stops.remove(stop)


def _stop_and_wait() -> bool:
    """Windows ends the process as soon as this returns. Tell whether there was anything to stop."""
    for stop in _stops[-1:]:
        stop()
        time.sleep(_GRACE_S)
        return True
    return False


if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    _MESSAGE = (wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM)
    _user32 = ctypes.WinDLL("user32")
    _user32.DefWindowProcW.argtypes, _user32.DefWindowProcW.restype = _MESSAGE, wintypes.LPARAM
    _user32.CreateWindowExW.restype = wintypes.HWND

    def _on_console_event(event: int) -> bool:
        return event in (_CLOSE, _SHUTDOWN) and _stop_and_wait()

    def _on_message(window: int, message: int, is_ending: int, detail: int) -> int:
        if message == _END_SESSION and is_ending:
            _stop_and_wait()
        return int(_user32.DefWindowProcW(window, message, is_ending, detail))

    # Windows holds only their addresses, so they must live as long as the process.
    _CONSOLE_HANDLER = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(_on_console_event)
    _MESSAGE_HANDLER = ctypes.WINFUNCTYPE(wintypes.LPARAM, *_MESSAGE)(_on_message)

    def _keep_hidden_window(ready: threading.Event) -> None:
        window = wintypes.HWND(_user32.CreateWindowExW(0, "STATIC", "labctl", 0, 0, 0, 0, 0, None, None, None, None))
        set_value = getattr(_user32, "SetWindowLongPtrW", _user32.SetWindowLongW)  # The first is only in 64 bits.
        set_value(window, _WINDOW_PROCEDURE, _MESSAGE_HANDLER)
        ready.set()
        message = wintypes.MSG()
        while _user32.GetMessageW(ctypes.byref(message), None, 0, 0) > 0:
            _user32.DispatchMessageW(ctypes.byref(message))

    @cache
    def _listen() -> None:
        """A process that has loaded user32, as many libraries do, hears of a shutdown only through a window."""
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_CONSOLE_HANDLER, True)
        threading.Thread(target=_keep_hidden_window, args=[ready := threading.Event()], daemon=True).start()
        ready.wait(5)

else:

    def _listen() -> None:
        """Do nothing: other systems send a signal."""
