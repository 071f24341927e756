"""What only Windows can show."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(os.name != "nt", reason="It needs Windows.")

SCRIPT = """
import ctypes, os, threading, time
from ctypes import wintypes
from labctl.experiments.interrupts import interrupts

def end_session(user32=ctypes.WinDLL("user32")):
    user32.FindWindowExW.restype, window, process = wintypes.HWND, None, wintypes.DWORD()
    while process.value != os.getpid():
        window = wintypes.HWND(user32.FindWindowExW(None, window, None, "labctl"))
        assert window
        user32.GetWindowThreadProcessId(window, ctypes.byref(process))
    user32.SendMessageW(window, 0x16, wintypes.WPARAM(1), wintypes.LPARAM(0))
    os._exit(9)  # as Windows does once the message is answered

try:
    with interrupts(print):
        threading.Thread(target=end_session, daemon=True).start()
        for _ in range(300):
            time.sleep(0.1)
except KeyboardInterrupt as stop:
    print(stop)
"""


def test_shutting_down_stops_a_run_at_once():
    if not ctypes.windll.user32.CreateWindowExW(0, "STATIC", "trial", 0, 0, 0, 0, 0, None, None, None, None):
        pytest.skip("It needs a desktop.")
    Path("script.py").write_text(SCRIPT)
    assert subprocess.check_output([sys.executable, "script.py"], text=True).strip() == "Stopped at once."
