"""The state estimator as an analysis of the running PDC."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any

from pdc.analyses.analysis import Analysis
from pdc.analyses.state.settings import Estimation, check_placed
from pdc.workers.host import Host
from protocol.transport.tasks import background

if TYPE_CHECKING:
    from pdc.network.meters import Meters

_BLANK: dict[str, Any] = dict.fromkeys(("time", "reference", "misfit", "stream")) | {"channels": 0}
_BLANK |= {key: [] for key in ("buses", "unobservable", "measured", "suspects", "open_branches", "unchecked", "notes")}


@asynccontextmanager
async def running(settings: Estimation, host: Host) -> AsyncIterator[None]:
    from pdc.analyses.state.stream import EstimatePublisher
    from pdc.network.live import Metering

    publisher = EstimatePublisher(settings.serve) if settings.enabled and settings.serve else None
    layouts: asyncio.Queue[Meters | None] = asyncio.Queue()

    def report(content: dict[str, Any]) -> None:
        content = _BLANK | content | {"stream": publisher and publisher.url}
        problems = [publisher.problem] if publisher and publisher.problem else []
        host.report("estimation", content | {"notes": [*content["notes"], *problems]})

    async def run(metering: Metering) -> None:
        while not (meters := await layouts.get()) or not layouts.empty():
            pass
        from pdc.analyses.state.service import LiveEstimator  # Only a PDC with a network pays for SciPy.

        metering.on_meters.remove(layouts.put_nowait)
        await LiveEstimator(settings, metering, publisher, report, host.post).run(meters)

    report({"state": "waiting" if settings.enabled and host.devices.network else "off"})
    async with AsyncExitStack() as stack:
        if publisher:
            await stack.enter_async_context(background(publisher.run()))
        if settings.enabled:
            metering = host.shared(Metering)
            metering.on_meters.append(layouts.put_nowait)
            await stack.enter_async_context(background(run(metering)))
        yield


ESTIMATION = Analysis(
    "estimation",
    Estimation,
    Estimation.model_construct(),
    ("measurement", "topology"),
    running,
    lambda settings, devices: check_placed(devices) if settings.enabled else None,
)
