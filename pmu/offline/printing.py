"""What ``pmu estimate`` prints: the reports, or the list of a file's channels."""

from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from rich.cells import cell_len

from pmu.offline.job import EstimationJob
from pmu.waveforms.base import Recording
from pmu.waveforms.channels import three_phase_sets
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.status import describe_stat
from protocol.formats.cells import iso_times
from protocol.formats.csv_table import CsvColumns
from protocol.formats.record import RecordFormat
from protocol.formats.styles import FrameStyle, opened
from protocol.text import number, printable

TABLE_PHASORS = 8
"""Those that a table shows when the user has not chosen."""


def write_reports(
    job: EstimationJob, batches: Iterator[Batch], style: FrameStyle, output: Path | None, chosen: bool
) -> None:
    first = next(batches)  # A file that gives no report must not cost the user an earlier result.
    text: Callable[[Batch], bytes]
    if style is FrameStyle.JSONL:
        header, text = b"", RecordFormat(job.config).lines
    elif style is FrameStyle.CSV:
        columns = CsvColumns()
        columns.add(job.config)
        header, text = columns.header(), columns.template(job.config).fill
    else:
        table = _Table(job.config, _shown(job, chosen))
        header, text = table.header, table.lines
    with opened(output) as file:
        file.write(header)
        for batch in chain([first], batches):
            file.write(text(batch))


def _shown(job: EstimationJob, chosen: bool) -> list[int]:
    count, reference = len(job.config.pmus[0].phasors), job.selection.reference
    if chosen or count <= TABLE_PHASORS:
        return list(range(count))
    shown = sorted([*dict.fromkeys([*reference, *chain(*job.selection.sets), *range(count)])][: TABLE_PHASORS - 2])
    job.selection.recording.note(
        f"the table shows {len(shown)} of its {len(job.selection.channels)} channels; see --list and --channel"
    )
    return shown


class _Table:
    def __init__(self, config: StreamConfig, shown: list[int]) -> None:
        names = [printable(config.pmus[0].phasors[column].name) for column in shown]
        self._shown, self._widths = shown, [max(cell_len(name), 19) for name in names]
        titles = [" " * (width - cell_len(name)) + name for name, width in zip(names, self._widths, strict=True)]
        self.header = ("  ".join([f"{'time':27} {'Hz':>8} {'Hz/s':>8}", *titles, "status"]) + "\n").encode()

    def lines(self, batch: Batch) -> bytes:
        values, lines = batch.values, []
        polar = (values.polar[:, self._shown] * [1, 180 / np.pi]).tolist()
        scalars = (array[:, 0].tolist() for array in (values.stat, values.frequency, values.rocof))
        for when, phasors, stat, frequency, rocof in zip(iso_times(batch.time), polar, *scalars, strict=True):
            texts = [
                f"{number(magnitude, '#.6g').rstrip('.')} @ {number(angle, 'z.2f'):>7}".rjust(width)
                for (magnitude, angle), width in zip(phasors, self._widths, strict=True)
            ]
            head = f"{when} {number(frequency, '.4f'):>8} {number(rocof, 'z.3f'):>8}"
            lines.append("  ".join([head, *texts, describe_stat(stat)]) + "\n")
        return "".join(lines).encode()


def list_channels(recording: Recording) -> None:
    sets = {
        column: f"set{n}" for n, members in enumerate(three_phase_sets(recording.channels), 1) for column in members
    }
    rows = [["channel", "unit", "quantity", "phase", "set"]]
    rows += [
        [printable(c.name), printable(c.unit), c.quantity, c.phase, sets.get(n, "")]
        for n, c in enumerate(recording.channels)
    ]
    facts = [recording.station, recording.description, *([f"{recording.nominal} Hz"] if recording.nominal else [])]
    if first := next(recording.blocks(), None):
        (start,) = iso_times(np.array([first.second * 10**9 + round(first.times[0] * 1e9)]))
        facts += [f"{first.rate:.7g} samples/s", f"from {start}"]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = [printable(", ".join(facts)), ""]
    for row in rows:
        lines.append("  ".join(cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)))
    with opened(None) as file:
        file.write("".join(f"{line.rstrip()}\n" for line in lines).encode())
