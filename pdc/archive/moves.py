"""Keep a PMU one PMU when it moves from one recorded stream to another, as at a change of rate. No I/O.

Each rate is recorded apart, and waits for its own sources. So around a move, both streams list the PMU for a
moment, and it is absent from one of them. Joined as they are, they would show two PMUs with one id.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pdc.archive.stations import LASTING, Stations
from protocol.batches.shapes import PerConfig, Reshaper, rows_of, union_of
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.formats.cells import absent_pmus
from protocol.formats.merging import ChosenPiece

_LEFT_OUT = -1  # in place of an id

Span = tuple[int, int]


class Moves:
    """The PMUs of these parts that moved. Two devices that share an id are left as two."""

    def __init__(self, parts: Sequence[ChosenPiece], stations: Stations) -> None:
        self._ids: set[int] = set()
        self._parts = parts
        if len({part.piece.lane for part in parts}) < 2:
            return
        layouts: dict[object, list[ChosenPiece]] = {}
        for part in parts:
            layouts.setdefault((part.piece.lane, id(part.config)), []).append(part)
        ids = [pmu.idcode for own in layouts.values() for pmu in own[0].config.pmus]
        if len(set(ids)) == len(ids):
            return
        owners: dict[int, set[tuple[str, str, int]]] = {}
        lanes: dict[int, dict[object, list[Span]]] = {}
        for own in layouts.values():
            piece, spans = own[0].piece, _runs((part.piece.first, part.piece.last) for part in own)
            turns: dict[int, int] = {}
            for pmu in own[0].config.pmus:
                turn = turns[pmu.idcode] = turns.get(pmu.idcode, 0) + 1
                owners.setdefault(pmu.idcode, set()).add((piece.origin, stations.names(piece.origin, pmu)[0], turn))
                lanes.setdefault(pmu.idcode, {}).setdefault(piece.lane, []).extend(spans)
        for idcode, by_lane in lanes.items():
            if len(by_lane) > 1 and len(owners[idcode]) == 1 and _take_turns(by_lane.values()):
                self._ids.add(idcode)

    def __bool__(self) -> bool:
        return bool(self._ids)

    def config(self, joined: StreamConfig) -> StreamConfig:
        """With each PMU that moved listed once, under its latest name and with every channel that it had."""
        if not self._ids:
            return joined
        latest_first = sorted(self._parts, key=lambda part: -part.piece.last)
        configs = reversed({id(part.config): part.config for part in latest_first}.values())
        whole = {pmu.idcode: pmu for pmu in union_of(list(configs)).pmus if pmu.idcode in self._ids}
        pmus = (whole.pop(pmu.idcode, None) if pmu.idcode in self._ids else pmu for pmu in joined.pmus)
        return replace(joined, pmus=tuple(filter(None, pmus)))

    def batches(self, joined: Iterable[Batch]) -> Iterator[Batch]:
        """With each PMU that moved listed once in each frame, from the stream that has its values."""
        repeats = PerConfig(self._repeats)
        for batch in joined:
            if self._ids and (columns := repeats(batch.config)):
                yield from _once_each(batch, columns)
            else:
                yield batch

    def _repeats(self, config: StreamConfig) -> list[list[int]]:
        columns: dict[int, list[int]] = {}
        for column, pmu in enumerate(config.pmus):
            if pmu.idcode in self._ids:
                columns.setdefault(pmu.idcode, []).append(column)
        return [own for own in columns.values() if len(own) > 1]


def _runs(spans: Iterable[Span]) -> list[Span]:
    """In order, with those that meet, or nearly, made one."""
    runs: list[Span] = []
    for first, last in sorted(spans):
        if runs and first <= runs[-1][1] + SECOND:
            runs[-1] = runs[-1][0], max(last, runs[-1][1])
        else:
            runs.append((first, last))
    return runs


def _take_turns(lanes: Iterable[list[Span]]) -> bool:
    """Whether each stream hands over to the next: they overlap briefly, and for less time than one goes on alone."""
    runs = sorted(run for spans in lanes for run in _runs(spans))
    return all(
        min(end, last) - first < min(LASTING * SECOND, max(first - start, last - end))
        for (start, end), (first, last) in pairwise(runs)
    )


def _once_each(batch: Batch, repeats: list[list[int]]) -> Iterator[Batch]:
    present = ~absent_pmus(batch.values.stat, batch.values.frequency)
    rows = np.flatnonzero(present.any(axis=1))  # The others are instants of the rate that the PMU did not have.
    batch, present = rows_of(batch, rows), present[rows]
    if not len(present):
        return
    kept = np.ones_like(present)
    for columns in repeats:
        own = present[:, columns]
        # Where it is in neither, it stays where it last was.
        latest = np.maximum.accumulate(np.where(seen := own.any(axis=1), np.arange(len(own)), seen.argmax()))
        kept[:, columns] = own[latest].argmax(axis=1)[:, None] == np.arange(len(columns))
    changes = np.flatnonzero((kept[1:] != kept[:-1]).any(axis=1)) + 1
    for first, end in pairwise([0, *changes.tolist(), len(kept)]):
        pmus = map(_marked, batch.config.pmus, kept[first])
        run = rows_of(batch, slice(first, end))._replace(config=replace(batch.config, pmus=tuple(pmus)))
        yield Reshaper(_without_marked)(run)


def _marked(pmu: PmuConfig, is_kept: bool) -> PmuConfig:
    return pmu if is_kept else replace(pmu, idcode=_LEFT_OUT)


def _without_marked(config: StreamConfig) -> StreamConfig:
    return replace(config, pmus=tuple(pmu for pmu in config.pmus if pmu.idcode != _LEFT_OUT))
