"""The worker that watches the aligned frames for events and modes, and serves the web port."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from pdc.analyses.limits.monitor import KINDS, Monitor
from pdc.analyses.limits.settings import Limit
from pdc.analyses.modes.oscillations import Oscillations
from pdc.analyses.modes.settings import Modes
from pdc.web.access import Access
from pdc.web.state import Desk
from pdc.workers.host import Parent
from protocol.transport.tasks import background

_NICENESS = 5  # On a busy machine the streams come first.


@asynccontextmanager
async def running(
    parent: Parent, limits: list[Limit], modes: Modes, web: tuple[int, Access] | None, archive: Path | None
) -> AsyncIterator[None]:
    desk = Desk(Monitor(limits, keep_history=web is not None, active=parent.resume(KINDS)), archive, parent)
    parent.on_layouts, parent.on_slots = desk.arrange, desk.add_slots
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(background(parent.keep_telling(dict)))
        if modes.enabled:
            oscillations = Oscillations(modes, parent)
            desk.listeners.add(oscillations.add)
            desk.mode_report = oscillations.monitor.report
            await stack.enter_async_context(background(oscillations.run()))
        if web:
            from pdc.web.server import serve_http

            await stack.enter_async_context(serve_http(*web, desk))
        os.nice(_NICENESS)
        yield
