"""What is known of the aligned frames, and the events that they raise. No I/O."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from pdc.analyses.limits.settings import DEFAULT_LIMITS, Limit
from pdc.analyses.limits.triggers import Raised, Triggers
from pdc.analyses.limits.watcher import Watcher
from pdc.batches.shapes import rows_of
from pdc.charts.feeds import Feed
from pdc.charts.levels import Levels
from pdc.charts.recent import Recent
from pdc.charts.signals import Signals
from pdc.events.event import Event
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.formats.cells import absent_pmus
from protocol.kernels import Integers
from protocol.log import log
from protocol.text import numbered, plural

EVENT_BURST, EVENT_RATE = 10_000, 200
"""Events at once, and each second after that. The rest are counted in one event."""
PRESENCE_SECONDS = 60
KINDS = ("frequency", "rocof", "voltage", "angle", "trigger")


class Monitor:
    """Watches batches for limits and triggers, and keeps their history. It ends the ``active`` events in time."""

    def __init__(self, limits: list[Limit], *, keep_history: bool, active: Sequence[Event] = ()) -> None:
        self.signals: Signals | None = None
        self.levels: Levels | None = None
        self.recent = Recent()
        self.latest: Batch | None = None
        """The frame to show: the last of the past second to have the most PMUs, so that slow ones are in it."""
        self._limits = limits
        self._keep_history = keep_history
        self._feeds: dict[int, tuple[Feed, Triggers]] = {}  # by the identity of their configurations
        self._watchers: list[Watcher] = []
        self._active = {event.condition: event for event in active}
        self._unwatched: list[Event] = []
        self._raised: Raised = {
            event.key: (event.time, set(event.text.split(", "))) for event in active if event.kind == "trigger"
        }
        self._latest_count = 0
        self._seconds: deque[tuple[int, Integers]] = deque(maxlen=PRESENCE_SECONDS)
        self._allowance, self._allowed_at, self._suppressed = float(EVENT_BURST), 0, 0

    def arrange(self, feeds: Sequence[Feed]) -> None:
        """Batches come from these feeds from now on. The first is the whole one."""
        self.signals, self.levels, self.latest = feeds[0].signals, Levels(feeds, self.levels), None
        self._raised = {key: raised for key, raised in self._raised.items() if key in self.signals.pmus}
        self._feeds = {id(feed.signals.config): (feed, Triggers(feed, self._raised)) for feed in feeds}
        self._seconds.clear()
        before, self._watchers, watched = iter(self._watchers), [], {("trigger", key) for key in self._raised}
        turns = numbered(limit.quantity for limit in self._limits)
        for number, (limit, (_, turn)) in enumerate(zip(self._limits, turns, strict=True), 1):
            self._watchers.append(watcher := Watcher(limit, turn, feeds, self.levels))
            watcher.resume(next(before, None), self._active)
            watched |= (own := watcher.watched)
            if not own and limit not in DEFAULT_LIMITS:
                log.warning("%s covers no PMU or voltage of the sources so far", f"limit[{number}]")
        self._unwatched += [self._active.pop(each) for each in list(self._active) if each not in watched]

    def add(self, batch: Batch) -> list[Event]:
        """A batch of no known feed starts a new layout, with that feed alone."""
        if id(batch.config) not in self._feeds:
            self.arrange([Feed(Signals(batch.config))])
        assert self.levels
        feed, triggers = self._feeds[id(batch.config)]
        table, now = feed.signals.table(batch), int(batch.time[-1])
        events = [event for watcher in self._watchers for event in watcher.check(feed, batch.time, table)]
        events += triggers.check(batch)
        self.levels.add(feed, table)
        if self._keep_history:
            self.recent.add(feed, batch.time, table)
            if feed.is_whole:
                self._note_presence(batch)
        ends = [event.ended(now, "no longer watched, after a change of the settings") for event in self._unwatched]
        self._unwatched = []
        if feed.is_whole:
            self._pass_time(now, ends)
        return ends + self._allowed(sorted(events, key=lambda event: event.time))

    def presence(self) -> list[float]:
        """For each PMU, the share of the last minute's slots that it was in."""
        counts = np.sum([counts for _, counts in self._seconds], axis=0)
        return list((counts[:-1] / counts[-1]).tolist()) if self._seconds else []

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

    def _pass_time(self, now: int, events: list[Event]) -> None:
        self._allowance = min(self._allowance + EVENT_RATE * abs(now - self._allowed_at) / SECOND, EVENT_BURST)
        if self._suppressed and now // SECOND != self._allowed_at // SECOND:
            text = f"{plural(self._suppressed, 'event')} came too fast to be listed"
            events.append(Event(now, "overflow", False, "the monitor", text, value=self._suppressed))
            self._suppressed = 0
        self._allowed_at = now

    def _allowed(self, events: list[Event]) -> list[Event]:
        """The end of an event that was listed is always listed, or it would stay active for ever."""
        allowed = []
        for event in events:
            if event.active and self._allowance >= 1:
                self._active[event.condition] = event
            elif event.active or not self._active.pop(event.condition, None):
                self._suppressed += 1
                continue
            self._allowance -= 1
            allowed.append(event)
        return allowed
