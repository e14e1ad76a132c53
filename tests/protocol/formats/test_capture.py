import gzip
import random
import struct
import subprocess

import pytest

from protocol.c37118.receiver import DataFrame
from protocol.errors import InputError
from protocol.formats.capture import Capture
from tests.kit import wire
from tests.kit.packets import OTHER, ipv4, ipv6, pcap, segments, tcp, udp
from tests.kit.processes import program, shared

CONFIG = wire.single(7, phasors=("VA", "VB", "VC"))
DATA = [CONFIG.data(slot) for slot in range(40)]
STREAM = CONFIG.cfg2() + b"".join(DATA)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "capture").write_bytes(content)
        read.capture = Capture(tmp_path / "capture")
        return [event.raw for _, event in read.capture if isinstance(event, DataFrame)]

    return read


@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (1, bytes(12) + b"\x08\x00"),
        (1, bytes(12) + b"\x81\x00\x00\x05\x08\x00"),
        (0, b"\2\0\0\0"),
        (113, bytes(14) + b"\x08\x00"),
        (276, b"\x08\x00" + bytes(18)),
        (101, b""),
    ],
)
def test_link_types(read, link_type, header):
    assert read(pcap([header + packet for packet in segments(STREAM)], link_type)) == DATA
    assert not read.capture.problems()


def test_byte_orders_gzip_and_ipv6(read):
    assert read(pcap(segments(STREAM), order=">", magic=0xA1B23C4D)) == DATA
    assert read(gzip.compress(pcap(segments(STREAM)))) == DATA
    assert read(gzip.compress(STREAM)) == DATA
    assert read(pcap([ipv6(tcp(STREAM, 5), 6)])) == DATA


def test_tcp_is_put_in_order_once_across_the_sequence_wrap(read):
    first = 2**32 - 700
    packets = segments(STREAM, first) + segments(STREAM, first, size=170)[2:9]
    random.Random(1).shuffle(packets)
    assert read(pcap([ipv4(tcp(b"", first - 1, flags=0x02), 6), *packets])) == DATA
    assert not read.capture.problems()


def test_a_segment_that_the_capture_missed_costs_only_its_frames(read):
    packets = segments(STREAM)
    del packets[5]
    offsets = [len(CONFIG.cfg2()) + i * len(DATA[0]) for i in range(40)]
    assert read(pcap(packets)) == [f for f, at in zip(DATA, offsets, strict=True) if at + len(f) <= 500 or at >= 600]
    assert "missed TCP segments: 1" in read.capture.problems()[0]


def test_a_reconnection_from_the_same_port(read):
    syn = [ipv4(tcp(b"", first - 1, flags=0x02), 6) for first in (9000, 50)]
    assert read(pcap([syn[0], *segments(STREAM, 9000), syn[1], *segments(STREAM, 50)])) == DATA * 2


def test_a_fragmented_datagram(read):
    whole = udp(STREAM)
    parts = [ipv4(whole[:1480], 17, fragment=0x2000), ipv4(whole[1480:], 17, fragment=1480 // 8)]
    assert read(pcap(parts)) == read(pcap(parts[::-1])) == DATA


def test_a_fragmented_ipv6_datagram(read):
    whole = udp(STREAM)
    parts = [ipv6(struct.pack(">BBHI", 17, 0, at | (at == 0), 9) + whole[at : at + 1448], 44) for at in (0, 1448)]
    assert read(pcap(parts)) == DATA


def test_data_by_udp_uses_the_configuration_sent_by_tcp(read):
    assert read(pcap([*segments(CONFIG.cfg2()), *(ipv4(udp(frame), 17) for frame in DATA)])) == DATA


def test_two_devices_with_one_idcode_keep_their_own_configurations(read):
    second = wire.single(7)
    packets = [*segments(CONFIG.cfg2()), *segments(second.cfg2(), source=OTHER)]
    packets += [ipv4(udp(DATA[0]), 17), ipv4(udp(second.data(0)), 17, source=OTHER)]
    assert read(pcap(packets)) == [DATA[0], second.data(0)]


def test_other_traffic_is_no_fault(read):
    noise = [ipv4(tcp(random.Random(2).randbytes(1400), 1, ports=(443, 9)), 6), b"\x45", ipv4(b"ping", 1)]
    assert read(pcap(noise + segments(STREAM))) == DATA
    assert not read.capture.problems()


def test_a_file_cut_short_keeps_what_it_has(read):
    packets = [ipv4(udp(frame), 17) for frame in [CONFIG.cfg2(), *DATA]]
    assert read(pcap(packets)[:-10]) == DATA[:-1]
    assert read.capture.problems() == ["after packet 40, the file ends in the middle of a record"]
    assert read(pcap(packets) + struct.pack("<IIII", 0, 0, 2**32 - 1, 0)) == DATA
    assert "impossible length" in read.capture.problems()[0]


def test_a_gzip_cut_short_keeps_what_it_has(read):
    packets = [ipv4(udp(frame), 17) for frame in [CONFIG.cfg2(), *DATA]]
    kept = read(gzip.compress(pcap(packets), compresslevel=0)[:-500])
    assert len(kept) > 30 and kept == DATA[: len(kept)]
    assert "gzip" in read.capture.problems()[0]


def test_a_pcapng_whose_interfaces_differ(read, tmp_path):
    (tmp_path / "raw.pcap").write_bytes(pcap(segments(STREAM)))
    real = shared("C37.118_1PMU_UDP.pcap")
    subprocess.run(
        [program("mergecap"), "-a", "-F", "pcapng", "-w", tmp_path / "both", tmp_path / "raw.pcap", real], check=True
    )
    frames = read((tmp_path / "both").read_bytes())
    assert frames[:40] == DATA and len(frames) == 40 + 356


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no C37.118 frame"),
        (b"time,VA\n0,1\n", "no C37.118 frame"),
        (b"".join(DATA), "no CFG-2 or CFG-3"),
        (CONFIG.cfg2(), "no readable data frame"),
        (wire.frame(0x83, 1, bytes(20)), "2024.*unsupported"),
        (pcap([b"x"], link_type=127), "link type 127"),
    ],
)
def test_a_capture_without_data_says_why(read, content, cause):
    assert read(content) == []
    with pytest.raises(InputError, match=cause):
        raise read.capture.no_data()
