from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pmu.cli.options import Nominal, SampleRate, Side, SvId, Values
from protocol.command.options import Dates, Encoding, PageOutput, ReportFormat
from protocol.errors import InputError


def compare(
    signal: Annotated[
        str, Argument(metavar="A|B|C|D|E|FILE", help="A built-in signal, or a waveform file as for `pmu estimate`.")
    ] = "A",
    estimator: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A name, or `all`; may be repeated.  [default: those that suit the signal]"),
    ] = None,
    listing: Annotated[bool, Option("--list", help="Only list the estimators and their options.")] = False,
    nominal: Nominal = None,
    noise: Annotated[
        float | None, Option(metavar="DB", help="Add white noise to a built-in signal, this far below its RMS.")
    ] = None,
    tau: Annotated[float | None, Option(metavar="CYCLES", help="The time constant of the DC in A, B or C.")] = None,
    channel: Annotated[
        list[str] | None, Option(metavar="NAME", help="A file's channel or set.  [default: its first live voltage]")
    ] = None,
    reference: Annotated[
        str | None, Option(metavar="NAME", help="The estimator that stands for a file's truth.  [default: P]")
    ] = None,
    start: Annotated[float | None, Option(metavar="SECONDS", help="Compare the 10 s of a file from here.")] = None,
    values: Values = Side.PRIMARY,
    encoding: Encoding = None,
    dates: Dates = None,
    sample_rate: SampleRate = None,
    sv_id: SvId = None,
    style: ReportFormat = None,
    output: PageOutput = None,
) -> None:
    """Set estimators side by side: accuracy, settling time and cost, and in HTML their time and frequency response."""
    from pmu.compliance import compare
    from pmu.compliance.scenarios import SCENARIOS
    from pmu.waveforms import open_recording

    for flag, value, low, high in (("--noise", noise, 0, 300), ("--tau", tau, 0.01, 1000), ("--start", start, 0, 1e9)):
        if value is not None and not low <= value <= high:
            raise InputError(f"{flag} should be from {low:g} to {high:g}, not {value:g}")
    request = compare.Request(estimator, nominal, style, output)
    if listing:
        compare.list_estimators(request)
    elif signal.upper() in SCENARIOS:
        _refuse("a file", channel=channel, reference=reference, start=start, sample_rate=sample_rate)
        compare.compare_on_scenario(signal.upper(), request, tau, noise)
    elif len(signal) == 1 and not Path(signal).exists():
        raise InputError(f"there is no signal or file {signal!r}: the built-in signals are {', '.join(SCENARIOS)}")
    else:
        _refuse("a built-in signal", noise=noise, tau=tau)
        recording = open_recording(
            Path(signal), values, encoding=encoding, dates=dates, sample_rate=sample_rate, sv_id=sv_id
        )
        compare.compare_on_file(recording, request, channel, reference, start or 0)


def _refuse(purpose: str, **flags: object) -> None:
    for name, value in flags.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} is only for {purpose}")
