from enum import StrEnum
from typing import Annotated

from typer import BadParameter, Option

from pmu.cli.options import Channels, Nominal, SampleRate, Side, SvId, Values, WaveformFile
from protocol.command.options import Dates, Encoding, PageOutput, ReportFormat


class Method(StrEnum):
    DEFAULT = "default"
    CUMULANTS = "cumulants"


def _voltage(rms: float | None) -> float | None:
    if rms is not None and not 1e-12 <= rms <= 1e12:
        raise BadParameter("give an RMS above 0")
    return rms


def quality(
    file: WaveformFile,
    voltage: Annotated[
        float | None,
        Option(metavar="RMS", callback=_voltage, help="The declared voltage of one channel.  [default: inferred]"),
    ] = None,
    nominal: Nominal = None,
    channel: Channels = None,
    limit: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=PU",
            help="Change one of dip=0.9, swell=1.1, interruption=0.1, hysteresis=0.02, harmonics=0.08, tone=0.02.",
        ),
    ] = None,
    method: Annotated[
        Method, Option(case_sensitive=False, help="cumulants is Moreira's (2016) system, for comparison.")
    ] = Method.DEFAULT,
    style: ReportFormat = None,
    output: PageOutput = None,
    values: Values = Side.PRIMARY,
    encoding: Encoding = None,
    dates: Dates = None,
    sample_rate: SampleRate = None,
    sv_id: SvId = None,
) -> None:
    """Find dips, swells, interruptions, harmonics, and sub- and inter-harmonics in a recorded waveform."""
    from pmu.quality.command import Request, examine
    from pmu.quality.settings import parse_limits
    from pmu.waveforms import open_recording

    request = Request(channel, nominal, voltage, parse_limits(limit or []), method, style, output)
    recording = open_recording(file, values, encoding=encoding, dates=dates, sample_rate=sample_rate, sv_id=sv_id)
    examine(recording, request)
