"""Frames as text: a template holds what is the same in every frame, and a kernel puts each frame's values into it.

Values print at single precision, which is all that the wire carries, in the fewest digits that give the same float
back: 7200.1, not 7200.10009765625. orjson prints all the numbers of a batch as one list, in the order in which the
template wants them, and the kernel copies them from there. So no Python runs for a value, a PMU or a frame.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from protocol.batches.order import places_of
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.status import DATA_ERROR
from protocol.c37118.wire import copy_bytes, load_u8
from protocol.formats.cells import absent_pmus, degrees
from protocol.kernels import Bytes, Integers, Singles, Table, as_bytes, grown, inline, kernel

_NUMBER, _WORD, _VALID, _TIME, _CUT = range(5)
_STEP = np.dtype([("kind", "i4"), ("column", "i4"), ("start", "i4"), ("size", "i4")])
"""A cell, and where the fixed text that goes before it is."""
_CHUNK = 32
"""Bytes. A copy of a constant size is a few instructions, so short text is copied with whatever follows it."""
_BLOCK_FRAMES = 512
_PADDING = bytes(_CHUNK)
_LONGEST = np.array([0, len("65535"), len("false"), len("2026-01-31T12:00:00.000000Z"), 0])
"""Of each kind of cell. The numbers are measured once they are printed."""
_WORDS = b"falsetruenull"
"""The start of every template's fixed text."""
_FALSE, _TRUE, _NULL = 0, 5, 9
_SECOND_SIZE = len("2026-01-31T12:00:00")
_COMMA, _POINT, _ZERO, _N, _Z = b",.0nZ"


class Cell(NamedTuple):
    """A place in a template for one value of a frame."""

    kind: int
    column: int = 0
    """In a row of ``_numbers`` or of ``_words``."""


TIME, TIME_QUALITY = Cell(_TIME), Cell(_WORD, 1)
"""The frame's own."""
CUT = Cell(_CUT)
"""No text, but a place that ``fill_each`` reports. Every frame ends with one."""

Parts = list[str | Cell]


class PmuCells(NamedTuple):
    """The cells of one PMU's values."""

    stat: Cell
    valid: Cell
    time_quality: Cell
    frequency: Cell
    rocof: Cell
    phasors: list[tuple[Cell, Cell]]
    analogs: list[Cell]
    digitals: list[Cell]


def cells_of(config: StreamConfig) -> Iterator[PmuCells]:
    pmus, phasors = len(config.pmus), sum(len(pmu.phasors) for pmu in config.pmus)
    magnitudes, angles, analogs = ((Cell(_NUMBER, at) for at in count(2 * pmus + n * phasors)) for n in range(3))
    digitals = (Cell(_WORD, at) for at in count(2 + 2 * pmus))
    for at, pmu in enumerate(config.pmus):
        yield PmuCells(
            stat=Cell(_WORD, 2 + at),
            valid=Cell(_VALID, 2 + at),
            time_quality=Cell(_WORD, 2 + pmus + at),
            frequency=Cell(_NUMBER, at),
            rocof=Cell(_NUMBER, pmus + at),
            phasors=[(next(magnitudes), next(angles)) for _ in pmu.phasors],
            analogs=list(islice(analogs, len(pmu.analogs))),
            digitals=list(islice(digitals, len(pmu.digitals))),
        )


def _fresh(size: int) -> Bytes:
    return np.empty(size, np.uint8)


class Template:
    """The text of a frame of one configuration. A value that is absent is ``null``, or else is left out."""

    def __init__(self, config: StreamConfig, parts: Iterable[str | Cell], *, has_nulls: bool = False) -> None:
        fixed, steps, start = bytearray(_WORDS), [], len(_WORDS)
        for part in (*parts, CUT):
            if isinstance(part, str):
                fixed += part.encode()
            else:
                steps.append((*part, start, len(fixed) - start))
                start = len(fixed)
        self._fixed, self._steps = as_bytes(fixed + _PADDING), np.array(steps, _STEP)
        self._null_size = len("null") if has_nulls else 0
        self._room = len(fixed) + int(_LONGEST[self._steps["kind"]].sum())
        self._cuts = int(np.count_nonzero(self._steps["kind"] == _CUT))
        self._order = self._steps["column"][self._steps["kind"] == _NUMBER].astype(np.intp)
        self._digital_pmus = np.repeat(np.arange(len(config.pmus)), [len(pmu.digitals) for pmu in config.pmus])

    def fill(self, batch: Batch) -> bytes:
        """The text of all the frames, end to end."""
        text, bounds = self._filled(batch)
        return text[: bounds[-1]].tobytes()

    def fill_each(self, batch: Batch) -> Iterator[tuple[memoryview, Integers]]:
        """The text of each frame, and the places of its cuts."""
        text, bounds = self._filled(batch)
        for at in range(0, len(bounds) - 1, self._cuts):
            cuts = bounds[at : at + self._cuts + 1]
            yield text[cuts[0] : cuts[-1]], cuts[1:] - cuts[0]

    def _filled(self, batch: Batch, take: Callable[[int], Bytes] = _fresh) -> tuple[memoryview, Integers]:
        seconds, microseconds = np.divmod((batch.time + 500) // 1000, 10**6)
        numbers = _printed(_numbers(batch).take(self._order, axis=1))
        words = _words(batch, microseconds, self._digital_pmus)
        text = take(len(words) * self._room + len(numbers) + _CHUNK)
        bounds = np.zeros(len(words) * self._cuts + 1, np.int64)
        clock = _printed(seconds.astype("datetime64[s]"))
        _fill(self._steps, self._fixed, self._null_size, clock, numbers, words, text, bounds)
        return text.data, bounds


class Interleaver:
    """Makes one text of several batches. It keeps its memory, because fresh pages are slow to touch."""

    def __init__(self) -> None:
        self._room, self._used = _fresh(0), 0

    def fill(self, templates: Iterable[Template], batches: Iterable[Batch], order: Integers) -> Iterator[memoryview]:
        """The text, in blocks that fit a processor's cache. ``order`` has, for each frame, the index of its batch.

        The templates have no cuts of their own.
        """
        self._used, bounds = 0, []
        for template, batch in zip(templates, batches, strict=True):
            bounds.append(template._filled(batch, self._take)[1] + self._used)
            self._used = int(bounds[-1][-1])
        if np.bincount(order, minlength=len(bounds)).tolist() != [len(own) - 1 for own in bounds]:
            raise ValueError("the order does not have each frame of each batch once")
        places, spans = np.concatenate(list(places_of(order).values())), np.empty((len(order), 2), np.int64)
        spans[places, 0] = np.concatenate([own[:-1] for own in bounds])
        spans[places, 1] = np.concatenate([own[1:] - own[:-1] for own in bounds])
        for at in range(0, len(spans), _BLOCK_FRAMES):
            block = np.empty(spans[at : at + _BLOCK_FRAMES, 1].sum(), np.uint8)
            _gather(self._room, spans[at : at + _BLOCK_FRAMES], block)
            yield block.data

    def _take(self, size: int) -> Bytes:
        self._room = grown(self._room, self._used + size)
        return self._room[self._used : self._used + size]


@kernel
def _gather(text: Bytes, spans: Integers, block: Bytes) -> None:
    at = 0
    for row in range(len(spans)):
        copy_bytes(block, at, text, spans[row, 0], spans[row, 1])
        at += spans[row, 1]


def _numbers(batch: Batch) -> Singles:
    values = batch.values
    arrays = values.frequency, values.rocof, values.polar[..., 0], degrees(values.polar[..., 1]), values.analogs
    with np.errstate(over="ignore"):
        return np.concatenate(arrays, axis=1, dtype=np.float32)


def _words(batch: Batch, microseconds: Integers, digital_pmus: Integers) -> NDArray[np.int32]:
    """The whole numbers, with -1 for absent."""
    values = batch.values
    digitals: np.ndarray = values.digitals
    if digitals.size and (absent := absent_pmus(values.stat, values.frequency)).any():
        # A digital word has no absent marker, and its filling must not read as "all breakers open".
        digitals = np.where(absent[:, digital_pmus], np.int32(-1), digitals)
    arrays = microseconds[:, None], batch.time_quality[:, None], values.stat, batch.pmu_qualities(), digitals
    return np.ascontiguousarray(np.concatenate(arrays, axis=1, dtype=np.int32))


def _printed(array: np.ndarray) -> Bytes:
    """Each item, and a comma after it."""
    listed = orjson.dumps(array.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)
    return as_bytes(b"".join([memoryview(listed)[1:-1], b",", _PADDING]))


@kernel
def _fill(
    steps: Table,
    fixed: Bytes,
    null_size: int,
    clock: Bytes,
    numbers: Bytes,
    words: NDArray[np.int32],
    text: Bytes,
    bounds: Integers,
) -> None:
    at = number = cut = 0
    for row in range(len(words)):
        for step in steps:
            at = _put(text, at, fixed, step["start"], step["size"])
            if step["kind"] == _NUMBER:
                size = 3  # "0.0" is the shortest.
                while load_u8(numbers, number + size) != _COMMA:
                    size += 1
                at = _put(text, at, numbers, number, null_size if load_u8(numbers, number) == _N else size)
                number += size + 1
            elif step["kind"] == _WORD:
                word = words[row, step["column"]]
                at = _put(text, at, fixed, _NULL, null_size) if word < 0 else _put_digits(text, at, word, _width(word))
            elif step["kind"] == _VALID:
                is_valid = words[row, step["column"]] & DATA_ERROR == 0
                at = _put(text, at, fixed, _TRUE if is_valid else _FALSE, 4 if is_valid else 5)
            elif step["kind"] == _TIME:
                at = _put(text, at, clock, row * (_SECOND_SIZE + 3) + 1, _SECOND_SIZE)  # It is listed in quotes.
                text[at] = _POINT
                at = _put_digits(text, at + 1, words[row, 0], 6) + 1
                text[at - 1] = _Z
            else:
                cut += 1
                bounds[cut] = at


@inline
def _put(text: Bytes, at: int, source: Bytes, start: int, size: int) -> int:
    if size <= _CHUNK:
        copy_bytes(text, at, source, start, _CHUNK)
    else:
        copy_bytes(text, at, source, start, size)
    return at + size


@inline
def _width(word: int) -> int:
    return 1 + (word > 9) + (word > 99) + (word > 999) + (word > 9999)


@inline
def _put_digits(text: Bytes, at: int, value: int, width: int) -> int:
    rest = np.uint64(value)
    for place in range(width):
        text[np.uint64(at + width - 1 - place)] = np.uint64(_ZERO) + rest % np.uint64(10)
        rest //= np.uint64(10)
    return at + width
