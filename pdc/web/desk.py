"""Takes in the slots and events, and holds what the web routes show."""

import time
from collections import deque
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from pdc.batches.slots import SlotDecoder
from pdc.events import MAX_EVENTS, Event
from pdc.monitor.monitor import Monitor
from protocol.c37118.config import Streams
from protocol.c37118.decoder import Batch


class Desk:
    def __init__(
        self,
        monitor: Monitor,
        archive: Path | None,
        status: Callable[[], Awaitable[dict[str, Any]]],
        post: Callable[[list[Event]], None],
    ) -> None:
        """``status`` asks the concentrator. ``post`` gives it new events, which come back numbered."""
        self.status = status
        self._post = post
        self.monitor = monitor
        self.archive = archive
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.active: dict[tuple[str, str], Event] = {}
        self.listeners: set[Callable[[Batch], None]] = set()
        self.decoder: SlotDecoder | None = None
        self.mode_report: Callable[[], dict[str, Any]] = lambda: {"modes": [], "state": "off"}
        self.heard = time.monotonic()

    def add_slots(self, feed: str, streams: Streams, slots: list[bytes]) -> None:
        if self.decoder is None or self.decoder.streams is not streams:
            self.decoder = SlotDecoder(streams)
        batch, self.heard = self.decoder.decode(slots), time.monotonic()
        self._post(self.monitor.add(batch))
        for listener in list(self.listeners):
            listener(batch)

    def add_events(self, events: list[Event]) -> None:
        self.events += events
        for event in events:
            self.active.pop((event.kind, event.subject), None)
            if event.active and len(self.active) < MAX_EVENTS:
                self.active[event.kind, event.subject] = event
