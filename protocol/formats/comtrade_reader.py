"""A COMTRADE record's files, and its rows in bounded memory. Nothing is sized by what the header declares."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from protocol.errors import InputError
from protocol.formats import encodings
from protocol.formats.comtrade_config import MAX_CHANNELS, SAMPLE_TYPES, Config, parse_config
from protocol.formats.sheet_cells import parse_number
from protocol.formats.sheet_layout import Row, filled_width, split
from protocol.kernels import Doubles

MAX_HEADER = 128 * 2**20
"""Bytes of a .cfg, or of a .cff before its data. 10,000 channels take about 1 MB."""
NO_STAMP = 0xFFFFFFFF

_CHUNK_VALUES = 2**18
_HEADER_LINES = 5 * MAX_CHANNELS  # Both kinds of channel, even with an empty line after each
_HUNDREDS, _THOUSANDS = re.compile(r"-?\d{1,3}"), re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_MILLIONS = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+")
_MARKER = r"^[ \t\"]*-+[ \t]*file[ \t]+type[ \t:]*({})[^\r\n]*(\r\n|\r|\n|\Z)"


class Rows(NamedTuple):
    numbers: Doubles
    stamps: Doubles
    """NaN where there is none."""
    raw: Doubles
    """Shaped (rows, analog channels), before scaling. NaN where a value is missing."""
    bits: Doubles | None = None
    """Shaped (rows, status channels), if they were asked for."""


def row_type(data_type: str, analogs: int, digitals: int) -> np.dtype[np.void]:
    words = -(-digitals // 16)
    return np.dtype(
        [("number", "<u4"), ("stamp", "<u4"), ("raw", SAMPLE_TYPES[data_type], (analogs,)), ("bits", "<u2", (words,))]
    )


class Comtrade:
    """Open it by its .cfg, its .dat or its .cff."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        single = path.suffix.lower() == ".cff"
        header = _beside(path, ".cfg") if path.suffix.lower() == ".dat" else path
        with encodings.reading(header) as file:
            head = file.read(min(header.stat().st_size, MAX_HEADER + 1))
        # In a single file, binary data must not be taken for text.
        marker = re.search(_MARKER.format("DAT").encode(), head, re.IGNORECASE | re.MULTILINE) if single else None
        head = head[: marker.end()] if marker else head
        self._offset, self._skipped = len(head) if marker else 0, 0
        self._encoding = encodings.detect(head[: encodings.SAMPLE_SIZE], header, encoding)
        text = list(islice(encodings.lines(io.BytesIO(head), self._encoding.name, header), _HEADER_LINES))
        if single:
            text = self._configuration_part(text, header)
        elif len(head) > MAX_HEADER:
            raise InputError(f"{header} is over the limit of {MAX_HEADER:,} bytes")
        self.config: Config = parse_config(text, header)
        self.header_path = header
        self.data_path = header if single else _beside(header, ".dat")
        self._single = single
        self.notes = self._encoding.notes() + self.config.notes
        self.done = 0.0

    def rows(self, *, bits: bool = False) -> Iterator[Rows]:
        """As far as the data goes. Past the declared count, only while the sample numbers run on."""
        declared, count, last = self.config.rates[-1][1], 0, np.nan
        with encodings.reading(self.data_path) as file:
            size = max(file.seek(0, 2), 1)
            file.seek(self._offset)
            for rows in self._ascii(file, bits) if self.config.data_type == "ASCII" else self._binary(file, bits):
                self.done = file.tell() / size
                strays = np.diff(rows.numbers, prepend=last) != 1
                strays[: max((declared or 10**13) - count, 0)] = False
                keep = int(strays.argmax()) if strays.any() else len(strays)
                if keep:
                    states = None if rows.bits is None else rows.bits[:keep]
                    yield Rows(rows.numbers[:keep], rows.stamps[:keep], rows.raw[:keep], states)
                count, last = count + keep, rows.numbers[-1]
                if strays.any():
                    self.note(f"what follows sample {count:,} does not continue it, and was left out")
                    break
        if not count:
            raise InputError(f"{self.data_path} holds none of the {declared:,} samples that are declared")
        if count < declared:
            self.note(f"it is cut short: it holds {count:,} of the {declared:,} samples that it declares")
        elif declared and count > declared + 1:  # One more is how numbering from 0 comes out.
            self.note(f"it holds {count:,} samples, though it declares {declared:,}")

    def note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _configuration_part(self, text: list[str], place: Path) -> list[str]:
        marker = re.compile(_MARKER.format("[a-z]{3}"), re.IGNORECASE)
        parts = [(n, match[1].upper()) for n, line in enumerate(text) if (match := marker.match(line))]
        starts = {name: n for n, name in reversed(parts)}
        for name in ("CFG", "DAT"):
            if name not in starts:
                raise InputError(f"{place} is cut short, or is not a CFF file: it has no '--- file type: {name} ---'")
        self._skipped = starts["DAT"] + 1
        end = next((n for n, _ in parts if n > starts["CFG"]), len(text))
        return ["\n"] * (starts["CFG"] + 1) + text[starts["CFG"] + 1 : end]

    def _binary(self, file: BinaryIO, bits: bool) -> Iterator[Rows]:
        config = self.config
        layout = row_type(config.data_type, len(config.analogs), len(config.digitals))
        size, checked = layout.itemsize * max(4 * _CHUNK_VALUES // layout.itemsize, 16), False
        while len(data := file.read(size)) >= layout.itemsize:
            rows = np.frombuffer(data, layout, len(data) // layout.itemsize)
            with np.errstate(invalid="ignore"):
                numbers, stamps, raw = (rows[name].astype(float) for name in ("number", "stamp", "raw"))
            steps = np.diff(numbers[: min(config.rates[-1][1] or 100, 100)])
            if not checked and len(steps) > 2 and np.mean((steps >= 0) & (steps < 1000)) < 0.7:
                raise InputError(
                    f"{self.data_path} does not match its configuration: read as {config.data_type} rows of "
                    f"{layout.itemsize} bytes, its sample numbers do not count up"
                )
            checked = True
            stamps[stamps == NO_STAMP] = np.nan
            if config.data_type == "FLOAT32":
                raw[~(abs(raw) < 3.4e38)] = np.nan
            else:
                raw[raw == np.iinfo(rows["raw"].dtype).min] = np.nan
            states = None
            if bits:
                packed = np.ascontiguousarray(rows["bits"]).view(np.uint8)
                states = np.unpackbits(packed, axis=1, bitorder="little")[:, : len(config.digitals)].astype(float)
            yield Rows(numbers, stamps, raw, states)

    def _ascii(self, file: BinaryIO, bits: bool) -> Iterator[Rows]:
        config, place = self.config, self.data_path
        sample = file.read(4096)
        file.seek(self._offset)
        encoding = self._encoding.name if self._single else encodings.detect(sample, place, "utf-8").name
        text = sample.decode(encoding, "replace")
        if "\0" in text.rstrip("\0"):
            raise InputError(f"{place} is binary, but its configuration says ASCII")
        separator = ";" if ";" in text else "\t" if "\t" in text and ",\t" not in text and "\t," not in text else ","
        before = self._skipped if self._offset else 0
        lines = islice(encodings.lines(file, encoding, place), self._skipped - before, None)
        rows = ((line + self._skipped, cells) for line, cells in split(lines, separator))
        width = 2 + len(config.analogs)
        # 99999 marks a missing value, unless the channel's range goes beyond it.
        gone = 999_999 if config.revision == 1991 else 99_999
        marked = np.array([not analog.largest > gone for analog in config.analogs])
        size = max(_CHUNK_VALUES // 4 // (width + len(config.digitals)), 16)
        try:
            some = list(islice(rows, size))
            while some:
                following = list(islice(rows, size))
                if not following and len(some[-1][1]) < width + len(config.digitals):
                    whole = len(some) > 1 and len(some[-1][1]) >= len(some[-2][1])
                    some = some if whole else some[:-1]  # The file ends within this row.
                if some:
                    values = self._numbers(some, width)
                    values[:, 2:][(values[:, 2:] == gone) & marked] = np.nan
                    states = self._states(some, width) if bits else None
                    yield Rows(values[:, 0], values[:, 1], values[:, 2:], states)
                some = following
        except csv.Error:
            raise InputError(f"{place}: a quotation mark is never closed") from None

    def _numbers(self, rows: list[Row], width: int) -> Doubles:
        most = width + len(self.config.digitals)
        for line, cells in rows:
            if len(cells) < width or (len(cells) > most and any(cells[most:])):
                raise InputError(
                    f"{self.data_path}, line {line}: {filled_width(cells)} values, where the configuration has {most}"
                )
        try:
            values = np.array([[cell or "nan" for cell in cells[:width]] for _, cells in rows], float)
        except ValueError:
            values = np.array([[self._number(cell, line) for cell in cells[:width]] for line, cells in rows])
        values[~(abs(values) < 1e38)] = np.nan
        if (values % 1 > 0).any() and (grouped := _grouped(rows, width)):
            raise InputError(
                f"{self.data_path}, line {grouped[0]}: {grouped[1]!r} seems to have a thousands separator; "
                "save the numbers without one"
            )
        return values

    def _states(self, rows: list[Row], width: int) -> Doubles:
        count = len(self.config.digitals)
        padded = ((cells[width:] + [""] * count)[:count] for _, cells in rows)
        return np.array([[cell not in ("", "0") for cell in cells] for cells in padded], float)

    def _number(self, cell: str, line: int) -> float:
        try:
            return parse_number(cell.replace(",", "."))
        except ValueError as error:
            raise InputError(f"{self.data_path}, line {line}: {cell!r:.60} {error}") from None


def _grouped(rows: list[Row], width: int) -> tuple[int, str] | None:
    """The first line and cell like 8,165 or 8.165, if all the other values are whole and under 1,000.

    The likes of 1,000,000 leave no doubt.
    """
    first = None
    for line, cells in rows:
        for cell in cells[:width]:
            if _MILLIONS.fullmatch(cell):
                return line, cell
            if _THOUSANDS.fullmatch(cell):
                first = first or (line, cell)
            elif cell and not _HUNDREDS.fullmatch(cell):
                return None
    # Values that all have three decimals are just that, unless the stamps, which are whole, are written so too.
    is_mixed = any(_HUNDREDS.fullmatch(cell) for _, cells in rows for cell in cells[2:width])
    return first if is_mixed or (_HUNDREDS.fullmatch(rows[0][1][1]) and _THOUSANDS.fullmatch(rows[-1][1][1])) else None


def is_data_file(path: Path, by_content: bool = True) -> bool:
    """Whether a .dat is half of a record, and not a table: it has its .cfg, or its rows are numbered and stamped."""
    with suppress(InputError):
        return bool(_beside(path, ".cfg"))
    if not by_content:
        return False
    with encodings.reading(path) as file:
        head = file.read(2**16)
    if head.startswith((b"\0\0\0\0", b"\1\0\0\0")):
        return True
    text = head.decode(encodings.detect(head, path, "latin-1").name, "replace")
    rows = [re.match(r"\s*(\d{1,12}) *[,;\t]\s*\d* *[,;\t]", line) for line in text.strip().splitlines()[:3]]
    return [row and int(row[1]) for row in rows] in ([0, 1, 2], [1, 2, 3])


def _beside(path: Path, suffix: str) -> Path:
    """The record's other file, whose name may differ in letter case."""
    for candidate in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if candidate.exists():
            return candidate
    wanted = (path.stem + suffix).casefold()
    found = next((each for each in path.parent.glob("*") if each.name.casefold() == wanted), None)
    if not found:
        raise InputError(f"{path}: the record's other half, {path.with_suffix(suffix).name}, is not beside it")
    return found
