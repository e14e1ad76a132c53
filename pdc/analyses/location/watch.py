"""Wake the locator while the mode monitor sees something, run its analyses in a thread, and publish the sources."""

import asyncio
from typing import TYPE_CHECKING, Any

from pdc.analyses.location.settings import Location
from pdc.network.live import Metering
from pdc.workers.host import Host
from pdc.workers.pipe import WHOLE
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND, per_second

if TYPE_CHECKING:  # They bring SciPy, which a monitor does without until there is an oscillation.
    from pdc.analyses.location.locator import Locator
    from pdc.network.meters import Meters
    from protocol.network.flow import Phasors

_LINGER = 30 * SECOND


class LiveLocator:
    """Feeds a locator from a host. While the grid is quiet, it has none, and keeps no frame."""

    def __init__(self, settings: Location, host: Host) -> None:
        self._settings, self._host = settings, host
        self._layout: tuple[StreamConfig, Meters | None] | None = None
        self._locator: Locator | None = None
        self._arranged: object = None  # the layout that the locator was made for
        self._sources: list[dict[str, Any]] = []
        self._notes: list[str] = []
        self._stirred: int | None = None  # the time of the last sign of an oscillation, while it is awake
        self._fed = asyncio.Event()
        self._metering = host.shared(Metering)
        self._metering.on_meters.append(self._arrange)
        host.on_batches.append(self._add)
        self._publish()

    async def run(self) -> None:
        while await self._fed.wait():
            self._fed.clear()
            if self._stirred is None:
                self._use(None, None)
            elif (layout := self._layout) and layout is not self._arranged:
                self._use(await asyncio.to_thread(_locator, *layout, self._settings, self._locator), layout)
            elif self._locator and (job := self._locator.due()):
                self._sources = await asyncio.to_thread(job.run)
                del job  # It holds the window several times over.
            self._publish()

    def _use(self, locator: "Locator | None", layout: object) -> None:
        """The meters are read only while someone listens, so listen only while they are needed."""
        self._locator, self._arranged, self._notes = locator, layout, locator.notes if locator else []
        if self._keep in self._metering.on_values:
            self._metering.on_values.remove(self._keep)
        if locator and locator.ends.case:
            self._metering.on_values.append(self._keep)

    def _arrange(self, meters: "Meters | None") -> None:
        self._layout = meters.config if meters else self._host.config(WHOLE), meters
        self._fed.set()

    def _add(self, feed: str, batch: Batch) -> None:
        if feed != WHOLE or not len(batch.time):
            return
        now, modes = int(batch.time[-1]), self._host.reports.get("modes", {})
        if self._sources or modes.get("state") in ("disturbed", "off") or modes.get("alarms") or modes.get("tones"):
            self._stirred = now
        elif self._stirred is None:
            return
        elif abs(now - self._stirred) > _LINGER:
            self._stirred = None
        if (ends := self._locator and self._locator.ends) and not ends.case and ends.config is batch.config:
            self._keep(batch, ends.read(batch))
        self._fed.set()

    def _keep(self, batch: Batch, phasors: "Phasors") -> None:
        if self._locator and self._arranged is self._layout:
            if self._locator.is_jump(int(batch.time[0])):
                self._sources = []
            self._locator.add(batch.time, phasors)

    def _publish(self) -> None:
        state = "located" if self._sources else "quiet" if self._stirred is None else "listening"
        network = self._layout[1].case.title if self._layout and self._layout[1] else None
        report = {"state": state, "network": network, "notes": self._notes, "sources": self._sources}
        self._host.report("location", report)


def _locator(config: StreamConfig, meters: "Meters | None", settings: Location, old: "Locator | None") -> "Locator":
    from pdc.analyses.location.ends import ends_of
    from pdc.analyses.location.locator import Locator

    ends, rate = ends_of(config, meters), per_second(config.rate)
    if old and (old.ends.all, old.ends.case, old.rate) == (ends.all, ends.case, rate):
        old.ends = ends  # The same columns, so what it holds is still good.
        return old
    return Locator(ends, rate, settings.window)
