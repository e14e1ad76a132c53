"""The state estimator on ACTIVSg2000: what it costs, how often it is right, and a PDC with every analysis on."""

import json
import os
import tempfile
import threading
import time
from pathlib import Path
from statistics import median
from urllib.request import urlopen

import numpy as np

import pdc
from benchmarks.grids import RATE, TEXAS, are_there
from benchmarks.harness import LOAD_CORE, free_port, process, share_of_a_core, wait_for
from pdc.analyses.state import records
from pdc.analyses.state.frames import EstimateFrames
from pdc.network.meters import VOLTAGE
from protocol.batches.shapes import absent_batch
from tests.kit.estimation import START, Rig, factor_of, naming, noisy, outages, placed, truth

GRID = os.environ.get("BENCHMARK_GRID", TEXAS)
"""For ``together``. A built-in case makes a quick trial of it."""


def milliseconds(work, rounds=9):
    """The median CPU time."""
    times = []
    for _ in range(rounds):
        started = time.process_time()
        work()
        times.append(1000 * (time.process_time() - started))
    return median(times)


def cost(figures):
    """CPU time to estimate 2,000 buses, a frame at a time"""
    if are_there(figures):
        for times in (1, 2):
            _cost(figures, placed(TEXAS, times))


def _cost(figures, meters):
    rig, (voltages, readings) = Rig(meters), truth(meters)
    rig.run(readings, 1)
    frames, made = noisy(readings, rig.rng, frames=RATE), EstimateFrames(meters.case, meters.config)
    batch = absent_batch(meters.config, np.array([START]))
    batch.values.stat[:], batch.values.polar[:] = 0, 1

    def estimate():
        for frame in frames:
            rig.voltages = rig.estimator.estimate(batch.time, frame[None])

    def review():
        rig.estimator.estimate(batch.time, frames[:1])
        rig.estimator.finish()
        records.record(rig.model, rig.reviews[-1])

    name = f"{len(meters.config.pmus):,} PMUs, {len(readings):,} phasors: "
    figures.add(name + "a frame", milliseconds(estimate) / RATE, "ms", at_most=1)
    assert abs(rig.voltages - voltages).max() < 0.01
    edges = milliseconds(lambda: (meters.read(batch), made.batch(batch, rig.voltages)))
    figures.add(name + "to per unit, and back", edges, "ms")
    figures.add(name + "a new factor", milliseconds(lambda: factor_of(rig.model, readings)), "ms", at_most=50)
    figures.add(name + "a second's review", milliseconds(review), "ms")
    frames[0, rig.rng.choice(np.flatnonzero((meters.branches != VOLTAGE) & (abs(readings) > 0.1)), 20, False)] *= -1
    slow = milliseconds(review, 3)
    figures.add(name + "the same, 20 CTs reversed", slow, "ms", note=f"({len(rig.reviews[-1].suspects)} named)")


def accuracy(figures):
    """percent of planted faults and opened lines that are named, with r, x and b each 2 % off"""
    if not are_there(figures):
        return
    for title, name in (("118", "ieee118"), ("2,000", TEXAS)):
        results = naming(name, 10, dict.fromkeys(("none", "polarity", "clock", "ratio", "voltage"), 20))
        figures.add(f"{title} buses: false alarms", results.pop("none")["wrong"] / 2, "%", at_most=0.99)
        for fault, counts in results.items():
            named, bar = 200 - counts["wrong"] - counts["unseen"], 95 if fault in ("polarity", "clock") else None
            figures.add(f"{title} buses: {fault}", named / 2, "%", at_least=bar, note=f"of 200: {dict(counts)}")
            figures.add(f"{title} buses: {fault}, misnamed", counts["wrong"] / 2, "%", at_most=4.99)
        measured, first, in_three = np.array([each[:3] for each in outages(name, 100)]).T
        note = f"({100 * first[~measured].mean():.0f} % of the {sum(~measured)} that no PMU measures)"
        figures.add(f"{title} buses: an opened line, first", 100 * first.mean(), "%", at_least=80, note=note)
        figures.add(f"{title} buses: an opened line, in the first three", 100 * in_three.mean(), "%", at_least=90)


def together(figures, seconds=30):
    """ACTIVSg2000's 512 placed PMUs at 30 frames/s, into a PDC with incidents, location and estimation on"""
    if GRID == TEXAS and not are_there(figures):
        return
    source, output, http = free_port(), free_port(), free_port()

    def api(name):
        with urlopen(f"http://127.0.0.1:{http}/{name}", timeout=30) as response:
            return json.load(response)

    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder) / "pdc.toml"
        flags = "--grid", GRID, "--place", 1, "--event", "ambient", "--rate", RATE, "--devices", settings
        with process("pmu", "run", *flags, "--serve", f"tcp://127.0.0.1:{source}", core=LOAD_CORE) as fleet:
            wait_for(lambda: "serving" in fleet.log, timeout=180)
            settings.write_text(
                settings.read_text() + '[incidents]\n[location]\n[estimation]\nserve = "tcp://127.0.0.1:0"'
            )
            flags = "--http", http, "--serve", f"tcp://127.0.0.1:{output}/1", "--wait", 0.5
            with process("pdc", "run", settings, *flags) as subject:
                wait_for(lambda: "dashboard" in subject.log and api("api/estimation")["buses"], timeout=120)
                time.sleep(5)
                before, waits, times = api("api/status"), [], []
                reader = threading.Thread(target=_read, args=(api("api/estimation")["stream"], seconds, times))

                def watch():
                    reader.start()
                    while reader.is_alive():
                        started = time.perf_counter()
                        api("api/incidents")
                        waits.append(1000 * (time.perf_counter() - started))
                        time.sleep(0.1)

                share = share_of_a_core(subject, watch)
                after, report = api("api/status"), api("api/estimation")
                assert all(api(f"api/{name}")["state"] != "off" for name in ("incidents", "location"))

    def gained(part, key):
        return sum(each[key] for each in after[part]) - sum(each[key] for each in before[part])

    assert not report["suspects"] and not gained("workers", "restarts"), report["suspects"]
    figures.add(
        "frames missing or late at the output", gained("outputs", "missing") + gained("outputs", "late"), at_most=0
    )
    figures.add("slots that the monitor lost", gained("workers", "dropped"), at_most=0)
    due = max(round((times[-1] - times[0]) / np.timedelta64(1, "s") * RATE) + 1, RATE * (seconds - 1))
    note = f"(of {due:,}, with {len(report['buses']):,} buses)"
    figures.add("frames lost from the stream of estimates", due - len(times), at_most=0, note=note)
    figures.add("PDC and monitor", 100 * share, "% core")
    figures.add("the web port's answer, median", median(waits), "ms")
    figures.add("the web port's answer, longest", max(waits), "ms", at_most=500)


def _read(url, seconds, times):
    end = None
    for frame in pdc.subscribe(url):
        end = end or time.monotonic() + seconds
        times.append(frame.time)
        if time.monotonic() > end:
            return
