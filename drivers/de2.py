"""The Altera DE2 coincidence unit of teaching labs. It takes no commands, and sends a frame every 0.1 s.

counter: {driver: de2, port: COM1, counters: [1, 2, 5]}
counter: {driver: de2, port: COM1, counters: [1, 2, 5], more_counters: {A2: 3, B2: 4, A2-B: 6, A-B2: 7, A2-B2: 8}}
"""

from typing import Annotated, Self

from pydantic import Field, model_validator

from labctl.bench import Context, Counter, CounterDriver, Reading
from labctl.bench.readings import DETECTORS, PAIRS
from labctl.errors import DeviceError, suggest
from labctl.files.yamlfile import KeyProblem

from .link import SILENT, Link, OnSerialPort, port_of

_FRAME_S = 0.1
_IN_TRANSIT_S = 0.15  # A frame takes 21 ms on the wire, and a USB adapter on a busy PC can hold it for longer.


_Slot = Annotated[int, Field(ge=1, le=8)]


class De2(OnSerialPort, CounterDriver):
    counters: tuple[_Slot, _Slot, _Slot] = (1, 2, 5)  # singles A, singles B, coincidences

    more_counters: dict[str, _Slot] = Field(default_factory=dict)  # those of second detectors, and of their pairs

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in self.more_counters:
            if name not in (allowed := (*DETECTORS[2:], *PAIRS[1:])):
                raise KeyProblem(f"unknown key. {suggest(name, allowed)}", "more_counters", name)
        if self.more_counters and len(set(self.slots.values())) < len(self.slots):
            raise KeyProblem("each name needs a counter of its own.", "more_counters")
        paired = {detector for pair in self.detector_pairs() for detector in pair.split("-")}
        if odd := sorted(paired ^ (self.slots.keys() & set(DETECTORS))):
            raise KeyProblem(
                f"{odd[0]} needs a counter for its singles, and one for each of its pairs.", "more_counters"
            )
        return self

    @property
    def slots(self) -> dict[str, int]:
        return dict(zip(("A", "B", "A-B"), self.counters, strict=True)) | self.more_counters

    def detector_pairs(self) -> tuple[str, ...]:
        return tuple(pair for pair in PAIRS if pair in self.slots)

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
        self._link, self._driver = Link(port_of(driver), context, 19200), driver
        with self._link.connecting():
            self.gate(_FRAME_S)

    def gate(self, seconds: float) -> Reading:
        self.sleep_unless_stopped(_IN_TRANSIT_S)
        self._link.discard()
        # The first frame to end from now on was counted partly before this call.
        if next(self._link.pieces(b"\xff", 2), None) is None:
            raise self._failure()
        frames = [self._frame() for _ in range(max(round(seconds / _FRAME_S), 1))]
        return sum(frames[1:], frames[0])

    def close(self) -> None:
        self._link.close()

    def _frame(self) -> Reading:
        self.sleep_unless_stopped(0)
        for piece in self._link.pieces(b"\xff", 2):
            if counts := decode(piece):
                named = {name: counts[slot - 1] for name, slot in self._driver.slots.items()}
                return Reading.of(_FRAME_S, {pair: named[pair] for pair in self._driver.detector_pairs()}, named)
        raise self._failure()

    def _failure(self) -> DeviceError:
        talking = self._link.buffer or any(self._link.fill() for _ in range(10))
        return DeviceError("what it sends are not DE2 frames. Check the port." if talking else SILENT)
