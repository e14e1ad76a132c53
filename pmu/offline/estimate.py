"""``pmu estimate``, once its file is open."""

import sys
from collections.abc import Iterator
from pathlib import Path

from pmu.offline.job import EstimationJob
from pmu.offline.plot import write_plot
from pmu.offline.printing import list_channels, write_reports
from pmu.waveforms.base import Recording
from pmu.waveforms.selection import Selection
from protocol.c37118.decoder import Batch
from protocol.c37118.status import DATA_ERROR
from protocol.command import runner
from protocol.command.progress import progress
from protocol.errors import InputError
from protocol.formats.destination import check_writable, is_page
from protocol.formats.styles import FrameStyle, choose


def list_file(recording: Recording, style: FrameStyle | None, output: Path | None) -> None:
    if output or style not in (None, FrameStyle.TABLE):
        raise InputError(f"--list only prints a table, so it cannot go with {'--output' if output else '--format'}")
    list_channels(recording)
    recording.tell()


def estimate_file(
    recording: Recording,
    channels: list[str] | None,
    nominal: int | None,
    estimator: str | None,
    rate: int | None,
    style: FrameStyle | None,
    output: Path | None,
) -> None:
    if output:
        check_writable(output, recording.files)
    plot = output if output and is_page(style, output) else None
    style = style if plot else choose(FrameStyle, style, output)
    with runner.compiling(), progress(recording.path.name, shown=bool(output) or not sys.stdout.isatty()) as report:
        job = EstimationJob(Selection(recording, channels, nominal), estimator, rate)

        def batches() -> Iterator[Batch]:
            count = invalid = 0
            for batch in job.batches():
                count, invalid = count + len(batch.time), invalid + int((batch.values.stat & DATA_ERROR != 0).sum())
                report(recording.done)
                yield batch
            if invalid:
                recording.note(
                    f"{invalid:,} of {count:,} reports are invalid: a sample is missing or clipped, "
                    f"or the signal is not near {job.selection.nominal} Hz"
                )

        if plot:
            write_plot(job, batches(), plot)
        else:
            write_reports(job, batches(), style or FrameStyle.TABLE, output, chosen=bool(channels))
    recording.tell()
