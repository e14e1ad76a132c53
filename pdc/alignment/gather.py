"""The kernels that look for a slot in the store, and read it out as one row of values."""

import math
from typing import Any, NamedTuple

from pdc.alignment.tables import LOSSES, NEVER, Memory, frame_at, integer_record
from protocol.c37118.blocks import decode_block, mark_absent, wrapped
from protocol.c37118.layout import Layout, Values
from protocol.c37118.status import CLOCK_CODE, CONFIG_CHANGE, DATA_ERROR, MODIFIED, TRIGGER, UNSYNCHRONISED
from protocol.c37118.wire import load_u8, load_u16
from protocol.kernels import Doubles, Integers, Table, inline, kernel

# How a member's rate is brought to the output's
PICK, INTERPOLATE, FILTER = range(3)

FILTER_REACH = 4
"""Output periods each side of a slot that the down-sampling filter spans."""
_CUTOFF = 0.3
"""Of the output rate. With a Hann window of that reach: flat to 0.1, and 40 dB down from 0.5."""

_SPREADING = UNSYNCHRONISED | TRIGGER  # STAT bits that a blend takes from any of its frames

LATENESS = (
    # A run of `late_frames` has lasted `late_for`, until `late_at`. None missed the wait by less than `least_miss`.
    *("late_frames", "late_for", "late_at", "least_miss"),
    # Whether it is `left_behind`, the last time that it was, and how many times it has been. See `lateness`.
    *("left_behind", "left_at", "times_left"),
)
MEMBER = integer_record(
    *("source", "serial", "generation", "rate", "method", "first_pmu", "pmus"),
    # Under a notice, the published layout may expect `frames` in so many `seconds` of it. See `aligner.Promise`.
    *("frames", "seconds", "blanked"),
    "returned",
    *LOSSES,
    *LATENESS,
)
EXTRA = integer_record("stat", "hertz", "quality")
"""Per PMU: the STAT bits to set, what to add to its frequency, and its last time quality (-1 if absent)."""


class View(NamedTuple):
    """How one output reads the store."""

    members: Table
    positions: Integers
    """For each source index, its row of ``members``, or -1."""
    layout: Layout
    extras: Table


@kernel
def note(
    view: View, sources: Table, arrivals: Integers, pace: tuple[int, int, int], first: int, timely: int
) -> tuple[int, int, int, bool]:
    """Sort arrivals by the ``first`` slot released, the next to be, and the last that is ``timely``. Count the late.

    Returns the lowest and highest of the timely, the highest of the early, and whether ``lateness`` must see them.
    """
    following, lowest, highest, ahead, to_judge = pace[2], -NEVER, NEVER, NEVER, False
    for arrival in range(len(arrivals)):
        row, slot, is_instant = slot_of(view, sources, arrivals[arrival, 0], arrivals[arrival, 1], pace)
        if row < 0:
            continue
        member = view.members[row]
        is_late = is_instant and first <= slot < following
        member["late"] += is_late
        to_judge |= is_late or member["late_frames"] > 0
        if following <= slot <= timely:
            lowest, highest = min(lowest, slot), max(highest, slot)
        elif following <= slot:
            ahead = max(ahead, slot)
    return lowest, highest, ahead, to_judge


@inline
def slot_of(view: View, sources: Table, index: int, own: int, pace: tuple[int, int, int]) -> tuple[int, int, bool]:
    """A frame's row of ``members`` or -1, the output's slot at or before it, and whether the output has its instant.

    ``pace`` is the output's rate, its stride, and the next slot that it will release.
    """
    rate, stride, following = pace
    row = view.positions[index] if index < len(view.positions) else -1
    if row < 0 or view.members[row]["generation"] != sources[index]["generation"]:
        return -1, 0, False
    slot, rest = _convert(own, view.members[row]["rate"], rate)
    return row, slot, not rest and (stride == 1 or not (slot - following) % stride)


@kernel
def count(members: Table, memory: Memory, slot: int, rate: int) -> tuple[int, int]:
    """How many sources a slot must still wait for, and how many have given it all that they will."""
    awaited = present = 0
    for member in members:
        source = memory.sources[member["source"]]
        first, last = _needed(member, source, slot, rate)
        if first <= last and source["generation"] == member["generation"]:
            if last == source["newest"] or frame_at(source, memory.words, last) >= 0:
                present += 1
            elif source["awaited"] and source["plausible"] and last >= source["first"] and not member["left_behind"]:
                awaited += 1
    return awaited, present


@kernel
def gather(view: View, memory: Memory, slot: int, rate: int, values: Values) -> tuple[int, bool, int]:
    """Fill row 0 of ``values``; rows 1 and 2 are scratch.

    Returns the worst time quality, whether any source that is present has another, and how many were missing.
    """
    quality = missing = 0
    shared, mixed = -1, False
    for member in view.members:
        source = memory.sources[member["source"]]
        current = source["generation"] == member["generation"]
        own, rest = _convert(slot, rate, member["rate"])
        first, last = _needed(member, source, slot, rate)
        found = frame_at(source, memory.words, own) if current else -1
        blend = first < last and found >= 0 and _all_there(source, memory.words, first, last)
        present = blend or (found >= 0 and not rest)
        theirs = load_u8(memory.bytes, found + 10) if present else -1
        for pmu in range(member["first_pmu"], member["first_pmu"] + member["pmus"]):
            view.extras[pmu]["quality"] = theirs
            usable = blend and _all_valid(view.layout, pmu, source, memory, first, last)
            if not (usable or (present and not rest)):
                mark_absent(view.layout, pmu, values, 0)
                continue
            # Where a filter's window has a hole, this frame alone is the answer.
            decode_block(memory.bytes, found, view.layout, pmu, values, 0)
            if usable:
                _blend(view.layout, pmu, source, memory, (first, own, last), rest / rate, member["rate"] / rate, values)
                decode_block(memory.bytes, found, view.layout, pmu, values, 1)
                if _restore_unblendable(view.layout, pmu, values) and rest:
                    mark_absent(view.layout, pmu, values, 0)
                    continue
            # A source's notice is about its own stream, and has been acted on.
            values.stat[0, pmu] = values.stat[0, pmu] & (0xFFFF ^ CONFIG_CHANGE) | view.extras[pmu]["stat"]
            values.frequency[0, pmu] += view.extras[pmu]["hertz"]
        if present:
            mixed |= shared >= 0 and theirs != shared
            shared = theirs
            quality = max(quality & CLOCK_CODE, theirs & CLOCK_CODE) | (quality | theirs) & 0x70
        started = not current or member["returned"] > 0 or NEVER != source["first"] <= own
        if member["seconds"]:
            due = member["frames"] > 0 and slot * member["frames"] % (rate * member["seconds"]) == 0
            lost = due and (member["blanked"] > 0 or (started and not present))
        else:
            lost = started and not present and first <= last and not rest
        if lost:
            member["missing"] += 1
            missing += 1
    return quality, mixed or 0 <= shared != quality, missing


@inline
def _convert(slot: int, rate: int, other_rate: int) -> tuple[int, int]:
    """The slot of another rate at or before this one, and a remainder that is 0 if they coincide."""
    return (slot, 0) if rate == other_rate else divmod(slot * other_rate, rate)


@inline
def _needed(member: Any, source: Any, slot: int, rate: int) -> tuple[int, int]:
    """The first and last of a source's slots that go into an output slot. An empty range if none does."""
    own, rest = _convert(slot, rate, member["rate"])
    if member["method"] == FILTER:
        reach = FILTER_REACH * member["rate"] // rate
        return own - reach + 1, own + reach - (rest == 0)
    if rest:
        return (own, own + 1) if member["method"] == INTERPOLATE else (own + 1, own)
    if source["stride"] > 1 and (own - max(source["newest"], 0)) % source["stride"]:
        return own + 1, own
    return own, own


@inline
def _all_there(source: Any, words: Integers, first: int, last: int) -> bool:
    for slot in range(first, last + 1):  # noqa: SIM110, numba has no generator expressions
        if frame_at(source, words, slot) < 0:
            return False
    return True


@inline
def _all_valid(layout: Layout, pmu: int, source: Any, memory: Memory, first: int, last: int) -> bool:
    errors = 0
    for slot in range(first, last + 1):
        errors |= load_u16(memory.bytes, frame_at(source, memory.words, slot) + layout.blocks[pmu]["offset"])
    return not errors & DATA_ERROR


@inline
def _weight(distance: float, ratio: float, pair: bool) -> float:
    """Of a frame ``distance`` source periods from the slot: a straight line between a pair, else a low-pass."""
    if pair:
        return 1 - abs(distance)
    periods = distance / ratio
    angle = 2 * math.pi * _CUTOFF * periods
    return (math.sin(angle) / angle if angle else 1.0) * (1 + math.cos(math.pi * periods / FILTER_REACH))


@inline
def _blend(
    layout: Layout,
    pmu: int,
    source: Any,
    memory: Memory,
    slots: tuple[int, int, int],
    part: float,
    ratio: float,
    values: Values,
) -> None:
    """A weighted mean of magnitudes and unwrapped angles. A mean of complex values would shrink as they turn."""
    first, own, last = slots
    block, polar = layout.blocks[pmu], values.polar
    phasors = range(block["first_phasor"], block["first_phasor"] + block["phasors"])
    analogs = range(block["first_analog"], block["first_analog"] + block["analogs"])
    total = 0.0
    for slot in range(first, last + 1):
        total += _weight(slot - own - part, ratio, last == first + 1)
    for slot in range(first, last + 1):
        weight, kept = _weight(slot - own - part, ratio, last == first + 1) / total, slot > first
        decode_block(memory.bytes, frame_at(source, memory.words, slot), layout, pmu, values, 1)
        for column in phasors:
            # Row 2 carries the unwrapped angle from frame to frame.
            step = wrapped(polar[1, column, 1] - polar[2, column, 1])
            polar[2, column, 1] = polar[2, column, 1] + step if kept else polar[1, column, 1]
            polar[0, column, 0] = (polar[0, column, 0] if kept else 0.0) + weight * polar[1, column, 0]
            polar[0, column, 1] = (polar[0, column, 1] if kept else 0.0) + weight * polar[2, column, 1]
        for column in analogs:
            so_far = values.analogs[0, column] if kept else 0.0
            values.analogs[0, column] = so_far + weight * values.analogs[1, column]
        values.frequency[0, pmu] = (values.frequency[0, pmu] if kept else 0.0) + weight * values.frequency[1, pmu]
        values.rocof[0, pmu] = (values.rocof[0, pmu] if kept else 0.0) + weight * values.rocof[1, pmu]
        values.stat[0, pmu] |= values.stat[1, pmu] & _SPREADING | MODIFIED
    for column in phasors:
        polar[0, column, 1] = wrapped(polar[0, column, 1])
        if -math.inf < polar[0, column, 0] < 0:  # A low-pass undershoots at a collapse to zero.
            polar[0, column, 0] = 0.0


@inline
def _restore_unblendable(layout: Layout, pmu: int, values: Values) -> bool:
    """One infinity or NaN spoils a channel's whole blend. Put back what the source sent for it, which is in row 1.

    Returns whether any such value is a number, and so holds only for its own frame's instant.
    """
    block, polar, numbers = layout.blocks[pmu], values.polar, False
    for column in range(block["first_phasor"], block["first_phasor"] + block["phasors"]):
        if not math.isfinite(polar[0, column, 0] + polar[0, column, 1]):
            polar[0, column, 0], polar[0, column, 1] = polar[1, column, 0], polar[1, column, 1]
            numbers |= math.isfinite(polar[1, column, 0] + polar[1, column, 1])
    for column in range(block["first_analog"], block["first_analog"] + block["analogs"]):
        numbers |= _restore(values.analogs, column)
    return numbers | _restore(values.frequency, pmu) | _restore(values.rocof, pmu)


@inline
def _restore(rows: Doubles, column: int) -> bool:
    if math.isfinite(rows[0, column]):
        return False
    rows[0, column] = rows[1, column]
    return math.isfinite(rows[1, column])
