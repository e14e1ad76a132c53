"""The C37.118 frames in a capture: raw bytes, pcap or pcapng, any of them gzipped."""

import gzip
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from protocol.c37118.config import StreamConfig
from protocol.c37118.faults import Fault, Faults
from protocol.c37118.frames import FrameType
from protocol.c37118.receiver import ConfigFrame, DataFrame, Event, Receiver
from protocol.errors import InputError, describe
from protocol.formats.expansion import GZIP_MAGIC, Unzipped
from protocol.formats.flows import MAX_FLOWS, RAW, Flow, FlowBytes, Reassembler
from protocol.formats.lending import Lending, Sender
from protocol.formats.openpdc import protocols
from protocol.formats.packets import DamagedFile, Framing, Lookahead, is_packet_file, read_packets
from protocol.formats.presets import Presets
from protocol.formats.route_kernels import FULL, UNUSUAL
from protocol.formats.routes import Routes
from protocol.formats.stretches import Collector, Stretch
from protocol.formats.twins import Twins
from protocol.log import log

STANDARD_INPUT = Path("-")
PLAIN_FRAMES = 2000
"""Data frames that are read before the kernels are loaded, which would not pay for a smaller capture."""
_LARGE = 2**20  # bytes of a file that has them loaded at once
_CHUNK = 2**16
_PACKETS_CHUNK = 2**19
_GZIP_CHUNK = 2**13  # Damage costs all of the read that meets it.

_Events = Iterator[tuple[Flow | None, Event] | None]
"""None marks a point at which a stretch may end."""


class _Follower(NamedTuple):
    receiver: Receiver
    faults: Faults
    sender: Sender


class Capture:
    """A capture, to be read once: by iterating, for each frame and the flow that carried it; or as ``stretches``.

    ``problems`` then tells what was skipped.
    ``config`` is a file with configurations for the streams that have none here.
    """

    def __init__(self, path: Path, config: Path | None = None) -> None:
        self.path = path
        self._presets = Presets(config, Capture(config)) if config else None
        self._given: dict[int, ConfigFrame | None] = {}
        self._unannounced: list[ConfigFrame] = []
        self._other_protocol: str | None = None
        self.faults = Faults()
        self._notes: list[str] = []
        self._followers: dict[Flow, _Follower] = {}
        self._lending = Lending()
        self._reassembler = Reassembler()
        self._routes: Routes | None = None
        self._twins = Twins(path)
        self._has_config = False
        self._frames = self._packet_count = self._place = 0

    def problems(self) -> list[str]:
        return self._notes + self.faults.summary()

    def no_data(self) -> InputError:
        """Why the capture gave no data frame."""
        first = self.faults.first
        if Fault.UNSUPPORTED in first:
            return InputError(f"{self.path}: {first[Fault.UNSUPPORTED]}")
        if Fault.NO_CONFIG in first and self._presets and not any(self._given.values()):
            cause = self._presets.lacks(next(iter(self._given)))
        elif Fault.NO_CONFIG in first and not self._has_config:
            cause = (
                "it has data frames but no CFG-2 or CFG-3 to read them with; give one with --config FILE, "
                "or start capturing before the client connects"
            )
        elif self._other_protocol and not self._frames:
            cause = protocols.refusal(self._other_protocol)
        elif self._frames:
            cause = "it has C37.118 frames, but no readable data frame"
        else:
            cause = "it has no C37.118 frame, raw or in a pcap or pcapng"
        return InputError("; ".join([f"{self.path}: {cause}", *self.problems()]))

    def __iter__(self) -> Iterator[tuple[Flow | None, Event]]:
        for flow, event in filter(None, self._events()):
            if isinstance(event, DataFrame):
                self._twins.watch(flow, *event)
            yield flow, event

    def stretches(self, size: int) -> Iterator[Stretch]:
        """The data frames alone, about ``size`` bytes at a time, and far faster. A pipe's come as they arrive."""
        collector, count, is_live = Collector(size), 0, not self.path.is_file()
        plain = PLAIN_FRAMES if is_live or self.path.stat().st_size < _LARGE else 1
        try:
            for each in self._events():
                if each and isinstance(each[1], DataFrame):
                    collector.add(each[0], each[1])
                    if (count := count + 1) == plain:
                        self._routes = Routes(collector, self._reassembler, self._lending)
                if collector.is_full or (is_live and not each):
                    yield from self._stretch(collector)
        except InputError:
            yield from self._stretch(collector)
            raise
        yield from self._stretch(collector)

    def _stretch(self, collector: Collector) -> Iterator[Stretch]:
        if parts := collector.by_part():
            self._twins.watch_all(collector, parts)
            if self._routes:
                self._routes.end_stretch({part.flow for part, _ in parts})
            yield collector.take(parts)
            if self._routes:
                self._routes.tidy()

    def _events(self) -> _Events:
        try:
            with ExitStack() as stack:
                file = sys.stdin.buffer if self.path == STANDARD_INPUT else stack.enter_context(self.path.open("rb"))
                if file.peek(3).startswith(GZIP_MAGIC):  # type: ignore[union-attr]
                    file = cast(BinaryIO, stack.enter_context(Unzipped(file, self.path)))
                magic = file.read(4)
                yield from self._packets(file, magic) if is_packet_file(magic) else self._raw(file, magic)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self._notes.append("the gzip data is damaged or cut short; the rest is unread")
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {describe(error)}") from None
        for flow in list(self._followers):
            yield from self._finish(flow)
        if self._presets and self._has_config and not self._given:
            log.warning("%s has its own configuration, so %s is not used", self.path, self._presets.path)

    def _raw(self, file: BinaryIO, data: bytes) -> _Events:
        data += file.read1(_CHUNK)  # type: ignore[attr-defined]
        while data:
            if not (self._routes and self._routes.take_raw(data)):
                yield from self._feed(FlowBytes(RAW, data))
            yield None
            data = file.read1(_CHUNK)  # type: ignore[attr-defined]

    def _packets(self, file: BinaryIO, magic: bytes) -> _Events:
        size = _GZIP_CHUNK if isinstance(file, Unzipped) else _PACKETS_CHUNK
        ahead = Lookahead(partial(file.read1, size))  # type: ignore[attr-defined]
        framing, reassembler = Framing(), self._reassembler
        try:
            for link_type, _, packet in read_packets(ahead, magic, framing):
                self._packet_count += 1
                for piece in reassembler.add(link_type, packet):
                    yield from self._feed(piece)
                yield from self._ordinary_packets(ahead, framing)
        except DamagedFile as error:
            self._notes.append(f"after packet {self._packet_count:,}, {error}")
        for piece in reassembler.finish():
            yield from self._feed(piece)
        if reassembler.gaps:
            self._notes.append(f"places where the capture missed TCP segments: {reassembler.gaps:,}")
        if reassembler.unknown_link_types:
            self._notes.append(f"packets of link type {min(reassembler.unknown_link_types)} cannot be read")

    def _ordinary_packets(self, file: Lookahead, framing: Framing) -> _Events:
        """Let the kernel go on until a record that it cannot take."""
        while self._routes:
            why, count, self._place = self._routes.take_packets(file, framing, self._place)
            self._packet_count += count
            if why == UNUSUAL:
                return
            yield None
            if why != FULL and not file.extend():
                return
        if file.at == len(file.array):
            yield None

    def _feed(self, piece: FlowBytes) -> _Events:
        flow = piece.flow
        self._place += 1
        if self._routes:
            self._routes.close(flow)
        if flow not in self._followers:
            if len(self._followers) >= MAX_FLOWS:
                yield from self._finish(next(iter(self._followers)))
            self._other_protocol = self._other_protocol or protocols.recognised(piece.data)
            faults, sender = Faults(), Sender(flow, self._place)
            self._followers[flow] = _Follower(Receiver(faults, borrow=partial(self._borrow, sender)), faults, sender)
        receiver, _, sender = self._followers[flow]
        sender.hear(piece, self._place)
        for event in receiver.feed(piece.data, last=piece.broken):
            if isinstance(event, DataFrame):
                while self._unannounced:
                    yield None if flow is RAW else flow, self._unannounced.pop()
                sender.carry(event.config.idcode, event.raw)
                if self._routes:
                    self._routes.admit(sender, receiver, event)
            elif isinstance(event, ConfigFrame) and event.type is not FrameType.CFG1:
                self._has_config = True
                self._lending.offer(sender, event.config)
                if self._routes:
                    self._routes.configure(flow, event.config)
            yield None if flow is RAW else flow, event
        if self._routes and piece.data:
            self._routes.open(flow)

    def _borrow(self, sender: Sender, idcode: int, frame: bytes) -> StreamConfig | None:
        if not (config := self._lending.borrow(sender, idcode, frame)):
            sender.recent.append(hash(frame))  # It may yet turn out to be a copy.
        return config or self._preset(idcode)

    def _preset(self, idcode: int) -> StreamConfig | None:
        if self._presets and idcode not in self._given:
            found = self._given[idcode] = self._presets.of(idcode, is_alone=not self._given)
            self._unannounced += [found] if found else []
        return given.config if (given := self._given.get(idcode)) else None

    def _finish(self, flow: Flow) -> _Events:
        yield from self._feed(FlowBytes(flow, b"", broken=True))
        receiver, faults, sender = self._followers.pop(flow)
        if self._routes:
            self._routes.forget(flow)
        self._frames += receiver.splitter.frames
        if receiver.splitter.frames:  # Any other flow is another protocol's, and no fault of ours.
            for fault, count in faults.counts.items():
                place = "" if flow is RAW else f", in {flow}"
                cause = f"; {sender.refusal}" if fault is Fault.NO_CONFIG and sender.refusal else ""
                self.faults.add(fault, faults.first[fault] + place + cause, count)
