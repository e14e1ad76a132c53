from pathlib import Path
from typing import Annotated

from typer import Option

from pmu.cli.options import Channels, Estimator, Nominal, Rate, SampleRate, Side, SvId, Values, WaveformFile
from protocol.command.options import Dates, Encoding, FrameFormat


def estimate(
    file: WaveformFile,
    channel: Channels = None,
    listing: Annotated[bool, Option("--list", help="Only list the channels and three-phase sets.")] = False,
    estimator: Estimator = None,
    rate: Rate = None,
    nominal: Nominal = None,
    values: Values = Side.PRIMARY,
    encoding: Encoding = None,
    dates: Dates = None,
    sample_rate: SampleRate = None,
    sv_id: SvId = None,
    style: FrameFormat = None,
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Write a .jsonl, .csv or .txt file, or an .html plot, instead.")
    ] = None,
) -> None:
    """Estimate phasors, frequency and ROCOF from a waveform file."""
    from pmu.offline.estimate import estimate_file, list_file
    from pmu.waveforms import open_recording

    recording = open_recording(file, values, encoding=encoding, dates=dates, sample_rate=sample_rate, sv_id=sv_id)
    if listing:
        list_file(recording, style, output)
    else:
        estimate_file(recording, channel, nominal, estimator, rate, style, output)
