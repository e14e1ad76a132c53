"""Map the columns that are sent to the columns that are wanted."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from protocol.c37118.layout import Values
from protocol.c37118.status import ABSENT
from protocol.kernels import Bytes


class Keys(NamedTuple):
    """What identifies each column, wherever it is: its source, PMU and name, and its turn among namesakes."""

    pmus: list[Hashable]
    phasors: list[Hashable]
    analogs: list[Hashable]
    digitals: list[Hashable]


class Selection:
    """Picks the wanted columns from the present ones. One that is no longer there is absent."""

    def __init__(self, wanted: Keys, present: Keys) -> None:
        self._same = wanted == present
        self._columns = [] if self._same else [_positions(*pair) for pair in zip(wanted, present, strict=True)]

    def apply(self, values: Values) -> Values:
        if self._same:
            return values
        pmus, phasors, analogs, digitals = self._columns
        return Values(
            _take(values.stat, pmus, ABSENT),
            _take(values.polar, phasors, math.nan),
            _take(values.frequency, pmus, math.nan),
            _take(values.rocof, pmus, math.nan),
            _take(values.analogs, analogs, math.nan),
            _take(values.digitals, digitals, 0),
        )

    def qualities(self, qualities: Bytes) -> Bytes:
        """The time qualities of the wanted PMUs."""
        return qualities if self._same else _take(qualities, self._columns[0], 0)


def _positions(wanted: list[Hashable], present: list[Hashable]) -> tuple[np.ndarray, np.ndarray]:
    index = {key: column for column, key in enumerate(present)}
    columns = np.array([index.get(key, -1) for key in wanted], np.int64)
    return columns, np.flatnonzero(columns < 0)


def _take(array: np.ndarray, positions: tuple[np.ndarray, np.ndarray], absent: float) -> np.ndarray:
    columns, gone = positions
    if not array.shape[1]:
        return np.full((len(array), len(columns), *array.shape[2:]), absent, array.dtype)
    taken = array.take(columns, axis=1)
    taken[:, gone] = absent
    return taken
