"""The fuzzer's targets among phasor files. Only a ``PhasornetError`` may come out. Each says if the file played."""

import gzip
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import pdc
from pdc.analyses.modes.api import read_signals
from pmu.replay.tabled import load_file
from protocol import PhasornetError
from protocol.batches.shapes import absent_batch
from protocol.c37118.config import AnalogChannel, DigitalWord, PhasorChannel, PmuConfig, StreamConfig
from protocol.formats.styles import CsvLayout
from protocol.formats.writers import open_writer
from tests.fuzz.waveforms import BETWEEN

INPUTS = Path(__file__).parents[1] / "protocol" / "formats" / "readers" / "inputs"


def _read(files):
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            (path := Path(folder, name)).write_bytes(data)
        with suppress(PhasornetError):
            read_signals(path)
        with suppress(PhasornetError):
            pdc.read(path)[-1].record()
            return all(stream.takes[-1] for stream in load_file(path))
    return False


def table(data):
    """CSV, wide or long, or JSON Lines."""
    return _read({"a.csv": data})


def packed(data):
    """gzip, Parquet or a workbook, as its first bytes say."""
    return _read({"a": data})


def phasor_record(data):
    """A .cfg and a .dat with BETWEEN between them."""
    config, _, rows = data.partition(BETWEEN)
    return _read({"a.dat": rows, "a.cfg": config})


def _written(name, layout=None):
    channels = {"phasors": (PhasorChannel("VA"),), "analogs": (AnalogChannel("P"),), "digitals": (DigitalWord(),)}
    config = StreamConfig(1, 10, (PmuConfig(7, "A", **channels), PmuConfig(8, "B")))
    batch = absent_batch(config, 1_800_000_000 * 10**9 + np.arange(4) * 10**8)
    for array, value in zip(batch.values, (0, 1, 60, 0, 2, 5), strict=True):
        array[1:] = value
    with tempfile.TemporaryDirectory() as folder:
        with open_writer(Path(folder, name), layout=layout) as writer:
            writer.write(batch)
        return BETWEEN.join(path.read_bytes() for path in sorted(Path(folder).iterdir()))


def _head(name):
    return b"".join((INPUTS / name).read_bytes().splitlines(keepends=True)[:13])


def seeds(target):
    if target is phasor_record:
        return [_written("a.cfg"), (INPUTS / "phasors.cfg").read_bytes() + BETWEEN + _head("phasors.dat")]
    if target is packed:
        stored = [(INPUTS / name).read_bytes() for name in ("f.xlsx", "f.parquet")]
        return [gzip.compress(_head("note.csv")), _written("a.parquet"), *stored]
    theirs = map(_head, ("tag_value.csv", "point_id.csv", "micro_pmu.csv", "cet.csv", "note.csv"))
    return [*theirs, _written("a.csv"), _written("a.csv", CsvLayout.WIDE), _written("a.jsonl")]
