import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.c37118 import frames
from protocol.c37118.crc import crc
from protocol.c37118.frames import Command, FrameType, Stamp
from protocol.c37118.slots import nearest_slot, slot_at, slot_stamp, slot_time
from protocol.c37118.status import describe_stat, describe_time_quality
from protocol.errors import FrameError, UnsupportedVersion
from protocol.kernels import as_bytes
from tests.kit import wire

DATA_ON = bytes.fromhex("aa4100121e36448560300f0bbfd00002ce00")  # C37.118.2 annex D


@pytest.fixture(scope="module")
def compiled_crc():
    import numba

    return numba.njit(lambda data: crc(data, 0, len(data)))


@pytest.mark.parametrize(
    ("text", "expected"), [("ABCD", 0xBFFA), ("123456", 0x2EF4), ("abc", 0x514A), ("123456789", 0x29B1)]
)
def test_crc_of_the_published_vectors(compiled_crc, text, expected):
    assert compiled_crc(as_bytes(text.encode())) == expected


def test_crc_at_every_length(compiled_crc):
    data = np.random.default_rng(1).bytes(700)
    assert [compiled_crc(as_bytes(data[:n])) for n in range(700)] == [wire.crc(data[:n]) for n in range(700)]


def test_the_standards_command_both_ways():
    stamp = Stamp(0x44856030, 0x0BBFD0, 0x0F)
    assert frames.pack_command(7734, stamp, Command.DATA_ON) == DATA_ON
    assert frames.unpack(DATA_ON) == (FrameType.COMMAND, 1, 7734, stamp, b"\0\2")


def test_an_extended_command_carries_its_words():
    raw = frames.pack_command(5, Stamp(0), Command.EXTENDED, b"\1\2\3\4")
    assert raw == wire.frame(wire.COMMAND, 5, b"\0\x08\1\2\3\4")
    assert frames.unpack_command(frames.unpack(raw).body) == (8, b"\1\2\3\4")
    with pytest.raises(FrameError, match="16-bit words"):
        frames.pack_command(5, Stamp(0), Command.EXTENDED, b"\1")


def test_header_frames():
    assert frames.pack_header(9, Stamp(3, 4), "Hello") == wire.frame(wire.HEADER, 9, b"Hello", 3, 4)
    assert frames.unpack(wire.frame(wire.HEADER, 0)).body == b""
    with pytest.raises(FrameError, match="65,535"):
        frames.pack_header(9, Stamp(0), "x" * 65520)


@pytest.mark.parametrize(
    ("raw", "text"), [(b"A\0B\0\0  ", "A B"), ("Süd ".encode(), "Süd"), ("Süd".encode("latin-1"), "Süd"), (b"    ", "")]
)
def test_names_are_read_leniently(raw, text):
    assert frames.unpack_text(raw) == text


@pytest.mark.parametrize("second_byte", [0x83, 0xA3, 0xB3, 0xC3, 0xF3, 0x03])
def test_the_2024_edition_is_unsupported(second_byte):
    with pytest.raises(UnsupportedVersion, match="2024"):
        frames.unpack(wire.frame(second_byte, 1, bytes(8)))


def test_equal_instants_get_one_slot_whatever_the_time_base():
    assert nearest_slot(100, 120000, 1_000_000, 50) == nearest_slot(100, 2013266, 16777215, 50) == 5006
    assert nearest_slot(100, 999_999, 1_000_000, 60) == 101 * 60
    assert nearest_slot(1002, 600_000, 1_000_000, -5) == 201
    assert slot_stamp(6001, 60, 1_000_000) == (100, 16667, 0)
    assert slot_stamp(201, -5, 1_000_000) == (1005, 0, 0)


@given(st.integers(1, 2**32 - 2), st.sampled_from([1, 12, 50, 60, 120, 240, -5]))
def test_a_slot_starts_at_its_own_time(slot, rate):
    assert slot_at(slot_time(slot, rate), rate) == slot
    assert slot_at(slot_time(slot, rate) - 1, rate) == slot - 1


def test_status_in_words():
    assert describe_stat(0) == "ok"
    assert describe_stat(0x2804 | 3 << 6 | 1 << 4) == (
        "not synchronised, trigger (frequency), time within 10 us, unlocked over 10 s"
    )
    assert describe_time_quality(0x16) == "unlocked, within 0.0001 s, leap second to be inserted"
    assert describe_time_quality(0x6F) == "clock failed, leap second deleted"
