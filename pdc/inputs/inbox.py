"""Where sockets leave their bytes, for the ingest kernel to take in bulk.

A socket's callback only appends. The kernel runs when enough reads have come to complete the next
slot, and otherwise ``LONGEST_HOLD`` after the first; so it runs a few times a slot, however many
PMUs there are. What it cannot file goes back to the link, in order.
"""

import asyncio
import time
from collections.abc import Callable

import numpy as np

from pdc.alignment.store import Store
from pdc.alignment.tables import CLOSED, ROUTE
from protocol.kernels import Table, grown
from protocol.transport.link import Link
from protocol.transport.stream import Writer

LONGEST_HOLD = 0.002
MAX_READS = 8192


class Inbox:
    """``on_drained`` hears the time, and returns how many reads the next slot needs, or 0 to leave it to the timer."""

    def __init__(self, store: Store, on_drained: Callable[[int], int]) -> None:
        self.routes: Table = np.zeros(0, ROUTE)
        self.now = 0
        """The arrival time of the bytes that are being drained."""
        self.draining = False
        self.counted = False
        """Whether this drain came of counting the reads, rather than of a timer."""
        self._store = store
        self._on_drained = on_drained
        self._links: list[Link | None] = []
        self._free: list[int] = []
        self._reads: list[bytes] = []
        self._read_routes: list[int] = []
        self._enough = 1  # reads at which to call `_reached`
        self._needed = 1
        self._timer: asyncio.TimerHandle | None = None

    def open(self, link: Link) -> tuple[int, Writer]:
        """A route, closed at first, and the callback for the link's bytes."""
        if self._free and not (self._reads or self.draining):
            route = self._free.pop()
        else:
            route = len(self._links)
            self._links.append(None)
            self.routes = grown(self.routes, len(self._links))
        self._links[route] = link
        self.routes[route] = CLOSED, 0, 0
        reads, add_read, add_route = self._reads, self._reads.append, self._read_routes.append

        def intake(data: bytes) -> None:
            add_read(data)
            add_route(route)
            if len(reads) >= self._enough:
                self._reached()

        return route, intake

    def close(self, route: int) -> None:
        self._links[route] = None
        self.routes["source"][route] = CLOSED
        self._free.append(route)

    def drain(self) -> None:
        if self.draining:
            return
        if self._timer:
            self._timer.cancel()
            self._timer = None
        self.now, self.draining = time.monotonic_ns(), True
        try:
            if self._reads:
                self._file()
            self._needed = self._on_drained(self.now) or MAX_READS
        finally:
            self._enough, self.draining = 1, False

    def _reached(self) -> None:
        if len(self._reads) >= min(self._needed, MAX_READS):
            self.counted = True
            self.drain()
            self.counted = False
        else:
            self._enough = min(self._needed, MAX_READS)
            self._timer = asyncio.get_running_loop().call_later(LONGEST_HOLD, self.drain)

    def _file(self) -> None:
        reads = self._reads.copy()
        chunks = np.array([self._read_routes, list(map(len, reads))], np.int64)
        self._reads.clear()
        self._read_routes.clear()
        if self._store.ingest(b"".join(reads), chunks, self.routes, self.now):
            for number in np.flatnonzero(chunks[1]).tolist():
                route, left = chunks[:, number].tolist()
                if link := self._links[route]:
                    link.process(reads[number][-left:])
