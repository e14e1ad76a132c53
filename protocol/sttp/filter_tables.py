"""The tables of metadata that filters choose rows of, and what one comparison makes of a column.

A column keeps each of its values once, so a comparison looks at the distinct values and not at every row. All text is
compared without regard to letter case.
"""

import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from protocol.errors import FrameError
from protocol.kernels import Flags, Integers
from protocol.text import listed

Cell = str | float | bool | None
"""None is null. A GUID is text."""
Key = str | float
"""A cell as it is compared."""

MAX_STEPS = 1_000_000
STEPS_PER_ROW = 10
"""A request may cost ``MAX_STEPS``, and so many more for each row. A step is a look at one distinct value."""
_ROWS_PER_STEP = 100  # numpy goes over this many rows in the time of a step
_ORDERS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
TRUTHS = {"TRUE": 1.0, "FALSE": 0.0}


class BadFilter(FrameError):
    """A filter cannot be read, or is past a limit. The text is for whoever wrote it."""


class Budget:
    """The work that is left for one request."""

    def __init__(self, rows: int) -> None:
        self._limit = self._left = MAX_STEPS + STEPS_PER_ROW * rows

    def spend(self, steps: int, rows: int = 0) -> None:
        self._left -= steps + rows // _ROWS_PER_STEP
        if self._left < 0:
            raise BadFilter(f"the filter takes over {self._limit:,} steps, which is the limit; use IN, or list GUIDs")


class Column:
    """One column, ready for comparisons. Each gives the rows for which it holds, and those never include a null."""

    def __init__(self, name: str, cells: Sequence[Cell]) -> None:
        self._name = name
        self._is_text = any(isinstance(cell, str) for cell in cells)
        keys = [None if cell is None else cell.casefold() if isinstance(cell, str) else float(cell) for cell in cells]
        self._values = sorted({key for key in keys if key is not None})
        self._ranks = {value: rank for rank, value in enumerate(self._values)}
        self.ranks: Integers = np.array([-1 if key is None else self._ranks[key] for key in keys], np.int64)
        """Each row's place among the distinct values. A null comes before them all."""
        self.known: Flags = self.ranks >= 0

    def among(self, literals: Iterable[Key]) -> Flags:
        chosen = np.zeros(len(self._values) + 1, bool)
        chosen[[self._ranks[key] for key in map(self._key, literals) if key in self._ranks]] = True
        return chosen[self.ranks]

    def ordered(self, sign: str, literal: Key, budget: Budget) -> Flags:
        holds, key = _ORDERS[sign], self._key(literal)
        return self._where(lambda value: holds(value, key), budget)

    def like(self, pattern: str, budget: Budget) -> Flags:
        pieces = re.split(r"[%*]+", pattern.casefold())
        budget.spend(len(self._values) * (len(pieces) // 2))
        return self._where(lambda value: _fits(_as_text(value), pieces), budget)

    def _where(self, holds: Callable[[Key], bool], budget: Budget) -> Flags:
        budget.spend(len(self._values))
        return np.array([*map(holds, self._values), False])[self.ranks]

    def _key(self, literal: Key) -> Key:
        if self._is_text or not self._values:
            text = _as_text(literal).casefold()
            return text if text in self._ranks else text.strip("{}")  # A GUID may be in braces.
        try:
            return float(TRUTHS.get(str(literal).upper(), literal))
        except ValueError:
            raise BadFilter(f"{self._name} holds numbers, and {literal!r:.60} is not one") from None


class MetadataTable:
    """Rows of metadata, kept as a list of cells for each column."""

    def __init__(self, name: str, cells: Mapping[str, Sequence[Cell]]) -> None:
        self.name = name
        self.cells = cells
        self.rows = len(next(iter(cells.values())))
        self._names = {column.casefold(): column for column in cells}
        self._columns: dict[str, Column] = {}

    def column(self, name: str) -> Column:
        if (own := self._names.get(name.casefold())) is None:
            raise BadFilter(f"{self.name} has no column {name!r:.60}; it has {listed(self.cells, 30)}")
        if own not in self._columns:
            self._columns[own] = Column(own, self.cells[own])
        return self._columns[own]


def _as_text(value: Key) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _fits(text: str, pieces: list[str]) -> bool:
    """Whether the text is the pieces with anything between them. A regular expression could take exponential time."""
    if len(pieces) == 1:
        return text == pieces[0]
    at, end = len(pieces[0]), len(text) - len(pieces[-1])
    if at > end or not (text.startswith(pieces[0]) and text.endswith(pieces[-1])):
        return False
    for piece in pieces[1:-1]:
        if (at := text.find(piece, at, end)) < 0:
            return False
        at += len(piece)
    return True
