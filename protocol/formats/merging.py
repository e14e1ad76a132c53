"""Join pieces by time stamp. A piece is loaded when its time comes, and let go when that has passed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np

from protocol.batches.shapes import absent_batch, joined_config, side_by_side, spread_over
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND, per_second
from protocol.formats.pieces import Piece, Table, series_of
from protocol.kernels import Integers

_BATCH_BYTES, _BATCH_FRAMES = 2**21, 2**14
_ROUNDING = 2000  # nanoseconds


@dataclass(eq=False)
class ChosenPiece:
    """What is chosen of a piece."""

    piece: Piece
    config: StreamConfig
    rows: Integers
    load: Callable[[], Table | None]


@dataclass(eq=False)
class _Placed:
    part: ChosenPiece
    until: int
    take: int = 0
    """An instant that was recorded twice, as in a leap second or a replay that loops, has a take for each time."""

    @cached_property
    def table(self) -> Table | None:
        return self.part.load()

    def times(self, start: int, end: int) -> Integers:
        return self.table.between(start, end).time if self.table else np.zeros(0, np.int64)

    def at(self, time: Integers) -> Batch:
        if not self.table:
            return absent_batch(self.part.config, time)
        batch = series_of(self.part.config).batch(self.table.between(time[0], time[-1] + 1))
        return batch if len(batch.time) == len(time) else spread_over(batch, time, np.searchsorted(time, batch.time))


def merged(parts: list[ChosenPiece], start: int, end: int) -> Iterator[Batch]:
    """``parts`` are in the order in which they were written."""
    for config, group, time in _stretches(parts, start, end):
        size = min(max(_BATCH_BYTES // config.data_size, 1), _BATCH_FRAMES)
        for at in range(0, len(time), size):
            yield side_by_side(config, [each.at(time[at : at + size]) for each in group])


def stretches(
    parts: list[ChosenPiece], start: int, end: int
) -> Iterator[tuple[StreamConfig, list[ChosenPiece], Integers]]:
    """What ``merged`` would join: the parts that lie side by side, with their joined configuration and their times."""
    for config, group, time in _stretches(parts, start, end):
        if len(time):
            yield config, [each.part for each in group], time


def _stretches(
    parts: list[ChosenPiece], start: int, end: int
) -> Iterator[tuple[StreamConfig, list[_Placed], Integers]]:
    waiting = _placed(parts)
    edges = sorted({edge for each in waiting for edge in (each.part.piece.first - 500, each.until)})
    active: list[_Placed] = []
    configs: list[StreamConfig] = []
    for begin, finish in pairwise(edges):
        for each in active:
            if each.until <= begin:
                vars(each).pop("table", None)
        active = [each for each in active if each.until > begin]
        while waiting and waiting[-1].part.piece.first - 500 <= begin:
            active.append(waiting.pop())
        active.sort(key=lambda each: (each.take, each.part.piece.lane))
        for _, together in groupby(active if begin < end and start < finish else [], lambda each: each.take):
            group = list(together)
            if list(map(id, configs)) != [id(each.part.config) for each in group]:
                configs = [each.part.config for each in group]
                config = joined_config(configs)
            times = [each.times(max(begin, start), min(finish, end)) for each in group]
            are_alike = all(np.array_equal(times[0], other) for other in times[1:])
            yield config, group, times[0].copy() if are_alike else np.unique(np.concatenate(times))


def _placed(parts: list[ChosenPiece]) -> list[_Placed]:
    """The last to begin comes first."""
    placed = [_Placed(part, 0) for part in sorted(parts, key=lambda part: part.piece.first)]
    takes: dict[object, list[_Placed]] = {}
    for each in placed:
        piece = each.part.piece
        # A piece reaches to its next frame, so that a slow PMU does not vanish between two pieces.
        each.until = piece.last + round(SECOND / per_second(piece.config.rate or 1)) - _ROUNDING
        latest = takes.setdefault(piece.lane, [])
        each.take = next((n for n, other in enumerate(latest) if other.part.piece.last < piece.first), len(latest))
        for other in latest[each.take : each.take + 1]:
            other.until = min(other.until, piece.first - 500)
        latest[each.take : each.take + 1] = [each]
    return placed[::-1]
