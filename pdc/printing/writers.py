"""Write batches as JSON Lines, CSV or a table."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from pdc.batches.shapes import PerConfig
from pdc.printing.table import LiveTable, plain_header, plain_rows
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.formats.cells import Template, cells
from protocol.formats.csv_table import CsvColumns
from protocol.formats.record import RecordFormat
from protocol.formats.styles import FrameStyle, choose, opened
from protocol.log import log


class Writer(ABC):
    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def declare(self, config: StreamConfig) -> None:  # noqa: B027, most formats need no notice
        """Announce a configuration ahead of its frames."""

    @abstractmethod
    def write(self, batch: Batch) -> None: ...

    def flush(self) -> None:
        self._file.flush()


class JsonlWriter(Writer):
    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        self._formats = PerConfig(RecordFormat)

    def write(self, batch: Batch) -> None:
        self._file.write(self._formats(batch.config).lines(batch))


class CsvWriter(Writer):
    """A new channel name needs a new header. A file then goes on in NAME-2.csv, so that each stays one table."""

    def __init__(self, file: BinaryIO, path: Path | None, stack: ExitStack) -> None:
        super().__init__(file)
        self._path = path
        self._stack = stack
        self._columns = CsvColumns()
        self._templates = PerConfig(self._template)
        self._headers = 0
        self._stale = True

    def declare(self, config: StreamConfig) -> None:
        if self._columns.add(config):
            self._stale, self._templates = True, PerConfig(self._template)

    def write(self, batch: Batch) -> None:
        template = self._templates(batch.config)
        if self._stale:
            self._begin()
        self._file.write(template.fill(cells(batch, b"")))

    def _template(self, config: StreamConfig) -> Template:
        self.declare(config)
        return self._columns.template(config)

    def _begin(self) -> None:
        self._headers, self._stale = self._headers + 1, False
        if self._headers > 1 and self._path and self._path.is_file():
            self._stack.close()
            path = self._path
            while path.exists():
                path = self._path.with_stem(f"{self._path.stem}-{self._headers}")
                self._headers += path.exists()
            self._file = self._stack.enter_context(opened(path))
            log.warning("%s continues the table, because there are new channels", path)
        elif self._headers > 1:
            log.warning("%s has a new header here, because there are new channels", "the table")
            self._file.write(b"\n")
        self._file.write(self._columns.header())


class PlainTableWriter(Writer):
    """A line for each PMU in each frame; or, with ``every``, in one frame of each so many seconds."""

    def __init__(self, file: BinaryIO, every: int = 0) -> None:
        super().__init__(file)
        self._every = every * 10**9
        self._last: dict[int, int] = {}

    def write(self, batch: Batch) -> None:
        if not self._last:
            self._file.write(plain_header().encode())
        for row, time in enumerate(batch.time.tolist()):
            period = time // self._every if self._every else -1
            if period < 0 or period != self._last.get(batch.config.idcode):
                self._file.write(plain_rows(batch, row).encode())
            self._last[batch.config.idcode] = period


class LiveTableWriter(Writer):
    def __init__(self, file: BinaryIO, table: LiveTable) -> None:
        super().__init__(file)
        self._table = table

    def write(self, batch: Batch) -> None:
        self._table.update(batch)


@contextmanager
def open_writer(style: FrameStyle | None, path: Path | None, *, live: str = "", every: int = 0) -> Iterator[Writer]:
    """With a ``live`` title, a table in a terminal shows the latest values in place."""
    style = choose(FrameStyle, style, path)
    with ExitStack() as stack:
        file = stack.enter_context(opened(path))
        if style is FrameStyle.JSONL:
            yield JsonlWriter(file)
        elif style is FrameStyle.CSV:
            yield CsvWriter(file, path, stack)
        elif live and not path and sys.stdout.isatty():
            yield LiveTableWriter(file, stack.enter_context(LiveTable(live)))
        else:
            yield PlainTableWriter(file, every)
