"""Real devices' frames and a faulty fleet, through ``pdc run`` to a subscriber, the archive and NATS."""

import asyncio
import json
from contextlib import AsyncExitStack
from datetime import UTC, datetime

import pytest

from tests.kit import wire
from tests.kit.brokers import Nats
from tests.kit.peers import Device, now_slot, until
from tests.kit.processes import records, shared, wait_for
from tests.kit.tshark import dissect

CAPTURES = {
    "C37.118_1PMU_TCP.241.bin": "",
    "C37.118_1PMU_UDP.60.bin": "?remap=61:161",
    "C37.118_4in1PMU_TCP.60.bin": "",
}
FAULTS = {1: "none", 2: "lost", 3: "corrupt", 4: "twice", 5: "clock", 6: "stray", 7: "unlocked"}
FAULTY = range(30, 90)  # frames after the start


class Captured(Device):
    """Sends a device's own frames round and round, with today's time."""

    def __init__(self, name, folder):
        frames = wire.split(shared(name).read_bytes())
        self._cfg2 = next(frame for frame in frames if frame[1] == wire.CFG2)
        self._data = [frame for frame in frames if frame[1] == wire.DATA][:100]
        self.seen_by_wireshark = [each.phasors for each in dissect([self._cfg2, *self._data], folder)[1:]]
        super().__init__(wire.parse_cfg2(self._cfg2))
        self.config.cfg2 = lambda: self._cfg2

    def report(self, slot):
        self.send(wire.frame(wire.DATA, self.config.idcode, self._data[slot % 100][14:-2], *self.config.stamp(slot)))


class Faulty(Device):
    start = None

    def report(self, slot):
        turn = slot - self.start if self.start else 0
        fault, good = FAULTS[self.config.idcode] if turn in FAULTY else "none", self.config.data(slot)
        ahead = self.config.data(slot, stamp=self.config.stamp(slot + 120))
        frames = {"lost": b"", "corrupt": wire.corrupted(good), "twice": 2 * good, "clock": ahead}
        frames |= {"stray": good + ahead * (turn == 40), "unlocked": self.config.data(slot, quality=8, stat=0x2000)}
        self.send(frames.get(fault, good))


def by_pmu(lines):
    """For each PMU, its valid records by time."""
    found = {}
    for line in lines:
        for pmu in (pmu for pmu in line["pmus"] if pmu["valid"]):
            own, time = found.setdefault(pmu["id"], {}), datetime.fromisoformat(line["time"]).timestamp()
            assert time not in own
            own[time] = {"time_quality": line["time_quality"]} | pmu
    return found


@pytest.mark.unhurried
async def test_every_frame_is_right_or_counted(processes, tmp_path):
    async with AsyncExitStack() as stack:
        nats = f"{stack.enter_context(Nats(tmp_path / 'nats')).url}/grid"
        real = [await stack.enter_async_context(Captured(name, tmp_path)) for name in CAPTURES]
        fleet = [await stack.enter_async_context(Faulty(wire.single(idcode))) for idcode in FAULTS]
        urls = [device.url + options for device, options in zip(real, CAPTURES.values(), strict=True)]
        for device in (*real, *fleet):
            device.tick()
        # At 300 frames/s the output has the instants of both rates.
        settings, archive = '[[output]]\nurl = "tcp://127.0.0.1:0/1"\nrate = 300', tmp_path / "archive"
        urls += [device.url for device in fleet]
        pdc = processes.pdc(*urls, serve=[nats], settings=settings, flags=["--archive", archive])
        port = await asyncio.to_thread(lambda: pdc.port)
        readers = [
            processes.start("pdc", "subscribe", url, "--format", "jsonl", "--timeout", 60)
            for url in (f"tcp://127.0.0.1:{port}/1", f"{nats}?durable=reader")
        ]
        await until(lambda: all(reader.out_path.stat().st_size for reader in readers))
        start = now_slot()
        for device in fleet:
            device.start = start
        end = datetime.fromtimestamp(start // 60 + 6, UTC).isoformat()[:19].encode()

        def finish():
            for reader in readers:
                with reader.out_path.open("rb") as out:
                    wait_for(lambda out=out: end in out.read())
                reader.stop()
            status = pdc.status()
            pdc.stop()
            return status

        status = await asyncio.to_thread(finish)

    copies = [by_pmu(map(json.loads, reader.out_path.read_text().splitlines())) for reader in readers]
    copies.append(by_pmu(records("pdc", "export", archive)))
    last = start // 60 + 6
    for pmus in copies:
        for device in fleet:
            idcode = device.config.idcode
            own = {round(time * 60): pmu for time, pmu in pmus[idcode].items()}
            assert all(pmu["phasors"][0]["magnitude"] == wire.mark(idcode, slot) for slot, pmu in own.items())
            absent = [slot - start for slot in range(start, last * 60) if slot not in own]
            assert absent == (list(FAULTY) if FAULTS[idcode] in ("lost", "corrupt", "clock") else []), FAULTS[idcode]
        for device, ids in zip(real, ([241], [161], [61, 62, 63, 64]), strict=True):
            for slot in range(-(-start * 50 // 60), last * 50):
                ours = [each for idcode in ids for each in pmus[idcode][slot / 50]["phasors"]]
                for phasor, (name, magnitude, angle) in zip(ours, device.seen_by_wireshark[slot % 100], strict=True):
                    assert (phasor["name"], phasor["magnitude"]) == (name, pytest.approx(magnitude, 1e-6, 1e-3))
                    assert (phasor["angle"] - angle + 180) % 360 == pytest.approx(180, abs=2e-3)
    qualities = {idcode: {pmu["time_quality"] for pmu in copies[-1][idcode].values()} for idcode in (1, 7)}
    assert qualities == {1: {0}, 7: {0, 8}}
    counts = {name: [source[name] for source in status["sources"]] for name in ("missing", "implausible", "duplicate")}
    assert counts == {
        "missing": [0, 0, 0, 0, 60, 60, 0, 60, 0, 0],
        "implausible": [0, 0, 0, 0, 0, 0, 0, 60, 1, 0],
        "duplicate": [0, 0, 0, 0, 0, 0, 60, 0, 0, 0],
    }
