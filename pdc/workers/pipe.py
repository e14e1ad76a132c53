"""What the concentrator and a worker say to each other, over a socket pair that only they hold."""

import asyncio
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from pdc.events.event import Event
from protocol.c37118.config import Streams
from protocol.transport import sockets

WHOLE = ""
"""The name of a feed that has every PMU that its worker gets."""


class Job(NamedTuple):
    """The first message. The worker enters ``running(parent, *arguments)`` of the module."""

    module: str
    arguments: tuple[Any, ...]


class Layout(NamedTuple):
    """What the slots of one feed hold."""

    streams: Streams
    rates: tuple[int, ...] = ()
    """For each PMU, its source's DATA_RATE. An output does not give them."""


class Layouts(NamedTuple):
    """All of the worker's feeds from now on, by name."""

    feeds: dict[str, Layout]


class Slot(NamedTuple):
    feed: str
    frames: bytes
    """One for each stream, end to end."""
    qualities: bytes = b""
    """Each PMU's own time quality, unless all have the frames'."""


class Events(NamedTuple):
    events: list[Event]


class History(NamedTuple):
    """The event log so far. It comes at the start, and again if any events could not be sent."""

    events: list[Event]


class ModeReport(NamedTuple):
    report: dict[str, Any]


class Counters(NamedTuple):
    """A worker's own figures for the status, and what would be lost if it died now."""

    figures: dict[str, Any]
    settled: int
    """How many of the slots sent to it have been passed on, or counted in its figures as dropped."""


class AskStatus(NamedTuple):
    """The answer is a ``Snapshot``."""


class Pipe(asyncio.Protocol):
    def __init__(self, receive: Callable[[list[Any]], None]) -> None:
        self.closed = asyncio.Event()
        self._receive = receive
        self._buffer = bytearray()

    @property
    def queued(self) -> int:
        return self._transport.get_write_buffer_size()

    def send(self, message: object) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        sockets.write_if_open(self._transport, len(data).to_bytes(4) + data)

    def finish(self) -> None:
        """Send what is queued and then the end, and go on listening."""
        if not self._transport.is_closing():
            self._transport.write_eof()

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        buffer, at, messages = self._buffer, 0, []
        buffer += data
        while at + 4 <= len(buffer) and (end := at + 4 + int.from_bytes(buffer[at : at + 4])) <= len(buffer):
            messages.append(pickle.loads(buffer[at + 4 : end]))
            at = end
        del buffer[:at]
        if messages:
            self._receive(messages)

    def eof_received(self) -> bool:
        self.closed.set()
        return True

    def connection_lost(self, error: Exception | None) -> None:
        self.closed.set()
