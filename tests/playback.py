"""Playing a trace back against its drivers: given the bytes that once came in, they must send and say the same."""

import json
import lzma
from collections import deque
from contextlib import ExitStack
from datetime import datetime
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

from labctl.bench import Context
from labctl.bench.benchfile import load_bench
from labctl.bench.devices import Device, Scaled
from labctl.drivers.link import Link


class Line(NamedTuple):
    at_s: float
    role: str
    what: str
    rest: str

    @property
    def data(self):
        return bytes.fromhex(self.rest.replace('"', "'").partition(" b'")[0])


def lines_of(path):
    text = (lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()).decode()
    words = (line.split(" ", 3) for line in text.splitlines() if not line.startswith("#"))
    return [Line(datetime.fromisoformat(at).timestamp(), *others) for at, *others in words]


class Tape:
    """It stands in for every port and for the clock, so that no port is opened and nothing is waited for."""

    def __init__(self, lines):
        self.lines, self.now_s, self.nudge_s = deque(lines), lines[0].at_s, 0.0

    def next_if(self, *whats):
        if self.lines and self.lines[0].what in whats:
            self.now_s = max(self.now_s, self.lines[0].at_s)
            return self.lines.popleft()
        return None

    def sleep(self, seconds):
        """The PC of that day may have been quicker than these waits add up to."""
        self.now_s = min(self.now_s + seconds, max(self.lines[0].at_s, self.now_s + 1e-4))

    def write(self, data, wire=""):
        line = self.next_if(f"sent{wire}")
        assert line and line.data == data, f"It sends {data}, where the trace has {line or self.lines[0]}."

    def read(self, wire=""):
        line = self.next_if(f"received{wire}")
        return line.data if line else b""

    def fill(self, link, wait):
        link.buffer += (data := self.read(link.wire))
        if wait and not data:
            self.sleep(0.02)
        return bool(data)

    def open_resource(self, name, write_termination, **_):
        def read_raw():
            import pyvisa

            if data := self.read():
                return data
            raise pyvisa.VisaIOError(pyvisa.constants.VI_ERROR_TMO)

        return SimpleNamespace(write=lambda text: self.write((text + write_termination).encode()), read_raw=read_raw)


def play_back(trace, bench_file):
    """Make each call of a trace again. Return how many there were.

    A trace has its times only to a millisecond or so. Where a driver was that near to a deadline, the call that
    differs is tried again with the clock a little ahead, and a little behind.
    """
    bench, lines, nudges_s = load_bench(bench_file).bench, lines_of(trace), {}
    while True:
        made = []
        try:
            return _play(bench, lines, nudges_s, made)
        except AssertionError:
            if nudges_s.get(len(made)) == -0.02:
                raise
            nudges_s[len(made)] = -0.02 if len(made) in nudges_s else 0.02


def _play(bench, lines, nudges_s, made):
    # A manual part and a vendor's library exchange no bytes of ours.
    roles = {line.role for line in lines if line.what == "sent" or line.what == "received"} - bench.manual
    tape, devices, shared = Tape([line for line in lines if line.role in roles]), {}, {}

    def opened(role):
        if role == "counter":
            devices[role] = bench.counter.open(Context(role, shared=shared))
            devices[role].sleep_unless_stopped = tape.sleep
        else:
            motion = bench.motions[role]
            axis = bench.drivers[role].open(Context(role, shared=shared), motion.for_controller)
            devices[role] = axis if motion.true_scale == 1 else Scaled(axis, motion.true_scale)
        return devices[role]

    stand_ins = {
        "serial.serial_for_url": lambda *_, **__: None,
        "pyvisa.ResourceManager": lambda backend: tape,
        "time.perf_counter": lambda: tape.now_s + tape.nudge_s,
        "time.sleep": tape.sleep,
    }
    with ExitStack() as stack:
        for name, stand_in in stand_ins.items():
            stack.enter_context(patch(name, stand_in))
        ports = [
            SimpleNamespace(device=n, serial_number=getattr(d, "usb_serial", None)) for n, d in bench.drivers.items()
        ]
        stack.enter_context(patch("serial.tools.list_ports.comports", lambda: ports))
        stack.enter_context(patch.object(Link, "write", lambda link, data: tape.write(data, link.wire)))
        stack.enter_context(patch.object(Link, "fill", lambda link, wait=True: tape.fill(link, wait)))
        while call := tape.next_if("called"):
            name, _, arguments = call.rest.partition(" ")
            tape.nudge_s = nudges_s.get(len(made), 0.0)
            try:
                value = (
                    opened(call.role) if name == "open" else getattr(devices[call.role], name)(*json.loads(arguments))
                )
                ending = "returned", repr(value.identity if isinstance(value, Device) else value)
            except AssertionError:
                raise
            except Exception as error:
                ending = "raised", repr(error)
            recorded = tape.next_if("returned", "raised") or tape.lines[0]
            if recorded.rest.startswith(("Interrupted", "KeyboardInterrupt")):  # No driver can repeat a user's Stop.
                break
            assert ending == recorded[2:], f"{call} has {ending[0]} {ending[1]}, where the trace has {recorded}."
            made.append(call)
    return len(made)
