"""How each mode's damping has moved in the last hour."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from pdc.tones import is_same_frequency
from protocol.c37118.slots import SECOND
from protocol.formats.cells import iso_times

MAX_POINTS = 200
_KEPT = 3600 * SECOND
_STEP = 20 * SECOND  # Of the analyses of one kind that follow each other within a step, only the last is kept.

Record = dict[str, Any]


class _Entry(NamedTuple):
    time: int
    kind: str
    points: list[Record]


class Trend:
    """Keeps the modes of the last hour's analyses, and matches them to the latest by frequency."""

    def __init__(self) -> None:
        self._entries: deque[_Entry] = deque(maxlen=MAX_POINTS)

    def add(self, time: int, kind: str, modes: list[Record]) -> list[Record]:
        """Take the records of an analysis's modes, and return them, each with its ``trend``."""
        entries, stamp = self._entries, {"time": iso_times(np.array([time]))[0], "kind": kind}
        if entries and (entries[-1].kind, entries[-1].time // _STEP) == (kind, time // _STEP):
            entries.pop()
        while entries and not 0 <= time - entries[0].time <= _KEPT:
            entries.popleft()
        points = [stamp | {key: mode[key] for key in ("frequency", "damping", "confident")} for mode in modes]
        entries.append(_Entry(time, kind, points))
        return [mode | {"trend": self._of(mode["frequency"], modes)} for mode in modes]

    def _of(self, hertz: float, modes: list[Record]) -> list[Record]:
        """An earlier estimate belongs to a mode only if each is the other's nearest."""
        found = (_nearest(entry.points, hertz) for entry in self._entries if entry.points)
        return [
            point
            for point in found
            if is_same_frequency(point["frequency"], hertz)
            and _nearest(modes, point["frequency"])["frequency"] == hertz
        ]


def _nearest(records: list[Record], hertz: float) -> Record:
    return min(records, key=lambda record: abs(record["frequency"] - hertz))
