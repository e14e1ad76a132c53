"""Captures in which one host sends several streams under one IDCODE, or data apart from its configuration."""

import json
import subprocess
from collections import Counter
from itertools import chain

import numpy as np
import pytest

import pdc
from pdc.analyses.modes.api import read_signals
from pdc.batches.choice import Choice
from pdc.printing.captures import print_capture
from pmu.replay.captured import load_streams
from protocol.c37118.frames import FrameType
from protocol.c37118.receiver import DataFrame
from protocol.formats.capture import Capture
from protocol.transport.address import parse_source
from protocol.transport.client import Client
from protocol.transport.link import Sink
from tests.kit import wire
from tests.kit.packets import CLIENT, DEVICE, OTHER, ipv4, pcap, tcp, udp
from tests.kit.processes import program

FIRST = 1_700_000_000 * 30
NORTH, SOUTH = (wire.Config(1, [wire.Pmu(1, name, ("VA",))], rate=30) for name in ("NORTH", "SOUTH"))
VOLTS = {"NORTH": 230, "SOUTH": 130_000}


def data(config, start=0, stop=20, volts=None):
    block = wire.Block([(volts or VOLTS[config.pmus[0].station], 0)], 60, 0, [], [])
    return [config.data(FIRST + n, [block]) for n in range(start, stop)]


def connection(frames, ports=(4712, 50000), syn=False, fin=False, source=DEVICE):
    packets, at = [ipv4(tcp(b"", 99, 0x12, ports), 6, source)] * syn, 100
    for frame in frames:
        packets.append(ipv4(tcp(frame, at, ports=ports), 6, source))
        at += len(frame)
    return packets + [ipv4(tcp(b"", at, 0x11, ports), 6, source)] * fin


def datagrams(frames, port=4713, destination=CLIENT):
    return [ipv4(udp(frame, (port, port + 100)), 17, destination=destination) for frame in frames]


def together(*flows):
    return list(chain.from_iterable(zip(*flows, strict=True)))


@pytest.fixture
def saved(tmp_path):
    def saved(*packets):
        (tmp_path / "a.pcap").write_bytes(pcap(chain(*packets)))
        return tmp_path / "a.pcap"

    return saved


def outcome(path):
    """The frames of each station, each checked to be that station's own, and the count of those skipped."""
    capture = Capture(path)
    frames = [event for _, event in capture if isinstance(event, DataFrame)]
    own = {config.pmus[0].station: data(config, 0, 60) for config in (NORTH, SOUTH)}
    assert all(frame.raw in own[frame.config.pmus[0].station] for frame in frames)
    return Counter(frame.config.pmus[0].station for frame in frames), sum(capture.faults.counts.values())


def two_connections(both, ports=(4722, 50001)):
    north, south = connection([NORTH.cfg2(), *data(NORTH)]), connection([SOUTH.cfg2(), *data(SOUTH)], ports)
    return [north[0], *south[:both], *together(south[1:], north[1:])]


@pytest.mark.parametrize("both", [False, True])
@pytest.mark.parametrize("ports", [(4722, 50001), (4722, 50000), (4712, 50001)])
def test_two_connections_are_read_as_wireshark_reads_them(saved, both, ports):
    path = saved(two_connections(both, ports))
    command = [program("tshark"), "-r", path, "-d", "tcp.port==4722,synphasor", "-O", "synphasor"]
    text = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    theirs = {name: text.count(f'"VA              ", {volts:10.3f}V') for name, volts in VOLTS.items()}
    assert theirs == {"NORTH": 20, "SOUTH": 20 * both}
    assert outcome(path) == (+Counter(theirs), 20 * (not both))


def test_every_reader_leaves_out_the_connection_without_a_configuration(saved, tmp_path, caplog):
    path = saved(two_connections(False))
    print_capture(path, Choice(None, None), None, tmp_path / "a.jsonl")
    records = [json.loads(line) for line in (tmp_path / "a.jsonl").read_text().splitlines()]
    assert len(records) == 20 and "130000" not in str(records)
    assert "configuration: 20" in caplog.text and "may be another stream's" in caplog.text
    assert pdc.read(path)["NORTH"].magnitude.ravel().tolist() == [230] * 20
    assert np.nanmax(read_signals(path).values) == 230
    assert [take.frame for take in load_streams(path)[0].takes] == data(NORTH)


def test_replay_plays_one_of_two_devices_with_its_own_replies(saved, caplog):
    headers = [wire.frame(wire.HEADER, 1, name) for name in (b"north", b"south")]
    north = connection([headers[0], NORTH.cfg2(), *data(NORTH)])
    south = connection([headers[1], SOUTH.cfg2(), *data(SOUTH, 1, 21)], (4722, 50001))
    (stream,) = load_streams(saved(together(north, south)))
    assert [take.frame for take in stream.takes] == data(NORTH)
    replies = {FrameType.CFG2: [NORTH.cfg2()], FrameType.HEADER: [headers[0]]}
    assert all(take.setup.frames == replies for take in stream.takes)
    assert "two devices send stream 1" in caplog.text and "20 frames left out" in caplog.text


def test_replay_follows_a_second_client_and_a_reconnection_with_a_new_layout(saved):
    first = connection([NORTH.cfg2(), *data(NORTH, 0, 20)])
    second = connection([NORTH.cfg2(), *data(NORTH, 5, 25)], (4712, 50001))
    third = connection([SOUTH.cfg2(), *data(SOUTH, 30, 40)], (4712, 50002))
    (stream,) = load_streams(saved(first[:6], second[:1], together(first[6:], second[1:16]), second[16:], third))
    assert [take.frame for take in stream.takes] == data(NORTH, 0, 25) + data(SOUTH, 30, 40)
    assert [take.setup.config.pmus[0].station for take in stream.takes] == ["NORTH"] * 25 + ["SOUTH"] * 10


@pytest.mark.parametrize(
    ("fin", "syn", "ports", "is_read"),
    [
        (True, True, (4712, 50001), True),
        (False, True, (4712, 50001), True),  # The cable was pulled.
        (True, True, (4799, 50000), True),  # The device dials.
        (False, True, (4799, 50000), False),
        (False, False, (4712, 50001), False),
        (True, True, (4722, 50001), False),
    ],
)
def test_a_reconnection_that_does_not_ask_for_the_configuration(saved, fin, syn, ports, is_read):
    path = saved(connection([NORTH.cfg2(), *data(NORTH)], fin=fin), connection(data(NORTH, 30, 40), ports, syn))
    assert outcome(path) == ({"NORTH": 20 + 10 * is_read}, 10 * (not is_read))


def test_a_reconnection_whose_configuration_the_capture_missed(saved):
    again = connection([SOUTH.cfg2(), *data(SOUTH)], (4712, 50001), syn=True)
    assert outcome(saved(connection([NORTH.cfg2(), *data(NORTH)], fin=True), again[:1], again[2:])) == (
        {"NORTH": 20},
        20,
    )


def test_a_connection_that_outlives_the_configured_one_stays_unread(saved):
    south = connection(data(SOUTH), (4722, 50000))
    path = saved(south[:5], connection([NORTH.cfg2(), *data(NORTH)], fin=True), south[5:])
    assert outcome(path) == ({"NORTH": 20}, 20)


def test_udp_follows_its_command_connection_through_a_change(saved):
    asked = [connection([config.cfg2()], (4712, port), True, True) for config, port in ((NORTH, 50000), (SOUTH, 50001))]
    path = saved(asked[0], datagrams(data(NORTH)), asked[1], datagrams(data(SOUTH, 20, 30)))
    assert outcome(path) == ({"NORTH": 20, "SOUTH": 10}, 0)


def test_two_udp_streams_each_keep_the_configuration_that_started_them(saved):
    north, south = datagrams(data(NORTH)), datagrams(data(SOUTH, 5), 4723)
    asked = connection([NORTH.cfg2()]), connection([SOUTH.cfg2()], (4722, 50001))
    assert outcome(saved(asked[0], north[:5], asked[1], together(south, north[5:]))) == ({"NORTH": 20, "SOUTH": 15}, 0)
    assert outcome(saved(asked[0], north[:5], together(south, north[5:]))) == ({"NORTH": 20}, 15)
    # Nothing shows which is whose.
    assert outcome(saved(*asked, together(south, north[5:]))) == ({}, 30)
    both = together(south, north[5:])
    assert outcome(saved(both[:4], asked[0], both[4:])) == ({}, 30)
    apart = [ipv4(packet[20:], 6, destination=OTHER) for packet in asked[1]], datagrams(data(SOUTH), 4723, OTHER)
    assert outcome(saved(asked[0], apart[0], together(apart[1], north))) == ({"NORTH": 20, "SOUTH": 20}, 0)


def test_udp_beside_a_connection_with_data_is_read_only_if_it_is_a_copy(saved):
    north = connection([NORTH.cfg2(), *data(NORTH)])
    assert outcome(saved(north[:1], together(north[1:], datagrams(data(SOUTH))))) == ({"NORTH": 20}, 20)
    for flows in (north[1:], datagrams(data(NORTH))), (datagrams(data(NORTH)), north[1:]):
        assert outcome(saved(north[:1], together(*flows), datagrams(data(NORTH, 20, 60)))) == ({"NORTH": 80}, 0)


@pytest.mark.parametrize("volts", [230, 231])
def test_two_devices_that_no_name_tells_apart_are_reported(saved, caplog, volts):
    twin = connection([NORTH.cfg2(), *data(NORTH, volts=volts)], source=OTHER)
    pdc.read(saved(together(connection([NORTH.cfg2(), *data(NORTH)]), twin)))
    assert ("send stream 1 as 'NORTH', with different values" in caplog.text) == (volts != 230)


def test_two_stations_with_one_id_are_not_joined_as_one_pmu(saved):
    recording = pdc.read(saved(two_connections(True)))
    assert recording["SOUTH"].magnitude.ravel().tolist() == [130_000] * 20
    with pytest.raises(KeyError, match="several stations at once"):
        recording.pmu(1)
    renamed = connection([NORTH.cfg2(), *data(NORTH), SOUTH.cfg2(), *data(SOUTH, 20, 30)])
    assert len(pdc.read(saved(renamed)).pmu(1).time) == 30


def test_a_configuration_file_with_two_for_one_idcode_says_which_is_used(tmp_path, caplog):
    (path := tmp_path / "both.bin").write_bytes(NORTH.cfg2() + SOUTH.cfg2())
    Client(Sink()).check([parse_source(f"tcp://127.0.0.1/1?config={path}")])
    assert "stream 1 has several configurations; the last is used, which has SOUTH" in caplog.text
