"""Configurations that are remembered from one run of the PDC to the next."""

import base64
import json
from contextlib import asynccontextmanager

import pytest

from pdc.core.concentrator import Concentrator
from pdc.devices import memory
from pdc.events.log import EventLog
from pdc.service.remembering import remembering
from protocol import InputError
from tests.kit import wire
from tests.kit.peers import Client, consecutive, free_port, until
from tests.kit.processes import records, run, wait_for


@asynccontextmanager
async def running(net, *inputs):
    net.pdc, events = Concentrator(net.settings(*inputs)), EventLog()
    async with remembering(net.path.parent, net.pdc.roster, events), net.pdc:
        yield events


def stored(folder):
    path = folder / "sources.json"
    return [each["id"] for each in json.loads(path.read_text())["sources"]] if path.exists() else None


def store(folder, *sources):
    """Format 1, written by hand."""
    entries = [
        {"address": address, "id": config.idcode, "heard": heard, "config": base64.b64encode(config.cfg2()).decode()}
        for address, config, heard in sources
    ]
    (folder / "sources.json").write_text(json.dumps({"format": 1, "sources": entries}))


async def test_a_pmu_that_is_down_at_a_start_keeps_its_place_until_it_is_removed(net, tmp_path):
    one, two = [await net.device(wire.single(idcode), ticking=True) for idcode in (1, 2)]
    async with running(net, one, two):
        await until(lambda: sorted(stored(tmp_path) or ()) == [1, 2])
    await one.__aexit__()
    async with running(net, one, two), Client(net.port()) as client:
        frames = await (await client.start()).take(30)
        assert [pmu.station for pmu in client.config.pmus] == ["S1", "S2"]
        assert all(frame.pmu(1).absent and not frame.pmu(2).absent for frame in frames)
        assert net.source(0)["missing"] >= 25 and net.source(1)["missing"] == 0

        await net.device(wire.single(1), ticking=True, port=one.port)
        frames += await client.take_until(lambda frame: not frame.pmu(1).absent)
        assert consecutive(frame.slot for frame in frames) and sum(raw[1] == wire.CFG2 for raw in client.raw) == 1
        await net.pdc.reload(net.settings(two))
    assert stored(tmp_path) == [2]


async def test_slots_go_out_though_every_source_is_down_and_an_old_unlisted_one_is_forgotten(net, tmp_path):
    dialled, port = f"tcp://127.0.0.1:{free_port()}", f"tcp-listen://127.0.0.1:{free_port()}"
    store(tmp_path, (dialled, wire.single(1), 0), (port, wire.single(2), 0), (port, wire.single(3), 4 * 10**9))
    async with running(net, dialled, port), Client(net.port()) as client:
        frames = await (await client.start()).take(10)
        assert [pmu.id for pmu in client.config.pmus] == [1, 3] and consecutive(frame.slot for frame in frames)
        assert all(block.absent for frame in frames for block in frame.blocks) and net.source(1)["missing"] >= 9
    assert stored(tmp_path) == [1, 3]


@pytest.mark.parametrize(
    "content", ["", "[]", '{"format": 1, "sources": [{"address": "a", "id": 1, "config": "qg=="}]}']
)
async def test_a_damaged_file_is_set_aside_and_costs_no_stream(net, tmp_path, content):
    (tmp_path / "sources.json").write_text(content)
    async with running(net, await net.device(wire.single(1), ticking=True)) as events:
        await until(lambda: stored(tmp_path))
    (aside,) = tmp_path.glob("sources.json.damaged-*")
    assert aside.read_text() == content and aside.name in events.latest[0].message


async def test_a_disk_that_cannot_be_written_is_an_event_until_it_can(net, tmp_path):
    (obstacle := tmp_path / "sources.new").mkdir()
    async with running(net, await net.device(wire.single(1), ticking=True)) as events:
        await until(lambda: events.active)
        assert net.source()["state"] == "streaming" and "cannot write" in events.latest[0].text
        obstacle.rmdir()
        await until(lambda: not events.active)
    assert stored(tmp_path) == [1] and len(events.latest) == 2


async def test_a_later_format_is_refused_and_left_alone(net, tmp_path):
    (path := tmp_path / memory.FILE).write_text('{"format": 2}')
    with pytest.raises(InputError, match="from a later release"):
        await running(net, "tcp://127.0.0.1:9").__aenter__()
    assert path.read_text() == '{"format": 2}'


def test_after_a_restart_a_dead_pmu_is_absent_in_the_archive_and_still_in_alarm(processes, tmp_path):
    fleets = [
        processes.pmu(settings=f"[[pmu]]\nid = {idcode}\nrate = {rate}\nsource.noise = 0.001")
        for idcode, rate in ((1, 60), (2, 30))
    ]
    urls, archive = [f"tcp://127.0.0.1:{fleet.port}/{at}" for at, fleet in enumerate(fleets, 1)], tmp_path / "archive"
    first = processes.pdc(*urls, wait=0.5, flags=["--archive", archive])
    wait_for(lambda: len(stored(archive / "_state") or ()) == 2 and first.status()["sources"][1]["received"] > 40)
    fleets[1].stop()
    (alarm,) = wait_for(lambda: first.api("events?id=2")["active"])
    first.stop()
    restart = records("pdc", "export", archive)[-1]["time"]

    second = processes.pdc(*urls, wait=0.5, flags=["--archive", archive])
    wait_for(lambda: second.status()["sources"][1]["missing"] > 150)  # With no frame to wait for, slots go out late.
    assert second.api("events?id=2")["active"] == [alarm] and "PMU 2" in run("pdc", "status", second.http).out
    second.stop()
    after = [line for line in records("pdc", "export", archive, "--pmu", 2) if line["time"] > restart]
    assert len(after) > 50 and not any(line["pmus"][0]["valid"] for line in after)
