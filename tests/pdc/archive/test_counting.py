"""The recorder counts slots, and says how many would die with it."""

import errno
import os
from dataclasses import replace

import pytest

from pdc.archive import recorder
from pdc.archive.folder import Folder, Retention
from protocol import PhasornetError
from tests.kit.archives import CONFIG, FIRST, entries


def slots(first, count):
    """Of a feed that needs two streams."""
    streams = CONFIG, replace(CONFIG, idcode=2)
    return [entries([FIRST + n], stream)[0] for n in range(first, first + count) for stream in streams]


async def test_a_slot_is_held_until_its_last_frame_is_on_the_disk(tmp_path, monkeypatch):
    folder, fsync, room = Folder(tmp_path), os.fsync, iter([True, True])  # The journal's folder, and one record.

    def fill_up(descriptor):
        if not next(room, False):
            raise OSError(errno.ENOSPC, "full")
        fsync(descriptor)

    with folder.lock():
        writer = recorder.Recorder(folder, Retention(), list)
        writer.add(slots(0, 4), streams=2)
        writer.add(entries(range(FIRST, FIRST + 3), origin="grid.east"))
        assert writer.figures().items() >= {"sent": 0, "buffered": 7, "held": 4, "dropped": 0}.items()
        monkeypatch.setattr(recorder, "MAX_PENDING_BYTES", 0)
        writer.add(slots(4, 5), streams=2)
        monkeypatch.setattr(recorder, "_RECORD_BYTES", 2.5 * len(CONFIG.data(FIRST)))  # A slot and a half.
        monkeypatch.setattr(os, "fsync", fill_up)
        with pytest.raises(PhasornetError, match="11 slots never reached the disk"):
            await writer.close(compact=False)
    assert writer.figures().items() >= {"sent": 1, "buffered": 6, "held": 3, "dropped": 5}.items()
