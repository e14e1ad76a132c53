"""The worker that sends one receiver its notices."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from pdc.events.event import Event
from pdc.events.log import EventLog
from pdc.notices import services
from pdc.notices.bookmark import Bookmark, read_bookmark, write_bookmark
from pdc.notices.outbox import Notice, NoticeQueue
from pdc.notices.receiver import WEBHOOK_SCHEMES, Receiver, Undelivered
from pdc.workers.host import Host
from protocol.log import log
from protocol.text import plural
from protocol.transport.tasks import background

LAST_TRY = 5.0
"""Seconds for which a worker that is stopping goes on sending."""
_TICK = 0.1

Send = Callable[[Receiver, Notice], Awaitable[None]]


@asynccontextmanager
async def running(receiver: Receiver, host: Host) -> AsyncIterator[None]:
    if receiver.scheme in WEBHOOK_SCHEMES:
        from pdc.notices import webhook  # The concentrator imports this module, and has no use for aiohttp.

        courier = Courier(receiver, host, webhook.send, webhook.MAX_EVENTS)
    else:
        courier = Courier(receiver, host, services.send, services.MAX_EVENTS)
    try:
        async with background(courier.run()):
            yield
            with suppress(TimeoutError):
                await asyncio.wait_for(courier.finish(), LAST_TRY)
    finally:
        courier.close()


class Courier:
    """Follows the host's event log, and sends a receiver the events that it wants, in order."""

    def __init__(self, receiver: Receiver, host: Host, send: Send, size: int) -> None:
        self._receiver = receiver
        self._host = host
        self._send = send
        self._outbox = NoticeQueue(receiver.delay, receiver.interval, size)
        self._saved = read_bookmark(receiver.bookmark) if receiver.bookmark else None
        self._log = host.events
        self._joined: int | None = None  # as in a bookmark, once the concentrator's log has come
        self._seen = 0  # the number of the last event that was looked at
        self._is_stopping = False
        self._finished = asyncio.Event()
        host.on_events.append(self._hear)
        host.figures = self._figures

    async def run(self) -> None:
        while not self._is_stopping:
            self._hear([])
            if self._outbox.is_due(time.monotonic()):
                await self._try()
            self._save()
            await asyncio.sleep(_TICK)
        self._hear([])
        while self._outbox.waiting and await self._try():
            pass
        self._finished.set()

    async def finish(self) -> None:
        """Send all that waits, whatever the rate limit, until a try fails."""
        self._is_stopping = True
        await self._finished.wait()

    def close(self) -> None:
        self._save()
        if left := len(self._outbox.waiting):
            log.warning("%s: stopped with %s not sent", self._receiver.name, plural(left, "event"))

    async def _try(self) -> bool:
        """Returns whether the receiver answered."""
        outbox, name = self._outbox, self._receiver.name
        self._save()
        notice = outbox.take()
        try:
            await self._send(self._receiver, notice)
        except Undelivered as error:
            if not error.is_final:
                outbox.failed(time.monotonic(), error.wait)
                log.warning("%s: not delivered, with %s waiting: %s", name, plural(len(outbox.waiting), "event"), error)
                return False
            outbox.refused(notice, time.monotonic())
            log.error("%s: a notice of %s was refused: %s", name, plural(len(notice.events), "event"), error)
        else:
            if outbox.failures:
                log.info("%s: delivered again", name)
            outbox.delivered(notice, time.monotonic())
        return True

    def _hear(self, events: list[Event]) -> None:
        before = self._outbox.dropped
        # The host is given a whole new log at the start, and after it has missed any event.
        if self._host.events is not self._log:
            self._log = self._host.events
            self._catch_up(self._log, events)
        self._add(events)
        if self._outbox.dropped > before:
            log.warning("%s: too many events wait, and the oldest are dropped", self._receiver.name)

    def _catch_up(self, events: EventLog, new: Sequence[Event]) -> None:
        """Take what was missed before the ``new`` events, which the log has too."""
        history = events.history()
        last = new[0].number - 1 if new else history[-1].number if history else 0
        if self._joined is None:
            # A bookmark beyond the log's end is from another log.
            start = (
                self._saved
                if self._saved and max(self._saved.joined, self._saved.settled) <= last
                else Bookmark(joined=last)
            )
            self._joined, self._seen, self._outbox.untold = start
        if len(events.latest) == events.latest.maxlen:  # Some may have passed out of it, of kinds that nobody knows.
            self._outbox.count_dropped(max(events.latest[0].number - 1 - max(self._seen, self._joined), 0))
        active = {event.number for event in events.active.values()}
        earlier = (event for event in history if event.number <= last)
        self._add([event for event in earlier if event.number > self._joined or event.number in active])
        self._seen = max(self._seen, last)

    def _add(self, events: list[Event]) -> None:
        if unseen := [event for event in events if event.number > self._seen]:
            self._seen = unseen[-1].number
            self._outbox.add(filter(self._wants, unseen), time.monotonic())

    def _wants(self, event: Event) -> bool:
        kinds, pmus = self._receiver.kinds, self._receiver.pmus
        return (not kinds or event.kind in kinds) and (not pmus or event.pmu is None or event.pmu in pmus)

    def _save(self) -> None:
        if self._receiver.bookmark and self._joined is not None:
            waiting = self._outbox.waiting
            bookmark = Bookmark(self._joined, waiting[0].number - 1 if waiting else self._seen, self._outbox.untold)
            if bookmark != self._saved:
                self._saved = bookmark
                write_bookmark(self._receiver.bookmark, bookmark)

    def _figures(self) -> dict[str, Any]:
        outbox = self._outbox
        counts = {"sent": outbox.sent, "buffered": len(outbox.waiting), "dropped": outbox.dropped}
        return {"connected": not outbox.failures, **counts}
