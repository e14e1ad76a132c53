"""Tasks and timers."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any


def whole_ticks(seconds: float) -> float:
    """The loop's timers count milliseconds. One that was rounded down would fire early, and then spin."""
    return math.ceil(max(seconds, 0) * 1000) / 1000


def call_after(seconds: float, callback: Callable[[], None]) -> asyncio.TimerHandle:
    return asyncio.get_running_loop().call_later(whole_ticks(seconds), callback)


@asynccontextmanager
async def background(work: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """Work that fails goes to the loop's exception handler at once, not unnoticed until the end."""

    def report(task: asyncio.Future[object]) -> None:
        if not task.cancelled() and (error := task.exception()):
            task.get_loop().call_exception_handler({"message": "a background task failed", "exception": error})

    task = asyncio.ensure_future(work)
    task.add_done_callback(report)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
