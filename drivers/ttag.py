"""A ttag buffer, which another program fills from a tagger such as the UQD Logic16.

    counter: {driver: ttag, buffer: 0, channels: [0, 1], window_ns: 1}

Channels count from 0. The thresholds are set in the program that fills the buffer.
"""

import time
from collections.abc import Generator, Sequence

from pydantic import Field

from labctl.bench import Context, Counter
from labctl.errors import DeviceError

from .tagging import StreamCounter, Tagger, Tags
from .ttagbuffer import Buffer

_MOST_TAGS = 1 << 20  # copied at a time
_PATIENCE_S = 3.0


class Ttag(Tagger):
    needs_desktop = True  # The name of its shared memory has no Global\ prefix.
    incidental = frozenset({"buffer", "latency_s"})

    channels: tuple[int, int] = (0, 1)
    buffer: int = Field(default=0, ge=0, le=99)
    latency_s: float = Field(default=1.0, ge=0, le=60)  # the longest that a tag takes to reach the buffer

    @property
    def possible_channels(self) -> Sequence[int]:
        return range(255)

    @property
    def where(self) -> str:
        return f"ttag buffer {self.buffer}"

    def overhead_s(self, dwell_s: float) -> float:
        return self.latency_s

    def open(self, context: Context) -> Counter:
        return TtagCounter(self)


class TtagCounter(StreamCounter):
    def __init__(self, driver: Ttag) -> None:
        super().__init__(driver)
        self._buffer, self._latency_s = Buffer(driver.buffer), driver.latency_s
        try:
            self.tick_ns = 1e9 * self._buffer.tick_s
            if not self.tick_ns > 0:
                raise DeviceError("its resolution is not set. Start the program that fills it.")
            if (highest := max(driver.inputs.values())) >= self._buffer.channels:
                raise DeviceError(f"it has no channel {highest}. They count from 0.")
            self.identity = f"ttag buffer with {self._buffer.channels} channels"
            self._buffer.ask_for_tags()
        except BaseException:
            self.close()
            raise

    def tags(self, seconds: float) -> Generator[Tags, None, None]:
        # The buffer's own functions look back in time. Here a gate opens at a tag that was certainly made after now.
        began = heard_at = time.perf_counter()
        self.sleep_unless_stopped(self._latency_s)
        at, ends = self._buffer.written, None
        while True:
            if (upto := min(self._buffer.written, at + _MOST_TAGS)) == at:
                if time.perf_counter() - heard_at > self._latency_s + _PATIENCE_S:
                    raise DeviceError("no tags come, not even dark counts. Check the program that fills it.")
                self.sleep_unless_stopped(0.005)
                continue
            times, channels = self._buffer.copy(at, upto)
            if ends is None:  # That tag only opens the gate.
                ends, times, channels = times[0] + round(seconds * 1e9 / self.tick_ns), times[1:], channels[1:]
            at, heard_at, inside = upto, time.perf_counter(), times < ends
            yield times[inside], channels[inside]
            if not inside.all():
                break
        if time.perf_counter() - began < seconds:
            raise DeviceError("it gave tags from before the move, so the point is spoilt. Raise latency_s.")

    def close(self) -> None:
        self._buffer.close()
