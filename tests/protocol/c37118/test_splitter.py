import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.c37118 import splitter as module
from protocol.c37118.faults import Fault, Faults
from protocol.c37118.splitter import Splitter
from tests.kit import wire

CONFIG = wire.single(7, phasors=("VA", "VB"))
FRAMES = [CONFIG.cfg2(), *map(CONFIG.data, range(6))]
FALSE_START = b"\xaa\x01\xfd\xe8\x00\x07"  # claims 65,000 bytes


def split(data, size=None, last=False):
    splitter = Splitter(faults := Faults())
    size = size or len(data)
    frames = [frame for at in range(0, len(data), size) for frame in splitter.feed(data[at : at + size])]
    return frames + list(splitter.feed(b"", last=last)), faults.counts


@pytest.mark.parametrize("size", [1, 2, 5, 17, 43, None])
def test_any_segmentation(size):
    assert split(b"".join(FRAMES), size) == (FRAMES, {})


@pytest.mark.parametrize("size", [1, 9, None])
def test_a_false_start_does_not_hold_up_the_next_frame(size):
    frames, faults = split(FRAMES[0] + FALSE_START + FRAMES[1], size)
    assert frames == FRAMES[:2]
    assert faults[Fault.SKIPPED_BYTES] == len(FALSE_START)


@pytest.mark.parametrize("size", [1, 9, None])
def test_each_bad_crc_counts_once(size):
    sent = [
        *FRAMES[:2],
        wire.corrupted(FRAMES[2]),
        wire.corrupted(FRAMES[3]),
        FRAMES[4],
        b"junk",
        wire.corrupted(FRAMES[5]),
        FRAMES[6],
    ]
    frames, faults = split(b"".join(sent), size)
    assert frames == [FRAMES[i] for i in (0, 1, 4, 6)]
    assert faults[Fault.BAD_CRC] == 3


@pytest.mark.parametrize("kept", range(1, len(FRAMES[1])))
def test_a_truncated_frame_costs_no_other(kept):
    frames, faults = split(FRAMES[1] + FRAMES[2][:kept] + FRAMES[3])
    assert frames == [FRAMES[1], FRAMES[3]]
    assert faults[Fault.BAD_CRC] + faults[Fault.TRUNCATED] == 1


def test_the_end_of_the_stream_settles_a_frame_that_was_awaited():
    command = wire.command(7, wire.OFF)
    frames, faults = split(FRAMES[1] + FRAMES[2][:8] + command + FRAMES[3][:7], last=True)
    assert frames == [FRAMES[1], command]
    assert faults[Fault.TRUNCATED] == 2


def test_a_frame_inside_an_expected_frame_is_only_data():
    outer = wire.frame(wire.DATA, 7, bytes(10) + FRAMES[1] + bytes(10))
    splitter = Splitter(Faults())
    splitter.expect(7, len(outer))
    assert [frame for byte in outer for frame in splitter.feed(bytes([byte]))] == [outer]


GARBAGE = st.one_of(st.binary(max_size=40), st.just(FALSE_START), st.just(b"\xaa" * 9), st.just(FRAMES[1][:20]))


@given(st.lists(st.lists(GARBAGE, max_size=3), min_size=7, max_size=7), st.integers(1, 80))
def test_no_good_frame_is_lost_among_garbage(garbage, size):
    data = b"".join(b"".join(junk) + frame for junk, frame in zip(garbage, FRAMES, strict=True))
    frames, faults = split(data, size, last=True)
    assert frames == FRAMES
    assert faults[Fault.SKIPPED_BYTES] == len(data) - sum(map(len, FRAMES))


@pytest.mark.parametrize("pattern", [FALSE_START, FALSE_START + FRAMES[1]])
def test_false_starts_cost_work_and_memory_in_proportion_to_their_bytes(monkeypatch, pattern):
    module._powers()
    checked = 0

    def counting(check):
        def counted(data, *state):
            nonlocal checked
            checked += len(data)
            return check(data, *state)

        return counted

    monkeypatch.setattr(module, "crc_hqx", counting(module.crc_hqx))
    monkeypatch.setattr(module, "crc_is_good", counting(module.crc_is_good))
    data = pattern * (400_000 // len(pattern))
    splitter = Splitter(Faults())
    for at in range(0, len(data), 100_000):
        list(splitter.feed(data[at : at + 100_000]))
        assert len(splitter._buffer) <= 2 * 65535
    assert checked < 6 * len(data)


def test_a_live_splitter_gives_up_on_a_flood_of_false_starts_but_not_on_a_bad_line():
    flooded, unlucky = Splitter(Faults(), patience=100), Splitter(Faults(), patience=100)
    list(flooded.feed((FALSE_START * 20 + FRAMES[1]) * 1000))
    assert flooded.overwhelmed and flooded.idle and flooded.frames < 10
    assert len(list(unlucky.feed((wire.corrupted(FRAMES[1]) + FRAMES[2]) * 1000))) == 1000
    assert not unlucky.overwhelmed


def test_a_frame_after_megabytes_of_noise():
    noise = random.Random(3).randbytes(2_000_000)
    assert split(noise + FRAMES[0], 1460)[0] == FRAMES[:1]
