import asyncio
import cmath
import gc
import threading

import numpy as np
import pytest

import pdc
from pdc.client import subscription
from protocol import InputError, NetworkError
from tests.kit import wire
from tests.kit.peers import consecutive, free_port, now_slot, until
from tests.kit.processes import shared

CONFIG = wire.Config(9, [wire.Pmu(7, "NORTH", ("VA", "IA"), ("P",), 1), wire.Pmu(8, "SOUTH", ("VA", "VA"))])


def slot_of(frame):
    return (int(frame.time.astype(np.int64)) * 60 + 500_000_000) // 10**9


async def test_async_for_gives_arrays_and_look_up_by_name(net):
    device = await net.device(CONFIG, ticking=True)
    async for frame in pdc.subscribe(device.url):
        slot = slot_of(frame)
        assert (frame.stream, frame.ids, frame.stations) == (9, (7, 8), ("NORTH", "SOUTH"))
        assert frame.frequency.tolist() == [60, 60] and frame.valid.all() and "NORTH" in frame
        assert frame.magnitude.tolist() == [wire.mark(i, slot, channel) for i in (7, 8) for channel in (0, 1)]
        assert frame.channels[1] == ("NORTH", "IA") and frame.angle[1] == pytest.approx(28.64789)
        assert (
            frame["NORTH", "IA"]
            == frame.pmu(7)["IA"]
            == frame.phasors[1]
            == pytest.approx(cmath.rect(wire.mark(7, slot, 1), 0.5))
        )
        assert (frame["NORTH"]["P"], frame["NORTH"].digitals.tolist()) == (1.5, [5])
        assert frame.record()["pmus"][1]["station"] == "SOUTH"
        with pytest.raises(KeyError, match="occurs 2 times"):
            frame["SOUTH", "VA"]
        with pytest.raises(KeyError, match="no station 'EAST' among 'NORTH', 'SOUTH'"):
            frame["EAST"]
        break
    gc.collect()
    await until(lambda: not device.streaming and not any("subscription" in t.name for t in threading.enumerate()))


async def test_a_plain_loop_reconnects_and_reports_the_gap(net, caplog):
    device = await net.device(CONFIG, ticking=True)
    with pdc.subscribe(device.url) as frames:
        slots = await asyncio.to_thread(lambda: [slot_of(next(frames)) for _ in range(5)])
        assert consecutive(slots)
        device.hang_up()
        while consecutive(slots):
            slots.append(slot_of(await asyncio.to_thread(next, frames)))
        assert frames.missed == slots[-1] - slots[-2] - 1 and "a gap of" in caplog.text
    assert list(frames) == []


async def test_a_slow_reader_loses_the_oldest_and_is_told(net, monkeypatch, caplog):
    monkeypatch.setattr(subscription, "MAX_QUEUED_BYTES", 20_000)
    device, first = await net.device(CONFIG), now_slot()
    async with pdc.subscribe(device.url) as frames:
        await until(lambda: device.streaming)
        device.send(b"".join(CONFIG.data(first + n) for n in range(100)))
        await until(lambda: frames.missed > 80)
        assert slot_of(await anext(frames)) == first + frames.missed and "too slowly" in caplog.text


def test_nothing_there_and_a_bad_address():
    with pytest.raises(NetworkError, match="refused"):
        next(pdc.subscribe(f"tcp://127.0.0.1:{free_port()}/1", timeout=0.5))
    with pytest.raises(InputError, match="not an address"):
        pdc.subscribe("localhost")


def test_read_gives_frames_and_series():
    recording = pdc.read(str(shared("C37.118_4in1PMU_TCP.pcap")))
    assert len(recording) == len(list(recording)) == 1342 and recording.stations == ("PMU1", "PMU2", "PMU3", "PMU4")
    assert recording[0].time == recording["PMU1"].time[0] == np.datetime64("2008-08-01T16:10:02.140")
    assert recording["PMU1"].magnitude.shape == (1342, 3)
    assert recording["PMU1", "VA"][0] == pytest.approx(cmath.rect(100.062, -1.5703251), abs=2e-3)
    assert recording[-1]["PMU1", "VB"] == recording.pmu(61)["VB"][-1]


def test_a_series_runs_across_a_change_of_configuration(tmp_path):
    old, new = wire.single(1, phasors=("VA",)), wire.single(1, phasors=("IA", "VA"))
    parts = [old.cfg2(), old.data(0), new.cfg2(), wire.corrupted(new.data(1)), new.data(2), old.cfg2(), old.data(3)]
    (tmp_path / "c.bin").write_bytes(b"".join(parts))
    recording = pdc.read(tmp_path / "c.bin")
    np.testing.assert_allclose(abs(recording["S1", "VA"]), [wire.mark(1, 0), wire.mark(1, 2, 1), wire.mark(1, 3)])
    np.testing.assert_allclose(abs(recording["S1", "IA"]), [np.nan, wire.mark(1, 2), np.nan])
    assert "bad CRC: 1" in recording.problems[0]
    with pytest.raises(InputError, match="no such file"):
        pdc.read(tmp_path / "nothing")


async def test_a_range_is_joined_and_comes_as_windows_inside_a_running_loop(processes):
    fleet = processes.pmu("--count", 3, settings='[[pmu]]\nid = 3\nstation = "EAST"\nsource = { angle = 40 }')
    url = f"tcp://127.0.0.1:{fleet.port}/1-3"
    with pdc.subscribe(url, pmus=[1, "EAST"], channels=["V1", "IA"]) as frames:
        window = frames.window(0.5)  # It blocks this loop, as a notebook's cell would.
        following = await anext(frames.windows(0.1))
    assert (len(window), window.ids, window.magnitude.shape) == (30, (1, 3), (30, 4)) and window.valid.all()
    assert consecutive(
        round(time * 60e-9) for time in (np.r_[window.time, following.time] - window.time[0]).astype(int)
    )
    np.testing.assert_allclose(np.angle(window["EAST", "V1"] / window["PMU 1", "V1"], deg=True), 40, atol=1e-3)
    table = window.to_pandas()
    assert table["EAST"].columns.tolist()[2:] == [
        "frequency",
        "rocof",
        "IA magnitude",
        "IA angle",
        "V1 magnitude",
        "V1 angle",
    ]
    assert str(table.index.tz) == "UTC" and table["EAST", "V1 angle"].mean() == pytest.approx(40, abs=1e-3)
    with pdc.subscribe(url, join=False) as frames:
        assert {next(frames).ids for _ in range(30)} == {(1,), (2,), (3,)}
    with pytest.raises(InputError, match=r"no PMU 'WEST' among .*3 'EAST'"):
        next(pdc.subscribe(url, pmus="WEST", timeout=2))


async def test_old_frames_in_mid_stream_are_no_gap(net):
    device, first = await net.device(CONFIG), now_slot()
    async with pdc.subscribe(device.url) as frames:
        await until(lambda: device.streaming)
        for slot in (0, 1, -300, -299, 2, 5):
            device.report(first + slot)
            assert slot_of(await anext(frames)) == first + slot
        assert frames.missed == 2
