"""A worker process, from the concentrator's side. Sending never waits, and one that dies is started again."""

import asyncio
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from pdc.workers.pipe import Job, Layout, Pipe, Slot
from protocol import runner
from protocol.c37118.config import Streams
from protocol.errors import PhasornetError
from protocol.log import log
from protocol.text import plural

MAX_QUEUED_BYTES = 64 * 2**20
"""About 12 s of 1,000 PMUs. Past it, slots are dropped and counted until the worker catches up."""
_RESTART_DELAY = 2.0


class Worker:
    def __init__(
        self,
        name: str,
        job: Job,
        receive: Callable[["Worker", list[Any]], None],
        greet: Callable[["Worker"], None],
        *,
        files: Sequence[int] = (),
        grace: float = 5.0,
    ) -> None:
        """``files`` are descriptors that it inherits. ``grace`` is how long it may take to finish."""
        self.name = name
        self.job = job
        self.dropped = self.restarts = 0
        self.failed = False
        """Whether it ended with an error, when it was asked to stop."""
        self.figures: dict[str, Any] = {}
        self._receive = partial(receive, self)
        self._greet = greet
        self._files = files
        self._grace = grace
        self._pipe: Pipe | None = None
        self._told: dict[str, Streams] = {}
        self._started = asyncio.Event()
        self._stopping = False

    async def start(self) -> None:
        self._task = asyncio.ensure_future(self._run())
        started = asyncio.ensure_future(self._started.wait())
        await asyncio.wait([self._task, started], return_when=asyncio.FIRST_COMPLETED)
        if self._task.done():
            started.cancel()
            self._task.result()

    async def ready(self) -> None:
        """Wait for its first figures."""
        while not self.figures:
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

    def send_slot(self, feed: str, streams: Streams, frames: bytes) -> None:
        if self._told.get(feed) is not streams and self.send(Layout(feed, streams)):
            self._told[feed] = streams
        if self._told.get(feed) is not streams or not self.send(Slot(feed, frames)):
            self.dropped += 1
            log.warning("%s is not keeping up, and has lost %s", self.name, plural(self.dropped, "slot"))

    async def _run(self) -> None:
        while True:
            try:
                status = await self._run_once()
            except OSError as error:
                if not self._started.is_set():
                    raise
                status = error.errno
            if self._stopping:
                self.failed = bool(status)
                return
            self.restarts += 1
            log.error("%s ended with status %s, and is started again", self.name, status)
            await asyncio.sleep(_RESTART_DELAY)

    async def _run_once(self) -> int | None:
        ours, theirs = socket.socketpair()
        arguments = ["pdc.workers", str(theirs.fileno())]
        async with runner.child(arguments, pass_fds=[theirs.fileno(), *self._files]) as process:
            theirs.close()
            _, pipe = await asyncio.get_running_loop().create_connection(lambda: Pipe(self._receive), sock=ours)
            self._pipe, self._told = pipe, {}
            try:
                pipe.send(self.job)
                self._greet(self)
                self._started.set()
                await pipe.closed.wait()
            finally:
                self._pipe = None
                with suppress(RuntimeError):
                    pipe.close()
        return process.returncode
