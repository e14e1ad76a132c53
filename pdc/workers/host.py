"""The concentrator as a connector or an analysis sees it, from inside a worker."""

import asyncio
import socket
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from pdc.batches.slots import SlotDecoder
from pdc.devices.table import DeviceTable
from pdc.events.event import Event
from pdc.events.log import EventLog
from pdc.workers.pipe import (
    BLOCK_BYTES,
    AskStatus,
    Block,
    CatchUp,
    Counters,
    Devices,
    Events,
    Folders,
    Hurry,
    Layout,
    Layouts,
    Report,
    Start,
    Status,
)
from protocol.c37118.config import StreamConfig, Streams
from protocol.c37118.decoder import Batch
from protocol.command.channel import Channel, Stop

STATUS_TIMEOUT = 5.0
_COUNTERS_EVERY = 0.25

T = TypeVar("T")
Json = dict[str, Any]


class Slots(NamedTuple):
    """Slots of one feed, in order, as they were encoded."""

    feed: str
    streams: Streams
    """The same object for as long as the layout is the same."""
    frames: list[bytes]
    """For each slot, a frame of each stream, end to end."""
    qualities: list[bytes]
    """For each slot, each PMU's own time quality, or nothing if all have the frames'."""

    def with_own_qualities(self, batch: Batch) -> Batch:
        """Their batch, with each PMU's own time quality. A frame has the worst, which would condemn all for one."""
        if not any(self.qualities):
            return batch
        table = batch.pmu_qualities().copy()
        for row, own in zip(table, self.qualities, strict=True):
            if own:
                row[:] = np.frombuffer(own, np.uint8)
        return batch._replace(qualities=table)


class Host:
    """Brings a worker's parts slots, batches, events and reports, and takes their events and reports back.

    A part adds its handlers to the ``on_`` lists as it starts. Nothing is delivered until all parts have started.
    """

    def __init__(self, sockets: Sequence[socket.socket] = ()) -> None:
        self.on_layouts: list[Callable[[dict[str, Layout]], None]] = []
        """They hear of all the feeds that are in force together, before their first slots."""
        self.on_slots: list[Callable[[Slots], None]] = []
        self.on_batches: list[Callable[[str, Batch], None]] = []
        """They hear the feed's name and its slots, decoded once for all. ``WHOLE`` has every PMU.

        Each PMU has its own time quality.
        """
        self.on_events: list[Callable[[list[Event]], None]] = []
        self.on_reports: list[Callable[[str, Json], None]] = []
        self.figures: Callable[[], Json] = dict
        """Gives the worker's figures for the status. ``held`` counts slots that are neither safe nor ``dropped``."""
        self.events = EventLog()
        """A copy of the concentrator's log."""
        self.reports: dict[str, Json] = {}
        self.devices = DeviceTable()
        """The device table. A reload replaces it, in a worker that has feeds, and then calls ``on_layouts``."""
        self._has_new_devices = False
        self.folders = Folders()
        self.sockets = sockets
        """Those that the concentrator listens on for this worker, so that clients wait while it starts."""
        self.channel = Channel(self._receive)
        self.start: asyncio.Future[Start] = asyncio.get_running_loop().create_future()
        self.stopping = asyncio.Event()
        self._held: list[Any] | None = []
        self._inherited: list[Event] = []
        self._shared: dict[object, object] = {}
        self._layouts: dict[str, Layout] = {}
        self._decoders: dict[str, SlotDecoder] = {}
        self._received = self._hurried = 0
        self._answer: asyncio.Future[Status] | None = None
        self._status: asyncio.Future[Json] | None = None
        self._rested = 0.0

    def post(self, events: list[Event]) -> None:
        """They come back numbered, to every worker."""
        if events:
            self.channel.send(Events(events))

    def resume(self, kinds: Collection[str]) -> list[Event]:
        """Take over the active events of these kinds that this worker raised before it was started again.

        The caller must end them in time. Those that nobody takes are ended, and raised anew if their cause lasts.
        """
        taken = [event for event in self._inherited if event.kind in kinds]
        self._inherited = [event for event in self._inherited if event.kind not in kinds]
        return taken

    def report(self, name: str, content: Json) -> None:
        """Publish plain data, in place of the last of this name. The web port serves it as ``/api/NAME``."""
        if self.reports.get(name) != content:
            self._take_report(Report(name, content))
            self.channel.send(Report(name, content))

    def config(self, feed: str) -> StreamConfig:
        """The configuration of a feed's batches."""
        return self._decoder(feed).config

    def shared(self, make: "Callable[[Host], T]") -> T:
        """What ``make`` gives, made once for all the parts of this worker."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return cast(T, self._shared[make])

    @contextmanager
    def promptly(self) -> Iterator[None]:
        """Meanwhile each slot comes as soon as it is aligned, even if the worker's job has them held for a block."""
        self._hurried += 1
        self.channel.send(Hurry(is_wanted=True))
        try:
            yield
        finally:
            self._hurried -= 1
            self.channel.send(Hurry(self._hurried > 0))

    async def status(self) -> Json:
        """Raises ``TimeoutError`` if the concentrator does not answer."""
        self._status = self._status or asyncio.ensure_future(self._ask())
        async with asyncio.timeout(STATUS_TIMEOUT):
            return await asyncio.shield(self._status)

    def listen(self) -> None:
        """Every part has started."""
        self.post([event.ended(time.time_ns(), "ended by a restart of its worker") for event in self._inherited])
        held, self._held = self._held or [], None
        self._receive(held)

    async def keep_counting(self) -> None:
        while True:
            figures = self.figures()
            self.channel.send(Counters(figures, self._received - figures.pop("held", 0)))
            await asyncio.sleep(_COUNTERS_EVERY)

    async def _ask(self) -> Json:
        """However many ask, reports take a small share of either process's time."""
        loop = asyncio.get_running_loop()
        await asyncio.sleep(self._rested - loop.time())
        self._answer = loop.create_future()
        self.channel.send(AskStatus())
        try:
            answer = await self._answer
            started = loop.time()
            report = answer.report()
            self._rested = loop.time() + min(9 * (loop.time() - started), 1)
            return report
        finally:
            self._status = None

    def _receive(self, messages: list[Any]) -> None:
        if not self.start.done():
            self.start.set_result(messages.pop(0))
            start = self.start.result()
            self._inherited, self.devices, self.folders = list(start.inherited), start.devices, start.folders
        if self._held is not None:
            self._held += messages
            return
        for feed, run in groupby(messages, key=lambda message: message.feed if isinstance(message, Block) else None):
            if feed is not None:
                self._take_slots(feed, list(run))
            else:
                for message in run:
                    self._take(message)

    def _take_slots(self, feed: str, blocks: list[Block]) -> None:
        frames = [slot for block in blocks for slot in block.frames]
        qualities = [slot for block in blocks for slot in block.qualities]
        step = BLOCK_BYTES // len(frames[0]) + 1
        for at in range(0, len(frames), step):
            slots = Slots(feed, self._layouts[feed].streams, frames[at : at + step], qualities[at : at + step])
            self._received += len(slots.frames)
            _call(self.on_slots, slots)
            if self.on_batches:
                _call(self.on_batches, feed, slots.with_own_qualities(self._decoder(feed).decode(slots.frames)))

    def _take(self, message: object) -> None:
        match message:
            case Devices(table):
                self.devices, self._has_new_devices = table, True
            case Layouts(feeds) if feeds != self._layouts or self._has_new_devices:
                self._has_new_devices = False
                # Readers know a layout by its identity, so one that has not changed stays the same object.
                old = self._layouts
                self._layouts = {name: old[name] if old.get(name) == new else new for name, new in feeds.items()}
                self._decoders = {name: each for name, each in self._decoders.items() if old[name] == feeds.get(name)}
                _call(self.on_layouts, self._layouts)
            case Events(events):
                self.events.follow(events)
                _call(self.on_events, events)
            case Report():
                self._take_report(message)
            case CatchUp(events, reports):
                self.events = EventLog(events)
                for report in reports:
                    self._take_report(report)
            case Status() if self._answer and not self._answer.done():
                self._answer.set_result(message)
            case Stop():
                self.stopping.set()

    def _take_report(self, report: Report) -> None:
        self.reports[report.name] = report.content
        _call(self.on_reports, *report)

    def _decoder(self, feed: str) -> SlotDecoder:
        if feed not in self._decoders:
            self._decoders[feed] = SlotDecoder(self._layouts[feed].streams)
        return self._decoders[feed]


def _call(handlers: Sequence[Callable[..., None]], *arguments: object) -> None:
    for handler in list(handlers):  # One may remove itself.
        handler(*arguments)
