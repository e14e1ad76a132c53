"""A worker's process. The concentrator starts it, and tells it which parts to run."""

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from protocol import compiler
from protocol.command import runner
from protocol.command.child import sockets_from_parent
from protocol.command.process import start_process
from protocol.errors import PhasornetError
from protocol.log import log
from protocol.system import signals
from protocol.system.limits import lower_priority
from protocol.system.memory import give_back
from protocol.transport.tasks import background

_SELDOM_USED = compiler.LIBRARY, "libarrow", "libparquet"
_GIVE_BACK_EVERY = 30  # seconds


async def keep_lean() -> None:
    """Otherwise a worker would keep for ever what its largest compaction, chart or backlog once took."""
    while True:
        await asyncio.sleep(_GIVE_BACK_EVERY)
        give_back(*_SELDOM_USED)


async def work() -> None:
    from pdc.workers.host import Host

    channel, *sockets = sockets_from_parent()
    host, task = Host(sockets), asyncio.current_task()

    async def hurry_if_orphaned() -> None:
        await host.channel.closed.wait()
        if task and not task.cancelling():
            task.cancel()

    @asynccontextmanager
    async def running() -> AsyncIterator[None]:
        start = await host.start
        async with AsyncExitStack() as stack:
            for part in start.parts:
                await stack.enter_async_context(part.running(*part.arguments, host))
            if host.on_batches:
                from pdc.batches.warmup import warm_decoder

                warm_decoder()
            if start.niceness:
                lower_priority(start.niceness)
            give_back(*_SELDOM_USED)
            host.listen()
            await stack.enter_async_context(background(host.keep_counting()))
            await stack.enter_async_context(background(keep_lean()))
            yield

    compiler.spare()
    await host.channel.connect(channel)
    async with background(hurry_if_orphaned()):
        await runner.keep_running(running(), None, host.stopping.wait)


runner.exit_on_signal(with_parent=False)
signals.ignore_hang_up()
start_process()
try:
    runner.run(work())
except PhasornetError as error:
    log.error("%s", error)
    sys.exit(1)
