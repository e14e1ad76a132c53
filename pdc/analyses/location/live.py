"""Source location as an analysis of the running PDC."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pdc.analyses.analysis import Analysis
from pdc.analyses.location.settings import Location
from pdc.workers.host import Host
from protocol.transport.tasks import background


@asynccontextmanager
async def running(settings: Location, host: Host) -> AsyncIterator[None]:
    if not settings.enabled:
        host.report("location", {"state": "off", "network": None, "notes": [], "sources": []})
        yield
        return
    from pdc.analyses.location.watch import LiveLocator

    async with background(LiveLocator(settings, host).run()):
        yield


# It raises no event of its own. The mode monitor reads its report, and names the source in the oscillation's.
LOCATION = Analysis("location", Location, Location.model_construct(), (), running)
