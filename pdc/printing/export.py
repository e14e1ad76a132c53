"""``pdc export``: a span of an archive as JSON Lines, CSV, a table, Parquet or COMTRADE."""

import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from pdc.archive import pieces
from pdc.archive.merging import Part
from pdc.archive.parquet import SegmentWriter
from pdc.archive.reader import Archive
from pdc.batches.choice import Choice
from pdc.batches.shapes import Reshaper
from pdc.printing.writers import open_writer
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.c37118.status import clock_code
from protocol.command.progress import Report, progress
from protocol.errors import InputError, PhasornetError, describe
from protocol.formats.cells import absent_pmus, degrees
from protocol.formats.comtrade_config import Analog
from protocol.formats.comtrade_writer import write_comtrade
from protocol.formats.styles import ExportStyle, FrameStyle, choose

_UNITS = {"frequency": "Hz", "rocof": "Hz/s", "angle_rad": "deg", "analog": ""}
_ANGLE = pieces.QUANTITIES.index("angle_rad")
_STAT_BITS = {15: "absent or in test", 14: "PMU error", 13: "not synchronised", 11: "trigger"}


def export(archive: Archive, choice: Choice, style: ExportStyle | None, output: Path | None) -> None:
    style, parts = choose(ExportStyle, style, output), archive.choose(choice)
    first = max(min(part.piece.first for part in parts), archive.start)
    last = min(max(part.piece.last for part in parts), archive.end)
    if output and output.resolve().is_relative_to(archive.path.resolve()):
        raise InputError(f"{output} is inside the archive, where other programs would read it as part of it")

    def batches() -> Iterator[Batch]:
        batch = None
        for batch in archive.batches(parts):
            yield batch
            report(int(batch.time[-1]) - first)
        if batch is None:
            raise InputError(f"{archive.path} has no readable frame in that span")

    with progress(
        f"exporting {archive.path}", last - first + 1, shown=bool(output) or not sys.stdout.isatty()
    ) as report:
        if style not in (ExportStyle.PARQUET, ExportStyle.COMTRADE):
            with open_writer(FrameStyle(style), output) as writer:
                for config in {id(part.config): part.config for part in parts}.values():
                    writer.declare(config)
                for batch in batches():
                    writer.write(batch)
        elif not output:
            raise InputError(
                f"{style} is not text: give --output FILE{'.parquet' if style is ExportStyle.PARQUET else '.cfg'}"
            )
        elif style is ExportStyle.PARQUET:
            _write_parquet(parts, archive, output, report, first)
        else:
            _write_comtrade(batches(), archive.config(parts), output, first, last)


def _write_parquet(parts: list[Part], archive: Archive, output: Path, report: Report, first: int) -> None:
    """In the archive's own columns. Its rows need no joining, so each piece goes over as it is."""
    try:
        with closing(SegmentWriter(output)) as writer:
            for part in parts:
                if (table := part.load()) and len((table := table.between(archive.start, archive.end)).time):
                    first_time, last_time = table.time[[0, -1]].tolist()
                    piece = replace(
                        part.piece, config=part.config, first=first_time, last=last_time, frames=len(table.time)
                    )
                    writer.add(pieces.series_of(part.config), table, pieces.describe(piece))
                report(part.piece.last - first)
    except OSError as error:
        raise (
            error if isinstance(error, PhasornetError) else PhasornetError(f"cannot write {output}: {describe(error)}")
        ) from None


def _write_comtrade(batches: Iterator[Batch], config: StreamConfig, output: Path, first: int, last: int) -> None:
    """Timed by its stamps, so that gaps stay gaps. STAT's main bits come before each PMU's digitals."""
    series, reshaped = pieces.series_of(config), Reshaper(lambda _: config)
    rows, analogs = np.flatnonzero(series.quantities != pieces.QUANTITIES.index("digital")), []
    currents = iter([phasor.is_current for pmu in config.pmus for phasor in pmu.phasors])
    for row in rows.tolist():
        pmu, quantity = config.pmus[series.owners[row]], pieces.QUANTITIES[series.quantities[row]]
        name = " ".join(
            filter(None, [pmu.station, series.channels[row], quantity.removesuffix("_rad") * (quantity != "analog")])
        )
        analogs.append(
            Analog(
                name,
                _UNITS[quantity] if quantity in _UNITS else "A" if next(currents) else "V",
                "",
                f"PMU {pmu.idcode}",
            )
        )
    digitals = [f"{pmu.station} {name}" for pmu in config.pmus for name in _STAT_BITS.values()]
    digitals += [
        f"{pmu.station} {name or f'digital {number}.{bit}'}"
        for pmu in config.pmus
        for number, word in enumerate(pmu.digitals, 1)
        for bit, name in enumerate(word.names)
    ]
    station = config.pmus[0].station if len(config.pmus) == 1 else "phasornet"
    with write_comtrade(
        output,
        station,
        analogs,
        digitals,
        nominal=config.pmus[0].nominal,
        rate=0,
        start=first,
        span=(last - first) / SECOND + 1,
    ) as writer:
        for batch in map(reshaped, batches):
            table, values = series.table(batch).series, batch.values
            table[series.rows[_ANGLE]] = degrees(values.polar[..., 1]).T
            flags = [values.stat[..., None] >> np.array(list(_STAT_BITS)), values.digitals[..., None] >> np.arange(16)]
            bits = np.concatenate([(each & 1).reshape(len(batch.time), -1) for each in flags], axis=1)
            writer.write(table[rows], bits.T, batch.time, _worst_clock(batch))


def _worst_clock(batch: Batch) -> int:
    """The worst clock code of the PMUs that are present, by their time quality and their STAT."""
    stat = batch.values.stat
    states = stat.astype(np.uint32) << 8 | batch.pmu_qualities()
    present = np.unique(states[~absent_pmus(stat, batch.values.frequency)])
    return max((clock_code(*divmod(state, 256)) for state in present.tolist()), default=0)
