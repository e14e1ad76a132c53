"""The concentrator, from a worker's side."""

import asyncio
from collections.abc import Callable
from itertools import groupby
from typing import Any

from pdc.events import Event
from pdc.status import Snapshot
from pdc.workers.pipe import AskStatus, Counters, Events, Job, Layout, ModeReport, Pipe, Slot
from protocol.c37118.config import Streams

STATUS_TIMEOUT = 5.0


class Parent:
    """Set the handlers, then ``listen``. Until then messages are held."""

    def __init__(self) -> None:
        self.on_slots: Callable[[str, Streams, list[bytes]], None] = lambda feed, streams, slots: None
        self.on_events: Callable[[list[Event]], None] = lambda events: None
        self.on_modes: Callable[[dict[str, Any]], None] = lambda report: None
        self.pipe = Pipe(self._receive)
        self.job: asyncio.Future[Job] = asyncio.get_running_loop().create_future()
        self._held: list[Any] | None = []
        self._layouts: dict[str, Streams] = {}
        self._snapshot: asyncio.Future[Snapshot] | None = None
        self._report: asyncio.Future[dict[str, Any]] | None = None
        self._rested = 0.0

    def listen(self) -> None:
        held, self._held = self._held or [], None
        self._receive(held)

    def post(self, events: list[Event]) -> None:
        """They come back numbered, to every worker."""
        if events:
            self.pipe.send(Events(events))

    async def keep_telling(self, figures: Callable[[], dict[str, Any]]) -> None:
        while True:
            self.pipe.send(Counters(figures()))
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
            self.job.set_result(messages.pop(0))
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
                self.on_slots(feed, self._layouts[feed], [slot.frames for slot in run])
                continue
            for message in run:
                if isinstance(message, Layout):
                    self._layouts[message.feed] = message.streams
                elif isinstance(message, Events):
                    self.on_events(message.events)
                elif isinstance(message, ModeReport):
                    self.on_modes(message.report)
                elif self._snapshot and not self._snapshot.done():
                    self._snapshot.set_result(message)
