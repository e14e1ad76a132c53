"""The virtual fleet, beside a process that sends ready-made frames on the same sockets."""

import asyncio
import re
import tempfile
import time
from binascii import crc_hqx
from pathlib import Path
from statistics import median

import numpy as np
import uvloop

from benchmarks.concentrator import is_listening, per_frame
from benchmarks.harness import ROUNDS, SECONDS, free_port, pinned, process, spread, wait_for
from benchmarks.workload import RATE, command

SETTINGS = "source = { frequency = 60.25, voltage = 7200, angle = 30, noise = 0.001 }"
SIZES = (10, 1, None), (100, 1, None), (500, ROUNDS, 2), (1000, ROUNDS, None)  # PMUs, rounds, limit
FRAME = np.dtype(
    [
        ("head", "V6"),
        ("soc", ">u4"),
        ("fraction", ">u4"),
        ("stat", ">u2"),
        ("phasors", ">f4", (8, 2)),
        ("frequency", ">f4"),
        ("rest", "V6"),
    ]
)


class Collector(asyncio.Protocol):
    def __init__(self):
        self.reads, self.times = [], []

    def data_received(self, data):
        self.times.append(time.time())
        self.reads.append(data)


async def collect(port, count, subject, seconds):
    """The subject's share of a core, and what each connection received meanwhile."""
    loop, transports, collectors = asyncio.get_running_loop(), [], [Collector() for _ in range(count)]
    for idcode, collector in enumerate(collectors, 1):
        transports.append((await loop.create_connection(lambda c=collector: c, "127.0.0.1", port))[0])
        transports[-1].write(command(idcode, 2))
    while not all(collector.reads for collector in collectors):
        await asyncio.sleep(0.1)
    await asyncio.sleep(1.5)
    for collector in collectors:
        collector.__init__()
    started, cpu = time.perf_counter(), subject.cpu()
    await asyncio.sleep(seconds)
    elapsed = time.perf_counter() - started
    share = (subject.cpu() - cpu) / elapsed
    for transport in transports:
        transport.abort()
    # A sender that falls behind is charged for the frames that it should have sent.
    delivered = sum(len(read) for c in collectors for read in c.reads) / (count * FRAME.itemsize * RATE * elapsed)
    return share / min(delivered, 1), collectors


def check(collector):
    """How many reports are missing, and the latency of each that came. Any that is wrong stops the benchmark."""
    data = b"".join(collector.reads)
    assert not any(crc_hqx(data[at : at + FRAME.itemsize], 0xFFFF) for at in range(0, len(data), FRAME.itemsize))
    frames = np.frombuffer(data, FRAME)
    slots = frames["soc"].astype(np.int64) * RATE + np.rint(frames["fraction"] * (RATE / 1e6)).astype(np.int64)
    angles = np.radians([30, -90, 150, 10, -110, 130, 30, 10]) + 2 * np.pi * (slots[:, None] % (4 * RATE)) / (4 * RATE)
    truth = np.array([7200] * 3 + [100] * 3 + [7200, 100]) * np.exp(1j * angles)
    estimates = frames["phasors"][..., 0] * np.exp(1j * frames["phasors"][..., 1])
    assert not frames["stat"].any() and abs(estimates / truth - 1).max() < 0.001
    assert abs(frames["frequency"] - 60.25).max() < 0.01 and frames["frequency"].std() > 1e-5, "the noise is missing"
    arrivals = np.repeat(collector.times, [len(read) // FRAME.itemsize for read in collector.reads])
    return int(slots[-1] - slots[0] + 1 - len(slots)), 1000 * (arrivals - slots / RATE)


def run_fleet(count, seconds=SECONDS):
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        (settings := Path(folder) / "fleet.toml").write_text(SETTINGS)
        with process("pmu", "run", settings, "--count", count, "--serve", f"tcp://127.0.0.1:{port}") as fleet, pinned():
            wait_for(lambda: "serving" in fleet.log)
            share, collectors = uvloop.run(collect(port, count, fleet, seconds))
            megabytes = fleet.megabytes("VmHWM")
            fleet.finish()
            admitted = int(re.search(r"(\d+) missed", fleet.log)[1])
    missing, latencies = zip(*map(check, collectors), strict=True)
    return share, max(sum(missing), admitted), np.concatenate(latencies), megabytes


def run_floor(count):
    port = free_port()
    with process("benchmarks.feeder", "fixed", port, count) as feeder, pinned():
        wait_for(lambda: is_listening(port))
        return uvloop.run(collect(port, count, feeder, SECONDS))[0]


def cost(figures):
    """P class PMUs, six channels each from samples with noise, at 60 frames/s"""
    for count, rounds, at_most in SIZES:
        floors, runs = zip(*[(run_floor(count), run_fleet(count)) for _ in range(rounds)], strict=True)
        ratios = [run[0] / floor for run, floor in zip(runs, floors, strict=True)]
        share = median(run[0] for run in runs)
        note = f"({share:.1%} of a core; floor {per_frame(median(floors), count):.2f} us; {runs[0][3]:.0f} MB)"
        figures.add(f"{count:,} PMUs, per frame", per_frame(share, count), "us", note=note)
        figures.add(
            f"{count:,} PMUs over the floor",
            median(ratios),
            "times",
            at_most=at_most,
            note=spread(ratios) * (rounds > 1),
        )
        figures.add(
            f"reports missed of {count:,} PMUs", sum(run[1] for run in runs), at_most=0 if count <= 500 else None
        )
        figures.add(
            f"latency of {count:,} PMUs, median of the worst round", max(np.median(run[2]) for run in runs), "ms"
        )


def latency(figures):
    """from a P class report's time stamp to its arrival, for 100 PMUs at 60 frames/s, over 1,200 reports each"""
    _, missed, latencies, _ = run_fleet(100, seconds=20)
    figures.add("latency, median", np.median(latencies), "ms", at_most=33.3, note="(25 ms is the half window)")
    figures.add("latency, most", latencies.max(), "ms")
    figures.add("reports missed", missed, at_most=0)
