"""The fleet's latest frame, and how complete each PMU has been."""

from collections import deque

import numpy as np

from protocol.batches.shapes import rows_of
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.formats.cells import absent_pmus
from protocol.kernels import Integers

PRESENCE_SECONDS = 60


class Latest:
    """Follows the batches of one layout."""

    def __init__(self) -> None:
        self.frame: Batch | None = None
        """The frame to show: the last of the past second to have the most PMUs, so that slow ones are in it."""
        self._count = 0
        self._seconds: deque[tuple[int, Integers]] = deque(maxlen=PRESENCE_SECONDS)

    def add(self, batch: Batch) -> None:
        present = ~absent_pmus(batch.values.stat, batch.values.frequency)
        for row, (time, here) in enumerate(zip(batch.time.tolist(), present, strict=True)):
            if not self._seconds or self._seconds[-1][0] != time // SECOND:
                self._seconds.append((time // SECOND, np.zeros(len(here) + 1, np.int64)))
            counts = self._seconds[-1][1]
            counts[:-1] += here
            counts[-1] += 1
            count = int(here.sum())
            if not self.frame or count >= self._count or abs(time - self.frame.time[0]) >= SECOND:
                self.frame, self._count = rows_of(batch, slice(row, row + 1)), count

    def presence(self) -> list[float]:
        """For each PMU, the share of the last minute's slots that it was in."""
        counts = np.sum([counts for _, counts in self._seconds], axis=0)
        return list((counts[:-1] / counts[-1]).tolist()) if self._seconds else []
