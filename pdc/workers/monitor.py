"""The monitor as a worker."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from pdc.monitor.desk import Desk
from pdc.monitor.monitor import Monitor
from pdc.monitor.oscillations import Oscillations
from pdc.monitor.settings import Monitoring
from pdc.web.access import Access
from pdc.workers.parent import Parent
from protocol.transport.tasks import background

_NICENESS = 5  # On a busy machine the streams come first.


@asynccontextmanager
async def running(
    parent: Parent, settings: Monitoring, web: tuple[int, Access] | None, archive: Path | None
) -> AsyncIterator[None]:
    desk = Desk(parent, Monitor(settings, keep_history=web is not None), archive)
    async with AsyncExitStack() as stack:
        if settings.modes.enabled:
            oscillations = Oscillations(settings.modes, parent)
            desk.listeners.add(oscillations.add)
            desk.mode_report = oscillations.monitor.report
            await stack.enter_async_context(background(oscillations.run()))
        if web:
            from pdc.web.server import serve_http

            await stack.enter_async_context(serve_http(*web, desk))
        os.nice(_NICENESS)
        yield
