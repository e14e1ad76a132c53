"""The C37.118 frames in a capture: raw bytes, pcap or pcapng, any of them gzipped."""

import gzip
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from protocol.c37118.config import StreamConfig
from protocol.c37118.faults import Fault, Faults
from protocol.c37118.frames import FrameType
from protocol.c37118.receiver import ConfigFrame, Event, Receiver
from protocol.errors import InputError, describe
from protocol.formats.flows import MAX_FLOWS, Flow, Piece, Reassembler
from protocol.formats.packets import DamagedFile, is_packet_file, read_packets

STANDARD_INPUT = Path("-")
_CHUNK = 2**16
_GZIP_MAGIC = b"\x1f\x8b\x08"


class _Follower(NamedTuple):
    receiver: Receiver
    faults: Faults


class Capture:
    """Iterate for each frame, with the flow that carried it. ``problems`` then tells what was skipped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.faults = Faults()
        self._notes: list[str] = []
        self._followers: dict[Flow | None, _Follower] = {}
        # Data may use another flow than its configuration did: UDP beside TCP, or a new connection.
        self._configs: dict[tuple[bytes, int], StreamConfig] = {}
        self._frames = 0

    def problems(self) -> list[str]:
        return self._notes + self.faults.summary()

    def no_data(self) -> InputError:
        """Why the capture gave no data frame."""
        first = self.faults.first
        if Fault.UNSUPPORTED in first:
            return InputError(f"{self.path}: {first[Fault.UNSUPPORTED]}")
        if Fault.NO_CONFIG in first and not self._configs:
            cause = (
                "it has data frames but no CFG-2 or CFG-3 to read them with; start capturing before the client connects"
            )
        elif self._frames:
            cause = "it has C37.118 frames, but no readable data frame"
        else:
            cause = "it has no C37.118 frame, raw or in a pcap or pcapng; sampled values are for `pmu estimate`"
        return InputError("; ".join([f"{self.path}: {cause}", *self.problems()]))

    def __iter__(self) -> Iterator[tuple[Flow | None, Event]]:
        try:
            with ExitStack() as stack:
                file = sys.stdin.buffer if self.path == STANDARD_INPUT else stack.enter_context(self.path.open("rb"))
                if file.peek(3).startswith(_GZIP_MAGIC):  # type: ignore[union-attr]
                    file = cast(BinaryIO, stack.enter_context(gzip.GzipFile(fileobj=file)))
                magic = file.read(4)
                yield from self._packets(file, magic) if is_packet_file(magic) else self._raw(file, magic)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self._notes.append("the gzip data is damaged or cut short; the rest is unread")
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {describe(error)}") from None
        for flow in list(self._followers):
            yield from self._finish(flow)

    def _raw(self, file: BinaryIO, data: bytes) -> Iterator[tuple[Flow | None, Event]]:
        while data:
            yield from self._feed(None, data, last=False)
            data = file.read1(_CHUNK)  # type: ignore[attr-defined]

    def _packets(self, file: BinaryIO, magic: bytes) -> Iterator[tuple[Flow | None, Event]]:
        reassembler = Reassembler()
        for flow, data, broken in self._pieces(file, magic, reassembler):
            yield from self._feed(flow, data, last=broken)
        if reassembler.gaps:
            self._notes.append(f"places where the capture missed TCP segments: {reassembler.gaps:,}")
        if reassembler.unknown_link_types:
            self._notes.append(f"packets of link type {min(reassembler.unknown_link_types)} cannot be read")

    def _pieces(self, file: BinaryIO, magic: bytes, reassembler: Reassembler) -> Iterator[Piece]:
        count = 0
        try:
            for link_type, _, packet in read_packets(file, magic):
                count += 1
                yield from reassembler.add(link_type, packet)
        except DamagedFile as error:
            self._notes.append(f"after packet {count:,}, {error}")
        yield from reassembler.finish()

    def _feed(self, flow: Flow | None, data: bytes, last: bool) -> Iterator[tuple[Flow | None, Event]]:
        host = flow.source if flow else b""
        if flow not in self._followers:
            if len(self._followers) >= MAX_FLOWS:
                yield from self._finish(next(iter(self._followers)))
            faults = Faults()
            receiver = Receiver(faults, borrow=lambda idcode: self._configs.get((host, idcode)))
            self._followers[flow] = _Follower(receiver, faults)
        for event in self._followers[flow].receiver.feed(data, last=last):
            if isinstance(event, ConfigFrame) and event.type is not FrameType.CFG1:
                self._configs[host, event.config.idcode] = event.config
            yield flow, event

    def _finish(self, flow: Flow | None) -> Iterator[tuple[Flow | None, Event]]:
        yield from self._feed(flow, b"", last=True)
        receiver, faults = self._followers.pop(flow)
        self._frames += receiver.splitter.frames
        if receiver.splitter.frames:  # Any other flow is another protocol's, and no fault of ours.
            for fault, count in faults.counts.items():
                self.faults.add(fault, faults.first[fault] + (f", in {flow}" if flow else ""), count)
