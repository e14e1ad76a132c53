"""Arrays to data frames (C37.118.2, 6.3).

NaN becomes the absent marker. A value too large for an integer field is held at the field's
limit, and its PMU's STAT then says "PMU error", so that no reader takes it for a measurement.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from protocol.c37118.blocks import ABSENT_INTEGER, ANGLE_STEP, wrapped
from protocol.c37118.config import FLOAT_ANALOGS, FLOAT_FREQUENCY, FLOAT_PHASORS, POLAR, StreamConfig, frame_spans
from protocol.c37118.crc import crc
from protocol.c37118.frames import MAX_FRAME_SIZE, SYNC, Stamp
from protocol.c37118.layout import Layout, Values
from protocol.c37118.status import DATA_ERROR, PMU_ERROR
from protocol.c37118.wire import store_f32, store_u16, store_u32
from protocol.errors import FrameError
from protocol.kernels import Bytes, Table, inline, kernel

_FRAME = np.dtype([(field, np.int64) for field in ("start", "size", "idcode", "first_pmu", "pmus")])
_LARGEST_SIGNED, _LARGEST_UNSIGNED = 32767.0, 65535.0


class Encoder:
    """Encodes one instant of several streams, which share a TIME_BASE, in one call."""

    def __init__(self, streams: Sequence[StreamConfig]) -> None:
        for stream in streams:
            if stream.data_size > MAX_FRAME_SIZE:
                raise FrameError(f"stream {stream.idcode} needs a data frame of over 65,535 bytes")
        firsts = [0, *accumulate(len(stream.pmus) for stream in streams)]
        self.layout = Layout.of(streams)
        self.spans = frame_spans(streams)
        """Where each stream's frame lies in the encoded bytes."""
        self._frames = np.array(
            [(self.spans[i].start, s.data_size, s.idcode, firsts[i], len(s.pmus)) for i, s in enumerate(streams)],
            _FRAME,
        )
        self._buffer = np.zeros(sum(stream.data_size for stream in streams), np.uint8)
        self._shapes = [array.shape[1:] for array in self.layout.new_values(0)]

    def encode(self, stamp: Stamp, values: Values) -> bytes:
        """The streams' frames end to end, from the first row of ``values``."""
        if not len(values.stat) or [array.shape[1:] for array in values] != self._shapes:
            raise FrameError("the values do not match the configuration")
        fracsec = stamp.time_quality << 24 | stamp.fraction
        _encode_frames(self._buffer, self._frames, stamp.soc, fracsec, self.layout, values)
        return self._buffer.tobytes()


@kernel
def _encode_frames(buffer: Bytes, frames: Table, soc: int, fracsec: int, layout: Layout, values: Values) -> None:
    for frame in frames:
        at, size = frame["start"], frame["size"]
        store_u16(buffer, at, SYNC << 8 | 1)
        store_u16(buffer, at + 2, size)
        store_u16(buffer, at + 4, frame["idcode"])
        store_u32(buffer, at + 6, soc)
        store_u32(buffer, at + 10, fracsec)
        for pmu in range(frame["first_pmu"], frame["first_pmu"] + frame["pmus"]):
            _encode_block(buffer, at, layout, pmu, values)
        store_u16(buffer, at + size - 2, crc(buffer, at, size - 2))


@inline
def _encode_block(buffer: Bytes, frame: int, layout: Layout, pmu: int, values: Values) -> None:
    block = layout.blocks[pmu]
    at, saturated = _encode_phasors(buffer, frame + block["offset"] + 2, layout, block, values)

    if block["format"] & FLOAT_FREQUENCY:
        store_f32(buffer, at, values.frequency[0, pmu])
        store_f32(buffer, at + 4, values.rocof[0, pmu])
        at += 8
    else:
        saturated |= _store_count(buffer, at, (values.frequency[0, pmu] - block["nominal"]) * 1000)
        saturated |= _store_count(buffer, at + 2, values.rocof[0, pmu] * 100)
        at += 4

    for column in range(block["first_analog"], block["first_analog"] + block["analogs"]):
        raw = (values.analogs[0, column] - layout.analog_scaling[column, 1]) / layout.analog_scaling[column, 0]
        if block["format"] & FLOAT_ANALOGS:
            store_f32(buffer, at, raw)
            at += 4
        else:
            # An integer analog has no absent marker of its own, so STAT must speak for a NaN too.
            saturated |= _store_count(buffer, at, raw) or math.isnan(raw)
            at += 2

    for word in range(block["digitals"]):
        store_u16(buffer, at + 2 * word, values.digitals[0, block["first_digital"] + word])

    stat = values.stat[0, pmu]
    store_u16(buffer, frame + block["offset"], stat | PMU_ERROR if saturated and not stat & DATA_ERROR else stat)


@inline
def _encode_phasors(buffer: Bytes, at: int, layout: Layout, block: Any, values: Values) -> tuple[int, bool]:
    first, count, form = block["first_phasor"], block["phasors"], block["format"]
    polar = values.polar
    if form & FLOAT_PHASORS and form & POLAR and not block["scaled"]:
        for k in range(count):
            store_f32(buffer, at + 8 * k, polar[0, np.uint64(first + k), 0])
            store_f32(buffer, at + 8 * k + 4, polar[0, np.uint64(first + k), 1])
        return at + 8 * count, False

    saturated = False
    for column in range(first, first + count):
        magnitude = polar[0, column, 0] / layout.phasor_scaling[column, 0]
        angle = wrapped(polar[0, column, 1] + layout.phasor_scaling[column, 1])
        if form & FLOAT_PHASORS:
            store_f32(buffer, at, magnitude if form & POLAR else magnitude * math.cos(angle))
            store_f32(buffer, at + 4, angle if form & POLAR else magnitude * math.sin(angle))
            at += 8
        else:
            saturated |= _store_integer_phasor(buffer, at, magnitude, angle, form & POLAR != 0)
            at += 4
    return at, saturated


@inline
def _store_integer_phasor(buffer: Bytes, at: int, magnitude: float, angle: float, polar: bool) -> bool:
    if math.isnan(magnitude) or math.isnan(angle):
        store_u16(buffer, at, 0 if polar else ABSENT_INTEGER)
        store_u16(buffer, at + 2, ABSENT_INTEGER)
        return False
    if magnitude < 0:
        magnitude, angle = -magnitude, wrapped(angle + math.pi)
    if polar:
        store_u16(buffer, at, round(min(magnitude, _LARGEST_UNSIGNED)))
        store_u16(buffer, at + 2, round(angle / ANGLE_STEP))
        return magnitude >= _LARGEST_UNSIGNED + 0.5
    # Both parts shrink together: clipping one alone would turn the angle.
    cosine, sine = math.cos(angle), math.sin(angle)
    reach = max(abs(cosine), abs(sine))
    held = min(magnitude, _LARGEST_SIGNED / reach)
    store_u16(buffer, at, round(held * cosine))
    store_u16(buffer, at + 2, round(held * sine))
    return magnitude * reach >= _LARGEST_SIGNED + 0.5


@inline
def _store_count(buffer: Bytes, at: int, value: float) -> bool:
    """Store a signed 16-bit count, and say whether it saturated."""
    if math.isnan(value):
        store_u16(buffer, at, ABSENT_INTEGER)
        return False
    store_u16(buffer, at, round(min(max(value, -_LARGEST_SIGNED), _LARGEST_SIGNED)))
    return abs(value) >= _LARGEST_SIGNED + 0.5
