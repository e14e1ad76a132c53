from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pdc.cli.options import End, PmuChoice, Start


class EventStyle(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


def events(
    folder: Annotated[Path, Argument(metavar="DIR", help="A state folder, or an archive.")],
    start: Start = None,
    end: End = None,
    pmu: PmuChoice = None,
    kind: Annotated[
        list[str] | None, Option("--kind", metavar="KIND", help="Only these kinds: source or clock; may be repeated.")
    ] = None,
    active: Annotated[bool, Option("--active", help="Only those that have begun and not ended.")] = False,
    style: Annotated[
        EventStyle | None, Option("--format", case_sensitive=False, help="How to print events.  [default: table]")
    ] = None,
    output: Annotated[Path | None, Option(metavar="FILE", help="Write a .json, .csv or .txt file instead.")] = None,
) -> None:
    """Show the stored events, oldest first. The PDC may be running, or just have crashed."""
    from pdc.batches.choice import Choice
    from pdc.events.search import Search, find_file, kinds_named, stored_events
    from pdc.printing.events import write_events
    from protocol.formats.destination import check_writable
    from protocol.formats.styles import choose
    from protocol.formats.times import parse_span
    from protocol.log import log
    from protocol.text import listed

    style, search = choose(EventStyle, style, output), Search(*parse_span(start, end), kinds_named(kind))
    path = find_file(folder, "give the folder that the PDC's `state` names, or else its archive")
    if output:
        check_writable(output, [path])
    with stored_events(path) as stored:
        if pmu and not (search := search.of_pmus(Choice(pmu), stored.pmus())).ids:
            log.warning("%s has no event of the PMU %s", folder, " or ".join(pmu))
        if search.kinds and (others := search.kinds.difference(kinds := stored.kinds())):
            log.warning("%s has no event of the kind %s; it has %s", folder, listed(others), listed(kinds) or "none")
        write_events(stored.pages(search, only_active=active), style, output)
