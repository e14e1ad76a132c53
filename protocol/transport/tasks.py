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
async def background(
    work: Coroutine[Any, Any, object], on_error: Callable[[BaseException], None] | None = None
) -> AsyncIterator[None]:
    """Work that fails goes to ``on_error`` or the loop's exception handler at once, not unnoticed until the end."""

    def report(task: asyncio.Future[object]) -> None:
        error = None if task.cancelled() else task.exception()
        if error and on_error:
            on_error(error)
        elif error:
            task.get_loop().call_exception_handler({"message": "a background task failed", "exception": error})

    task = asyncio.ensure_future(work)
    task.add_done_callback(report)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def first_of(*works: Coroutine[Any, Any, object]) -> None:
    """Run all until one ends, and raise its error as it is. A task group would wrap it, and cancel the caller."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    done.pop().result()


def stop_if_cancelled() -> None:
    """For loops around a library. Python 3.11's ``wait_for`` loses a cancellation that comes with its result."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
