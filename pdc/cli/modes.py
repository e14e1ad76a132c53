from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from pdc.cli.options import PhasorPath
from protocol.command.options import PageOutput, ReportFormat
from protocol.command.table_options import FileHints, Listing, takes_hints


class Method(StrEnum):
    ERA = "era"
    PRONY = "prony"
    DMD = "dmd"
    RML = "rml"


@takes_hints
def modes(
    file: PhasorPath,
    signal: Annotated[
        list[str] | None,
        Option(metavar="GLOB", help="Signals by name; may be repeated.  [default: power, or else frequency]"),
    ] = None,
    start: Annotated[
        str | None, Option(metavar="S", help="Seconds into the data, or UTC.  [default: after the largest disturbance]")
    ] = None,
    end: Annotated[str | None, Option(metavar="S", help="Likewise.  [default: when the swings die out]")] = None,
    *,
    hints: FileHints,
    method: Annotated[Method, Option(case_sensitive=False, help="How to find the poles.")] = Method.ERA,
    order: Annotated[int | None, Option(metavar="N", help="How many poles to fit.  [default: chosen]")] = None,
    reference: Annotated[
        Path | None, Option(metavar="FILE", help="Eigenvalues to score against: CSV, or the JSON of `pmu grid`.")
    ] = None,
    style: ReportFormat = None,
    output: PageOutput = None,
    listing: Listing = False,
) -> None:
    """Find the oscillation modes in a recording: their frequency, damping, amplitude and shape."""
    from pdc.analyses.modes import api, summary
    from pdc.analyses.modes.analysis import analyse
    from pdc.analyses.modes.page import page
    from pdc.analyses.modes.printing import tables
    from pdc.analyses.modes.reference import read_reference
    from pdc.client.files import open_file
    from protocol.command.progress import progress
    from protocol.errors import InputError
    from protocol.formats.destination import Destination
    from protocol.formats.readers.listing import print_listing

    if listing:
        if style or output:
            raise InputError("--list only prints, so it takes no --format or --output; to keep it, add > FILE")
        with progress(f"Reading {file.name}") as report:
            opened = open_file(file, hints, report)
        with opened:
            print_listing(opened)
        return
    destination = Destination(style, output, filter(None, (file, reference, hints.config)))
    eigenvalues = read_reference(reference) if reference else None
    with progress(f"Reading {file.name}") as report:
        signals = api.read_signals(file, report=report, span=(start, end), **hints._asdict())
    analysis = analyse(signals, signal or (), *api.window(signals, start, end), method, order)
    record = summary.record(file, signals, analysis, eigenvalues)
    destination.write(record, tables, lambda: page(analysis, record, eigenvalues))
