"""An HTTP server that checks each request's Host, Origin and token, and bounds its connections."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.typedefs import Handler

from protocol.errors import InputError
from protocol.transport.tasks import background
from protocol.web.access import TOKEN_VARIABLE, Access

MAX_CONNECTIONS = 500
IDLE_TIMEOUT = 15.0


@asynccontextmanager
async def serve_guarded(
    app: web.Application, sock: socket.socket, access: Access, owner: str, tokenless: Container[str] = ()
) -> AsyncIterator[None]:
    """``owner`` is for messages, as in "the PDC". A handler's ``InputError`` is answered with status 400."""
    greeted: set[object] = set()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if refusal := access.refusal(request.headers):
            raise web.HTTPForbidden(text=f"{refusal}\n")
        if request.path not in tokenless and not access.admits(request.headers.get("Authorization", "")):
            challenge = {"WWW-Authenticate": 'Basic realm="phasornet: any user, and the token as the password"'}
            raise web.HTTPUnauthorized(headers=challenge, text=f"this port needs {owner}'s {TOKEN_VARIABLE}\n")
        greeted.add(request.protocol)
        try:
            return await handler(request)
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None

    app.middlewares.insert(0, guard)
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
