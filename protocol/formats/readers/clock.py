"""Which columns of a table tell the time, and in what unit. It is decided from the first rows. No I/O."""

from contextlib import suppress
from datetime import date

import numpy as np

from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.formats.readers import columns as c
from protocol.formats.readers.columns import Column
from protocol.formats.readers.stamps import check_rate
from protocol.formats.sheet import NO_TIME
from protocol.kernels import Doubles, Integers

DAY = 86400 * SECOND
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_LATEST = 4.4e9  # seconds; two such times still add up within 64 bits of nanoseconds
_SPREADSHEET_1970 = 25569  # days
_SLOWEST = 4
"""Bare numbers that step by this much are as likely milliseconds as seconds."""


class Clock:
    """Gives each row its time in nanoseconds, or ``NO_TIME``. It must be shown the rows in the file's order."""

    is_dated = False
    """Whether the file states its dates."""
    is_elapsed = False
    """Whether its times are the file's own seconds."""

    def times(self, values: Doubles, stamps: Integers) -> Integers:
        """``values`` has a column for each column of numbers, and ``stamps`` one for each of dates or times of day."""
        raise NotImplementedError


class DatedClock(Clock):
    """From columns of dates and times of day, which may be separate."""

    def __init__(self, stamps: Integers) -> None:
        known = stamps[(stamps != NO_TIME).all(axis=1)].T
        if not known.size:
            raise InputError("no row has a time stamp")
        self._finest = max(range(len(known)), key=lambda i: len(np.unique(known[i])))
        finest, self._days, self._turn = known[self._finest], None, 0
        self._last, self._wraps = int(finest[0]), 0
        if finest.max() < 2 * DAY and finest.min() >= -DAY:
            self._days = next((i for i, own in enumerate(known) if own.min() >= DAY and not (own % DAY).any()), None)
            # A spreadsheet may keep only minutes.
            self._turn = 3600 * SECOND if finest.max() < 3600 * SECOND else DAY
        self.is_dated = self._days is not None or bool(finest.min() > 2 * DAY)

    def times(self, values: Doubles, stamps: Integers) -> Integers:
        known = (stamps != NO_TIME).all(axis=1)
        own, times = stamps[known, self._finest], np.full(len(stamps), NO_TIME)
        if self._days is not None:
            own = own + stamps[known, self._days]
        elif self._turn and len(own):
            self._turn = DAY if own.max() >= 3600 * SECOND else self._turn
            wraps = self._wraps + np.cumsum(np.diff(own, prepend=self._last) < -0.9 * self._turn)
            self._last, self._wraps = int(own[-1]), int(wraps[-1])
            own = own + self._turn * np.minimum(wraps, 10_000)
        times[known] = own
        return times


def numbered_days(numbers: Doubles) -> Integers:
    """The midnights of dates that are numbers: a spreadsheet's 45730, or 20250314. Any other is ``NO_TIME``."""
    days, places = np.unique(np.floor(numbers), return_inverse=True)
    return np.array([_midnight(day) for day in days], np.int64)[places]


def _midnight(day: float) -> int:
    if _SPREADSHEET_1970 < day < 7e4:
        return (int(day) - _SPREADSHEET_1970) * DAY
    with suppress(ValueError):
        if 1970e4 < day < 2200e4:
            return (date.fromisoformat(f"{day:.0f}") - date(1970, 1, 1)).days * DAY
    return NO_TIME


class CountedClock(Clock):
    """From a column of numbers, or with none from the rows' own count. ``zero`` is the number at the time ``start``."""

    def __init__(self, column: int | None, per_second: float, zero: float = 0.0, start: float = 0.0) -> None:
        if not abs(start) < _LATEST:
            raise InputError(f"its first time, {zero:g}, is not in any unit that is known")
        self.column, self._per_second, self._zero = column, per_second, zero
        self._start, self._rows = round(start * 1e6) * 1000, 0

    def times(self, values: Doubles, stamps: Integers) -> Integers:
        counts = self._rows + np.arange(len(values)) if self.column is None else values[:, self.column]
        self._rows += len(values)
        with np.errstate(over="ignore", invalid="ignore"):
            seconds = (counts - self._zero) / self._per_second
            known = abs(seconds) < _LATEST
        return np.where(known, self._start + np.rint(np.where(known, seconds, 0) * SECOND).astype(np.int64), NO_TIME)


def counted_clock(columns: list[Column], values: Doubles, rate: float | None) -> CountedClock:
    """From a column that is named as time or rises as time does, or else from the rate alone.

    Columns that merely count are marked as such in ``columns``.
    """
    steps = np.diff(values, axis=0)
    named = [i for i, column in enumerate(columns) if column.kind == c.TIME]
    free = [i for i, column in enumerate(columns) if column.kind in (c.OTHER, c.INDEX) and not column.role]
    steady = [i for i in free if _is_steady(steps[:, i])]
    counters = [i for i in steady + named if _usual(steps[:, i]) == 1 and not np.nansum(values[:, i] % 1)]
    for i in steady:
        columns[i] = columns[i]._replace(kind=c.INDEX)
    clocks = [i for i in named + steady if np.nansum(abs(steps[:, i])) and not (i in counters and i in steady)]
    clocks = [i for i in clocks if not (rate and i in counters and _is_steady(steps[:, i]))]
    if not clocks:
        if not rate:
            raise InputError("it has no column of time; give its samples per second with --rate")
        if not counters:
            return CountedClock(None, check_rate(rate))
        return CountedClock(counters[0], check_rate(rate), float(np.nanmin(values[:, counters[0]])))
    i = max(clocks, key=lambda i: (i in named, len(np.unique(values[:, i]))))
    first, step, unit = float(np.nanmin(values[:, i])), _usual(np.diff(np.unique(values[:, i]))), columns[i].unit
    if unit in ("ms", "us", "ns"):
        per_second = _PER_SECOND[unit]
    elif 2e4 < first < 1e6 and step < 2e-5:  # days, as spreadsheets count from 1899 and MATLAB from the year 0
        days = first - (_SPREADSHEET_1970 if first < 7e4 else 719529)
        return CountedClock(i, 1 / 86400, first, days * 86400 % _LATEST)
    elif 6e17 < first < 7e17:  # the ticks of .NET, from the year 1
        return CountedClock(i, 1e7, first, first / 1e7 - 62_135_596_800)
    elif first < 1e8 and unit != "s" and step >= _SLOWEST:
        per_second = _unit_by_rate(columns[i].name, step, rate)
    else:
        per_second = next(size for size in (*_PER_SECOND.values(), first) if first / size < 1e11)
    start = first / per_second
    clock = CountedClock(i, per_second, first, start if abs(start) < _LATEST else 0)
    clock.is_dated = 1e8 < start < _LATEST
    clock.is_elapsed = not clock.is_dated
    return clock


def _unit_by_rate(name: str, step: float, rate: float | None) -> float:
    if not rate:
        raise InputError(
            f"its times step by {step:g}, which may be seconds, milliseconds or microseconds; give --rate, "
            f"or name the unit in the header, as in {f'{name:.40} (ms)'!r}"
        )
    return min(_PER_SECOND.values(), key=lambda size: abs(np.log(step * rate / size)))


def _usual(steps: Doubles) -> float:
    moving = abs(steps[abs(steps) > 0])
    return float(np.median(moving)) if len(moving) else 0.0


def _is_steady(steps: Doubles) -> bool:
    usual = _usual(steps)
    return bool(usual and not (steps <= 0).any() and (abs(steps / usual - 1) < 0.07).mean() > 0.8)
