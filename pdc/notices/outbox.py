"""The events that wait for one receiver, and when they are next sent. It does no I/O, and is given the time."""

import math
from collections import deque
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from pdc.events.event import Event

MAX_WAITING = 10_000
"""As many as the event log keeps. Past it the oldest are dropped."""
FIRST_RETRY = 1.0
LONGEST_RETRY = 60.0
LONGEST_ASKED_WAIT = 3600.0


class Notice(NamedTuple):
    """One message to a receiver."""

    events: list[Event]
    """Oldest first."""
    dropped: int = 0
    """How many events this receiver has missed since its last notice."""


class NoticeQueue:
    """Makes notices of up to ``size`` events, ``interval`` apart. A first event waits ``delay`` for others.

    A notice's events stay here until its outcome is known.
    """

    def __init__(self, delay: float, interval: float, size: int) -> None:
        self.waiting: deque[Event] = deque()
        self.sent = 0
        self.dropped = 0
        self.untold = 0
        """The dropped events that no notice has yet owned up to."""
        self.failures = 0
        """Since the receiver last answered."""
        self._delay = delay
        self._interval = interval
        self._size = size
        self._gathered_at = self._allowed_at = -math.inf
        self._retry = FIRST_RETRY
        self._in_flight = 0

    def add(self, events: Iterable[Event], now: float) -> None:
        if not self.waiting:
            self._gathered_at = now + self._delay
        self.waiting += events
        self._trim()

    def count_dropped(self, count: int) -> None:
        self.dropped += count
        self.untold += count

    def is_due(self, now: float) -> bool:
        return bool(self.waiting) and now >= max(self._gathered_at, self._allowed_at)

    def take(self) -> Notice:
        """The next notice. Follow it with ``delivered``, ``refused`` or ``failed``."""
        events = list(islice(self.waiting, self._size))
        self._in_flight = len(events)
        return Notice(events, self.untold)

    def delivered(self, notice: Notice, now: float) -> None:
        self.sent += len(notice.events)
        self.untold -= notice.dropped
        self._settle(now)

    def refused(self, notice: Notice, now: float) -> None:
        self.count_dropped(len(notice.events))
        self._settle(now)

    def failed(self, now: float, asked_wait: float = 0.0) -> None:
        self.failures += 1
        self._allowed_at = now + max(self._retry, min(asked_wait, LONGEST_ASKED_WAIT))
        self._retry = min(2 * self._retry, LONGEST_RETRY)
        self._in_flight = 0
        self._trim()

    def _settle(self, now: float) -> None:
        for _ in range(self._in_flight):
            self.waiting.popleft()
        self._in_flight = self.failures = 0
        self._retry, self._allowed_at = FIRST_RETRY, now + self._interval

    def _trim(self) -> None:
        """Drop the oldest, but none that is on its way: that may yet arrive."""
        if (excess := len(self.waiting) - self._in_flight - MAX_WAITING) > 0:
            self.waiting.rotate(-self._in_flight)
            for _ in range(excess):
                self.waiting.popleft()
            self.waiting.rotate(self._in_flight)
            self.count_dropped(excess)
