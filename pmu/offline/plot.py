"""The reports as an HTML page. A long record is thinned as it streams, and keeps its extremes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pmu.offline.job import EstimationJob
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.c37118.status import DATA_ERROR
from protocol.formats.cells import iso_times
from protocol.formats.html_report import COLOURS, Marked, Report, label
from protocol.kernels import Doubles, Integers
from protocol.text import describe_seconds, number

MAX_POINTS = 4000
MAX_TRACES = 100
_VISIBLE = 8  # traces in a figure. The others are a click away in its legend.


class Envelope:
    """The lowest, the highest and the first value of each column, in spans of slots that double as needed."""

    def __init__(self, columns: int) -> None:
        self.span = 1
        self._keys = np.zeros(0, np.int64)
        self._kept = np.zeros((3, 0, columns))

    def add(self, slots: Integers, rows: Doubles) -> None:
        keys = np.concatenate([self._keys, slots // self.span])
        low, high, first = (np.concatenate([kept, rows]) for kept in self._kept)
        while len(starts := np.flatnonzero(np.diff(keys, prepend=keys[0] - 1))) > MAX_POINTS:
            keys, self.span = keys // 2, 2 * self.span
        self._keys = keys[starts]
        self._kept = np.array([np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts), first[starts]])

    def line(self, column: int, extremes: bool = True) -> tuple[Doubles, Doubles]:
        """Slots and values, with NaN at each gap so that no line is drawn across it."""
        slots, values = self._keys.astype(float) * self.span, self._kept[2, :, column]
        gaps = np.flatnonzero(np.diff(self._keys) > 1) + 1
        if extremes and self.span > 1:
            slots, values, gaps = slots.repeat(2), self._kept[:2, :, column].T.ravel(), 2 * gaps
        return np.insert(slots, gaps, slots[gaps]), np.insert(values, gaps, np.nan)

    def range(self, column: int) -> tuple[float, float]:
        return np.fmin.reduce(self._kept[0, :, column]), np.fmax.reduce(self._kept[1, :, column])


def write_plot(job: EstimationJob, batches: Iterator[Batch], path: Path) -> None:
    selection, recording = job.selection, job.selection.recording
    channels, reference = selection.channels[:MAX_TRACES], selection.reference[0]
    count = len(channels)
    envelope = Envelope(3 + 2 * count)
    start, end, reports, invalid = 0, 0, 0, 0
    for batch in batches:
        values, start, end = batch.values, start if reports else int(batch.time[0]), int(batch.time[-1])
        angles = np.degrees(values.polar[..., 1])
        relative = (angles[:, :count] - angles[:, [reference]] + 180) % 360 - 180
        rows = np.hstack([values.frequency, values.rocof, angles[:, [reference]], values.polar[:, :count, 0], relative])
        rows[bad := values.stat[:, 0] & DATA_ERROR != 0] = np.nan
        envelope.add(np.rint((batch.time - start) * (job.rate / SECOND)).astype(np.int64), rows)
        reports, invalid = reports + len(rows), invalid + int(bad.sum())

    # Seconds count from the first sample, as in `pmu quality`. The first report is half a window later.
    block = next(iter(selection.blocks()))
    origin = block.second * SECOND + round(block.times[0] * SECOND)
    (began,), lead = iso_times(np.array([origin])), (start - origin) / SECOND
    report = Report(f"Phasors of {recording.path.name}", f"{recording.station}, {recording.description}, from {began}")
    low, high = envelope.range(0)
    report.facts(
        [
            ("Estimator", job.method.name),
            ("Reports", f"{reports:,} at {job.rate}/s"),
            ("Span", describe_seconds((end - start) / SECOND)),
            ("Frequency", f"{number(low, '.3f')} to {number(high, '.3f')} Hz"),
            ("Invalid, not drawn", Marked(f"{invalid:,}", "warn" if invalid else "good")),
        ]
    )
    if len(selection.channels) > count:
        recording.note(f"only its first {count} channels are drawn; choose others with --channel")
    for note in recording.notes:
        report.text(Marked(f"{note[0].upper()}{note[1:]}.", "muted"))
    if envelope.span > 1:
        report.text(
            Marked(f"Lines show the extremes of every {envelope.span:,} reports, and angles the first.", "muted")
        )

    def figure(title: str, unit: str, columns: dict[int, str], is_angle: bool = False) -> None:
        traces = []
        for n, (column, name) in enumerate(columns.items()):
            slots, values = envelope.line(column, extremes=not is_angle)
            if is_angle:  # No line from +180 to -180.
                wraps = np.flatnonzero(abs(np.diff(values)) > 180) + 1
                slots, values = np.insert(slots, wraps, slots[wraps]), np.insert(values, wraps, np.nan)
            trace = {"x": lead + slots / job.rate, "y": values.astype(np.float32), "name": label(name)}
            trace |= {"mode": "lines" if reports > 40 else "lines+markers", "visible": n < _VISIBLE or "legendonly"}
            traces.append(trace | {"line": {"width": 1.5, "color": COLOURS[n % len(COLOURS)]}})
        layout: dict[str, Any] = {
            "title": {"text": label(title)},
            "xaxis": {"title": {"text": "seconds from the first sample"}},
            "yaxis": {"title": {"text": label(unit)}, "exponentformat": "SI"},
            "showlegend": len(traces) > 1,
        }
        if recording.trigger is not None and start <= recording.trigger <= end:
            at, dotted = (recording.trigger - origin) / SECOND, {"dash": "dot", "width": 1, "color": COLOURS[-1]}
            line = {"type": "line", "x0": at, "x1": at, "yref": "paper", "y0": 0, "y1": 1, "line": dotted}
            layout["shapes"] = [line | {"label": {"text": "trigger", "textposition": "end", "textangle": 0}}]
        report.figure({"data": traces, "layout": layout}, 320)

    kinds = sorted({(c.quantity, c.unit) for c in channels}, reverse=True)
    for quantity, unit in kinds:
        members = {3 + n: c.name for n, c in enumerate(channels) if (c.quantity, c.unit) == (quantity, unit)}
        figure(quantity.capitalize() if quantity in ("voltage", "current") else "Magnitude", f"{unit} RMS", members)
    name = selection.channels[reference].name
    figure("Frequency", "Hz", {0: "frequency"})
    figure("ROCOF", "Hz/s", {1: "ROCOF"})
    figure(f"Angle of {name}", "degrees", {2: name}, is_angle=True)
    if others := {3 + count + n: c.name for n, c in enumerate(channels) if n != reference}:
        figure(f"Angles ahead of {name}", "degrees", others, is_angle=True)
    report.write(path)
