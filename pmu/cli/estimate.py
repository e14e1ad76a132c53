from pathlib import Path
from typing import Annotated

from typer import Option

from pmu.cli import options
from protocol.formats.styles import FrameStyle


def estimate(
    file: options.WaveformFile,
    channel: options.Channels = None,
    listing: Annotated[bool, Option("--list", help="Only list the channels and three-phase sets.")] = False,
    estimator: options.Estimator = None,
    rate: Annotated[
        int | None, Option(metavar="R", help="Reports per second.  [default: the nominal frequency]")
    ] = None,
    nominal: options.Nominal = None,
    values: options.Values = options.Side.PRIMARY,
    encoding: options.Encoding = None,
    dates: options.Dates = None,
    sample_rate: options.SampleRate = None,
    sv_id: options.SvId = None,
    style: Annotated[
        FrameStyle | None, Option("--format", case_sensitive=False, help="How to print reports.  [default: table]")
    ] = None,
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Write a .jsonl, .csv or .txt file, or an .html plot, instead.")
    ] = None,
) -> None:
    """Estimate phasors, frequency and ROCOF from a waveform file."""
    from pmu.offline.command import estimate_file, list_file
    from pmu.waveforms import open_recording

    recording = open_recording(file, values, encoding=encoding, dates=dates, sample_rate=sample_rate, sv_id=sv_id)
    if listing:
        list_file(recording)
    else:
        estimate_file(recording, channel, nominal, estimator, rate, style, output)
