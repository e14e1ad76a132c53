"""The receiving end of one connection: bytes in, frames matched to their configuration out.

A data frame means nothing without the configuration that it was sent under. The receiver passes
one on only while it has no reason to doubt that configuration. It has a reason when the frame's
size disagrees, and when STAT bit 10 falls, which marks the first frame of a new layout that may
well be of the same size. It then lists the stream in ``wanted``, so that the owner can ask again.

Some devices give their configuration IDCODE 0, and their data the real one. Such a configuration
serves one stream, its *heir*, for as long as that stream sends none under its own id.
"""

import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.c37118.config import StreamConfig
from protocol.c37118.config_frames import frame_config, unpack_config
from protocol.c37118.faults import Fault, Faults
from protocol.c37118.fragments import FragmentCollector
from protocol.c37118.frames import FrameType, unpack, unpack_text
from protocol.c37118.splitter import Splitter
from protocol.c37118.status import CONFIG_CHANGE
from protocol.errors import FrameError, UnsupportedVersion

MAX_HELD_BYTES = 2**20
"""Data frames kept per connection while a configuration is awaited: a second of the largest PMU."""


class DataFrame(NamedTuple):
    config: StreamConfig
    raw: bytes


class ConfigFrame(NamedTuple):
    """``config`` is the same object as before when the frame only repeats it."""

    config: StreamConfig
    type: FrameType
    raw: list[bytes]


class HeaderFrame(NamedTuple):
    idcode: int
    text: str
    raw: bytes


Event = DataFrame | ConfigFrame | HeaderFrame


@dataclass(slots=True)
class _Stream:
    config: StreamConfig | None = None
    bodies: dict[FrameType, bytes] = field(default_factory=dict)
    notice: bool = False  # bit 10 of the last data frame
    fresh: bool = False  # a new configuration has come since the last data frame
    doubted: bool = False
    held: list[bytes] = field(default_factory=list)


class Receiver:
    """
    ``ids`` are the streams to accept, by default all. With ``hold``, data frames that await a
    configuration are kept for it, until ``drop_held``; without, those that cannot be read are
    counted and skipped. ``borrow`` is asked, for each data frame, for a configuration that came by another way.
    ``patience`` is the splitter's.
    """

    def __init__(
        self,
        faults: Faults,
        *,
        ids: Container[int] | None = None,
        hold: bool = False,
        patience: float = math.inf,
        borrow: Callable[[int, bytes], StreamConfig | None] | None = None,
    ) -> None:
        self.splitter = Splitter(faults, patience)
        self.wanted: set[int] = set()
        """The streams whose configuration should be asked for."""
        self.heir: int | None = None
        """The owner may name it. Otherwise it is the first stream that lacks a configuration, if its data fits."""
        self._unnamed: ConfigFrame | None = None
        self._faults = faults
        self._ids = ids
        self._hold = hold
        self._borrow = borrow
        self._joiner = FragmentCollector()
        self._streams: dict[int, _Stream] = {}
        self._held_bytes = 0

    def feed(self, data: bytes, *, last: bool = False) -> Iterator[Event]:
        for frame in self.splitter.feed(data, last=last):
            yield from self.accept(frame)

    def accept(self, frame: bytes) -> list[Event]:
        """Take one frame that a splitter has checked."""
        idcode = frame[4] << 8 | frame[5]
        is_ours = self._ids is None or idcode in self._ids
        if is_ours and frame[1] in (1, 2):
            return self._data(idcode, frame)
        try:
            envelope = unpack(frame)
            if envelope.type is FrameType.HEADER:  # Some devices give it IDCODE 0.
                return [HeaderFrame(idcode, unpack_text(envelope.body), frame)]
            if envelope.type is FrameType.COMMAND:  # Some devices send these to their client.
                return []
            is_bequest = not idcode and self.heir and envelope.type is not FrameType.DATA
            if not (is_ours or is_bequest):
                self._faults.add(Fault.WRONG_ID, f"frames arrive with IDCODE {idcode}")
                return []
            whole = self._joiner.add(frame) if envelope.type is FrameType.CFG3 else (envelope.body, [frame])
            if not whole:
                return []
            if is_bequest and self.heir:
                return self._configuration(self.heir, envelope.type, whole[0], renamed(whole[1], self.heir))
            if idcode == self.heir and envelope.type is not FrameType.CFG1:
                self.heir = None
            return self._configuration(idcode, envelope.type, *whole)
        except FrameError as error:
            self._faults.add(
                Fault.UNSUPPORTED if isinstance(error, UnsupportedVersion) else Fault.MALFORMED, str(error)
            )
            return []

    def settled(self, idcode: int) -> tuple[StreamConfig, bool] | None:
        """A stream's configuration and bit 10, if frames that match both need not pass through here."""
        stream = self._streams.get(idcode)
        if stream and stream.config and not (stream.doubted or stream.held or stream.fresh) and self.splitter.idle:
            return stream.config, stream.notice
        return None

    def is_described(self, idcode: int) -> bool:
        """Whether a stream's configuration came by this connection, and so is not borrowed."""
        return idcode in self._streams and bool(self._streams[idcode].bodies)

    @property
    def awaits_heir(self) -> bool:
        return self._unnamed is not None

    @property
    def holding(self) -> bool:
        return self._held_bytes > 0

    def drop_held(self) -> None:
        """The configuration is overdue: count what was held for it as skipped."""
        for idcode, stream in self._streams.items():
            for frame in stream.held:
                self._unreadable(idcode, stream.config, frame)
            stream.held = []
        self._held_bytes = 0

    def _stream(self, idcode: int) -> _Stream:
        return self._streams.get(idcode) or self._streams.setdefault(idcode, _Stream())

    def _data(self, idcode: int, frame: bytes) -> list[Event]:
        stream = self._stream(idcode)
        if self._unnamed and (not idcode or (not stream.bodies and len(frame) == self._unnamed.config.data_size)):
            raw, self._unnamed, self.heir = self._unnamed.raw, None, idcode or None
            if idcode:
                return [event for each in (*raw, frame) for event in self.accept(each)]
        if not stream.bodies and self._borrow:
            stream.config = self._borrow(idcode, frame)
        config = stream.config
        if config and len(frame) == config.data_size:
            notice = any(frame[at] << 8 & CONFIG_CHANGE for at in config.block_offsets[:-1])
            if notice != stream.notice and not stream.fresh:
                # Devices of the 2005 edition raise the bit at the change, so ask on both edges.
                self.wanted.add(idcode)
                stream.doubted |= self._hold and not notice
            stream.notice, stream.fresh = notice, False
            if not stream.doubted:
                return [DataFrame(config, frame)]
        else:
            self.wanted.add(idcode)
        if self._hold and self._held_bytes + len(frame) <= MAX_HELD_BYTES:
            stream.held.append(frame)
            self._held_bytes += len(frame)
        else:
            self._unreadable(idcode, config, frame)
        return []

    def _configuration(self, idcode: int, kind: FrameType, body: bytes, raw: list[bytes]) -> list[Event]:
        if kind is FrameType.CFG1:  # It lists what could be sent, not what is.
            return [ConfigFrame(unpack_config(kind, idcode, body), kind, raw)]
        stream = self._stream(idcode)
        config = stream.config
        if config is None or stream.bodies.get(kind) != body:
            described = unpack_config(kind, idcode, body)
            # A CFG-2 that follows the CFG-3 of the same layout would lose names and angle offsets.
            if not (
                config and kind is FrameType.CFG2 and FrameType.CFG3 in stream.bodies and _alike(config, described)
            ):
                config = stream.config = described
                stream.bodies, stream.fresh = {}, True
                self.splitter.expect(idcode, config.data_size)
            stream.bodies[kind] = body
        self.wanted.discard(idcode)
        event = ConfigFrame(config, kind, raw)
        if not idcode and stream.fresh:  # It has had no data of its own.
            self._unnamed = event
        return [event, *self._release(idcode, stream)]

    def _release(self, idcode: int, stream: _Stream) -> list[Event]:
        events: list[Event] = []
        for frame in stream.held:
            self._held_bytes -= len(frame)
            if stream.config and len(frame) == stream.config.data_size:
                events.append(DataFrame(stream.config, frame))
            else:
                self._unreadable(idcode, stream.config, frame)
        stream.held, stream.doubted = [], False
        return events

    def _unreadable(self, idcode: int, config: StreamConfig | None, frame: bytes) -> None:
        if config is None or len(frame) == config.data_size:
            self._faults.add(Fault.NO_CONFIG, f"stream {idcode} sent data before its configuration")
        else:
            sizes = f"{len(frame)} bytes, where its configuration makes {config.data_size}"
            self._faults.add(Fault.WRONG_SIZE, f"stream {idcode} sent a data frame of {sizes}")


def renamed(frames: list[bytes], idcode: int) -> list[bytes]:
    """The frames of one whole configuration, under another IDCODE."""
    kind, _, _, stamp, body = unpack(frames[0])
    if kind is FrameType.CFG3:
        body, _ = next(filter(None, map(FragmentCollector().add, frames)))
    return frame_config(kind, idcode, stamp, body)


def _alike(one: StreamConfig, other: StreamConfig) -> bool:
    def shape(config: StreamConfig) -> object:
        pmus = [(p.idcode, p.cfgcnt, p.format, len(p.phasors), len(p.analogs), len(p.digitals)) for p in config.pmus]
        return config.rate, config.time_base, pmus

    return shape(one) == shape(other)
