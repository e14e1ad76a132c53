"""The concentrator, from a worker's side."""

import asyncio
import time
from collections.abc import Callable, Collection
from itertools import groupby
from typing import Any

from pdc.core.status import Snapshot
from pdc.events.event import Event, EventLog
from pdc.workers.pipe import AskStatus, Counters, Events, History, Job, Layout, Layouts, ModeReport, Pipe, Slot
from protocol.c37118.config import Streams

STATUS_TIMEOUT = 5.0


class Parent:
    """Set the handlers, then ``listen``. Until then messages are held."""

    def __init__(self) -> None:
        self.on_slots: Callable[[str, Streams, list[bytes]], None] = lambda feed, streams, slots: None
        self.on_whole_slots: Callable[[str, Streams, list[Slot]], None] = lambda feed, streams, slots: None
        self.on_layouts: Callable[[dict[str, Layout]], None] = lambda layouts: None
        """It hears of all the feeds that are in force together, before their first slots."""
        self.on_events: Callable[[list[Event]], None] = lambda events: None
        self.on_modes: Callable[[dict[str, Any]], None] = lambda report: None
        self.pipe = Pipe(self._receive)
        self.job: asyncio.Future[Job] = asyncio.get_running_loop().create_future()
        self._held: list[Any] | None = []
        self.events = EventLog()
        """A copy of the concentrator's log."""
        self._inherited: list[Event] = []
        self._layouts: dict[str, Layout] = {}
        self._received = 0
        self._snapshot: asyncio.Future[Snapshot] | None = None
        self._report: asyncio.Future[dict[str, Any]] | None = None
        self._rested = 0.0

    def listen(self) -> None:
        self.post([event.ended(time.time_ns(), "ended by a restart of its worker") for event in self._inherited])
        held, self._held = self._held or [], None
        self._receive(held)

    def resume(self, kinds: Collection[str]) -> list[Event]:
        """Take over the active events of these kinds that this worker raised before it was started again.

        The caller must end them in time. Those that nobody takes are ended, and raised anew if their cause lasts.
        """
        taken = [event for event in self._inherited if event.kind in kinds]
        self._inherited = [event for event in self._inherited if event.kind not in kinds]
        return taken

    def post(self, events: list[Event]) -> None:
        """They come back numbered, to every worker."""
        if events:
            self.pipe.send(Events(events))

    async def keep_telling(self, figures: Callable[[], dict[str, Any]]) -> None:
        while True:
            told = figures()
            self.pipe.send(Counters(told, self._received - told.pop("held", 0)))
            await asyncio.sleep(0.25)

    async def status(self) -> dict[str, Any]:
        """Raises ``TimeoutError`` if the concentrator does not answer."""
        self._report = self._report or asyncio.ensure_future(self._ask())
        async with asyncio.timeout(STATUS_TIMEOUT):
            return await asyncio.shield(self._report)

    async def _ask(self) -> dict[str, Any]:
        """However many ask, reports take a small share of either process's time."""
        loop = asyncio.get_running_loop()
        await asyncio.sleep(self._rested - loop.time())
        self._snapshot = loop.create_future()
        self.pipe.send(AskStatus())
        try:
            snapshot = await self._snapshot
            started = loop.time()
            report = snapshot.report()
            self._rested = loop.time() + min(9 * (loop.time() - started), 1)
            return report
        finally:
            self._report = None

    def _receive(self, messages: list[Any]) -> None:
        if not self.job.done():
            job, self._inherited = messages.pop(0)
            self.job.set_result(job)
        if self._held is not None:
            self._held += messages
            return
        try:
            self._dispatch(messages)
        except Exception as error:  # Left to the transport, it would pass for a broken connection.
            asyncio.get_running_loop().call_exception_handler({"message": "a worker failed", "exception": error})

    def _dispatch(self, messages: list[Any]) -> None:
        for feed, run in groupby(messages, key=lambda message: message.feed if isinstance(message, Slot) else None):
            if feed is not None:
                slots, streams = list(run), self._layouts[feed].streams
                self._received += len(slots)
                self.on_whole_slots(feed, streams, slots)
                self.on_slots(feed, streams, [slot.frames for slot in slots])
                continue
            for message in run:
                if isinstance(message, Layouts):
                    # Readers know a layout by its identity, so one that has not changed stays the same object.
                    old = self._layouts
                    self._layouts = {f: old[f] if old.get(f) == new else new for f, new in message.feeds.items()}
                    if self._layouts != old:
                        self.on_layouts(self._layouts)
                elif isinstance(message, History):
                    self.events = EventLog(message.events)
                elif isinstance(message, Events):
                    self.events.follow(message.events)
                    self.on_events(message.events)
                elif isinstance(message, ModeReport):
                    self.on_modes(message.report)
                elif self._snapshot and not self._snapshot.done():
                    self._snapshot.set_result(message)
