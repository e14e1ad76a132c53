import math
import struct
from dataclasses import replace

import pytest

from protocol.c37118.config import PhasorChannel, PmuConfig, StreamConfig
from protocol.c37118.config_frames import pack_config, unpack_config
from protocol.c37118.faults import Fault, Faults
from protocol.c37118.frames import FrameType, Stamp
from protocol.c37118.receiver import ConfigFrame, DataFrame, Receiver
from protocol.errors import FrameError
from tests.kit import wire

SMALL = wire.Config(9, [wire.Pmu(7, "NORTH", ("VA", "IA"), ("P",), 1, 0x1, 50, 3, 915527)], -5, 16777215)
LARGE = wire.Config(9, [wire.Pmu(i, f"STATION {i}", ("VA", "VB", "IA"), ("P",), 1) for i in range(1, 1001)])


def receive(data, size=None):
    faults = Faults()
    receiver = Receiver(faults)
    size = size or len(data)
    events = [event for at in range(0, len(data), size) for event in receiver.feed(data[at : at + size])]
    return [*events, *receiver.feed(b"", last=True)], faults.counts


@pytest.mark.parametrize(("kind", "second_byte"), [(FrameType.CFG1, wire.CFG1), (FrameType.CFG2, wire.CFG2)])
def test_cfg1_and_cfg2_both_ways(kind, second_byte):
    raw = SMALL.cfg2(second_byte)
    config = unpack_config(kind, 9, raw[14:-2])
    (pmu,) = config.pmus
    assert (config.rate, config.time_base, config.data_size) == (-5, 16777215, 34)
    assert (pmu.idcode, pmu.station, pmu.nominal, pmu.cfgcnt) == (7, "NORTH", 50, 3)
    assert [(p.name, p.is_current) for p in pmu.phasors] == [("VA", False), ("IA", True)]
    assert pmu.phasors[0].scale == pytest.approx(9.15527)
    assert pack_config(kind, config, Stamp(0)) == [raw]


def test_cfg3_both_ways():
    raw = SMALL.cfg3(scale=4.5, angle=0.25)
    config = unpack_config(FrameType.CFG3, 9, raw[16:-2])
    (pmu,) = config.pmus
    assert pmu.phasors[1] == PhasorChannel("IA", True, 4.5, 0.25, component=4)
    assert (pmu.latitude, pmu.service_class, pmu.window_us, pmu.group_delay_us) == (59.25, "M", 140000, 70000)
    assert pack_config(FrameType.CFG3, config, Stamp(0)) == [raw]
    with pytest.raises(FrameError, match="needs CFG-3"):
        pack_config(FrameType.CFG2, config, Stamp(0))


def test_an_empty_scale_on_floats_is_no_scale():
    config = unpack_config(FrameType.CFG3, 1, wire.single(1).cfg3_body(scale=0, angle=math.nan))
    assert (config.pmus[0].phasors[0].scale, config.pmus[0].phasors[0].angle_offset) == (1, 0)


def test_a_long_name_is_cut_between_characters():
    (raw,) = pack_config(FrameType.CFG2, StreamConfig(1, 60, (PmuConfig(1, "x" + "é" * 20),)), Stamp(0))
    assert wire.parse_cfg2(raw).pmus[0].station == "x" + "é" * 7


def test_a_long_cfg3_is_sent_in_whole_frames():
    body = LARGE.cfg3_body()
    sent = pack_config(FrameType.CFG3, unpack_config(FrameType.CFG3, 9, body), Stamp(0))
    assert [int.from_bytes(frame[14:16]) for frame in sent] == [1, 2, 0xFFFF]
    assert all(wire.crc(frame) == 0 and len(frame) <= 65507 for frame in sent)
    assert b"".join(frame[16:-2] for frame in sent) == body


def plain_fragments(body, size):
    slices = [body[at : at + size] for at in range(0, len(body), size)]
    indexes = [*range(1, len(slices)), 0xFFFF]
    return [wire.frame(wire.CFG3, 9, struct.pack(">H", i) + part) for i, part in zip(indexes, slices, strict=True)]


def gpa_fragments(body):
    """One CRC, over the first fragment's head and every slice."""

    def head(size, index):
        return struct.pack(">BBHHIIH", 0xAA, wire.CFG3, size, 9, 0, 0, index)

    image = head(65535, 1) + body
    image += struct.pack(">H", wire.crc(image))
    rest = [image[at : at + 65519] for at in range(65535, len(image), 65519)]
    indexes = [*range(2, len(rest) + 1), 0xFFFF]
    return [image[:65535]] + [head(16 + len(part), i) + part for i, part in zip(indexes, rest, strict=True)]


@pytest.mark.parametrize("segment", [None, 1460, 7])
@pytest.mark.parametrize("fragment", [lambda body: plain_fragments(body, 40001), gpa_fragments])
def test_both_forms_of_fragment_are_joined(fragment, segment):
    events, faults = receive(b"".join(fragment(LARGE.cfg3_body())) + LARGE.data(5), segment)
    assert [type(event) for event in events] == [ConfigFrame, DataFrame]
    assert [pmu.station for pmu in events[0].config.pmus] == [pmu.station for pmu in LARGE.pmus]
    assert not faults


@pytest.mark.parametrize("fragment", [lambda body: plain_fragments(body, 40001), gpa_fragments])
@pytest.mark.parametrize(
    "damage", [lambda parts: [parts[0], *parts[2:]], lambda parts: [*parts[:-1], wire.corrupted(parts[-1])]]
)
def test_damaged_fragments_give_no_configuration(fragment, damage):
    events, faults = receive(b"".join(damage(fragment(LARGE.cfg3_body()))) + SMALL.cfg2())
    assert [len(event.config.pmus) for event in events] == [1]
    assert faults[Fault.MALFORMED]


def test_endless_fragments_are_refused():
    receiver = Receiver(faults := Faults())
    for index in range(1, 72):
        receiver.accept(struct.pack(">BBHHIIH", 0xAA, wire.CFG3, 60016, 9, 0, 0, index) + bytes(60000))
    assert "over the limit" in faults.first[Fault.MALFORMED]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (SMALL.cfg2()[14:-30], "ends after"),
        (SMALL.cfg2()[14:-2] + b"xx", "2 bytes follow"),
        (replace(SMALL, time_base=0).cfg2()[14:-2], "TIME_BASE is 0"),
        (struct.pack(">IH16s5H", 1, 65535, b"", 1, 0, 65535, 65535, 65535), "ends after"),
    ],
)
def test_a_malformed_configuration_names_its_fault(body, cause):
    with pytest.raises(FrameError, match=f"CFG-2 of stream 9 is malformed: .*{cause}"):
        unpack_config(FrameType.CFG2, 9, body)
