"""``pdc run`` as a process: the concentrator, its web port, and reloading on SIGHUP."""

import asyncio
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

from pdc.concentrator import Concentrator
from pdc.settings import Concentration
from protocol.errors import PhasornetError
from protocol.formats.text import plural
from protocol.log import log, throttle
from protocol.transport.tasks import background


@asynccontextmanager
async def running(settings: Concentration, load: Callable[[], Concentration]) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        pdc = await stack.enter_async_context(Concentrator(settings))
        if settings.http:
            from pdc.web.server import serve_http

            await stack.enter_async_context(serve_http(settings.http, pdc))
        if hasattr(signal, "SIGHUP"):
            hung_up = asyncio.Event()
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
            await stack.enter_async_context(background(_reload_on(hung_up, pdc, load)))
        stack.callback(_log_totals, pdc)
        yield


async def _reload_on(hung_up: asyncio.Event, pdc: Concentrator, load: Callable[[], Concentration]) -> None:
    while True:
        await hung_up.wait()
        hung_up.clear()
        throttle.forget()  # The operator is waiting for an answer, even the same one again.
        try:
            await pdc.reload(await asyncio.to_thread(load))
        except PhasornetError as error:
            log.error(
                "the settings were not reloaded, and the old ones stay in force: %s",
                str(error).replace("\n", "; "),
            )
        else:
            log.info("the settings were reloaded")


def _log_totals(pdc: Concentrator) -> None:
    received = int(pdc.store.sources["received"].sum())
    missing, late = (
        max((o.aligner.counts(name).total() for o in pdc.aligned), default=0) for name in ("missing", "late")
    )
    log.info("%s stopped: %s received, %d missing, %d late", "the PDC", plural(received, "frame"), missing, late)
