"""The S-Fifteen TDC1 in its pairs mode.

counter: {driver: tdc1, port: COM5, channels: 1-3, level: TTL}
counter: {driver: tdc1, port: COM5, channels: 1-3, second_a: 2, second_b: 4}
"""

import re
import time
from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import model_validator

from labctl.bench import Context, Counter, CounterDriver, Reading
from labctl.bench.readings import pairs_of
from labctl.errors import DeviceError
from labctl.files.yamlfile import KeyProblem, one_of

from .link import SILENT, Link, OnSerialPort, port_of

_PAIRS = ("1-3", "1-4", "2-3", "2-4")


class Tdc1(OnSerialPort, CounterDriver):
    channels: Annotated[str, one_of("pair of channels", ["1-3", "1-4", "2-3", "2-4"])] = "1-3"
    second_a: Annotated[str, one_of("channel of arm A", "12")] | None = None  # the input of its second detector
    second_b: Annotated[str, one_of("channel of arm B", "34")] | None = None
    level: Annotated[str, one_of("input level", ["TTL", "NIM"])] | None = None  # by default, left as it is

    @model_validator(mode="after")
    def _inputs_differ(self) -> Self:
        for key, channel in (("second_a", self.second_a), ("second_b", self.second_b)):
            if channel and channel in self.channels:
                raise KeyProblem("each detector needs a channel of its own.", key)
        return self

    @property
    def inputs(self) -> dict[str, str]:
        channels = {"A": self.channels[0], "B": self.channels[2], "A2": self.second_a, "B2": self.second_b}
        return {detector: channel for detector, channel in channels.items() if channel}

    def detector_pairs(self) -> tuple[str, ...]:
        return pairs_of(bool(self.second_a), bool(self.second_b), within_arms=False)  # It has no 1-2 or 3-4.

    def open(self, context: Context) -> Counter:
        return Tdc1Counter(self, context)


class Tdc1Counter(Counter):
    max_gate_s = 5.0  # It is silent during a gate, so a longer one would hide a failure for longer.

    def __init__(self, driver: Tdc1, context: Context) -> None:
        self._link, self._driver = Link(port_of(driver), context, 115200), driver
        self._busy_until = 0.0  # A gate that was stopped may still run its course.
        with self._link.connecting():
            self._link.discard()
            self._link.write(b"\r\nabort;*IDN?\r\n")
            # Counts that an earlier program asked for may come first.
            said = next((line for line in self._link.lines(self.max_gate_s + 1) if re.search("[A-Za-z]", line)), None)
            if said is None or "TDC1" not in said:
                raise DeviceError(f"it answers {said[:40]!r}, so it is not a TDC1." if said else SILENT)
            self.identity = said
            if driver.level and not context.only_looks:
                self._link.write(f"{driver.level};".encode())

    def gate(self, seconds: float) -> Reading:
        milliseconds = max(round(1000 * seconds), 1)
        self._link.discard()
        # Answers come in order, so once this one is here, no earlier one is still on its way.
        self._link.write(f"time {milliseconds};time?\r\n".encode())
        if str(milliseconds) not in self._lines_once_free():
            raise DeviceError(SILENT)
        self._link.write(b"pairs;counts?\r\n")
        self._busy_until = time.perf_counter() + milliseconds / 1000
        try:
            self.sleep_unless_stopped(milliseconds / 1000)
        except KeyboardInterrupt:
            self._link.write(b"abort\r\n")
            raise
        line = next(filter(None, self._link.lines(2)), None)
        if line is None:
            raise DeviceError(SILENT)
        if not re.fullmatch(r"\d+(\s+\d+){7}", line):
            raise DeviceError(f"it answers {line[:60]!r} in place of eight counts.")
        counts = [int(word) for word in line.split()]
        inputs, pairs = self._driver.inputs, {}
        for pair in self._driver.detector_pairs():
            pairs[pair] = counts[4 + _PAIRS.index("-".join(inputs[detector] for detector in pair.split("-")))]
        singles = {detector: counts[int(channel) - 1] for detector, channel in inputs.items()}
        return Reading.of(milliseconds / 1000, pairs, singles)

    def _lines_once_free(self) -> Iterator[str]:
        while time.perf_counter() < self._busy_until:
            self.sleep_unless_stopped(0)
            yield from self._link.lines(0.1)
        yield from self._link.lines(2)

    def close(self) -> None:
        self._link.close()
