import os
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Exit, Option

from protocol.formats.styles import ReportStyle


class ServiceClass(StrEnum):
    P = "P"
    M = "M"


def _one_of(*allowed: int) -> Callable[[int | None], int | None]:
    def check(value: int | None) -> int | None:
        if value not in (None, *allowed):
            raise BadParameter(f"give {' or '.join(map(str, allowed))}")
        return value

    return check


Nominal = Annotated[
    int | None, Option(metavar="50|60", callback=_one_of(50, 60), help="Nominal frequency.  [default: 60]")
]
ReportFormat = Annotated[
    ReportStyle | None, Option("--format", case_sensitive=False, help="How to print the report.  [default: table]")
]
ReportOutput = Annotated[
    Path | None, Option(metavar="FILE", help="Write an .html page with plots as well, or a .json or .txt file instead.")
]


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
    phases: Annotated[int, Option(metavar="1|3", callback=_one_of(1, 3), help="Phases in the input.")] = 3,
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
    output: ReportOutput = None,
) -> None:
    """Run the P or M class tests of IEC/IEEE 60255-118-1 on an estimator. The status is 1 if any fails."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices are small, and more threads only spin.
    from pmu.compliance import comply

    chosen = service_class.value if service_class else None
    request = comply.Request(file, estimator, chosen, nominal, rate, sample_rate, phases, test, wire, connect)
    if not comply.comply(request, style, output):
        raise Exit(1)
