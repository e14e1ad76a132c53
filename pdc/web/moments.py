"""``/api/fleet`` and ``/api/status``: gathers the frames and the events of the present, or of a past moment."""

import asyncio
import time
from collections.abc import Iterator
from pathlib import Path

from aiohttp import web

from pdc.charts.buckets import ROUNDING
from pdc.charts.feeds import Feed, beside
from pdc.charts.moment import WINDOW, Moment
from pdc.core.health import cause_of, describe_following
from pdc.events.database import FILE
from pdc.events.event import Event, name_of
from pdc.events.search import Search, stored_events
from pdc.web.fleet import FleetView
from pdc.web.past import recorded_in
from pdc.web.query import Query, as_json
from pdc.web.state import WebState
from pdc.web.trouble import Json, Judge
from protocol.c37118.slots import SECOND, per_second
from protocol.errors import PhasornetError

MAX_ALARMS = 100
SILENCE = 4.0
"""Seconds without a frame, beyond two periods, after which the last one says nothing of the present."""

Judged = tuple[FleetView, Judge, dict[str, str]]
"""The last is the notices, by kind. One that is empty does not apply."""


async def fleet(state: WebState, request: web.Request) -> web.Response:
    query = Query(request, ("pmu", "time", "reference"))
    asked, key = query.time("time"), query.text("pmu")
    extent, status = await state.past.extent(), await state.host.status()
    known = await state.past.known(state.live)
    if asked is None:
        shown, judge, notices = _present(state, known, status)
    else:
        async with state.reads.take():
            shown, judge, notices = await _past(state, known, status, asked, key)
    reference, notice = shown.reference(query.text("reference"))
    report = shown.record() | {
        "asked": None if asked is None else asked / SECOND,
        "span": state.recent.span and [each / SECOND for each in state.recent.span],
        "extent": extent and [each / SECOND for each in extent],
        "time_reference": status["time_reference"],
        "age": round(time.monotonic() - state.heard, 3),
        "archive": state.past.path is not None,
        "reference": reference,
        "alarms": [event.record() for event in judge.alarms[:MAX_ALARMS]],
        "notices": _listed(notices | {"reference": notice}),
    }
    return as_json(report | {"pmu": shown.channels(key)} if key else report)


async def status(state: WebState, request: web.Request) -> web.Response:
    report = await state.host.status()
    shown, judge, notices = _present(state, state.live, report)
    overall = {name: value for name, value in shown.overall().items() if name in ("verdict", "summary")}
    return as_json(report | overall | {"troubles": list(_troubles(shown, judge)), "notices": _listed(notices)})


def _troubles(shown: FleetView, judge: Judge) -> Iterator[Json]:
    """Those of each PMU, and then the active events that are of none."""
    told = set()
    for seen, verdict, _, _ in shown.rows:
        for cause, message in verdict.troubles:
            told.add(message)
            url = seen.source and seen.source["url"]
            yield {"id": seen.idcode, "station": seen.station, "url": url, "cause": cause, "message": message}
    for event in (each for each in judge.alarms if each.message not in told):
        about = {"id": event.pmu, "station": event.station, "url": None}
        yield about | {"cause": cause_of(event), "message": event.message}


def _listed(notices: dict[str, str]) -> list[Json]:
    return [{"kind": kind, "message": message} for kind, message in notices.items() if message]


def _present(state: WebState, known: Feed | None, status: Json) -> Judged:
    """Those who ask together get one status, and so share one judgement. It costs 40 ms for 1,000 PMUs."""
    if state.judged[0] is not status or state.judged[1] is not known:
        state.judged = status, known, _judge_present(state, known, status)
    shown, judge, notices = state.judged[2]
    return shown, judge, notices


def _judge_present(state: WebState, known: Feed | None, status: Json) -> Judged:
    latest, age = state.latest.frame, time.monotonic() - state.heard
    if not latest:
        moment, doubt = Moment((), 0), "no frame has come yet"
    else:
        moment = _in_memory(state, int(latest.time[0]))
        doubt = f"no frame has come for {age:,.0f} s" if age > SILENCE + 2 / per_second(latest.config.rate) else ""
    judge = Judge(state.host.events.active.values(), status["ignored"], doubt)
    notices = {"silence": doubt, "clock": _following(status)}
    return FleetView(known, moment, state.bases, judge, status["sources"]), judge, notices


def _following(status: Json) -> str:
    for source in (each for each in status["sources"] if each["url"] == status["time_reference"]):
        name = name_of(source["pmus"][0]["id"], source["pmus"][0]["station"]) if source["pmus"] else source["url"]
        return f"the PDC's time: {describe_following(name, round((source['clock_offset'] or 0) * SECOND))}"
    return ""


def _in_memory(state: WebState, instant: int) -> Moment:
    start = instant - WINDOW + ROUNDING
    return Moment(state.recent.between(start, instant + ROUNDING), instant, state.recent.attendance(start))


async def _past(state: WebState, known: Feed | None, status: Json, asked: int, key: str | None) -> Judged:
    held = state.recent.span
    if held and held[0] - ROUNDING <= asked <= held[1] + SECOND:
        moment = _in_memory(state, min(asked, held[1]))
    elif state.past.path:
        known, moment = await _archived(state, known, asked, key)
    else:
        moment = _in_memory(state, asked)
    instant = asked if moment.time is None else moment.time
    async with state.searches:
        log = state.host.events.history()
        events, doubt = await asyncio.to_thread(active_at, instant, log, state.host.folders.state, state.bases.began)
    silence = "there is no frame at that time" if moment.time is None else ""
    judge = Judge(events, status["ignored"], silence or doubt)
    notices = {"silence": silence, "events": "" if silence else doubt, "clock": "; ".join(judge.following)}
    return FleetView(known, moment, state.bases, judge, None), judge, notices


async def _archived(state: WebState, known: Feed | None, asked: int, key: str | None) -> tuple[Feed | None, Moment]:
    from pdc.archive.charts import frames_of

    async with state.past.opened(max(asked - WINDOW + ROUNDING, 0), asked + ROUNDING) as archive:
        if not (known := beside(known, await asyncio.to_thread(recorded_in, archive))):
            return None, Moment((), asked)
        signals = known.signals
        await state.past.find_bases(archive, signals, [*signals.voltages.values(), *signals.voltages_of(key or "")])
        return known, await asyncio.to_thread(Moment, frames_of(archive, signals, key), asked)


def active_at(instant: int, log: list[Event], folder: Path | None, began: int | None) -> tuple[list[Event], str]:
    """The events that were going on, and why there may have been others. ``began`` is the first frame ever watched."""
    found, oldest, last = list[Event](), log[:1], 0
    instant += ROUNDING
    if folder and (folder / FILE).exists():
        try:
            with stored_events(folder / FILE, may_copy=False) as stored:
                found, last = stored.active_at(instant), stored.last
                oldest = stored.page(Search(), 1, oldest=True) or oldest
        except PhasornetError as error:
            return [], f"the events of that time are not known, because {error}"
    active = {event.condition: event for event in found}
    for event in (each for each in log if each.number > last and each.time <= instant):
        active[event.condition] = event
    since = [event.time for event in oldest] + [began] * all(event.number == 1 for event in oldest)
    is_known = any(each is not None and each <= instant for each in since)
    return [event for event in active.values() if event.active], "" if is_known else "no events are kept of that time"
