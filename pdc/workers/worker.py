"""One worker, from the concentrator's side: what it is sent, and a count of what was lost on the way."""

import asyncio
import math
import socket
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from pdc.devices.table import DeviceTable
from pdc.events.log import EventLog
from pdc.workers.pipe import (
    BLOCK_BYTES,
    Block,
    CatchUp,
    Counters,
    Devices,
    Folders,
    Hurry,
    Layout,
    Layouts,
    Part,
    Report,
    Start,
)
from protocol.command.supervised import Supervised
from protocol.errors import PhasornetError
from protocol.log import log
from protocol.text import plural
from protocol.transport.address import Address

MAX_QUEUED_BYTES = 64 * 2**20
"""About 12 s of 1,000 PMUs. Past it, slots are dropped and counted until the worker catches up."""
_NEARLY = 0.9
"""A slot that comes after this share of a job's hold ends the block. The PDC is awake then, and between two bursts."""
_ONE_HEAP = {"MALLOC_ARENA_MAX": "1"}  # Or glibc gives each thread its own, which keeps the most that it ever held.
_TOTALS = ("sent", "dropped", "values", "cut_off", "refused")  # the figures that run on from one process to the next
_LEVELS = ("buffered", "connected", "clients", "replays")  # those that end with a process

Grouping = Callable[[Collection[int]], dict[str, set[int]]]
"""From the DATA_RATEs in use, the names of a worker's feeds, each with the rates of the sources that it takes."""


@dataclass(frozen=True)
class Job:
    """What a worker is to run, and what it is fed. A reload starts a worker again only if its job has changed."""

    parts: tuple[Part, ...]
    output: Address | None = None
    """It gets the slots of the output that has this address."""
    grouping: Grouping | None = None
    """Or it gets feeds of its own: of all the sources, or with ``output``, of what that output chooses."""
    leaves_out: tuple[Address, ...] = ()
    """The inputs that its feeds do without."""
    hold: float = 0.0
    """The most seconds that its slots are held, to go in one block. Waking a worker costs more than a slot does."""
    keeps_data: bool = True
    """Whether the run has failed if it loses a slot."""
    comes_first: bool = False
    """Whether it must be ready before any source is read, so that no frame waits in memory for it."""
    niceness: int = 0
    grace: float = 5.0
    """Seconds that it may take to finish."""
    sockets: tuple[socket.socket, ...] = ()
    folders: Folders = field(default=Folders())
    secrets: object = field(default=None, repr=False)
    """What it will read from files and the environment, so that a change of those is noticed too."""
    devices: DeviceTable = field(default=DeviceTable(), compare=False, repr=False)
    """The table that it starts with. Its feeds bring later ones, so a change needs no restart."""


class Worker:
    """A job in a supervised process. Sending to it never waits."""

    def __init__(
        self,
        name: str,
        job: Job,
        events: EventLog,
        reports: Callable[[], list[Report]],
        receive: Callable[["Worker", object], None],
    ) -> None:
        self.name = name
        self.job = job
        self.layouts: dict[str, Layout] = {}
        """Of its feeds, by name."""
        self.process = Supervised(
            name, "pdc.workers", self._greet, self._receive, environment=_ONE_HEAP, grace=job.grace, sockets=job.sockets
        )
        self._events = events
        self._devices = job.devices
        self._reports = reports
        self._on_message = receive
        self._knows_layouts = False
        self._hold = job.hold
        self._blocks: dict[str, Block] = {}  # by feed
        self._blocks_due = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._is_up_to_date = False
        self._given = 0  # slots sent to the present process
        self._counters: Counters | None = None
        self._past = dict.fromkeys(_TOTALS, 0)

    @property
    def has_lost_data(self) -> bool:
        return self.job.keeps_data and bool(self.process.failed or self.figures()["dropped"])

    def figures(self) -> dict[str, Any]:
        own = self._counters.figures if self._counters else {}
        totals = {key: past + own.get(key, 0) for key, past in self._past.items() if past or key in (*own, "dropped")}
        return {"name": self.name, "restarts": self.process.restarts, **own, **totals}

    async def ready(self) -> None:
        """Wait until its parts have started."""
        while not self._counters or self.process.restarts:
            if self.process.restarts:
                raise PhasornetError(f"{self.name} could not start")
            await asyncio.sleep(0.01)

    async def stop(self) -> None:
        self._send_blocks()
        await self.process.stop()

    def answer(self, message: object) -> None:
        """It asks one question at a time, so answers need no limit."""
        self.process.send(message, math.inf)

    def describe(self, table: DeviceTable) -> None:
        """Give it the device table, if that has changed. Only a reload can do so, so these need no limit either."""
        if table is not self._devices and table != self._devices:
            self._send_blocks()
            self.process.send(Devices(table), math.inf)
        self._devices = table

    def tell(self, message: object) -> None:
        """Send events or a report. A worker that misses any is sent all that there is, once it has room."""
        self._is_up_to_date = self._is_up_to_date and self.process.send(message, MAX_QUEUED_BYTES)

    def lay_out(self, layouts: dict[str, Layout]) -> None:
        """The layouts of the slots from now on. The worker is told before the first of them."""
        self._send_blocks()
        self.layouts, self._knows_layouts = layouts, False

    def send_slot(self, feed: str, frames: bytes, qualities: bytes = b"") -> None:
        now = time.monotonic()
        if not self._blocks:
            self._blocks_due = now + _NEARLY * self._hold
        block = self._blocks.get(feed) or self._blocks.setdefault(feed, Block(feed, [], []))
        block.frames.append(frames)
        block.qualities.append(qualities)
        if now >= self._blocks_due or len(block.frames) * len(frames) >= BLOCK_BYTES:
            self._send_blocks()
        elif not self._timer:
            self._timer = asyncio.get_running_loop().call_later(self._hold, self._send_blocks)

    def _send_blocks(self) -> None:
        if self._timer:
            self._timer.cancel()
        blocks, self._blocks, self._timer, send = self._blocks, {}, None, self.process.send
        for block in blocks.values():
            self._knows_layouts = self._knows_layouts or send(Layouts(self.layouts), MAX_QUEUED_BYTES)
            if self._knows_layouts and send(block, MAX_QUEUED_BYTES):
                self._given += len(block.frames)
            else:
                self._past["dropped"] += len(block.frames)
                lost = plural(self.figures()["dropped"], "slot")
                log.warning("%s is not keeping up, and has lost %s", self.name, lost)

    def _greet(self) -> None:
        if self.process.restarts and (lost := self._write_off()) and self.job.keeps_data:
            log.error("%s has lost up to %s that it had in hand", self.name, plural(lost, "slot"))
        inherited = tuple(self._events.raised_by(self.name))
        self.answer(Start(self.job.parts, self.job.niceness, inherited, self._devices, self.job.folders))
        self._knows_layouts, self._hold = False, self.job.hold
        self._catch_up()

    def _catch_up(self) -> None:
        self._is_up_to_date = self.process.send(CatchUp(self._events.history(), self._reports()), MAX_QUEUED_BYTES)

    def _receive(self, messages: list[Any]) -> None:
        # Its counters come several times a second, whether or not it is sent slots.
        if not self._is_up_to_date and self.process.channel.queued < MAX_QUEUED_BYTES // 2:
            self._catch_up()
        for message in messages:
            if isinstance(message, Counters):
                self._counters = message
            elif isinstance(message, Hurry):
                self._hold = 0.0 if message.is_wanted else self.job.hold
                self._send_blocks()
            else:
                self._on_message(self, message)

    def _write_off(self) -> int:
        """Count as dropped whatever a dead process had not vouched for. It may have passed on the last few."""
        figures, settled = self._counters or ({}, 0)
        lost, self._given = self._given - settled, 0
        for key in _TOTALS:
            self._past[key] += figures.get(key, 0)
        self._past["dropped"] += lost
        idle = {key: type(value)() for key, value in figures.items() if key in (*_TOTALS, *_LEVELS)}
        self._counters = Counters(figures | idle, 0)
        return lost
