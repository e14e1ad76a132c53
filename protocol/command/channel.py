"""Messages between a process and its child: pickles, each after its length, on a socket that only they hold."""

import asyncio
import pickle
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, cast

from protocol.transport import sockets

_LENGTH = 8  # bytes


class Stop(NamedTuple):
    """The parent's last message: finish in good order. A channel that closes without it calls for haste."""


def packed(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(_LENGTH) + body


def messages_from(sock: socket.socket) -> Iterator[Any]:
    """For a child that has no event loop. It ends at ``Stop``, or when the parent has gone."""
    with sock.makefile("rb") as file, suppress(ConnectionError):
        while (length := int.from_bytes(file.read(_LENGTH))) and len(body := file.read(length)) == length:
            if isinstance(message := pickle.loads(body), Stop):
                return
            yield message


async def next_message(reader: asyncio.StreamReader) -> Any:
    """For a parent that sets its child's pace by reading. It raises ``EOFError`` if the child has gone."""
    length = int.from_bytes(await reader.readexactly(_LENGTH))
    return pickle.loads(await reader.readexactly(length))


class Channel(asyncio.Protocol):
    """One end, on an event loop. Sending never waits, so whoever sends much must watch ``queued``."""

    def __init__(self, receive: Callable[[list[Any]], None]) -> None:
        self.closed = asyncio.Event()
        self._receive = receive
        self._transport: asyncio.Transport | None = None
        self._early = bytearray()  # what was sent before there was a connection
        self._buffer = bytearray()

    @property
    def queued(self) -> int:
        return self._transport.get_write_buffer_size() if self._transport else len(self._early)

    async def connect(self, sock: socket.socket) -> None:
        await asyncio.get_running_loop().create_connection(lambda: self, sock=sock)

    def send(self, message: object) -> None:
        if self._transport:
            sockets.write_if_open(self._transport, packed(message))
        else:
            self._early += packed(message)

    def close(self) -> None:
        if self._transport:
            with suppress(RuntimeError):  # uvloop's answer, if it is closed already
                self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self._early:
            self._transport.write(bytes(self._early))
            self._early.clear()

    def data_received(self, data: bytes) -> None:
        buffer, at, messages = self._buffer, 0, []
        buffer += data
        while (body := at + _LENGTH) <= len(buffer) and (end := body + int.from_bytes(buffer[at:body])) <= len(buffer):
            messages.append(pickle.loads(buffer[body:end]))
            at = end
        del buffer[:at]
        try:
            if messages:
                self._receive(messages)
        except Exception as error:  # Left to the transport, a bug would pass for a broken connection.
            asyncio.get_running_loop().call_exception_handler({"message": "a message failed", "exception": error})

    def connection_lost(self, error: Exception | None) -> None:
        self.closed.set()
