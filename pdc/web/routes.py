"""The table of routes, and those that answer at once from what the monitor holds."""

import time

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from pdc.web.events import events
from pdc.web.fleet import describe_fleet, describe_pmu
from pdc.web.metrics import exposition
from pdc.web.query import Query, as_json
from pdc.web.state import WebState
from protocol.formats.description import describe_config


async def status(state: WebState, request: web.Request) -> web.Response:
    return as_json(await state.host.status())


async def config(state: WebState, request: web.Request) -> web.Response:
    signals = state.measurements.signals
    return as_json(describe_config(signals.config) if signals else {"stream": 1, "rate": None, "pmus": []})


async def report(state: WebState, request: web.Request) -> web.Response:
    """Whatever an analysis has reported under that name."""
    if (content := state.host.reports.get(request.match_info["name"])) is None:
        raise web.HTTPNotFound
    return as_json(content)


async def fleet(state: WebState, request: web.Request) -> web.Response:
    key, sources = Query(request, ("pmu",)).text("pmu"), await state.host.status()
    described = describe_fleet(state, sources)
    described |= {"age": round(time.monotonic() - state.heard, 3), "archive": state.archive is not None}
    return as_json(described | {"pmu": describe_pmu(state, sources, key)} if key else described)


async def metrics(state: WebState, request: web.Request) -> web.Response:
    body = exposition(await state.host.status(), state)
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})


async def health(state: WebState, request: web.Request) -> web.Response:
    """The concentrator answers. Its sources are left out: restarting it would not bring one back."""
    await state.host.status()
    return as_json({"status": "ok"})


ROUTES = {
    "/api/status": status,
    "/api/config": config,
    "/api/events": events,
    "/api/fleet": fleet,
    "/metrics": metrics,
    "/healthz": health,
    "/api/{name}": report,
}
