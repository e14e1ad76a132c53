"""A slot of several streams on its way to a broker: decoded as one, and written as MQTT packets."""

import json

import pytest

from pdc.batches.slots import SlotDecoder
from pdc.connectors.common.rendering import Records
from pdc.connectors.mqtt.packets import Bursts, Packet
from protocol import FrameError
from tests.kit import wire
from tests.pdc.test_printing import batch

FIRST = 1_800_000_000 * 60
WIDE = wire.Config(1, [wire.Pmu(7, "NÖRTH", tuple(f"V{n}" for n in range(400))), wire.Pmu(8, "SOUTH", ("VA",))])
NARROW = wire.Config(2, [wire.Pmu(9, "EAST", ("IB",))])
STREAMS = tuple(batch(config, config.data(FIRST)).config for config in (WIDE, NARROW))


def slot(number, quality=0):
    return WIDE.data(FIRST + number) + NARROW.data(FIRST + number, quality=quality)


def test_each_stream_of_a_slot_fills_its_own_columns_and_keeps_its_own_time_quality():
    decoder = SlotDecoder(STREAMS)
    made = decoder.decode([slot(0), slot(30, quality=5)])
    assert made.time.tolist() == [1_800_000_000 * 10**9, 1_800_000_000_500_000_000]
    assert made.values.polar[1, -2:, 0].tolist() == [wire.mark(8, FIRST + 30), wire.mark(9, FIRST + 30)]
    assert made.time_quality.tolist() == [0, 5] and made.qualities.tolist() == [[0, 0, 0], [0, 0, 5]]
    assert decoder.decode([slot(0)]).qualities is None
    with pytest.raises(FrameError, match="bad CRC"):
        decoder.decode([slot(0), WIDE.data(FIRST + 1) + wire.corrupted(NARROW.data(FIRST + 1))])


def test_a_burst_has_a_publish_packet_for_each_pmu_whatever_its_length():
    (record,) = Records(STREAMS).of([slot(0)])
    topics, whole = ["süd/7", "b/8", "c/9"], json.loads(bytes(record.text))
    burst = Bursts(topics).of(record)
    rest, sizes = bytes(burst.data), []
    for topic, pmu, length_bytes in zip(topics, whole["pmus"], (3, 2, 2), strict=True):
        length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(rest[1 : 1 + length_bytes]))
        sizes.append(1 + length_bytes + length)
        body, named = rest[1 + length_bytes : sizes[-1]], len(topic.encode()).to_bytes(2) + topic.encode()
        assert rest[0] == 0x30 and rest[length_bytes] < 0x80 and body.startswith(named)
        assert json.loads(body[len(named) :]) == whole | {"pmus": [pmu]}
        rest = rest[sizes[-1] :]
    assert not rest and burst.largest == max(sizes)


def test_a_packet_of_qos_0_has_the_standards_bytes():
    assert Packet("a/b", b"hi", 0, True).plain() == b"\x31\x07\x00\x03a/bhi"
    assert Packet("a", bytes(318), 0, False).plain() == b"\x30\xc1\x02\x00\x01a" + bytes(318)
