"""Keep the roster's remembered configurations in the state folder. Trouble with the disk costs no stream."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from pdc.devices import memory
from pdc.events.event import Event
from pdc.events.log import EventLog
from pdc.inputs.roster import Roster
from pdc.saving import saving_every
from protocol.errors import InputError, describe

_INTERVAL = 0.5  # seconds
_SUBJECT = "the sources' configurations"


@asynccontextmanager
async def remembering(folder: Path, roster: Roster, events: EventLog) -> AsyncIterator[None]:
    """Enter it before the roster has its inputs."""
    path = folder / memory.FILE
    roster.recollection.begin(_read(path, events), time.time())
    saved = dict(roster.recollection.sources)

    async def save() -> None:
        nonlocal saved
        failing = events.active.get(("state", _SUBJECT))
        if (sources := dict(roster.recollection.sources)) == saved and not failing:
            return
        try:
            await asyncio.to_thread(memory.write, path, sources)
        except OSError as error:
            if not failing:
                events.post([_event(True, f"cannot write {path}: {describe(error)}")])
        else:
            saved = sources
            if failing:
                events.post([_event(False, "they are being saved again")])

    async with saving_every(_INTERVAL, save):
        yield


def _read(path: Path, events: EventLog) -> dict[memory.Key, memory.Remembered]:
    try:
        return memory.read(path)
    except memory.LaterFormat:
        raise InputError(f"{path} is from a later release of phasornet: upgrade, or use another state folder") from None
    except (OSError, ValueError):
        try:
            fate = f"it is now {memory.set_aside(path).name}"
        except OSError as error:
            fate = f"it cannot be set aside: {describe(error)}"
        text = f"{path} cannot be read, so PMUs that are down are not known; {fate}"
        events.announce(_event(False, text)._replace(key=str(path)))
        return {}


def _event(active: bool, text: str) -> Event:
    return Event(time.time_ns(), "state", active, _SUBJECT, text)
