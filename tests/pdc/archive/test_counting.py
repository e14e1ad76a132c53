"""The recorder counts slots, and says how many would die with it."""

import errno
import os
import resource
import signal
from dataclasses import replace

import pytest

import pdc
from pdc.archive import recorder
from pdc.archive.folder import Folder, Retention
from protocol import PhasornetError
from tests.kit.archives import CONFIG, FIRST, entries, slots_of
from tests.kit.processes import children_of, wait_for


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


def test_what_a_killed_writer_held_on_a_full_disk_is_counted(processes, tmp_path):
    concentrator = processes.pdc(f"tcp://127.0.0.1:{processes.pmu().port}/1", flags=["--archive", tmp_path / "a"])

    def figures():
        return next(each for each in concentrator.status()["workers"] if each["name"] == "the archive")

    wait_for(lambda: figures()["sent"])
    writer, (journal,) = children_of(concentrator.pid)[0], (tmp_path / "a" / "_journal").iterdir()
    resource.prlimit(writer, resource.RLIMIT_FSIZE, (journal.stat().st_size,) * 2)
    sent = wait_for(lambda: (now := figures())["buffered"] > 120 and now)["sent"]
    os.kill(writer, signal.SIGKILL)
    dropped = wait_for(lambda: (now := figures())["restarts"] and now["sent"] > sent and now)["dropped"]
    concentrator.terminate()
    assert concentrator.wait() == 1
    kept = slots_of(pdc.read(tmp_path / "a").pmu(1).time)
    assert dropped == kept[-1] + 1 - kept[0] - len(kept) > 120
