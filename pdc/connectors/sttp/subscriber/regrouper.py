"""Regroup the measurements of one rate into frames, in whatever packets and order they come. No I/O.

Values wait in a ring with a place for each slot. A slot goes out when every signal that is being sent has come for it,
or when its wait ends. The wait counts from when the *front* reached the slot. The front is the time that the median
PMU has got to, so that a few wrong clocks neither hurry the others nor move the ring.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdc.connectors.sttp.subscriber.columns import Lookup, SignalColumns, lookup
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND, frames_and_seconds, per_second, slot_at
from protocol.kernels import Flags, Integers, Singles, Table, inline, kernel
from protocol.sttp.flags import StateFlags
from protocol.sttp.measurements import TICKS_MASK, TICKS_PER_SECOND, UNIX_EPOCH, Measurements

GRID_TOLERANCE = 15_000
"""Ticks by which a stamp may miss its instant. Some publishers cut their stamps to whole milliseconds."""
CLOCK_TOLERANCE = 5
"""Seconds, or twice the wait. The ring reaches this far to each side of the front."""

_NEVER = -(2**62)
_AT_ONCE = 2**15  # measurements; it bounds the work of moving the ring through a burst
_CELLS_IN_A_BATCH = 2**20
_MARGIN = 0.05  # seconds beyond the usual lag
_MEMORY = 10 * SECOND  # of the usual lag, which is the greatest in this span and the one before
_PLACED = np.dtype([("slot", np.int64), ("column", np.int32), ("flags", np.uint32), ("value", np.float32)], align=True)


class Loss(IntEnum):
    """Why a value is in no frame."""

    LATE = 0
    WRONG_CLOCK = 1
    OFF_GRID = 2


class WaitRule(NamedTuple):
    """How long a slot waits for the rest of its values."""

    seconds: float
    adapts: bool
    """Whether to wait only a little longer than the slowest PMU has lately needed."""


class _Ring(NamedTuple):
    """The values that wait. An open slot takes the first free row, so that the rows in use stay in the CPU's cache."""

    row_of: Integers
    """For each slot, modulo the ring's length; or -1."""
    slots: Integers
    """For each row; or ``_NEVER`` if it is free."""
    values: Singles
    came: Flags
    flags: StateFlags
    """Of all of a PMU's values together, as ``is_present`` is."""
    is_present: Flags
    reached: Integers
    """For each column, the highest slot that it has come for."""

    def free(self, rows: Integers) -> None:
        self.row_of[self.slots[rows] % len(self.row_of)], self.slots[rows] = -1, _NEVER
        for array in self.came, self.flags, self.is_present:
            array[rows] = 0


class Regrouper:
    """Holds one stream's measurements in a ring of at most ``most_rows`` rows, and gives them out as batches.

    ``now`` is in nanoseconds, near the host's time, and never steps.
    """

    def __init__(self, columns: SignalColumns, wait: WaitRule, most_rows: int, released: int | None = None) -> None:
        self.columns = columns
        self.released = released
        """The last slot that went out."""
        rate, pmus, width = columns.config.rate, len(columns.devices), len(columns.pmu_of)
        self.lost = np.zeros((len(Loss), pmus), np.int64)
        """Values, by cause and PMU. Whoever reports them clears it."""
        self._rate = rate
        self._wait = wait
        self._half = min(math.ceil(max(CLOCK_TOLERANCE, 2 * wait.seconds) * per_second(rate)) + 4, most_rows // 2)
        self._longest_lag = min(math.ceil(wait.seconds * per_second(rate)), self._half)
        self._lags = [self._longest_lag, 0]  # in slots behind the front: in the last span, and in this one
        self._span_ends: int | None = None
        rows = 2 * self._half
        self._ring = _Ring(
            np.full(rows, -1),
            np.full(rows, _NEVER),
            np.zeros((rows, width), np.float32),
            np.zeros((rows, width), np.bool_),
            np.zeros((rows, pmus), np.uint32),
            np.zeros((rows, pmus), np.bool_),
            np.zeros(width, np.int64),
        )
        self._newest, self._heard = np.zeros(pmus, np.int64), np.full(pmus, _NEVER)
        self._silence = SECOND + round(2 * SECOND / per_second(rate))
        self._front = _NEVER
        self._deadlines: deque[tuple[int, int]] = deque(maxlen=rows)  # when, and up to which slot
        self._column_of: Lookup = lookup({}, {})
        self._first = _NEVER if released is None else released + 1
        self._start_at(self._first)

    def use(self, indexes: Mapping[bytes, int]) -> None:
        """Take a signal index cache."""
        self._column_of = lookup(self.columns.of_guid, indexes)

    def add(self, measurements: Measurements, now: int) -> Iterator[Batch]:
        for at in range(0, len(measurements.indexes), _AT_ONCE):
            some = measurements.rows(slice(at, at + _AT_ONCE))
            placed = np.empty(len(some.indexes), _PLACED)
            tables = self._column_of, self.columns.pmu_of, self._newest, self._heard, self.lost[Loss.OFF_GRID]
            if count := _place(some, frames_and_seconds(self._rate), now, placed, *tables):
                yield from self._add(placed[:count], now)
        usual_lag = max(self._lags) + math.ceil(_MARGIN * per_second(self._rate))
        yield from self._release(self._front - usual_lag - 1 if self._wait.adapts else _NEVER)

    def tick(self, now: int) -> Iterator[Batch]:
        """The slots whose wait has ended."""
        due = _NEVER
        while self._deadlines and self._deadlines[0][0] <= now:
            due = self._deadlines.popleft()[1]
        if due != _NEVER:
            yield from self._release(due)

    def flush(self) -> Iterator[Batch]:
        """All that has come for the slots up to the front, and for any whole ones after it."""
        return self._release(self._front)

    def _add(self, placed: Table, now: int) -> Iterator[Batch]:
        before, front = self._front, self._find_front(now)
        went_back = self._first == _NEVER or front < self._first - self._half
        placed = self._file(placed, before, now)
        if len(placed):
            slots, pmus = placed["slot"], self.columns.pmu_of[placed["column"]]
            is_in_step = (abs(self._newest[pmus] - front) < self._half) & (slots < front + self._half)
            is_kept = is_in_step & (went_back | (slots >= self._first))
            causes = np.where(is_in_step, Loss.LATE, Loss.WRONG_CLOCK)
            np.add.at(self.lost, (causes[~is_kept], pmus[~is_kept]), 1)
            placed = placed[is_kept]
        while len(placed):  # Most PMUs have left the ring, so it follows them.
            first = int(placed["slot"].min()) - self._half
            yield from self._release(before if went_back else first - 1)
            if went_back:
                self._start_at(first)
            self._first, went_back = max(self._first, first), False
            placed = self._file(placed, _NEVER, now)
        if front != before or not self._deadlines:
            while self._deadlines and self._deadlines[-1][1] > front:
                self._deadlines.pop()
            self._deadlines.append((now + round(self._wait.seconds * SECOND), front))
        self._front = front

    def _start_at(self, first: int) -> None:
        """Let the ring begin at this slot, with nothing held, and every signal awaited."""
        self._first, self._awaited_from = first, _NEVER
        self._ring.free(np.flatnonzero(self._ring.slots != _NEVER))
        self._ring.reached[:] = np.where(self.columns.is_subscribed, _NEVER, _NEVER - 1)

    def _find_front(self, now: int) -> int:
        """Of two in the middle, it is the one nearer the host's time."""
        live = np.sort(self._newest[self._heard > now - self._silence])
        host = slot_at(now, self._rate)
        return min(int(live[len(live) // 2]), int(live[(len(live) - 1) // 2]), key=lambda slot: abs(slot - host))

    def _file(self, placed: Table, front: int, now: int) -> Table:
        """Returns those that are outside the ring."""
        left, lag = _file(placed, self._ring, self.columns.pmu_of, self._first, front, self._longest_lag)
        self._span_ends = self._span_ends or now + _MEMORY
        if now > self._span_ends:
            self._lags, self._span_ends = [self._lags[1], 0], now + _MEMORY
        self._lags[1] = max(self._lags[1], lag)
        return placed[:left]

    def _release(self, due: int) -> Iterator[Batch]:
        """In order: the slots up to ``due``, and those that are whole."""
        ring = self._ring
        rows = np.flatnonzero(ring.slots != _NEVER)
        rows, count = rows[ring.slots[rows].argsort()], 0
        for row, slot in zip(rows.tolist(), ring.slots[rows].tolist(), strict=True):
            # A signal is awaited if it came for the last slot that went out, or for a later one.
            if slot > due and ((ring.reached >= self._awaited_from) & ~ring.came[row]).any():
                break
            self._awaited_from, count = slot, count + 1
        ready, most = rows[:count], max(_CELLS_IN_A_BATCH // len(ring.reached), 1)
        for rows in (ready[at : at + most] for at in range(0, count, most)):
            slots, values = ring.slots[rows], np.where(ring.came[rows], ring.values[rows], np.float32("nan"))
            batch = self.columns.batch(slots, values, ring.flags[rows], ring.is_present[rows])
            ring.free(rows)
            self.released = int(slots[-1])
            self._first = self.released + 1
            yield batch


@kernel
def _place(
    measurements: Measurements,
    rate: tuple[int, int],
    now: int,
    placed: Table,
    column_of: Lookup,
    pmu_of: NDArray[np.int32],
    newest: Integers,
    heard: Integers,
    off_grid: Integers,
) -> int:
    """Find the column and the slot of each measurement of this stream. Returns how many there are."""
    frames, span = rate[0], rate[1] * TICKS_PER_SECOND
    count, last, slot = 0, -1, _NEVER
    for at in range(len(measurements.indexes)):
        index, ticks = measurements.indexes[at], measurements.ticks[at] & TICKS_MASK
        if not 0 <= index < len(column_of) or column_of[index] < 0:
            continue
        if ticks != last:
            spans, rest = divmod(ticks - UNIX_EPOCH, span)
            within = (rest * frames + span // 2) // span
            is_on_grid = abs(rest * frames - within * span) <= min(GRID_TOLERANCE * frames, span // 4)
            last, slot = ticks, spans * frames + within if is_on_grid and 0 <= spans * rate[1] < 2**32 - 1 else _NEVER
        column = column_of[index]
        pmu = pmu_of[column]
        if slot == _NEVER:
            off_grid[pmu] += 1
            continue
        newest[pmu], heard[pmu] = slot, now
        entry = placed[count]
        entry["slot"], entry["column"] = slot, column
        entry["flags"], entry["value"] = measurements.flags[at], measurements.values[at]
        count += 1
    return count


@kernel
def _file(
    placed: Table, ring: _Ring, pmu_of: NDArray[np.int32], first: int, front: int, longest_lag: int
) -> tuple[int, int]:
    """Put each in the ring, or else at the start of ``placed``. The first value for a cell stands.

    Returns how many are left, and how far the slowest of those that are worth waiting for was behind the front.
    """
    left, lag, last, row = 0, 0, _NEVER, np.uint64(0)
    for at in range(len(placed)):
        entry = placed[at]
        slot, column = entry["slot"], np.uint64(entry["column"])
        if 0 < front - slot <= longest_lag:
            lag = max(lag, front - slot)
        if not first <= slot < first + len(ring.slots):
            if front - longest_lag <= slot < first:  # It would have been in time, so it is awaited again.
                ring.reached[column] = max(ring.reached[column], first - 1)
            placed[left] = entry
            left += 1
            continue
        if slot != last:
            last, row = slot, np.uint64(_row_for(ring, slot))
        if not ring.came[row, column]:
            ring.came[row, column], ring.values[row, column] = True, entry["value"]
            ring.reached[column] = max(ring.reached[column], slot)
            if not math.isnan(entry["value"]):  # NaN is absent already, and its flags need not spoil the rest.
                pmu = np.uint64(pmu_of[column])
                ring.flags[row, pmu] |= entry["flags"]
                ring.is_present[row, pmu] = True
    return left, lag


@inline
def _row_for(ring: _Ring, slot: int) -> int:
    """Only slots within the ring are open, so a row is always free."""
    place = slot % len(ring.row_of)
    if ring.row_of[place] < 0:
        row = 0
        while ring.slots[row] != _NEVER:
            row += 1
        ring.row_of[place], ring.slots[row] = row, slot
    return int(ring.row_of[place])
