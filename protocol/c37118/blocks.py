"""The compiled half of the decoder: it checks a data frame, and reads each PMU's block (C37.118.2, 6.3)."""

import math
from typing import Any

import numpy as np

from protocol.c37118.config import FLOAT_ANALOGS, FLOAT_FREQUENCY, FLOAT_PHASORS, POLAR
from protocol.c37118.crc import crc
from protocol.c37118.frames import SYNC
from protocol.c37118.layout import Layout, Values
from protocol.c37118.slots import SECOND
from protocol.c37118.status import ABSENT, DATA_ERROR
from protocol.c37118.wire import load_f32, load_i16, load_u16, load_u32
from protocol.kernels import Bytes, Integers, inline, kernel

ABSENT_INTEGER = -0x8000
ANGLE_STEP = 1e-4
"""Radians per count of an integer angle."""


@inline
def is_data_frame(buffer: Bytes, at: int, idcode: int, size: int) -> bool:
    """Whether ``size`` bytes are a good data frame of this stream."""
    first = load_u16(buffer, at)
    return (
        (first == SYNC << 8 | 1 or first == SYNC << 8 | 2)
        and load_u32(buffer, at + 2) == size << 16 | idcode
        and crc(buffer, at, size) == 0
    )


@kernel
def decode_frames(
    buffer: Bytes,
    stream: tuple[int, int, int],
    layout: Layout,
    time: Integers,
    quality: Bytes,
    values: Values,
) -> int:
    idcode, size, time_base = stream
    nanoseconds_per_count = SECOND / time_base
    row = 0
    for at in range(0, len(buffer), size):
        if is_data_frame(buffer, at, idcode, size):
            time[row], quality[row] = _stamp(buffer, at, nanoseconds_per_count)
            for pmu in range(len(layout.blocks)):
                decode_block(buffer, at, layout, pmu, values, row)
            row += 1
    return row


@kernel
def decode_slots(
    buffer: Bytes, streams: Integers, layout: Layout, time: Integers, qualities: Bytes, values: Values
) -> tuple[bool, bool]:
    """Decode a frame of each stream into each row. ``streams`` has their IDCODEs, sizes, TIME_BASEs and PMUs.

    Returns whether all the frames were good, and whether the time qualities of any slot differ.
    """
    at, is_mixed = 0, False
    for row in range(len(time)):
        first = 0
        for stream in range(len(streams)):
            idcode, size, time_base, pmus = streams[stream]
            if not is_data_frame(buffer, at, idcode, size):
                return False, False
            stamp, quality = _stamp(buffer, at, SECOND / time_base)
            time[row] = time[row] if stream else stamp
            for pmu in range(first, first + pmus):
                decode_block(buffer, at, layout, pmu, values, row)
            qualities[row, stream] = quality
            is_mixed |= quality != qualities[row, 0]
            at, first = at + size, first + pmus
    return True, is_mixed


@inline
def _stamp(buffer: Bytes, at: int, nanoseconds_per_count: float) -> tuple[int, int]:
    """A frame's time, and its time quality."""
    fracsec = load_u32(buffer, at + 10)
    return load_u32(buffer, at + 6) * SECOND + int((fracsec & 0xFFFFFF) * nanoseconds_per_count + 0.5), fracsec >> 24


@inline
def decode_block(buffer: Bytes, frame: int, layout: Layout, pmu: int, values: Values, row: int) -> None:
    """Decode one PMU's block of the frame that starts at ``frame``."""
    block = layout.blocks[pmu]
    at = frame + block["offset"]
    stat = load_u16(buffer, at)
    values.stat[row, pmu] = stat
    at = _decode_phasors(buffer, at + 2, layout, block, values, row)

    if block["format"] & FLOAT_FREQUENCY:
        values.frequency[row, pmu] = load_f32(buffer, at)
        values.rocof[row, pmu] = load_f32(buffer, at + 4)
        at += 8
    else:
        values.frequency[row, pmu] = (1000 * block["nominal"] + _unless_absent(load_i16(buffer, at))) / 1000
        values.rocof[row, pmu] = _unless_absent(load_i16(buffer, at + 2)) / 100
        at += 4

    for column in range(block["first_analog"], block["first_analog"] + block["analogs"]):
        if block["format"] & FLOAT_ANALOGS:
            raw = load_f32(buffer, at)
            at += 4
        else:
            # Every 16-bit pattern is a legal analog, so the marker counts only in an absent block.
            count = load_i16(buffer, at)
            raw = _unless_absent(count) if stat & DATA_ERROR == ABSENT else float(count)
            at += 2
        values.analogs[row, column] = raw * layout.analog_scaling[column, 0] + layout.analog_scaling[column, 1]

    for word in range(block["digitals"]):
        values.digitals[row, block["first_digital"] + word] = load_u16(buffer, at + 2 * word)


@inline
def _decode_phasors(buffer: Bytes, at: int, layout: Layout, block: Any, values: Values, row: int) -> int:
    first, count, form = block["first_phasor"], block["phasors"], block["format"]
    polar = values.polar
    if form & FLOAT_PHASORS and form & POLAR and not block["scaled"]:
        for k in range(count):
            polar[row, np.uint64(first + k), 0] = load_f32(buffer, at + 8 * k)
            polar[row, np.uint64(first + k), 1] = load_f32(buffer, at + 8 * k + 4)
        return int(at + 8 * count)

    for column in range(first, first + count):
        if form & FLOAT_PHASORS:
            one, two = load_f32(buffer, at), load_f32(buffer, at + 4)
            at += 8
        elif form & POLAR:
            two = _unless_absent(load_i16(buffer, at + 2)) * ANGLE_STEP
            one = math.nan if math.isnan(two) else float(load_u16(buffer, at))
            at += 4
        else:
            one, two = _unless_absent(load_i16(buffer, at)), _unless_absent(load_i16(buffer, at + 2))
            at += 4
        magnitude, angle = (one, two) if form & POLAR else (math.sqrt(one * one + two * two), math.atan2(two, one))
        offset = layout.phasor_scaling[column, 1]
        polar[row, column, 0] = magnitude * layout.phasor_scaling[column, 0]
        polar[row, column, 1] = wrapped(angle - offset) if offset else angle
    return at


@inline
def mark_absent(layout: Layout, pmu: int, values: Values, row: int) -> None:
    block = layout.blocks[pmu]
    values.stat[row, pmu] = ABSENT
    values.frequency[row, pmu] = values.rocof[row, pmu] = math.nan
    for k in range(block["phasors"]):
        values.polar[row, block["first_phasor"] + k, 0] = math.nan
        values.polar[row, block["first_phasor"] + k, 1] = math.nan
    for k in range(block["analogs"]):
        values.analogs[row, block["first_analog"] + k] = math.nan
    for k in range(block["digitals"]):
        values.digitals[row, block["first_digital"] + k] = 0


@inline
def wrapped(angle: float) -> float:
    """The same angle within plus or minus pi."""
    return float(angle - (2 * math.pi) * np.rint(angle / (2 * math.pi)))


@inline
def _unless_absent(count: int) -> float:
    return math.nan if count == ABSENT_INTEGER else float(count)
