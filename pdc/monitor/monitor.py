"""What is known of the aligned frames, and the events that they raise. No I/O."""

from collections import deque

import numpy as np

from pdc.batches.shapes import rows_of
from pdc.events import Event
from pdc.monitor.levels import Levels
from pdc.monitor.limits import Watcher
from pdc.monitor.recent import Recent
from pdc.monitor.settings import DEFAULT_LIMITS, Limit
from pdc.monitor.signals import Signals
from pdc.monitor.triggers import Triggers
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.formats.cells import absent_pmus
from protocol.kernels import Integers
from protocol.log import log
from protocol.text import plural

EVENT_BURST, EVENT_RATE = 10_000, 200
"""Events at once, and each second after that. The rest are counted in one event."""
PRESENCE_SECONDS = 60


class Monitor:
    def __init__(self, limits: list[Limit], *, keep_history: bool) -> None:
        self.signals: Signals | None = None
        self.levels: Levels | None = None
        self.recent = Recent()
        self.latest: Batch | None = None
        """The frame to show: the last of the past second to have the most PMUs, so that slow ones are in it."""
        self._limits = limits
        self._keep_history = keep_history
        self._watchers: list[Watcher] = []
        self._triggers: Triggers | None = None
        self._latest_count = 0
        self._seconds: deque[tuple[int, Integers]] = deque(maxlen=PRESENCE_SECONDS)
        self._allowance, self._allowed_at, self._suppressed = float(EVENT_BURST), 0, 0

    def add(self, batch: Batch) -> list[Event]:
        if self.signals is None or self.signals.config is not batch.config:
            self._configure(Signals(batch.config))
        assert self.signals and self.levels and self._triggers
        table = self.signals.table(batch)
        events = [event for watcher in self._watchers for event in watcher.check(batch.time, table)]
        events += self._triggers.check(batch)
        self.levels.add(table)
        if self._keep_history:
            self.recent.add(self.signals, batch.time, table)
            self._note_presence(batch)
        return self._allowed(sorted(events, key=lambda event: event.time), int(batch.time[-1]))

    def presence(self) -> list[float]:
        """For each PMU, the share of the last minute's slots that it was in."""
        counts = np.sum([counts for _, counts in self._seconds], axis=0)
        return list((counts[:-1] / counts[-1]).tolist()) if self._seconds else []

    def _configure(self, signals: Signals) -> None:
        self.signals, self.levels, self.latest = signals, Levels(signals, self.levels), None
        self._triggers = Triggers(signals, self._triggers)
        self._seconds.clear()
        limits, before = self._limits, iter(self._watchers)
        self._watchers = [Watcher(limit, signals, self.levels, next(before, None)) for limit in limits]
        for number, (limit, watcher) in enumerate(zip(limits, self._watchers, strict=True), 1):
            if watcher.is_idle and limit not in DEFAULT_LIMITS:
                log.warning("%s covers no PMU or voltage of the sources so far", f"limit[{number}]")

    def _note_presence(self, batch: Batch) -> None:
        present = ~absent_pmus(batch.values.stat, batch.values.frequency)
        for row, (time, here) in enumerate(zip(batch.time.tolist(), present, strict=True)):
            if not self._seconds or self._seconds[-1][0] != time // SECOND:
                self._seconds.append((time // SECOND, np.zeros(len(here) + 1, np.int64)))
            counts = self._seconds[-1][1]
            counts[:-1] += here
            counts[-1] += 1
            count = int(here.sum())
            if not self.latest or count >= self._latest_count or abs(time - self.latest.time[0]) >= SECOND:
                self.latest, self._latest_count = rows_of(batch, slice(row, row + 1)), count

    def _allowed(self, events: list[Event], now: int) -> list[Event]:
        self._allowance = min(self._allowance + EVENT_RATE * abs(now - self._allowed_at) / SECOND, EVENT_BURST)
        allowed, same_second = events[: int(self._allowance)], now // SECOND == self._allowed_at // SECOND
        self._allowance, self._allowed_at = self._allowance - len(allowed), now
        self._suppressed += len(events) - len(allowed)
        if self._suppressed and not same_second:
            text = f"{plural(self._suppressed, 'event')} came too fast to be listed"
            allowed.append(Event(now, "overflow", False, "the monitor", text, value=self._suppressed))
            self._suppressed = 0
        return allowed
