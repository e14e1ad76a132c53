"""A PMU export in delimited text, as signals. It may have a row for each instant, or for each PMU at each."""

from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdc.analyses.modes import columns as c
from pdc.analyses.modes import signals as s
from pdc.analyses.modes import stamps
from pdc.analyses.modes.columns import Column
from pdc.analyses.modes.quantities import channels_of
from protocol.c37118.slots import SECOND
from protocol.c37118.status import DATA_ERROR
from protocol.errors import InputError
from protocol.formats.sheet import NO_TIME, Sheet
from protocol.kernels import Doubles, Integers
from protocol.text import plural, told_apart

_DAY = 86400 * SECOND
_WHO = ("station", "pmu", "id", "idcode", "pmu id", "termid", "device", "stream")
_MEASURED = s.POWER, s.FREQUENCY, s.VOLTAGE, s.ANGLE, s.CURRENT, s.CURRENT_ANGLE
_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}


class _Clock(NamedTuple):
    seconds: Doubles
    """Each row's, from the earliest. NaN if it has none."""
    origin: float = 0.0
    date: int | None = None


def read_table(
    path: Path,
    rate: float | None = None,
    angles: str | None = None,
    encoding: str | None = None,
    dates: str | None = None,
    report: Callable[[float], None] = lambda done: None,
) -> s.Signals:
    sheet = Sheet(path, encoding, dates)
    # Only the steps between stamps matter, so within one day it makes no difference which number is the month.
    unsure = not dates and _has_doubtful_dates(sheet)
    sheet = Sheet(path, encoding, "dmy") if unsure else sheet
    columns = c.describe(_headers(sheet), len(sheet.kinds))
    # A column that is named as a measurement must be read or refused, whatever it seems to hold.
    numeric = [
        i
        for i, kind in enumerate(sheet.kinds)
        if kind in ("number", "empty") or (kind == "text" and columns[i].kind in _MEASURED)
    ]
    dated = [i for i, kind in enumerate(sheet.kinds) if kind == "time"]
    who = [i for word in _WHO for i, column in enumerate(columns) if column.name.lower().replace("_", " ") == word]
    if "number" not in sheet.kinds:
        raise InputError(f"{path} has no rows of numbers")
    numbers, times, codes = [], [], []
    pmus: dict[tuple[str, ...], int] = {}
    for chunk in sheet.chunks():
        numbers.append(np.stack([chunk.numbers(i) for i in numeric], axis=1))
        times.append(np.array([chunk.times(i) for i in dated], np.int64).reshape(len(dated), len(chunk.lines)))
        codes += [pmus.setdefault(key, len(pmus)) for key in zip(*(chunk.columns[i] for i in who), strict=True)]
        s.check_size(len(numbers) * len(numbers[0]), len(numeric))
        report(sheet.done)
    values = np.concatenate(numbers) if numbers else np.zeros((0, 0))
    if len(values) < 2:
        raise InputError(f"{path} has {plural(len(values), 'row')} of data")
    kept = [columns[i]._replace(kind=s.FLAG) if i in who else columns[i] for i in numeric]
    try:
        clock = _dated(np.concatenate(times, axis=1)) if dated else _counted(kept, values, rate)
        if unsure and clock.date and clock.date % _DAY + np.nanmax(clock.seconds) * SECOND >= _DAY:
            raise InputError("its dates may have the day or the month first; give --dates dmy or --dates mdy")
        clock = clock._replace(date=None) if unsure else clock
        return _arranged(kept, values, clock, (list(pmus), np.array(codes)), rate, angles, list(sheet.notes))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _headers(sheet: Sheet) -> list[list[str]]:
    """With the row above, if it names groups of like columns in merged cells. It is too empty to pass for a header."""
    width = len(sheet.kinds)
    above = (sheet.titles[-1] + [""] * width)[:width] if sheet.titles else []
    is_grouping = len(set(sheet.names)) < width and sum(map(bool, above[1:])) > 1
    return [above] * is_grouping + sheet.headers


def _has_doubtful_dates(sheet: Sheet) -> bool:
    for line, cells in islice(sheet.rows(), 1):
        for column in (i for i, kind in enumerate(sheet.kinds) if kind == "time"):
            try:
                sheet.time(cells[column], line, column)
            except InputError:
                return True
    return False


def _dated(times: Integers) -> _Clock:
    """From columns of dates and times of day, which may be separate."""
    known = (times != NO_TIME).all(axis=0)
    if not known.any():
        raise InputError("no row has a time stamp")
    times = times[:, known]
    finest = max(times, key=lambda column: len(np.unique(column)))
    if finest.max() < 2 * _DAY and finest.min() >= -_DAY:
        days = [column for column in times if column.min() >= _DAY and not (column % _DAY).any()]
        turn = 3600 * SECOND if finest.max() < 3600 * SECOND else _DAY  # A spreadsheet may keep only minutes.
        wraps = np.cumsum(np.diff(finest, prepend=finest[0]) < -0.9 * turn)
        finest = finest + (days[0] if days else turn * wraps)
    seconds = np.full(len(known), np.nan)
    seconds[known] = (finest - finest.min()) / SECOND
    return _Clock(seconds, date=int(finest.min()) if finest.min() > 2 * _DAY else None)


def _counted(columns: list[Column], values: Doubles, rate: float | None) -> _Clock:
    """From a column of numbers that is named as time or rises as time does, or else from the rate alone."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(values, axis=0)
    named = [i for i, column in enumerate(columns) if column.kind == c.TIME]
    steady = [i for i, column in enumerate(columns) if column.kind in (s.OTHER, c.INDEX) and _is_steady(steps[:, i])]
    counters = [i for i in steady + named if _usual(steps[:, i]) == 1 and not np.nansum(values[:, i] % 1)]
    for i in steady:
        columns[i] = columns[i]._replace(kind=c.INDEX)
    clocks = [i for i in named + steady if np.nansum(abs(steps[:, i])) and not (i in counters and i in steady)]
    clocks = [i for i in clocks if not (rate and i in counters and _is_steady(steps[:, i]))]
    if not clocks:
        if not rate:
            raise InputError("it has no column of time; give its samples per second with --rate")
        count = values[:, counters[0]] if counters else np.arange(len(values))
        return _Clock((count - np.nanmin(count)) / stamps.check_rate(rate))
    i = max(clocks, key=lambda i: (i in named, len(np.unique(values[:, i]))))
    first, step = float(np.nanmin(values[:, i])), _usual(steps[:, i])
    if columns[i].unit in _PER_SECOND:
        per_second = _PER_SECOND[columns[i].unit]
    elif 2e4 < first < 1e6 and step < 2e-5:
        return _Clock((values[:, i] - first) * 86400)  # days, as spreadsheets and MATLAB count
    elif 6e17 < first < 7e17:
        return _Clock((values[:, i] - first) / 1e7)  # the ticks of .NET
    else:
        per_second = next(size for size in (1, 1e3, 1e6, 1e9, first) if first / size < 1e11)
    seconds = (values[:, i] - first) / per_second
    first /= per_second
    return _Clock(seconds, date=round(first * 1e6) * 1000) if 1e8 < first < 9e9 else _Clock(seconds, first)


def _usual(steps: Doubles) -> float:
    moving = abs(steps[abs(steps) > 0])
    return float(np.median(moving)) if len(moving) else 0.0


def _is_steady(steps: Doubles) -> bool:
    usual = _usual(steps)
    return bool(usual and not (steps <= 0).any() and (abs(steps / usual - 1) < 0.07).mean() > 0.8)


def _arranged(
    columns: list[Column],
    values: Doubles,
    clock: _Clock,
    who: tuple[list[tuple[str, ...]], Integers],
    rate: float | None,
    angles: str | None,
    notes: list[str],
) -> s.Signals:
    pmus, codes = who
    order = np.argsort(clock.seconds, kind="stable")[: np.isfinite(clock.seconds).sum()]
    if len(order) < len(values):
        notes.append(f"{plural(len(values) - len(order), 'row')} with no time left out")
    seconds = clock.seconds[order]
    repeats = np.diff(seconds) == 0
    if len(pmus) < 2 or not repeats.any():
        pmus, codes = [()], np.zeros(len(values), np.int64)
    if (np.diff(clock.seconds[codes == 0]) < 0).sum() in range(1, (codes == 0).sum() // 2):
        notes.append("the rows were not in order of time, and were sorted")
    _mask_errors(columns, values)
    copies = repeats & np.isclose(values[order[1:]], values[order[:-1]], 0, 0, equal_nan=True).all(axis=1)
    coarse = len(pmus) == 1 and repeats.mean() > 0.3 and copies.sum() < 0.9 * repeats.sum()
    grid = (stamps.in_sequence if coarse else stamps.on_grid)(seconds, rate)
    slots, rows = np.unique(grid.slots, return_inverse=True)
    s.check_size(len(slots), len(pmus) * len(columns))
    if repeated := len(order) - len(np.unique(rows * len(pmus) + codes[order])):
        notes.append(f"{plural(repeated, 'row')} left out for repeating a time stamp")
    table = np.full((len(slots), len(pmus), len(columns)), np.nan)
    table[rows[::-1], codes[order][::-1]] = values[order[::-1]]
    if len(pmus) > 1:
        labels = told_apart(key[0] for key in pmus)
        columns = [
            column._replace(name=f"{label} {column.name}", owner=(label, *column.owner))
            for label in labels
            for column in columns
        ]
    channels, table = channels_of(columns, table.reshape(len(slots), -1), angles, notes)
    return s.Signals(channels, table, slots, grid.rate, clock.origin, clock.date, notes)


def _mask_errors(columns: list[Column], values: Doubles) -> None:
    """A STAT word that reports an error makes its PMU's values missing."""
    words = [i for i, column in enumerate(columns) if column.kind == c.STAT]
    owned: dict[tuple[str, ...], list[int]] = {}
    for i, column in enumerate(columns):
        if column.kind != c.STAT:
            owned.setdefault(column.owner if len(words) > 1 else (), []).append(i)
    for i in words:
        bad = np.nan_to_num(values[:, i]).clip(0, 0xFFFF).astype(np.int64) & DATA_ERROR != 0
        values[np.ix_(bad, owned.get(columns[i].owner if len(words) > 1 else (), []))] = np.nan
