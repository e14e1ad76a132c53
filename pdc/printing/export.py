"""Write frames that are at rest: any batches, or a span of an archive."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from pdc.batches.choice import Choice
from pdc.printing.writers import Output
from protocol.batches.shapes import Reshaper
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.command.progress import progress
from protocol.errors import InputError
from protocol.formats.styles import CsvLayout, ExportStyle

if TYPE_CHECKING:  # It needs pyarrow, and other files do not.
    from pdc.archive.reader import Archive


def export_batches(
    batches: Iterable[Batch],
    style: ExportStyle | None,
    output: Path | None,
    layout: CsvLayout | None = None,
    *,
    configs: Iterable[StreamConfig] = (),
    inputs: Iterable[Path] = (),
) -> int:
    """Write batches of any streams, in bounded memory, and return the count of frames. With none, no file is touched.

    ``configs`` are those that will come, so that a long CSV has one header; they are not read for other formats.
    ``inputs`` are the files being read, which ``output`` must not be.
    """
    frames = 0
    with Output(style, output, layout, inputs).open() as writer:
        for config in configs if writer.has_header else ():
            writer.declare(config)
        for batch in batches:
            writer.write(batch)
            frames += len(batch.time)
    return frames


def export(
    archive: "Archive", choice: Choice, style: ExportStyle | None, output: Path | None, layout: CsvLayout | None = None
) -> None:
    """Write what is chosen of an archive. It knows its layout and joins its own streams, so nothing has to wait."""
    from protocol.formats.writers.parquet import ParquetWriter

    target, parts = Output(style, output, layout), archive.choose(choice)
    first = max(min(part.piece.first for part in parts), archive.start)
    last = min(max(part.piece.last for part in parts), archive.end)
    if output and output.resolve().is_relative_to(archive.path.resolve()):
        raise InputError(f"{output} is inside the archive, where other programs would read it as part of it")
    is_shown, is_empty = bool(output) or not sys.stdout.isatty(), True
    with (
        progress(f"exporting {archive.path}", last - first + 1, shown=is_shown) as report,
        target.open(is_joined=True, span=(first, last)) as writer,
    ):
        if isinstance(writer, ParquetWriter):  # Its rows need no joining, so each piece goes over as it is.
            for part in parts:
                if (table := part.load()) and len((table := table.between(archive.start, archive.end)).time):
                    writer.write_piece(part.piece.origin, part.config, table)
                    is_empty = False
                report(part.piece.last - first)
        else:
            for config in {id(part.config): part.config for part in parts}.values():
                writer.declare(config)
            batches = archive.batches(parts)
            if target.is_joined:
                whole = archive.config(parts)
                batches = map(Reshaper(lambda _: whole), batches)
            for batch in batches:
                writer.write(batch)
                is_empty = False
                report(int(batch.time[-1]) - first)
    if is_empty:
        raise InputError(f"{archive.path} has no readable frame in that span")
