"""The HTTP routes."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

import orjson
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from pdc.concentrator import Concentrator
from pdc.status import Snapshot
from protocol.log import log
from protocol.transport import sockets
from protocol.transport.address import Address, is_loopback


@asynccontextmanager
async def serve_http(address: Address, pdc: Concentrator) -> AsyncIterator[int]:
    """Yields the port."""
    report: asyncio.Future[bytes] | None = None
    rested = 0.0

    async def make_report() -> bytes:
        """However many ask, reports take at most a tenth of the time."""
        nonlocal report, rested
        loop = asyncio.get_running_loop()
        await asyncio.sleep(rested - loop.time())
        started, snapshot = loop.time(), Snapshot(pdc)
        try:
            return await asyncio.to_thread(lambda: orjson.dumps(snapshot.report()))
        finally:
            report, rested = None, loop.time() + 9 * (loop.time() - started)

    async def status(request: web.Request) -> web.Response:
        nonlocal report
        # A page from elsewhere can reach loopback through a host name of its own, by DNS rebinding.
        if is_loopback(address.host) and not is_loopback(request.url.host or ""):
            raise web.HTTPForbidden(text="this port answers only to localhost\n")
        report = report or asyncio.ensure_future(make_report())
        headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
        return web.Response(body=await asyncio.shield(report), content_type="application/json", headers=headers)

    app = web.Application()
    app.router.add_get("/api/status", status)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, logger=_quiet_logger())
    await runner.setup()
    try:
        sock = sockets.bind(address, socket.SOCK_STREAM)
        port: int = sock.getsockname()[1]
        await web.SockSite(runner, sock).start()
        log.info("%s/api/status: serving", replace(address, port=port).endpoint)
        yield port
    finally:
        await runner.cleanup()


def _quiet_logger() -> logging.Logger:
    """aiohttp logs a traceback for each malformed request, with which anyone could fill the log."""
    logger = logging.getLogger("phasornet.http")
    logger.addFilter(_is_our_fault)
    return logger


def _is_our_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ValueError))
