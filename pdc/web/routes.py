"""The routes that answer at once from what the monitor holds."""

import time

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from pdc.events.event import MAX_EVENTS
from pdc.web.fleet import describe_fleet, describe_pmu
from pdc.web.metrics import exposition
from pdc.web.query import Query, as_json
from pdc.web.state import Desk
from protocol.formats.description import describe_config


async def status(desk: Desk, request: web.Request) -> web.Response:
    return as_json(await desk.status())


async def config(desk: Desk, request: web.Request) -> web.Response:
    signals = desk.monitor.signals
    return as_json(describe_config(signals.config) if signals else {"stream": 1, "rate": None, "pmus": []})


async def events(desk: Desk, request: web.Request) -> web.Response:
    query = Query(request, ("after", "limit", "id"))
    after, idcode = query.number("after", 0, 1e18) or 0, query.number("id", 0, 65535)
    limit = int(query.number("limit", 1, MAX_EVENTS) or MAX_EVENTS)
    chosen = [event for event in desk.events.latest if event.number > after and idcode in (None, event.pmu)][-limit:]
    active = [event for event in desk.events.active.values() if idcode in (None, event.pmu)]
    # What is still going on matters more than what came after it.
    listed = {event.number: event for event in (*active[:limit], *chosen) if event.number > after}
    records = [listed[number].record() for number in sorted(listed)]
    return as_json({"events": records, "active": [event.number for event in active]})


async def modes(desk: Desk, request: web.Request) -> web.Response:
    return as_json(desk.mode_report())


async def fleet(desk: Desk, request: web.Request) -> web.Response:
    key, report = Query(request, ("pmu",)).text("pmu"), await desk.status()
    described = describe_fleet(desk.monitor, report)
    described |= {"age": round(time.monotonic() - desk.heard, 3), "archive": desk.archive is not None}
    return as_json(described | {"pmu": describe_pmu(desk.monitor, report, key)} if key else described)


async def metrics(desk: Desk, request: web.Request) -> web.Response:
    body = exposition(await desk.status(), desk)
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})


async def health(desk: Desk, request: web.Request) -> web.Response:
    """The concentrator answers. Its sources are left out: restarting it would not bring one back."""
    await desk.status()
    return as_json({"status": "ok"})


ROUTES = {
    "/api/status": status,
    "/api/config": config,
    "/api/events": events,
    "/api/modes": modes,
    "/api/fleet": fleet,
    "/metrics": metrics,
    "/healthz": health,
}
