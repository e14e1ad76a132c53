"""A connection to one of a NATS cluster's servers, made again whenever it is lost; and how frames lie in a stream.

Each data frame is a message on SUBJECT. Its header names its configuration by a digest, and that
configuration is the last message on SUBJECT.config.DIGEST, as CFG-3. So a frame is always read with
its own layout, however old it is and whichever of two redundant PDCs sent it.
"""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import cycle
from typing import NamedTuple, TypeVar

from nats import errors
from nats.aio.client import Client
from nats.js import api
from nats.js.errors import APIError, NoStreamResponseError, NotFoundError

from pdc.connectors.common.options import login_advice
from pdc.connectors.nats.options import SERVICE
from protocol.errors import NetworkError, describe
from protocol.formats.secrets import Login
from protocol.transport.address import Address, host_and_port
from protocol.transport.backoff import Backoff
from protocol.transport.tasks import first_of, stop_if_cancelled
from protocol.transport.tls import distrust, tls_context

FORMAT = "1"
FORMAT_HEADER, CONFIG_HEADER, HELD_HEADER = "Phasornet-Format", "Phasornet-Config", "Phasornet-Held"
TIMEOUT = 2.0
"""Seconds without progress. Past it the leader has probably gone, and a new one must be found."""
NEVER = 365 * 86400.0
"""For the library's timeouts, which count from the start and so expire behind data on a narrow link."""
CONFIG_INTERVAL = 60.0
"""A publisher repeats its configuration at least so often, because a stream forgets and may be purged."""
FAILURES = (errors.Error, OSError, TimeoutError)

T = TypeVar("T")

# The library's way of starting TLS makes asyncio give this warning at every close, though nothing is wrong.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received() has no effect" not in str(record.msg))


class UnfitStream(NetworkError):
    """The stream's settings would lose frames, and only its owner can change them."""


class Storage(NamedTuple):
    """Where a subject's messages are kept."""

    name: str
    info: api.StreamInfo
    configs: str
    """The name of the stream that has the configurations, which is usually the same."""


def config_subject(subject: str, digest: str) -> str:
    return f"{subject}.config.{digest}"


async def find_storage(connection: Client, subject: str) -> Storage | None:
    jetstream = connection.jetstream(timeout=TIMEOUT)
    try:
        name = await jetstream.find_stream_name_by_subject(subject)
    except NotFoundError:
        return None
    try:
        configs = await jetstream.find_stream_name_by_subject(config_subject(subject, "0"))
    except NotFoundError:
        raise UnfitStream(
            f"stream {name} lacks the subject {config_subject(subject, '*')}, without which no frame can be read; "
            "add it to the stream's subjects"
        ) from None
    return Storage(name, await jetstream.stream_info(name), configs)


async def while_data_comes(connection: Client, request: Awaitable[T], patience: float) -> T:
    """Wait for an answer that may be queued behind messages. Heartbeats have no bytes, and so are no progress."""
    answer = asyncio.ensure_future(request)
    try:
        while not answer.done():
            before = connection.stats["in_bytes"]
            await asyncio.wait([answer], timeout=patience)
            if not answer.done() and connection.stats["in_bytes"] == before:
                raise TimeoutError
        return answer.result()
    finally:
        answer.cancel()


async def stay_connected(
    address: Address, login: Login, use: Callable[[Client], Awaitable[None]], on_failure: Callable[[str], None]
) -> None:
    """The library's own reconnection would hide a lost message, so each connection starts afresh."""
    servers = [(address.host, address.port), *address.others]
    tls, backoff, loop = tls_context(address, server=False), Backoff(), asyncio.get_running_loop()
    for turn, server in enumerate(cycle(servers), 1):
        started = loop.time()
        try:
            await _connect(f"nats://{host_and_port(server)}", tls, login, use)
        except FAILURES as error:
            stop_if_cancelled()
            on_failure((f"{host_and_port(server)}: " if len(servers) > 1 else "") + _explain(error))
        if loop.time() - started > 5 * TIMEOUT:
            backoff.reset()
        await asyncio.sleep(0 if turn % len(servers) else backoff.next_delay())


async def _connect(
    url: str, tls: ssl.SSLContext | None, login: Login, use: Callable[[Client], Awaitable[None]]
) -> None:
    connection, failures = Client(), asyncio.Queue[Exception]()

    async def on_error(error: Exception) -> None:
        failures.put_nowait(error)

    async def on_close() -> None:
        failures.put_nowait(errors.ConnectionClosedError())

    async def until_lost() -> None:
        error = await failures.get()
        raise error if isinstance(error, FAILURES) else NetworkError(str(error))

    async def work() -> None:
        await connection.connect(
            url,
            error_cb=on_error,
            closed_cb=on_close,
            name="phasornet",
            allow_reconnect=False,
            max_reconnect_attempts=1,  # It would dial a dead server for two minutes, reconnection or not.
            ping_interval=10,
            max_outstanding_pings=360,  # A pong waits behind data. Confirmations and heartbeats show a dead server.
            tls=tls,
            user=login.user,
            password=login.password if login.user else None,
            token=None if login.user else login.password,
        )
        stop_if_cancelled()
        await use(connection)

    try:
        await first_of(work(), until_lost())
    finally:
        with suppress(*FAILURES):
            await asyncio.wait_for(connection.close(), TIMEOUT)


def _explain(error: BaseException) -> str:
    text = str(error).removeprefix("nats: ")
    if isinstance(error, NetworkError):
        return text
    if isinstance(error, ConnectionRefusedError):
        return "refused: no NATS server listens on that port"
    if isinstance(error, ssl.SSLCertVerificationError):
        return distrust(error.verify_message)
    if isinstance(error, errors.SecureConnWantedError):
        return "the server does not offer TLS"
    if "authorization" in text.lower():
        return f"the server refused the login; {login_advice(SERVICE)}"
    if isinstance(error, APIError) and error.description:
        advice = "; lower ?size=MIB" if "storage" in error.description else ""
        return f"JetStream says: {error.description}{advice}"
    if isinstance(error, APIError | NoStreamResponseError | errors.NoRespondersError):
        return "JetStream does not answer: it is electing a leader, or the server was started without -js"
    if isinstance(error, errors.ConnectionClosedError | errors.StaleConnectionError):
        return "the connection was lost"
    return describe(error) if isinstance(error, OSError) else text
