"""Take a stretch of frames from each of many streams, with the time at which each frame came."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from protocol.c37118.config import StreamConfig
from protocol.c37118.receiver import DataFrame, Event
from protocol.errors import NetworkError
from protocol.transport.address import Address
from protocol.transport.client import Client
from protocol.transport.link import Link, Sink

PATIENCE = 15
"""Seconds without a frame after which a stream is given up."""
MAX_FRAMES = 100_000
_POLL = 0.1


@dataclass
class Take:
    """``seconds`` of a stream, from the Unix time ``start``. Unless ``fixed``, a later first frame starts it."""

    address: Address
    seconds: float
    start: float = 0.0
    fixed: bool = False
    config: StreamConfig | None = None
    frames: list[bytes] = field(default_factory=list)
    arrivals: list[int] = field(default_factory=list)
    done: float = 0.0
    """From 0 to 1."""
    heard: float = 0.0
    failure: str = "no reply"

    def add(self, frame: DataFrame, arrival: int) -> None:
        self.config, self.heard = self.config or frame.config, time.monotonic()
        if self.done >= 1 or frame.config is not self.config:
            return
        stamp = int.from_bytes(frame.raw[6:10]) + int.from_bytes(frame.raw[11:14]) / frame.config.time_base
        if not self.fixed:
            self.start, self.fixed = max(self.start, stamp), True
        if -1e-5 <= stamp - self.start <= self.seconds + 1e-5:
            self.frames.append(frame.raw)
            self.arrivals.append(arrival)
        self.done = min(max((stamp - self.start + 1e-5) / self.seconds, len(self.frames) // MAX_FRAMES), 1)


class _Recorder(Sink):
    def __init__(self) -> None:
        self.takes: dict[Address, Take] = {}

    def deliver(self, link: Link, events: list[Event]) -> None:
        arrival = time.time_ns()
        if take := self.takes.get(link.address):
            for event in events:
                if isinstance(event, DataFrame):
                    take.add(event, arrival)

    def failed(self, address: Address, reason: str) -> None:
        if take := self.takes.get(address):
            take.failure = reason


async def record(takes: Sequence[Take], at_once: int, progress: Callable[[], None]) -> None:
    """Those with a fixed start are opened at once. The others wait for room, so that neither end falls behind."""
    recorder, waiting = _Recorder(), sorted(takes, key=lambda take: (take.fixed, -take.start, take.seconds))
    async with Client(recorder) as client:
        while waiting or recorder.takes:
            while waiting and (waiting[-1].fixed or len(recorder.takes) < at_once):
                take = waiting.pop()
                recorder.takes[take.address], take.heard = take, time.monotonic()
                await client.add(take.address)
            await asyncio.sleep(_POLL)
            for address, take in list(recorder.takes.items()):
                if take.done >= 1:
                    del recorder.takes[address]
                    await client.remove(address)
                elif time.monotonic() - take.heard > PATIENCE:
                    raise NetworkError(f"{address}: no data for {PATIENCE} s: {take.failure}")
            progress()
