"""One stream arriving by one path, whatever carries it. It holds no socket."""

import time
from collections.abc import Callable, Sequence
from typing import Protocol

from protocol.c37118.config import StreamConfig
from protocol.c37118.faults import Fault, Faults
from protocol.c37118.frames import Command, FrameType, Stamp, pack_command
from protocol.c37118.receiver import ConfigFrame, DataFrame, Event, Receiver
from protocol.c37118.slots import per_second
from protocol.c37118.splitter import LIVE_PATIENCE
from protocol.kernels import Integers
from protocol.log import log
from protocol.transport.address import Address
from protocol.transport.handshake import Handshake
from protocol.transport.stream import Writer

SILENCE_TIMEOUT = 5.0
"""Seconds, beyond three reporting periods, without a readable frame before a source is dialled again."""
UNASKED_TIMEOUT = 65.0
"""The same for a source that cannot be asked. Its configuration is then too old to trust."""
HOLD_TIME = 2.0
MAX_NOISE = 5000
"""Frames other than readable data, between two ticks. A peer past it is cut off."""
CLOSED_BY_US = "closed by us"
NOT_C37118 = "what it sends is not C37.118"
FLOODING = "it floods us with frames"
_SLICE = 16384  # bytes read between checks for noise
_CFG3 = int(FrameType.CFG3)


class Bulk(Protocol):
    """A sink's way to take the frames of many links in one call."""

    @property
    def wanted(self) -> int:
        """How many more reads it would like before it is called."""

    def route_of(self, link: "Link") -> int: ...

    def file(self, data: bytes, chunks: Integers) -> None:
        """``chunks`` has a row of routes and a row of sizes, for the pieces of ``data``."""


class Sink:
    """What a client does with its links. The subscriber, the concentrator and the probe each extend it."""

    bulk: Bulk | None = None

    def admits(self, address: Address, idcode: int) -> bool:
        """Whether to take a stream that has turned up at a listening address."""
        return True

    def faults(self, address: Address, idcode: int | None) -> Faults:
        """Where to count a stream's faults. With no ``idcode``, those of a listening port itself."""
        return logged_faults(str(address if idcode is None else address.of(idcode)))

    def opened(self, link: "Link") -> Writer:
        """Where the link's bytes should go. They must reach ``link.process`` in order, or be dealt with."""
        return link.process

    def deliver(self, link: "Link", events: list[Event]) -> None:
        """Called after each ``process``, even with no event."""

    def sent(self, link: "Link", command: bytes) -> None:
        """A command frame has gone to the source."""

    def closing(self, link: "Link") -> None:
        """The last moment to pass queued bytes to ``link.process``."""

    def closed(self, link: "Link") -> None:
        pass

    def withdraw(self, address: Address, idcodes: range) -> None:
        """A connector's address has no stream with these IDCODEs any more. Their links are closed already."""

    async def lull(self) -> None:
        """Return at a good moment for the links to be checked."""

    def has_room(self, address: Address) -> bool:
        """Whether to read on. A C37.118 source cannot be kept waiting, and does not ask."""
        return True

    def tick(self) -> None:
        """Called just before the links are checked for silence."""

    def failed(self, address: Address, reason: str) -> None:
        """A dialled source could not be reached or was lost. It will be tried again."""


def logged_faults(name: object) -> Faults:
    def report(fault: Fault, detail: str, count: int) -> None:
        if fault is not Fault.SKIPPED_BYTES:
            log.warning("%s: %s; skipped", name, detail, extra={"topic": fault})

    return Faults(report)


class Link:
    """
    ``send`` is None where the source cannot be asked anything. ``framed`` says that the bytes come
    as whole frames. ``preset`` holds configuration frames to start from.
    """

    def __init__(
        self,
        address: Address,
        idcode: int,
        peer: str,
        sink: Sink,
        *,
        send: Writer | None,
        on_close: Callable[[], None],
        framed: bool = False,
        preset: Sequence[bytes] = (),
    ) -> None:
        self.address = address
        self.idcode = idcode
        self.peer = peer
        self.framed = framed
        self.config: StreamConfig | None = None
        self.frames = 0
        """Readable data frames. A sink that deals with some itself adds those."""
        self.reason = ""
        """Why it closed; empty while it is open."""
        self.faults = sink.faults(address, idcode)
        self.receiver = Receiver(self.faults, ids=(idcode,), hold=not preset, patience=LIVE_PATIENCE)
        self._sink = sink
        self._send = send
        self.on_close: list[Callable[[], object]] = [on_close]
        self._handshake = Handshake(address.cfg)
        self._faults_before = self.faults.counts.copy()
        self._frames_heard = self._noise = 0
        self._is_heir = False
        self._heard_at = self._holding_since = time.monotonic()
        self._patience = SILENCE_TIMEOUT if send else UNASKED_TIMEOUT
        self.intake = sink.opened(self)
        for frame in preset:
            self.process(frame)
        self.receiver.heir = idcode

    @property
    def closed_by_us(self) -> bool:
        return self.reason == CLOSED_BY_US

    def process(self, data: bytes) -> None:
        for at in range(0, len(data), _SLICE):
            if not self.reason:
                self._process(data[at : at + _SLICE], last=self.framed and at + _SLICE >= len(data))

    def _process(self, data: bytes, last: bool) -> None:
        splitter = self.receiver.splitter
        self._noise -= splitter.frames - self.frames
        events, ask = list[Event](), False
        for frame in splitter.feed(data, last=last):
            if frame[1] >> 4 == _CFG3 and self._handshake.declines_cfg3(time.monotonic()):
                continue
            for event in self.receiver.accept(frame):
                events.append(event)
                if isinstance(event, DataFrame):
                    self.frames += 1
                elif isinstance(event, ConfigFrame) and event.type is not FrameType.CFG1:
                    self._configured(event)
                    ask = True
        ask = ask or bool(self.receiver.wanted)
        self._noise += splitter.frames - self.frames
        self._sink.deliver(self, events)
        if splitter.overwhelmed:
            self.close(NOT_C37118)
        elif self._noise > MAX_NOISE:
            self.close(FLOODING)
        elif ask:
            self.ask(time.monotonic())

    def ask(self, now: float) -> None:
        command = self._handshake.next_command(now, has_data=self.frames > 0, wants_config=bool(self.receiver.wanted))
        if command:
            self.command(command)

    def command(self, code: Command) -> None:
        if self._send and not self.reason:
            time_base = self.config.time_base if self.config else 0
            frame = pack_command(self.idcode, Stamp.at(time.time_ns(), time_base), code)
            self._send(frame)
            self._sink.sent(self, frame)

    def tick(self, now: float, stalled: float = 0.0) -> None:
        """``stalled`` is time in which this process did not run, and for which the source is not to blame."""
        self._noise = 0
        if self.frames != self._frames_heard:
            self._frames_heard, self._heard_at = self.frames, now
            if not self.receiver.wanted:
                self._holding_since = now
                return
        self._heard_at += stalled
        if now - self._heard_at > self._patience:
            self.close(self.diagnosis())
            return
        self.ask(now)
        if not self.receiver.holding or now - self._holding_since >= HOLD_TIME:
            self.receiver.drop_held()
            self._holding_since = now

    def close(self, reason: str = CLOSED_BY_US) -> None:
        if not self.reason:
            self._sink.closing(self)
        if not self.reason:
            self._sink.deliver(self, list(self.receiver.feed(b"", last=True)))
            self.receiver.drop_held()
            self.command(Command.DATA_OFF)
            self.reason = reason
            self._sink.closed(self)
            for callback in self.on_close:
                callback()

    def diagnosis(self) -> str:
        """The likely reason that no readable data is coming."""
        faults = self.faults.counts - self._faults_before
        if Fault.UNSUPPORTED in faults:
            return self.faults.first[Fault.UNSUPPORTED]
        if self.frames and not self.receiver.wanted:
            return "its data stopped"
        if (self.config is None or self._is_heir) and Fault.WRONG_ID in faults:
            return f"wrong IDCODE: {self.faults.first[Fault.WRONG_ID]}, not {self.idcode}"
        if self.config is None and Fault.MALFORMED in faults:
            return self.faults.first[Fault.MALFORMED]
        if self.receiver.wanted:
            return "no configuration: data arrives, but no CFG-2 or CFG-3 that fits it; give one with ?config=FILE"
        if Fault.BAD_CRC in faults or Fault.SKIPPED_BYTES in faults or not self.receiver.splitter.idle:
            cause = (
                "the baud rate and parity"
                if self.address.scheme == "serial"
                else "the port, and whether it needs tls://"
            )
            return f"what it sends is damaged or is not C37.118; check {cause}"
        if self.config is None:
            remedy = "put the right one after the port, as in /60; a PDC also keeps silent until it has a source"
            if self.address.scheme == "serial":
                remedy = (
                    f"add ?id=60 or the like; check too that it is at {self.address.baud} baud, {self.address.framing}"
                )
            return (
                "no reply to configuration requests: a device ignores a wrong IDCODE, "
                f"so check that its stream is {self.idcode}, or {remedy}"
            ) + "; `pdc probe` with --scan all finds the right one" * (not self.address.is_open)
        where = "that its output is enabled"
        if self.address.data:
            where = "the device's UDP destination and any firewall"
        elif self.address.scheme in ("tcp", "udp"):
            where += "; if it sends its data to a UDP port of this machine, add ?data=udp://0.0.0.0:PORT"
        return f"no data: it sent its configuration, but no data frame; check {where}"

    def _configured(self, event: ConfigFrame) -> None:
        self._handshake.configured(event.type)
        self._is_heir = self.receiver.heir == self.idcode  # An IDCODE of 0 does not show that ours is right.
        if self.config is None:
            self._heard_at = time.monotonic()
        self.config = event.config
        period = 1 / per_second(event.config.rate) if event.config.rate else 0
        self._patience = (SILENCE_TIMEOUT if self._send else UNASKED_TIMEOUT) + 3 * period
