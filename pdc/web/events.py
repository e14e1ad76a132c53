"""``/api/events``: a page of the events that are stored or in memory. The search runs in a thread."""

import asyncio
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aiohttp import web

from pdc.batches.choice import Choice
from pdc.events.database import FILE
from pdc.events.event import Event
from pdc.events.log import MAX_EVENTS
from pdc.events.search import Search, StoredEvents, kinds_named, stored_events
from pdc.web.query import Query, as_json
from pdc.web.state import WebState
from protocol.errors import InputError, PhasornetError
from protocol.formats.times import parse_span
from protocol.text import suggestion

_PLAIN = ("after", "limit", "id")


class _Page(NamedTuple):
    """The page that a request asks for: the latest ``size`` that match, or the ``oldest``."""

    search: Search
    pmus: Choice | None
    size: int
    oldest: bool


async def events(state: WebState, request: web.Request) -> web.Response:
    page = _page_of(Query(request, (*_PLAIN, "before", "from", "start", "end", "kind", "pmu")), state.kinds)
    async with state.searches:
        # The loop goes on changing the log, so the thread gets copies.
        latest, active = list(state.host.events.latest), list(state.host.events.active.values())
        return await asyncio.to_thread(_answer, request, page, state.state_folder, latest, active)


def _page_of(query: Query, kinds: Collection[str]) -> _Page:
    after, before, idcode = query.whole("after", 0, 1e18), query.whole("before", 0, 1e18), query.whole("id", 0, 65535)
    span, ids = parse_span(query.text("start"), query.text("end")), None if idcode is None else frozenset([idcode])
    search = Search(*span, kinds_named(query.items("kind")), ids, after or 0, before)
    for kind in (search.kinds or frozenset()).difference(known := [*kinds, "overflow"]):
        raise InputError(f"there is no kind of event {kind!r}: {suggestion(kind, known)}")
    pmus, oldest = query.items("pmu"), query.word("from", ("latest", "oldest")) == "oldest"
    return _Page(search, Choice(pmus) if pmus else None, query.whole("limit", 1, MAX_EVENTS) or MAX_EVENTS, oldest)


def _answer(
    request: web.Request, page: _Page, folder: Path | None, latest: list[Event], active: list[Event]
) -> web.Response:
    found, notes = None, dict[str, Any]()
    if folder:
        try:
            with stored_events(folder / FILE, may_copy=False) as stored:
                found = _find(page, stored, latest, active)
        except PhasornetError as error:
            notes["warning"] = f"only the events in memory were searched, because {error}"
    search, chosen = found or _find(page, None, latest, active)
    if len(chosen) > page.size:
        chosen = chosen[: page.size] if page.oldest else chosen[-page.size :]
        edge = {"after": chosen[-1].number} if page.oldest else {"before": chosen[0].number}
        notes["next"] = str(request.rel_url.update_query(edge))
    active = list(filter(search.is_about, active))
    if request.query.keys() <= set(_PLAIN):  # What is still going on matters more than what came after it.
        chosen += filter(search.has, active[: page.size])
    records = [event.record() for _, event in sorted({event.number: event for event in chosen}.items())]
    return as_json({"events": records, "active": [event.number for event in active], **notes})


def _find(
    page: _Page, stored: StoredEvents | None, latest: Sequence[Event], active: Sequence[Event]
) -> tuple[Search, list[Event]]:
    """The search, with its stations looked up, and what it finds: more than the page, if there are more."""
    search, last = page.search, stored.last if stored else 0
    unstored = {event.number: event for event in (*active, *latest) if event.number > last}
    if page.pmus:
        known = {(event.pmu, event.station) for event in unstored.values() if event.pmu is not None}
        search = search.of_pmus(page.pmus, [*known, *(stored.pmus() if stored else ())])
    found = stored.page(search, page.size + 1, oldest=page.oldest) if stored else []
    return search, found + [event for _, event in sorted(unstored.items()) if search.has(event)]
