"""What the web port and the archive add to the cost of an output, over the PDC and all its child processes."""

import json
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np

from benchmarks import workload
from benchmarks.concentrator import concentrating
from benchmarks.harness import PMUS, free_port, wait_for
from benchmarks.workload import RATE
from pdc.archive.reader import Archive
from pdc.batches.choice import Choice
from tests.kit.archives import slots_of

SECONDS = 8
COMPACTION_CYCLE = 53
"""Seconds in which 1,000 PMUs fill a journal."""
_CHARTED = 3  # seconds that are checked in the monitor, whose memory holds few of 1,000 PMUs
_PROCESSES = "the concentrator", "the archive", "the monitor"  # in the order in which they start
_FLAGS = "--wait", 0.1  # The default. With any flag the PDC may use both cores, and so both runs are placed alike.


class Cost(NamedTuple):
    """Of each process: its share of a core, and its peak memory; and how much of its memory is mapped files."""

    shares: np.ndarray
    megabytes: np.ndarray
    libraries: np.ndarray


def _usage(pdc):
    """Rows of CPU seconds, of peak megabytes and of megabytes of files, with a column for each process."""
    tasks = Path(f"/proc/{pdc.pid}/task").iterdir()
    children = [child for task in tasks for child in (task / "children").read_text().split()]
    columns = []
    for folder in (Path(f"/proc/{pid}") for pid in (pdc.pid, *children)):
        nanoseconds = sum(int((task / "schedstat").read_text().split()[0]) for task in (folder / "task").iterdir())
        status = (folder / "status").read_text()
        peak, files = (int(status.partition(name)[2].split()[0]) * 1024 / 1e6 for name in ("VmHWM:", "RssFile:"))
        columns.append((nanoseconds / 1e9, peak, files))
    return np.transpose(columns)


def _cost(pdc, subscriber, seconds):
    subscriber.restart()
    started, (before, *_) = time.perf_counter(), _usage(pdc)
    subscriber.run(seconds)
    after, *memory = _usage(pdc)
    return Cost((after - before) / (time.perf_counter() - started), *memory)


def _get(subscriber, port, path):
    """The subscriber reads on meanwhile, or it would be cut off."""
    with ThreadPoolExecutor(1) as thread:
        response = thread.submit(urlopen, f"http://127.0.0.1:{port}{path}", timeout=60)
        while not response.done():
            subscriber.run(0.1)
    with response.result() as body:
        return json.load(body)


def _is_up(subscriber, port):
    """A monitor that must first compile its kernels may answer 503."""
    with suppress(HTTPError):
        return _get(subscriber, port, "/healthz") is not None


def _sent(ids, slots):
    """The magnitude of V3, with a row for each slot and a column for each PMU."""
    return np.array([workload.blocks(ids, slot)["phasors"][:, 3, 0] for slot in slots])


def _wrong_in_monitor(subscriber, port, count, slots):
    """Of the first and the last PMU, in a chart that has a bucket for each frame."""
    span = f"start={(slots[0] - 0.5) / RATE}&seconds={len(slots) / RATE}&step={1 / RATE}"
    chart = _get(subscriber, port, f"/api/history?quantity=magnitude&channels=V3&pmus=1,{count}&{span}")
    assert "sampled" not in chart, "the chart came from the archive, and not from the monitor's memory"
    got = np.array([series["mean"] for series in chart["series"]], float).T
    return int((got != _sent(np.array([1, count]), slots)).sum())


def _wrong_in_archive(folder, count, slots):
    rows = {}
    with Archive(Path(folder)) as archive:
        for batch in archive.batches(archive.choose(Choice(channels="V3"))):
            rows.update(zip(slots_of(batch.time), batch.values.polar[..., 0].copy(), strict=True))
    got = np.array([rows.get(slot, np.zeros(count)) for slot in slots])
    return int((got != _sent(np.arange(1, count + 1), slots)).sum())


def _alone(count):
    with concentrating("tcp", count, flags=_FLAGS) as (pdc, _, subscriber):
        return _cost(pdc, subscriber, SECONDS), subscriber.frames_lost()


def compare(figures, count, at_most, megabytes=None, seconds=SECONDS, settling=2):
    before, lost = _alone(count)
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        with concentrating("tcp", count, flags=[*_FLAGS, "--http", port, "--archive", folder]) as (pdc, _, subscriber):
            wait_for(lambda: _is_up(subscriber, port))
            subscriber.run(settling)
            together = _cost(pdc, subscriber, seconds)
            lost += subscriber.frames_lost()
            pss = f"(PSS at the end: {pdc.proportional_megabytes():.0f} MB)"
            slots = range(min(subscriber.whole_at), max(subscriber.whole_at) + 1)
            subscriber.run(1.5)
            unseen = _wrong_in_monitor(subscriber, port, count, slots[-_CHARTED * RATE :])
            workers = _get(subscriber, port, "/api/status")["workers"]
            assert not any(worker["dropped"] or worker["restarts"] for worker in workers), workers
            pdc.finish()
        unkept = _wrong_in_archive(folder, count, slots)
    after, lost_after = _alone(count)  # The machine's speed drifts by more than the workers cost.
    alone, lost = Cost(*np.mean([before, after], axis=0)), lost + lost_after
    figures.add(
        f"{count:,} PMUs: the output alone", 100 * alone.shares.sum(), "% core", note=f"({alone.megabytes[0]:.0f} MB)"
    )
    for name, share, peak, files in zip(_PROCESSES, *together, strict=True):
        note = f"({peak:.0f} MB, of which {files:.0f} are libraries)"
        figures.add(f"with the web port and the archive: {name}", 100 * share, "% core", note=note)
    ratio = together.shares.sum() / alone.shares.sum()
    figures.add(f"{count:,} PMUs: all three over the output alone", ratio, "times", at_most=at_most)
    figures.add(f"{count:,} PMUs: all three at their peaks", together.megabytes.sum(), "MB", megabytes, note=pss)
    for where, wrong in ("output", lost), ("monitor", unseen), ("archive", unkept):
        figures.add(f"{count:,} PMUs: frames missing from the {where}, or wrong", wrong, at_most=0)


def small(figures):
    """12 PMUs with the web port and the archive, against the output alone"""
    compare(figures, 12, at_most=2)


def tenfold(figures):
    """the same with 120 PMUs"""
    compare(figures, 120, at_most=2)


def fleet(figures):
    """the same with 1,000 PMUs, between two compactions"""
    compare(figures, PMUS, at_most=1.3, megabytes=600)


def cycle(figures):
    """1,000 PMUs with the web port and the archive, over a whole cycle of compaction, against the output alone"""
    compare(figures, PMUS, at_most=1.3, megabytes=600, seconds=COMPACTION_CYCLE, settling=18)
