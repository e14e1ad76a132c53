"""What MQTT and NATS cost, and that they lose nothing."""

import asyncio
import json
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
from nats import connect

from benchmarks import release, workload
from benchmarks.concentrator import concentrating
from benchmarks.harness import PMUS, free_port, pinned, process, wait_for
from benchmarks.subscriber import Subscriber
from benchmarks.workload import RATE
from pdc.batches.warmup import warm_text
from pdc.connectors.mqtt import packets
from tests.kit.brokers import Mosquitto, Nats

MQTT_SECONDS, NATS_SECONDS = 6, 20
WAIT = 0.1
"""Seconds for which a PDC waits for a frame, by default."""


class Cost(NamedTuple):
    share: float
    """Of a core, for the PDC and all its workers."""
    workers: float
    """The part of that which is the publisher's and the monitor's."""
    megabytes: float


def _sent(count, slot):
    """A row for each PMU, as ``_heard`` gives it."""
    blocks = workload.blocks(ids := np.arange(1, count + 1), slot)
    magnitudes, angles = blocks["phasors"][..., 0], np.degrees(blocks["phasors"][..., 1].astype(float))
    columns = ids, blocks["stat"], blocks["frequency"], magnitudes, angles, blocks["analogs"], blocks["digital"]
    return np.column_stack(columns).astype(np.float32)


def _heard(pmu):
    magnitudes, angles = ([phasor[part] for phasor in pmu["phasors"]] for part in ("magnitude", "angle"))
    analogs = [analog["value"] for analog in pmu["analogs"]]
    return [pmu["id"], pmu["stat"], pmu["frequency"], pmu["rocof"], *magnitudes, *angles, *analogs, *pmu["digitals"]]


def _records(path):
    """From mosquitto_sub's lines, each a topic and a payload."""
    with path.open("rb") as lines:
        for topic, _, payload in (line.partition(b" ") for line in lines):
            record = orjson.loads(payload)
            assert topic in (b"grid/frame", b"grid/pmu/%d" % record["pmus"][0]["id"]), topic
            yield record


def _lost_or_wrong(path, count, slots):
    """How many PMUs' values in these slots did not come once, in order, and as they were sent."""
    faults = dict.fromkeys(slots, count)
    for stamp, records in groupby(_records(path), key=lambda record: record["time"]):
        if (slot := round(np.datetime64(stamp[:-1], "us").astype(int) * RATE / 1e6)) in faults:
            rows = np.array([_heard(pmu) for record in records for pmu in record["pmus"]], np.float32)
            faults[slot] = (rows != _sent(count, slot)).any(axis=1).sum() if len(rows) == count else count
    return sum(faults.values())


def _publish(figures, name, count, code=None):
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        paths = {"frame": Path(folder, "frames"), "pmu/+": Path(folder, "pmus")}
        with ExitStack() as stack:
            for topic, path in paths.items():
                line = broker.client("mosquitto_sub", "-t", f"grid/{topic}", "-q", 1, "-v")
                # Left to itself, Linux keeps all else off the sender's core, and one core cannot carry it.
                with pinned():
                    reader = stack.enter_context(subprocess.Popen(line, stdout=stack.enter_context(path.open("wb"))))
                stack.callback(reader.terminate)
            with concentrating("tcp", count, flags=["--serve", broker.url], code=code) as (pdc, _, subscriber):
                wait_for(lambda: subscriber.run(0.5) or paths["pmu/+"].stat().st_size > 4096, pause=0)
                # A publisher that is still catching up would be charged for more than its share.
                with suppress(TimeoutError):
                    wait_for(lambda: subscriber.run(0.5) or _lag(paths["pmu/+"]) < 0.3, timeout=10, pause=0)
                subscriber.restart()
                started, before = time.perf_counter(), np.array([pdc.cpu(), pdc.cpu(children=False)])
                subscriber.run(MQTT_SECONDS)
                whole, own = ([pdc.cpu(), pdc.cpu(children=False)] - before) / (time.perf_counter() - started)
                cost = Cost(whole, whole - own, pdc.family_megabytes())
                lag = _lag(paths["pmu/+"])
                pdc.finish()
            time.sleep(1)
        figures.add(f"{name}: behind real time, at the end", lag, "s", at_most=1)
        for topic, path in paths.items():
            faults, note = (
                _lost_or_wrong(path, count, subscriber.whole_at),
                f"(of {count * len(subscriber.whole_at):,})",
            )
            figures.add(f"{name}: lost or wrong on PREFIX/{topic}", faults, at_most=0, note=note)
    figures.add(f"{name}: frames lost to the C37.118 output", subscriber.frames_lost(), at_most=0)
    note = f"({count / cost.share:,.0f} PMUs a core; {cost.megabytes:.0f} MB)"
    figures.add(f"{name}: PDC, monitor and publisher", 100 * cost.share, "% core", note=note)
    figures.add(f"{name}: the monitor and the publisher alone", 100 * cost.workers, "% core")
    return cost


def _lag(path):
    """Seconds since the time of the last record in a file of PMUs' messages."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        stamps = re.findall(rb'"time": "([^"]+)Z"', file.read())
    return time.time() - np.datetime64(stamps[-1].decode(), "us").astype(int) / 1e6


def mqtt(figures):
    """200 PMUs at 60 frames/s as JSON, on both kinds of topic, through Mosquitto to mosquitto_sub"""
    warm_text()
    packets.warm_up()
    ours = _publish(figures, "200 PMUs", 200)
    if old := release.folder():
        compiling = [sys.executable, "-c", "from pdc.warmup import warm_concentrator; warm_concentrator()"]
        subprocess.run(compiling, check=True, **release.options(old))
        theirs = _publish(figures, f"release {release.COMMIT}", 200, old)
        # The release's figure of 300 PMUs a core is its publisher's. The concentrator costs as much with no MQTT.
        figures.add("the workers' CPU for a PMU, over the release's", ours.workers / theirs.workers, "times", 0.5)
        figures.add("the same with the concentrator's own", ours.share / theirs.share, "times")


def mqtt_large(figures):
    """the same with 50 PMUs and with 500, since two cores cannot send, broker and read ten times 200"""
    warm_text()
    packets.warm_up()
    small, large = (_publish(figures, f"{count} PMUs", count) for count in (PMUS // 20, PMUS // 2))
    figures.add("CPU for ten times the PMUs", large.share / small.share, "times", at_most=10)
    figures.add("memory for ten times the PMUs", large.megabytes / small.megabytes, "times", at_most=10)


async def _stored(url, slots):
    """For each of these slots, how many PMUs' blocks the server holds, and how many of those are as they were sent."""
    held, right = Counter(), Counter()
    async with await connect(url) as connection:
        subscription = await connection.jetstream().subscribe("grid", ordered_consumer=True)
        while True:
            message = await subscription.next_msg(10)
            if (slot := workload.slot_of(message.data)) in slots:
                blocks = np.frombuffer(message.data[14:-2], workload.BLOCK)
                held[slot] += len(blocks)
                right[slot] += int((blocks == workload.blocks(blocks["digital"].astype(int), slot)).sum())
            if not message.metadata.num_pending:
                return held, right


def _causes(url, subscriber, feeder):
    """Where the frames that the last subscriber lacks were lost, judging by what the server has stored."""
    sent, offset = json.loads(feeder.finish()), time.time() - time.monotonic()
    slots = range(min(subscriber.whole_at), max(subscriber.whole_at) + 1)
    held, right = asyncio.run(_stored(url, slots))
    causes = Counter()
    for slot in slots:
        is_late = sent[str(slot)] + offset - slot / RATE > WAIT
        lost = subscriber.lost[slot] if slot in subscriber.whole_at else PMUS
        causes["absent at the edge: the sender was later than the wait"] += (held[slot] - right[slot]) * is_late
        causes["absent at the edge, though sent in time"] += (held[slot] - right[slot]) * (not is_late)
        causes["not stored by the server, or stored twice"] += abs(PMUS - held[slot])
        causes["stored, but late or lost at the centre"] += lost - (PMUS - right[slot])
    return causes


def nats(figures):
    """1,000 PMUs from an edge PDC, through one NATS server's disk, to a central PDC and its subscriber"""
    output = free_port()
    with tempfile.TemporaryDirectory() as folder, Nats(Path(folder)) as server:
        url = f"{server.url}/grid"
        with (
            concentrating("tcp", PMUS, flags=["--serve", f"{url}?size=1000"]) as (edge, feeder, direct),
            process("pdc", "run", "--connect", url, "--serve", f"tcp://127.0.0.1:{output}/1", core=None) as central,
        ):
            direct.__exit__()
            wait_for(lambda: f"{PMUS:,} PMUs at" in central.log)
            with Subscriber(output, PMUS) as subscriber:
                subscriber.run(4)
                subscriber.restart()

                def used():
                    return np.array([edge.cpu(), edge.cpu(children=False), server.cpu(), central.cpu()])

                before = used()
                subscriber.run(NATS_SECONDS)
                whole, concentrator, broker, consumer = 100 * (used() - before) / NATS_SECONDS
            central.finish()
            causes = _causes(server.url, subscriber, feeder)
    figures.add("frames lost", subscriber.frames_lost(), at_most=0, note=f"(of {PMUS * len(subscriber.whole_at):,})")
    for cause, frames in causes.items():
        figures.add(f"  {cause}", frames)
    figures.add("edge PDC", concentrator, "% core")
    figures.add("its publisher", whole - concentrator, "% core")
    figures.add("the server", broker, "% core")
    figures.add("central PDC", consumer, "% core")
