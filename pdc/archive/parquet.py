"""Read the archive's segments, which are Parquet files."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from pdc.archive.folder import check_format
from protocol.errors import InputError
from protocol.formats import pieces
from protocol.formats.pieces import Damaged, Piece, Table
from protocol.formats.segments import INDEX_KEY
from protocol.kernels import Integers


def unpack_index(text: bytes, path: Path) -> list[dict[str, Any]]:
    try:
        index = orjson.loads(text)
        is_good = zlib.crc32(orjson.dumps(index["pieces"])) == index["crc"]
        version, entries = index["format"], list(index["pieces"])
    except (ValueError, KeyError, TypeError):
        is_good = False
    if not is_good:
        raise Damaged("its index cannot be read")
    check_format(version, path)
    return entries


def read_index(path: Path) -> list[dict[str, Any]]:
    with _opened(path) as file:
        return unpack_index((file.metadata.metadata or {}).get(INDEX_KEY, b""), path)


def piece_of(path: Path, entry: dict[str, Any]) -> Piece:
    config = pieces.unpack(entry["stream"], entry["config"])
    return Piece(entry["origin"], config, entry["first"], entry["last"], entry["frames"], partial(_load, path, entry))


def _load(path: Path, entry: dict[str, Any], rows: Integers | None) -> Table:
    series = pieces.series_of(pieces.unpack(entry["stream"], entry["config"]))
    rows = np.arange(len(series)) if rows is None else rows
    frames, each, mixed = entry["frames"], entry["series_per_group"], entry.get("mixed", False)
    owners, places = np.unique(series.owners[rows], return_inverse=True)
    table = pieces.empty_table(len(owners), len(rows), frames, mixed=mixed)
    groups, starts = np.unique(rows // each, return_index=True)
    with _opened(path) as file:
        for group, at, wanted in zip(groups.tolist(), starts.tolist(), np.split(rows % each, starts[1:]), strict=True):
            names = ["value", "stat"] + ["time"] * (not at) + ["time_quality"] * (mixed or not at)
            read = file.read_row_group(entry["group"] + group, names, use_threads=False)
            columns = {name: read[name].to_numpy().reshape(-1, frames) for name in names}
            into = slice(at, at + len(wanted))
            table.series[into], table.stat[places[into]] = columns["value"][wanted], columns["stat"][wanted]
            if not at:
                table.time[:] = 1000 * columns["time"][0].astype(np.int64)
            if mixed:
                table.time_quality[places[into]] = columns["time_quality"][wanted]
            elif not at:
                table.time_quality[:] = columns["time_quality"][0]
    if (abs(table.time[[0, -1]] - [entry["first"], entry["last"]]) > 500).any():
        raise Damaged("its times are not those of its index")
    return table


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """A failure of the system, such as a missing file or permission, is not damage."""
    try:
        with path.open("rb", buffering=0) as raw, pq.ParquetFile(raw, page_checksum_verification=True) as file:
            yield file
    except (OSError, pa.ArrowException, ValueError, IndexError, KeyError) as error:
        if getattr(error, "errno", None) or isinstance(error, MemoryError | InputError):
            raise
        raise Damaged(str(error).partition("\n")[0][:200]) from None
