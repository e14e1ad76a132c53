"""Serve streams at an output address. The PMU, the PDC and the replayer all use this.

Writing never waits. A client that has ``SLOW_CLIENT_BYTES`` and ``SLOW_CLIENT_SECONDS`` of data
queued beyond the kernel's buffer is cut off, so that it knows of the gap and costs no one else.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

from protocol.errors import InputError, NetworkError, describe
from protocol.log import log
from protocol.transport import sockets
from protocol.transport.address import Address, host_and_port
from protocol.transport.backoff import Backoff
from protocol.transport.session import Session
from protocol.transport.sockets import Peer
from protocol.transport.stream import Stream, Writer
from protocol.transport.tasks import background
from protocol.transport.udp import UdpSocket

MAX_CLIENTS = 1000
"""Per address, plus two for each stream served."""
SLOW_CLIENT_BYTES = 2**20
SLOW_CLIENT_SECONDS = 5
FIRST_COMMAND_TIMEOUT = 60.0
_QUEUE_CHECK_INTERVAL = 0.1
_PUSH_CHECK_INTERVAL = 0.25


@dataclass
class Server:
    address: Address
    """With the port that was really bound."""
    streams: Mapping[int, Stream]
    sessions: set[Session] = field(default_factory=set)
    refused: int = 0
    cut_off: int = 0
    udp: UdpSocket | None = None

    @property
    def unsent(self) -> int:
        """Datagrams that the kernel would not take."""
        return self.udp.dropped if self.udp else 0

    def admits(self, peer: Peer) -> bool:
        if not self.address.allows(peer[0]):
            log.warning("%s is not on the allow-list of %s", peer[0], self.address.endpoint)
        elif len(self.sessions) >= MAX_CLIENTS + 2 * len(self.streams):
            log.warning(
                "%s is refused: %s has its limit of %d clients",
                peer[0],
                self.address.endpoint,
                len(self.sessions),
            )
        else:
            return True
        self.refused += 1
        return False

    def end(self, session: Session) -> None:
        self.sessions.discard(session)
        session.close()


@asynccontextmanager
async def serve(address: Address, streams: Mapping[int, Stream], *, shared: bool = False) -> AsyncIterator[Server]:
    """``streams`` may change while they are served. ``shared`` lets sibling processes use the same port."""
    server = Server(address, streams)
    async with AsyncExitStack() as stack:
        if address.scheme in ("tcp", "tls"):
            await _listen_tcp(server, stack, shared)
        elif address.scheme == "udp":
            _listen_udp(server, stack, shared)
        elif address.scheme == "udp-push":
            await stack.enter_async_context(background(_push_udp(server, _open_sender(server, address, stack))))
        elif address.scheme == "tcp-push":
            await stack.enter_async_context(background(_push_tcp(server)))
        else:
            await _listen_serial(server, stack)
        try:
            yield server
        finally:
            for session in list(server.sessions):
                session.disconnect()
                server.end(session)


class _Connection(asyncio.Protocol):
    """A client on a byte stream."""

    def __init__(self, server: Server, streams: Mapping[int, Stream], data_writer: Writer | None = None) -> None:
        self.session: Session | None = None
        self.closed = asyncio.Event()
        self._server = server
        self._streams = streams
        self._data_writer = data_writer
        self._loop = asyncio.get_running_loop()
        self._deadline: asyncio.TimerHandle | None = None
        self._paused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        listening = self._server.address.scheme in ("tcp", "tls")
        peer = transport.get_extra_info("peername")
        if listening and not (peer and self._server.admits(peer)):
            self._transport.abort()
            return
        name = f"client {host_and_port(peer)}" if listening else self._server.address.endpoint
        self._write = self._transport.write
        self._transport.set_write_buffer_limits(SLOW_CLIENT_BYTES)
        self.session = Session(name, self._streams, self._send, self._data_writer or self._send, self._hang_up)
        self._server.sessions.add(self.session)
        if listening:
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            self._set_deadline(FIRST_COMMAND_TIMEOUT, self._drop_if_mute)

    def data_received(self, data: bytes) -> None:
        if self.session:
            self.session.feed(data, self._loop.time())

    def eof_received(self) -> bool:
        """A client such as netcat closes its sending side after its commands, and goes on reading."""
        return bool(
            self.session and self.session.streaming and self._server.address.scheme == "tcp" and not self._data_writer
        )

    def pause_writing(self) -> None:
        self._paused = True
        self._watch_queue()

    def resume_writing(self) -> None:
        self._paused = False

    def _watch_queue(self) -> None:
        if not (self.session and self._paused):
            return
        limit = SLOW_CLIENT_BYTES + int(SLOW_CLIENT_SECONDS * self.session.bytes_per_second)
        queued = self._transport.get_write_buffer_size()
        if queued < limit:
            self._set_deadline(_QUEUE_CHECK_INTERVAL, self._watch_queue)
            return
        log.warning("%s has stopped reading, with %d bytes queued, and is cut off", self.session.name, queued)
        self._server.cut_off += 1
        self._transport.abort()
        self._end()

    def connection_lost(self, error: Exception | None) -> None:
        self._end()
        self.closed.set()

    def _send(self, frame: bytes) -> None:
        try:
            self._write(frame)
        except RuntimeError:  # uvloop has closed the socket, and has not told us yet.
            self._end()

    def _hang_up(self) -> None:
        self._end()
        if self._transport.get_write_buffer_size() > SLOW_CLIENT_BYTES // 16:
            self._transport.abort()
        else:
            self._transport.close()  # The last frames still go out.

    def _set_deadline(self, delay: float, check: Callable[[], None]) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline = self._loop.call_later(delay, check)

    def _drop_if_mute(self) -> None:
        if self.session and not self.session.commands:
            self._hang_up()

    def _end(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        if self.session:
            session, self.session = self.session, None
            self._server.end(session)


def _open_sender(server: Server, destination: Address, stack: AsyncExitStack) -> Writer:
    try:
        sock, peer = sockets.sender(destination, server.address.interface, server.address.ttl)
    except OSError as error:
        raise InputError(f"cannot send to {destination.endpoint}: {describe(error)}") from None
    udp = server.udp = UdpSocket(sock)
    stack.callback(udp.close)
    return partial(udp.send, peer)


async def _listen_tcp(server: Server, stack: AsyncExitStack, shared: bool) -> None:
    address = server.address
    tls = sockets.tls_context(address, server=True)
    data_writer = _open_sender(server, address.data, stack) if address.data else None
    sock = sockets.bind(address, socket.SOCK_STREAM, shared=shared)
    server.address = replace(address, port=sock.getsockname()[1])
    listener = await asyncio.get_running_loop().create_server(
        lambda: _Connection(server, server.streams, data_writer),
        sock=sock,
        ssl=tls,
        ssl_handshake_timeout=sockets.CONNECT_TIMEOUT if tls else None,
        backlog=sockets.BACKLOG,
    )
    stack.callback(listener.close)


def _listen_udp(server: Server, stack: AsyncExitStack, shared: bool) -> None:
    """A UDP client is remembered only while it is streaming or the last of ``MAX_CLIENTS`` to ask."""
    sessions: dict[Peer, Session] = {}
    idle: dict[Peer, None] = {}
    loop = asyncio.get_running_loop()

    def forget(peer: Peer) -> None:
        idle.pop(peer, None)
        if peer in sessions:
            server.end(sessions.pop(peer))

    def on_datagram(data: bytes, peer: Peer) -> None:
        if peer not in sessions:
            if idle and len(sessions) >= MAX_CLIENTS + 2 * len(server.streams):
                forget(next(iter(idle)))
            if not server.admits(peer):
                return
            send = partial(udp.send, peer)
            sessions[peer] = Session(f"client {host_and_port(peer)}", server.streams, send, send, partial(stop, peer))
            server.sessions.add(sessions[peer])
        session = sessions[peer]
        session.feed(data, loop.time(), last=True)
        idle.pop(peer, None)
        if not session.streaming and peer in sessions:
            idle[peer] = None

    def stop(peer: Peer) -> None:
        """The session stays, so that a flood of commands cannot renew its own allowance."""
        sessions[peer].close()
        idle[peer] = None

    udp = server.udp = UdpSocket(sockets.bind(server.address, socket.SOCK_DGRAM, shared=shared), on_datagram, forget)
    server.address = replace(server.address, port=udp.port)
    stack.callback(udp.close)


async def _listen_serial(server: Server, stack: AsyncExitStack) -> None:
    connection = _Connection(server, server.streams)
    try:
        await sockets.connect(server.address, connection)
    except OSError as error:
        raise NetworkError(f"cannot open {server.address.endpoint}: {describe(error)}") from None

    async def reopen() -> None:
        await connection.closed.wait()
        await _stay_connected(server, server.streams, lambda _: None)

    await stack.enter_async_context(background(reopen()))


async def _stay_connected(server: Server, streams: Mapping[int, Stream], greet: Callable[[Session], Any]) -> None:
    backoff, loop = Backoff(), asyncio.get_running_loop()
    while True:
        connection = _Connection(server, streams)
        try:
            await sockets.connect(server.address, connection)
        except OSError as error:
            log.warning("%s: cannot connect: %s; trying again", server.address.endpoint, describe(error))
        else:
            opened = loop.time()
            if connection.session:
                greet(connection.session)
            await connection.closed.wait()
            log.warning("%s: the connection closed; trying again", server.address.endpoint)
            if loop.time() - opened > sockets.CONNECT_TIMEOUT:
                backoff.reset()
        await asyncio.sleep(backoff.next_delay())


def _announce(session: Session, stream: Stream) -> None:
    session.send_config(stream)
    session.start(stream)


async def _keep_pushing(server: Server, start: Callable[[Stream], Callable[[], object]]) -> None:
    """Start on each stream that appears; ``start`` returns how to stop. Configurations are repeated a few at a time."""
    turns = max(1, round(server.address.repeat / _PUSH_CHECK_INTERVAL))
    known: dict[Stream, Callable[[], object]] = {}
    turn = 0
    while True:
        streams = list(server.streams.values())
        for stream in streams[turn % turns :: turns]:
            for session in server.sessions.intersection(stream.sessions):
                session.send_config(stream)
        for stream in known.keys() - set(streams):
            known.pop(stream)()
        for stream in streams:
            if stream not in known:
                known[stream] = start(stream)
        turn += 1
        await asyncio.sleep(_PUSH_CHECK_INTERVAL)


async def _push_udp(server: Server, send: Writer) -> None:
    session = Session(server.address.endpoint, server.streams, send, send, None)
    server.sessions.add(session)

    def start(stream: Stream) -> Callable[[], None]:
        _announce(session, stream)
        return partial(session.stop, stream)

    await _keep_pushing(server, start)


async def _push_tcp(server: Server) -> None:
    """One connection a stream, as separate devices would make."""
    async with asyncio.TaskGroup() as group:

        def dial(stream: Stream) -> Callable[[], object]:
            greet = partial(_announce, stream=stream)
            return group.create_task(_stay_connected(server, {stream.idcode: stream}, greet)).cancel

        await _keep_pushing(server, dial)
