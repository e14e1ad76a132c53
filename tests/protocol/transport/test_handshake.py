import time
from itertools import pairwise

import pytest

from protocol.c37118.frames import Command, FrameType
from protocol.transport.address import parse_source
from protocol.transport.backoff import LONGEST_DELAY, Backoff
from protocol.transport.handshake import Handshake
from protocol.transport.link import Link, Sink
from tests.kit import wire


def commands(handshake, start, end, has_data=False, wants_config=False):
    asked = (
        handshake.next_command(t / 10, has_data=has_data, wants_config=wants_config)
        for t in range(10 * start, 10 * end)
    )
    return [command for command in asked if command]


def test_a_mute_device_is_tried_every_way():
    expected = [Command.SEND_CFG2, Command.SEND_CFG3, Command.DATA_ON, Command.SEND_CFG2]
    assert commands(Handshake(2), 0, 4) == expected


def test_data_on_is_repeated_until_data_comes():
    handshake = Handshake(2)
    assert commands(handshake, 0, 1) == [Command.SEND_CFG2]
    handshake.configured(FrameType.CFG2)
    assert commands(handshake, 1, 3) == [Command.DATA_ON] * 2
    assert commands(handshake, 3, 60, has_data=True) == []


def test_asking_again_uses_the_kind_that_worked_and_slows_down():
    handshake = Handshake(2)
    handshake.configured(FrameType.CFG3)
    first, *rest = commands(handshake, 0, 60, has_data=True, wants_config=True)
    assert first is Command.DATA_ON and set(rest) == {Command.SEND_CFG3} and len(rest) < 15


def test_backoff_grows_to_a_limit_and_starts_over():
    backoff = Backoff()
    delays = [backoff.next_delay() for _ in range(10)]
    assert all(a < b for a, b in pairwise(delays[:5])) and max(delays) <= LONGEST_DELAY
    backoff.reset()
    assert backoff.next_delay() < delays[1]


class Kinds(Sink):
    def __init__(self):
        self.taken = []

    def deliver(self, link, events):
        self.taken += [event.type for event in events]


@pytest.mark.parametrize(
    ("answers", "taken"),
    [("cfg2 cfg3", [FrameType.CFG2]), ("cfg3", [FrameType.CFG3]), ("cfg3 cfg3", [FrameType.CFG3] * 2)],
)
def test_a_slow_device_that_answers_both_requests_has_one_configuration(answers, taken):
    sink, device, sent = Kinds(), wire.single(7), []
    link = Link(parse_source("tcp://a/7"), 7, "a", sink, send=sent.append, on_close=lambda: None)
    link.ask(time.monotonic() - 1.5)
    link.ask(time.monotonic())
    assert [frame[15] for frame in sent] == [Command.SEND_CFG2, Command.SEND_CFG3]
    link.process(b"".join(getattr(device, kind)() for kind in answers.split()))
    assert sink.taken == taken


def test_a_later_cfg3_is_taken():
    handshake = Handshake(2)
    commands(handshake, 0, 2)
    handshake.configured(FrameType.CFG2)
    assert handshake.declines_cfg3(3) and not handshake.declines_cfg3(30)
