import time
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from pdc.cli.options import ChannelChoice, EndInFile, PmuChoice, StartInFile
from protocol.command.options import Layout, PhasorFormat, PhasorOutput
from protocol.command.table_options import FileHints, Listing, takes_hints
from protocol.system.limits import lower_priority


def _margin(seconds: float | None) -> float | None:
    if seconds is not None and not 0 <= seconds <= 86400:
        raise BadParameter("give a number of seconds from 0 to 86400")
    return seconds


@takes_hints
def export(
    archive: Annotated[
        Path, Argument(metavar="ARCHIVE", help="An archive, or any phasor file: a capture, a table or COMTRADE.")
    ],
    start: StartInFile = None,
    end: EndInFile = None,
    pmu: PmuChoice = None,
    channel: ChannelChoice = None,
    style: PhasorFormat = None,
    output: PhasorOutput = None,
    layout: Layout = None,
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
    listing: Listing = False,
    *,
    hints: FileHints,
) -> None:
    """Print or convert a phasor file. An archive may be in use, or just have crashed."""
    from pdc.batches.choice import Choice
    from pdc.client.files import ArchiveFile, Bounds, open_file
    from pdc.printing.export import export
    from pdc.printing.files import export_file
    from pdc.printing.writers import Output
    from protocol.command.progress import progress
    from protocol.errors import InputError
    from protocol.formats.readers.listing import print_listing

    bounds, choice = Bounds.parse(start, end), Choice(pmu, channel)
    if event is not None:
        if bounds.has_offset:
            raise InputError("with --event, give the seconds as --before and --after, or --start and --end as times")
        bounds = Bounds(_around(event, archive, state, before, after, bounds.times))
    elif (before, after, state) != (None, None, None):
        raise InputError("--before, --after and --state go with --event NUMBER")
    if listing and (style or output or layout):
        raise InputError("--list writes no frames, so it takes no --format, --output or --layout")
    halves = map(archive.with_suffix, (".cfg", ".CFG")) if archive.suffix.lower() == ".dat" else ()
    inputs = [archive, *halves, *filter(None, [hints.config])]
    Output(style, output, layout, inputs)  # A mistake is better told before a long file is read.
    if archive.is_dir():
        lower_priority(10)  # The PDC may be running on this machine, and its streams cannot wait.
        if bounds.has_offset:  # An archive is given its span as it is opened.
            with open_file(archive) as whole:
                bounds = Bounds(bounds.span(whole))
    with progress(f"reading {archive.name}") as report:
        file = open_file(archive, hints, report, bounds.times, choice)
    with file:
        if listing:
            print_listing(file)
        elif isinstance(file, ArchiveFile):
            export(file.archive, choice, style, output, layout)
        else:
            export_file(file, bounds.span(file), choice, style, output, layout)


def _around(
    event: int,
    archive: Path,
    state: Path | None,
    before: float | None,
    after: float | None,
    span: tuple[int | None, int | None],
) -> tuple[int | None, int | None]:
    from pdc.archive.folder import Folder
    from pdc.events.search import find_file, stored_events
    from pdc.events.spans import MARGIN, span_around

    if not (state and archive.is_file()):
        Folder(archive).check()
    with stored_events(find_file(state or archive, "give --state the folder that the PDC's `state` names")) as file:
        episode = file.episode(event)
    before, after = (MARGIN if each is None else each for each in (before, after))
    return span_around(episode, before, after, span, time.time_ns())
