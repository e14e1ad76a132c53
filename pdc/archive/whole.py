"""Read a span of an archive into memory, putting each value straight into its last place.

The archive keeps each series' values together, and so do these batches: their arrays are transposed views.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from pdc.archive.moves import Moves
from pdc.archive.reader import Archive
from protocol.batches.shapes import end_to_end, with_qualities
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.layout import Values
from protocol.c37118.status import ABSENT
from protocol.formats.merging import ChosenPiece, stretches
from protocol.formats.pieces import Table, series_of
from protocol.kernels import Integers

_SMALL = 2**18
"""Values. A part with no more is read once, and kept. A larger one is read first for its times alone."""
_ARRAYS = np.array([1, 2, 0, 0, 3, 4])  # For each quantity, which has it: polar, frequency, rocof, analogs or digitals.


class TooLarge(Exception):
    """The span has more values than were allowed."""


class _Run:
    """The arrays of frames that have one configuration, with a row for each series."""

    def __init__(self, config: StreamConfig, parts: list[ChosenPiece], time: Integers) -> None:
        """``config`` joins those of the ``parts``."""
        self._config, self._time = config, time
        quantities = np.concatenate([series_of(part.config).quantities for part in parts])
        kinds = _ARRAYS[quantities]
        self._places = np.argsort(np.argsort(kinds, kind="stable"))
        self._cuts = np.cumsum(np.bincount(kinds, minlength=_ARRAYS.max()))[: _ARRAYS.max()]
        self._series = np.empty((len(kinds), len(time)))
        self._stat = np.full((len(config.pmus), len(time)), ABSENT, np.uint16)
        self._qualities = np.zeros(self._stat.shape, np.uint8)

    def clear(self, rows: slice, frames: slice) -> None:
        self._series[self._places[rows], frames] = np.nan

    def put(self, slab: Table, row: int, pmu: int, frames: slice | Integers) -> None:
        rows, pmus = self._places[row : row + len(slab.series)], slice(pmu, pmu + len(slab.stat))
        self._series[rows if isinstance(frames, slice) else rows[:, None], frames] = slab.series
        self._stat[pmus, frames], self._qualities[pmus, frames] = slab.stat, slab.time_quality

    def batch(self) -> Batch:
        polar, frequency, rocof, analogs, words = np.split(self._series, self._cuts)
        polar, digitals = polar.reshape(-1, 2, len(self._time)), np.fmax(words, 0).astype(np.uint16)
        values = Values(self._stat.T, polar.transpose(2, 0, 1), frequency.T, rocof.T, analogs.T, digitals.T)
        batch = Batch(self._config, self._time, self._qualities[0].copy(), values)
        return batch if (self._qualities == batch.time_quality).all() else with_qualities(batch, self._qualities.T)


class _Source:
    """A part, and the places in the runs that its frames go to."""

    def __init__(self, archive: Archive, part: ChosenPiece) -> None:
        self._archive, self._part = archive, part
        self._is_small = len(part.rows) * part.piece.frames <= _SMALL
        self._first: Table | None = None
        self._is_lost = False
        self._targets: list[tuple[_Run, int, int, slice, slice | Integers]] = []

    def times(self) -> Table | None:
        """A table that has the part's times, unless its file cannot be read."""
        if not (self._first or self._is_lost):
            with self._archive.reading(self._part.piece):
                self._first = self._part.piece.load(self._part.rows[: None if self._is_small else 1])
            self._is_lost = not self._first
        return self._first

    def aim(self, run: _Run, row: int, pmu: int, at: int, time: Integers) -> None:
        """Its first series and PMU have that ``row`` and ``pmu`` in the run, whose ``time`` begins at frame ``at``."""
        own = self._first.time if self._first else time[:0]
        mine, frames = slice(*np.searchsorted(own, [time[0], time[-1] + 1])), slice(at, at + len(time))
        if has_gaps := len(own[mine]) < len(time):
            run.clear(slice(row, row + len(self._part.rows)), frames)
        self._targets.append((run, row, pmu, mine, at + np.searchsorted(time, own[mine]) if has_gaps else frames))

    def pour(self) -> bool:
        """Returns False if its file failed on the way."""
        targets, self._targets = self._targets, []
        if not (self._first and targets):
            return True
        with self._archive.reading(self._part.piece):
            rows = pmus = 0
            for slab in self._slabs(self._first):
                for run, row, pmu, mine, frames in targets:
                    run.put(slab.frames(mine), row + rows, pmu + pmus, frames)
                rows, pmus = rows + len(slab.series), pmus + len(slab.stat)
            return True
        self._first, self._is_lost = None, True
        return False

    def _slabs(self, first: Table) -> Iterator[Table]:
        piece, rows = self._part.piece, self._part.rows
        if self._is_small:
            yield first
        else:
            yield from piece.slabs(rows) if piece.slabs else [piece.load(rows)]


def load(archive: Archive, parts: list[ChosenPiece], most_bytes: int) -> list[Batch]:
    """What ``archive.batches`` gives, end to end, with a batch for each run of one configuration."""
    if Moves(parts, archive.stations):  # Which stream has a PMU that moved depends on its values.
        return _through_batches(archive, parts, most_bytes)
    sources = {replace(part, load=(source := _Source(archive, part)).times): source for part in parts}
    while True:
        runs = _planned(archive, sources, most_bytes)
        if all([source.pour() for source in sources.values()]):  # noqa: C419 - Each must be tried.
            return [run.batch() for run in runs]
        del runs  # They were laid out for a file that is lost, so it is all done again without that.


def _planned(archive: Archive, sources: dict[ChosenPiece, _Source], most_bytes: int) -> list[_Run]:
    found, runs = [], []
    for config, parts, time in stretches(list(sources), archive.start, archive.end):
        found.append((config, parts, time))
        if (most_bytes := most_bytes - 8 * len(time) * sum(len(part.rows) for part in parts)) < 0:
            raise TooLarge
    for _, alike in groupby(found, lambda stretch: id(stretch[0])):
        own, at = list(alike), 0
        runs.append(_Run(*own[0][:2], np.concatenate([time for _, _, time in own])))
        for _, parts, time in own:
            row = pmu = 0
            for part in parts:
                sources[part].aim(runs[-1], row, pmu, at, time)
                row, pmu = row + len(part.rows), pmu + len(part.config.pmus)
            at += len(time)
    return runs


def _through_batches(archive: Archive, parts: list[ChosenPiece], most_bytes: int) -> list[Batch]:
    batches = []
    for batch in archive.batches(parts):
        batches.append(batch)
        if (most_bytes := most_bytes - sum(array.nbytes for array in batch.values)) < 0:
            raise TooLarge
    return [end_to_end(list(run)) for _, run in groupby(batches, lambda batch: id(batch.config))]
