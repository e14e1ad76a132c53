"""A worker process, from the concentrator's side. Sending never waits, and one that dies is started again."""

import asyncio
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from pdc.events.event import Event, EventLog
from pdc.workers.pipe import Counters, Events, History, Job, Layout, Layouts, Pipe, Slot
from protocol.command import runner
from protocol.errors import PhasornetError
from protocol.log import log
from protocol.text import plural

MAX_QUEUED_BYTES = 64 * 2**20
"""About 12 s of 1,000 PMUs. Past it, slots are dropped and counted until the worker catches up."""
_RESTART_DELAY = 2.0
_TOTALS = ("sent", "dropped")  # the figures that run on from one process to the next


class Worker:
    """One job, done by one process after another, with a count of the slots that were lost on the way."""

    def __init__(
        self,
        name: str,
        job: Job,
        events: EventLog,
        receive: Callable[["Worker", Any], None],
        *,
        files: Sequence[int] = (),
        grace: float = 5.0,
    ) -> None:
        """``files`` are descriptors that it inherits. ``grace`` is how long it may take to finish."""
        self.name = name
        self.job = job
        self.restarts = 0
        self.layouts: dict[str, Layout] = {}
        """Of its feeds. Replace the whole dictionary, and the worker is told before its next slot."""
        self._events = events
        self._on_message = receive
        self._files = files
        self._grace = grace
        self._pipe: Pipe | None = None
        self._told: dict[str, Layout] | None = None
        self._has_events = False
        self._given = 0  # slots sent to the present process
        self._counters: Counters | None = None
        self._past = dict.fromkeys(_TOTALS, 0)
        self._started = asyncio.Event()
        self._stopping = self._failed = False

    @property
    def has_lost_data(self) -> bool:
        """Whether any slot was dropped, or it ended with an error when it was asked to stop."""
        return bool(self._failed or self.figures()["dropped"])

    def figures(self) -> dict[str, Any]:
        own = self._counters.figures if self._counters else {}
        totals = {key: past + own.get(key, 0) for key, past in self._past.items() if past or key in (*own, "dropped")}
        return {"name": self.name, "restarts": self.restarts, **own, **totals}

    async def start(self) -> None:
        self._task = asyncio.ensure_future(self._run())
        started = asyncio.ensure_future(self._started.wait())
        await asyncio.wait([self._task, started], return_when=asyncio.FIRST_COMPLETED)
        if self._task.done():
            started.cancel()
            self._task.result()

    async def ready(self) -> None:
        """Wait for its first figures."""
        while not self._counters:
            if self.restarts:
                raise PhasornetError(f"{self.name} could not start")
            await asyncio.sleep(0.01)

    async def stop(self) -> None:
        """It gets all that was sent, and time to pass that on."""
        self._stopping = True
        if self._pipe:
            self._pipe.finish()
            await asyncio.wait([self._task], timeout=self._grace)
        self._task.cancel()
        await asyncio.wait([self._task])

    def send(self, message: object, *, always: bool = False) -> bool:
        if self._pipe is None or self._stopping or (self._pipe.queued > MAX_QUEUED_BYTES and not always):
            return False
        self._pipe.send(message)
        return True

    def send_events(self, events: list[Event]) -> None:
        """They are in the log already. A worker that missed some is sent the whole log, once it has room."""
        if self._has_events:
            self._has_events = self.send(Events(events))

    def send_slot(self, slot: Slot) -> None:
        if not self._has_events and self._pipe and self._pipe.queued < MAX_QUEUED_BYTES // 2:
            self._send_history()
        if self._told is not self.layouts and self.send(Layouts(self.layouts)):
            self._told = self.layouts
        if self._told is self.layouts and self.send(slot):
            self._given += 1
            return
        self._past["dropped"] += 1
        cause = "is not keeping up" if self._pipe else "is not running"
        log.warning("%s %s, and has lost %s", self.name, cause, plural(self.figures()["dropped"], "slot"))

    def _send_history(self) -> None:
        self._has_events = self.send(History(self._events.history()))

    def _receive(self, messages: list[Any]) -> None:
        for message in messages:
            if isinstance(message, Counters):
                self._counters = message
            else:
                self._on_message(self, message)

    async def _run(self) -> None:
        while True:
            try:
                status = await self._run_once()
            except OSError as error:
                if not self._started.is_set():
                    raise
                status = error.errno
            if self._stopping:
                return
            self.restarts += 1
            lost = plural(self._write_off(), "slot")
            log.error("%s ended with status %s and up to %s in hand, and is started again", self.name, status, lost)
            await asyncio.sleep(_RESTART_DELAY)

    def _write_off(self) -> int:
        """Count as dropped whatever a dead process had not vouched for. It may have passed on the last few."""
        figures, settled = self._counters or ({}, 0)
        lost, self._given = self._given - settled, 0
        for key in _TOTALS:
            self._past[key] += figures.get(key, 0)
        self._past["dropped"] += lost
        idle = {key: type(value)() for key, value in figures.items() if key in (*_TOTALS, "buffered", "connected")}
        self._counters = Counters(figures | idle, 0)
        return lost

    async def _run_once(self) -> int | None:
        ours, theirs = socket.socketpair()
        arguments, process = ["pdc.workers", str(theirs.fileno())], None
        try:
            async with runner.child(arguments, pass_fds=[theirs.fileno(), *self._files]) as process:
                theirs.close()
                _, pipe = await asyncio.get_running_loop().create_connection(lambda: Pipe(self._receive), sock=ours)
                self._pipe, self._told = pipe, None
                try:
                    pipe.send((self.job, self._events.raised_by(self.name)))
                    self._send_history()
                    self._started.set()
                    await pipe.closed.wait()
                finally:
                    self._pipe = None
                    with suppress(RuntimeError):
                        pipe.close()
        finally:
            self._failed = self._stopping and bool(process and process.returncode)
        return process.returncode
