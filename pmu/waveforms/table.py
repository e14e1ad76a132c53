"""Samples in delimited text, from an oscilloscope, a spreadsheet or a simulation.

Time is the column of dates or the one named so, or else the first.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pmu.waveforms.base import Block, Recording
from pmu.waveforms.channels import base_unit, distinct, recognise, unit_notes
from pmu.waveforms.timeline import timed_blocks
from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.formats.sheet import NO_TIME, Chunk, Sheet
from protocol.formats.sheet_cells import kind_of, parse_number
from protocol.formats.sheet_layout import is_unit_row
from protocol.kernels import Doubles, Integers

_UNIT_IN_NAME = re.compile(r"(.*?)\s*(?:[(\[]\s*(\w{1,12})\s*[)\]]|(?: ?/ ?| in )([kmuµμn]?[VAs]|sec))")
_TIME_UNIT = re.compile(r"(?:^|[^a-z])(m|milli|u|µ|μ|micro|n|nano)(?:s|secs?|seconds?)$", re.IGNORECASE)
_TIME_SCALES = {"m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
_TIME_NAME = re.compile(r"(time(stamp)?|zeit|temps|tempo|tiempo|sec(ond)?s?)($|[^a-z])|t(_[mun]?s)?$", re.IGNORECASE)
_INDEX_NAME = re.compile(r"|#|n|no\.?|nr\.?|x|index|row|samples?|sample[ _](no\.?|number|index)", re.IGNORECASE)
_DAY = 86400 * SECOND


class TableRecording(Recording):
    """With a ``sample_rate``, the table needs no time column, and one that it has gives only the start."""

    def __init__(
        self, path: Path, values: str, encoding: str | None, dates: str | None, sample_rate: float | None
    ) -> None:
        self._sheet = sheet = Sheet(path, encoding, dates)
        self._rate = sample_rate
        labels = [self._label(column) for column in range(len(sheet.names))]
        columns = [n for n, kind in enumerate(sheet.kinds) if kind in ("number", "time")]
        if not columns:
            raise InputError(f"{path} has no rows of numbers")
        self._start, self._step = 0.0, self._scope_setting("increment")
        self._time, self._clock = self._time_columns(columns, labels)
        if self._time is not None:
            name, unit = labels[self._time]
            prefix = _TIME_UNIT.search(unit) or _TIME_UNIT.search(name)
            if self._step:
                self._start = self._scope_setting("start") or 0.0
            elif prefix:
                self._step = _TIME_SCALES.get(prefix[1].lower(), 1e-6)
        others = [n for n in columns if n != self._time and sheet.kinds[n] == "number"]
        timelike = [n for n in others if _TIME_NAME.match(labels[n][0]) or _INDEX_NAME.fullmatch(labels[n][0])]
        self._columns = [n for n in others if n not in timelike] or others
        if not self._columns:
            raise InputError(f"{path} has only one column of numbers; if it holds samples, give --sample-rate")
        units = [(labels[n][1], 1.0) if values == "stored" else base_unit(labels[n][1]) for n in self._columns]
        self._factors = np.array([[factor] for _, factor in units])
        channels = [recognise(labels[n][0], unit) for n, (unit, _) in zip(self._columns, units, strict=True)]
        super().__init__(path, "delimited text", distinct(channels))
        self.notes = sheet.notes
        if values != "stored":
            self.notes += unit_notes(channels)
        for n, kind in enumerate(sheet.kinds):
            if n > columns[0] and kind == "text":
                self.note(f"column {sheet.names[n] or n + 1!r:.60} holds text, and was left out")

    def blocks(self) -> Iterator[Block]:
        if not self._rate:
            yield from timed_blocks(self._timed(), self.path)
            return
        count = second = fraction = 0
        for chunk in self._sheet.chunks():
            if not count and self._time is not None and not _INDEX_NAME.fullmatch(self._sheet.names[self._time]):
                second, fraction = divmod(max(int(self._times(chunk)[0]), 0), SECOND)
            times = fraction / SECOND + (count + np.arange(len(chunk.lines))) / self._rate
            yield Block(second, times, self._samples(chunk), self._rate, count > 0)
            count += len(times)

    def _label(self, column: int) -> tuple[str, str]:
        """A column's name and unit."""
        name = self._sheet.names[column]
        unit = next((cells[column] for cells in self._sheet.headers[1:] if is_unit_row(cells)), "").strip("()[]")
        if (match := _UNIT_IN_NAME.fullmatch(name[:200])) and match[1]:
            stated = match[2] or match[3]
            if is_unit_row([stated]):
                return match[1], stated
        return name, unit

    def _scope_setting(self, name: str) -> float | None:
        """Some oscilloscopes number the rows, and put the start and the increment in the header."""
        names = [cell.lower() for cell in self._sheet.names]
        if name in names and len(self._sheet.headers) > 1:
            cell = self._sheet.headers[1][names.index(name)]
            if kind_of(cell) == "number" and abs(value := parse_number(cell)) < 1e6:
                return value
        return None

    def _time_columns(self, columns: list[int], labels: list[tuple[str, str]]) -> tuple[int | None, int | None]:
        """The column of time, and that of the time of day if the date has one of its own."""
        kinds = self._sheet.kinds
        first = next((n for n in columns if kinds[n] == "time" or _TIME_NAME.match(labels[n][0])), columns[0])
        following, (name, _) = [n for n in columns if n > first][:1], labels[first]
        if kinds[first] == "time":
            return first, following[0] if following and kinds[following[0]] == "time" else None
        if self._rate and not (name and (_TIME_NAME.match(name) or _INDEX_NAME.fullmatch(name))):
            times = next(self._sheet.chunks()).numbers(first)
            if not following or not (np.diff(times) >= 0).all() or times[0] == times[-1]:
                return None, None
        return first, None

    def _times(self, chunk: Chunk) -> Integers:
        assert self._time is not None
        if self._step and self._sheet.kinds[self._time] == "number":
            seconds = self._start + chunk.numbers(self._time).astype(np.longdouble) * self._step
            known = abs(seconds) < 9e9
            parts = [np.where(known, np.rint(np.where(known, seconds, 0) * SECOND).astype(np.int64), NO_TIME)]
        else:
            parts = [chunk.times(column) for column in (self._time, self._clock) if column is not None]
        for times, column in zip(parts, (self._time, self._clock or 0), strict=False):
            if (times == NO_TIME).any():
                row = int((times == NO_TIME).argmax())
                raise self._sheet.refusal(chunk.columns[column][row], chunk.lines[row], column, "is not a time")
        return parts[0] + parts[1] if len(parts) > 1 else parts[0]

    def _timed(self) -> Iterator[tuple[Integers, Doubles]]:
        assert self._time is not None
        last, days, shift = None, 0, 0
        for chunk in self._sheet.chunks():
            times = self._times(chunk) + days * _DAY
            if last is None and self._sheet.kinds[self._time] == "number" and times[0] < 0:
                self.trigger = shift = -int(times[0])  # An oscilloscope counts from its trigger.
            times += shift
            steps = np.diff(times, prepend=times[0] if last is None else last)
            if self._sheet.kinds[self._time] == "time":  # A time of day starts again at midnight.
                midnights = np.cumsum(abs(steps + _DAY) < 60 * SECOND)
                times, days = times + midnights * _DAY, days + int(midnights[-1])
                steps = np.diff(times, prepend=times[0] if last is None else last)
            if (steps < 0).any():
                row = int((steps < 0).argmax())
                cause = "is before the time above it. If the file has no column of time, give --sample-rate"
                raise self._sheet.refusal(chunk.columns[self._time][row], chunk.lines[row], self._time, cause)
            last = times[-1]
            yield times, self._samples(chunk)

    def _samples(self, chunk: Chunk) -> Doubles:
        self.done = self._sheet.done
        samples = np.array([chunk.numbers(column) for column in self._columns])
        # An instrument's word for "over range" is 9.9E37.
        samples[abs(samples) > 1e30] = math.nan
        samples *= self._factors
        return samples
