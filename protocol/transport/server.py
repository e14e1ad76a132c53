"""Serve streams at an output address. The PMU, the PDC and the replayer all use this."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from protocol.errors import InputError, NetworkError, describe
from protocol.log import log
from protocol.transport import sockets
from protocol.transport.address import Address, host_and_port
from protocol.transport.backoff import Backoff
from protocol.transport.served import MAX_CLIENTS, Connection, Server
from protocol.transport.session import Session
from protocol.transport.sockets import Peer
from protocol.transport.stream import Stream, Writer
from protocol.transport.tasks import background
from protocol.transport.tls import tls_context
from protocol.transport.udp import UdpSocket

_PUSH_CHECK_INTERVAL = 0.25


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
    tls = tls_context(address, server=True)
    data_writer = _open_sender(server, address.data, stack) if address.data else None
    sock = sockets.bind(address, socket.SOCK_STREAM, shared=shared)
    server.address = replace(address, port=sock.getsockname()[1])
    listener = await asyncio.get_running_loop().create_server(
        lambda: Connection(server, server.streams, data_writer),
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
    connection = Connection(server, server.streams)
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
        connection = Connection(server, streams)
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
