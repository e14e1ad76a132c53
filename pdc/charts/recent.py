"""The last minutes of every signal, in memory."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from pdc.charts.feeds import Feed
from protocol.c37118.slots import SECOND
from protocol.kernels import Integers, Singles

MAX_SECONDS = 600
MAX_BYTES = 300 * 2**20
"""A minute of 1,000 PMUs."""
_BLOCK_BYTES, _BLOCK_ROWS = 4 * 2**20, 1024
_LEAP = 2 * SECOND


@dataclass
class _Block:
    feed: Feed
    time: Integers
    table: Singles
    rows: int = 0

    @property
    def last(self) -> int:
        return int(self.time[self.rows - 1])


class Recent:
    """Blocks of rows, in a queue for each feed. The whole feed sets the span, and the others are trimmed to it."""

    def __init__(self) -> None:
        self._whole: deque[_Block] = deque()
        self._further: dict[int, deque[_Block]] = {}  # by rate

    @property
    def span(self) -> tuple[int, int] | None:
        """The times of the first frame and the last."""
        return (int(self._whole[0].time[0]), self._whole[-1].last) if self._whole else None

    def add(self, feed: Feed, time: Integers, table: Singles) -> None:
        blocks = self._whole if feed.is_whole else self._further.setdefault(feed.signals.config.rate, deque())
        for now, row in zip(time.tolist(), table, strict=True):
            if blocks and now < blocks[-1].last - _LEAP:  # The time reference went back.
                for each in (blocks, *(self._further.values() if feed.is_whole else ())):
                    each.clear()
            if not blocks or blocks[-1].feed is not feed or blocks[-1].rows == len(blocks[-1].time):
                rows = min(max(_BLOCK_BYTES // row.nbytes, 1), _BLOCK_ROWS)
                blocks.append(_Block(feed, np.empty(rows, np.int64), np.empty((rows, len(row)), np.float32)))
            block = blocks[-1]
            block.time[block.rows], block.table[block.rows] = now, row
            block.rows += 1
        self._trim()

    def between(self, start: int, end: int) -> Iterator[tuple[Feed, Integers, Singles]]:
        """Views that later frames leave alone, so that another thread may read them."""
        for block in chain(self._whole, *self._further.values()):
            time = block.time[: block.rows]
            if time[0] < end + _LEAP and time[-1] >= start - _LEAP:
                rows = np.flatnonzero((time >= start) & (time < end))
                if len(rows):
                    yield block.feed, time[rows[0] : rows[-1] + 1], block.table[rows[0] : rows[-1] + 1]

    def _trim(self) -> None:
        whole, size = self._whole, sum(block.table.nbytes for block in chain(self._whole, *self._further.values()))
        while len(whole) > 1 and (size > MAX_BYTES or whole[1].time[0] < whole[-1].last - MAX_SECONDS * SECOND):
            size -= whole.popleft().table.nbytes
            for blocks in self._further.values():
                while blocks and blocks[0].last < whole[0].time[0]:
                    size -= blocks.popleft().table.nbytes
