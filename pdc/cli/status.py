from typing import Annotated

from typer import Argument, Option

from protocol.command.options import ReportFormat, ReportOutput


def status(
    where: Annotated[str, Argument(metavar="HOST:PORT", help="What `pdc run --http` was given.")] = "127.0.0.1:8080",
    http: Annotated[str | None, Option(metavar="HOST:PORT", help="The same, as a flag.")] = None,
    style: ReportFormat = None,
    output: ReportOutput = None,
) -> None:
    """Show a running concentrator's health. It covers each source and output, and suggests a wait."""
    from pdc.printing.reports import status_tables
    from pdc.web.client import fetch_status
    from protocol.formats.reports import report_writer
    from protocol.transport.address import parse_endpoint

    report = fetch_status(parse_endpoint(http or where))
    with report_writer(style, output) as write:
        write(report, status_tables)
