"""Open any phasor file. The archive's reader is pdc's own, so it is handed to the shared table of readers here."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdc.batches.choice import Choice
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.errors import InputError, require
from protocol.formats.readers.base import MAX_BYTES, Contents, Cut, Hints, PhasorFile, Reader, Report
from protocol.formats.readers.table import open_phasors
from protocol.formats.times import parse_span
from protocol.kernels import Integers
from protocol.transport.address import is_source

Span = tuple[int | None, int | None]

_LONGEST = 10**7  # seconds into a file. A larger number is Unix time, or a date such as 20260131.


class ArchiveFile(PhasorFile):
    """An archive as a phasor file, with its streams joined. It reads only the span and the choice that it is given."""

    description = "an archive"

    def __init__(self, span: Span, choice: Choice, path: Path, hints: Hints, report: Report) -> None:
        super().__init__(path, hints, report)
        require("pyarrow", "archive", "an archive")
        from pdc.archive.reader import Archive

        self.archive, self._choice = self.enter_context(Archive(path, *span)), choice
        self.problems = self.archive.problems

    def contents(self) -> Contents:
        parts = self.archive.choose(self._choice)
        configs = list({id(part.config): part.config for part in parts}.values())
        first = max(min(part.piece.first for part in parts), self.archive.start)
        return Contents(configs, first, min(max(part.piece.last for part in parts), self.archive.end))

    def batches(self) -> Iterator[Batch]:
        return self.archive.batches(self.archive.choose(self._choice))

    def load(self, cut: Cut) -> tuple[list[Batch], Integers]:
        from pdc.archive import whole

        try:
            runs = list(cut.batches(whole.load(self.archive, self.archive.choose(self._choice), MAX_BYTES)))
        except whole.TooLarge:
            raise self.too_large() from None
        if not runs:
            raise InputError(f"{self.path} has no readable frame in that span")
        return runs, np.repeat(np.arange(len(runs)), [len(run.time) for run in runs])


class Bounds(NamedTuple):
    """A command's ``--start`` and ``--end``. Each is a time, or else an offset in seconds from a file's first frame."""

    times: Span
    offsets: tuple[float | None, float | None] = (None, None)

    @classmethod
    def parse(cls, start: str | None, end: str | None) -> "Bounds":
        first, last = _seconds(start), _seconds(end)
        return cls(parse_span(start if first is None else None, end if last is None else None), (first, last))

    @property
    def has_offset(self) -> bool:
        return self.offsets != (None, None)

    def span(self, file: PhasorFile) -> Span:
        if not self.has_offset:
            return self.times
        origin = file.contents().first
        if isinstance(file, ArchiveFile) and origin < _LONGEST * SECOND:
            origin = 0  # An archive takes Unix seconds, and those of early 1970 are this small.
        pairs = zip(self.offsets, self.times, strict=True)
        start, end = (time if offset is None else origin + round(offset * SECOND) for offset, time in pairs)
        if end is not None and end <= (origin if start is None else start):
            raise InputError("the end must be after the start")
        return start, end


def _seconds(text: str | None) -> float | None:
    with suppress(ValueError):
        if text is not None and 0 <= float(text) < _LONGEST:
            return float(text)
    return None


def open_file(
    path: str | PathLike[str],
    hints: Hints | None = None,
    report: Report = lambda done: None,
    span: Span = (None, None),
    choice: Choice | None = None,
) -> PhasorFile:
    """As ``open_phasors``, with archives. Only an archive makes use of ``span`` and ``choice`` here."""
    if is_source(str(path)):
        raise InputError(f"{path} is an address: give it to pdc.subscribe")
    if not Path(path).exists() and str(path) != "-":
        raise InputError(f"cannot read {path}: no such file or directory")
    archive = Reader(lambda path, _: path.is_dir(), (), partial(ArchiveFile, span, choice or Choice()))
    return open_phasors(Path(path), hints, report, [archive])


def check_rereadable(path: Path) -> None:
    """Refuse what can be read only once. A path that does not exist is left for ``open_file`` to report."""
    if str(path) == "-" or (path.exists() and not (path.is_file() or path.is_dir())):
        raise InputError(f"cannot read {path} twice, as it is a pipe or a device; save its contents to a file first")


def check_choice(file: PhasorFile, choice: Choice, configs: Iterable[StreamConfig]) -> None:
    if unmatched := "" if choice.is_everything else choice.unmatched(configs):
        raise InputError(f"{file.path}: {unmatched}")
