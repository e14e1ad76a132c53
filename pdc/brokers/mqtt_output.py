"""Publish an output over MQTT."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import aiomqtt
import orjson

from pdc.batches.slots import SlotDecoder
from pdc.brokers.mqtt import Connection
from pdc.brokers.outbox import Outbox
from pdc.events import MAX_EVENTS, Event
from protocol.c37118.config import Streams
from protocol.c37118.config_frames import pack_config
from protocol.c37118.frames import FrameType, Stamp
from protocol.formats.description import describe_config
from protocol.formats.record import RecordFormat, record
from protocol.log import log
from protocol.transport.address import Address
from protocol.transport.tasks import first_of, stop_if_cancelled

OFFLINE = b'{"online": false, "sources": []}'
STATUS_INTERVAL = 2.0
_ROUND_PMUS, _ROUND_SLOTS = 2000, 50  # published between two confirmations
_ADVICE = "lower ?rate, or choose ?topics=frame or ?topics=c37118"


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Topics:
    """The messages of one layout, under no prefix."""

    def __init__(self, streams: Streams, names: tuple[str, ...]) -> None:
        self.streams = streams
        self._names = names
        self._decoder = SlotDecoder(streams)
        self._format = RecordFormat(self._decoder.config)
        # Only the id goes in a topic, so that no station's name can be a wildcard.
        self._pmu_topics = [f"pmu/{pmu.idcode}" for pmu in self._decoder.config.pmus]

    def configuration(self) -> Iterator[Message]:
        if "c37118" in self._names:
            # On the data's own topic, because MQTT keeps order only within one.
            frames = [frame for stream in self.streams for frame in pack_config(FrameType.CFG3, stream, Stamp(0))]
            yield Message("c37118", b"".join(frames), True)
        yield Message("config", orjson.dumps(describe_config(self._decoder.config) | {"topics": self._names}), True)

    def data(self, slots: list[bytes]) -> Iterator[Message]:
        for head, pmus in self._format.pieces(self._decoder.decode(slots)) if self._names != ("c37118",) else ():
            if "pmu" in self._names:
                yield from (
                    Message(topic, record(head, pmu)) for topic, pmu in zip(self._pmu_topics, pmus, strict=True)
                )
            if "frame" in self._names:
                yield Message("frame", record(head, b", ".join(pmus)))
        if "c37118" in self._names:
            yield from (Message("c37118", slot) for slot in slots)


class Publisher:
    def __init__(self, address: Address, status: Callable[[], Awaitable[dict[str, Any]]]) -> None:
        assert address.broker
        self.outbox = Outbox(address.endpoint, address.broker.buffer * 2**20, _ADVICE)
        self.connection: Connection | None = None
        self._status = status
        self._name = address.endpoint
        self._broker = address.broker
        self._qos = 1 if address.broker.qos is None else address.broker.qos
        self._events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._retained: dict[str, bytes] = {}
        self._topics: Topics | None = None
        self._closing = False

    @property
    def will(self) -> aiomqtt.Will:
        return aiomqtt.Will(f"{self._broker.topic}/status", OFFLINE, self._qos, retain=True)

    async def use(self, connection: Connection) -> None:
        log.info("%s: publishing", self._name)
        self.connection, self.outbox.connected, self._topics = connection, True, None
        try:
            await first_of(connection.until_lost(), self._publish(connection), self._publish_status())
        finally:
            self.connection, self.outbox.connected = None, False
            self.outbox.settle(delivered=False, again=self._qos > 0)

    def failed(self, reason: str) -> None:
        log.warning("%s is down: %s; trying again", self._name, reason)

    async def close(self) -> None:
        """A clean disconnection cancels the will, so it is published here."""
        self._closing = True
        self._retained.pop("status", None)
        await self.outbox.drain(2)
        if self.connection:
            with suppress(aiomqtt.MqttError):
                await self.connection.publish(self.will.topic, OFFLINE, self._qos, retain=True, timeout=1)

    def add_events(self, events: list[Event]) -> None:
        self._events += events
        self.outbox.filled.set()

    def set_modes(self, report: dict[str, Any]) -> None:
        self._retain("modes", report)

    def _retain(self, topic: str, report: dict[str, Any]) -> None:
        self._retained[topic] = orjson.dumps(report)
        self.outbox.filled.set()

    async def _publish_status(self) -> None:
        while True:
            with suppress(TimeoutError):
                status = await self._status()
                if not self._closing:
                    self._retain("status", {"online": True} | status)
            await asyncio.sleep(STATUS_INTERVAL)

    async def _publish(self, connection: Connection) -> None:
        while True:
            stop_if_cancelled()
            self.outbox.filled.clear()
            events = list(self._events)[:_ROUND_PMUS]
            messages = [Message("event", orjson.dumps(event.record())) for event in events]
            messages += [Message(topic, payload, True) for topic, payload in self._retained.items()]
            self._retained.clear()
            if not (messages or len(self.outbox)):
                await self.outbox.filled.wait()
                continue
            await self._send(connection, chain(messages, self._next_slots()))
            self.outbox.settle(delivered=True)
            while events and self._events and self._events[0].number <= events[-1].number:
                self._events.popleft()
            await asyncio.sleep(0)  # QoS 0 may not have waited at all.

    async def _send(self, connection: Connection, messages: Iterator[Message]) -> None:
        """The broker's answer to the last confirms them all."""
        prefix, last = self._broker.topic, next(messages)

        def all_but_the_last() -> Iterator[tuple[str, bytes, int, bool]]:
            nonlocal last
            for message in messages:
                (topic, payload, retain), last = last, message
                qos = (self._broker.qos or 0) if topic.startswith("pmu/") else self._qos
                yield f"{prefix}/{topic}", payload, qos, retain

        connection.post(all_but_the_last())
        await connection.publish(f"{prefix}/{last.topic}", last.payload, self._qos, last.retain)

    def _next_slots(self) -> Iterator[Message]:
        if not (first := self.outbox.take(1)):
            return
        streams = first[0].streams
        if self._topics is None or self._topics.streams is not streams:
            self._topics = Topics(streams, self._broker.topics)
            yield from self._topics.configuration()
        pmus = sum(len(stream.pmus) for stream in streams)
        slots = self.outbox.take(min(_ROUND_PMUS // pmus, _ROUND_SLOTS))
        yield from self._topics.data([slot.frames for slot in slots])
