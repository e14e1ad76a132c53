"""Publish an output over MQTT."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import orjson

from pdc.connectors.common.outbox import Outbox, Waiting
from pdc.connectors.common.rendering import Records, cfg3
from pdc.connectors.mqtt.connection import Closed, Connection, ask_packet_limit
from pdc.connectors.mqtt.limit import PacketLimit
from pdc.connectors.mqtt.options import OutputOptions
from pdc.connectors.mqtt.packets import NO_BURST, Burst, Bursts, Packet
from pdc.events.event import Event
from pdc.events.log import MAX_EVENTS
from protocol.c37118.config import Streams
from protocol.formats.description import describe_config
from protocol.formats.record import Record
from protocol.formats.secrets import Login
from protocol.log import log
from protocol.transport.address import Address
from protocol.transport.tasks import first_of

OFFLINE = b'{"online": false, "sources": []}'
STATUS_INTERVAL = 2.0
_ONLINE = b'{"online": true, "sources": []}'
_ROUND_PMUS, _ROUND_SLOTS, _ROUND_EVENTS = 2000, 50, 200  # published in one turn of the loop
_MAX_UNANSWERED = 20_000  # MQTT has 65,535 numbers for them.
_REPORT_SHARE = 0.02
"""Of the bytes sent, while there is a backlog. A fleet's status can outweigh its frames."""
_ADVICE = "lower ?rate, or choose ?topics=frame or ?topics=c37118"


class Topics:
    """The packets of one layout. No I/O."""

    def __init__(self, streams: Streams, prefix: str, options: OutputOptions) -> None:
        self.streams = streams
        self._prefix, self._names = prefix, options.topics
        self._qos, self._pmu_qos = options.usual_qos, options.qos or 0
        self._records = Records(streams)
        # Only the id goes in a topic, so that no station's name can be a wildcard.
        self._pmu_topics = [f"{prefix}/pmu/{pmu.idcode}" for pmu in self._records.config.pmus]
        self._in_burst = 0 if self._pmu_qos else len(self._pmu_topics) - (self._names == ("pmu",))
        """How many PMUs go in a burst. A slot needs some packet outside it, to ask for the answer that confirms it."""
        self._bursts = Bursts(self._pmu_topics[: self._in_burst])

    def configuration(self) -> Iterator[Packet]:
        if "c37118" in self._names:
            # On the data's own topic, because MQTT keeps order only within one.
            yield Packet(f"{self._prefix}/c37118", b"".join(map(cfg3, self.streams)), self._qos, True)
        description = describe_config(self._records.config) | {"topics": self._names}
        yield Packet(f"{self._prefix}/config", orjson.dumps(description), self._qos, True)

    def data(self, slots: list[bytes], limit: float) -> Iterator[tuple[Burst, list[Packet]]]:
        """The packets of each slot. Those in the burst are within the broker's ``limit``."""
        records = iter(self._records.of(slots) if self._names != ("c37118",) else ())
        for slot in slots:
            burst, packets = NO_BURST, list[Packet]()
            for record in islice(records, 1):
                if "pmu" in self._names:
                    burst, packets = self._of_pmus(record, limit)
                if "frame" in self._names:
                    packets.append(Packet(f"{self._prefix}/frame", bytes(record.text), self._qos, False))
            if "c37118" in self._names:
                packets.append(Packet(f"{self._prefix}/c37118", slot, self._qos, False))
            yield burst, packets

    def _of_pmus(self, record: Record, limit: float) -> tuple[Burst, list[Packet]]:
        burst = self._bursts.of(record)
        burst, first = (burst, self._in_burst) if burst.largest <= limit else (NO_BURST, 0)
        pairs = zip(self._pmu_topics[first:], record.of_each_pmu(first), strict=True)
        return burst, [Packet(topic, payload, self._pmu_qos, False) for topic, payload in pairs]


class Publisher:
    """Sends slots, events and reports to a broker. A slot or event is kept until the broker has confirmed it."""

    def __init__(self, address: Address, login: Login, status: Callable[[], Awaitable[dict[str, Any]]]) -> None:
        self._options = options = address.options_as(OutputOptions)
        self.outbox = Outbox(address.endpoint, options.buffer * 2**20, _ADVICE)
        self._connection: Connection | None = None
        self._address, self._login = address, login
        self._status = status
        self._name = address.endpoint
        self._qos = options.usual_qos
        self._limit = PacketLimit()
        self._sizes: deque[int] = deque()
        """The largest packet of each post that is on its way."""
        self._events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._events_are_out = False
        self._reports: dict[str, bytes] = {}
        """Those that are still to be sent, by topic."""
        self._latest_reports: dict[str, bytes] = {}
        """All but the status. A report comes only when it changes, and a broker that restarts may forget it."""
        self._report_debt = 0.0
        self._topics: Topics | None = None
        self._undescribed: set[str] = set()
        """Topics whose retained configuration was too large. Their data would be misread."""
        self._described_under = 0.0
        """The limit when the configuration was sent. Under another, it may fit."""
        self._closing = False

    @property
    def will(self) -> Packet:
        return self._packet("status", OFFLINE, retain=True)

    async def use(self, connection: Connection) -> None:
        self._topics, self._events_are_out, self._report_debt = None, False, 0
        self._reports = dict(self._latest_reports)
        self._sizes.clear()
        try:
            await first_of(connection.until_lost(), self._publish(connection), self._publish_status())
        except Closed:
            self._limit.hung_up(max(self._sizes, default=0), time.monotonic())
            raise
        finally:
            self._connection = None
            self.outbox.disconnect(again=self._qos > 0)

    async def finish(self) -> None:
        """A clean disconnection cancels the will, so it is published here."""
        self._closing = True
        self._reports.pop("status", None)
        await self.outbox.drain(2)
        if self._connection:
            confirmed = asyncio.Event()
            self._connection.post(NO_BURST, [self.will], confirmed.set)
            with suppress(TimeoutError):
                await asyncio.wait_for(confirmed.wait(), 1)

    def add_events(self, events: list[Event]) -> None:
        self._events += events
        self.outbox.changed.set()

    def retain(self, topic: str, report: dict[str, Any]) -> None:
        self._reports[topic] = orjson.dumps(report)
        if topic != "status":
            self._latest_reports[topic] = self._reports[topic]
        self.outbox.changed.set()

    async def _publish_status(self) -> None:
        while True:
            with suppress(TimeoutError):
                status = await self._status()
                if not self._closing:
                    self.retain("status", {"online": True} | status)
            await asyncio.sleep(STATUS_INTERVAL)

    async def _publish(self, connection: Connection) -> None:
        self._limit.stated = await ask_packet_limit(self._address, self._login)
        self._connection = connection
        self.outbox.succeeded()
        while True:
            self.outbox.changed.clear()
            self._send_events()
            self._send_reports()
            if len(connection.unanswered) < _MAX_UNANSWERED and (slots := self.outbox.take(_round)):
                self._send_slots(slots)
                if self._has_more():
                    await asyncio.sleep(0)
                    continue
            await self.outbox.changed.wait()

    def _has_more(self) -> bool:
        """A needless turn of the loop costs as much as the JSON of twenty PMUs."""
        return self.outbox.has_waiting or bool(self._events or self._reports)

    def _send_events(self) -> None:
        def forget() -> None:
            self._events_are_out = False
            while self._events and self._events[0].number <= events[-1].number:
                self._events.popleft()

        if self._events and not self._events_are_out:
            events, self._events_are_out = list(islice(self._events, _ROUND_EVENTS)), True
            packets = [self._packet("event", orjson.dumps(event.record()), retain=False) for event in events]
            self._post(self._within_limit(packets), forget)

    def _send_reports(self) -> None:
        if self._reports and (self._report_debt <= 0 or self.outbox.delay < 1):
            reports, self._reports = self._reports, {}
            self._report_debt = sum(map(len, reports.values()))
            for topic, payload in reports.items():
                self._send_retained(self._packet(topic, payload, retain=True))

    def _send_retained(self, packet: Packet) -> bool:
        """If it is too large, the one that the broker has from before must not stand."""
        fitting = self._within_limit([packet])
        stand_in = packet._replace(payload=_ONLINE if packet.topic == self.will.topic else b"")
        self._post(fitting or self._within_limit([stand_in]))
        return bool(fitting)

    def _send_slots(self, slots: list[Waiting]) -> None:
        limit = self._limit.at(time.monotonic())
        if self._topics is None or self._topics.streams is not slots[0].streams or limit != self._described_under:
            self._topics, self._described_under = Topics(slots[0].streams, self._address.path, self._options), limit
            self._undescribed = {each.topic for each in self._topics.configuration() if not self._send_retained(each)}
        for burst, wanted in self._topics.data([slot.frames for slot in slots], limit):
            readable = [packet for packet in wanted if packet.topic not in self._undescribed]
            self.outbox.refused += len(wanted) - len(readable)
            if packets := self._within_limit(readable):
                packets[-1] = packets[-1]._replace(qos=self._qos)  # The answer to it confirms the slot.
            self._report_debt -= _REPORT_SHARE * (len(burst.data) + sum(len(packet.payload) for packet in packets))
            self._post(packets, partial(self.outbox.confirm, whole=len(packets) == len(wanted)), burst)

    def _packet(self, topic: str, payload: bytes, *, retain: bool) -> Packet:
        return Packet(f"{self._address.path}/{topic}", payload, self._qos, retain)

    def _within_limit(self, packets: list[Packet]) -> list[Packet]:
        """Those that are too large are left out, and counted."""
        limit, fitting = self._limit.at(time.monotonic()), []
        for packet in packets:
            if (size := packet._replace(qos=self._qos).size) > limit:
                self.outbox.refused += 1
                topic = packet.topic.removeprefix(f"{self._address.path}/")
                log.warning(
                    "%s is not published: %s; raise the limit, or choose other ?topics or fewer PMUs",
                    f"{self._name}/{'pmu/ID' if topic.startswith('pmu/') else topic}",
                    self._limit.explain(size),
                )
            else:
                fitting.append(packet)
        return fitting

    def _post(
        self, packets: list[Packet], on_confirmed: Callable[[], None] = lambda: None, burst: Burst = NO_BURST
    ) -> None:
        def confirmed() -> None:
            self._limit.taken(self._sizes.popleft())
            on_confirmed()
            if self._has_more():
                self.outbox.changed.set()

        assert self._connection
        self._sizes.append(max([burst.largest, *(packet.size for packet in packets)]))
        self._connection.post(burst, packets, confirmed)


def _round(slot: Waiting) -> int:
    return min(_ROUND_PMUS // slot.pmu_count, _ROUND_SLOTS)
