import os
from pathlib import Path
from typing import Annotated

from typer import Option

from pdc.cli.options import ArchiveFolder, ChannelChoice, End, PmuChoice, Start
from protocol.formats.styles import ExportStyle


def export(
    archive: ArchiveFolder,
    start: Start = None,
    end: End = None,
    pmu: PmuChoice = None,
    channel: ChannelChoice = None,
    style: Annotated[
        ExportStyle | None, Option("--format", case_sensitive=False, help="How to print frames.  [default: table]")
    ] = None,
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Write a .jsonl, .csv, .txt, .parquet or COMTRADE .cfg file instead.")
    ] = None,
) -> None:
    """Print the frames of an archive. It may be in use, or just have crashed."""
    from protocol.errors import require

    require("pyarrow", "archive", "an archive")
    from pdc.archive.reader import Archive
    from pdc.batches.choice import Choice
    from pdc.printing.export import export
    from protocol.formats.times import parse_span

    os.nice(10)  # The PDC may be running on this machine, and its streams cannot wait.
    with Archive(archive, *parse_span(start, end)) as opened:
        export(opened, Choice(pmu, channel), style, output)
