"""Publish an output to Kafka.

A slot stays in the outbox until the brokers have acknowledged all its messages. One idempotent producer lasts
through any outage, and so doubles nothing. It is replaced only if it gives a message up, and then its successor
sends just the messages that were not acknowledged.
"""

import asyncio
import time
from collections import deque
from dataclasses import dataclass
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Producer

from pdc.connectors.common.limit import GuessedLimit
from pdc.connectors.common.outbox import Outbox, Waiting
from pdc.connectors.kafka.client import HUNG_UP, explain, settings_for
from pdc.connectors.kafka.messages import FORMATS, FrameMessages, Message, PmuRecords
from pdc.connectors.kafka.options import OutputOptions
from protocol.errors import NetworkError
from protocol.log import log
from protocol.transport.address import Address

PATIENCE = 10.0
"""Seconds without an acknowledgement, after which the cluster is reported as down. Nothing is given up."""
_POLL_INTERVAL = 0.02
_SETTLING = 2.0  # Seconds for which a producer that is being replaced may wait for the answers that it is owed.
_ROUND_PMUS = 5000  # produced in one turn of the loop
_LARGEST_BATCH, _SMALLEST_BATCH = 2**18, 2**10
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
_BAD_CONTENT = (KafkaError.INVALID_MSG, KafkaError.INVALID_RECORD, KafkaError.INVALID_TIMESTAMP)
_NO_WAY_IN = (KafkaError._ALL_BROKERS_DOWN, KafkaError._AUTHENTICATION, KafkaError._SSL)


@dataclass
class _Sent:
    """A slot on its way."""

    unanswered: dict[int, Message]
    is_whole: bool = True


class Publisher:
    """Hands an outbox's slots to a producer, and confirms them in order as its delivery reports come."""

    def __init__(self, address: Address) -> None:
        options = address.options_as(OutputOptions)
        self._name, self._topic, self._settings = address.endpoint, address.path, settings_for(address)
        self.outbox = Outbox(self._name, options.buffer * 2**20, "lower ?rate, or choose ?format=c37118")
        self._format = FORMATS[options.format]
        self._messages: PmuRecords | FrameMessages | None = None
        self._sent: deque[_Sent] = deque()
        self._batch_limit, self._message_limit = GuessedLimit(_LARGEST_BATCH), GuessedLimit()
        self._batch_size = 0
        self._failure: KafkaError | None = None
        """Why the producer must be replaced."""
        self._trouble = ""
        """The last that the producer has reported of its connections, since it last delivered a slot."""
        self._progressed = 0.0

    async def send(self) -> None:
        """Until the producer must be replaced."""
        self._failure, self._progressed = None, time.monotonic()
        self._batch_size = int(self._batch_limit.at(self._progressed))
        try:
            producer = Producer(self._settings | {"batch.size": self._batch_size, "error_cb": self._note_trouble})
        except KafkaException as error:
            raise NetworkError(self._explain(error.args[0])) from None
        try:
            for sent in self._sent:
                self._produce(producer, sent)
            failure = await self._publish(producer)
            producer.purge(in_flight=False, blocking=False)
            deadline = time.monotonic() + _SETTLING
            while len(producer) and time.monotonic() < deadline:
                await self._poll(producer, _POLL_INTERVAL)
        finally:
            producer.purge()
            self._take_reports(producer)
        if failure.code() not in _TOO_LARGE:
            raise NetworkError(self._explain(failure))

    async def _publish(self, producer: Producer) -> KafkaError:
        while not self._failure:
            slots = self.outbox.take(lambda slot: _ROUND_PMUS // slot.pmu_count)
            if slots:
                self._send_slots(producer, slots)
            await self._poll(producer, 0 if slots and self.outbox.delay else _POLL_INTERVAL)
            if not self._sent:
                self._progressed = time.monotonic()
            elif time.monotonic() - self._progressed > PATIENCE:
                self._progressed = time.monotonic()
                guess = "has every partition a leader and enough replicas, at an address that can be reached?"
                self.outbox.failed(f"nothing was acknowledged in {PATIENCE:g} s: {self._trouble or guess}")
        return self._failure

    def _send_slots(self, producer: Producer, slots: list[Waiting]) -> None:
        if self._messages is None or self._messages.streams is not slots[0].streams:
            self._messages = self._format(slots[0].streams)
        for messages in self._messages.of(slots):
            self._sent.append(_Sent(dict(enumerate(messages))))
            self._produce(producer, self._sent[-1])

    def _produce(self, producer: Producer, sent: _Sent) -> None:
        limit = self._message_limit.at(time.monotonic())
        try:
            for number, (key, value, size) in list(sent.unanswered.items()):
                if size < limit:
                    producer.produce(self._topic, value, key, on_delivery=partial(self._delivered, sent, number))
                else:
                    self._refuse_for_size(sent, number)
        except KafkaException as error:
            self._failure = self._failure or error.args[0]

    async def _poll(self, producer: Producer, after: float) -> None:
        await asyncio.sleep(after)
        self._take_reports(producer)

    def _take_reports(self, producer: Producer) -> None:
        try:
            producer.poll(0)
        except KafkaException as error:  # A fatal error is raised, where others go to the callback.
            self._failure = error.args[0]
        while self._sent and not self._sent[0].unanswered:
            if not self._failure:
                self.outbox.succeeded()
            self._trouble, self._progressed = "", time.monotonic()
            self.outbox.confirm(self._sent.popleft().is_whole)

    def _delivered(self, sent: _Sent, number: int, error: KafkaError | None, _: object) -> None:
        if error is None:
            del sent.unanswered[number]
        elif error.code() in _BAD_CONTENT:
            self._refuse(sent, number, self._explain(error))
        elif error.code() in _TOO_LARGE:
            self._too_large(sent, number, error)
        else:
            self._failure = self._failure or error

    def _too_large(self, sent: _Sent, number: int, error: KafkaError) -> None:
        """The broker's limit is on a batch, and librdkafka splits none. Only a message that went alone is at fault."""
        size, now = len(sent.unanswered[number][1]), time.monotonic()
        if size >= self._batch_size or self._batch_size <= _SMALLEST_BATCH:
            # A refusal holds up the whole producer, so messages of about this size are not tried for a while.
            self._message_limit.guess(min(0.9 * size, self._message_limit.at(now)), now)
            self._refuse_for_size(sent, number)
        elif not self._failure:
            self._batch_limit.guess(self._batch_size // 4, now)
            self._failure = error
            log.info("%s: a batch was too large for the topic; sending smaller ones", self._name)

    def _refuse_for_size(self, sent: _Sent, number: int) -> None:
        *_, size = sent.unanswered[number]
        advice = "raise the topic's max.message.bytes, or choose fewer channels"
        self._refuse(sent, number, f"{size:,} bytes is too large for the broker; {advice}")

    def _refuse(self, sent: _Sent, number: int, reason: str) -> None:
        key, *_ = sent.unanswered.pop(number)
        sent.is_whole = False
        self.outbox.refused += 1
        log.warning("%s drops a message with key %s: %s", self._name, key.decode(), reason)

    def _note_trouble(self, error: KafkaError) -> None:
        """The producer mends these by itself. One broker of several may be away with no harm."""
        if error.fatal():
            self._failure = error
        elif error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._trouble = self._explain(error)
        if error.code() in _NO_WAY_IN:
            self.outbox.failed(self._trouble or HUNG_UP)

    def _explain(self, error: KafkaError) -> str:
        return explain(error, self._settings.get("sasl.password"))
