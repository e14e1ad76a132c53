"""The last few seconds of one PMU's samples, by their numbers."""

import numpy as np

from protocol.kernels import Integers, Singles


class Tape:
    """What it never had, or has no longer, reads as NaN."""

    def __init__(self, channels: int, length: int) -> None:
        self._ring = np.full((channels, length), np.nan, np.float32)
        self.start = self.end = 0
        """It holds the samples from number ``start`` to the one before ``end``."""

    def append(self, first: int, samples: np.ndarray) -> None:
        """``samples`` has a row for each of the first channels. After a gap or a step back, it starts afresh."""
        length, end = self._ring.shape[1], first + samples.shape[1]
        self.start, self.end = max(self.start if first == self.end else first, end - length), end
        kept = samples[:, -length:]
        self._ring[: len(kept), np.arange(end - kept.shape[1], end) % length] = kept

    def cut(self, start: int, end: int) -> Singles:
        numbers = np.arange(start, end)
        samples = self._ring[:, numbers % self._ring.shape[1]]
        samples[:, (numbers < self.start) | (numbers >= self.end)] = np.nan
        return samples

    def read(self, rows: Integers, out: Singles, end: int, count: int) -> None:
        """A ``Read`` for the watch of a PMU whose samples arrive in blocks."""
        out[0] = self.cut(end - out.shape[2], end)
