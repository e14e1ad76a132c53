"""What the web routes show, kept up to date from the frames."""

import asyncio
import time
from collections.abc import Sequence
from pathlib import Path

from pdc.charts.feeds import Feed
from pdc.charts.latest import Latest
from pdc.charts.levels import Levels
from pdc.charts.measurements import measurements_of
from pdc.charts.recent import Recent
from pdc.workers.host import Host
from protocol.c37118.decoder import Batch
from protocol.kernels import Singles


class WebState:
    """The fleet's present and recent past, with the ``host`` for everything else. ``kinds`` are those of events."""

    def __init__(self, host: Host, archive: Path | None, state_folder: Path | None, kinds: Sequence[str]) -> None:
        self.host = host
        self.archive = archive
        self.state_folder = state_folder
        self.kinds = kinds
        self.searches = asyncio.Semaphore(2)
        """Of events, at once. More would take the analyses' time."""
        self.measurements = host.shared(measurements_of)
        self.recent = Recent()
        self.latest = Latest()
        self.heard = time.monotonic()
        self.measurements.on_layout.append(self._arrange)
        self.measurements.on_table.append(self._add)

    def _arrange(self, feeds: Sequence[Feed], levels: Levels) -> None:
        self.latest = Latest()

    def _add(self, feed: Feed, batch: Batch, table: Singles) -> None:
        self.heard = time.monotonic()
        self.recent.add(feed, batch.time, table)
        if feed.is_whole:
            self.latest.add(batch)
