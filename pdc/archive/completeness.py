"""How complete each PMU's data is over a span of an archive. docs/report.md defines the counts.

The archive is opened a day at a time. Its pieces are taken in order of time, and their runs go to a ``Ledger``.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdc.archive import tallies
from pdc.archive.compaction import POSITIONS
from pdc.archive.folder import DAY, Folder, Segment
from pdc.archive.journal import HOUR, JournalReader
from pdc.archive.ledger import RUN, Ledger, Records
from pdc.archive.reader import Archive
from pdc.archive.roll import Pmu, Roll
from protocol.c37118.config import StreamConfig
from protocol.c37118.slots import SECOND, nearest_slots, slot_times
from protocol.errors import InputError, describe
from protocol.formats.cells import iso_times
from protocol.formats.merging import ChosenPiece
from protocol.formats.pieces import Damaged, Piece
from protocol.kernels import Integers

SKEW = 10 * SECOND
"""Streams are recorded apart, so one may begin or end so much before another with nothing amiss."""
MAX_SILENCE = 31 * DAY
"""For so long after a NATS subject's last frame, its PMUs are still expected."""
_MARGIN = 60 * SECOND  # A frame from before the span reaches into it, and shows that the PDC was up.
_MAX_WAITING = 200_000  # runs

Span = tuple[int, int]


@dataclass
class Completeness:
    """What was counted. ``pmus`` and the arrays are in the order of the ledger's numbers."""

    asked: Span
    span: Span
    """The part of that which lies between the archive's first frame and its last."""
    pmus: list[Pmu]
    ledger: Ledger
    hours: dict[int, NDArray[np.int32]] = field(default_factory=dict)
    """For each hour since 1970, two rows: the expected and the synchronised frames of each PMU known by then."""
    down: list[Span] = field(default_factory=list)
    """When the PDC recorded nothing of its own sources."""
    problems: list[str] = field(default_factory=list)


def completeness(
    path: Path, start: int | None = None, end: int | None = None, progress: Callable[[float], None] = lambda done: None
) -> Completeness:
    """``progress`` is told the share that is done."""
    extent = _extent(Folder(path))
    asked = extent.first if start is None else start, extent.end if end is None else end
    first, last = max(asked[0], extent.first), min(asked[1], extent.end)
    if last <= first:
        oldest, newest = iso_times(np.array([extent.first, extent.end]))
        raise InputError(f"{path} has no frame in that span; it runs from {oldest} to {newest}")
    count = _Count(asked, (first, last), extent)
    begin = max(first - _MARGIN, 0)
    count.recall(path, begin)
    days = [day for day in extent.days if begin < day + DAY and day < last]
    for done, day in enumerate(days):
        since, until = max(day, begin), min(day + DAY, last)
        with _TalliedArchive(path, since, until) as archive:
            for reached in count.take(archive):
                progress((done + max(reached - since, 0) / (until - since)) / len(days))
    return count.finish()


class _Extent(NamedTuple):
    first: int
    end: int
    days: list[int]
    """The midnights of those that have frames."""
    subjects: set[str]


def _extent(folder: Folder) -> _Extent:
    folder.check()
    spans, subjects = [], set(folder.read_note(POSITIONS))
    try:
        for serial in folder.serials():  # First, so that one that is compacted meanwhile is seen in either form.
            with suppress(FileNotFoundError, Damaged), closing(JournalReader(folder.journal(serial))) as journal:
                spans += [(piece.first, piece.last) for piece in journal.pieces()]
                subjects |= set(journal.positions)
        spans += [(segment.first, segment.last) for segment in folder.segments(0, 2**63)]
    except OSError as error:
        raise InputError(f"cannot read {error.filename or folder.path}: {describe(error)}") from None
    if not spans:
        raise InputError(f"{folder.path} has no frame yet")
    first, last = min(first for first, _ in spans), max(last for _, last in spans)
    with Archive(folder.path, last, last + 1000) as archive:
        end = max((_span_of(piece)[1] for piece in archive.pieces), default=last + 1000)
    days = sorted({first - first % DAY for first, _ in spans})
    return _Extent(first - first % 1000, end, days, {key for key in subjects if " " not in key})


def _span_of(piece: Piece) -> Span:
    """From its first slot up to the one after its last."""
    rate = piece.config.rate
    first, end = slot_times(nearest_slots(np.array([piece.first, piece.last]), rate) + np.arange(2), rate).tolist()
    return first, end


class _TalliedArchive(Archive):
    """An archive that gives each piece's tally: the stored one, or else one made from the frames."""

    def __init__(self, path: Path, start: int, end: int) -> None:
        super().__init__(path, start, end)
        self._stored: dict[Piece, tuple[Path, int]] = {}
        self._read = lru_cache(maxsize=8)(tallies.TallyFile)

    def in_order(self) -> list[ChosenPiece]:
        return sorted(self.parts(_without_channels), key=lambda part: part.piece.first)

    def tally(self, part: ChosenPiece) -> Integers | None:
        """None if the piece cannot be read, which is then among the ``problems``."""
        if part.piece in self._stored:
            path, place = self._stored[part.piece]
            if (runs := self._read(path).runs(place, part.piece)) is not None:
                return runs
        table = part.load()  # Each PMU's frequency, and then its ROCOF.
        return tallies.tally(part.config.rate, table, slice(0, None, 2)) if table else None

    def _segment(self, segment: Segment) -> list[Piece]:
        found, path = super()._segment(segment), self._folder.tallies_of(segment.path)
        self._stored |= {piece: (path, place) for place, piece in enumerate(found)}
        return found


def _without_channels(origin: str, config: StreamConfig) -> StreamConfig:
    return replace(config, pmus=tuple(replace(pmu, phasors=(), analogs=(), digitals=()) for pmu in config.pmus))


class _Stream(NamedTuple):
    pmus: Integers
    rate: int
    end: int


class _Subject:
    """A NATS subject. The broker covers this PDC's downtime, so where it has no frame, its PMUs are absent."""

    def __init__(self) -> None:
        self._streams: dict[int, _Stream] = {}
        self._heard = self._accounted = 0

    def hear(self, piece: Piece, pmus: Integers) -> None:
        end = _span_of(piece)[1]
        self._heard, self._accounted = max(self._heard, end), max(self._accounted, end)
        self._streams[piece.config.idcode] = _Stream(pmus, piece.config.rate, end)
        self._streams = {key: each for key, each in self._streams.items() if each.end > self._heard - SECOND}

    def silence(self, until: int) -> Iterator[Records]:
        start, end = self._accounted, min(until, self._heard + MAX_SILENCE)
        if start < end:
            self._accounted = end
            yield from (_absent(each.pmus, each.rate, [start], [end]) for each in self._streams.values())

    def is_expected_at(self, time: int) -> bool:
        return time < self._heard + MAX_SILENCE

    def was_heard_after(self, time: int) -> bool:
        return self._heard > time


def _absent(pmus: Integers, rate: int, starts: list[int], ends: list[int]) -> Records:
    runs = np.zeros((len(pmus), len(starts)), RUN)
    runs["pmu"], runs["start"], runs["end"] = pmus[:, None], starts, ends
    runs["rate"], runs["grade"] = rate, tallies.ABSENT
    return runs.ravel()


class _Count:
    """A report in the making."""

    def __init__(self, asked: Span, span: Span, extent: _Extent) -> None:
        self._extent = extent
        self._roll, self._ledger = Roll(), Ledger(span[0])
        self._result = Completeness(asked, span, self._roll.pmus, self._ledger)
        self._subjects: dict[str, _Subject] = {}
        self._has_local = False

    def recall(self, path: Path, start: int) -> None:
        """Find what each NATS subject last carried before ``start``, for it may be silent then."""
        for day in reversed([day for day in self._extent.days if start - MAX_SILENCE - DAY < day < start]):
            if not (sought := self._extent.subjects - self._subjects.keys()):
                return
            with Archive(path, day, min(day + DAY, start)) as archive:
                found = (piece for piece in archive.pieces if piece.origin in sought and piece.last < start)
                earlier = sorted(found, key=lambda piece: piece.first)
                for piece, pmus in zip(earlier, self._roll.call(earlier, archive.stations), strict=True):
                    self._subjects.setdefault(piece.origin, _Subject()).hear(piece, pmus)

    def take(self, archive: _TalliedArchive) -> Iterator[int]:
        """Yields each time that it reaches."""
        parts = archive.in_order()
        for part, pmus in zip(parts, self._roll.call([part.piece for part in parts], archive.stations), strict=True):
            piece, start = part.piece, _span_of(part.piece)[0]
            self._settle(start if self._ledger.waiting > _MAX_WAITING else start - start % HOUR)
            if (tally := archive.tally(part)) is not None:
                self._add(piece, pmus, tally)
            yield start
        self._result.problems += [each for each in archive.problems if each not in self._result.problems]

    def finish(self) -> Completeness:
        result, extent = self._result, self._extent
        # At the archive's very end, a subject that is a moment behind the others is not silent.
        self._subjects = {
            key: each for key, each in self._subjects.items() if not each.was_heard_after(extent.end - SKEW)
        }
        self._settle(result.span[1])
        self._ledger.close()
        if self._roll.pmus and not self._has_local:
            result.down.clear()
        elif extent.subjects:  # Nor was the PDC down if a subject begins or ends a moment beyond its own sources.
            result.down = [(a, b) for a, b in result.down if extent.first + SKEW < b and a < extent.end - SKEW]
        return result

    def _add(self, piece: Piece, pmus: Integers, tally: Integers) -> None:
        rate, (places, firsts, lengths, grades) = piece.config.rate, tally
        firsts = firsts + nearest_slots(np.array([piece.first]), rate)
        runs = np.zeros(len(places), RUN)
        runs["pmu"], runs["rate"], runs["grade"], runs["is_local"] = pmus[places], rate, grades, not piece.origin
        runs["start"], runs["end"] = slot_times(firsts, rate), slot_times(firsts + lengths, rate)
        self._ledger.add(runs)
        self._has_local |= not piece.origin
        if piece.origin:
            subject, one = self._subjects.setdefault(piece.origin, _Subject()), runs[places == 0]
            ends, starts = one["end"][:-1], one["start"][1:]
            self._ledger.add(_absent(pmus, rate, ends[ends < starts].tolist(), starts[ends < starts].tolist()))
            for silence in subject.silence(int(one["start"][0])):
                self._ledger.add(silence)
            subject.hear(piece, pmus)

    def _settle(self, until: int) -> None:
        """An hour at a time, but in one step where nothing is recorded or expected, which may be years."""
        ledger, result, until = self._ledger, self._result, min(until, self._result.span[1])
        while (start := ledger.settled) < until:
            is_busy = ledger.waiting or any(each.is_expected_at(start) for each in self._subjects.values())
            end = min(start - start % HOUR + HOUR, until) if is_busy else until
            for subject in self._subjects.values():
                for silence in subject.silence(end):
                    ledger.add(silence)
            frames, holes = ledger.settle(end, len(result.pmus))
            if frames.any():
                hour = np.stack([frames.sum(axis=1), frames[:, tallies.SYNCHRONISED]]).astype(np.int32)
                if (before := result.hours.get(start // HOUR)) is not None:
                    hour[:, : before.shape[1]] += before
                result.hours[start // HOUR] = hour
            if holes and result.down and result.down[-1][1] == holes[0][0]:
                holes[0] = result.down.pop()[0], holes[0][1]
            result.down += holes
