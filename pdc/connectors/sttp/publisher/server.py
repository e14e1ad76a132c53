"""The publisher's port: its subscribers' connections, and the slots that go to them. Writing never waits."""

import asyncio
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, cast

from pdc.batches.slots import SlotDecoder
from pdc.batches.warmup import warm_decoder
from pdc.connectors.sttp.publisher.backlog import Backlog
from pdc.connectors.sttp.publisher.catalogue import Catalogue
from pdc.connectors.sttp.publisher.options import OutputOptions
from pdc.connectors.sttp.publisher.readings import Converter
from pdc.connectors.sttp.publisher.replay import MAX_REPLAYS, HistoricalReplay
from pdc.connectors.sttp.publisher.session import Session
from pdc.workers.host import Host, Slots
from pdc.workers.pipe import Layout
from protocol.errors import FrameError
from protocol.log import log
from protocol.sttp.packets import warm_codec
from protocol.transport import sockets
from protocol.transport.address import Address, host_and_port
from protocol.transport.tasks import background
from protocol.transport.tls import tls_context

MAX_SUBSCRIBERS = 100
"""Each has a TSSC stream of its own."""
_REST = 2  # times as long as a command took, so that commands take at most a third of the time
_LINGER = 2.0  # seconds for the last data to go out


@asynccontextmanager
async def serving(address: Address, host: Host) -> AsyncIterator["Publisher"]:
    warm_decoder()
    warm_codec()
    sock, tls = host.sockets[0], tls_context(address, server=True)
    publisher = Publisher(replace(address, port=sock.getsockname()[1]), host)
    listener = await asyncio.get_running_loop().create_server(
        lambda: Connection(publisher),
        sock=sock,
        ssl=tls,
        ssl_handshake_timeout=sockets.CONNECT_TIMEOUT if tls else None,
        backlog=sockets.BACKLOG,
    )
    log.info("%s: serving", publisher.address.endpoint)
    if not host.folders.state:
        cost = "a PMU that is down at a restart is left out of the STTP metadata, and openPDC then deletes it"
        log.info("with no state or archive folder, %s; set one to prevent that", cost)
    try:
        async with background(publisher.keep_answering()), background(publisher.keep_time()):
            yield publisher
    finally:
        listener.close()
        await asyncio.gather(*(connection.finish() for connection in list(publisher.connections)))


class Publisher:
    """The catalogue of one output, and all its subscribers."""

    def __init__(self, address: Address, host: Host) -> None:
        self.address = address
        self.archive = host.folders.archive
        self.catalogue: Catalogue | None = None
        self.connections: list[Connection] = []
        self.counts = Counter(sent=0, values=0, cut_off=0, refused=0)
        self.may_have_work = asyncio.Event()
        self._name = address.options_as(OutputOptions).name
        self._feeds: dict[str, tuple[SlotDecoder, Converter]] = {}
        host.on_layouts.append(self._take_layouts)
        host.on_slots.append(self._take_slots)
        host.figures = self.figures

    def figures(self) -> dict[str, Any]:
        return {"clients": len(self.connections), "replays": len(self.replaying()), **self.counts}

    def replaying(self) -> list["Connection"]:
        return [each for each in self.connections if each.session.subscription and each.session.subscription.span]

    def admits(self, host: str) -> bool:
        if not self.address.allows(host):
            log.warning("%s is not on the allow-list of %s", host, self.address.endpoint)
        elif len(self.connections) >= MAX_SUBSCRIBERS:
            log.warning("%s is refused: %s has its limit of %d clients", host, self.address.endpoint, MAX_SUBSCRIBERS)
        else:
            return True
        self.counts["refused"] += 1
        return False

    async def keep_answering(self) -> None:
        """Subscribers take turns, a command at a time. One that does not read its answers gets no more."""
        while True:
            await self.may_have_work.wait()
            self.may_have_work.clear()
            for connection in list(self.connections):
                if connection.session.has_work and connection.has_room.is_set():
                    began = time.thread_time()
                    connection.work()
                    self.may_have_work.set()
                    await asyncio.sleep(_REST * (time.thread_time() - began))

    async def keep_time(self) -> None:
        while True:
            await asyncio.sleep(1)
            for connection in list(self.connections):
                connection.tick()

    def _take_layouts(self, layouts: dict[str, Layout]) -> None:
        old, self.catalogue = self.catalogue, Catalogue(self._name, layouts, datetime.now(UTC), self.catalogue)
        is_news = old is not None and not self.catalogue.describes_the_same(old)
        decoders = {feed: SlotDecoder(layout.streams) for feed, layout in layouts.items()}
        self._feeds = {feed: (decoder, Converter(decoder.config)) for feed, decoder in decoders.items()}
        for connection in self.connections:
            connection.session.follow(self.catalogue, is_news)
        self.may_have_work.set()

    def _take_slots(self, slots: Slots) -> None:
        self.counts["sent"] += len(slots.frames)
        if sessions := [each.session for each in self.connections if each.session.is_live]:
            decoder, converter = self._feeds[slots.feed]
            readings = converter.readings(slots.with_own_qualities(decoder.decode(slots.frames)))
            self.counts["values"] += sum(session.publish(slots.feed, readings) for session in sessions)


class Connection(asyncio.Protocol):
    """A subscriber's socket."""

    def __init__(self, publisher: Publisher) -> None:
        self.has_room = asyncio.Event()
        self._publisher = publisher
        self._backlog = Backlog()
        self._replay: HistoricalReplay | None = None
        self._is_open = False
        self._closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        if not (peer and self._publisher.admits(peer[0])):
            self._transport.abort()
            return
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.session = Session(f"subscriber {host_and_port(peer)}", self._write, self._bar_to_replay)
        if self._publisher.catalogue:
            self.session.follow(self._publisher.catalogue, is_news=False)
        self._publisher.connections.append(self)
        self._is_open = True
        self.has_room.set()

    def data_received(self, data: bytes) -> None:
        if self._is_open:
            try:
                self.session.receive(data)
            except FrameError as error:
                self._cut_off(error)
            self._follow_session()
            self._publisher.may_have_work.set()

    def pause_writing(self) -> None:
        self.has_room.clear()

    def resume_writing(self) -> None:
        if self._is_open:
            self.has_room.set()
            self._publisher.may_have_work.set()

    def connection_lost(self, error: Exception | None) -> None:
        self._end()
        self._closed.set()

    def work(self) -> None:
        before = self._backlog.written
        self.session.work(time.time_ns())
        self._backlog.answers += self._backlog.written - before
        self._follow_session()

    def tick(self) -> None:
        try:
            self.session.tick()
            self._backlog.review(0 if self._transport.is_closing() else self._transport.get_write_buffer_size())
        except FrameError as error:
            self._cut_off(error)

    async def finish(self) -> None:
        self._end()
        self._transport.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER):
                await self._closed.wait()
                if self._replay:
                    await asyncio.wait([self._replay.task])

    def _follow_session(self) -> None:
        """Run the replay that the session calls for, and no other."""
        active, publisher = self.session.active, self._publisher
        wanted = active if self._is_open and not self.session.is_live else None
        if self._replay and self._replay.delivery is not wanted:
            self._replay.stop()
        if wanted and publisher.archive and not (self._replay and self._replay.delivery is wanted):
            self._replay = HistoricalReplay(
                publisher.archive, self.session, self.has_room, publisher.counts, self._replay
            )

    def _bar_to_replay(self) -> str:
        if not self._publisher.archive:
            return "this PDC keeps no archive, so it has no history; it would need --archive DIR"
        if sum(each is not self for each in self._publisher.replaying()) >= MAX_REPLAYS:
            return f"{MAX_REPLAYS} historical subscriptions are running, which is the limit; try again later"
        return ""

    def _write(self, data: bytes) -> None:
        self._backlog.written += len(data)
        sockets.write_if_open(self._transport, data)

    def _cut_off(self, error: FrameError) -> None:
        log.warning("%s is cut off: %s", self.session.name, error)
        self._publisher.counts["cut_off"] += 1
        self._end()
        # A last word still goes out, unless it is behind data that is not being read.
        self._transport.close()
        asyncio.get_running_loop().call_later(_LINGER, self._abort)

    def _abort(self) -> None:
        if not self._closed.is_set():
            self._transport.abort()

    def _end(self) -> None:
        if self._is_open:
            self._is_open = False
            self.has_room.clear()
            self._publisher.connections.remove(self)
            self._follow_session()
