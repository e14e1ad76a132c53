"""The archive through the commands."""

import asyncio
import csv
import math
import os
import resource
import shutil
import signal

import comtrade
import numpy as np
import pytest

import pdc
from tests.kit import wire
from tests.kit.archives import CONFIG, FIRST, entries, query, slots_of, write
from tests.kit.peers import Client, consecutive, free_port
from tests.kit.processes import children_of, is_running, records, run, wait_for

MIXED = "count = 2\n[[pmu]]\nid = 3\nnominal = 50\nsource = { frequency = 50.1 }"


def figures(concentrator):
    return next(each for each in concentrator.status()["workers"] if each["name"] == "the archive")


def test_it_is_read_while_written_and_after_a_crash_and_holds_what_went_out(processes, tmp_path):
    source, folder = f"tcp://127.0.0.1:{processes.pmu(settings=MIXED).port}/1-3", tmp_path / "archive"
    concentrator = processes.pdc(source, flags=["--archive", folder])
    wait_for(lambda: figures(concentrator)["sent"])
    with pdc.subscribe(f"tcp://127.0.0.1:{concentrator.port}/1") as frames:
        live = frames.window(1)
    span = "--start", live.time[0], "--end", live.time[-1] + 1000
    wait_for(lambda: figures(concentrator)["synced_until"] > live.time[-1].astype(int) / 1e9 + 0.5)
    exported = records("pdc", "export", folder, *span, "--pmu", 2, "--channel", "VA")
    assert [each["pmus"][0]["phasors"][0]["angle"] for each in exported] == pytest.approx(
        live.pmu(2).angle[:, 0], abs=1e-6
    )
    assert "another PDC is writing" in run("pdc", "run", "--connect", source, "--archive", folder, status=2).err

    synced, workers = figures(concentrator)["synced_until"], children_of(concentrator.pid)
    for pid in (*workers, concentrator.pid):
        os.kill(pid, signal.SIGKILL)
    wait_for(lambda: not any(map(is_running, workers)))
    fifty = pdc.read(folder, pmus=3).pmu(3)
    assert (
        consecutive(slots_of(fifty.time, 50))
        and fifty.valid[5:].all()
        and fifty.time[-1].astype(int) / 1e9 > synced - 0.5
    )

    again = processes.pdc(source, flags=["--archive", folder])
    wait_for(lambda: figures(again)["sent"])
    history = again.api(f"history?pmus=3&start={synced - 0.6}&seconds=0.2&points=1")["series"][0]
    assert (history["count"], history["mean"]) == ([10], [pytest.approx(50.1, abs=1e-3)])
    again.stop()
    assert not list((folder / "_journal").iterdir())
    ((rows, instants),) = query(
        folder, "SELECT count(*), count(DISTINCT time) FROM ARCHIVE WHERE id = 3 AND quantity = 'rocof'"
    )
    assert rows == instants > len(fifty.time)


def test_a_full_disk_raises_an_event_and_costs_no_frame(processes, tmp_path):
    concentrator = processes.pdc(f"tcp://127.0.0.1:{processes.pmu().port}/1", flags=["--archive", tmp_path / "a"])
    wait_for(lambda: figures(concentrator)["sent"])
    writer, unlimited = children_of(concentrator.pid)[0], resource.RLIM_INFINITY
    (journal,) = (tmp_path / "a" / "_journal").iterdir()
    resource.prlimit(writer, resource.RLIMIT_FSIZE, (journal.stat().st_size + 1000, unlimited))
    with pdc.subscribe(f"tcp://127.0.0.1:{concentrator.port}/1") as frames:
        concentrator.says("the archive's disk: cannot write to .*: file too large")
        assert frames.window(1).valid.all()
    resource.prlimit(writer, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    concentrator.says("being written again")
    assert wait_for(lambda: concentrator.api("events")["events"])[0]["kind"] == "archive"
    concentrator.stop()
    assert consecutive(slots_of(pdc.read(tmp_path / "a").pmu(1).time))


def test_frames_that_never_reach_the_disk_fail_the_run(processes, tmp_path):
    concentrator = processes.pdc(f"tcp://127.0.0.1:{processes.pmu().port}/1", flags=["--archive", tmp_path / "a"])
    wait_for(lambda: figures(concentrator)["sent"])
    (journal,) = (tmp_path / "a" / "_journal").iterdir()
    size = journal.stat().st_size + 1000
    resource.prlimit(children_of(concentrator.pid)[0], resource.RLIMIT_FSIZE, (size, size))
    concentrator.says("file too large")
    concentrator.terminate()
    assert concentrator.wait() == 1 and "error: the archive lacks some of this run's frames" in concentrator.log


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Twenty seconds in which NORTH swings against SOUTH, with a spike, an absence and a gap."""

    def frame(n):
        swing = 0.1 * math.exp(-0.25 * n / 60) * math.cos(2 * math.pi * 0.8 * n / 60)
        north = wire.Block([(1000, 3 + swing), (10, 0)], 65 if n == 1100 else 60 + swing, 0, [1.5], [5])
        gone = wire.Block([(math.nan, math.nan)] * 2, math.nan, math.nan, stat=0x8000)
        return CONFIG.data(FIRST + n, [north, gone if n == 1 else wire.Block([(2000, -3), (1, 0)])])

    write(path := tmp_path_factory.mktemp("archive"), entries(frame(n) for n in range(600)))
    write(path, entries(frame(n) for n in range(600, 1200) if not 1140 <= n < 1170))
    return path


def test_each_format_is_read_by_another_program(archive, tmp_path):
    for name in ("out.csv", "out.parquet", "out.cfg"):
        run("pdc", "export", archive, "--output", tmp_path / name, "--channel", "NORTH/*", "--channel", "8/VA")
    rows = list(csv.DictReader((tmp_path / "out.csv").open()))
    assert len(rows) == 2 * 1170 and (rows[0]["VA magnitude"], rows[3]["frequency"]) == ("1000.0", "")
    assert query(tmp_path, "SELECT count(value), max(value) FROM ARCHIVE WHERE quantity = 'frequency'") == [(2339, 65)]
    record = comtrade.load(str(tmp_path / "out.cfg"), use_double_precision=True)
    analogs, status = (
        dict(zip(record.analog_channel_ids, record.analog, strict=True)),
        dict(zip(record.status_channel_ids, record.status, strict=True)),
    )
    assert analogs["NORTH:VA angle"][0] == pytest.approx(math.degrees(3.1)) and analogs["NORTH:frequency"][1100] == 65
    assert list(status["SOUTH:DTVLD"][:3]) == [0, 1, 0] and [status[f"NORTH:D{n}"][0] for n in range(3)] == [1, 0, 1]
    assert record.time[1140] - record.time[1139] == pytest.approx(31 / 60, abs=2e-6)
    assert [each.uu for each in record.cfg.analog_channels[:6]] == ["Hz", "Hz/s", "V", "deg", "A", "deg"]


def test_a_mistake_is_explained(archive, tmp_path):
    mistakes = {
        ("--start", "2028-01-01"): "it runs from 2027-01-15T08:00:00.000000Z to 2027-01-15T08:00:19.983333Z",
        ("--pmu", "EAST"): "no PMU 'EAST' among 7 'NORTH', 8 'SOUTH'",
        ("--format", "parquet"): "give --output FILE.parquet",
    }
    for flags, cause in mistakes.items():
        assert cause in run("pdc", "export", archive, *flags, status=2).err
    (tmp_path / "thesis.docx").touch()
    assert "not a phasornet archive" in run("pdc", "export", tmp_path, status=2).err
    assert (
        "has other files" in run("pdc", "run", "--connect", "tcp://127.0.0.1:1/1", "--archive", tmp_path, status=2).err
    )


def test_modes_are_found_in_an_archive(archive):
    (mode, *_) = pdc.find_modes(pdc.read(archive, end=1_800_000_015), signals="NORTH freq*")
    assert (mode.frequency, mode.damping) == pytest.approx((0.8, 4.97), rel=0.01)
    assert "0.80" in run("pdc", "modes", archive, "--end", 15, "--signal", "NORTH freq*").out


def test_a_span_is_served_again_as_c37118(archive, processes):
    span = "--start", 1_800_000_018, "--end", 1_800_000_018.5, "--pmu", "NORTH"
    once = processes.start("pdc", "replay", archive, *span, "--serve", "tcp://127.0.0.1:0/5")
    looped = processes.start("pdc", "replay", archive, *span, "--serve", "tcp://127.0.0.1:0/5", "--loop", "--restamp")

    async def take(port, count):
        async with Client(port, 5) as client:
            await client.ask(wire.SEND_CFG2, wire.CFG2)
            client.send(wire.ON)
            return await client.take(count)

    frames = asyncio.run(take(once.port, 30))
    assert [frame.slot for frame in frames] == list(range(FIRST + 1080, FIRST + 1110)) and once.wait(30) == 0
    frames = asyncio.run(take(looped.port, 60))
    assert consecutive(frame.slot for frame in frames) and frames[0].slot < FIRST
    assert [n for n, frame in enumerate(frames) if frame.pmu(7).frequency == 65] == [20, 50]


def test_history_is_the_same_from_the_summaries_as_from_the_frames(archive, processes, tmp_path):
    folder = shutil.copytree(archive, tmp_path / "copy")
    concentrator = processes.pdc(f"tcp://127.0.0.1:{free_port()}/1", flags=["--archive", folder])
    asked = "history?start=2027-01-15T07:59:56Z&seconds=24&step=4&pmus=7,8"
    summarised = concentrator.api(asked)
    north, south = summarised["series"]
    assert (north["count"], south["count"][1], north["max"][5], north["mean"][0]) == (
        [0, 240, 240, 240, 240, 210],
        239,
        65,
        None,
    )
    angle = concentrator.api(f"{asked}&quantity=angle&reference=8")["series"][0]
    assert angle["max"][1] == pytest.approx(math.degrees(6.1) - 360, abs=1e-3)
    for path in folder.rglob("*.summary"):
        path.write_bytes(b"\xff" * 8 + path.read_bytes()[8:])
    for before, after in zip(summarised["series"], concentrator.api(asked)["series"], strict=True):
        for figure in ("min", "mean", "max", "count"):
            np.testing.assert_allclose(np.array(before[figure], float), np.array(after[figure], float), rtol=1e-7)
