"""The kernel that splits, checks and files every ordinary data frame."""

import math
from typing import Any

from pdc.alignment.steps import CONTRADICTED, LEAD, REPEATED, STEP, UNUSED, fits_history
from pdc.alignment.tables import (
    ANY_FLAGS,
    BLOCK_WORDS,
    CLOSED,
    DELAY_HISTORY,
    DROPPED,
    EXPECTED_HERTZ,
    FORMAT,
    FREQUENCY_AT,
    NEVER,
    NOMINAL,
    SIGNS,
    STAT_AT,
    UNCHANGED,
    WAS_ABSENT,
    WAS_IN_ERROR,
    WAS_PRESENT,
    WAS_UNLOCKED,
    Memory,
    cell_of,
    frame_at,
)
from pdc.devices.diagnosis import FREQUENCY_RANGE
from protocol.c37118.blocks import ABSENT_INTEGER, is_data_frame
from protocol.c37118.config import FLOAT_FREQUENCY, FLOAT_PHASORS, POLAR
from protocol.c37118.slots import SECOND
from protocol.c37118.status import (
    ABSENT,
    CLOCK_ADRIFT,
    CLOCK_CODE,
    CONFIG_CHANGE,
    DATA_ERROR,
    LEAP_OCCURRED,
    LEAP_PENDING,
    PMU_ERROR,
    UNLOCKED_TIME,
    UNSYNCHRONISED,
)
from protocol.c37118.wire import copy_bytes, load_f32, load_i16, load_u8, load_u16, load_u32
from protocol.kernels import Bytes, Integers, Table, inline, kernel

LEAP_FLAGS = LEAP_PENDING | LEAP_OCCURRED
_GRID_TOLERANCE = 1_000  # nanoseconds, beyond the rounding of TIME_BASE
_ARRIVAL_JITTER = SECOND // 20


@kernel
def ingest(
    buffer: Bytes,
    chunks: Integers,
    routes: Table,
    memory: Memory,
    clocks: Table,
    now: int,
    arrivals: Integers,
) -> tuple[int, int, int]:
    """File the frames of several reads, laid end to end in ``buffer``.

    ``chunks`` has a row of routes and a row of sizes. A chunk is followed while it holds whole
    frames like the last that Python saw. Then its route closes, so that the link's later bytes
    stay in order, and its size is replaced by the count of bytes left. ``arrivals`` gets the source
    and slot of each frame filed. Returns the numbers of those, of unfinished chunks, and of
    stamps that the timekeeper should look into.
    """
    filed = unfinished = suspect = end = 0
    for chunk in range(chunks.shape[1]):
        route = routes[chunks[0, chunk]]
        at, end = end, end + chunks[1, chunk]
        index = route["source"]
        if index != CLOSED:
            source, track = memory.sources[index], memory.tracks[index, route["path"]]
            while at + source["size"] <= end and is_data_frame(buffer, at, source["idcode"], source["size"]):
                if route["flags"] != ANY_FLAGS and route["flags"] != _flags(buffer, at, source, memory.words):
                    break
                slot = _place(buffer, at, source, track, clocks[0], now, memory, index)
                suspect += slot == NEVER or (track["believed"] > 0 and track["envelope"] > clocks[0]["front"] + LEAD)
                if slot != NEVER and _file(buffer, at, source, slot, memory):
                    arrivals[filed, 0], arrivals[filed, 1] = index, slot
                    filed += 1
                route["frames"] += 1
                at += source["size"]
        chunks[1, chunk] = end - at
        if at < end:
            route["source"] = CLOSED
            unfinished += 1
    return filed, unfinished, suspect


@inline
def _flags(buffer: Bytes, at: int, source: Any, words: Integers) -> int:
    """The bits whose change Python must see: STAT's notice of a new layout, and the leap second's."""
    flags = load_u8(buffer, at + 10) & LEAP_FLAGS
    for pmu in range(source["pmus"]):
        flags |= load_u16(buffer, at + words[source["region"] + pmu * BLOCK_WORDS + STAT_AT]) & CONFIG_CHANGE
    return flags


@inline
def _place(buffer: Bytes, at: int, source: Any, track: Any, clock: Any, now: int, memory: Memory, index: int) -> int:
    """The frame's slot, or NEVER if its stamp cannot be believed."""
    soc, fracsec = load_u32(buffer, at + 6), load_u32(buffer, at + 10)
    flags, rate = fracsec >> 24 & LEAP_FLAGS, source["rate"]
    repeated = soc == clock["leap_soc"] and clock["leaps_after"] > clock["leaps_before"]
    after = flags == LEAP_OCCURRED if repeated else soc > clock["leap_soc"]
    second = soc + (clock["leaps_after"] if after else clock["leaps_before"])
    fraction = (fracsec & 0xFFFFFF) / source["time_base"]
    within = math.floor(fraction * rate + 0.5)
    slot = second * rate + within

    skew = second * SECOND + int(fraction * SECOND) - now
    source["steady"] = source["steady"] + 1 if abs(skew - source["skew"]) < SECOND else 0
    source["skew"], source["heard"], source["awaited"] = skew, now, True
    source["received"] += 1
    if source["by_arrival"]:
        source["plausible"] = True
        _record_delay(source, clock, memory, index)
        return _slot_by_arrival(source, slot, now + clock["base"])

    # Without its flags, a stamp in the repeated second could mean either of two instants.
    if abs(skew - clock["base"]) > clock["tolerance"] or (repeated and flags == 0):
        return _refuse(source, skew - clock["base"], False, now + clock["base"])

    period, held = SECOND * source["stride"] // rate, _held(buffer, at, source, slot, memory)
    hasty = slot > source["newest"] + source["stride"] and skew > track["envelope"] + period // 2
    hasty &= track["believed"] > 0
    again = held != UNUSED and skew + now <= track["highest"]
    track["unlocked"] = load_u16(buffer, at + memory.words[source["region"] + STAT_AT]) & UNSYNCHRONISED
    if not fits_history(track, skew + now, now, period, held, clock["front"]):
        return _refuse(source, skew - track["envelope"], not track["outvoted"], now + clock["base"])
    track["was_unlocked"], source["plausible"], source["refused"] = track["unlocked"], True, 0
    if hasty:
        source["doubted"] = slot
    elif not again:
        _record_delay(source, clock, memory, index)
    if abs(fraction - within / rate) > 1 / source["time_base"] + _GRID_TOLERANCE / SECOND:
        source["off_grid"] += 1
    return int(slot)


@inline
def _held(buffer: Bytes, at: int, source: Any, slot: int, memory: Memory) -> int:
    """What the ring has for a frame's slot. Frames are told apart by their CRCs."""
    found, crc_at = frame_at(source, memory.words, slot), source["size"] - 2
    if found < 0:
        return UNUSED
    return REPEATED if load_u16(memory.bytes, found + crc_at) == load_u16(buffer, at + crc_at) else CONTRADICTED


@inline
def _refuse(source: Any, error: int, stepped: bool, time: int) -> int:
    source["implausible"] += 1
    source["refused"] += 1
    source["error"], source["stepped"] = error, stepped
    # For a moment it is still waited for, or the frames after a stray or a correction would be late.
    source["plausible"] &= source["refused"] <= 1 + source["rate"] * STEP // SECOND and source["newest"] != NEVER
    if source["first"] == NEVER:  # It is missing from now on, though it has filled no slot.
        source["first"] = _slot_at(time, source["rate"])
    return NEVER


@inline
def _record_delay(source: Any, clock: Any, memory: Memory, index: int) -> None:
    memory.delays[index, source["timed"] % DELAY_HISTORY] = (clock["host_base"] - source["skew"]) / SECOND
    source["timed"] += 1


@inline
def _slot_at(time: int, rate: int) -> int:
    return time // SECOND * rate + time % SECOND * rate // SECOND


@inline
def _slot_by_arrival(source: Any, stamped: int, time: int) -> int:
    """Keep a fixed shift from the source's own count while it fits, or jitter would double and skip slots."""
    rate = source["rate"]
    arrived = _slot_at(time, rate)
    slot = stamped + source["shift"]
    frozen = stamped == source["last_stamped"] and arrived > source["newest"]
    if frozen or abs(slot - arrived) > 1 + _ARRIVAL_JITTER * rate // SECOND:
        slot, source["shift"] = arrived, arrived - stamped
    source["last_stamped"] = stamped
    return int(slot)


@inline
def _file(buffer: Bytes, at: int, source: Any, slot: int, memory: Memory) -> bool:
    """Whether the frame is news. The first for a slot wins, unless it came too soon and nothing has followed it."""
    cell = cell_of(source, slot)
    if slot <= source["newest"] and memory.words[cell] >= slot:
        source["duplicate"] += memory.words[cell] == slot
        if slot == source["doubted"] == source["newest"]:
            copy_bytes(memory.bytes, 8 * (cell + 1), buffer, at, source["size"])
            source["doubted"] = NEVER
        return bool(memory.words[cell] > slot)  # So old that its cell is reused: it is counted as late.
    _inspect(buffer, at, source, memory)
    memory.words[cell] = slot
    copy_bytes(memory.bytes, 8 * (cell + 1), buffer, at, source["size"])
    source["newest"] = max(source["newest"], slot)
    if source["first"] == NEVER:
        source["first"] = slot
    return True


@inline
def _inspect(buffer: Bytes, at: int, source: Any, memory: Memory) -> None:
    """Count frames that STAT calls good, but that hold an impossible value or one stuck for a second."""
    words, previous = memory.words, frame_at(source, memory.words, source["newest"])
    flat = wild = False
    # In a frame of several PMUs, the time quality is the worst one's.
    is_adrift = source["pmus"] == 1 and load_u8(buffer, at + 10) & CLOCK_CODE >= CLOCK_ADRIFT
    for pmu in range(source["pmus"]):
        record = source["region"] + pmu * BLOCK_WORDS
        stat_at, frequency_at, form = (
            words[record + STAT_AT],
            words[record + FREQUENCY_AT],
            words[record + FORMAT],
        )
        stat = load_u16(buffer, at + stat_at)
        words[record + SIGNS] |= _signs(stat, is_adrift)
        if stat & DATA_ERROR or words[record + DROPPED]:
            words[record + UNCHANGED] = 0
            continue
        if form & FLOAT_FREQUENCY:
            deviation = load_f32(buffer, at + frequency_at) - words[record + EXPECTED_HERTZ]
        else:
            count = load_i16(buffer, at + frequency_at)
            deviation = 0.0 if count == ABSENT_INTEGER else count / 1000
        wild |= abs(deviation) > FREQUENCY_RANGE * words[record + NOMINAL]
        if form & FLOAT_PHASORS and form & POLAR:
            for phasor in range(at + stat_at + 2, at + frequency_at, 8):
                magnitude, angle = load_f32(buffer, phasor), load_f32(buffer, phasor + 4)
                wild |= (magnitude < 0) | (magnitude == math.inf) | (abs(angle) > 2 * math.pi + 1e-3)

        same, offset = previous >= 0, stat_at + 2
        while same and offset <= frequency_at:
            same = load_u32(buffer, at + offset) == load_u32(memory.bytes, previous + offset)
            offset += 4
        words[record + UNCHANGED] = words[record + UNCHANGED] + 1 if same else 0
        flat |= words[record + UNCHANGED] >= max(source["rate"], 10)
    source["flat_lined"] += flat
    source["out_of_range"] += wild


@inline
def _signs(stat: int, is_adrift: bool) -> int:
    if stat & DATA_ERROR == ABSENT:
        return WAS_ABSENT
    is_unlocked = is_adrift or stat & (UNSYNCHRONISED | UNLOCKED_TIME) != 0
    return WAS_PRESENT | (WAS_IN_ERROR if stat & PMU_ERROR else 0) | (WAS_UNLOCKED if is_unlocked else 0)
