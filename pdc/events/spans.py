"""The time around an event."""

import numpy as np

from pdc.events.search import Episode
from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.formats.cells import iso_times
from protocol.log import log

MARGIN = 10.0
"""Seconds before the beginning and after the end, unless the user gives others."""
LONGEST = 600 * SECOND
"""Of the event itself. An alarm can stand for weeks, and that is seldom what is wanted."""


def span_around(
    episode: Episode, before: float, after: float, given: tuple[int | None, int | None], now: int
) -> tuple[int, int]:
    """A start or an end that is ``given`` stands. Of a long event, the part at the number asked for is taken."""
    event, (start, end) = episode.event, given
    # One may be timed by a PMU and the other by the host, so they can be in any order.
    first = min(episode.beginning.time, event.time)
    last = max(episode.end.time if episode.end else now, event.time)
    whole = first - round(before * SECOND), last + round(after * SECOND) + 1000
    cut = whole
    if last - first > LONGEST:
        kept = min(event.time, last - LONGEST)
        cut = whole[0] + kept - first, whole[1] + kept + LONGEST - last
    span = max(cut[0], 0) if start is None else start, cut[1] if end is None else end
    if span[1] <= span[0]:
        raise InputError(f"that leaves no time: event {event.number} is at {_iso(event.time)}")
    log.info("event %d, %s: exporting from %s to %s", event.number, event.message, *map(_iso, span))
    if (start is None and cut[0] != whole[0]) or (end is None and cut[1] != whole[1]):
        note = "event %d lasts over %d minutes, so that is a part; for all of it, give --start %s --end %s"
        log.warning(note, event.number, LONGEST // SECOND // 60, _iso(max(whole[0], 0)), _iso(whole[1]))
    return span


def _iso(time: int) -> str:
    return iso_times(np.array([time]))[0]
