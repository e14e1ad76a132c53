"""``pmu.publish`` from numpy, beside a process that sends ready-made frames on the same sockets.

``python -m benchmarks.publish PORT COUNT`` is the publisher. Its frames are the size of a virtual PMU's.
"""

import sys
from binascii import crc_hqx
from statistics import median

import numpy as np
import uvloop

import pmu
from benchmarks.concentrator import per_frame
from benchmarks.fleet import FRAME, collect, run_floor
from benchmarks.harness import PMUS, ROUNDS, SECONDS, free_port, pinned, process, spread
from benchmarks.workload import RATE

NAMES = ["VA", "VB", "VC", "IA", "IB", "IC", "V1", "I1"]
TURN = 4 * RATE  # slots in which the phasors turn once, at 60.25 Hz


def at_rest(ids):
    """No two PMUs and no two channels are alike."""
    ids, channels = np.asarray(ids)[..., None], np.arange(len(NAMES))
    return (7200 + ids + 1000 * channels) * np.exp(1j * (ids / 100 + channels))


def publish(port, count):
    ids = np.arange(1, count + 1)
    phasors, frequency = at_rest(ids), 60 + ids / 4000
    with pmu.publish(f"tcp://127.0.0.1:{port}", id=ids, rate=RATE, phasors=NAMES) as devices:
        print("serving", flush=True)
        for time in devices.instants():
            slot = round(int(time.astype(np.int64)) % (4 * 10**9) * RATE / 1e9)
            devices.send(phasors * np.exp(2j * np.pi * slot / TURN), frequency=frequency, rocof=0, time=time)


def check(idcode, collector):
    """How many frames are missing, and the latency of each that came. Any that is wrong stops the benchmark."""
    data = b"".join(collector.reads)
    assert not any(crc_hqx(data[at : at + FRAME.itemsize], 0xFFFF) for at in range(0, len(data), FRAME.itemsize))
    frames = np.frombuffer(data, FRAME)
    slots = frames["soc"].astype(np.int64) * RATE + np.rint(frames["fraction"] * (RATE / 1e6)).astype(np.int64)
    truth = at_rest(idcode) * np.exp(2j * np.pi * (slots[:, None] % TURN) / TURN)
    received = frames["phasors"][..., 0] * np.exp(1j * frames["phasors"][..., 1])
    assert not frames["stat"].any() and abs(received / truth - 1).max() < 1e-6
    assert (frames["frequency"] == np.float32(60 + idcode / 4000)).all() and (np.diff(slots) > 0).all()
    arrivals = np.repeat(collector.times, [len(read) // FRAME.itemsize for read in collector.reads])
    return int(slots[-1] - slots[0] + 1 - len(slots)), 1000 * (arrivals - slots / RATE)


def run_publisher(count):
    port = free_port()
    with process("benchmarks.publish", port, count) as publisher, pinned():
        assert publisher.stdout.readline()
        share, collectors = uvloop.run(collect(port, count, publisher, SECONDS))
    missing, latencies = zip(*map(check, range(1, count + 1), collectors), strict=True)
    return share, sum(missing), np.median(np.concatenate(latencies))


def cost(figures):
    """PMUs with eight phasors each, from numpy arrays, at 60 frames/s"""
    floors, runs = zip(*[(run_floor(PMUS), run_publisher(PMUS)) for _ in range(ROUNDS)], strict=True)
    shares, missing, latencies = zip(*runs, strict=True)
    ratios = [share / floor for share, floor in zip(shares, floors, strict=True)]
    note = f"({median(shares):.1%} of a core; floor {per_frame(median(floors), PMUS):.2f} us)"
    figures.add(f"{PMUS:,} PMUs, per frame", per_frame(median(shares), PMUS), "us", note=note)
    figures.add(f"{PMUS:,} PMUs over the floor", median(ratios), "times", at_most=1.3, note=spread(ratios))
    figures.add("frames missed", sum(missing), at_most=0)
    figures.add("latency, median of the worst round", max(latencies), "ms")


if __name__ == "__main__":
    publish(*map(int, sys.argv[1:]))
