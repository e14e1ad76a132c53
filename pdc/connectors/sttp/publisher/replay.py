"""A historical subscription: the archive's values, sent at the pace that the subscriber asks for and can take.

The archive is read in a process of its own. A thread would hold the GIL, and so hold up the live subscribers.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np

from pdc.connectors.sttp.publisher.history import AnswerEnd, HistoryQuery
from pdc.connectors.sttp.publisher.session import Session
from protocol.command.channel import next_message, packed
from protocol.command.child import child
from protocol.errors import describe
from protocol.log import log
from protocol.sttp.measurements import TICKS_PER_SECOND, Measurements
from protocol.system.children import socket_pair
from protocol.transport.tasks import whole_ticks

MAX_REPLAYS = 4
"""At once. Each is a process."""
LONGEST_PAUSE = 2.0
"""Seconds. A longer gap in the archive is not sat through."""
_SPACING = 0.5  # seconds between one subscriber's replays, so that it cannot start processes by the hundred
_GLANCE = 0.25  # seconds between looks at the pace, and the most that a replay catches up by
_READER = "pdc.connectors.sttp.publisher.history_process"


class HistoricalReplay:
    """Feeds a session's active cache from the archive, until the span ends or it is stopped."""

    def __init__(
        self,
        archive: Path,
        session: Session,
        has_room: asyncio.Event,
        counts: Counter[str],
        before: "HistoricalReplay | None",
    ) -> None:
        assert session.active and session.catalogue
        self.delivery = session.active
        self._session = session
        self._has_room = has_room
        self._counts = counts
        self._loop = asyncio.get_running_loop()
        self._due = max(self._loop.time(), before._started + _SPACING if before else 0)
        self._started: float = before._started if before else 0.0
        self._latest: int | None = None
        self._is_stopped = False
        query = HistoryQuery.of(
            archive, self.delivery.subscription, self.delivery.signals, session.catalogue.shared_ids
        )
        self.task = asyncio.ensure_future(self._run(query))

    def stop(self) -> None:
        """Only once, for a second cancellation would interrupt the ending of the process."""
        if not self._is_stopped:
            self._is_stopped = True
            self.task.cancel()

    async def _run(self, query: HistoryQuery) -> None:
        await asyncio.sleep(self._due - self._loop.time())
        self._started = self._loop.time()
        try:
            async with _reading(query) as reader:
                while not isinstance(message := await next_message(reader), AnswerEnd):
                    await self._send(message)
                self._end(message)
        except (EOFError, OSError) as error:
            cause = describe(error) if isinstance(error, OSError) else "its reader has died"
            self._end(AnswerEnd(f"the archive cannot be read: {cause}", has_failed=True))

    def _end(self, outcome: AnswerEnd) -> None:
        if not self._is_stopped:
            self._is_stopped = True
            if outcome.has_failed:
                log.warning("%s: %s", self._session.name, outcome.text)
            self._session.end_replay(*outcome)

    async def _send(self, block: Measurements) -> None:
        instants = np.flatnonzero(np.diff(block.ticks)) + 1 if self._session.pace else np.zeros(0, np.int64)
        for first, end in pairwise([0, *instants.tolist(), len(block.ticks)]):
            await self._wait_for(int(block.ticks[first]))
            await self._has_room.wait()
            self._counts["values"] += self._session.deliver(block.rows(slice(first, end)))

    async def _wait_for(self, ticks: int) -> None:
        """It lets the loop run even if no time need pass. A subscriber that was slow is not then sent a burst."""
        await asyncio.sleep(0)
        latest, self._latest = self._latest, ticks
        if latest is None:
            self._due = self._loop.time()
        elif ticks != latest:
            recorded = min(max((ticks - latest) / TICKS_PER_SECOND, 0), LONGEST_PAUSE)
            while True:  # The pace can change during a long wait.
                due = self._due + (recorded if self._session.pace < 0 else self._session.pace / 1000)
                if (left := due - self._loop.time()) <= 0:
                    break
                await asyncio.sleep(whole_ticks(min(left, _GLANCE)))
            self._due = max(due, self._loop.time() - _GLANCE)


@asynccontextmanager
async def _reading(query: HistoryQuery) -> AsyncIterator[asyncio.StreamReader]:
    """The reader writes to a socket of its own, and so waits whenever we do not read."""
    ours, theirs = socket_pair()
    with theirs:
        reader, writer = await asyncio.open_connection(sock=ours)
        try:
            async with child([_READER], sockets=[theirs]) as process:
                theirs.close()
                try:
                    writer.write(packed(query))
                    yield reader
                finally:
                    process.kill()
        finally:
            writer.transport.abort()
