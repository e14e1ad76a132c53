"""Turn what is seen at each look into events that begin late, end late, and do not flap. No I/O."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from pdc.events.event import Event
from protocol.c37118.slots import SECOND

RELAPSE = 600 * SECOND
"""A condition that returns within this time of its end is flapping."""
FIRST_HOLD, LONGEST_HOLD = 60 * SECOND, 600 * SECOND
"""How long one that flaps must then stay away. Each relapse doubles it."""


class Finding(NamedTuple):
    """A condition that holds now."""

    delay: int
    """For how long it must hold before it is an event."""
    hold: int
    """For how long it must be away before the event ends."""
    event: Callable[[], Event]


class Gone(NamedTuple):
    """The answer for a condition that is known not to hold now."""

    text: str
    for_good: bool = False
    """Its subject no longer exists, so there is no need to wait."""


@dataclass
class _Active:
    event: Event
    hold: int
    seen: int
    returns: int = 0
    is_away: bool = False


class Conditions:
    """Conditions by their events' keys. Times are nanoseconds by a steady clock, but for those in events."""

    def __init__(self) -> None:
        self._since: dict[str, int] = {}
        self._active: dict[str, _Active] = {}
        self._ended: dict[str, tuple[int, int]] = {}  # when, and after what hold; the oldest first

    @property
    def active(self) -> list[Event]:
        return [each.event for each in self._active.values()]

    def resume(self, events: Iterable[Event], now: int) -> None:
        self._active |= {event.key: _Active(event, 0, now) for event in events}

    def update(
        self, found: Mapping[str, Finding], judge: Callable[[str], Gone | None], now: int, host_time: int
    ) -> list[Event]:
        """``judge`` is asked about those not ``found``. Where it cannot tell it gives None, and nothing changes."""
        events = []
        for key in [key for key in self._since if key not in found and judge(key)]:
            del self._since[key]
        for key, active in [pair for pair in self._active.items() if pair[0] not in found]:
            if not (gone := judge(key)):
                continue
            active.is_away = True
            if gone.for_good or now - active.seen >= active.hold:
                times = f"; it had come {active.returns + 1:,} times" if active.returns else ""
                events.append(active.event.ended(host_time, gone.text + times))
                self._ended[key] = now, self._active.pop(key).hold
        for key, finding in found.items():
            if known := self._active.get(key):
                known.returns += known.is_away
                known.seen, known.is_away, known.hold = now, False, max(known.hold, finding.hold)
            elif (lasted := now - self._since.setdefault(key, now)) >= finding.delay:
                events.append(finding.event()._replace(time=host_time - lasted, key=key))
                self._active[key] = _Active(events[-1], self._hold(key, finding), now)
                del self._since[key]
        while self._ended and now - self._ended[oldest := next(iter(self._ended))][0] > RELAPSE:
            del self._ended[oldest]
        return events

    def _hold(self, key: str, finding: Finding) -> int:
        ended = self._ended.pop(key, None)
        return min(max(2 * ended[1], FIRST_HOLD), LONGEST_HOLD) if ended else finding.hold
