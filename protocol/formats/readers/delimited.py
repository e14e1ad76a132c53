"""A table of phasors in delimited text. It may have a row for each instant, or for each PMU or signal at each.

The text is parsed once, into a spool. Other tables are first written out as text, so that all are understood alike.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.formats.readers import columns as c
from protocol.formats.readers import keys, own_names, stamps
from protocol.formats.readers.base import Hints, Report
from protocol.formats.readers.clock import DatedClock, counted_clock, numbered_days
from protocol.formats.readers.columns import Column
from protocol.formats.readers.leaps import LeapSeconds
from protocol.formats.readers.series import Pivot
from protocol.formats.readers.spool import Spool
from protocol.formats.readers.tabular import BLOCK_VALUES, Tabular
from protocol.formats.sheet import NO_TIME, Chunk, Sheet
from protocol.kernels import Doubles, Integers
from protocol.text import composed, plural

MAX_WORDS = 2**17
"""Distinct cells in a column of text. One with more cannot say whose a row is."""
_SAMPLE_VALUES = 2**19
_DATE_NAME = re.compile(r"(?i)(utc\W*)?(date|datum|fecha|day)\W*(utc\W*)?")
_TRUTH = {"true": 1.0, "false": 0.0}


class DelimitedFile(Tabular):
    description = "a table"

    def __init__(self, path: Path, hints: Hints, report: Report) -> None:
        super().__init__(path, hints, report)
        try:
            self._read(self._text())
        except BaseException:
            self.close()
            raise

    def _text(self) -> Path:
        """Where the table is, as text."""
        return self.path

    def _rank(self, column: Column) -> int:
        return 0

    def blocks(self) -> Iterator[tuple[Integers, Doubles]]:
        return self._leaps.in_utc(self._pivot.blocks(self.note))

    def _read(self, text: Path) -> None:
        encoding, dates = self.hints.encoding, self.hints.dates
        sheet = Sheet(self.path, encoding, dates, stored=text)
        self.has_doubtful_dates = not dates and _has_doubtful_dates(sheet)
        sheet = Sheet(self.path, encoding, "dmy", stored=text) if self.has_doubtful_dates else sheet
        if "number" not in sheet.kinds:
            raise InputError(f"{self.path} has no rows of numbers")
        cells = _Cells(sheet, self._describe(sheet))
        self._spool = self.enter_context(closing(Spool(len(cells.columns))))
        untimed = self._fill(sheet, cells)
        self.notes[:0] = sheet.notes
        if untimed:
            self.note(f"{plural(untimed, 'row')} with no time left out")
        try:
            if not self._spool.pages:
                raise InputError("no row has a time stamp")
            self.earliest = min(page.first for page in self._spool.pages)
            self._leaps = LeapSeconds(self._spool, cells.columns)
            found = self._find_keys(cells)
            self._pivot = Pivot(self._spool, cells.columns, cells.texts(), found, self.note, self._rank)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        self.columns, self.left_out = self._pivot.columns, self._pivot.left_out

    def _describe(self, sheet: Sheet) -> list[Column]:
        if own_names.is_wide(sheet.names):
            self.states_pmus = True
            return own_names.wide_columns(sheet.names)
        if own_names.is_long(sheet.names):
            return own_names.long_columns(sheet.names)
        return c.describe(_headers(sheet), len(sheet.kinds))

    def _fill(self, sheet: Sheet, cells: "_Cells") -> int:
        """Returns the count of rows with no time."""
        parsed, sample, size = map(cells.parse, sheet.chunks()), [], 0
        while size < _SAMPLE_VALUES and (chunk := next(parsed, None)):
            sample.append(chunk)
            size += chunk[0].size
        if not sample:
            raise InputError(f"{self.path} has 0 rows of data")
        values, dated = (np.concatenate(each) for each in zip(*sample, strict=True))
        try:
            if dated.shape[1]:
                self.clock = DatedClock(dated)
            else:
                values[:, list(cells.words)] = np.nan  # Codes rise as a counter does.
                self.clock = clock = counted_clock(cells.columns, values, self.hints.rate)
                if clock.column is not None:
                    cells.columns[clock.column] = cells.columns[clock.column]._replace(role=c.Role.NONE, kind=c.TIME)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        untimed = 0
        for values, dated in chain(sample, parsed):
            times = self.clock.times(values, dated)
            known = times != NO_TIME
            self._spool.add(times[known], values[known])
            untimed += len(times) - int(known.sum())
            self.report(sheet.done)
        return untimed

    def _find_keys(self, cells: "_Cells") -> list[int]:
        """Rows of one time are of different PMUs or signals, or copies, or else their stamps are too coarse."""
        spool, columns, worded = self._spool, cells.columns, list(cells.words)
        rows = max(BLOCK_VALUES // 4 // spool.width, 64)
        stretches = spool.stretches(rows, rows)
        repeating = (each for each in stretches if (np.diff(each[0]) == 0).sum() > 0.1 * len(each[0]))
        times, values = next(repeating, (None, None))
        if times is None or values is None:
            return keys.lone_keys(columns, worded)
        found = keys.find_keys(columns, worded, times, values)
        same = np.diff(times) == 0
        copies = same & np.isclose(values[1:], values[:-1], 0, 0, equal_nan=True).all(axis=1)
        is_one = len(np.unique(np.nan_to_num(values[:, found]), axis=0)) == 1 if found else True
        if is_one and same.mean() > 0.3 and copies.sum() < 0.9 * same.sum():
            if not self.hints.rate and keys.are_interleaved(times, values):
                raise InputError(
                    "its rows of one time seem to be different signals, but no column says which; export it with "
                    "their names, or give --rate if they are one signal with rounded stamps"
                )
            self._put_in_sequence(stamps.sequence_rate((times - times[0]) / SECOND, self.hints.rate))
        return found

    def _put_in_sequence(self, rate: float) -> None:
        """Coarse stamps can only confirm that no row is missing, and show where a second begins."""
        spool, row, last = self._spool, 0, self.earliest
        least, most, finest = np.inf, -np.inf, np.inf
        for page in spool.pages:
            times = spool.times(page)
            steps = np.diff(times, prepend=last)
            if len(changes := np.flatnonzero(steps)):
                starts = (times[changes] - self.earliest) / SECOND * rate - (row + changes)
                least, most = min(least, starts.min()), max(most, starts.max())
                finest = min(finest, abs(steps[changes]).min() / SECOND)
            row, last = row + len(times), int(times[-1])
        if most - least > 1.5:
            raise InputError(
                f"its time stamps are rounded to {finest:.3g} s and rows are missing, "
                "so the rest cannot be placed; export it with the fractions of a second"
            )
        row = round(most) if np.isfinite(most) else 0
        for number, page in enumerate(spool.pages):
            spool.retime(number, self.earliest + np.rint((row + np.arange(page.rows)) / rate * SECOND).astype(np.int64))
            row += page.rows


class _Cells:
    """Makes numbers of a sheet's cells: a code for each word, and 0 or 1 for false or true."""

    def __init__(self, sheet: Sheet, described: list[Column]) -> None:
        self._dated = [i for i, kind in enumerate(sheet.kinds) if kind == "time" and not _is_station(described[i])]
        self._days = _columns_of_days(sheet) if self._dated else []
        self._places = [i for i in range(len(described)) if i not in self._dated + self._days]
        self.columns = [described[i] for i in self._places]
        self.words: dict[int, dict[str, int]] = {}
        self._unproven: set[int] = set()
        first_rows = [cells for _, cells in islice(sheet.rows(), 50)] if "text" in sheet.kinds else []
        for at, (i, column) in enumerate(zip(self._places, self.columns, strict=True)):
            is_text, seen = sheet.kinds[i] == "text", {cells[i].lower() for cells in first_rows} - {""}
            unit = _first_unit(cells[i] for cells in first_rows) if is_text else ""
            is_measured = column.kind in c.MEASURED or (column.kind == c.ROCOF and unit)
            if is_text and seen and seen <= _TRUTH.keys() and not _is_station(column):
                self.columns[at] = column._replace(kind=c.BIT)
            # A column that is named as a measurement must be read or refused, whatever it seems to hold.
            elif _is_station(column) or (is_text and not is_measured):
                self.words[at] = {}
            elif sheet.kinds[i] == "empty" and column.kind == c.OTHER and not column.role:
                self._unproven.add(at)
            elif unit and not column.unit:
                named = c.named(column.name, unit)
                self.columns[at] = column._replace(unit=unit, kind=named.kind, phase=named.phase)

    def parse(self, chunk: Chunk) -> tuple[Doubles, Integers]:
        values = np.stack([self._numbers(chunk, at, i) for at, i in enumerate(self._places)], axis=1)
        values[~(abs(values) < c.LARGEST)] = np.nan
        dated = [chunk.times(i) for i in self._dated] + [numbered_days(chunk.numbers(i)) for i in self._days]
        return values, np.array(dated, np.int64).reshape(-1, len(chunk.lines)).T

    def texts(self) -> dict[int, list[str]]:
        """For each column of words, the word of each code."""
        return {at: list(words) for at, words in self.words.items()}

    def _numbers(self, chunk: Chunk, at: int, i: int) -> Doubles:
        if (words := self.words.get(at)) is not None:
            cells = map(composed, chunk.columns[i])
            if len(words) > MAX_WORDS:
                return np.array([words.get(cell, -1) for cell in cells], float)
            return np.array([words.setdefault(cell, len(words)) for cell in cells], float)
        if self.columns[at].kind == c.BIT:
            return np.array([_TRUTH.get(cell.lower(), np.nan) for cell in chunk.columns[i]])
        try:
            numbers = chunk.numbers(i)
        except InputError:
            if unit := self.columns[at].unit:  # It may be typed beside each number. Any other unit is refused.
                return chunk.edited(i, partial(_without_unit, unit)).numbers(i)
            if at not in self._unproven:
                raise
            self.words[at] = {}  # a column for remarks, which had none in the first rows
            return self._numbers(chunk, at, i)
        if at in self._unproven and not np.isnan(numbers).all():
            self._unproven.remove(at)
        return numbers


def _columns_of_days(sheet: Sheet) -> list[int]:
    """Those that are named as dates and hold them as numbers, as a spreadsheet does when a cell loses its format."""
    named = [i for i, name in enumerate(sheet.names) if sheet.kinds[i] == "number" and _DATE_NAME.fullmatch(name)]
    first = next(sheet.chunks(), None) if named else None
    return [i for i in named if first and numbered_days(first.numbers(i))[0] != NO_TIME]


def _first_unit(cells: Iterable[str]) -> str:
    return next((unit for _, unit in map(c.split_unit, cells) if unit), "")


def _without_unit(unit: str, cell: str) -> str:
    number, own = c.split_unit(cell)
    return number if own == unit else cell


def _is_station(column: Column) -> bool:
    return keys.plain(column) == "station"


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
