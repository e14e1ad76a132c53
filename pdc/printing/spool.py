"""Frames on their way to a writer, which has a thread of its own so that a full pipe holds up nothing else."""

import asyncio
import os
import threading
import time
from collections import deque
from contextlib import AbstractContextManager, nullcontext, suppress

from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.command import process
from protocol.command.stderr import whole_lines
from protocol.errors import PhasornetError
from protocol.formats.writers.base import Writer
from protocol.log import log

MAX_QUEUED_BYTES = 256 * 2**20
"""About 25 s of 1,000 PMUs. Past it the oldest frames are dropped, and counted."""
STALL = 2.0
"""Seconds in which nothing is written, after which ``close`` gives up."""
GRACE = 5.0
"""Seconds after which ``close`` gives up on a reader that is merely slow."""
ENDING = 60.0
"""Further seconds for a file that cannot be read until it is finished."""
_OVERHEAD = 1500  # bytes of Python objects around a batch
_FLUSH_BYTES = 2**16

_Item = Batch | StreamConfig


class Spool:
    """A bounded queue before a writer. Only its thread touches the file, since opening and closing can wait too."""

    def __init__(self, output: AbstractContextManager[Writer], *, is_stdout: bool) -> None:
        self.writer: Writer | None = None
        self.opened, self.ended = asyncio.Event(), asyncio.Event()
        self.error: Exception | None = None
        self.unwritten = 0
        """Frames that were dropped, are waiting, or are not yet flushed."""
        self._loop = asyncio.get_running_loop()
        self._turn = whole_lines if is_stdout and _shares_the_log() else nullcontext()
        self._changed = threading.Condition()
        self._items: deque[_Item] = deque()
        self._size = 0
        self._is_closing = False
        self._thread = threading.Thread(target=self._run, args=(output,), name="output", daemon=True)
        self._thread.start()

    def has_room(self) -> bool:
        """Whether to read on from a broker, which can keep the rest."""
        return self._size < MAX_QUEUED_BYTES // 64

    def put(self, item: _Item) -> None:
        """Queue frames, or a configuration to declare."""
        with self._changed:
            self._items.append(item)
            self._size += _size(item)
            self.unwritten += _frames(item)
            while self._size > MAX_QUEUED_BYTES:
                self._size -= _size(self._items.popleft())
                log.warning("%s is read too slowly, so the oldest frames are being dropped", "the output")
            self._changed.notify()

    def close(self) -> None:
        """Write what is waiting, unless that takes too long."""
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        deadline, before = time.monotonic() + GRACE, None
        while self._thread.is_alive() and self.unwritten != before and (left := deadline - time.monotonic()) > 0:
            before = self.unwritten
            self._thread.join(min(STALL, left))
        if self.writer and self.writer.has_ending:  # Without its end, all of the file would be lost.
            self._thread.join(ENDING)
            if self._thread.is_alive():
                self.error = PhasornetError(
                    f"{self.writer.path} was not finished in {ENDING:g} s, and may be unreadable"
                )
        with self._changed:
            self._items.clear()
        self._thread.join(0.1)
        process.output_is_stuck |= self._thread.is_alive()

    def _run(self, output: AbstractContextManager[Writer]) -> None:
        try:
            with output as self.writer:
                self._set(self.opened)
                while items := self._take():
                    self._write(self.writer, items)
        except Exception as error:
            self.error = error
        self._set(self.ended)

    def _take(self) -> list[_Item]:
        """Enough for one flush, or nothing at the end."""
        items, size = [], 0
        with self._changed:
            self._changed.wait_for(lambda: self._items or self._is_closing)
            while self._items and size < _FLUSH_BYTES:
                items.append(self._items.popleft())
                size += _size(items[-1])
            self._size -= size
        return items

    def _write(self, writer: Writer, items: list[_Item]) -> None:
        with self._turn:
            for item in items:
                if isinstance(item, StreamConfig):
                    writer.declare(item)
                else:
                    writer.write(item)
            writer.flush()
        with self._changed:
            self.unwritten -= sum(map(_frames, items))

    def _set(self, event: asyncio.Event) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(event.set)


def _frames(item: _Item) -> int:
    return 0 if isinstance(item, StreamConfig) else len(item.time)


def _size(item: _Item) -> int:
    config = item if isinstance(item, StreamConfig) else item.config
    return _OVERHEAD + 2 * config.data_size * max(_frames(item), 1)


def _shares_the_log() -> bool:
    """As after ``2>&1``."""
    return os.path.sameopenfile(1, 2)
