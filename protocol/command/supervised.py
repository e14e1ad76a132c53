"""A child process that is started again whenever it dies, and is given time to finish when it is stopped."""

import asyncio
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from protocol.command.channel import Channel, Stop
from protocol.command.child import child
from protocol.log import log
from protocol.transport.backoff import Backoff

_HEALTHY = 10.0  # seconds of life, after which a death is not taken for one of a series


class Supervised:
    """One job, done by one process of ``module`` after another.

    Each process has a new ``channel``, which takes messages from the moment that the last one died. ``on_start`` is
    called then, to send what a process needs first. ``grace`` is the seconds that it may take to finish.
    """

    def __init__(
        self,
        name: str,
        module: str,
        on_start: Callable[[], None],
        on_messages: Callable[[list[Any]], None],
        *,
        grace: float = 5.0,
        sockets: Sequence[socket.socket] = (),
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.name = name
        self.restarts = 0
        self.failed = False
        """Whether it ended with an error, or had to be killed, after it was asked to stop."""
        self.channel = Channel(on_messages)
        self._module = module
        self._on_start = on_start
        self._on_messages = on_messages
        self._grace = grace
        self._sockets = sockets
        self._environment = environment
        self._started, self._stopping = asyncio.Event(), asyncio.Event()

    async def start(self) -> None:
        """Raises ``OSError`` if the system cannot start a process."""
        self._on_start()
        self._task = asyncio.ensure_future(self._run())
        started = asyncio.ensure_future(self._started.wait())
        await asyncio.wait([self._task, started], return_when=asyncio.FIRST_COMPLETED)
        if self._task.done():
            started.cancel()
            self._task.result()

    async def stop(self) -> None:
        """It gets all that was sent before, and time to deal with that."""
        self._stopping.set()
        self.channel.send(Stop())
        try:
            if not (await asyncio.wait([self._task], timeout=self._grace))[0]:
                log.warning("%s did not finish in %.0f s; what it has in hand may be lost", self.name, self._grace)
        finally:
            self.channel.close()
        await asyncio.wait([self._task])

    def send(self, message: object, limit: float) -> bool:
        """Returns whether it was sent: it is not while over ``limit`` bytes wait for the process."""
        if is_taken := not self._stopping.is_set() and self.channel.queued <= limit:
            self.channel.send(message)
        return is_taken

    async def _run(self) -> None:
        backoff = Backoff()
        while True:
            began = time.monotonic()
            try:
                status = await self._run_once()
            except OSError as error:
                if not self._started.is_set():
                    raise
                status = error.errno
            if self._stopping.is_set():
                self.failed = bool(status)
                return
            self.restarts += 1
            log.error("%s ended with status %s, and is started again", self.name, status)
            self.channel = Channel(self._on_messages)
            self._on_start()
            backoff = Backoff() if time.monotonic() - began > _HEALTHY else backoff
            with suppress(TimeoutError):
                async with asyncio.timeout(backoff.next_delay()):
                    await self._stopping.wait()

    async def _run_once(self) -> int | None:
        async with child([self._module], self.channel, environment=self._environment, sockets=self._sockets) as process:
            self._started.set()
            await self.channel.closed.wait()
        return process.returncode
