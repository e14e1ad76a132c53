"""The event log: the one place that numbers events and knows which are active."""

from collections import deque
from collections.abc import Callable, Iterable

from pdc.events.event import Event

MAX_EVENTS = 10_000
"""The latest are kept, for ``/api/events`` and for a broker that is away."""
MAX_ACTIVE = 100_000


class EventLog:
    """The latest events, and those that have begun and not ended. The concentrator's log alone numbers them."""

    def __init__(self, history: Iterable[Event] = ()) -> None:
        self.latest: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.active: dict[tuple[str, str], Event] = {}
        self.listeners: list[Callable[[list[Event]], None]] = []
        """They hear of the events that are posted."""
        self.last = 0
        """The highest number that has been used."""
        self._held: list[Event] | None = None
        self.follow(history)

    def post(self, events: Iterable[Event], owner: str = "") -> None:
        """Number new events. ``owner`` names the worker that raised them, if one did."""
        numbered = [event._replace(number=number, owner=owner) for number, event in enumerate(events, self.last + 1)]
        self.follow(numbered)
        for listener in self.listeners if numbered else ():
            listener(numbered)

    def announce(self, event: Event) -> None:
        """Post an event of the PDC's own, or keep it until ``release`` if those who should hear of it are starting."""
        if self._held is None:
            self.post([event])
        else:
            self._held.append(event)

    def hold(self) -> None:
        self._held = self._held or []

    def release(self) -> None:
        held, self._held = self._held, None
        self.post(held or ())

    def follow(self, events: Iterable[Event]) -> None:
        """Take in events that have their numbers, as a worker's copy of the log does."""
        for event in events:
            self.latest.append(event)
            self.last = event.number
            self.active.pop(event.condition, None)
            if event.active and len(self.active) < MAX_ACTIVE:
                self.active[event.condition] = event

    def history(self) -> list[Event]:
        """What makes a log like this one: the active events that are older than the latest, and then those."""
        oldest = self.latest[0].number if self.latest else 0
        return [*(event for event in self.active.values() if event.number < oldest), *self.latest]

    def raised_by(self, owner: str) -> list[Event]:
        return [event for event in self.active.values() if event.owner == owner]
