"""A PMU stays one PMU through a new name and a new rate, and two that share an id stay two."""

import asyncio
import math
from dataclasses import replace

import comtrade
import numpy as np
import pytest

import pdc
from pdc.archive.folder import Folder
from pdc.archive.reader import Archive
from pdc.archive.stations import Stations
from pdc.batches.choice import Choice
from pdc.printing.export import export
from tests.kit import wire
from tests.kit.archives import FIRST, entries, write
from tests.kit.peers import Device

GONE = [wire.Block([(math.nan, math.nan)], math.nan, math.nan, stat=0x8000)]


def stream(*names, rate=60):
    return wire.Config(1, [wire.Pmu(7, name) for name in names], rate=rate)


class Feeds:
    """Plays feeds to ``Stations``, ten slots a second."""

    def __init__(self, path):
        self.folder, self.now = Folder(path), 0
        self.folder.lock().close()
        self.stations = Stations(self.folder)

    def play(self, seconds, **feeds):
        layouts = {feed: (entries([FIRST], stream(*names.split()))[0].config,) for feed, names in feeds.items()}
        for _ in range(round(10 * seconds)):
            self.now += 0.1
            for feed, streams in layouts.items():
                self.stations.hear(feed, streams, self.now)
        self.stations.save()

    def names(self, name):
        return Stations(self.folder).names("", entries([FIRST], stream(name))[0].config.pmus[0])


def test_a_rename_that_comes_with_a_new_rate_is_learned(tmp_path):
    feeds = Feeds(tmp_path)
    feeds.play(1, fast="A")
    feeds.play(2, fast="A", slow="B")
    feeds.play(1, slow="B")
    assert feeds.names("A") == feeds.names("B") == ["A", "B"]


@pytest.mark.parametrize("seconds", [1, 20])
@pytest.mark.parametrize("together", [{"fast": "B X"}, {"fast": "B", "slow": "X"}])
def test_a_second_device_with_the_id_costs_no_name_and_gains_none(tmp_path, together, seconds):
    feeds = Feeds(tmp_path)
    feeds.play(1, fast="A")
    feeds.play(1, fast="B")
    feeds.play(seconds, **together)
    feeds.play(1, fast="B")
    feeds.play(1, fast="C")
    assert (feeds.names("A"), feeds.names("X")) == (["A", "B", "C"], ["X"])


def test_two_devices_that_were_taken_for_one_are_parted_only_if_it_lasts(tmp_path):
    feeds = Feeds(tmp_path)
    feeds.play(1, fast="A")
    feeds.play(1, fast="B")
    feeds.play(5, fast="A B")
    assert feeds.names("B") == ["A", "B"]
    feeds.play(11, fast="A B")
    feeds.play(11, fast="A C")
    assert (feeds.names("A"), feeds.names("B")) == (["A"], ["B", "C"])


@pytest.mark.parametrize("name", ["OLD", "NEW"])
@pytest.mark.parametrize("rates", [(60, 50), (30, 60)])
def test_a_pmu_that_both_rates_list_for_a_moment_is_read_as_one(tmp_path, name, rates):
    """It changes at 2 s. The new rate's stream was waiting for another source, and lists it as absent from 1.5 s."""
    (before, after), second = rates, FIRST // 60
    old, new = stream("OLD", rate=before), stream(name, rate=after)
    slots = [range(second * before, (second + 2) * before), range((second + 2) * after, (second + 4) * after)]
    early = [new.data(slot, GONE) for slot in range(slots[1][0] - after // 2, slots[1][0])]
    write(path := tmp_path / "a", entries(slots[0], old) + entries([*early, *slots[1]], new))
    feeds = Feeds(path)
    feeds.play(1, old="OLD")
    feeds.play(1, new=name)
    marks = [wire.mark(7, slot) for each in slots for slot in each]
    recording = pdc.read(path, pmus=name)
    for reading in (recording["OLD"], recording[name], recording.pmu(7)):
        assert reading.magnitude[:, 0].tolist() == marks
    assert [frame.stations for frame in recording] == [("OLD",)] * len(slots[0]) + [(name,)] * len(slots[1])
    with Archive(path) as archive:
        export(archive, Choice(), None, tmp_path / "a.cfg")
    record = comtrade.load(str(tmp_path / "a.cfg"))
    assert record.analog_channel_ids[2:] == [f"{name}:VA magnitude", f"{name}:VA angle"]
    assert list(record.analog[2]) == marks


def test_two_devices_with_one_id_and_one_name_at_two_rates_stay_two(tmp_path):
    fast, slow = range(FIRST, FIRST + 120), range(FIRST // 2 + 3, FIRST // 2 + 62)
    write(tmp_path, entries(fast, stream("PMU")) + entries(slow, stream("PMU", rate=30)))
    assert pdc.read(tmp_path)[60].ids == (7, 7)


@pytest.mark.parametrize("neighbours", [False, True])
async def test_a_running_pdc_keeps_the_history_whole(processes, tmp_path, neighbours):
    others = [wire.Config(n, [wire.Pmu(n, f"P{n}")], rate=n) for n in (60, 50)]
    async with Device(replace(stream("OLD"), idcode=7)) as device, Device(others[0]) as a, Device(others[1]) as b:
        devices = [device, a, b] if neighbours else [device]
        device.tick(), a.tick(), b.tick()
        running = processes.pdc(*(each.url for each in devices), flags=["--archive", tmp_path / "a"])

        async def until_archived(name):
            async with asyncio.timeout(30):
                while name not in "".join(path.read_text() for path in tmp_path.glob("a/_stations.json")):
                    await asyncio.sleep(0.05)
            await asyncio.sleep(0.5)

        await until_archived("OLD")
        device.config = replace(stream("NEW", rate=50), idcode=7)
        device.send(device.config.cfg2())
        await until_archived("NEW")
        await asyncio.to_thread(running.stop)
    whole = pdc.read(tmp_path / "a")
    assert {"OLD", "NEW"} <= set(whole.stations)
    for name in ("OLD", "NEW"):
        chosen = pdc.read(tmp_path / "a", pmus=name)
        assert chosen.stations == ("OLD", "NEW")
        for reading in (whole[name], chosen[name]):
            assert np.array_equal(reading.time[reading.valid], whole.pmu(7).time[whole.pmu(7).valid])
