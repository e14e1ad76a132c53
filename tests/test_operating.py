"""What an operator meets: bad devices, a paused process, new settings, and the tools for finding out why."""

import asyncio
import json
import signal
import socket
import time
from contextlib import AsyncExitStack
from http.client import HTTPConnection
from pathlib import Path

import pytest

from tests.kit import wire
from tests.kit.peers import Client, Device, consecutive, free_port, now_slot, until
from tests.kit.processes import records, run, shared, wait_for


def megabytes(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


@pytest.mark.unhurried
async def test_five_bad_pmus_and_a_stalled_subscriber_harm_none_of_the_other_95(processes):
    async with AsyncExitStack() as stack:
        devices = [
            await stack.enter_async_context(Device(wire.single(i, 20, phasors=("V",) * 8))) for i in range(1, 101)
        ]
        ahead, behind, _silent, corrupt, dribbling, *good = devices
        ahead.tick(lambda slot: ahead.report(slot + 20 * 30))
        behind.tick(lambda slot: behind.report(slot - 20 * 365 * 86400))
        corrupt.tick(lambda slot: corrupt.send(wire.corrupted(corrupt.config.data(slot))))
        pending = bytearray()

        def dribble(slot):
            pending.extend(dribbling.config.data(slot) * bool(dribbling.streaming))
            dribbling.send(bytes(pending[:9]))
            del pending[:9]

        dribbling.tick(dribble)
        for device in good:
            device.tick()
        # A second output, up-sampled to 5 MB/s, fills the stalled subscriber's buffers in seconds.
        inputs = "".join(f'[[input]]\nurl = "{device.url}"\n' for device in devices)
        outputs = '[[output]]\nurl = "tcp://127.0.0.1:0/1"\n[[output]]\nurl = "tcp://127.0.0.1:0/50"\nrate = 600'
        pdc = processes.start("pdc", "run", processes.settings(f'wait = 1\nhttp = "127.0.0.1:0"\n{inputs}{outputs}'))
        await asyncio.to_thread(pdc.says, "100 PMUs at 600")
        await until(lambda: all(device.streaming for device in devices))
        stalled = stack.enter_context(socket.create_connection(("127.0.0.1", pdc.port)))
        stalled.sendall(wire.command(50, wire.ON))
        client = await (await stack.enter_async_context(Client(pdc.port))).start()
        await client.take_until(lambda frame: not any(block.absent for block in frame.blocks[5:]))

        frames, sizes = [], []
        while "has stopped reading" not in pdc.log or len(frames) < 200:
            frames += await client.take(20)
            sizes.append(megabytes(pdc))
        status = await asyncio.to_thread(pdc.status)
        table = (await asyncio.to_thread(run, "pdc", "status", pdc.http)).out

    assert consecutive(frame.slot for frame in frames) and max(sizes) < sizes[0] + 100
    for frame in frames:
        assert [block.phasors[0][0] for block in frame.blocks[5:]] == [wire.mark(i, frame.slot) for i in range(6, 101)]
        assert all(block.absent for block in frame.blocks[:4])
    sources = status["sources"]
    assert not any(source["missing"] or source["late"] or source["state"] != "streaming" for source in sources[5:])
    assert [source["state"] for source in sources[:2]] == ["bad_clock"] * 2
    assert [source["clock_offset"] for source in sources[:2]] == pytest.approx([30, -365 * 86400], abs=1)
    assert min(sources[0]["missing"], sources[1]["missing"]) > 50
    assert sources[2]["received"] == 0 and sources[3]["bad_crc"] > 50 and sources[4]["missing"] > 50
    for culprit in (
        r"S1 .*clock is \d\d.\d s ahead",
        "S2 .*365.0 days behind",
        "S3 .*no data",
        "S4 .*bad CRC",
        "S5 .*(late|absent)",
    ):
        pdc.says(culprit)
    assert len(pdc.log.splitlines()) < 80 and "bad clock" in table and "Suggested wait" in table


@pytest.mark.unhurried
def test_frames_survive_or_are_counted_when_the_pdc_is_paused_under_udp_load(processes):
    port = free_port(socket.SOCK_DGRAM)
    pdc = processes.pdc(f"udp-listen://127.0.0.1:{port}/1-100", wait=0.1)
    pdc.says("listening")
    processes.start("pmu", "run", "--count", 100, "--serve", f"udp-push://127.0.0.1:{port}")
    pdc.says("100 PMUs at")

    async def pause():
        async with Client(pdc.port) as client:
            frames = await (await client.start()).take(30)
            for _ in range(3):
                pdc.send_signal(signal.SIGSTOP)
                await asyncio.sleep(0.3)
                pdc.send_signal(signal.SIGCONT)
                frames += await client.take(60)
            return frames

    frames = asyncio.run(pause())
    absent = sum(block.absent for frame in frames for block in frame.blocks)
    assert consecutive(frame.slot for frame in frames) and "was held up" in pdc.log
    assert absent <= sum(source["missing"] for source in pdc.status()["sources"])
    if int(Path("/proc/sys/net/core/rmem_max").read_text()) >= 2**22:  # Then the kernel had room for them all.
        assert absent < 100 * 18


def test_sighup_reloads_and_a_bad_file_changes_nothing(processes):
    fleet = processes.pmu("--count", 3)
    text = f'wait = 2\nnotice = 0.2\n[[output]]\nurl = "tcp://127.0.0.1:0/1"\n[[input]]\nurl = "tcp://127.0.0.1:{fleet.port}/1-2"'
    path = processes.settings(text)
    pdc = processes.start("pdc", "run", path)

    async def reload():
        async with Client(pdc.port) as client:
            await (await client.start()).take_until(lambda frame: not any(block.absent for block in frame.blocks))
            path.write_text(text.replace("wait", "wiat"))
            pdc.send_signal(signal.SIGHUP)
            frames = await client.take_until(lambda _: "old ones stay in force" in pdc.log)
            path.write_text(text.replace("1-2", "1-3"))
            pdc.send_signal(signal.SIGHUP)
            return frames + await client.take_until(lambda frame: len(frame.blocks) == 3)

    frames = asyncio.run(reload())
    assert consecutive(f.slot for f in frames) and not any(block.absent for f in frames for block in f.blocks[:2])
    assert frames[-2].pmu(1).stat == 0x0400 and frames[-1].config.pmus[0].cfgcnt == 1
    assert "did you mean 'wait'" in pdc.log and pdc.log.count("is connected") == 3


def test_a_faulty_fleet_shows_in_the_statistics(processes):
    faults = [
        "{}",
        "{ loss = 0.2 }",
        "{ duplicates = 0.3 }",
        "{ corruption = 0.2 }",
        "{ delay = 0.4, jitter = 0.01 }",
        "{ disconnect_every = 0.5 }",
    ]
    fleet = processes.pmu(
        settings="source.noise = 0.001\n"
        + "".join(f"[[pmu]]\nid = {i}\nfaults = {f}\n" for i, f in enumerate(faults, 1))
    )
    pdc = processes.pdc(f"tcp://127.0.0.1:{fleet.port}/1-6", wait=0.25)

    def shown():
        _, lossy, doubled, corrupt, slow, flapping = pdc.status()["sources"]
        return (
            min(lossy["missing"], doubled["duplicate"], corrupt["bad_crc"], slow["late"]) > 10
            and flapping["reconnections"]
        )

    wait_for(shown)
    status = json.loads(run("pdc", "status", pdc.http, "--format", "json").out)
    clean, slow = status["sources"][0], status["sources"][4]
    assert not any(clean[name] for name in ("duplicate", "bad_crc", "reconnections", "flat_lined", "off_grid"))
    assert slow["delay"]["min"] >= 0.425 - 0.002 and status["suggested_wait"] > 0.4
    pdc.says(r"PMU 5 .*is late.*after the wait of 0.25 s")

    web = HTTPConnection(pdc.http)
    for method, headers, code in (("POST", {}, 405), ("GET", {"Host": "evil.example"}, 403)):
        web.request(method, "/api/status", headers=headers)
        response = web.getresponse()
        assert (response.status, b"sources" in response.read()) == (code, False)


def test_the_probe_describes_a_real_device_and_records_it(processes, tmp_path):
    replay = processes.start("pmu", "replay", shared("C37.118_4in1PMU_TCP.pcap"), "--serve", "tcp://127.0.0.1:0")
    url = f"tcp://127.0.0.1:{replay.port}/60"
    report = json.loads(
        run("pdc", "probe", url, "--duration", 1, "--format", "json", "--record", tmp_path / "raw.bin").out
    )
    assert report["ok"] and [pmu["id"] for pmu in report["config"]["pmus"]] == [61, 62, 63, 64]
    assert (report["missing"], report["bad_crc"], report["time_quality"]) == (0, 0, "locked")
    assert report["clock_offset"] == pytest.approx(1_217_607_002 - time.time(), abs=60)
    assert "PMU 62 has an implausible frequency of 65.536 Hz: its phasors are all zero" in report["findings"][0]
    recorded = records("pdc", "decode", tmp_path / "raw.bin")
    assert recorded == records("pdc", "decode", shared("C37.118_4in1PMU_TCP.60.bin"))[: report["received"]]
    table = run("pdc", "probe", url, "--duration", 0.3).out
    assert all(text in table for text in ("sends data", "PMU 61  PMU1", "50.0000 Hz", "years behind"))


class Unconfigured(Device):
    def on_command(self, code, writer):
        writer.write(self.config.data(now_slot()))


class Newer(Device):
    def on_command(self, code, writer):
        writer.write(wire.frame(0xB3, 1, bytes(30)))


async def test_the_probe_names_the_likely_cause():
    async with AsyncExitStack() as stack:
        kinds = Device, Unconfigured, Newer, Device, Device
        idle, unconfigured, newer, deviating, unlocked = [
            await stack.enter_async_context(kind(wire.single(1))) for kind in kinds
        ]
        deviating.tick(lambda slot: deviating.report(slot, blocks=[wire.Block([(1, 0)], -0.012)]))
        unlocked.tick(lambda slot: slot % 4 and unlocked.report(slot + 18 * 60, stat=0x2010, quality=0x0F))
        cases = [
            (f"tcp://127.0.0.1:{free_port()}/1", 1, ["refused"]),
            (f"udp://127.0.0.1:{free_port()}/1", 1, ["refused"]),
            (f"tcp://127.0.0.1:{idle.port}/2", 1, ["wrong IDCODE"]),
            (idle.url, 1, ["no data: it sent its configuration", "add ?data=udp://"]),
            (unconfigured.url, 1, ["no configuration"]),
            (newer.url, 1, ["2024", "unsupported"]),
            (deviating.url, 0, ["implausible frequency", "deviation"]),
            (unlocked.url, 0, ["not synchronised, unlocked over 10 s", "clock failed", "GPS time", "did not come"]),
        ]
        runs = (asyncio.to_thread(run, "pdc", "probe", url, "--duration", 1, status=status) for url, status, _ in cases)
        for result, (_, _, causes) in zip(await asyncio.gather(*runs), cases, strict=True):
            assert all(cause in result.out for cause in causes), result.out


@pytest.mark.unhurried
def test_a_pause_of_seconds_loses_nothing_over_tcp(processes):
    pdc = processes.pdc(f"tcp://127.0.0.1:{processes.pmu('--count', 10).port}/1-10", wait=0.5)

    async def pause():
        async with Client(pdc.port) as client:
            await (await client.start()).take_until(lambda frame: not any(block.absent for block in frame.blocks))
            pdc.send_signal(signal.SIGSTOP)
            await asyncio.sleep(3)
            pdc.send_signal(signal.SIGCONT)
            return await client.take(300)

    frames = asyncio.run(pause())
    assert consecutive(f.slot for f in frames) and not any(block.absent for f in frames for block in f.blocks)
