"""The last minutes of every signal, in memory."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from pdc.charts.frames import Frames
from pdc.charts.moment import WINDOW, Attendance
from protocol.c37118.slots import SECOND

MAX_SECONDS = 600
MAX_BYTES = 320 * 2**20
"""A minute of 1,000 PMUs."""
MAX_BYTES_BESIDE_ARCHIVE = 40 * 2**20
"""Seven seconds of 1,000 PMUs. What is older is then read from the archive."""
_LEAST = 5 * SECOND  # of a larger fleet, so that the archive has had time to sync what is older
_BLOCK_BYTES, _BLOCK_ROWS = 4 * 2**20, 1024
_LEAP = 2 * SECOND


@dataclass
class _Block:
    frames: Frames
    size: int
    rows: int = 0

    @classmethod
    def like(cls, frames: Frames) -> "_Block":
        size = sum(array[:1].nbytes for array in frames.arrays)
        rows = min(max(_BLOCK_BYTES // size, 1), _BLOCK_ROWS)
        arrays = (np.empty((rows, *array.shape[1:]), array.dtype) for array in frames.arrays)
        return cls(Frames(frames.feed, *arrays), rows * size)

    @property
    def first(self) -> int:
        return int(self.frames.time[0])

    @property
    def last(self) -> int:
        return int(self.frames.time[self.rows - 1])


class Recent:
    """Blocks of rows, in a queue for each feed. The whole feed sets the span, and the others are trimmed to it."""

    def __init__(self, *, has_archive: bool = False) -> None:
        self._has_archive = has_archive
        self._attendance: deque[Attendance] = deque()  # of the last blocks that were dropped
        self._whole: deque[_Block] = deque()
        self._further: dict[int, deque[_Block]] = {}  # by rate

    @property
    def span(self) -> tuple[int, int] | None:
        """The times of the first frame and the last."""
        return (self._whole[0].first, self._whole[-1].last) if self._whole else None

    def add(self, frames: Frames) -> None:
        times = frames.time.tolist()
        leaps = [row for row, (before, now) in enumerate(pairwise(times), 1) if now < before - _LEAP]
        for first, end in pairwise([0, *leaps, len(times)]):
            while first < end:
                block = self._block_for(frames, times[first])
                count = min(end - first, len(block.frames.time) - block.rows)
                for kept, array in zip(block.frames.arrays, frames.arrays, strict=True):
                    kept[block.rows : block.rows + count] = array[first : first + count]
                block.rows += count
                first += count
        self._trim()

    def between(self, start: int, end: int) -> Iterator[Frames]:
        """Views that later frames leave alone, so that another thread may read them."""
        for block in chain(self._whole, *self._further.values()):
            if block.first < end + _LEAP and block.last >= start - _LEAP:
                time = block.frames.time[: block.rows]
                if len(rows := np.flatnonzero((time >= start) & (time < end))):
                    yield block.frames.rows(slice(rows[0], rows[-1] + 1))

    def attendance(self, start: int) -> Iterator[Attendance]:
        """Who was present in the frames that are no longer held, from this time on. It goes back by the ``WINDOW``."""
        for feed, time, present in self._attendance:
            if (first := np.searchsorted(time, start)) < len(time):
                yield Attendance(feed, time[first:], present[first:])

    def _block_for(self, frames: Frames, now: int) -> _Block:
        """The one that has room for a frame of this time."""
        feed = frames.feed
        blocks = self._whole if feed.is_whole else self._further.setdefault(feed.signals.config.rate, deque())
        if blocks and now < blocks[-1].last - _LEAP:  # The time reference went back.
            self._attendance.clear()
            for each in (blocks, *(self._further.values() if feed.is_whole else ())):
                each.clear()
        if not blocks or blocks[-1].frames.feed is not feed or blocks[-1].rows == len(blocks[-1].frames.time):
            blocks.append(_Block.like(frames))
        return blocks[-1]

    def _trim(self) -> None:
        whole, size = self._whole, sum(block.size for block in chain(self._whole, *self._further.values()))
        while len(whole) > 1 and self._is_too_much(size, whole[-1].last - whole[1].first):
            size -= self._drop(whole)
            for blocks in self._further.values():
                while blocks and blocks[0].last < whole[0].first:
                    size -= self._drop(blocks)
            while self._attendance and self._attendance[0].time[-1] < whole[0].first - WINDOW:
                self._attendance.popleft()

    def _is_too_much(self, size: int, span_left: int) -> bool:
        """``span_left`` is what would be left without the oldest block."""
        is_archived = self._has_archive and span_left >= _LEAST
        return size > (MAX_BYTES_BESIDE_ARCHIVE if is_archived else MAX_BYTES) or span_left > MAX_SECONDS * SECOND

    def _drop(self, blocks: deque[_Block]) -> int:
        """Drop the oldest, and return its size."""
        block = blocks.popleft()
        frames = block.frames.rows(slice(block.rows))
        self._attendance.append(Attendance(frames.feed, frames.time.copy(), frames.present.copy()))
        return block.size
