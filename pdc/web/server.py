"""The HTTP server: its guards, the dashboard's files, and the table of routes."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.typedefs import Handler

from pdc.web import routes
from pdc.web.access import TOKEN_VARIABLE, Access
from pdc.web.history import History
from pdc.web.state import WebState
from pdc.web.stream import WebSockets
from protocol.errors import InputError
from protocol.transport.tasks import background

MAX_CONNECTIONS = 500
IDLE_TIMEOUT = 15.0

_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    # plotly styles its charts inline. Nothing else is let in, and nothing out.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@asynccontextmanager
async def serve_http(sock: socket.socket, access: Access, state: WebState) -> AsyncIterator[None]:
    greeted: set[object] = set()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if refusal := access.refusal(request.headers):
            raise web.HTTPForbidden(text=f"{refusal}\n")
        if request.path != "/healthz" and not access.admits(request.headers.get("Authorization", "")):
            challenge = {"WWW-Authenticate": 'Basic realm="phasornet: any user, and the token as the password"'}
            raise web.HTTPUnauthorized(headers=challenge, text=f"this port needs the PDC's {TOKEN_VARIABLE}\n")
        greeted.add(request.protocol)
        try:
            return await handler(request)
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        except TimeoutError:
            raise web.HTTPServiceUnavailable(text="the concentrator does not answer\n") from None

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    streams, app = WebSockets(state), web.Application(middlewares=[guard], client_max_size=1024)
    app.on_response_prepare.append(add_headers)
    app.on_shutdown.append(streams.close)
    handlers: dict[str, Callable[[web.Request], Awaitable[web.StreamResponse]]] = {
        **{path: partial(_send_file, file) for path, file in _files().items()},
        "/api/history": History(state).answer,
        "/api/stream": streams.serve,
        **{path: partial(route, state) for path, route in routes.ROUTES.items()},
    }
    for path, handler in handlers.items():
        app.router.add_get(path, handler)
    runner = web.AppRunner(
        app, access_log=None, shutdown_timeout=0.5, keepalive_timeout=IDLE_TIMEOUT, logger=_quiet_logger()
    )
    await runner.setup()
    try:
        await web.SockSite(runner, sock).start()
        assert runner.server
        async with background(_limit_connections(runner.server, greeted)):
            yield
    finally:
        await runner.cleanup()


def _files() -> dict[str, Path]:
    plotly = find_spec("plotly")
    assert plotly and plotly.origin
    files = {f"/static/{file.name}": file for file in _STATIC.iterdir() if file.suffix in _TYPES}
    script = Path(plotly.origin).with_name("package_data") / "plotly.min.js"
    return files | {"/": _STATIC / "index.html", "/static/plotly.min.js": script}


async def _send_file(file: Path, request: web.Request) -> web.StreamResponse:
    return web.FileResponse(file, headers={"Content-Type": f"{_TYPES[file.suffix]}; charset=utf-8"})


async def _limit_connections(server: web.Server, greeted: set[object]) -> None:
    """aiohttp would hold any number, for ever. Those that have made no good request are the first to go."""
    loop, opened = asyncio.get_running_loop(), dict[object, float]()
    while True:
        await asyncio.sleep(0.5)
        connections = sorted(server.connections, key=lambda connection: connection not in greeted)
        greeted.intersection_update(connections)
        opened = {connection: opened.get(connection, loop.time()) for connection in connections}
        for number, connection in enumerate(connections):
            is_mute = connection not in greeted and loop.time() - opened[connection] > IDLE_TIMEOUT
            if (is_mute or number >= MAX_CONNECTIONS) and connection.transport:
                connection.transport.abort()


def _quiet_logger() -> logging.Logger:
    """aiohttp logs a traceback for each malformed request, with which anyone could fill the log."""
    logger = logging.getLogger("phasornet.http")
    logger.addFilter(_is_our_fault)
    return logger


def _is_our_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ValueError | ConnectionError))
