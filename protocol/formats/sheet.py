"""Delimited text as people and instruments save it, read in bounded memory.

The encoding, the separator, the decimal mark, titles and header rows are found from the first
lines. Empty rows, comments and repeats of the header are passed over. Whatever else cannot be
read is an ``InputError`` that names the line, the column and the value.
"""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from operator import methodcaller
from pathlib import Path

import numpy as np

from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.formats import encodings
from protocol.formats.csv_table import column_limit
from protocol.formats.sheet_cells import (
    MISSING,
    Ambiguous,
    day_comes_first,
    header_zone,
    kind_of,
    parse_number,
    parse_time,
)
from protocol.formats.sheet_layout import Row, filled_width, find_layout, find_named_layout, is_comment, split
from protocol.kernels import Doubles, Integers

NO_TIME = np.iinfo(np.int64).min
"""What ``Chunk.times`` gives for an empty cell."""

_SAMPLE_LINES = 600
_CHUNK_CELLS = 2**16
_BARE = re.compile(r"[-+0-9.,eE\n]*")
_MOST_FOOTERS = 20
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum(me|a)?|gesamt|average|avg|mean|median|(min|max)(imum)?|count)[.:]?")
_LATEST = 9e9  # seconds that fit 64 bits of nanoseconds


class Sheet:
    """A table in delimited text, which is read a row or a chunk at a time.

    ``dates`` is ``dmy`` or ``mdy``, for files whose own dates do not show which.
    A sparse table of words shows little of its shape, so its reader gives ``is_column`` to find the header by.
    ``stored`` is where the text is, if it had to be taken out of ``path``, which messages still name.
    """

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        dates: str | None = None,
        is_column: Callable[[str], bool] | None = None,
        stored: Path | None = None,
    ) -> None:
        self._is_sparse = is_column is not None
        self.path = path
        self._stored = stored or path
        with encodings.reading(self._stored) as file:
            self._encoding = encodings.detect(file.read(encodings.SAMPLE_SIZE), path, encoding)
            self._size = max(file.seek(0, 2), 1)
            file.seek(0)
            head: list[str] = []
            size = 0
            for line in islice(encodings.lines(file, self._encoding.name, path), _SAMPLE_LINES):
                head.append(line)
                _check_line(path, line, column_limit(head[0]))
                if (size := size + len(line)) > encodings.SAMPLE_SIZE and len(head) > 20:
                    break
        try:
            self._layout = layout = find_named_layout(head, is_column) if is_column else find_layout(head)
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}: {error}") from None
        self.titles = layout.titles
        """The rows above the header."""
        self.headers = layout.headers
        """The header rows, if any, each as wide as the table."""
        self.names = layout.headers[0] if layout.headers else [""] * len(layout.kinds)
        self.kinds = layout.kinds
        """What each column holds in the first rows: ``number``, ``time``, ``text`` or ``empty``."""
        self.notes = self._encoding.notes()
        """What the user should be told. Reading to the end may add to it."""
        self.done = 0.0
        """The share of the file that has been read."""
        sample = (cell for _, cells in layout.sample for cell in cells)
        self._day_first = dates.lower() == "dmy" if dates else day_comes_first(sample)
        self._zones = {column: self._zone(column) for column, kind in enumerate(self.kinds) if kind == "time"}

    def rows(self) -> Iterator[Row]:
        """The line number and the trimmed cells of each row of data, as wide as the table. It may be called again."""
        return self._rows(self._lines(), self._layout.first_line)

    def chunks(self) -> Iterator["Chunk"]:
        """While lines hold only digits and signs, they are cut in bulk."""
        width, separator = len(self.kinds), self._layout.separator
        lines, line, size = self._lines(), self._layout.first_line, max(_CHUNK_CELLS // max(width, 1), 16)
        while batch := list(islice(lines, size)):
            text = "".join(batch)
            even = set(map(methodcaller("count", separator), batch)) == {width - 1}
            cells = text.rstrip("\n").replace("\n", separator).split(separator) if even else []
            whole = len(cells) == width * len(batch) and all(cells[::width])
            if not (whole and _BARE.fullmatch(text.replace(separator, ""))) or separator == " ":
                break
            yield Chunk(self, range(line, line + len(batch)), [cells[column::width] for column in range(width)])
            line += len(batch)
        rows = self._rows(chain(batch, lines), line)
        while some := list(islice(rows, size)):
            yield Chunk(self, [line for line, _ in some], list(zip(*(cells for _, cells in some), strict=True)))

    def _lines(self) -> Iterator[str]:
        """From the first of the data on."""
        with encodings.reading(self._stored) as file:
            lines = encodings.lines(file, self._encoding.name, self.path)
            for number, line in enumerate(islice(lines, self._layout.first_line - 1, None)):
                if not number % 256:
                    self.done = file.tell() / self._size
                yield line
        self.done = 1.0

    def _rows(self, lines: Iterator[str], first_line: int) -> Iterator[Row]:
        width = len(self.kinds)
        repeats = {tuple(cells[: filled_width(cells)]) for cells in self.headers + self.titles}
        starts = {cells[0] for cells in repeats if cells}
        last, line = "\n", first_line - 1
        held: list[Row] = []  # Lone remarks and totals, which at the end of the file are a footer.

        def watched() -> Iterator[str]:
            nonlocal last
            for last in lines:  # noqa: UP028, the loop sets `last`
                yield last

        try:
            for number, cells in split(watched(), self._layout.separator):
                line = first_line - 1 + number
                if is_comment(cells) or (cells[0] in starts and tuple(cells[: filled_width(cells)]) in repeats):
                    continue
                if len(cells) > width and any(cells[width:]):
                    if not self._has_remark_beside(cells):
                        raise InputError(
                            f"{self.path}, line {line}: {filled_width(cells)} cells, where the table has {width}"
                        )
                    self._note("remarks beside the table were passed over")
                    if not any(cells[:width]):
                        continue
                if len(cells) < width and last[-1] != "\n" and not self._is_remark(cells) and self._is_even():
                    self._note(f"line {line} is cut short, and was left out")
                    continue
                if len(cells) != width:
                    cells = (cells + [""] * width)[:width]
                may_be_footer = (not cells[-1] and self._is_remark(cells)) or self._is_summary(cells)
                if may_be_footer and len(held) < _MOST_FOOTERS:
                    held.append((line, cells))
                    continue
                if held:
                    yield from held
                    held = []
                yield line, cells
        except csv.Error:
            raise InputError(f"{self.path}, after line {line}: a quotation mark is never closed") from None
        if held:
            self._note(f"the text from line {held[0][0]} on was left out")

    def number(self, cell: str, line: int, column: int) -> float:
        """NaN for an empty cell."""
        try:
            return parse_number(cell, self._layout.decimal)
        except ValueError as error:
            raise self.refusal(cell, line, column, error) from None

    def time(self, cell: str, line: int, column: int) -> int:
        """Nanoseconds, from a date, a time of day or a number of seconds, according to the column's kind."""
        if cell.lower() in MISSING:
            return NO_TIME
        try:
            if self.kinds[column] == "time":
                return parse_time(cell, self._day_first, self._zones[column])
            seconds = parse_number(cell, self._layout.decimal)
            if not abs(seconds) < _LATEST:
                raise ValueError("is too large for a time in seconds")
            whole, _, fraction = cell.replace(",", ".").partition(".")
            if seconds > 1e6 and whole.isdecimal() and fraction.isdecimal():  # A float would lose the microseconds.
                return int(whole) * SECOND + int(fraction.ljust(9, "0")[:9])
            return round(seconds * SECOND)
        except ValueError as error:
            raise self.refusal(cell, line, column, error) from None

    def refusal(self, cell: str, line: int, column: int, cause: object) -> InputError:
        name = f"{self.names[column]!r:.60}" if self.names[column] else column + 1
        return InputError(f"{self.path}, line {line}, column {name}: {cell!r:.60} {cause}")

    def _zone(self, column: int) -> int:
        try:
            return next(filter(None, (header_zone(row[column]) for row in self.headers)), 0)
        except Ambiguous as error:
            self._note(f"column {self.names[column]!r:.60}: {error}")
            return 0

    def _is_remark(self, cells: list[str]) -> bool:
        lone = len(self.kinds) > 1 and self.kinds[0] != "text" and not any(cells[1:])
        return lone and kind_of(cells[0]) == "text"

    def _is_summary(self, cells: list[str]) -> bool:
        return self.kinds[0] in ("number", "time") and bool(_SUMMARY.fullmatch(cells[0]))

    def _has_remark_beside(self, cells: list[str]) -> bool:
        """Words after a table of numbers. A number there, or any cell after a column of words, may be a shifted row."""
        beside = next(filter(None, cells[len(self.kinds) :]))
        is_apart = not cells[len(self.kinds)] or self.kinds[-1:] != ["text"]
        return not self._is_sparse and is_apart and kind_of(beside) == "text"

    def _is_even(self) -> bool:
        """Whether rows are written in full. People leave off the empty cells at the end of a row."""
        rows = self._layout.sample[:-1]
        return not self._is_sparse and len(rows) > 10 and all(len(cells) >= len(self.kinds) for _, cells in rows)

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)


def _check_line(path: Path, line: str, most: int) -> None:
    if "\0" in line.rstrip("\0\n"):
        raise InputError(f"{path} is not a table: it is not text")
    # Where there is a separator, spaces are mostly within names, which have a few each.
    separators = max(map(line.count, ",;\t|"))
    if separators > most or len(line.split(maxsplit=most + 8 * separators + 1)) - 1 > most + 8 * separators:
        raise InputError(f"{path} has over {most:,} columns; a table has a row for each instant")


class Chunk:
    """Some thousands of rows, to be taken a column at a time."""

    def __init__(self, sheet: Sheet, lines: Sequence[int], columns: Sequence[Sequence[str]]) -> None:
        self._sheet = sheet
        self.lines = lines
        self.columns = columns

    def numbers(self, column: int) -> Doubles:
        """NaN where a cell is empty, or not finite."""
        values = self._plain(column)
        if values is None:
            cells = zip(self.columns[column], self.lines, strict=True)
            values = np.array([self._sheet.number(cell, line, column) for cell, line in cells])
        return values

    def edited(self, column: int, edit: Callable[[str], str]) -> "Chunk":
        """The same rows, with each cell of one column changed."""
        cells = list(map(edit, self.columns[column]))
        return Chunk(self._sheet, self.lines, [*self.columns[:column], cells, *self.columns[column + 1 :]])

    def times(self, column: int) -> Integers:
        """As ``Sheet.time``."""
        seconds = self._plain(column) if self._sheet.kinds[column] != "time" else None
        if seconds is not None and (abs(seconds) <= 1e6).all():
            return np.rint(seconds * SECOND).astype(np.int64)
        known: dict[str, int] = {}  # A long table repeats each stamp.
        for cell, line in zip(self.columns[column], self.lines, strict=True):
            if cell not in known:
                known[cell] = self._sheet.time(cell, line, column)
        return np.array([known[cell] for cell in self.columns[column]], np.int64)

    def _plain(self, column: int) -> Doubles | None:
        """The quick way, which does for a column of ordinary numbers."""
        cells, text = self.columns[column], "\0".join(self.columns[column])
        if self._sheet._layout.decimal in (",", "?"):
            if "." in text or ("," in text and self._sheet._layout.decimal == "?"):
                return None
            cells = tuple(text.replace(",", ".").split("\0"))
        with suppress(ValueError):
            if "_" not in text and len(cells) == len(self.lines):
                values = np.array([cell or "nan" for cell in cells] if "" in cells else cells, float)
                return np.where(np.isfinite(values), values, np.nan)
        return None
