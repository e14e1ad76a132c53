"""A stream as its source offers it: what it answers, and who is receiving its data."""

import time
from collections.abc import Callable, Container
from typing import Protocol

from protocol.c37118.config import StreamConfig
from protocol.c37118.config_frames import config_body, frame_config
from protocol.c37118.frames import FrameType, Stamp, pack_header
from protocol.errors import FrameError

Writer = Callable[[bytes], None]


class Recipient(Protocol):
    """What a stream needs of a client's session."""

    descriptor: int

    def disconnect(self) -> None: ...

    def drop(self, stream: "Stream") -> None: ...

    def send_config(self, stream: "Stream", kind: FrameType | None = None) -> None: ...


class Stream:
    """``on_change`` is called whenever the clients of the data, or the ways to reach them, have changed."""

    def __init__(
        self,
        idcode: int,
        config: StreamConfig | None = None,
        header: str = "",
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self.idcode = idcode
        self.config = config
        self.header = header
        self.cfg3_only = False
        self.writers: tuple[Writer, ...] = ()
        self.sessions: dict[Recipient, Writer] = {}
        self.waiting: dict[Recipient, FrameType] = {}
        """Clients that asked for the configuration before there was one."""
        self.on_change = on_change
        self._bodies: dict[FrameType, bytes] = {}

    def publish(self, frame: bytes) -> None:
        for write in self.writers:
            write(frame)

    def subscribe(self, session: Recipient, writer: Writer) -> None:
        self.sessions[session] = writer
        self._update_writers()

    def unsubscribe(self, session: Recipient) -> None:
        if self.sessions.pop(session, None):
            self._update_writers()

    def drop_clients(self, among: Container[Recipient] | None = None) -> None:
        for session in list(self.sessions | self.waiting):
            if among is None or session in among:
                session.drop(self)

    def reconfigure(self, config: StreamConfig) -> None:
        """Change the layout. Clients that are streaming get the new configuration ahead of its first frame."""
        self.config, self._bodies = config, {}
        waiting, self.waiting = self.waiting, {}
        for session in waiting | self.sessions:
            session.send_config(self, waiting.get(session))

    def reply(self, kind: FrameType) -> list[bytes]:
        """The answer to a request for the header or a configuration. There may be none."""
        stamp = Stamp.at(time.time_ns(), self.config.time_base if self.config else 1_000_000)
        if kind is FrameType.HEADER:
            return [pack_header(self.idcode, stamp, self.header)]
        if self.config is None or (self.cfg3_only and kind is not FrameType.CFG3):
            return []
        try:
            if kind not in self._bodies:
                self._bodies[kind] = config_body(kind, self.config)
            return frame_config(kind, self.idcode, stamp, self._bodies[kind])
        except FrameError:  # Only CFG-3 can describe this stream.
            return []

    def _update_writers(self) -> None:
        # Clients whose data goes to one preset UDP address share a writer, and one copy.
        self.writers = tuple(dict.fromkeys(self.sessions.values()))
        self.on_change()
