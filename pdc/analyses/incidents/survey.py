"""The incidents of a phasor file, found as they are live, and their report."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from rich.console import RenderableType

from pdc.analyses.incidents.incident import Incident, record_of
from pdc.analyses.incidents.monitor import IncidentMonitor
from pdc.analyses.incidents.settings import Incidents
from pdc.charts.feeds import Feed
from pdc.charts.frames import by_second
from pdc.charts.levels import Levels
from pdc.charts.measurements import Measurements
from pdc.events.event import Event
from pdc.events.log import EventLog
from pdc.offline.playback import Playback
from protocol.batches.shapes import rows_of
from protocol.c37118.decoder import Batch
from protocol.errors import InputError
from protocol.formats.cells import iso_times
from protocol.formats.reports import facts_table, rows_table, text_cell
from protocol.kernels import Singles
from protocol.text import plural

MAX_INCIDENTS = 10_000
MAX_EVENTS = 100_000
"""Of the events that incidents hold, the report describes the first so many."""
MAX_PICTURES = 20


class EventLimits(Protocol):
    """What raises the events that incidents hold."""

    def arrange(self, feeds: Sequence[Feed], levels: Levels) -> None: ...

    def check(self, feed: Feed, batch: Batch, table: Singles) -> list[Event]: ...


class FileIncidents(NamedTuple):
    """What a file holds: the report as plain data, and the incidents to draw."""

    record: dict[str, Any]
    pictured: list[Incident]
    """The first few, with their traces."""


def survey(playback: Playback, settings: Incidents, limits: EventLimits) -> FileIncidents:
    monitor, log, measurements = IncidentMonitor(settings), EventLog(), Measurements()
    records: dict[str | int, dict[str, Any]] = {}
    pictured: dict[str | int, Incident] = {}
    held: dict[int, Event] = {}

    def tell(incidents: list[Incident]) -> None:
        for incident in incidents:
            wanted = set(incident.listed) if len(held) < MAX_EVENTS else set()
            held.update((event.number, event) for event in log.latest if event.number in wanted)
            log.post([incident.event()])
            key = log.latest[-1].key or log.last  # An oscillation's end replaces its beginning.
            records[key] = record_of(log.latest[-1])
            if key in pictured or len(pictured) < MAX_PICTURES:
                pictured[key] = incident
        if len(records) > MAX_INCIDENTS:
            raise InputError(
                f"{playback.path} has over {MAX_INCIDENTS:,} incidents; choose a span, or raise the thresholds"
            )

    log.listeners.append(monitor.hear)
    measurements.on_layout += [limits.arrange, lambda feeds, _: tell(monitor.arrange(feeds))]
    measurements.on_table.append(lambda *frames: log.post(limits.check(*frames)))
    measurements.on_table.append(lambda *frames: tell(monitor.add(*frames)))
    measurements.arrange([playback.feed()])
    for batch in playback.batches():
        # A second at a time, so that an incident is told beside the events that had come by then.
        for rows in by_second(batch.time):
            measurements.add(rows_of(batch, rows))
    tell(monitor.finish())
    start, end = iso_times(np.array([playback.first, playback.last]))
    record = {
        "file": str(playback.path),
        "start": start,
        "end": end,
        "pmus": len(playback.config.pmus),
        "incidents": sorted(records.values(), key=lambda each: each["time"]),
        "events": [held[number].record() for number in sorted(held)],
    }
    return FileIncidents(record, sorted(pictured.values(), key=lambda each: each.time))


def facts(record: dict[str, Any]) -> dict[str, str]:
    return {"From": clock(record["start"]), "To": clock(record["end"]), "PMUs": f"{record['pmus']:,}"}


def clock(time: str) -> str:
    """To a hundredth of a second, which is finer than an onset is known."""
    return time[:22].replace("T", " ")


def lines(record: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    rows = [[clock(each["time"]), f"{each['event_count']:,}", each["message"]] for each in record["incidents"]]
    return ["Time (UTC)", "Events", "Incident"], rows


def tables(record: dict[str, Any]) -> Iterator[RenderableType]:
    yield facts_table({"File": record["file"], **facts(record)})
    headings, rows = lines(record)
    yield f"\n{plural(len(rows), 'incident') if rows else 'No incident'}\n"
    if rows:
        yield rows_table(headings, [list(map(text_cell, row)) for row in rows], {headings[0], headings[2]})
