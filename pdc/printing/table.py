"""Frames for people to read: plain lines, and a table that refreshes in place."""

import time
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, Self

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from protocol.c37118.config import PmuConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import describe_rate, per_second
from protocol.c37118.status import DATA_ERROR, describe_stat, describe_time_quality
from protocol.formats.cells import absent_pmus, degrees, iso_times
from protocol.text import number, plural, printable

_STALE = 1.0  # seconds beyond two periods
_REFRESHES = 4


class _Row(NamedTuple):
    pmu: PmuConfig
    valid: bool
    status: str
    frequency: float
    rocof: float
    phasors: list[tuple[float, float]]
    analogs: list[float]
    digitals: list[int]


def _rows(batch: Batch, row: int) -> Iterator[_Row]:
    values = batch.values
    phasors = zip(values.polar[row, :, 0].tolist(), degrees(values.polar[row, :, 1]).tolist(), strict=True)
    analogs, digitals = iter(values.analogs[row].tolist()), iter(values.digitals[row].tolist())
    absent = absent_pmus(values.stat[row], values.frequency[row]).tolist()
    scalars = (array[row].tolist() for array in (values.stat, values.frequency, values.rocof))
    for pmu, gone, stat, frequency, rocof in zip(batch.config.pmus, absent, *scalars, strict=True):
        own = list(islice(phasors, len(pmu.phasors))), list(islice(analogs, len(pmu.analogs)))
        words = list(islice(digitals, len(pmu.digitals)))
        status = "absent" if gone else describe_stat(stat)
        yield _Row(pmu, not stat & DATA_ERROR, status, frequency, rocof, *own, [] if gone else words)


def plain_header() -> str:
    return f"{'time':27} {'id':>5} {'station':16} {'Hz':>8} {'Hz/s':>7}  {'status':7} channels (RMS @ degrees)\n"


def plain_rows(batch: Batch, row: int) -> str:
    (when,), lines = iso_times(batch.time[row : row + 1]), []
    for r in _rows(batch, row):
        channels = [
            f"{c.name} {number(m, '.7g')} @ {number(a, '.2f')}"
            for c, (m, a) in zip(r.pmu.phasors, r.phasors, strict=True)
        ]
        channels += [
            f"{channel.name} {number(value, '.7g')}" for channel, value in zip(r.pmu.analogs, r.analogs, strict=True)
        ]
        channels += [f"digital 0x{word:04X}" for word in r.digitals]
        head = f"{when} {r.pmu.idcode:5} {r.pmu.station:16} {number(r.frequency, '.4f'):>8} {number(r.rocof, '.3f'):>7}"
        lines.append(printable(f"{head}  {r.status:7} {' | '.join(channels)}") + "\n")
    return "".join(lines)


class LiveTable:
    """The latest frame of each stream. Old values are not left looking current: a stream that stops is blanked."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._latest: dict[int, tuple[Batch, float]] = {}
        self._frames = 0
        self._console = Console()
        self._live = Live(console=self._console, refresh_per_second=_REFRESHES, get_renderable=self.render)

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def update(self, batch: Batch) -> None:
        self._latest[batch.config.idcode] = batch, time.monotonic()
        self._frames += len(batch.time)

    def render(self) -> RenderableType:
        latest = [entry for _, entry in sorted(self._latest.copy().items())]
        if not latest:
            return Text(f"{self._title}: waiting for data", "dim")
        count, room = sum(len(batch.config.pmus) for batch, _ in latest), max(self._console.height - 8, 1)
        rows = list(islice(((row, _silence(*entry)) for entry in latest for row in _rows(entry[0], -1)), room))
        every_channel = sum(max(len(row.phasors), 1) for row, _ in rows) <= room and count <= 2
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, header_style="bold")
        for title in ("ID", "Station", "Hz", "Hz/s", "Phasor", "RMS", "Angle", "Status"):
            table.add_column(
                title,
                justify="left" if title in ("Station", "Phasor", "Status") else "right",
                no_wrap=True,
            )
        for row, silence in rows:
            _add_pmu(table, row, silence, every_channel)

        newest = max(latest, key=lambda entry: entry[1])[0]
        when = iso_times(newest.time[-1:])[0].replace("T", " ")[:-4]
        heading = Text.assemble((f"{when} UTC", "bold cyan"), f"  {self._title}")
        valid = sum(int((b.values.stat[-1] & DATA_ERROR == 0).sum()) for b, heard in latest if not _silence(b, heard))
        facts = [
            f"{valid:,} of {plural(count, 'PMU')} valid",
            describe_rate(newest.config.rate),
            f"{self._frames:,} received",
        ]
        facts.append(f"clock {describe_time_quality(int(newest.time_quality[-1]))}")
        if count > len(rows):
            facts.append(f"{count - len(rows):,} not shown")
        return Group(heading, Text(), table, Text(), Text(", ".join(facts), "dim" if valid == count else "bold yellow"))


def _silence(batch: Batch, heard: float) -> float:
    """Seconds without a frame, if that is too long; otherwise 0."""
    age = time.monotonic() - heard
    return age if age > _STALE + (2 / per_second(batch.config.rate) if batch.config.rate else 0) else 0.0


def _add_pmu(table: Table, row: _Row, silence: float, every_channel: bool) -> None:
    station = Text(printable(row.pmu.station))
    if silence:
        table.add_row(
            str(row.pmu.idcode),
            station,
            "-",
            "-",
            "",
            "-",
            "-",
            Text(f"no data for {silence:.0f} s", "bold red"),
        )
        return
    phasors: list[list[RenderableType]] = [
        [
            Text(printable(channel.name)),
            f"{number(magnitude, ',.1f')} {'A' if channel.is_current else 'V'}",
            f"{number(angle, '.2f')}°",
        ]
        for channel, (magnitude, angle) in islice(
            zip(row.pmu.phasors, row.phasors, strict=True), None if every_channel else 1
        )
    ] or [["", "", ""]]
    status = Text(row.status, "green" if row.status == "ok" else "yellow" if row.valid else "bold red")
    table.add_row(
        str(row.pmu.idcode),
        station,
        number(row.frequency, ".4f"),
        number(row.rocof, "+.3f"),
        *phasors[0],
        status,
    )
    for phasor in phasors[1:]:
        table.add_row("", "", "", "", *phasor, "")
