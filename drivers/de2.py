"""The Altera DE2 coincidence unit of teaching labs. It takes no commands, and sends a frame every 0.1 s.

counter: {driver: de2, port: COM1, counters: [1, 2, 5]}
"""

import time
from typing import Annotated

from pydantic import Field

from labctl.bench import Context, Counter, CounterDriver, Reading
from labctl.errors import DeviceError

from .link import SILENT, Link, OnSerialPort, port_of

_FRAME_S = 0.1
_IN_TRANSIT_S = 0.15  # A frame takes 21 ms on the wire, and a USB adapter on a busy PC can hold it for longer.


_Slot = Annotated[int, Field(ge=1, le=8)]


class De2(OnSerialPort, CounterDriver):
    counters: tuple[_Slot, _Slot, _Slot] = (1, 2, 5)  # singles A, singles B, coincidences

    def overhead_s(self, dwell_s: float) -> float:
        return 0.2

    def open(self, context: Context) -> Counter:
        return De2Counter(self, context)


def decode(frame: bytes) -> list[int] | None:
    """Return the eight counts of a frame without its end mark, or None if it is not whole."""
    if len(frame) != 40 or max(frame) > 0x7F:
        return None
    return [sum(byte << 7 * n for n, byte in enumerate(frame[at : at + 5])) for at in range(0, 40, 5)]


class De2Counter(Counter):
    identity = "Altera DE2"

    def __init__(self, driver: De2, context: Context) -> None:
        self._link, self._counters = Link(port_of(driver), context, 19200), driver.counters
        with self._link.connecting():
            self.gate(_FRAME_S)

    def gate(self, seconds: float) -> Reading:
        time.sleep(_IN_TRANSIT_S)
        self._link.discard()
        # The first frame to end from now on was counted partly before this call.
        if next(self._link.pieces(b"\xff", 2), None) is None:
            raise self._failure()
        frames = [self._frame() for _ in range(max(round(seconds / _FRAME_S), 1))]
        return sum(frames[1:], frames[0])

    def close(self) -> None:
        self._link.close()

    def _frame(self) -> Reading:
        for piece in self._link.pieces(b"\xff", 2):
            if counts := decode(piece):
                singles_a, singles_b, pairs = (counts[number - 1] for number in self._counters)
                return Reading(pairs, _FRAME_S, singles_a, singles_b)
        raise self._failure()

    def _failure(self) -> DeviceError:
        talking = self._link.buffer or any(self._link.fill() for _ in range(10))
        return DeviceError("what it sends are not DE2 frames. Check the port." if talking else SILENT)
