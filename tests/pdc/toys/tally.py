"""A toy analysis: it counts frames, and raises an event at so many."""

from contextlib import asynccontextmanager

from pdc.analyses.analysis import Analysis
from pdc.events.event import Event
from protocol.formats.settings import Settings


class Tally(Settings):
    enough: int = 10**9


@asynccontextmanager
async def running(settings, host):
    def count(feed, batch):
        before = host.reports["tally"]["frames"]
        host.report("tally", {"frames": before + len(batch.time)})
        if before < settings.enough <= before + len(batch.time):
            host.post([Event(int(batch.time[-1]), "tally", True, "the tally", f"{settings.enough} frames")])

    host.report("tally", {"frames": 0})
    host.on_batches.append(count)
    yield


TALLY = Analysis("tally", Tally, Tally(), ("tally",), running)
