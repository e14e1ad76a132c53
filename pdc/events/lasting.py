"""An event log that lasts from one run to the next. The loop only queues events, and a thread writes them."""

import asyncio
import errno
import os
import sqlite3
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import TypeVar

from pdc.events import database
from pdc.events.event import Event
from pdc.events.log import EventLog
from pdc.events.settings import EventSettings
from pdc.events.writer import RESERVE, EventWriter
from protocol.command.threads import Threads
from protocol.errors import InputError, describe
from protocol.log import log
from protocol.text import plural
from protocol.transport.tasks import background

MAX_WAITING = 50_000
"""Events that wait for the disk. Past it the oldest are left out and counted, unless they are still active."""
WRITE_EVERY = 0.2
RETRY_EVERY = 1.0
CHECK_EVERY = 3600.0
SLOW = 10.0
"""Seconds after which a disk that has not answered is reported."""

_FULL = (errno.ENOSPC, errno.EDQUOT)
_SUBJECT = "the stored events"

T = TypeVar("T")


@asynccontextmanager
async def lasting_log(folder: Path | None, settings: Callable[[], EventSettings]) -> AsyncIterator[EventLog]:
    """With no state ``folder``, it is only in memory. ``settings`` gives those in force.

    Raises ``InputError`` if the folder is another PDC's, may not be written, or has a later format.
    On a full disk it goes on, and the folder may then not exist yet. What it has to report waits for the log's
    ``release``, which the supervisor calls once the workers can hear.
    """
    if folder is None:
        yield EventLog()
        return
    keeper = _Keeper(EventWriter(folder), settings)
    try:
        await keeper.open()
        async with background(keeper.keep_writing()), background(keeper.keep_checking()):
            yield keeper.events
    finally:
        await keeper.close()


class _Keeper:
    """Passes a log's events to the writer's thread, and raises events of the kind ``state`` when that goes wrong."""

    def __init__(self, writer: EventWriter, settings: Callable[[], EventSettings]) -> None:
        self.events = EventLog()
        self._writer = writer
        self._settings = settings
        self._thread = Threads(1, "events")
        self._waiting: deque[Event] = deque(maxlen=MAX_WAITING)
        self._written = 0  # the last number that needs no writing
        self._is_open = False
        self._is_in_step = True  # whether the file and the queue together tell which events are active
        self._damage: Exception | None = None
        self._is_new = False  # whether the file replaces a damaged one, and has not worked yet
        self._replaced = 0
        self._failure: Event | None = None
        self._work: asyncio.Future[float] | None = None

    async def open(self) -> None:
        self.events = await self._call(self._restore)
        self.events.listeners.append(self._waiting.extend)
        self.events.hold()
        self._written, self._is_open = self.events.last, True
        self._failure = self.events.active.get(("state", _SUBJECT))

    async def keep_writing(self) -> None:
        while True:
            self._work = asyncio.ensure_future(self._store())
            if not (await asyncio.wait([self._work], timeout=SLOW))[0]:
                self._fail(f"the disk has not answered for {SLOW:g} s")
            await asyncio.sleep(await asyncio.shield(self._work))  # A stop lets it finish.

    async def keep_checking(self) -> None:
        """Writing touches little of the file, and would not notice damage in the rest."""
        while True:
            replaced = self._replaced
            try:
                if not self._damage:
                    await asyncio.to_thread(database.check, self._writer.path)
            except (OSError, sqlite3.Error, InputError) as error:
                if database.is_damage(error) and replaced == self._replaced:
                    self._damage = error
            await asyncio.sleep(CHECK_EVERY)

    async def close(self) -> None:
        is_stuck = True
        with suppress(TimeoutError):
            async with asyncio.timeout(SLOW):
                if self._work:
                    await self._work
                if self._is_open:
                    self.events.release()
                    await self._store()
                    if self._waiting:  # What the first try had to report, or to leave for a new file.
                        await self._store()
                await self._call(self._writer.close, self.events.last if self._is_open else None)
                is_stuck = False
        if self._waiting:
            log.error("%s: %s could not be stored", self._writer.path, plural(len(self._waiting), "event"))
        self._thread.shutdown(wait=not is_stuck)

    def _restore(self) -> EventLog:
        writer, history, last = self._writer, list[Event](), 0
        try:
            writer.lock()
            if not os.access(writer.folder, os.W_OK):
                raise PermissionError(errno.EACCES, "")
        except OSError as error:
            if error.errno not in _FULL:
                raise InputError(f"cannot keep the state in {writer.folder}: {describe(error)}") from None
        reserved = writer.reserved()
        try:
            history, last = writer.restore()
            if reserved is None and last:
                reserved = last + RESERVE
        except (OSError, sqlite3.Error) as error:
            self._is_in_step = False
            if database.is_damage(error):
                self._damage = error
            else:
                log.error("%s cannot be read, so no event is resumed: %s", writer.path, database.cause(error))
            if reserved is None:
                reserved = int(time.time())  # No record is left, but events are rarer than seconds.
        events = EventLog(history)
        events.last = max(last, reserved or 0)
        with suppress(OSError):  # The first write tries again, and reports it.
            writer.reserve(events.last)
        return events

    async def _store(self) -> float:
        """Write what is waiting, and drop what is too old. Returns the seconds until that should be done again."""
        try:
            if self._damage:
                await self._begin_again()
            left_out = await self._write()
            is_pruning = await self._call(self._writer.prune, self._settings(), time.time())
        except (OSError, sqlite3.Error, InputError) as error:
            if database.is_damage(error) and not self._is_new:  # Or a bad disk would fill with such files.
                self._damage = error
            else:
                self._fail(database.cause(error))
            return RETRY_EVERY
        self._is_new = False
        note = f"{plural(left_out, 'event')} could not wait for the disk, and went unstored"
        if self._failure:
            self.events.announce(self._failure.ended(time.time_ns(), "written again" + f"; {note}" * bool(left_out)))
            self._failure = None
        elif left_out:
            self.events.announce(Event(time.time_ns(), "state", False, _SUBJECT, note, value=left_out))
        return 0 if is_pruning else WRITE_EVERY

    async def _write(self) -> int:
        """Returns how many events were left out."""
        batch, last, active, left_out = list(self._waiting), self.events.last, None, 0
        first = batch[0].number if batch else last + 1
        if first > self._written + 1 or not self._is_in_step:
            older = [event for event in self.events.active.values() if event.number < first]
            left_out = max(first - self._written - 1 - sum(event.number > self._written for event in older), 0)
            batch, active = older + batch, {event.number for event in self.events.active.values()}
        await self._call(self._writer.write, batch, last, active)
        self._written, self._is_in_step = last, True
        while self._waiting and self._waiting[0].number <= last:
            self._waiting.popleft()
        return left_out

    async def _begin_again(self) -> None:
        """Set the damaged file aside. The new one starts with what is in memory."""
        target = await self._call(self._writer.set_aside)
        first = self._waiting[0].number if self._waiting else self.events.last + 1
        known = [*(event for event in self.events.latest if event.number < first), *self._waiting]
        self._waiting.clear()
        self._waiting.extend(known)
        text = f"it is damaged ({self._damage}), and is now {target.name}; a new file is begun"
        self._damage, self._is_in_step, self._is_new = None, False, True
        self._replaced += 1
        self.events.announce(Event(time.time_ns(), "state", False, str(self._writer.path), text))

    def _fail(self, cause: str) -> None:
        if not self._failure:
            text = f"cannot write {self._writer.path}: {cause}; up to {MAX_WAITING:,} events wait in memory"
            self._failure = Event(time.time_ns(), "state", True, _SUBJECT, text)
            self.events.announce(self._failure)

    async def _call(self, function: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)
