"""The file in the state folder that keeps the per-unit bases from one run to the next."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from pdc.charts.bases import FORMAT, Bases
from pdc.saving import saving_every, write_whole
from protocol.errors import describe
from protocol.log import log

FILE = "bases.json"
_INTERVAL = 1.0  # seconds


@asynccontextmanager
async def kept_bases(folder: Path | None) -> AsyncIterator[Bases]:
    """With no folder, or a file that must be left alone, they last only for this run."""
    if not folder or (bases := _read(folder / FILE)) is None:
        yield Bases()
        return

    async def save() -> None:
        if bases.has_changed:
            bases.has_changed, record = False, bases.record()
            try:
                await asyncio.to_thread(lambda: write_whole(folder / FILE, json.dumps(record)))
            except OSError as error:
                bases.has_changed = True
                log.warning("cannot write %s: %s", folder / FILE, describe(error))

    async with saving_every(_INTERVAL, save):
        yield bases


def _read(path: Path) -> Bases | None:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] <= FORMAT:
            return Bases(stored)
        log.warning("%s is in format %s, and this phasornet reads up to %d: upgrade it", path, stored["format"], FORMAT)
    except FileNotFoundError:
        return Bases()
    except OSError as error:
        log.warning("cannot read %s: %s", path, describe(error))
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
        log.warning("%s is damaged, so it is set aside, and per-unit bases are found again from the frames", path)
        with suppress(OSError):
            path.replace(path.with_suffix(".damaged"))
        return Bases()
    return None
