import os
import time
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from pdc.cli.options import ArchiveFolder, ChannelChoice, End, PmuChoice, Start
from protocol.formats.styles import ExportStyle


def _margin(seconds: float | None) -> float | None:
    if seconds is not None and not 0 <= seconds <= 86400:
        raise BadParameter("give a number of seconds from 0 to 86400")
    return seconds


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
    event: Annotated[
        int | None, Option(metavar="NUMBER", help="The time around this event, as `pdc events` numbers it.")
    ] = None,
    before: Annotated[
        float | None, Option(metavar="SECONDS", callback=_margin, help="Before the event begins.  [default: 10]")
    ] = None,
    after: Annotated[
        float | None, Option(metavar="SECONDS", callback=_margin, help="After it ends.  [default: 10]")
    ] = None,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="The state folder, if the events are not in the archive.")
    ] = None,
) -> None:
    """Print the frames of an archive. It may be in use, or just have crashed."""
    from protocol.errors import InputError, require

    require("pyarrow", "archive", "an archive")
    from pdc.archive.reader import Archive
    from pdc.batches.choice import Choice
    from pdc.printing.export import export
    from protocol.formats.times import parse_span

    os.nice(10)  # The PDC may be running on this machine, and its streams cannot wait.
    span = parse_span(start, end)
    if event is not None:
        from pdc.archive.folder import Folder
        from pdc.events.search import find_file, stored_events
        from pdc.events.spans import MARGIN, span_around

        Folder(archive).check()
        with stored_events(find_file(state or archive, "give --state the folder that the PDC's `state` names")) as file:
            episode = file.episode(event)
        before, after = (MARGIN if each is None else each for each in (before, after))
        span = span_around(episode, before, after, span, time.time_ns())
    elif (before, after, state) != (None, None, None):
        raise InputError("--before, --after and --state go with --event NUMBER")
    with Archive(archive, *span) as opened:
        export(opened, Choice(pmu, channel), style, output)
