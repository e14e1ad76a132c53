"""Keep a small file of state up to date, so that a stop loses nothing and a crash leaves it whole."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path

from protocol.system import files
from protocol.transport.tasks import background


@asynccontextmanager
async def saving_every(seconds: float, save: Callable[[], Awaitable[None]]) -> AsyncIterator[None]:
    """Call ``save`` at that interval, and once more on leaving. No call is cancelled, and no two overlap."""
    turn = asyncio.Lock()

    async def save_in_turn() -> None:
        async with turn:
            await save()

    async def keep_saving() -> None:
        while True:
            await asyncio.sleep(seconds)
            await asyncio.shield(save_in_turn())

    try:
        async with background(keep_saving()):
            yield
    finally:
        await save_in_turn()


def write_whole(path: Path, text: str) -> None:
    """Replace a file, whole or not at all, and wait until its contents are on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)  # The disk may have been full at the start.
    (staged := path.with_suffix(".new")).write_text(text, "utf-8")
    files.sync(staged)
    files.replace(staged, path)
