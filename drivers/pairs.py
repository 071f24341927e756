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
        self._span = reach + max(delays) - min(delays)  # No pair's tags lie further apart as they come.
        # Two tags that are near each other have a code: the earlier one's detector × size + the later one's.
        earlier, later = np.divmod(np.arange(self._size**2), self._size)
        self._shift = np.take(delays, later) - np.take(delays, earlier)  # what the delays add to their gap
        self._sign = np.where(earlier < later, 1, -1)  # A histogram is of the second detector's time less the first's.
        self._tail = np.zeros(0, np.int64), np.zeros(0, np.uint8)
        self._counts = np.zeros((self._size, self._size, self._bins), np.int64)  # by code and bin
        self.singles = [0] * self._size

    @property
    def bin_middles(self) -> NDArray[Any]:
        return np.arange(self._bins) * self._bin_width - self._reach + (self._bin_width - 1) / 2

    def histogram(self, first: int, second: int) -> NDArray[Any]:
        """Return the pairs by how much later the second detector fired. ``first`` is the one listed earlier."""
        return np.asarray(self._counts[first, second] + self._counts[second, first])

    def add(self, times: NDArray[np.int64], channels: NDArray[np.uint8]) -> None:
        for at in range(0, len(times), _BLOCK):
            self._add_block(*self._of_detectors(times[at : at + _BLOCK], channels[at : at + _BLOCK]))

    def _of_detectors(
        self, times: NDArray[np.int64], channels: NDArray[np.uint8]
    ) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """Count the singles, and return the detectors' own tags with each one's number in place of its channel."""
        detectors, is_used = np.zeros(len(channels), np.uint8), np.zeros(len(channels), bool)
        for number, channel in enumerate(self._channels):
            is_its = channels == channel
            self.singles[number] += int(np.count_nonzero(is_its))
            detectors += is_its * np.uint8(number)
            is_used |= is_its
        return (times, detectors) if is_used.all() else (times[is_used], detectors[is_used])

    def _add_block(self, times: NDArray[np.int64], detectors: NDArray[np.uint8]) -> None:
        if not len(times):
            return
        self._count(*self._tail, sign=-1)  # The pairs among the last tags are about to be found again.
        times, detectors = np.concatenate([self._tail[0], times]), np.concatenate([self._tail[1], detectors])
        if (times[1:] < times[:-1]).any():
            if (np.maximum.accumulate(times) - times).max() > self._disorder:
                raise DeviceError(
                    "its times ran backwards, so tags were lost or left from before. The point is spoilt."
                )
            order = times.argsort(kind="stable")
            times, detectors = times[order], detectors[order]
        self._count(times, detectors, sign=1)
        kept = times.searchsorted(times[-1] - self._span - self._disorder)
        self._tail = times[kept:].copy(), detectors[kept:].copy()

    def _count(self, times: NDArray[np.int64], detectors: NDArray[np.uint8], sign: int) -> None:
        """Look at each tag's next neighbour, then at the one after, for as long as any is near enough."""
        gaps = np.diff(times)
        is_near = gaps <= self._span
        early = np.flatnonzero(is_near)
        for ahead in range(1, _MOST_WITHIN_REACH):
            if not len(early):
                return
            codes = detectors.take(early) * np.uint8(self._size) + detectors[ahead:].take(early)
            apart = gaps.take(early) if ahead == 1 else times[ahead:].take(early) - times.take(early)
            np.add.at(self._counts.reshape(-1), self._cells(codes.astype(np.intp), apart), sign)
            # A tag can reach one further only if the tag after it is on the list too.
            if ahead == 1:
                early = np.flatnonzero(is_near[:-1] & is_near[1:])  # the same as below, but quicker for many
            else:
                early = early[:-1][early[1:] == early[:-1] + 1]
            early = early[times[ahead + 1 :].take(early) - times.take(early) <= self._span]
        raise DeviceError(f"over {_MOST_WITHIN_REACH} tags fall in one window. Check the thresholds and window_ns.")

    def _cells(self, codes: NDArray[Any], apart: NDArray[np.int64]) -> NDArray[Any]:
        """Return the place in the counts of each two tags that are a pair."""
        if self._span > self._reach:
            apart = apart + self._shift.take(codes)
            is_pair = np.abs(apart) <= self._reach
            if not is_pair.all():
                codes, apart = codes[is_pair], apart[is_pair]
        if self._bins == 1:
            return codes
        return np.asarray(codes * self._bins + (apart * self._sign.take(codes) + self._reach) // self._bin_width)
