"""Read a PDC's frames from NATS JetStream, each once and in the stream's order.

The reader knows the sequence number of the last message that it took. After any failure it makes its
consumer again from the next one, so it depends on neither the server's redelivery nor its timing.
"""

import asyncio
import re
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import JetStreamContext, api
from nats.js.errors import NotFoundError

from pdc.brokers import nats
from protocol.c37118.config import StreamConfig
from protocol.c37118.faults import Faults
from protocol.c37118.frames import crc_is_good
from protocol.c37118.receiver import ConfigFrame, Receiver
from protocol.errors import FrameError, NetworkError
from protocol.formats.secrets import read_login
from protocol.log import log
from protocol.text import plural
from protocol.transport.address import Address
from protocol.transport.link import Link, Sink
from protocol.transport.listener import Listener
from protocol.transport.tasks import stop_if_cancelled

MAX_UNACKNOWLEDGED = 512
"""Messages on their way or in hand: 32 MiB of the largest."""
STALE = 2.0
"""Seconds. A frame that waited longer for its broker is of no use to live outputs."""
_MAX_CONFIGS = 256
_HEARTBEAT, _SILENCE = 1.0, 3.0
_ACKNOWLEDGE_EVERY = 32
_NEVER = 365 * 86400.0


class Delivery(NamedTuple):
    config: StreamConfig
    config_frames: bytes
    frame: bytes
    held: float


class NatsReader:
    """With no ``position``, it starts where the ``durable`` consumer left off; with neither, at the present."""

    def __init__(
        self,
        address: Address,
        handle: Callable[[Delivery], Awaitable[None]],
        *,
        durable: str | None = None,
        position: int | None = None,
        acknowledge: bool = True,
    ) -> None:
        assert address.broker
        self.position = position
        self.login = read_login(address.broker.credentials, "NATS")
        self._address, self._subject = address, address.broker.topic
        self._handle = handle
        self._durable = durable
        self._acknowledges = acknowledge
        self._unacknowledged: deque[Msg] = deque()
        self._configs: dict[str, tuple[StreamConfig, bytes] | None] = {}

    async def run(self, on_failure: Callable[[str], None]) -> None:
        await nats.stay_connected(self._address, self.login, self._use, on_failure)

    async def acknowledge(self, position: int | None) -> None:
        """All up to this position is safe."""
        last = None
        while self._unacknowledged and self._unacknowledged[0].metadata.sequence.stream <= (position or 0):
            last = self._unacknowledged.popleft()
        with suppress(*nats.FAILURES):
            await last.ack() if last else None

    async def _use(self, connection: Client) -> None:
        jetstream, inbox = connection.jetstream(timeout=nats.TIMEOUT), connection.new_inbox()
        if (stream := await nats.stream_for(connection, self._subject)) is None:
            raise NetworkError(f"no PDC has published to {self._subject} yet")
        subscription = await connection.subscribe(inbox)
        await self._create_consumer(jetstream, stream, inbox)
        self._unacknowledged.clear()
        self._configs.clear()
        count = 0
        try:
            while True:
                stop_if_cancelled()
                message = await subscription.next_msg(_SILENCE)
                headers = message.headers or {}
                count += bool(message.reply)
                told = message.metadata.sequence.consumer if message.reply else headers.get("Nats-Last-Consumer")
                if str(told) != str(count):
                    raise NetworkError("a message went astray, or the consumer was removed")
                if message.reply:
                    await self._take(jetstream, stream, message)
                if self._acknowledges and not (message.reply and count % _ACKNOWLEDGE_EVERY):
                    await self.acknowledge(self.position)
        finally:
            if self._acknowledges and self._unacknowledged:
                await self.acknowledge(self.position)
                with suppress(*nats.FAILURES):
                    await connection.flush(1)

    async def _create_consumer(self, jetstream: JetStreamContext, stream: str, inbox: str) -> None:
        state, name = (await jetstream.stream_info(stream)).state, self._durable
        if name:
            with suppress(NotFoundError):
                known = await jetstream.consumer_info(stream, name)
                if known.push_bound:
                    raise NetworkError(f"another program is reading as consumer {name}")
                if self.position is None:
                    floor = known.ack_floor.stream_seq if known.ack_floor else 0
                    self.position = max(floor, (known.config.opt_start_seq or 1) - 1)
                await jetstream.delete_consumer(stream, name)
        if self.position is None:
            self.position = 0 if name else state.last_seq
        if self.position > state.last_seq:
            log.warning("%s: the stream has been made anew, and is read from its start", self._address)
            self.position = 0
        elif self.position and (lost := state.first_seq - self.position - 1) > 0:
            log.warning("%s: %s expired unread; raise ?keep or ?size", self._address, plural(lost, "message"))
        config = api.ConsumerConfig(
            durable_name=name,
            deliver_subject=inbox,
            filter_subject=self._subject,
            deliver_policy=api.DeliverPolicy.BY_START_SEQUENCE,
            opt_start_seq=self.position + 1,
            ack_policy=api.AckPolicy.ALL,
            ack_wait=_NEVER,
            max_ack_pending=MAX_UNACKNOWLEDGED,
            idle_heartbeat=_HEARTBEAT,
            mem_storage=not name,
        )
        await jetstream.add_consumer(stream, config)

    async def _take(self, jetstream: JetStreamContext, stream: str, message: Msg) -> None:
        headers, frame = message.headers or {}, message.data
        try:
            if headers.get(nats.FORMAT_HEADER) != nats.FORMAT:
                raise FrameError("it is not from a phasornet PDC, or is in a later version's format")
            config, frames = await self._config(jetstream, stream, headers.get(nats.CONFIG_HEADER, ""))
            if (
                len(frame) != config.data_size
                or frame[1] > 2
                or int.from_bytes(frame[4:6]) != config.idcode
                or not crc_is_good(frame)
            ):
                raise FrameError("it is damaged, or does not fit its configuration")
            held = re.fullmatch(r"[0-9]{1,9}\.[0-9]+", headers.get(nats.HELD_HEADER, ""))
        except FrameError as error:
            log.warning("%s: a message is skipped: %s", self._address, error)
        else:
            await self._handle(Delivery(config, frames, frame, float(held[0]) if held else 0.0))
        self.position = message.metadata.sequence.stream
        self._unacknowledged.append(message)

    async def _config(self, jetstream: JetStreamContext, stream: str, digest: str) -> tuple[StreamConfig, bytes]:
        if digest not in self._configs:
            if len(self._configs) >= _MAX_CONFIGS:
                del self._configs[next(iter(self._configs))]
            frames = b""
            with suppress(NotFoundError):
                if re.fullmatch("[0-9a-f]{1,64}", digest):
                    frames = (
                        await jetstream.get_last_msg(stream, nats.config_subject(self._subject, digest))
                    ).data or b""
            configs = [
                each.config for each in Receiver(Faults()).feed(frames, last=True) if isinstance(each, ConfigFrame)
            ]
            self._configs[digest] = (configs[0], frames) if configs and configs[0].rate and configs[0].pmus else None
        if (found := self._configs[digest]) is None:
            raise FrameError("its configuration is not in the stream")
        return found


def feed_links(listener: Listener, sink: Sink, *, live: bool) -> Coroutine[Any, Any, None]:
    """Pass the frames to a sink, as if from links. A ``live`` sink gets no backlog, which would seem a slow clock."""
    address, told = listener.address, WeakKeyDictionary[Link, bytes]()
    assert address.broker

    async def handle(delivery: Delivery) -> None:
        while not sink.has_room(address):
            await asyncio.sleep(0.02)
        is_stale = live and delivery.held > STALE
        link = None if is_stale else listener.link_for(delivery.frame, (address.host, address.port), None, lambda: None)
        if link:
            if told.get(link) != delivery.config_frames or link.receiver.wanted:
                told[link] = delivery.config_frames
                link.intake(delivery.config_frames)
            link.intake(delivery.frame)

    def failed(reason: str) -> None:
        if live:
            reader.position = None
        for link in list(listener.links.values()):
            link.close(reason)
        sink.failed(address, reason)

    reader = NatsReader(address, handle, durable=None if live else address.broker.durable)
    return reader.run(failed)
