"""The control port: ``POST /api/event`` with ``{"event": TEXT}``, which is answered with ``{"time": ...}``."""

import json
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from aiohttp import web

from pmu.control.client import ROUTE
from pmu.control.controller import Controller
from pmu.settings import Fleet
from pmu.simulated.clock import iso_time
from protocol.errors import InputError, PhasornetError
from protocol.log import log
from protocol.transport import sockets
from protocol.transport.address import Address, host_and_port
from protocol.web.access import Access
from protocol.web.server import serve_guarded

MAX_BODY = 2**15


@asynccontextmanager
async def serve_control(fleet: Fleet, controller: Controller) -> AsyncIterator[Address]:
    """Yields the address, with the port that was really bound."""
    assert fleet.control
    access = Access.of(fleet.control, fleet.control_hosts, fleet.control_token_file, "control")

    async def take(request: web.Request) -> web.Response:
        # A browser puts an Origin on every POST, and sends JSON to another site only if that site agrees first.
        if "Origin" in request.headers:
            raise web.HTTPForbidden(text="this port takes no events from web pages\n")
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send the event with Content-Type: application/json\n")
        try:
            text = json.loads(await request.read())["event"]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise InputError('send JSON such as {"event": "trip branch=7-8:1"}') from None
        try:
            return web.json_response({"time": iso_time(controller.event(text))})
        except InputError:
            raise
        except PhasornetError as error:
            raise web.HTTPServiceUnavailable(text=f"{error}\n") from None

    app = web.Application(client_max_size=MAX_BODY)
    app.router.add_post(ROUTE, take)
    with sockets.bind(fleet.control, socket.SOCK_STREAM) as sock:
        address = replace(fleet.control, port=sock.getsockname()[1])
        async with serve_guarded(app, sock, access, "the fleet"):
            log.info("%s: taking events from `pmu event`", host_and_port((address.host, address.port)))
            yield address
