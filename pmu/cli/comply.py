from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from pmu.cli.options import Nominal, one_of
from protocol.command.options import PageOutput, ReportFormat


class ServiceClass(StrEnum):
    P = "P"
    M = "M"


def comply(
    file: Annotated[
        Path | None, Argument(metavar="FILE.toml", help="Test the first PMU of these settings. A flag overrides them.")
    ] = None,
    estimator: Annotated[
        str | None, Option(metavar="NAME", help="`pmu compare --list` shows all.  [default: the class's own]")
    ] = None,
    service_class: Annotated[
        ServiceClass | None,
        Option("--class", case_sensitive=False, help="Whose tests and limits.  [default: the estimator's, or P]"),
    ] = None,
    nominal: Nominal = None,
    rate: Annotated[
        int | None, Option(metavar="R", min=1, max=240, help="Reports per second.  [default: the nominal frequency]")
    ] = None,
    sample_rate: Annotated[
        int | None, Option(metavar="HZ", min=400, max=96_000, help="Samples per second.  [default: 128 a cycle]")
    ] = None,
    phases: Annotated[int, Option(metavar="1|3", callback=one_of(1, 3), help="Phases in the input.")] = 3,
    test: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Run only frequency, magnitude, angle, harmonics, out-of-band, modulation, ramp, step or latency; "
            "may be repeated.",
        ),
    ] = None,
    wire: Annotated[
        bool, Option("--wire", help="Start a virtual PMU for each signal, and judge its frames in real time.")
    ] = False,
    connect: Annotated[
        str | None, Option(metavar="URL", help="Judge a running virtual PMU on the signal that FILE.toml gives it.")
    ] = None,
    style: ReportFormat = None,
    output: PageOutput = None,
) -> None:
    """Run the P or M class tests of IEC/IEEE 60255-118-1 on an estimator. The status is 1 if any fails."""
    from pmu.compliance import comply

    chosen = service_class.value if service_class else None
    request = comply.Request(file, estimator, chosen, nominal, rate, sample_rate, phases, test, wire, connect)
    if not comply.comply(request, style, output):
        raise Exit(1)
