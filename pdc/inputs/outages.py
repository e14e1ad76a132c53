"""Events for sources that are lost, and that come back."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

from pdc.alignment.store import Store
from pdc.events.event import Event
from pdc.inputs.source import Source


class Outages:
    """Compares the sources' states with those at the last look."""

    def __init__(self, store: Store) -> None:
        self._store = store
        # For each source that has streamed: the connection that it last did so on, or None while it is lost.
        self._connections: WeakKeyDictionary[Source, int | None] = WeakKeyDictionary()
        self._lost: dict[Source, Event] = {}

    def changes(self, sources: Sequence[Source], now: int) -> list[Event]:
        gone, states = self._lost.keys() - sources if self._lost else (), self._store.states()
        events = [self._lost.pop(source).ended(now, "its input was removed or changed") for source in gone]
        for source in sources:
            if not source.read:  # No output has it, so its coming and going is no event.
                continue
            state = source.state(states)
            connection = source.connections if state == "streaming" else None
            before = self._connections.get(source, connection)
            if before != connection:
                if before is not None:
                    events.append(_event(source, now, True, f"lost: {_cause(source, state)}"))
                    self._lost[source] = events[-1]
                if connection is not None:
                    events.append(_event(source, now, False, "back"))
                    del self._lost[source]
            if before != connection or (connection is not None and source not in self._connections):
                self._connections[source] = connection
        return events


def _cause(source: Source, state: str) -> str:
    if state == "bad_clock":
        return source.clock_fault
    return "its data stopped" if state == "silent" else source.reason or "its connection was made again"


def _event(source: Source, now: int, active: bool, text: str) -> Event:
    pmus = source.member.config.pmus if source.member else ()
    pmu, station = (pmus[0].idcode, pmus[0].station) if len(pmus) == 1 else (None, None)
    return Event(now, "source", active, str(source), text, pmu, station, key=source.url)
