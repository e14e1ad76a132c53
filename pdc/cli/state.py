from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from pdc.cli.options import EndInFile, PhasorPath, StartInFile
from protocol.command.options import Layout, ReportFormat
from protocol.command.table_options import FileHints, takes_hints

_REPORTS = (".html", ".htm", ".json", ".txt")


@takes_hints
def state(
    file: PhasorPath,
    settings: Annotated[
        Path, Option(metavar="FILE", help="The settings of `pdc run`, with the network and each PMU's place in it.")
    ],
    start: StartInFile = None,
    end: EndInFile = None,
    style: ReportFormat = None,
    output: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Each frame's estimate, to .csv, .parquet, .jsonl or .cfg; or the report, to .html, .json or .txt.",
        ),
    ] = None,
    layout: Layout = None,
    *,
    hints: FileHints,
) -> None:
    """Estimate every bus's voltage from a recording, and name the channels that disagree with the rest."""
    from pdc.analyses.state.frames import EstimateFrames
    from pdc.analyses.state.model import Model
    from pdc.analyses.state.page import page
    from pdc.analyses.state.settings import check_placed
    from pdc.analyses.state.span import Span
    from pdc.analyses.state.summary import tables
    from pdc.cli.analysing import analysing
    from pdc.network.meters import Meters
    from pdc.printing.writers import Output
    from protocol.errors import InputError
    from protocol.formats.destination import Destination
    from protocol.text import listed

    inputs = [each for each in (file, settings, hints.config) if each]
    frames_output = Output(None, output, layout, inputs) if output and output.suffix.lower() not in _REPORTS else None
    if layout and not frames_output:
        raise InputError("--layout shapes the CSV of each frame's estimate: give --output FILE.csv")
    destination = Destination(style, None if frames_output else output, inputs)
    with ExitStack() as stack:
        playback, loaded = stack.enter_context(analysing(file, settings, hints, start, end))
        check_placed(loaded)
        assert loaded.case
        meters = Meters(case := loaded.case, playback.config, playback.devices)
        if not meters.all:
            ids = listed(pmu.idcode for pmu in playback.config.pmus)
            why = (
                meters.problems[0]
                if meters.problems
                else f"it has PMU {ids}, and they place PMU {listed(loaded.sites)}"
            )
            raise InputError(f"the settings put no channel of {file} in the network: {why}")
        model = Model(meters, loaded.of("estimation"))
        span, frames = Span(model, playback.batches), EstimateFrames(case, playback.config)
        times = playback.first, playback.last
        writer = frames_output and stack.enter_context(frames_output.open(is_joined=True, span=times))
        for batch, voltages in span.estimates():
            if writer:
                writer.write(frames.batch(batch, voltages))
    record = {"file": str(file), **span.record()}
    destination.write(record, tables, lambda: page(record, case))
