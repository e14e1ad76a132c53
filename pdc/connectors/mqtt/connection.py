"""A connection to an MQTT broker, made again whenever it is lost. paho speaks the protocol, on our event loop."""

import asyncio
import math
import secrets
import socket
import ssl
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple, cast

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion

from pdc.connectors.common.options import login_advice
from pdc.connectors.mqtt.options import SERVICE
from pdc.connectors.mqtt.packets import Burst, Packet
from protocol.errors import NetworkError, describe
from protocol.formats.secrets import Login
from protocol.transport.address import Address
from protocol.transport.backoff import Backoff
from protocol.transport.tasks import first_of
from protocol.transport.tls import distrust, tls_context

KEEPALIVE = 10
"""Seconds. A broker publishes the last will of a silent client after one and a half of them."""
_PING_INTERVAL, _SILENT_PINGS = 2.0, 10
_PINGREQ = b"\xc0\x00"
_BAD_LOGIN = (134, 135)  # MQTT's reason codes


class Closed(NetworkError):
    """The other end closed the connection, as against falling silent."""


class _Receipt(NamedTuple):
    """The packet ids whose answers confirm one post, and whom to tell."""

    ids: list[int]
    on_confirmed: Callable[[], None]


class Connection:
    """One session with a broker. Nothing in it has a deadline: it lasts for as long as any bytes come."""

    def __init__(self, address: Address, login: Login, will: Packet | None = None, *, version5: bool = False) -> None:
        self.stated_limit = math.inf
        """The largest packet that the broker takes. Only MQTT 5 tells."""
        self.on_message: Callable[[str, bytes], None] = lambda topic, payload: None
        self.unanswered: set[int] = set()
        self._address = address
        self._loop = asyncio.get_running_loop()
        self._receipts: deque[_Receipt] = deque()
        self._accepted = asyncio.Event()
        self._failures = asyncio.Queue[Exception]()
        self._silent_pings = 0
        self._is_writing = False
        name, protocol = f"phasornet{secrets.token_hex(7)}", MQTTv5 if version5 else MQTTv311
        self._client = client = Client(CallbackAPIVersion.VERSION2, name, protocol=protocol, reconnect_on_failure=False)
        # A broker holds each message of QoS 2 until it is released, and Mosquitto holds only 20.
        client.max_inflight_messages = 20 if getattr(address.options, "qos", None) == 2 else 0
        if login.user or login.password:
            client.username_pw_set(login.user or "", login.password)
        if tls := tls_context(address, server=False):
            client.tls_set_context(tls)
        if will:
            client.will_set(*will)
        client.on_connect = self._on_connect
        client.on_publish = client.on_unsubscribe = lambda _, __, mid, *rest: self.unanswered.discard(mid)
        client.on_message = lambda _, __, message: self.on_message(message.topic, bytes(message.payload))

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        client, address = self._client, self._address
        dialling = self._loop.run_in_executor(None, client.connect, address.host, address.port, KEEPALIVE)
        try:
            await asyncio.shield(dialling)
            if not isinstance(sock := client.socket(), socket.socket):
                raise Closed("the connection was lost")
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.on_socket_close = self._on_socket_close
            self._loop.add_reader(sock.fileno(), self._read)
            self._write()
            async with asyncio.timeout(KEEPALIVE):
                await first_of(self._accepted.wait(), self._until_failed())
            yield
        finally:
            if dialling.done():
                self._close(dialling)
            else:  # A thread cannot be stopped.
                dialling.add_done_callback(self._close)

    async def until_lost(self) -> None:
        await first_of(self._until_failed(), self._keep_alive())

    def subscribe(self, *topics: str) -> None:
        self._client.subscribe([(topic, 1) for topic in topics])

    def unsubscribe(self, topic: str) -> None:
        self._client.unsubscribe(topic)

    def post(self, burst: Burst, packets: Sequence[Packet], on_confirmed: Callable[[], None]) -> None:
        """Publish a burst and then some packets, without waiting. Posts are confirmed in the order of their making.

        A broker reads a connection in order, so its answer to anything confirms the packets of QoS 0 before it.
        Those need no state, and go as one write: paho's work for each would take a whole core at 200 PMUs.
        """
        ids, plain = [], list[bytes]()
        self._send_bytes(burst.data)
        for packet in packets:
            if packet.qos:
                self._send_bytes(b"".join(plain))
                plain = []
                ids.append(self._client.publish(*packet).mid)
            else:
                plain.append(packet.plain())
        self._send_bytes(b"".join(plain))
        if not (packets and packets[-1].qos):  # This changes nothing, but must be answered.
            ids.append(self._client.unsubscribe("phasornet/nothing")[1] or 0)
        self.unanswered.update(ids)
        self._receipts.append(_Receipt(ids, on_confirmed))
        self._write()

    def _send_bytes(self, packets: bytes | memoryview) -> None:
        """This is the one private member of paho's that is used, and the reason for the cap on its version."""
        if packets:
            self._client._packet_queue(0, cast(bytes, packets), 0, 0)

    async def _keep_alive(self) -> None:
        """paho's own wants the answer to a ping in time, though it may be queued behind any amount of data."""
        while self._silent_pings < _SILENT_PINGS:
            await asyncio.sleep(_PING_INTERVAL)
            self._silent_pings += 1
            self._send_bytes(_PINGREQ)
            self._write()
        raise NetworkError(f"the broker has been silent for {_SILENT_PINGS * _PING_INTERVAL:g} s")

    async def _until_failed(self) -> None:
        raise await self._failures.get()

    def _read(self) -> None:
        self._silent_pings = 0
        try:
            self._client.loop_read()
            while isinstance(sock := self._client.socket(), ssl.SSLSocket) and sock.pending():
                self._client.loop_read()
            while self._receipts and self.unanswered.isdisjoint(self._receipts[0].ids):
                self._receipts.popleft().on_confirmed()
            self._write()
        except Exception as error:  # It belongs to the task that uses the connection.
            self._failures.put_nowait(error)

    def _write(self) -> None:
        if self._client.want_write():
            self._client.loop_write()
        if (sock := self._client.socket()) and self._client.want_write() != self._is_writing:
            self._is_writing = not self._is_writing
            if self._is_writing:
                self._loop.add_writer(sock.fileno(), self._write)
            else:
                self._loop.remove_writer(sock.fileno())

    def _on_connect(self, client: Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.value in _BAD_LOGIN:
            self._failures.put_nowait(NetworkError(f"the broker refused the login; {login_advice(SERVICE)}"))
        elif reason.is_failure:
            self._failures.put_nowait(NetworkError(f"the broker refused the connection: {str(reason).lower()}"))
        else:
            self.stated_limit = getattr(properties, "MaximumPacketSize", math.inf)
            self._accepted.set()

    def _on_socket_close(self, client: Client, userdata: Any, sock: Any) -> None:
        self._loop.remove_reader(sock.fileno())
        self._loop.remove_writer(sock.fileno())
        self._failures.put_nowait(Closed("the connection was lost"))

    def _close(self, dialling: asyncio.Future[Any]) -> None:
        if not dialling.cancelled():
            dialling.exception()  # It has been raised, or nobody waits for it any more.
        if self._accepted.is_set() and not self._receipts:  # Otherwise the will must be published.
            self._client.disconnect()
        self._client.on_socket_close = None
        if sock := self._client.socket():
            self._on_socket_close(self._client, None, sock)
            sock.close()


async def ask_packet_limit(address: Address, login: Login) -> float:
    """The limit that the broker states in MQTT 5, or infinity.

    The data goes as MQTT 3.1.1 even so. In MQTT 5 a broker also limits the unanswered messages, commonly to 20,
    and that would cap a long link at 20 for each round trip.
    """
    connection = Connection(address, login, version5=True)
    with suppress(Exception):  # paho raises errors of many kinds when the answer is in another version.
        async with connection.opened():
            return connection.stated_limit
    return math.inf


async def stay_connected(
    address: Address,
    login: Login,
    use: Callable[[Connection], Awaitable[None]],
    on_failure: Callable[[str], None],
    will: Packet | None = None,
) -> None:
    backoff, loop = Backoff(), asyncio.get_running_loop()
    while True:
        connection, opened = Connection(address, login, will), None
        try:
            async with connection.opened():
                opened = loop.time()
                await use(connection)
        except OSError as error:
            on_failure(str(error) if opened else _explain(error, address))
        if opened and loop.time() - opened > 1:
            backoff.reset()
        await asyncio.sleep(backoff.next_delay())


def _explain(error: OSError, address: Address) -> str:
    if isinstance(error, NetworkError) and not isinstance(error, Closed):
        return str(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        return distrust(error.verify_message)
    if isinstance(error, ConnectionRefusedError):
        return "refused: no broker listens on that port"
    other = "mqtt" if address.scheme == "mqtts" else "mqtts"
    advice = "" if isinstance(error, socket.gaierror) else f"; does it need {other}://?"
    return f"cannot connect: {describe(error)}{advice}"
