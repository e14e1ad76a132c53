"""The acceptance table for power quality. Each row takes the number of records per class, and yields its figures.

The benchmark runs the rows in full, and the tests run the same rows on fewer records.
"""

import math
from typing import NamedTuple

import numpy as np

from pmu.quality.alarm import CycleAlarm
from pmu.quality.cumulants.esprit import tls_esprit
from pmu.quality.cumulants.slices import cumulants
from pmu.quality.cumulants.system import FITTING_SEED, CumulantSystem
from pmu.quality.events import Kind, Label, Limits
from pmu.quality.monitor import Monitor
from pmu.quality.signals import CLASSES, COUNTS, DISTURBED, SETS, Conditions, generate, mixture
from pmu.quality.tones import ToneModel

SEED = 1
assert SEED != FITTING_SEED
FULL = 600
THESIS = Conditions()
LONG = THESIS._replace(cycles=12)
FIELD = [
    Conditions(nominal, rate, nominal // 5, snr=50, wander=wander, field=True)
    for nominal, rate, wander in [
        (50, 3200, 0.5),
        (50, 4000, 0.5),
        (50, 12800, 0.5),
        (60, 4800, 0.5),
        (60, 10000, 0.5),
        (50, 6400, 2),
    ]
]


class Figure(NamedTuple):
    name: str
    value: float
    unit: str = "%"
    at_most: float | None = None
    at_least: float | None = None


def percent(truths):
    return 100 * float(np.mean(truths))


def features(name, count, conditions=THESIS):
    return cumulants(generate(name, count, SEED, conditions).samples)


def detection(alarms, count, conditions):
    """False alarms and misses."""
    clean, *disturbed = (alarms(generate(name, count, SEED, conditions).samples) for name in ("clean", *DISTURBED))
    return percent(clean), 100 - percent(disturbed)


def classification(classify, count, conditions):
    """Of each class, the share that is given its label."""
    return [
        percent([classify(features(name, count, conditions)) == label for name in names])
        for label, names in CLASSES.items()
    ]


def counting(system, band, count, conditions):
    return percent([system.count(features(f"{band} {n}", count, conditions), band) == n for n in COUNTS])


def cycle_alarm(conditions):
    alarm = CycleAlarm(conditions.nominal, conditions.sample_rate)

    def alarms(records):
        samples, limits = records[:, None].astype(np.float32), np.tile(Limits(), (len(records), 1))
        return alarm.check(samples, 1, np.ones(len(records)), limits).ravel()

    return alarms


def judged(records, conditions):
    return list(map(ToneModel(conditions.nominal, conditions.sample_rate).judge, records))


def tone_scores(count, conditions):
    """The share of clean records kept clean, of each class given its label, and of sub and inter counted rightly."""
    labelled, counted = {}, {}
    for label, names in {Label.CLEAN: ["clean"], **CLASSES}.items():
        for name in names:
            verdicts = judged(generate(name, -(-count // len(names)), SEED, conditions).samples, conditions)
            labelled.setdefault(label, []).extend(verdict.label is label for verdict in verdicts)
            if SETS[name].tones:
                counted.setdefault(label, []).extend(len(verdict.tones) == SETS[name].tones for verdict in verdicts)
    clean, *classes = map(percent, labelled.values())
    return clean, classes, list(map(percent, counted.values()))


def base(random, seconds, nominal=50, rate=6400, rocof=0):
    """A healthy supply with a peak of 1, without its noise: 3 % fifth and 2 % seventh, up to 0.5 Hz off nominal."""
    time, frequency = np.arange(round(seconds * rate)) / rate, nominal + random.uniform(-0.5, 0.5)
    angle, phases = 2 * np.pi * (frequency + rocof * time / 2) * time, random.uniform(-np.pi, np.pi, 3)
    wave = sum(a * np.cos(h * angle + phase) for h, a, phase in zip((1, 5, 7), (1, 0.03, 0.02), phases, strict=True))
    return time, frequency, wave


def noisy(random, wave):
    return wave + random.normal(0, 10 ** (-50 / 20) / math.sqrt(2), len(wave))


def monitored(wave, nominal=50, rate=6400):
    monitor = Monitor(1, nominal, rate, math.sqrt(0.5), Limits())
    parts = monitor.feed(wave[None]), monitor.finish()
    return [event for part in parts for event in part.events], [window for part in parts for window in part.windows]


def exact_cumulants(count):
    angle = 2 * np.pi * np.arange(768) / 256
    for name, wave, truth in [
        ("a cosine", np.cos(angle), [0.5, 0, -0.375, 0]),
        (
            "a cosine and half its second harmonic",
            np.cos(angle) + np.cos(2 * angle) / 2,
            [0.625, 0.375, -0.3984375, -1.484375],
        ),
    ]:
        yield Figure(f"C2 to C5 of {name}, error", abs(cumulants(wave)[0] - truth).max(), "", at_most=1e-9)


def reference_system(count):
    system = CumulantSystem(THESIS)
    false, missed = detection(lambda records: system.alarms(cumulants(records)), 1000, THESIS)
    yield Figure("cumulant detector, false alarms", false, at_least=3, at_most=11)
    yield Figure("cumulant detector, misses", missed, at_most=0.5)
    yield Figure("cumulant classifier", np.mean(classification(system.classify, 1000, THESIS)), at_least=63, at_most=71)
    for band in ("sub", "inter"):
        yield Figure(f"cumulant counter, {band}", counting(system, band, 1000, THESIS), at_least=35, at_most=43)


def esprit_errors(estimate, cycles, count):
    """Of orders 1 to 7 at 70 dB, each record's worst error in hertz."""
    random, truth = np.random.default_rng([SEED, cycles]), 60.0 * np.arange(1, 8)
    levels = np.column_stack([np.ones(count), random.uniform(0.3, 0.8, (count, 6))])
    records = mixture(np.tile(truth, (count, 1)), levels, random, THESIS._replace(cycles=cycles, snr=70))
    found = [estimate(record, 7) * THESIS.sample_rate for record in records]
    return [abs(truth[:, None] - tones).min(1, initial=math.inf).max() for tones in found]


def esprit(count):
    for cycles in (2, 10):
        worst = np.percentile(esprit_errors(tls_esprit, cycles, count // 3), 95)
        yield Figure(f"TLS-ESPRIT, {cycles} cycles, worst tone in 95 %", worst, "Hz", at_most=0.01)


def fast_alarm(count):
    for snr, least in ((30, 98.5), (5, 94)):
        false, missed = detection(cycle_alarm(THESIS), 1000, THESIS._replace(snr=snr))
        yield Figure(f"one-cycle alarm, {snr} dB, correct", 100 - (false + missed) / 2, at_least=least)
    false = [percent(cycle_alarm(c)(generate("clean", 1000, SEED, c._replace(cycles=1)).samples)) for c in FIELD[:5]]
    yield Figure("one-cycle alarm, field, false alarms at the worst rate", max(false), at_most=0.5)


def thesis_tones(count):
    for snr, least in {5: None, 10: None, 20: 93, 30: 98, 50: 99}.items():
        clean, classes, counts = tone_scores(count, LONG._replace(snr=snr))
        yield Figure(f"tone model, {snr} dB, clean", clean, at_least=99)
        yield Figure(f"tone model, {snr} dB, classes", np.mean(classes), at_least=99)
        for band, share in zip(("sub", "inter"), counts, strict=True):
            yield Figure(f"tone model, {snr} dB, {band} count", share, at_least=least)


def tone_frequency(count):
    errors = []
    for name in ("sub 1", "inter 1"):
        records = generate(name, count // 3, SEED, LONG)
        for verdict, (truth,) in zip(judged(records.samples, LONG), records.tones, strict=True):
            errors.append(abs(verdict.tones[0].frequency - truth) if verdict.tones else 60)
    yield Figure("a tone's frequency, error in 95 %", np.percentile(errors, 95), "Hz", at_most=0.02)


def combined(count):
    records = max(count // 3, 25)  # Fewer could not show 96 %, and 2 % of these tones fall on the second harmonic.
    for band, least in (("combined", 96), ("special", 99)):
        for n in COUNTS:
            verdicts = judged(generate(f"{band} {n}", records, SEED, LONG).samples, LONG)
            right = [verdict.label is Label.INTERHARMONIC for verdict in verdicts]
            yield Figure(f"{band} {n}, labelled inter", percent(right), at_least=least)


def case(number, count, cycles=12):
    frequencies = [60, 300, 420, 118] if number == 1 else [60.5, 302.5, 423.5]
    levels = np.tile([1, 0.2, 0.2, 0.2][: len(frequencies)], (count, 1))
    conditions = THESIS._replace(cycles=cycles, snr=70)
    return mixture(np.tile(frequencies, (count, 1)), levels, np.random.default_rng([SEED, number]), conditions)


def cases(count):
    right = [len(v.tones) == 1 and abs(v.tones[0].frequency - 118) <= 0.01 for v in judged(case(1, count // 3), LONG)]
    yield Figure("case 1, one tone at 118 Hz", percent(right), at_least=99)
    right = [v.label is Label.HARMONIC and not v.tones for v in judged(case(2, count // 3), LONG)]
    yield Figure("case 2, harmonic with no tone", percent(right), at_least=99)


def field_tones(count):
    for conditions in FIELD:
        clean, classes, counts = tone_scores(count, conditions)
        name = f"field, {conditions.nominal} +- {conditions.wander} Hz, {conditions.sample_rate}/s"
        yield Figure(f"{name}, clean", clean, at_least=99.5)
        yield Figure(f"{name}, classes", np.mean(classes), at_least=99)
        yield Figure(f"{name}, count", np.mean(counts), at_least=98)


def ramp(count):
    random = np.random.default_rng([SEED, 3])
    records = [noisy(random, base(random, 0.2, rocof=random.choice([-1, 1]))[2]) for _ in range(count)]
    right = [verdict.label is Label.CLEAN for verdict in judged(records, FIELD[-1])]
    yield Figure("a ramp of 1 Hz/s, clean", percent(right), at_least=99)


def small_tone(count):
    """Through the monitor, so that its screening of windows is held to the figure too."""
    random, right = np.random.default_rng([SEED, 4]), []
    for n in range(count):
        time, _, wave = base(random, 0.21)
        truth = random.uniform(5, 45) if n % 2 else 50 * random.integers(1, 10) + random.uniform(10, 40)
        wave += 0.025 * np.cos(2 * np.pi * truth * time + random.uniform(-np.pi, np.pi))
        tones = monitored(noisy(random, wave))[1][0].verdicts[0].tones
        right.append(len(tones) == 1 and abs(tones[0].frequency - truth) <= 0.2)
    yield Figure("a tone of 2.5 %, found within 0.2 Hz", percent(right), at_least=98)


def three_windows(count):
    random, false = np.random.default_rng([SEED, 5]), []
    for n in range(count):
        time, _, wave = base(random, 1.4)
        start = random.uniform(0.3, 0.5)
        level, length = [
            (1 + random.choice([-1, 1]) * random.uniform(0.02, 0.08), math.inf),
            (random.uniform(0.15, 0.85), random.uniform(0.04, 0.4)),
            (random.uniform(1.15, 1.8), random.uniform(0.04, 0.4)),
        ][n % 3]
        wave[(time >= start) & (time < start + length)] *= level
        false.append(any(event.frequency for event in monitored(noisy(random, wave))[0]))
    yield Figure("a step, sag or swell, false tones", percent(false), at_most=0.5)


def half_cycle_rms(count):
    random = np.random.default_rng([SEED, 6])
    ranges = {Kind.DIP: (0.15, 0.85), Kind.SWELL: (1.15, 1.8), Kind.INTERRUPTION: (0, 0.04), None: (0.93, 1.07)}
    for kind, levels in ranges.items():
        right, level_errors, duration_errors = [], [], []
        for n in range(count):
            nominal, rate = FIELD[n % len(FIELD)][:2]
            time, frequency, wave = base(random, 0.8, nominal, rate)
            level, start, cycles = random.uniform(*levels), random.uniform(0.2, 0.3), random.uniform(2, 20)
            wave[(time >= start) & (time < start + cycles / frequency)] *= level
            events = monitored(noisy(random, wave), nominal, rate)[0]
            right.append([event.kind for event in events] == ([kind] if kind else []))
            level_errors += [abs(event.level - level) for event in events]
            duration_errors += [abs((event.end - event.start) * frequency - cycles) for event in events]
        if kind:
            yield Figure(f"Urms(1/2), one {kind}", percent(right), at_least=99.5)
            yield Figure(f"Urms(1/2), {kind}, worst level", max(level_errors), "pu", at_most=0.005)
            yield Figure(f"Urms(1/2), {kind}, worst duration", max(duration_errors), "cycles", at_most=1.5)
        else:
            yield Figure("Urms(1/2), 0.93 to 1.07 pu, no event", percent(right), at_least=100)


def subgroups(count):
    random, errors = np.random.default_rng([SEED, 7]), []
    for n in range(count // 3):
        rate = (6400, 10000, 12800)[n % 3]
        time, frequency, wave = base(random, 0.25, rate=rate)
        wave += 0.01 * np.cos(2 * np.pi * 3.5 * frequency * time + random.uniform(-np.pi, np.pi))
        spectrum = monitored(noisy(random, wave), rate=rate)[1][0].spectrum
        found = *spectrum.subgroups()[0, [5, 7]], spectrum.interharmonic_subgroups()[0, 3]
        errors.append(abs(np.array(found) - [0.03, 0.02, 0.01]).max())
    yield Figure("subgroups of orders 5, 7 and 3.5, worst error", max(errors), "pu", at_most=0.0005)


ROWS = [
    exact_cumulants,
    reference_system,
    esprit,
    fast_alarm,
    thesis_tones,
    tone_frequency,
    combined,
    cases,
    field_tones,
    ramp,
    small_tone,
    three_windows,
    half_cycle_rms,
    subgroups,
]
