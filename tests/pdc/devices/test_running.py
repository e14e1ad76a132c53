"""The device table in a running PDC: its outputs, a reload, and history across a rename."""

import asyncio
import json
import signal
import struct
import time
from dataclasses import replace

import numpy as np
import pytest

import pdc
from pdc.archive.folder import Folder
from pdc.archive.stations import Stations
from pdc.charts.bases import Bases
from pdc.charts.moment import Moment
from pdc.charts.signals import Signals
from pdc.inputs.unmatched import PATIENCE, Unmatched
from pdc.web.fleet import FleetView
from pdc.web.trouble import Judge
from tests.kit import tshark, wire
from tests.kit.archives import FIRST, entries, write
from tests.kit.peers import consecutive, free_port, until
from tests.kit.processes import run, shared, wait_for
from tests.pdc.devices.test_table import table_of


class Captured:
    """A real device's configuration and first data frame, for a scripted device to send with fresh stamps."""

    def __init__(self, name):
        raw, frames = shared(f"{name}.bin").read_bytes(), {}
        while raw:
            size = int.from_bytes(raw[2:4])
            frames.setdefault(raw[1], raw[:size])
            raw = raw[size:]
        self._cfg2, self.body, self._config = (
            frames[wire.CFG2],
            frames[wire.DATA][14:-2],
            wire.parse_cfg2(frames[wire.CFG2]),
        )
        self.idcode, self.rate = self._config.idcode, self._config.rate
        self.phasors = json.loads(shared(f"{name}.expected.json").read_text())["data"][0]["pmus"][0]["phasors"]

    def cfg2(self):
        return self._cfg2

    def data(self, slot):
        return wire.frame(wire.DATA, self.idcode, self.body, *self._config.stamp(slot))


async def test_the_real_captures_run_under_their_own_names(net, tmp_path):
    captures = [Captured(f"C37.118_{name}") for name in ("1PMU_TCP.241", "1PMU_UDP.60", "4in1PMU_TCP.60")]
    blue, mill, quarry = [await net.device(each, ticking=True) for each in captures]
    (tmp_path / "devices.csv").write_text(
        "id,station,latitude,channel,rename,phase,drop\n241,HARBOUR,44.5,V1LPM,,,yes\n241,,,VALPM,VA,A,\n"
        "241,,,VBLPM,VB,B,\n241,,,VCLPM,VC,N,\n61,MILL\n161,QUARRY,,Dig*,,,yes\n62,,,,,,yes\n63,,,,,,yes\n64,,,,,,yes\n"
    )
    forward = 'forward = true\npmus = 161\nurl = "tcp://127.0.0.1:0"'
    await net.start(
        blue, mill, f"{quarry.url}?remap=61:161", outputs=("", forward), top='wait = 2\ndevices = "devices.csv"'
    )
    client = await net.client(pmus=3)
    await client.take_until(lambda frame: not any(block.absent for block in frame.blocks))
    frames = [client.raw[0], client.raw[-1], await client.ask(wire.SEND_CFG3, wire.CFG3)]
    cfg2, data, cfg3 = await asyncio.to_thread(tshark.dissect, frames, tmp_path)
    for config in (cfg2, cfg3):
        stations = [shown for field in config.fields if (shown := field.get("show", "")).startswith("Station #")]
        assert [each.split('"')[1].strip() for each in stations] == ["HARBOUR", "MILL", "QUARRY"]
    assert [name for name, *_ in data.phasors] == ["VA", "VB", "VC"] * 3
    expected = captures[0].phasors[1:] + captures[1].phasors + captures[2].phasors
    assert [size for _, size, _ in data.phasors] == pytest.approx([size for size, _ in expected], rel=1e-6, abs=2e-3)
    assert [pmu.digitals for pmu in client.config.pmus] == [0, 1, 0]
    # The first PMU's PHSCALE types, for phases A and B and none stated; and then its latitude
    assert (
        b"".join(struct.pack(">HBBff", 0, code, 0, 1, 0) for code in (4, 5, 7)) + struct.pack(">f", 44.5) in frames[2]
    )

    forwarded = await net.client(output=1, idcode=60)
    await forwarded.data()
    assert [pmu.station for pmu in forwarded.config.pmus] == ["QUARRY", "PMU2", "PMU3", "PMU4"]
    assert forwarded.raw[-1][14:-2] == captures[2].body
    # Its idle blocks read 65.536 Hz, which is no fault once they are dropped.
    assert not net.pdc.store.sources["out_of_range"].any()


async def test_a_rename_blanks_nothing_and_drops_no_connection(net):
    device = await net.device(wire.single(7, phasors=("VA", "VB", "VX"), digitals=1), ticking=True)
    await net.start(device, top="wait = 2\nnotice = 0.2")
    client = await net.client(pmus=1)
    frames = await client.take(3)
    channels = "{name='VA', rename='VB'}, {name='VB', rename='VA'}, {name='VX', drop=true}, {name='D0', rename='TRIP'}"
    await net.pdc.reload(
        net.settings(device, top=f"wait = 2\nnotice = 0.2\npmu = [{{id=7, station='NEW', channels=[{channels}]}}]")
    )
    frames += await client.take_until(lambda frame: frame.config.pmus[0].station == "NEW")
    assert frames[-1].config.pmus[0].phasors == ("VB", "VA") and frames[-2].blocks[0].stat == 0x400
    assert consecutive(frame.slot for frame in frames) and device.connections == 1
    for frame in frames:
        sizes = [size for size, _ in frame.blocks[0].phasors]
        assert sizes == [wire.mark(7, frame.slot, channel) for channel in range(len(sizes))]
    assert net.pdc.totals()[1:] == (0, 0)


async def test_entries_that_match_nothing_are_reported_once_that_is_certain(net, caplog):
    first, port, unmatched = await net.device(wire.single(7), ticking=True), free_port(), Unmatched()
    top = "pmu = [{id=7, channels=[{name='VQ'}]}, {id=8}, {id=9}]"
    await net.start(first, f"tcp://127.0.0.1:{port}/8", top=top)
    roster, table = net.pdc.roster, net.pdc.settings.device_table
    await until(lambda: roster.sources[0].config)
    for now in (0, PATIENCE):
        unmatched.review(table, roster, now)
    assert (unmatched.problems, unmatched.awaited) == (["PMU 7 has no channel 'VQ'; it has 'VA'"], [8, 9])
    await net.device(wire.single(8), ticking=True, port=port)
    await until(lambda: roster.all_configured)
    unmatched.review(table, roster, PATIENCE)
    assert unmatched.problems[0] == "no source has a PMU with id 9" and not unmatched.awaited
    assert [caplog.text.count(text) for text in ("no channel 'VQ'", "with id 9", "with id 8", "come yet")] == [
        1,
        1,
        0,
        1,
    ]


async def test_a_live_device_is_sampled_under_its_remapped_id(net):
    device = await net.device(wire.single(7), ticking=True)
    result = await asyncio.to_thread(run, "pdc", "devices", f"{device.url}?remap=7:107", "--duration", 0.1)
    assert '[[pmu]]\nid = 107\nstation = "S7"\n' in result.stdout.decode()


def test_archived_history_follows_renames_and_a_swap(tmp_path):
    config = wire.single(7, phasors=("X", "Y"))
    for turn, (station, *names) in enumerate(
        [("S7", "X", "Y"), ("MID", "VA", "VB"), ("NEW", "VB", "VA"), ("NEW", "VB", "VC")]
    ):
        own = entries(range(FIRST + 5 * turn, FIRST + 5 * turn + 5), config)
        channels = [{"name": old, "rename": new} for old, new in zip("XY", names, strict=True)]
        block = table_of({"id": 7, "station": station, "channels": channels}).apply(own[0].config.pmus[0])
        renamed = replace(own[0].config, pmus=(block.pmu,))
        write(tmp_path, [entry._replace(config=renamed) for entry in own], compact=turn < 3)
        with (folder := Folder(tmp_path)).lock():
            stations = Stations(folder)
            stations.learn("", [renamed])
            stations.channels.learn("", block.pmu, block.device.own_labels)
            stations.save()
    for pmus, name, latest, channel in [("S7", "X", "VB", 0), ("NEW", "VB", "VB", 0), (7, "MID/Y", "VC", 1)]:
        reading = pdc.read(tmp_path, pmus=pmus, channels=name).pmu(7)
        assert reading.magnitude.shape == (20, 1)
        assert np.allclose(
            abs(reading[latest]), [wire.mark(7, FIRST + slot, channel) for slot in range(20)], atol=0.2, rtol=0
        )


def test_sighup_renames_with_no_restart_and_a_stated_kv_sets_the_level(processes, tmp_path):
    table, archive, fleet = tmp_path / "devices.csv", tmp_path / "archive", processes.pmu("--count", 2)
    table.write_text("id,station\n1,OLD\n")
    urls = f"tcp://127.0.0.1:{fleet.port}/1-2"
    service = processes.pdc(urls, settings='devices = "devices.csv"', flags=("--archive", archive))

    def series(choice):
        found = service.api(f"history?quantity=magnitude&seconds=60&points=1&{choice}")["series"]
        return found[0] if found else None

    def reload(text, answer):
        table.write_text(text)
        service.send_signal(signal.SIGHUP)
        service.says(answer)

    def longer_than(count, choice):
        return wait_for(lambda: (found := series(choice)) and found["count"][0] > count and found)

    before = longer_than(30, "pmus=1")
    reload("id,station,kv\n1,NEW,high\n", r"stay in force: .*devices.csv, line 2, column 'kv': 'high' is not a number")
    kv = before["mean"][0] * 3**0.5 / 1000 / 0.8
    reload(
        f"id,station,kv,channel,rename,phase,drop\n1,NEW,{kv},V1,BUS,1\n2,,,,,,yes\n",
        "NEW .PMU 1. BUS voltage: .* is below",
    )
    for choice in ("pmus=NEW&channels=BUS", "pmus=OLD&channels=V1"):
        # The archive knows the two names for one PMU's from its next write.
        wait_for(lambda choice=choice: service.get(f"/api/history?quantity=magnitude&{choice}").status == 200)
        wait_for(lambda choice=choice: (found := series(choice)) and found["station"] == "NEW")
        after = longer_than(before["count"][0], f"{choice}&relative=true")
        assert (after["station"], after["channel"]) == ("NEW", "BUS")
        assert after["mean"][0] == pytest.approx(0.8, abs=0.01)
    # All of it, whatever the names were. The archive notes new ones at its next write.
    span = f"pmus=1&end={time.time() - 0.1}"
    wait_for(lambda: series(f"{span}&channels=BUS")["count"] == series(f"{span}&channels=VA")["count"])
    reload(
        f"id,station,kv,channel,rename,phase,drop\n1,NEW,{0.8 * kv},V1,BUS,1\n2,,,,,,yes\n",
        "BUS voltage: back within limits",
    )
    service.stop()
    assert "ended by a restart" not in service.log and service.log.count("is connected") == 2
    reading = pdc.read(archive, pmus="OLD", channels="V1").pmu(1)
    assert len(reading.time) > before["count"][0] and np.isfinite(reading["BUS"]).all()
    assert pdc.read(archive)[-1].stations == ("NEW",)


def test_memory_follows_a_swap_of_names():
    own = entries([FIRST], wire.single(7, phasors=("VA", "VB")))[0].config
    channels = [{"name": "VA", "rename": "VB"}, {"name": "VB", "rename": "VA"}]
    block = table_of({"id": 7, "channels": channels}).apply(own.pmus[0])
    before, after = Signals(own), Signals(replace(own, pmus=(block.pmu,)), devices=[block.device])
    assert before.find(before.translated(after.names, after)).tolist() == list(range(6))
    assert before.find(after.names).tolist() == [0, 1, 3, 2, 5, 4]


async def test_an_outputs_only_pmu_is_absent_once_it_is_dropped(net):
    device = await net.device(wire.single(1), ticking=True)
    await net.start(device, top="wait = 0.2")
    client = await net.client(pmus=1)
    await client.take_until(lambda frame: not frame.pmu(1).absent)
    await net.pdc.reload(net.settings(device, top="wait = 0.2\npmu = [{ id = 1, drop = true }]"))
    await client.take_until(lambda frame: frame.pmu(1).absent)
    assert all(frame.pmu(1).absent for frame in await client.take(10))


async def test_a_source_whose_pmus_are_all_dropped_has_no_part_in_the_verdict_or_the_wait(net):
    await net.start(await net.device(wire.single(1), ticking=True), top="pmu = [{ id = 1, drop = true }]")
    await until(lambda: net.source()["delay"])
    status = net.status()
    assert not FleetView(None, Moment((), 0), Bases(), Judge([], ()), status["sources"]).rows
    assert status["suggested_wait"] is None
