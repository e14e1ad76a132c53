"""A connection to an MQTT broker, made again whenever it is lost."""

import asyncio
import logging
import secrets
import socket
from collections.abc import Awaitable, Callable, Iterable
from itertools import groupby
from typing import Any

import aiomqtt

from protocol.formats.secrets import Login
from protocol.transport.address import Address
from protocol.transport.backoff import Backoff
from protocol.transport.tasks import stop_if_cancelled
from protocol.transport.tls import distrust, tls_context

KEEPALIVE = 10
"""Seconds. A broker publishes the last will of a silent client after one and a half of them."""
MAX_INCOMING = 10_000
_BAD_LOGIN = (134, 135)  # MQTT's reason codes

# aiomqtt logs each dropped connection and every long queue. We say those things once, ourselves.
_quiet = logging.getLogger("phasornet.mqtt")
_quiet.disabled = True


class Connection(aiomqtt.Client):
    def post(self, messages: Iterable[tuple[str, bytes, int, bool]]) -> None:
        """Publish each topic, payload, QoS and retain flag, without waiting.

        A broker reads a connection in order, so a ``publish`` that follows confirms these too. Those of QoS 0
        need no state, and go as one write: paho's work for each would take a whole core at 200 PMUs.
        """
        for qos, run in groupby(messages, key=lambda message: message[2]):
            if qos:
                code = max(self._client.publish(*message).rc for message in run)
            else:
                packets = b"".join([_publish_packet(topic, payload, retain) for topic, payload, _, retain in run])
                code = self._client._packet_queue(0, packets, 0, 0)
            # Writing now lets the broker work on these while the caller makes the next.
            if code := code or self._client.loop_write():
                raise aiomqtt.MqttCodeError(code, "could not publish")

    async def until_lost(self) -> None:
        async for _ in self.messages:
            pass

    def discard(self) -> None:
        """aiomqtt leaves the socket open when a broker never answers, and its dialling thread may outlive the loop."""
        client = self._client
        client._sock_close()
        client.on_socket_open = client.on_socket_close = None
        client.on_socket_register_write = client.on_socket_unregister_write = None

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt does this a turn of the loop later, when the socket may have closed."""

        def watch() -> None:
            if client.socket() is sock:
                self._loop.add_writer(sock.fileno(), write)

        def write() -> None:
            try:
                client.loop_write()
            except OSError as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        self._loop.call_soon_threadsafe(watch)


def _publish_packet(topic: str, payload: bytes, retain: bool) -> bytes:
    """MQTT 3.1.1, sections 2.2.3 and 3.3, at QoS 0."""
    name = topic.encode()
    head, size = bytearray([0x30 | retain]), 2 + len(name) + len(payload)
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return b"%b%c%b%b%b" % (bytes(head), size, len(name).to_bytes(2), name, payload)


async def stay_connected(
    address: Address,
    login: Login,
    use: Callable[[Connection], Awaitable[None]],
    on_failure: Callable[[str], None],
    will: aiomqtt.Will | None = None,
) -> None:
    assert address.broker
    tls, backoff = tls_context(address, server=False), Backoff()
    loop = asyncio.get_running_loop()
    while True:
        connection = Connection(
            address.host,
            address.port,
            username=login.user or ("" if login.password else None),
            password=login.password,
            identifier=f"phasornet{secrets.token_hex(7)}",
            will=will,
            keepalive=KEEPALIVE,
            tls_context=tls,
            logger=_quiet,
            max_queued_incoming_messages=MAX_INCOMING,
            # A broker holds each message of QoS 2 until it is released, and Mosquitto holds only 20.
            max_inflight_messages=20 if address.broker.qos == 2 else 0,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        opened = None
        try:
            async with connection:
                opened = loop.time()
                stop_if_cancelled()
                await use(connection)
        except aiomqtt.MqttError as error:
            stop_if_cancelled()
            on_failure("the connection was lost" if opened else _explain(error, address))
        finally:
            connection.discard()
        if opened and loop.time() - opened > 1:
            backoff.reset()
        await asyncio.sleep(backoff.next_delay())


def _explain(error: BaseException, address: Address) -> str:
    text = str(error)
    if isinstance(error, aiomqtt.MqttCodeError) and getattr(error.rc, "value", None) in _BAD_LOGIN:
        return "the broker refused the login; give ?credentials=FILE, or set PHASORNET_MQTT_USERNAME and _PASSWORD"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return distrust(text.rpartition("failed: ")[2].partition(" (")[0])
    if "refused" in text.lower():
        return "refused: no broker listens on that port"
    other = "mqtt" if address.scheme == "mqtts" else "mqtts"
    return f"cannot connect: {text}" + (
        "" if "known" in text or "resolution" in text else f"; does it need {other}://?"
    )
