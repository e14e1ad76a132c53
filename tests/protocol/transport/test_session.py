import pytest

from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.transport.session import COMMAND_BURST, Session
from protocol.transport.stream import Stream
from tests.kit import wire


def config(idcode, station="A"):
    return StreamConfig(idcode, 60, (PmuConfig(idcode, station),))


class Peer:
    def __init__(self, streams):
        self.got, self.hung_up = [], False
        self.session = Session("peer", streams, self.got.append, lambda frame: self.got.append(frame), self.hang_up)

    def hang_up(self):
        self.hung_up = True

    def send(self, *codes, idcode=7, now=0.0):
        self.session.feed(b"".join(wire.command(idcode, code) for code in codes), now)
        return self


@pytest.fixture
def streams():
    return {idcode: Stream(idcode, config(idcode), "hello") for idcode in (7, 8)}


def test_every_request_is_answered_even_in_one_segment(streams):
    peer = Peer(streams).send(wire.SEND_HEADER, wire.SEND_CFG1, wire.SEND_CFG2, wire.SEND_CFG3)
    assert [(frame[1], frame[5], wire.crc(frame)) for frame in peer.got] == [
        (k, 7, 0) for k in (0x11, 0x21, 0x31, 0x52)
    ]


def test_what_is_not_a_command_for_us_gets_no_reply(streams, caplog):
    peer = Peer(streams).send(wire.SEND_CFG2, idcode=9).send(8, 0x0100, 77)
    peer.session.feed(
        wire.corrupted(wire.command(7, wire.SEND_CFG2)) + wire.frame(wire.COMMAND, 7) + wire.single(7).data(0), 0
    )
    assert not peer.got and not peer.hung_up
    assert "asks for IDCODE 9, but this port serves 7-8" in caplog.text
    peer.session.feed(wire.frame(wire.COMMAND, 7, b"\0\5", fraction=0xFFFFFF), 0)
    assert len(peer.got) == 1


def test_two_clients_share_a_pmu_and_one_sends_stop(streams):
    one, other = Peer(streams).send(wire.ON, wire.ON), Peer(streams).send(wire.ON)
    streams[7].publish(b"first")
    streams[8].publish(b"not theirs")
    one.send(wire.OFF)
    streams[7].publish(b"second")
    assert (one.got, other.got) == ([b"first"], [b"first", b"second"])


def test_a_request_made_too_early_is_answered_when_it_can_be():
    streams = {7: Stream(7)}
    peer = Peer(streams).send(wire.SEND_CFG3)
    assert not peer.got
    streams[7].reconfigure(config(7))
    assert [frame[1] for frame in peer.got] == [wire.CFG3]


def test_a_layout_that_changes_before_data_on_is_sent_again(streams):
    peer = Peer(streams).send(wire.SEND_CFG2)
    streams[7].reconfigure(config(7, "B"))
    peer.send(wire.ON)
    assert [wire.parse_cfg2(frame).pmus[0].station for frame in peer.got] == ["A", "B"]


def test_a_flood_of_commands_is_cut_off_and_a_steady_pace_is_not(streams):
    steady = Peer(streams)
    for tick in range(2000):
        steady.send(wire.SEND_HEADER, now=tick / 10)
    flood = Peer(streams).send(*[wire.SEND_CFG2] * 1000)
    assert not steady.hung_up and len(steady.got) == 2000
    assert flood.hung_up and len(flood.got) == COMMAND_BURST + 8


def test_another_protocol_is_cut_off(streams):
    peer = Peer(streams)
    peer.session.feed(b"GET / HTTP/1.1\r\n" * 20_000, 0)
    assert peer.hung_up
