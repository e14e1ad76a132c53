"""``pdc run`` as a process: the concentrator, its workers, and reloading on SIGHUP."""

import asyncio
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

from pdc.core.concentrator import Concentrator
from pdc.settings import Concentration
from pdc.workers.supervisor import Crew
from protocol.errors import PhasornetError
from protocol.log import log, throttle
from protocol.text import plural
from protocol.transport.tasks import background


@asynccontextmanager
async def running(settings: Concentration, load: Callable[[], Concentration]) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        pdc = Concentrator(settings)
        # The crew outlasts the concentrator, so that it passes on the last slots.
        crew = await stack.enter_async_context(Crew(pdc))
        orders = crew.orders(settings)
        await crew.start_archive(orders)
        await stack.enter_async_context(pdc)
        await crew.employ(orders)
        if hasattr(signal, "SIGHUP"):
            hung_up = asyncio.Event()
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
            await stack.enter_async_context(background(_reload_on(hung_up, pdc, crew, load)))
        stack.callback(_log_totals, pdc)
        yield


async def _reload_on(hung_up: asyncio.Event, pdc: Concentrator, crew: Crew, load: Callable[[], Concentration]) -> None:
    while True:
        await hung_up.wait()
        hung_up.clear()
        throttle.forget()  # The operator is waiting for an answer, even the same one again.
        try:
            settings = await asyncio.to_thread(load)
            orders = crew.orders(settings)
            await pdc.reload(settings)
            await crew.employ(orders)
        except PhasornetError as error:
            log.error(
                "the settings were not reloaded, and the old ones stay in force: %s",
                str(error).replace("\n", "; "),
            )
        else:
            log.info("the settings were reloaded")


def _log_totals(pdc: Concentrator) -> None:
    received, missing, late = pdc.totals()
    log.info("%s stopped: %s received, %d missing, %d late", "the PDC", plural(received, "frame"), missing, late)
