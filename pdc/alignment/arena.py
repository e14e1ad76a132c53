"""One array that holds every source's ring, so that a kernel can reach them all."""

from contextlib import suppress

import numpy as np

from protocol.kernels import Bytes, Integers

_SMALLEST = 1024  # words
_WORTH_FREEING = 2**17


class Arena:
    """Regions of 64-bit words, by key. ``allocate`` and ``shrink`` may move them all, and say if they did."""

    def __init__(self) -> None:
        self.words = np.zeros(_SMALLEST, np.int64)
        self.regions: dict[int, slice] = {}
        self.used = 0
        self._top = 0

    @property
    def bytes(self) -> Bytes:
        return self.words.view(np.uint8)

    def allocate(self, key: int, size: int) -> bool:
        """Give a key a region of zeros. After a MemoryError, everything is as it was."""
        words = _room_for(self.used + size) if self._top + size > len(self.words) else None
        self.free(key)
        if words is not None:
            self._move_to(words)
        self.regions[key] = self._take(size)
        self.used += size
        return words is not None

    def free(self, key: int) -> None:
        if region := self.regions.pop(key, None):
            self.used -= region.stop - region.start

    def shrink(self) -> bool:
        """Give back the memory of freed regions, once they are the greater part."""
        if self._top - self.used > max(self.used, _WORTH_FREEING):
            with suppress(MemoryError):
                self._move_to(_room_for(self.used))
                return True
        return False

    def _move_to(self, words: Integers) -> None:
        old, self.words, self._top = self.words, words, 0
        for key, region in self.regions.items():
            self.regions[key] = self._take(region.stop - region.start)
            self.words[self.regions[key]] = old[region]

    def _take(self, size: int) -> slice:
        self._top += size
        return slice(self._top - size, self._top)


def _room_for(size: int) -> Integers:
    """Pages that are never written cost nothing, so growing generously keeps the copies rare."""
    try:
        return np.zeros(max(4 * size, _SMALLEST), np.int64)
    except MemoryError:
        return np.zeros(size + size // 8 + 1, np.int64)
