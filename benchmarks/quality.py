"""Power quality: what it costs, the whole acceptance table, and the cumulant system beside its published figures."""

import asyncio
import math
import time

import numpy as np

from benchmarks import quality_acceptance as table
from benchmarks.kernels import fastest
from benchmarks.quality_acceptance import FIELD, LONG, SEED, THESIS, features, percent
from pmu.quality.cumulants.baselines import SETTLING_CYCLES
from pmu.quality.cumulants.esprit import hos_esprit, tls_esprit
from pmu.quality.cumulants.slices import cumulants, fisher_ratio, merit, slices
from pmu.quality.cumulants.system import CumulantSystem
from pmu.quality.events import Label, Limits
from pmu.quality.harmonics import WINDOW
from pmu.quality.monitor import Monitor
from pmu.quality.service import analysing
from pmu.quality.signals import CLASSES, DISTURBED, SUB_BANDS, generate
from pmu.quality.tones import ToneModel
from pmu.settings import Pmu
from pmu.simulated.bank import Bank

SNRS = (5, 10, 20, 30, 40, 50)


def cost(figures):
    """one core's share for each channel, at 60 Hz and 4,800 samples/s unless a rate is named"""
    field = FIELD[3]
    sets = [("clean", field), ("inter 3", field), ("combined 3", field), ("combined 3", LONG)]
    windows = [(name, conditions, generate(name, 40, SEED, conditions).samples) for name, conditions in sets]
    edges = windows[0][2] * np.where(np.arange(960) < np.linspace(100, 860, 40)[:, None], 1, 0.3)
    for name, conditions, records in [*windows, ("a dip's edge", field, edges)]:
        model = ToneModel(conditions.nominal, conditions.sample_rate)
        (seconds,) = fastest(lambda model=model, records=records: list(map(model.judge, records)), rounds=3)
        share = 100 * seconds / len(records) / WINDOW
        figures.add(f"tone model on every window, {name}, {conditions.sample_rate:,.0f}/s", share, "%", at_most=5)

    wave = table.noisy(random := np.random.default_rng(SEED), table.base(random, 20, 60, 4800)[2])
    blocks = np.split(np.array([wave] * 3), 100, axis=1)
    (seconds,) = fastest(lambda: list(map(Monitor(3, 60, 4800, math.sqrt(0.5), Limits()).feed, blocks)), rounds=5)
    figures.add("the default method, a healthy supply", 100 * seconds / 20 / 3, "%", at_most=5)
    system, cycles = CumulantSystem(THESIS), generate("sag", 6000, SEED, THESIS).samples
    (seconds,) = fastest(lambda: (system.alarms(found := cumulants(cycles)), system.classify(found)))
    figures.add("cumulant detector and classifier, 15,360/s", 100 * seconds / 100, "%")

    banks = [Bank([Pmu(id=n, quality=on) for n in range(1, 101)], 0) for on in (False, True)]
    off, on = fastest(*(lambda bank=bank: [bank.report(slot) for slot in range(60)] for bank in banks))
    note = f"(a report of 100 PMUs takes {on / 60 * 1e6:.0f} us, and {off / 60 * 1e6:.0f} us without)"
    figures.add("on the reporting path", 100 * (on - off) / 300, "%", note=note)
    calm, busy = (asyncio.run(_report_times(tones)) for tones in ([], [{"frequency": 87, "level": 0.1}]))
    note = f"({busy * 1e6:.0f} us against {calm * 1e6:.0f} us)"
    figures.add("10 PMUs, report time at p95, tone model busy over idle", busy / calm, "times", at_most=2, note=note)


async def _report_times(tones):
    """From when a report is due until it is encoded, with the analysts' process running."""
    bank = Bank([Pmu(id=n, quality=True, source={"tones": tones, "noise": 0.001}) for n in range(1, 11)], 0)
    times = []
    async with analysing([bank.watch], keeps_records=False):
        for slot in range(6 * 60):
            await asyncio.sleep(1 / 60)
            started = time.perf_counter()
            frames = bank.report(slot)
            times.append(time.perf_counter() - started)
    assert bool(int.from_bytes(frames[-4:-2])) == bool(tones)
    return np.percentile(times[120:], 95)  # One report in twelve ends a window.


def acceptance(figures):
    """every row, with 600 records per class (1,000 per set for one cycle), on a seed that fitting does not use"""
    for row in table.ROWS:
        for figure in row(table.FULL):
            figures.add(*figure)


def published(_):
    """the cumulant system under the conditions of the thesis's tables, in percent; boxes are refitted for each"""

    def show(name, values, spec=".1f"):
        print(f"  {name:58} {', '.join(format(value, spec) for value in values)}", flush=True)

    def correct(alarms, conditions):
        return 100 - sum(table.detection(alarms, 400, conditions)) / 2

    def boxes(system):
        return lambda records: system.alarms(cumulants(records))

    def labelled(system, conditions, name, label):
        return percent(system.classify(features(name, 1000, conditions)) == label)

    def systems(key, values):
        return [
            (CumulantSystem(conditions), conditions) for conditions in (THESIS._replace(**{key: v}) for v in values)
        ]

    base, by_snr, by_cycles = CumulantSystem(THESIS), systems("snr", SNRS), systems("cycles", (1, 2, 5, 10))
    show("detector, 5 to 50 dB", [correct(boxes(s), c) for s, c in by_snr])
    show("detector fitted once at 30 dB, 5 to 50 dB", [correct(boxes(base), c) for _, c in by_snr])
    longer = [(s, c._replace(cycles=SETTLING_CYCLES + 1, onset=SETTLING_CYCLES)) for s, c in by_snr]
    show("notch baseline, 5 to 50 dB", [correct(s.notch_detector.alarms, c) for s, c in longer])
    show("RMS baseline, 5 to 50 dB", [correct(s.rms_detector.alarms, c) for s, c in by_snr])
    show("one-cycle alarm, 5 to 50 dB", [correct(table.cycle_alarm(c), c) for _, c in by_snr])
    show("detector, 1/2, 1, 2, 10 cycles", [correct(boxes(s), c) for s, c in systems("cycles", (0.5, 1, 2, 10))])
    show(
        "detector, 128, 256, 512 a cycle",
        [correct(boxes(s), c) for s, c in systems("sample_rate", (7680, 15360, 30720))],
    )
    show("classifier, classes 1 to 4", table.classification(base.classify, 1000, THESIS))
    show("classifier, 1, 2, 5, 10 cycles", [np.mean(table.classification(s.classify, 1000, c)) for s, c in by_cycles])
    show("perceptron, classes 1 to 4", table.classification(base.classify_by_perceptron, 1000, THESIS))
    offsets = [THESIS._replace(offset=offset) for offset in (-1, 0, 1)]
    show("class 2 at 59, 60, 61 Hz", [labelled(base, c, "harmonic", Label.HARMONIC) for c in offsets])
    for band in ("combined", "special"):
        show(
            f"{band} 1, 2, 3 as class 4",
            [labelled(base, THESIS, f"{band} {n}", Label.INTERHARMONIC) for n in (1, 2, 3)],
        )
    for band in ("sub", "inter", *SUB_BANDS):
        show(f"counter, {band}, 1, 2, 5, 10 cycles", [table.counting(s, band, 1000, c) for s, c in by_cycles])
    long, first, second = CumulantSystem(LONG), *(cumulants(table.case(number, 1000)) for number in (1, 2))
    shares = long.classify(first) == Label.INTERHARMONIC, long.count(first, "inter") == 1
    show("case 1 as class 4, as one tone", map(percent, shares))
    show("case 2 as class 2", [percent(long.classify(second) == Label.HARMONIC)])
    for name, estimate in (("TLS", tls_esprit), ("HOS", hos_esprit)):
        medians = [np.median(table.esprit_errors(estimate, cycles, 100)) for cycles in (10, 2, 1)]
        show(f"{name}-ESPRIT, 10, 2, 1 cycles, median worst error, Hz", medians, ".2g")

    names = np.repeat(DISTURBED, 300)
    lagged = slices(np.vstack([generate(name, 300, SEED, THESIS).samples for name in DISTURBED]), range(256))
    for label, members in CLASSES.items():
        merits, ratios = (score(lagged, np.isin(names, members)) for score in (merit, fisher_ratio))
        found = merits.argmax(), merits.max(), merits[0], ratios[:, 0].max(), ratios[0, 0]
        show(f"{label}: best lag, its merit, lag 0's; C2 Fisher best, 0", found, ".3g")
    healthy = generate("clean", 1000, SEED, THESIS._replace(snr=50, wander=0.5, field=True)).samples
    show("detector, false alarms on the healthy field set", [percent(boxes(base)(healthy))])
