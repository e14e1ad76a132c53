"""What ``pmu quality`` does, once its options are read."""

from pathlib import Path
from typing import NamedTuple

from pmu.quality.events import Limits
from pmu.quality.study import Study
from pmu.quality.tables import tables
from pmu.waveforms import Recording
from pmu.waveforms.selection import Selection
from protocol import runner
from protocol.errors import InputError
from protocol.formats.reports import report_writer
from protocol.formats.styles import ReportStyle, choose
from protocol.log import log
from protocol.progress import progress


class Request(NamedTuple):
    channels: list[str] | None
    nominal: int | None
    voltage: float | None
    limits: Limits
    method: str
    style: ReportStyle | None
    output: Path | None


def examine(recording: Recording, request: Request) -> None:
    """The output is opened last, so that a recording that fails leaves an older report as it was."""
    output = request.output
    is_page = _check_output(recording.path, request.style, output)
    with runner.compiling(), progress(recording.path.name) as report_progress:
        selection = Selection(recording, request.channels, request.nominal)
        study = Study(
            selection, request.voltage, request.limits, request.method, bool(request.channels), report_progress
        )
    record = study.record()
    if output or request.style is ReportStyle.JSON:
        for number, note in enumerate(record["notes"]):
            log.info("%s: %s", recording.path, note, extra={"topic": number})
    if output and is_page:
        from pmu.quality.page import page

        page(study, record).write(output)
    else:
        with report_writer(request.style, output) as write:
            write(record, tables)


def _check_output(source: Path, style: ReportStyle | None, output: Path | None) -> bool:
    """Is it a page? Any mistake is found before the work."""
    if not output:
        return False
    if output.exists() and output.samefile(source):
        raise InputError(f"{output} is the recording itself; name another file")
    if not output.parent.is_dir():
        raise InputError(f"cannot write {output}: there is no folder {output.parent}")
    suffix = output.suffix.lower()
    if suffix in (".html", ".htm") and style:
        raise InputError(f"--format {style} does not agree with the extension of {output}")
    if suffix not in (".html", ".htm", ".json", ".txt") and not style:
        raise InputError(f"{output}: name the file .html, .json or .txt, or give --format")
    if suffix in (".json", ".txt"):
        choose(ReportStyle, style, output)
    return suffix in (".html", ".htm")
