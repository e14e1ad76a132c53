"""Posts a notice to an HTTP server, as JSON."""

import logging
from http import HTTPStatus

import aiohttp
import orjson

from pdc.notices.outbox import Notice
from pdc.notices.receiver import Receiver, Undelivered, reason_for

MAX_EVENTS = 200
"""In one request. That is about 50 kB, and some servers take no more than 100."""
TIMEOUT = 10.0
_BAD_CONTENT = (HTTPStatus.BAD_REQUEST, HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.UNPROCESSABLE_ENTITY)


async def send(receiver: Receiver, notice: Notice) -> None:
    """Raises ``Undelivered``."""
    logging.getLogger("aiohttp.client").disabled = True  # Its lines may quote the address.
    content = {"events": [event.record() for event in notice.events], "dropped": notice.dropped}
    body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    headers = {"Content-Type": "application/json", "User-Agent": "phasornet"}
    if receiver.token:
        headers["Authorization"] = f"Bearer {receiver.token}"
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT)) as session,
            session.post(receiver.url, data=body, headers=headers, allow_redirects=False) as response,
        ):
            status, wait = response.status, response.headers.get("Retry-After", "")
    except Exception as error:  # Whatever it is, a traceback could show the address.
        raise Undelivered(reason_for(error)) from None
    if not 200 <= status < 300:
        note = ", a redirect, which is not followed" if 300 <= status < 400 else ""
        seconds = float(wait) if wait.isdecimal() else 0.0
        raise Undelivered(f"it answered {status}{note}", wait=seconds, is_final=status in _BAD_CONTENT)
