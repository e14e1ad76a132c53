"""Archives written from the independent codec's frames. As a program, it is a writer to be killed."""

import asyncio
import os
import sys
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np

from pdc.archive import compaction, recorder
from pdc.archive.folder import Folder, Retention
from pdc.archive.journal import Entry, JournalWriter
from protocol.c37118.config_frames import unpack_config
from protocol.c37118.frames import FrameType
from protocol.transport.tasks import background
from tests.kit import wire

CONFIG = wire.Config(1, [wire.Pmu(7, "NORTH", ("VA", "IA"), ("P",), 1), wire.Pmu(8, "SOUTH", ("VA", "VA"))])
FIRST = 1_800_000_000 * 60
"""The slot of 2027-01-15T08:00:00Z."""


def entries(slots, config=CONFIG, origin="", **options):
    ours = unpack_config(FrameType.CFG2, config.idcode, config.cfg2()[14:-2])
    return [Entry(origin, ours, slot if isinstance(slot, bytes) else config.data(slot, **options)) for slot in slots]


def write(path, *records, compact=True):
    """One journal, with a record for each list of entries."""
    folder = Folder(path)
    with folder.lock():
        serial = max([*folder.serials(), *(segment.serial for segment in folder.segments(0, 2**63)), 0]) + 1
        with closing(JournalWriter(folder.journal(serial))) as journal:
            for record in records:
                journal.append(record, {})
        if compact:
            compaction.compact(folder, serial)
    return folder.journal(serial)


def slots_of(times, rate=60):
    return [
        (time * rate + 5 * 10**8) // 10**9 for time in np.asarray(times).astype("datetime64[ns]").astype(int).tolist()
    ]


def query(path, text):
    with duckdb.connect() as database:
        return database.sql(text.replace("ARCHIVE", f"read_parquet('{path}/**/*.parquet')")).fetchall()


async def _record_until_killed(path, slot):
    """Prints each slot that is on the disk. Journals are tiny, so that a compaction is nearly always under way."""
    recorder.JOURNAL_BYTES, recorder.SYNC_INTERVAL = 3000, 0.002
    folder = Folder(path)
    with folder.lock():
        writer, first = recorder.Recorder(folder, Retention(), print), slot

        async def tell(_):
            os.write(1, b"%d\n" % (first + writer.figures()["sent"]))

        writer.after_sync = tell
        async with background(writer.keep_syncing()), background(writer.keep_tidy()):
            while True:
                writer.add(entries(range(slot, slot := slot + 3)))
                await asyncio.sleep(0.001)


if __name__ == "__main__":
    # Each line names a first slot. Forking saves starting Python fifty times.
    write(Path(sys.argv[1]), entries([FIRST]))
    for line in sys.stdin:
        if not os.fork():
            os.write(1, b"%d\n" % os.getpid())
            asyncio.run(_record_until_killed(Path(sys.argv[1]), int(line)))
        os.wait()
        os.write(1, b"dead\n")
