"""Read a PDC's frames from NATS JetStream, each once and in the stream's order.

The reader knows the place of the last message that it took. After any failure it makes its consumer
again from the next one, so it depends on neither the server's redelivery nor its timing.
"""

import asyncio
import re
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import JetStreamContext, api
from nats.js.errors import NotFoundError

from pdc.connectors.common.inlet import STALE, Inlet
from pdc.connectors.nats import connection as nats
from pdc.connectors.nats.options import SourceOptions, login_of
from pdc.connectors.nats.place import Place, count_removed, microseconds
from protocol.c37118.config import StreamConfig
from protocol.c37118.faults import Faults
from protocol.c37118.frames import crc_is_good, unpack
from protocol.c37118.receiver import ConfigFrame, Receiver
from protocol.errors import FrameError, NetworkError
from protocol.log import log
from protocol.text import plural
from protocol.transport.address import Address
from protocol.transport.tasks import stop_if_cancelled

MAX_UNACKNOWLEDGED = 512
"""Messages on their way or in hand: 32 MiB of the largest."""
_MAX_CONFIGS = 256
_HEARTBEAT, _SILENCE = 1.0, 3.0
_ACKNOWLEDGE_EVERY = 32
CONFIG_WAIT = nats.CONFIG_INTERVAL + 10
"""Seconds for which a durable reader waits for a missing configuration to be repeated."""
_ASK_AGAIN = 0.5
_MOST_PATIENCE = 64.0

T = TypeVar("T")


class DeliveredFrame(NamedTuple):
    """A data frame from the stream, its configuration, and the seconds for which its publisher held it."""

    config: StreamConfig
    config_frames: bytes
    frame: bytes
    held: float


class NatsReader:
    """Hands each frame of a subject to ``handle``, and the number of any that it cannot have to ``on_loss``.

    With no ``place``, it starts where the ``durable`` consumer left off; with neither, at the present.
    """

    def __init__(
        self,
        address: Address,
        handle: Callable[[DeliveredFrame], Awaitable[None]],
        *,
        durable: str | None = None,
        place: Place | None = None,
        acknowledge: bool = True,
        on_loss: Callable[[int], None] = lambda frames: None,
    ) -> None:
        self.place = place
        self.unfit: nats.UnfitStream | None = None
        """What was wrong with the stream's settings when they were last seen."""
        self.login = login_of(address)
        self._address, self._subject = address, address.path
        self._handle = handle
        self._durable = durable
        self._acknowledges = acknowledge
        self._on_loss = on_loss
        self._unacknowledged: deque[tuple[Place, Msg]] = deque()
        self._configs: dict[str, tuple[StreamConfig, bytes]] = {}
        self._missing: dict[str, tuple[float, float]] = {}
        """For a digest that the stream lacks: when it was first asked for, and when last."""
        self._wanted: str | None = None
        self._patience = nats.TIMEOUT
        self._is_anew = False

    async def run(self, on_failure: Callable[[str], None]) -> None:
        await nats.stay_connected(self._address, self.login, self._use, on_failure)

    async def acknowledge(self, place: Place | None) -> None:
        """All up to this place is safe. One from an earlier stream vouches for nothing in this one."""
        if any(own == place for own, _ in self._unacknowledged):
            while (last := self._unacknowledged.popleft())[0] != place:
                pass
            with suppress(*nats.FAILURES):
                await last[1].ack()

    async def _use(self, connection: Client) -> None:
        self._connection, self._jetstream = connection, connection.jetstream(timeout=nats.NEVER)
        await self._find_storage()
        if self._wanted:  # Behind a backlog, its answer did not come before the connection broke.
            await self._fetch_config(self._wanted)
        subscription = await connection.subscribe(inbox := connection.new_inbox())
        await self._create_consumer(connection.jetstream(timeout=nats.TIMEOUT), inbox)
        self._unacknowledged.clear()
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
                    await self._take(message)
                if self._acknowledges and not (message.reply and count % _ACKNOWLEDGE_EVERY):
                    await self.acknowledge(self.place)
        finally:
            if self._acknowledges and self._unacknowledged:
                await self.acknowledge(self.place)
                with suppress(*nats.FAILURES):
                    await connection.flush(1)

    async def _find_storage(self) -> None:
        try:
            if (storage := await nats.find_storage(self._connection, self._subject)) is None:
                self.unfit = None
                raise NetworkError(f"no PDC has published to {self._subject} yet")
            if (retention := storage.info.config.retention) != api.RetentionPolicy.LIMITS:
                raise nats.UnfitStream(
                    f"stream {storage.name} has {api.RetentionPolicy(retention).value} retention, which discards "
                    "frames and configurations that readers need; make it with limits retention"
                )
        except nats.UnfitStream as error:
            self.unfit = error
            raise
        self._storage, self.unfit = storage, None

    async def _ask(self, request: Awaitable[T]) -> T | None:
        """None if there is no such thing. A large answer shows no progress until it is whole, so patience grows."""
        try:
            return await nats.while_data_comes(self._connection, request, self._patience)
        except NotFoundError:
            return None
        except TimeoutError:
            self._patience = min(2 * self._patience, _MOST_PATIENCE)
            raise

    async def _create_consumer(self, jetstream: JetStreamContext, inbox: str) -> None:
        stream, name = self._storage.name, self._durable
        if name:
            with suppress(NotFoundError):
                known = await jetstream.consumer_info(stream, name)
                if known.push_bound:
                    raise NetworkError(f"another program is reading as consumer {name}")
                if self.place is None:
                    floor = known.ack_floor.stream_seq if known.ack_floor else 0
                    self.place = Place(max(floor, (known.config.opt_start_seq or 1) - 1))
                await jetstream.delete_consumer(stream, name)
        config = api.ConsumerConfig(
            durable_name=name,
            deliver_subject=inbox,
            filter_subject=self._subject,
            ack_policy=api.AckPolicy.ALL,
            ack_wait=nats.NEVER,
            max_ack_pending=MAX_UNACKNOWLEDGED,
            idle_heartbeat=_HEARTBEAT,
            mem_storage=not name,
        )
        # The server may start on the backlog before it answers.
        adding = self._jetstream.add_consumer(stream, config.evolve(**await self._start()))
        await nats.while_data_comes(self._connection, adding, self._patience)

    async def _start(self) -> dict[str, Any]:
        """Where in the stream, as it is now, the consumer must start."""
        info = self._storage.info
        place = self.place = self.place or Place(0 if self._durable else info.state.last_seq)
        there = None
        if place.stored and info.state.first_seq <= place.sequence <= info.state.last_seq:
            there = await self._ask(self._jetstream.get_msg(self._storage.name, place.sequence))
        self._is_anew = not place.is_in(info, there)
        if self._is_anew:
            log.warning("%s: the stream has been made anew or has lost its end; all that is new is read", self._address)
            return place.start_in_another_stream()
        if place.sequence and (gone := info.state.first_seq - place.sequence - 1) > 0:
            self._lose_removed(gone)
            place = self.place = place._replace(sequence=place.sequence + gone)
        return place.start()

    async def _take(self, message: Msg) -> None:
        assert self.place
        headers, frame, about = message.headers or {}, message.data, message.metadata
        place = Place(about.sequence.stream, microseconds(about.timestamp), self.place.stamp)
        is_first = about.sequence.consumer == 1
        try:
            if headers.get(nats.FORMAT_HEADER) != nats.FORMAT:
                raise FrameError("it is not from a phasornet PDC, or is in a later version's format")
            if not crc_is_good(frame):
                raise FrameError("it is damaged")
            _, _, idcode, stamp, _ = unpack(frame)
            config, frames = await self._config(headers.get(nats.CONFIG_HEADER, ""))
            if len(frame) != config.data_size or frame[1] > 2 or idcode != config.idcode:
                raise FrameError("it does not fit its configuration")
        except FrameError as error:
            await self._count_missed(place, None, is_first)
            log.warning("%s: a message is skipped: %s", self._address, error)
            self._on_loss(1)
        else:
            place = place._replace(stamp=stamp.soc * 10**6 + stamp.fraction * 10**6 // config.time_base)
            await self._count_missed(place, self.place.slots_before(place, config.rate), is_first)
            held = re.fullmatch(r"[0-9]{1,9}\.[0-9]+", headers.get(nats.HELD_HEADER, ""))
            await self._handle(DeliveredFrame(config, frames, frame, float(held[0]) if held else 0.0))
        self.place, self._patience = place, nats.TIMEOUT
        self._unacknowledged.append((place, message))

    async def _count_missed(self, place: Place, slots: int | None, is_first: bool) -> None:
        """Account for what lies between the last message and this one, with ``slots`` between their frames.

        The numbers also skip configurations and other subjects, so the server is asked only if frames skip too.
        """
        assert self.place
        last, stream = self.place.sequence, self._storage.name
        if self._is_anew:
            self._is_anew = False
            if slots is None or slots > 0:
                amount = "an unknown number of slots" if slots is None else f"up to {plural(slots, 'slot')}"
                log.warning("%s: %s went unread with the old stream", self._address, amount)
                self._on_loss(slots or 1)
        elif last and place.sequence > last + 1 and slots != 0:
            info = self._storage.info if is_first else await self._ask(self._jetstream.stream_info(stream))
            state = (info or self._storage.info).state
            gone = count_removed(state, last, place.sequence)
            if gone and (state.first_seq > last + 1 or not await self._ask(self._jetstream.get_msg(stream, last + 1))):
                self._lose_removed(gone)

    def _lose_removed(self, messages: int) -> None:
        log.warning(
            "%s: %s expired unread or were purged; raise ?keep or ?size", self._address, plural(messages, "message")
        )
        self._on_loss(messages)

    async def _config(self, digest: str) -> tuple[StreamConfig, bytes]:
        """The stream keeps a durable reader's frames, so that reader can wait for the publisher to repeat it."""
        while digest not in self._configs:
            now = time.monotonic()
            first, last = self._missing.get(digest, (now, now - 2 * _ASK_AGAIN))
            if not re.fullmatch("[0-9a-f]{1,64}", digest):
                raise FrameError("it names no configuration")
            if now - last > _ASK_AGAIN:
                _remember(self._missing, digest, (first, now))
                await self._fetch_config(digest)
            elif self._durable and now - first < CONFIG_WAIT:
                log.warning("%s: a configuration is not in the stream; waiting for a PDC to repeat it", self._address)
                await asyncio.sleep(_ASK_AGAIN)
            else:
                raise FrameError("its configuration is not in the stream")
        return self._configs[digest]

    async def _fetch_config(self, digest: str) -> None:
        self._wanted, subject = digest, nats.config_subject(self._subject, digest)
        message = await self._ask(self._jetstream.get_last_msg(self._storage.configs, subject))
        self._wanted, frames = None, (message and message.data) or b""
        configs = [each.config for each in Receiver(Faults()).feed(frames, last=True) if isinstance(each, ConfigFrame)]
        if configs and configs[0].rate and configs[0].pmus:
            _remember(self._configs, digest, (configs[0], frames))
            self._missing.pop(digest, None)
        elif digest in self._missing:  # The answer may have been long in coming.
            self._missing[digest] = self._missing[digest][0], time.monotonic()


def _remember(table: dict[str, T], digest: str, value: T) -> None:
    table[digest] = value
    if len(table) > _MAX_CONFIGS:
        del table[next(iter(table))]


async def read_into(address: Address, inlet: Inlet) -> None:
    """A live inlet gets no backlog, which would seem a slow clock."""

    async def handle(delivery: DeliveredFrame) -> None:
        await inlet.room()
        if not (inlet.live and delivery.held > STALE):
            inlet.frame(delivery.config_frames, delivery.frame)

    def failed(reason: str) -> None:
        if inlet.live:
            reader.place = None
        inlet.failed(reason)

    reader = NatsReader(address, handle, durable=None if inlet.live else address.options_as(SourceOptions).durable)
    await reader.run(failed)
