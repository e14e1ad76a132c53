"""Each series' least, mean and greatest valid value in every two seconds, for charts of long spans.

A summary can be made again from its segment, and a query does without one that is missing or damaged.
The file is rows of float32, each followed by its CRC-32; then the segment's index, and the index's size.
"""

import os
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pdc.charts.buckets import SUMMARY_STEP
from protocol.c37118.status import DATA_ERROR
from protocol.formats.pieces import QUANTITIES, Damaged, Series, Table, pack_index, unpack_index
from protocol.kernels import Integers, Singles
from protocol.system import files

STEP = SUMMARY_STEP
LOW, MEAN, HIGH, COUNT = range(4)
EMPTY = np.nan, np.nan, np.nan, 0
ANGLE = QUANTITIES.index("angle_rad")
_CHUNK = 2**18  # values


def bucket_times(first: int, last: int, step: int = STEP) -> Integers:
    return np.arange(first // step, last // step + 1) * step


def write(file: BinaryIO, series: Series, rows: slice, table: Table) -> None:
    """The table has those ``rows`` of the series. An angle turns, so its mean is its value at the bucket's start."""
    times = bucket_times(int(table.time[0]), int(table.time[-1]))
    buckets, firsts, frames = np.unique((table.time - times[0]) // STEP, return_index=True, return_counts=True)
    at_start, each = table.time[firsts] == times[buckets], max(_CHUNK // len(table.time), 1)
    owners, is_angle = series.owners[rows] - series.owners[rows.start], series.quantities[rows] == ANGLE
    is_valid = table.stat & DATA_ERROR == 0
    for first in range(0, len(owners), each):
        own = slice(first, first + each)
        values, angles = table.series[own], is_angle[own]
        if (known := np.isfinite(values) & is_valid[owners[own]]).all():
            terms, counts = values, np.broadcast_to(frames, (len(values), len(frames)))
        else:
            terms, counts = np.where(known, values, 0), np.add.reduceat(known, firsts, axis=1, dtype=np.int32)
            values = np.where(known, values, np.float32(np.nan))
        sums = np.add.reduceat(terms, firsts, axis=1, dtype=float)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
        means[angles] = np.where(at_start, values[:, firsts][angles], np.nan)
        figures = np.full((len(values), len(times), 4), EMPTY, "<f4")
        low, high = np.fmin.reduceat(values, firsts, axis=1), np.fmax.reduceat(values, firsts, axis=1)
        figures[:, buckets] = np.stack([low, means, high, counts], axis=-1)
        write_rows(file, figures)


def write_rows(file: BinaryIO, figures: np.ndarray) -> None:
    rows = map(np.ndarray.tobytes, figures.astype("<f4", copy=False))
    file.write(b"".join([row + zlib.crc32(row).to_bytes(4) for row in rows]))


def write_index(file: BinaryIO, entries: list[dict[str, Any]]) -> None:
    file.write((text := pack_index(entries)) + len(text).to_bytes(4))


def read_index(path: Path) -> list[dict[str, Any]] | None:
    """The summary's copy of the segment's index, which is far quicker to read. None if it is missing or damaged."""
    try:
        with files.open_to_read(path) as file:
            file.seek(-4, os.SEEK_END)
            size = int.from_bytes(file.read(4))
            file.seek(-4 - size, os.SEEK_END)
            return unpack_index(file.read(size), path)
    except (OSError, Damaged):
        return None


def read(path: Path, entry: dict[str, Any], rows: Integers, step: int = STEP) -> Singles | None:
    """Those ``rows`` of a piece's summary, shaped (series, buckets, figures). None if they are missing or damaged."""
    size = 16 * (entry["last"] // step - entry["first"] // step + 1)
    try:
        with files.open_to_read(path) as file:
            descriptor, first = file.fileno(), entry["summary"]
            raws = [files.read_at(descriptor, size + 4, first + row * (size + 4)) for row in rows.tolist()]
    except OSError:
        return None
    bodies = [memoryview(raw)[:size] for raw in raws]
    if any(zlib.crc32(body).to_bytes(4) != raw[size:] for raw, body in zip(raws, bodies, strict=True)):
        return None
    return np.frombuffer(b"".join(bodies), "<f4").reshape(len(rows), size // 16, 4)
