"""Finding coincidences among time tags, for every tagger that leaves that to the PC.

A pair is any two tags, one from each of two detectors, that lie at most the reach apart once the delays are added.
A tag may be in several pairs, so the accidentals are exactly the two singles rates times the full width.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import DeviceError

_BLOCK = 1 << 16  # tags, few enough to stay in the processor's cache
_MOST_WITHIN_REACH = 1000


class PairFinder:
    """Takes tags in pieces of any size. All times are in the tagger's ticks."""

    def __init__(
        self,
        channels: Sequence[int],
        delays: Sequence[int],
        reach: int,
        bin_width: int | None = None,
        disorder: int = 0,
    ) -> None:
        """A tag may arrive up to ``disorder`` out of turn. By default the whole window is one bin."""
        self._channels, self._size, self._reach, self._disorder = channels, len(channels), reach, disorder
        self._bin_width = bin_width or 2 * reach + 1
        self._bins = 2 * reach // self._bin_width + 1
        self._delays = np.array([*delays, 0], np.int64)
        self._span = reach + max(delays) - min(delays)  # No pair's tags lie further apart as they come.
        self._detector = np.full(256, self._size)  # by channel; one more stands for all the other channels
        self._detector[list(channels)] = range(self._size)
        self._tail = np.zeros(0, np.int64), np.zeros(0, np.uint8)
        self._counts = np.zeros((self._size + 1) ** 2 * self._bins, np.int64)
        self.singles = [0] * self._size

    @property
    def bin_middles(self) -> NDArray[Any]:
        return np.arange(self._bins) * self._bin_width - self._reach + (self._bin_width - 1) / 2

    def histogram(self, first: int, second: int) -> NDArray[Any]:
        """Return the pairs by how much later the second detector fired. ``first`` is the one listed earlier."""
        return np.asarray(self._counts.reshape(self._size + 1, self._size + 1, -1)[first, second])

    def add(self, times: NDArray[np.int64], channels: NDArray[np.uint8]) -> None:
        for at in range(0, len(times), _BLOCK):
            self._add_block(times[at : at + _BLOCK], channels[at : at + _BLOCK])

    def _add_block(self, times: NDArray[np.int64], channels: NDArray[np.uint8]) -> None:
        for number, channel in enumerate(self._channels):
            self.singles[number] += int(np.count_nonzero(channels == channel))
        self._count(*self._tail, sign=-1)  # The pairs among the last block's last tags will be found again.
        times, channels = np.concatenate([self._tail[0], times]), np.concatenate([self._tail[1], channels])
        if (times[1:] < times[:-1]).any():
            if (np.maximum.accumulate(times) - times).max() > self._disorder:
                raise DeviceError(
                    "its times ran backwards, so tags were lost or left from before. The point is spoilt."
                )
            order = times.argsort(kind="stable")
            times, channels = times[order], channels[order]
        self._count(times, channels, sign=1)
        kept = times.searchsorted(times[-1] - self._span - self._disorder)
        self._tail = times[kept:].copy(), channels[kept:].copy()

    def _count(self, times: NDArray[np.int64], channels: NDArray[np.uint8], sign: int) -> None:
        """Look at each tag's next neighbour, then at the one after, for as long as any is near enough."""
        early = np.flatnonzero(np.diff(times) <= self._span)
        for ahead in range(1, _MOST_WITHIN_REACH):
            if not len(early):
                return
            first, second = self._detector[channels[early]], self._detector[channels[early + ahead]]
            later = times[early + ahead] - times[early] + self._delays[second] - self._delays[first]
            later = np.where(first < second, later, -later)
            pair = np.minimum(first, second) * (self._size + 1) + np.maximum(first, second)
            cells = pair * self._bins + (later + self._reach) // self._bin_width
            self._counts += sign * np.bincount(cells[np.abs(later) <= self._reach], minlength=len(self._counts))
            early = early[: early.searchsorted(len(times) - ahead - 1)]
            early = early[times[early + ahead + 1] - times[early] <= self._span]
        raise DeviceError(f"over {_MOST_WITHIN_REACH} tags fall in one window. Check the thresholds and window_ns.")
