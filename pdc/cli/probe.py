from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from protocol.command.options import ReportFormat, ReportOutput, positive


def probe(
    url: Annotated[str, Argument(metavar="URL", help="One device, such as tcp://HOST:4712/7.")],
    style: ReportFormat = None,
    output: ReportOutput = None,
    duration: Annotated[float, Option(metavar="SECONDS", callback=positive, help="How long to watch the data.")] = 3,
    record: Annotated[
        Path | None, Option(metavar="FILE", help="Save the raw stream, for `pdc decode` or `pmu replay`.")
    ] = None,
) -> None:
    """Test one device. Shows its configuration, values, rate, loss and clock, or else why it does not work."""
    from pdc.client.probe import examine
    from pdc.printing.reports import probe_tables
    from protocol.formats.reports import report_writer
    from protocol.transport.address import parse_source

    address = parse_source(url)
    with report_writer(style, output) as write:
        report = examine(address, duration, record)
        write(report, probe_tables)
    if not report["ok"]:
        raise Exit(1)
