"""One array that holds every source's ring, so that a kernel can reach them all."""

import numpy as np

from protocol.kernels import Bytes, Integers


class Arena:
    """Regions of 64-bit words, by key. Making room moves them, so read ``start`` again after ``allocate``."""

    def __init__(self) -> None:
        self.words: Integers = np.zeros(1024, np.int64)
        self.regions: dict[int, slice] = {}
        self.used = 0
        self._top = 0

    @property
    def bytes(self) -> Bytes:
        return self.words.view(np.uint8)

    def allocate(self, key: int, size: int) -> bool:
        """Give a key a region of zeros. Returns whether the other regions moved."""
        self.free(key)
        moved = self._top + size > len(self.words)
        if moved:
            # Pages that are never written cost nothing, so growing generously keeps the copies rare.
            old, self.words, self._top = self.words, np.zeros(4 * (self.used + size), np.int64), 0
            for other, region in self.regions.items():
                self.regions[other] = self._take(region.stop - region.start)
                self.words[self.regions[other]] = old[region]
        self.regions[key] = self._take(size)
        self.used += size
        return moved

    def free(self, key: int) -> None:
        if region := self.regions.pop(key, None):
            self.used -= region.stop - region.start

    def _take(self, size: int) -> slice:
        self._top += size
        return slice(self._top - size, self._top)
