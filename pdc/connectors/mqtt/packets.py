"""MQTT's PUBLISH packets (3.1.1, section 3.3), and their bytes at QoS 0, where they need no state. No I/O."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from protocol.c37118.wire import copy_bytes, store_u16
from protocol.formats.record import CLOSING, Record
from protocol.kernels import Bytes, Integers, as_bytes, kernel

_PUBLISH = 0x30
_LONGEST_HEAD = 7  # the type, the length and the topic's length
_CLOSING = int.from_bytes(CLOSING)


class Packet(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool

    @property
    def size(self) -> int:
        """Bytes on the wire."""
        body = 2 + len(self.topic.encode()) + 2 * bool(self.qos) + len(self.payload)
        return 1 + math.ceil(body.bit_length() / 7) + body

    def plain(self) -> bytes:
        """Its bytes at QoS 0. Section 2.2.3 gives the form of the length."""
        topic = self.topic.encode()
        head, length = bytearray([_PUBLISH | self.retain]), 2 + len(topic) + len(self.payload)
        while length > 0x7F:
            head.append(length & 0x7F | 0x80)
            length >>= 7
        return b"%b%c%b%b%b" % (bytes(head), length, len(topic).to_bytes(2), topic, self.payload)


class Burst(NamedTuple):
    """Packets of QoS 0, ready to be written. An object for each of a fleet's would cost more than its JSON."""

    data: bytes | memoryview
    largest: int
    """The size of the largest of them."""


NO_BURST = Burst(b"", 0)


class Bursts:
    """Makes the packets of QoS 0 that carry each PMU of a record to its own topic."""

    def __init__(self, topics: Sequence[str]) -> None:
        encoded = [topic.encode() for topic in topics]
        self._topics = as_bytes(b"".join(encoded))
        self._cuts = np.cumsum([0, *map(len, encoded)], dtype=np.int64)

    def of(self, record: Record) -> Burst:
        """Of as many of its first PMUs as there are topics."""
        count, text = len(self._cuts) - 1, as_bytes(record.text)
        room = len(self._topics) + len(text) + count * (_LONGEST_HEAD + int(record.cuts[0]))
        packets = np.empty(room, np.uint8)
        size, largest = _publish_each(self._topics, self._cuts, text, record.cuts, packets)
        return Burst(packets[:size].data, largest)


def warm_up() -> None:
    Bursts([]).of(Record(memoryview(b""), np.zeros(1, np.int64)))


@kernel
def _publish_each(topics: Bytes, topic_cuts: Integers, text: Bytes, cuts: Integers, packets: Bytes) -> tuple[int, int]:
    """Returns the size of all the packets, and of the largest."""
    at = largest = 0
    for pmu in range(len(topic_cuts) - 1):
        start, topic, own = at, topic_cuts[pmu + 1] - topic_cuts[pmu], cuts[pmu + 1] - cuts[pmu]
        packets[at] = _PUBLISH
        length = 2 + topic + cuts[0] + own
        while length > 0x7F:
            at += 1
            packets[at] = length & 0x7F | 0x80
            length >>= 7
        packets[at + 1] = length
        store_u16(packets, at + 2, topic)
        at += 4
        for source, first, size in (topics, topic_cuts[pmu], topic), (text, 0, cuts[0]), (text, cuts[pmu], own):
            copy_bytes(packets, at, source, first, size)
            at += size
        store_u16(packets, at - 2, _CLOSING)
        largest = max(largest, at - start)
    return at, largest
