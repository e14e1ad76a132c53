"""Read an archive, whether or not a PDC is writing it, in memory that does not depend on the span."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from pdc.archive import days, parquet, summaries
from pdc.archive.days import Day
from pdc.archive.folder import Folder, Segment, segments_in
from pdc.archive.journal import JournalReader
from pdc.archive.moves import Moves
from pdc.archive.stations import Stations
from pdc.batches.choice import Choice
from pdc.charts.buckets import ROUNDING
from protocol.batches.shapes import PerConfig, joined_config, keys_in, union_of
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.errors import InputError, PhasornetError, describe
from protocol.formats import pieces
from protocol.formats.cells import iso_times
from protocol.formats.merging import ChosenPiece, merged
from protocol.formats.pieces import Damaged, Piece, Table
from protocol.kernels import Integers
from protocol.log import log
from protocol.text import plural

Shape = Callable[[str, StreamConfig], StreamConfig]
"""From a piece's origin and configuration, the PMUs and channels to read of it."""


class Archive(ExitStack):
    """The frames from ``start`` up to ``end`` that are there as it opens.

    ``by_day`` is for charts in whole minutes. A day that has its minutes is then in ``days``, and among the ``pieces``
    are its runs, which have summaries and no frames.
    """

    def __init__(self, path: Path, start: int | None = None, end: int | None = None, *, by_day: bool = False) -> None:
        super().__init__()
        self.start, self.end = start or 0, 2**63 - 1 if end is None else end
        self.path = path
        self.problems: list[str] = []
        self.pieces: list[Piece] = []
        self.days: list[Day] = []
        self._by_day = by_day
        self._folder = Folder(path)
        self._found: list[tuple[int, list[Piece]]] = []  # by serial
        self._journals: dict[int, JournalReader] = {}
        self._configs: dict[tuple[str, int], tuple[StreamConfig, StreamConfig]] = {}  # as stored, and as named now
        self._files: dict[Piece, Path] = {}

    def __enter__(self) -> Self:
        folder = self._folder
        try:
            folder.check()
            self.stations = Stations(folder)
            # Journals are opened first, so that one that is compacted meanwhile is read in one form or the other.
            for serial in folder.serials():
                with suppress(FileNotFoundError):
                    self._journals[serial] = self.enter_context(closing(JournalReader(folder.journal(serial))))
            for day in folder.days(self.start, self.end):
                if not (self._by_day and self._take_minutes(day)):
                    self._take_segments(day)
            self._found += [(serial, self._journal(journal)) for serial, journal in self._journals.items()]
            if count := len(list(folder.damaged.glob("*.damaged"))):
                self._report(f"{folder.damaged} holds {plural(count, 'damaged file')}, whose frames may be missing")
        except BaseException as error:
            self.close()
            if isinstance(error, OSError) and not isinstance(error, PhasornetError):
                raise InputError(f"cannot read {error.filename or folder.path}: {describe(error)}") from None
            raise
        self._list_pieces()
        return self

    def open_days(self, chosen: Collection[Day]) -> None:
        """Put these days' own pieces in place of their runs."""
        if chosen:
            self.days = [day for day in self.days if day not in chosen]
            for day in chosen:
                with suppress(FileNotFoundError):  # The retention has taken it.
                    self._take_segments(day.folder)
            self._list_pieces()

    def _take_minutes(self, path: Path) -> bool:
        """Not if the span ends within one of them, or if a journal has some of the same frames."""
        if not (day := days.read(self._folder, path)) or any(serial <= day.serial for serial in self._journals):
            return False
        if -self.end % days.STEP > ROUNDING and any(run.last >= self.end for run in day.runs):
            return False
        runs = dict(zip(self._named_now(day.runs, self._folder.minutes_of(path)), day.runs.values(), strict=True))
        self.days.append(replace(day, runs=runs))
        return True

    def _take_segments(self, day: Path) -> None:
        segments = (each for each in segments_in(day, self.start, self.end) if each.serial not in self._journals)
        self._found += [(segment.serial, self._segment(segment)) for segment in segments]

    def _list_pieces(self) -> None:
        found = sorted([*self._found, *((day.serial, list(day.runs)) for day in self.days)], key=lambda each: each[0])
        self.pieces = [
            each for _, group in found for each in group if each.first < self.end and self.start <= each.last
        ]

    def _named_now(self, stored: Iterable[Piece], path: Path) -> list[Piece]:
        """The pieces of a file. Each channel goes by its latest name, so that its history is one channel."""
        renamed = []
        for piece in stored:
            if (key := (piece.origin, id(piece.config))) not in self._configs:
                self._configs[key] = piece.config, self.stations.channels.as_named_now(piece.origin, piece.config)
            config = self._configs[key][1]
            renamed.append(piece if config is piece.config else replace(piece, config=config))
        self._files |= dict.fromkeys(renamed, path)
        return renamed

    def parts(self, shape: Shape) -> list[ChosenPiece]:
        plans: dict[str, PerConfig[tuple[StreamConfig, Integers]]] = {}
        parts = []
        for piece in self.pieces:
            config, rows = plans.setdefault(piece.origin, PerConfig(partial(_plan, shape, piece.origin)))(piece.config)
            if config.pmus:
                parts.append(ChosenPiece(piece, config, rows, partial(self._load, piece, rows)))
        return parts

    def choose(self, choice: Choice) -> list[ChosenPiece]:
        """Raises if that leaves nothing."""
        if not self.pieces:
            raise InputError(f"{self._folder.path} has no frame{self._extent()}")
        parts = self.parts(lambda origin, config: self.stations.chosen(origin, config, choice))
        distinct = {id(piece.config): piece for piece in self.pieces}.values()
        aliases = (
            replace(each.config, pmus=self.stations.aliases(each.origin, *each.config.pmus)) for each in distinct
        )
        if unmatched := "" if choice.is_everything else choice.unmatched(aliases):
            raise InputError(f"{self._folder.path}: {unmatched}")
        return parts

    def config(self, parts: list[ChosenPiece] | None = None) -> StreamConfig:
        """Every PMU and channel of the span. Two PMUs that are there together stay two, even with one id."""
        lanes: dict[tuple[str, int, int], dict[int, StreamConfig]] = {}
        for piece, config in [(p.piece, p.config) for p in parts] if parts else [(p, p.config) for p in self.pieces]:
            lanes.setdefault(piece.lane, {})[id(config)] = config
        joined = joined_config([union_of(list(lanes[lane].values())) for lane in sorted(lanes)])
        return Moves(parts or self.parts(lambda _, config: config), self.stations).config(joined)

    def batches(self, parts: list[ChosenPiece]) -> Iterator[Batch]:
        return Moves(parts, self.stations).batches(merged(parts, self.start, self.end))

    def _extent(self) -> str:
        if (self.start, self.end) == (0, 2**63 - 1):
            return " yet"
        spans = recorded_spans(self._folder)
        first, last = iso_times(np.array([np.min(spans), np.max(spans)])) if spans else ("", "")
        return f" in that span; it runs from {first} to {last}" if spans else " yet"

    def _report(self, problem: str) -> None:
        self.problems.append(problem)
        log.warning("%s", problem)

    def _journal(self, journal: JournalReader) -> list[Piece]:
        """Only the writer sets a journal aside, once it has saved what it can."""
        found = journal.pieces(self.start, self.end)
        if journal.damage:
            self._report(f"{journal.path} is damaged: {journal.damage:,} bytes cannot be read")
        return self._named_now(found, journal.path)

    def _segment(self, segment: Segment) -> list[Piece]:
        summary = self._folder.summary_of(segment.path)
        try:
            entries = summaries.read_index(summary) or parquet.read_index(segment.path)
            found = [
                replace(parquet.piece_of(segment.path, e), summary=partial(summaries.read, summary, e)) for e in entries
            ]
        except FileNotFoundError:  # The retention has taken it.
            return []
        except Damaged as error:
            self.problems.append(self._folder.set_aside(segment.path, str(error)))
            return []
        return self._named_now(found, segment.path)

    def _load(self, piece: Piece, rows: Integers) -> Table | None:
        with self.reading(piece):
            return piece.load(rows)
        return None

    @contextmanager
    def reading(self, piece: Piece) -> Iterator[None]:
        """If the piece's file turns out to be gone or damaged, the block ends there, and that is reported."""
        path = self._files[piece]
        try:
            yield
        except FileNotFoundError:
            self._report(f"{path} was removed while the archive was being read")
        except Damaged as error:
            if path.suffix == ".parquet":
                self.problems.append(self._folder.set_aside(path, str(error)))
            else:
                self._report(f"{path} is damaged: {error}")
        except OSError as error:
            raise InputError(f"cannot read {path}: {describe(error)}") from None


def recorded_spans(folder: Folder, end: int = 2**63) -> list[tuple[int, int]]:
    """The first and last times of each segment, and of each piece of a journal, that begins before ``end``."""
    spans = []
    for serial in folder.serials():  # First, so that one that is compacted meanwhile is seen in either form.
        with suppress(FileNotFoundError, Damaged), closing(JournalReader(folder.journal(serial))) as journal:
            spans += [(piece.first, piece.last) for piece in journal.pieces(0, end)]
    return spans + [(segment.first, segment.last) for segment in folder.segments(0, end)]


def _plan(shape: Shape, origin: str, config: StreamConfig) -> tuple[StreamConfig, Integers]:
    """The chosen configuration, and for each of its series the row in the piece."""
    if not (chosen := shape(origin, config)).pmus:
        return chosen, np.zeros(0, np.int64)
    whole = pieces.series_of(config)
    if chosen == config:
        return config, np.arange(len(whole))
    # Chosen alone, the second PMU of an id would pass for the first. So each id and station is given a number.
    numbers = {(pmu.idcode, pmu.station): at for at, pmu in enumerate(config.pmus)}
    wanted, present = (
        keys_in(replace(each, pmus=tuple(replace(pmu, idcode=numbers[pmu.idcode, pmu.station]) for pmu in each.pmus)))
        for each in (chosen, config)
    )
    places = [{key: at for at, key in enumerate(keys)} for keys in present]
    pmus, phasors, analogs, digitals = (
        [known[key] for key in keys] for keys, known in zip(wanted, places, strict=True)
    )
    columns = pmus, pmus, phasors, phasors, analogs, digitals
    return chosen, np.sort(
        np.concatenate([rows[np.array(each, np.int64)] for rows, each in zip(whole.rows, columns, strict=True)])
    )
