"""The publisher's half that runs on the loop: its streams, and the servers that offer them."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from pmu.publishing.framer import Framer
from pmu.publishing.settings import Publication
from protocol.command.runner import check_file_limit
from protocol.log import log
from protocol.text import plural
from protocol.transport import fanout, sockets
from protocol.transport.served import Server
from protocol.transport.server import serve
from protocol.transport.stream import Stream

LINGER = 1.0
"""Seconds for which closing waits for clients to take the last frames."""


class Outlet:
    """Gives each PMU's frame to that PMU's clients."""

    def __init__(self, settings: Publication) -> None:
        self.framer = Framer(settings)
        self.servers: list[Server] = []
        self.streams: dict[int, Stream] = {}
        for config in self.framer.configs:
            header = settings.header or f"phasornet published PMU {config.idcode}, {config.pmus[0].station}"
            self.streams[config.idcode] = Stream(config.idcode, config, header, self._note_change)
        self._fanout: fanout.Fanout | None = None

    def send(self, frames: bytes) -> None:
        if not self._fanout:
            self._fanout = fanout.Fanout(zip(self.streams.values(), self.framer.spans, strict=True))
        self._fanout.send(frames)

    def clients(self) -> int:
        return len({session for stream in self.streams.values() for session in stream.sessions})

    def are_all_heard(self) -> bool:
        return all(stream.sessions for stream in self.streams.values())

    def _note_change(self) -> None:
        self._fanout = None


@asynccontextmanager
async def serving(settings: Publication) -> AsyncIterator[Outlet]:
    outlet = Outlet(settings)
    outlet.framer.warm_up()
    if sockets.BULK_IO:
        fanout.warm_up()
    if any(not address.scheme.startswith("udp") for address in settings.url):
        check_file_limit(len(outlet.streams))
    async with AsyncExitStack() as stack:
        for address in settings.url:
            streams = {idcode: outlet.streams[idcode] for idcode in address.ids or outlet.streams}
            outlet.servers.append(server := await stack.enter_async_context(serve(address, streams)))
            log.info("%.300s: serving %s", server.address.of(*streams), plural(len(streams), "PMU"))
        yield outlet
        for server in outlet.servers:
            await server.drain(LINGER / len(outlet.servers))
