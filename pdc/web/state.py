"""Takes in the slots, and holds what the web routes show."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pdc.analyses.limits.monitor import Monitor
from pdc.batches.slots import SlotDecoder
from pdc.charts.feeds import Feed
from pdc.charts.signals import Signals
from pdc.events.event import EventLog
from pdc.workers.host import Parent
from pdc.workers.pipe import WHOLE, Layout
from protocol.c37118.config import Streams
from protocol.c37118.decoder import Batch


class Desk:
    def __init__(self, monitor: Monitor, archive: Path | None, parent: Parent) -> None:
        self.status = parent.status
        self._parent = parent
        self.monitor = monitor
        self.archive = archive
        self.listeners: set[Callable[[Batch], None]] = set()
        self._decoders: dict[str, SlotDecoder] = {}
        self.mode_report: Callable[[], dict[str, Any]] = lambda: {"modes": [], "state": "off"}
        self.heard = time.monotonic()

    @property
    def events(self) -> EventLog:
        return self._parent.events

    def arrange(self, layouts: dict[str, Layout]) -> None:
        self._decoders = {name: SlotDecoder(layout.streams) for name, layout in layouts.items()}
        configs = {name: decoder.config for name, decoder in self._decoders.items()}
        whole = Feed(Signals(configs.pop(WHOLE)), layouts[WHOLE].rates)
        self.monitor.arrange([whole, *(whole.further(each, layouts[name].rates) for name, each in configs.items())])

    def add_slots(self, feed: str, streams: Streams, slots: list[bytes]) -> None:
        batch, self.heard = self._decoders[feed].decode(slots), time.monotonic()
        self._parent.post(self.monitor.add(batch))
        for listener in list(self.listeners) if feed == WHOLE else ():
            listener(batch)
