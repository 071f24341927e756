"""Tausand Abacus coincidence counters, with 16-bit or 32-bit registers.

counter: {driver: abacus, port: COM3, channels: AB, window_ns: 10}
counter: {driver: abacus, port: COM3, channels: AB, second_a: C, second_b: D, window_ns: 10}
"""

import re
import time
from typing import Annotated, Self

from pydantic import model_validator

from labctl.bench import Context, Counter, CounterDriver, Reading
from labctl.bench.readings import pairs_of
from labctl.errors import DeviceError
from labctl.files.yamlfile import KeyProblem, one_of

from .link import SILENT, Link, OnSerialPort, port_of

_READ, _WRITE = 0x0E, 0x0F
_SAMPLES_S = (0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
_NARROW = ("AB1002", "AB1502", "AB1902")


class Abacus(OnSerialPort, CounterDriver):
    channels: Annotated[str, one_of("pair of channels", ["AB", "AC", "AD", "BC", "BD", "CD"])] = "AB"
    second_a: Annotated[str, one_of("channel", "ABCD")] | None = None  # the input of arm A's second detector
    second_b: Annotated[str, one_of("channel", "ABCD")] | None = None
    model: str | None = None  # such as AB1004; checked, if given

    @model_validator(mode="after")
    def _inputs_differ(self) -> Self:
        if len(set(self.inputs.values())) < len(self.inputs):
            raise KeyProblem("each detector needs a channel of its own.", "second_b" if self.second_b else "second_a")
        return self

    @property
    def inputs(self) -> dict[str, int]:
        """Each detector's channel, from 0."""
        letters = {"A": self.channels[0], "B": self.channels[1], "A2": self.second_a, "B2": self.second_b}
        return {detector: "ABCD".index(letter) for detector, letter in letters.items() if letter}

    def full_window_ns(self) -> float | None:
        return self.window_ns and 2 * self.window_ns  # Either pulse may come first.

    def detector_pairs(self) -> tuple[str, ...]:
        return pairs_of(bool(self.second_a), bool(self.second_b), within_arms=True)

    @staticmethod
    def sample_s(dwell_s: float) -> float:
        """Return the instrument's gate. It runs freely, so short gates lose least to the one that overlaps a move."""
        return next((gate for gate in (0.2, 0.1) if abs(dwell_s / gate - round(dwell_s / gate)) < 1e-6), 0.05)

    def overhead_s(self, dwell_s: float) -> float:
        return self.sample_s(dwell_s) / 2 + 0.01

    def open(self, context: Context) -> Counter:
        return AbacusCounter(self, context)


def time_code(nanoseconds: int) -> int:
    """Return a time as the 32-bit models store it: two digits c and an exponent e, for c · 10^(e−10) s."""
    digits = str(10 * nanoseconds)
    return (len(digits) - 2) << 12 | int(digits[:2])


class AbacusCounter(Counter):
    def __init__(self, driver: Abacus, context: Context) -> None:
        self._link, self._driver = Link(port_of(driver), context, 115200), driver
        self._inputs, self._shortest_s, self._only_looks = driver.inputs, 0.0, context.only_looks
        with self._link.connecting():
            model = self._model()
            if driver.model and driver.model.upper() != model:
                raise DeviceError(f"it is an {model}, not an {driver.model}.")
            if (highest := max(self._inputs.values())) >= int(model[-1]):
                raise DeviceError(f"an {model} has no channel {'ABCD'[highest]}.")
            self.identity, self._width = f"Tausand Abacus {model}", 2 if model in _NARROW else 4
            if window_ns := driver.window_ns:
                step_ns = {"0": 5, "5": 2, "9": 1}[model[3]]
                if window_ns % step_ns or window_ns > 10_000 or len(f"{window_ns:.0f}".rstrip("0")) > 2:
                    raise DeviceError(
                        f"an {model} sets its window in steps of {step_ns} ns, to two digits. Change window_ns."
                    )
                if not context.only_looks:
                    self._set_time("window", round(window_ns))

    def gate(self, seconds: float) -> Reading:
        if self._only_looks:
            return self._latest_sample()
        shortest_s = max(self._driver.sample_s(seconds), self._shortest_s)
        for sample_s in (each for each in _SAMPLES_S if each >= shortest_s):
            if reading := self._sum_of_samples(seconds, sample_s):
                return reading
            self._shortest_s = 1.1 * sample_s  # A busy PC gets longer samples from now on.
        self._shortest_s = 0.0
        raise DeviceError("it answers too slowly for a sample to be read whole. Try another USB port.")

    def _latest_sample(self) -> Reading:
        """Return what it has counted by itself, with whatever gate and window it has."""
        if self._width == 2:
            sample_s = sum(part * 1000.0 ** (n - 3) for n, part in enumerate(self._read(16, 4)))
        else:
            exponent, digits = divmod(self._read(80)[0], 1 << 12)
            sample_s = digits * 10.0 ** (exponent - 10)
        if not self._sample_id():  # It has only just been switched on, or set.
            self._next_sample(0, sample_s)
        return self._sample(sample_s)

    def _sum_of_samples(self, seconds: float, sample_s: float) -> Reading | None:
        """Return None if the samples keep changing faster than they can be read."""
        self._set_time("gate", round(sample_s * 1e9))
        # The sample that is under way began before this call, perhaps during a move.
        seen = self._next_sample(self._sample_id(), sample_s)
        samples: list[Reading] = []
        misses = 0
        while len(samples) < max(round(seconds / sample_s), 1):
            seen = self._next_sample(seen, sample_s)
            if not seen:
                raise DeviceError("its settings were changed while it counted.")
            self.sleep_unless_stopped(0)
            sample = self._sample(sample_s)
            # The counts take several requests, and a new sample may have come between them.
            if self._sample_id() == seen:
                samples.append(sample)
                misses = 0
            elif (misses := misses + 1) > 4:
                return None
        return sum(samples[1:], samples[0])

    def close(self) -> None:
        self._link.close()

    def _model(self) -> str:
        for _ in range(2):
            self._link.discard()
            self._link.write(b"*IDN?")
            deadline = time.perf_counter() + 1
            while time.perf_counter() < deadline:
                self._link.fill()
                if found := re.search(rb"Abacus (AB[12][059]0[248])", self._link.buffer):
                    return found[1].decode()
        said = self._link.buffer[:40].strip()
        raise DeviceError(f"it answers {said!r}, so it is not an Abacus that labctl knows." if said else SILENT)

    def _sample_id(self) -> int:
        return self._read(30 if self._width == 2 else 83)[0]

    def _next_sample(self, seen: int, sample_s: float) -> int:
        deadline = time.perf_counter() + sample_s + 2
        while (now := self._sample_id()) == seen:
            if time.perf_counter() > deadline:
                raise DeviceError("it has stopped taking samples. Switch it off and on.")
            self.sleep_unless_stopped(0.005)
        return now

    def _sample(self, seconds: float) -> Reading:
        if self._width == 2:
            words = self._read(24, 6)
            a, b, pairs = (low | high << 16 for low, high in zip(words[::2], words[1::2], strict=True))
            return Reading(pairs, seconds, a, b)
        # A channel's singles are followed by its coincidences with each later channel.
        inputs, last = self._inputs, max(self._inputs.values())
        rows = {channel: self._read(9 * channel, last - channel + 1) for channel in sorted(inputs.values())}
        counts = {}
        for pair in self._driver.detector_pairs():
            low, high = sorted(inputs[detector] for detector in pair.split("-"))
            counts[pair] = rows[low][high - low]
        return Reading.of(seconds, counts, {detector: rows[channel][0] for detector, channel in inputs.items()})

    def _set_time(self, name: str, nanoseconds: int) -> None:
        """Write a setting only if it differs, since a change restarts the gate."""
        address, values = {"gate": 80, "window": 81}[name], [time_code(nanoseconds)]
        if self._width == 2:
            address, values = ({"gate": 16, "window": 20}[name], [nanoseconds // 1000**n % 1000 for n in range(4)])
        for _ in range(3):
            if self._read(address, len(values)) == values:
                return
            for offset, value in enumerate(values):
                self._link.write(self._request(_WRITE, address + offset, value))
        raise DeviceError(f"it does not accept a {name} of {nanoseconds} ns.")

    def _request(self, command: int, address: int, value: int) -> bytes:
        return bytes([0x02, command, address]) + value.to_bytes(self._width) + b"\x04"

    def _read(self, address: int, registers: int = 1) -> list[int]:
        size, heard = registers * (1 + self._width), False
        # The register addresses in the reply tell it from a late answer to another question.
        cells = b"".join(re.escape(bytes([address + n])) + b"(.{%d})" % self._width for n in range(registers))
        pattern = re.compile(re.escape(bytes([0x7E, size])) + cells + b".", re.DOTALL)
        for _ in range(5):
            self._link.discard()
            self._link.write(self._request(_READ, address, registers if registers > 1 else 0))
            deadline, reply = time.perf_counter() + 0.5, None
            while not reply and time.perf_counter() < deadline:
                heard |= self._link.fill()
                reply = pattern.search(self._link.buffer)
            if reply and sum(reply[0][2:]) % 256 == 0xFF:
                return [int.from_bytes(value) for value in reply.groups()]
        raise DeviceError("its replies keep failing their checksum. Check its cable." if heard else SILENT)
