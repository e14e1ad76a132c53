"""Estimators side by side on one record: their tracks, their scores, their cost and their frequency response."""

import math
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmu.compliance.scenarios import Scenario
from pmu.description import DEAD_VOLTAGE
from pmu.estimators import Estimates, Estimator, Method, Stream
from pmu.estimators.base import Phasors, Setup, cis
from protocol.kernels import Doubles, Flags, Integers

SETTLED_TVE = 1.0
SETTLED_BAND = 0.02
"""Without a truth, an estimate has settled when its magnitude keeps within this band for a cycle."""
_MOST_REPORTS = 2000
_BANK = 100


class Record(NamedTuple):
    """Samples on the UTC grid. The first row is the one that is scored."""

    setup: Setup
    first: int
    samples: Doubles
    event: int | None
    """The number of the sample at which the disturbance begins."""
    level: float
    """The RMS against which a voltage counts as dead."""


class Track(NamedTuple):
    tags: Integers
    ready: Integers
    """The newest sample that each report needs."""
    phasor: Phasors
    frequency: Doubles
    valid: Flags


@dataclass
class Entry:
    method: Method
    estimator: Estimator
    track: Track
    error: Doubles = field(default_factory=lambda: np.zeros(0))
    """TVE in percent at each report, against the truth or the reference."""
    scores: dict[str, float] = field(default_factory=dict)


def scenario_record(scenario: Scenario, setup: Setup, margin: int, tau: float | None, snr: float | None) -> Record:
    """It runs ``margin`` samples past either end of the published signal, so that every window can fill and settle."""
    numbers = np.arange(-margin, scenario.cycles * setup.cycle + margin)
    cycles = numbers / setup.cycle
    samples = scenario.waves(cycles if scenario.event else np.maximum(cycles, 0), tau or scenario.tau or 1)
    if snr is not None:
        rms = np.sqrt(np.mean(samples[:, margin:-margin] ** 2))
        samples += np.random.default_rng(0).normal(0, rms * 10 ** (-snr / 20), samples.shape)
    samples *= (numbers >= 0) | bool(scenario.event)
    return Record(setup, -margin, samples, scenario.event * setup.cycle, abs(scenario.peak) / math.sqrt(2))


def find_event(samples: Doubles, cycle: int) -> int | None:
    """Where the wave first departs clearly from its previous cycle."""
    change = np.nan_to_num(abs(samples[cycle:] - samples[:-cycle]))
    if not len(change) or change.max() <= max(0.1 * np.nanmax(abs(samples), initial=0), 5 * np.quantile(change, 0.1)):
        return None
    onset = int(np.argmax(change > max(0.1 * change.max(), 2 * change[: cycle // 2].max())))
    return cycle + onset if onset else None


def entry(method: Method, record: Record) -> Entry:
    estimator, step = method(*record.setup), max(record.samples.shape[1] // _MOST_REPORTS, 1)
    tags, out = Stream(estimator, DEAD_VOLTAGE * record.level, step).feed(record.first, record.samples)
    return Entry(method, estimator, Track(tags, tags + estimator.lead, out.phasors[:, 0], out.frequency, out.in_range))


def score_against_truth(entry: Entry, scenario: Scenario, record: Record) -> None:
    """EMQ is Vianello's measure: 100 times the RMS of the absolute error, in per unit of peak or in radians."""
    track, setup, event = entry.track, record.setup, record.event or 0
    phasor, frequency = scenario.truth(track.tags / setup.cycle)
    entry.error = 100 * np.abs(track.phasor / phasor - 1).astype(float)
    filled = event + max(entry.estimator.support, scenario.unscored * setup.cycle) - 1
    end = max(scenario.cycles * setup.cycle, filled + setup.cycle)
    scored = (track.ready >= filled) & (track.ready < end)
    sizes = math.sqrt(2) * (abs(track.phasor) - abs(phasor)) / scenario.base
    unsettled = track.ready[(track.ready >= event) & ~(entry.error <= SETTLED_TVE)].max(initial=event - 1)
    has_settled = unsettled < track.ready[-1] - setup.cycle
    last_cycle = track.ready > track.ready[-1] - setup.cycle
    entry.scores = {
        "amplitude_emq": 100 * _rms(sizes[scored]),
        "angle_emq": 100 * _rms(np.angle(track.phasor / phasor)[scored]),
        "worst_tve": float(entry.error[scored].max()),
        "final_fe": float(abs(track.frequency - setup.nominal * frequency)[last_cycle].max()),
        "settling": (unsettled + 1 - event) / setup.sample_rate if has_settled else math.nan,
        "valid_percent": 100 * float(track.valid[track.ready >= event + entry.estimator.span - 1].mean()),
    }


def score_against(entry: Entry, reference: Entry, record: Record) -> None:
    """A file has no truth, so accuracy is the distance from another estimator at the same time tags."""
    track, other = entry.track, reference.track
    _, ours, theirs = np.intersect1d(track.tags, other.tags, return_indices=True)
    alive = np.where(abs(other.phasor) > DEAD_VOLTAGE * record.level, other.phasor, np.nan)
    entry.error = np.full(len(track.tags), np.nan)
    with np.errstate(invalid="ignore"):
        entry.error[ours] = 100 * abs(track.phasor[ours] / alive[theirs] - 1)
    whole = ~np.isnan(track.phasor)  # A gap in the file is not the estimator's fault.
    entry.scores = {
        "median_tve": _quantile(entry.error, 0.5),
        "p95_tve": _quantile(entry.error, 0.95),
        "median_fe": _quantile(abs(track.frequency[ours] - other.frequency[theirs]), 0.5),
        "settling": _plateau(track, record),
        "valid_percent": 100 * float(track.valid[whole].mean()) if whole.any() else math.nan,
    }


def _plateau(track: Track, record: Record) -> float:
    """Seconds from the event until a cycle of steady magnitude begins. Its first half cycle is too soon to tell."""
    if record.event is None or len(track.tags) < 2:
        return math.nan
    cycle, after = record.setup.cycle, track.ready >= record.event
    sizes, ready = abs(track.phasor[after]), track.ready[after]
    count = max(cycle // int(track.tags[1] - track.tags[0]), 2)
    if len(sizes) < count:
        return math.nan
    runs = sliding_window_view(sizes, count)
    steady = np.ptp(runs, axis=1) <= SETTLED_BAND * np.maximum(runs.max(axis=1), 0.1 * np.nanmax(sizes, initial=0))
    # A long window is still steady just after the event, before it has begun to move.
    steady &= track.tags[after][: len(runs)] >= record.event
    return (ready[steady.argmax()] - record.event) / record.setup.sample_rate if steady.any() else math.nan


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _quantile(values: Any, share: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.quantile(known, share)) if len(known) else math.nan


def cost(method: Method, setup: Setup) -> float:
    """CPU seconds for one report of one PMU's voltages, in a bank that reports once a cycle."""
    estimator, best = method(*setup), math.inf
    angles = np.arange(estimator.length) / setup.cycle - np.arange(setup.phases)[:, None] / 3
    noise = np.random.default_rng(0).normal(0, 1e-4, angles.shape)
    pmus = 1 if method.offline else _BANK
    windows = np.tile(np.cos(2 * np.pi * angles) + noise, (pmus, 1, 1)).astype(np.float32)
    floors, out, deadline = np.zeros(pmus), Estimates.empty(pmus, setup.phases), time.perf_counter() + 0.05
    for report in range(200):
        started = time.perf_counter()
        estimator.estimate(windows, estimator.length - 1 - estimator.lead + report * setup.cycle, floors, out)
        best = min(best, time.perf_counter() - started)
        if report > 1 and started > deadline:
            break
    return best / pmus


def frequency_response(method: Method, setup: Setup) -> tuple[Doubles, Doubles]:
    """The magnitude that a lone tone gives on one phase, at the worst of eight angles, per unit of its own."""
    estimator = method(setup.nominal, setup.rate, setup.sample_rate, 1)
    frequencies = setup.nominal * np.arange(0, min(setup.cycle / 2, 7.01), 1 / 8 if method.offline else 1 / 40)
    tones = cis(2 * np.pi / setup.sample_rate * np.outer(frequencies, np.arange(estimator.length)))
    gains, out = np.zeros(len(tones)), Estimates.empty(len(tones), 1)
    for turn in cis(np.pi / 8 * np.arange(8)):
        estimator.reset()
        estimator.estimate(math.sqrt(2) * (turn * tones).real[:, None], 0, np.zeros(len(tones)), out)
        gains = np.fmax(gains, abs(out.phasors[:, 0]))
    return frequencies.astype(float), gains
