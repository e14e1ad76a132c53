"""What ``pmu quality`` does, once its options are read."""

from pathlib import Path
from typing import NamedTuple

from pmu.quality.events import Limits
from pmu.quality.page import page
from pmu.quality.study import Study
from pmu.quality.tables import tables
from pmu.waveforms import Recording
from pmu.waveforms.selection import Selection
from protocol.command import runner
from protocol.command.progress import progress
from protocol.formats.destination import Destination
from protocol.formats.styles import ReportStyle
from protocol.log import log


class Request(NamedTuple):
    channels: list[str] | None
    nominal: int | None
    voltage: float | None
    limits: Limits
    method: str
    style: ReportStyle | None
    output: Path | None


def examine(recording: Recording, request: Request) -> None:
    destination = Destination(request.style, request.output, recording.files)
    with runner.compiling(), progress(recording.path.name) as report_progress:
        selection = Selection(recording, request.channels, request.nominal)
        study = Study(
            selection, request.voltage, request.limits, request.method, bool(request.channels), report_progress
        )
    record = study.record()
    if request.output or request.style is ReportStyle.JSON:
        for number, note in enumerate(record["notes"]):
            log.info("%s: %s", recording.path, note, extra={"topic": number})
    destination.write(record, tables, lambda: page(study, record))
