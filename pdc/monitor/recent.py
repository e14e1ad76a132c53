"""The last minutes of every signal, in memory."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdc.monitor.signals import Signals
from protocol.c37118.slots import SECOND
from protocol.kernels import Integers, Singles

MAX_SECONDS = 600
MAX_BYTES = 300 * 2**20
"""A minute of 1,000 PMUs."""
_BLOCK_BYTES, _BLOCK_ROWS = 4 * 2**20, 1024
_LEAP = 2 * SECOND


@dataclass
class _Block:
    signals: Signals
    time: Integers
    table: Singles
    rows: int = 0


class Recent:
    def __init__(self) -> None:
        self._blocks: deque[_Block] = deque()
        self._size = 0

    @property
    def span(self) -> tuple[int, int] | None:
        """The times of the first frame and the last."""
        if not self._blocks:
            return None
        return int(self._blocks[0].time[0]), int(self._blocks[-1].time[self._blocks[-1].rows - 1])

    def add(self, signals: Signals, time: Integers, table: Singles) -> None:
        blocks = self._blocks
        for now, row in zip(time.tolist(), table, strict=True):
            if (span := self.span) and now < span[1] - _LEAP:  # The time reference went back.
                blocks.clear()
                self._size = 0
            if not blocks or blocks[-1].signals is not signals or blocks[-1].rows == len(blocks[-1].time):
                rows = min(max(_BLOCK_BYTES // row.nbytes, 1), _BLOCK_ROWS)
                blocks.append(_Block(signals, np.empty(rows, np.int64), np.empty((rows, len(row)), np.float32)))
                self._size += blocks[-1].table.nbytes
            block = blocks[-1]
            block.time[block.rows], block.table[block.rows] = now, row
            block.rows += 1
            while len(blocks) > 1 and (self._size > MAX_BYTES or blocks[1].time[0] < now - MAX_SECONDS * SECOND):
                self._size -= blocks.popleft().table.nbytes

    def between(self, start: int, end: int) -> Iterator[tuple[Signals, Integers, Singles]]:
        """Views that later frames leave alone, so that another thread may read them."""
        for block in self._blocks:
            time = block.time[: block.rows]
            if time[0] < end + _LEAP and time[-1] >= start - _LEAP:
                rows = np.flatnonzero((time >= start) & (time < end))
                if len(rows):
                    yield block.signals, time[rows[0] : rows[-1] + 1], block.table[rows[0] : rows[-1] + 1]
