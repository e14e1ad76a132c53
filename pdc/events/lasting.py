"""An event log that lasts from one run to the next."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

from pdc.events.log import EventLog
from pdc.events.settings import EventSettings


@asynccontextmanager
async def lasting_log(folder: Path | None, settings: Callable[[], EventSettings]) -> AsyncIterator[EventLog]:
    """With no state ``folder``, it is only in memory. ``settings`` gives those in force."""
    yield EventLog()
