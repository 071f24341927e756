"""The ring of tags that KwiatLab's libTTag keeps in shared memory.

It is read directly, since that library's own Python module needs Python 2 and a build of its own.
"""

import ctypes
import mmap
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import DeviceError

from .tagging import Tags

NAME = "TimeTagger{}"
# The memory begins with 56 words of 8 bytes. The times follow, and then the channels.
_CAPACITY, _WRITTEN, _BEING_WRITTEN, _TICK, _READERS, _CHANNELS, _WORDS = 0, 1, 3, 4, 40, 44, 56


class Buffer:
    def __init__(self, number: int) -> None:
        try:
            self._memory = _shared_memory(NAME.format(number))
        except FileNotFoundError:
            raise DeviceError("there is no such buffer. Start the program that fills it.") from None
        # The library asks for 392 bytes less than it uses, and relies on getting whole pages. So must we.
        size = -(-len(self._memory) // mmap.PAGESIZE) * mmap.PAGESIZE
        address = ctypes.addressof(ctypes.c_char.from_buffer(self._memory))
        everything = np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(address))
        self._words, self._is_reader = everything[: 8 * _WORDS].view(np.int64), False
        self._capacity = capacity = int(self._words[_CAPACITY])
        if not 0 < 9 * capacity + 8 * _WORDS <= size or self._words[_TICK + 1 : _READERS].any():
            self._memory.close()
            raise DeviceError("it is not laid out as KwiatLab's libTTag 1.0 does it, or overruns its own memory.")
        self._times = everything[8 * _WORDS :][: 8 * capacity].view(np.int64)
        self._inputs = everything[8 * (_WORDS + capacity) :][:capacity]
        self.tick_s = float(self._words.view(np.float64)[_TICK])
        self.channels = int(everything[8 * _CHANNELS]) + 1

    @property
    def written(self) -> int:
        """How many tags it has taken since it was made."""
        return int(self._words[_WRITTEN])

    def ask_for_tags(self) -> None:
        """The program that fills it runs the tagger only while some reader asks."""
        self._words[_READERS] += 1
        self._is_reader = True

    def copy(self, first: int, end: int) -> Tags:
        tags = self._around(self._times, first, end), self._around(self._inputs, first, end)
        # It is a ring, so they may have been written over even while they were copied.
        if end < first or max(self._words[_BEING_WRITTEN], self.written) - first > self._capacity:
            raise DeviceError("its tags were written over before they were read, so the point is spoilt. Enlarge it.")
        return tags

    def close(self) -> None:
        if self._is_reader and self._words[_READERS]:
            self._words[_READERS] -= 1
        # The arrays must go before the memory that they point at.
        self._is_reader, self._words, self._times, self._inputs = False, *[np.zeros(0, np.int64)] * 3
        self._memory.close()

    def _around(self, ring: NDArray[Any], first: int, end: int) -> NDArray[Any]:
        start, size = first % self._capacity, max(end - first, 0)
        return np.concatenate([ring[start : start + size], ring[: max(start + size - self._capacity, 0)]])


def _shared_memory(name: str) -> mmap.mmap:
    if sys.platform == "win32":
        from multiprocessing.shared_memory import SharedMemory

        existing = SharedMemory(name)  # mmap alone would create one that is missing, and needs to be told the size.
        try:
            return mmap.mmap(-1, existing.size, tagname=name)
        finally:
            existing.close()
    # Here SharedMemory would delete the lab's buffer when Python exits.
    try:
        with Path("/dev/shm", name).open("r+b") as file:
            return mmap.mmap(file.fileno(), 0)
    except PermissionError:
        raise DeviceError("permission denied. Run labctl as the user who runs the program that fills it.") from None
