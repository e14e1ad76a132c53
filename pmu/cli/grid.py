from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.command.options import ReportFormat, positive


class Machines(StrEnum):
    SUBTRANSIENT = "subtransient"
    CLASSICAL = "classical"


def grid(
    case: Annotated[str, Argument(metavar="CASE", help="radial, kundur, brazilian-birds, or a folder of tables.")],
    machines: Annotated[Machines, Option(case_sensitive=False, help="The most detail to use.")] = Machines.SUBTRANSIENT,
    governors: Annotated[bool | None, Option(help="Use the case's.  [default: unless classical]")] = None,
    regulators: Annotated[bool, Option(help="Use the case's voltage regulators.")] = True,
    damping: Annotated[float | None, Option(metavar="D", help="Give every machine this damping, per unit.")] = None,
    refine: Annotated[
        str | None, Option(metavar="GUESS", help="Find only the mode nearest a frequency, or a value like -0.3+6.3j.")
    ] = None,
    event: Annotated[
        list[str] | None,
        Option(metavar="TEXT", help="Simulate, as in 'fault bus=7 at=1 duration=0.1'; may be repeated."),
    ] = None,
    duration: Annotated[
        float | None,
        Option(metavar="SECONDS", callback=positive, help="Simulate for this long.  [default: 20 s past the events]"),
    ] = None,
    rate: Annotated[
        int | None, Option(metavar="R", help="Rows or frames per second of a run.  [default: half the nominal]")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="For ambient noise.")] = 0,
    style: ReportFormat = None,
    output: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the report as .json or .txt, or a run as .csv or as C37.118 in a .c37."),
    ] = None,
) -> None:
    """Show a grid's power flow and eigenvalues, or simulate events in it."""
    from pmu.grid.settings import Study, source_table
    from pmu.offline.grid import examine
    from protocol.formats.settings import load

    table = source_table(case, event) or {}
    del table["kind"]
    table |= {"machines": machines, "governors": governors, "regulators": regulators, "damping": damping, "seed": seed}
    examine(load(Study, None, table), refine, duration, rate, style, output)
