"""The mode monitor as an analysis of the running PDC."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pdc.analyses.analysis import Analysis
from pdc.analyses.modes.settings import Modes
from pdc.workers.host import Host
from protocol.transport.tasks import background


@asynccontextmanager
async def running(settings: Modes, host: Host) -> AsyncIterator[None]:
    if not settings.enabled:
        host.report("modes", {"modes": [], "state": "off"})
        yield
        return
    from pdc.analyses.modes.oscillations import Oscillations

    async with background(Oscillations(settings, host).run()):
        yield


MODES = Analysis("modes", Modes, Modes.model_construct(), ("oscillation",), running)
