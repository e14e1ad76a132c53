"""The cumulant system on a recorded channel, a cycle at a time.

The thesis judges single windows. To make episodes of them, one begins with three alarms running and ends with
three clean cycles, and takes the class that most of its cycles were given.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmu.quality.cumulants.baselines import SETTLING_CYCLES
from pmu.quality.cumulants.esprit import hos_esprit, tls_esprit
from pmu.quality.cumulants.slices import cumulants
from pmu.quality.cumulants.system import CumulantSystem
from pmu.quality.events import Event, Kind, Label, Limits
from pmu.quality.signals import SUB_BANDS, band
from protocol.kernels import Doubles

CYCLE = 256
"""Samples, as in the thesis."""
_RUNNING = 3
_KEPT_CYCLES = 12  # of an episode, for the counter, the perceptron and ESPRIT
_HARMONIC_ORDERS = 9


@dataclass
class _Run:
    start: int
    end: int = 0
    labels: Counter[Label] = field(default_factory=Counter)
    cycles: list[Doubles] = field(default_factory=list)
    levels: tuple[float, float] = (math.inf, 0.0)
    """The least and the greatest RMS, per unit."""


class CumulantFollower:
    def __init__(self, system: CumulantSystem, nominal: int, channel: int, limits: Limits) -> None:
        self._system, self._nominal, self._channel, self._limits = system, nominal, channel, limits
        self._counts: Counter[str] = Counter()
        self._labels: Counter[Label] = Counter()
        self._left, self._past = np.zeros(0), np.zeros(0)
        self._cycle = 0
        self._run: _Run | None = None

    def judgement(self) -> dict[str, Any]:
        counts = {name: self._counts[name] for name in ("cycles", "alarms", "rms_alarms", "notch_alarms")}
        return counts | {"labels": dict(self._labels)}

    def feed(self, samples: Doubles) -> list[Event]:
        """Per unit of the declared peak. A cycle with a sample missing counts as clean."""
        samples = np.concatenate([self._left, samples])
        whole, self._left = np.split(samples, [len(samples) // CYCLE * CYCLE])
        if not len(whole):
            return []
        records, system = whole.reshape(-1, CYCLE), self._system
        features = cumulants(records)
        alarms = system.alarms(features) & np.isfinite(features[:, 0])
        labels = np.where(alarms, system.classify(features), np.array(Label.CLEAN, object))
        self._labels.update(labels)
        self._counts.update(cycles=len(records), alarms=int(alarms.sum()))
        self._counts["rms_alarms"] += int(system.rms_detector.alarms(records).sum())
        joined, length = np.concatenate([self._past, whole]), (SETTLING_CYCLES + 1) * CYCLE
        if len(joined) >= length:
            settled = sliding_window_view(joined, length)[::CYCLE]
            self._counts["notch_alarms"] += int(system.notch_detector.alarms(settled).sum())
        self._past = joined[-SETTLING_CYCLES * CYCLE :]

        events = []
        for record, label, power in zip(records, labels, features[:, 0], strict=True):
            self._cycle += 1
            if label is not Label.CLEAN:
                run = self._run = self._run or _Run(self._cycle - 1)
                run.end, level = self._cycle, math.sqrt(2 * power)
                run.labels[label] += 1
                run.levels = min(run.levels[0], level), max(run.levels[1], level)
                if len(run.cycles) == run.end - run.start - 1 <= _KEPT_CYCLES:
                    run.cycles.append(record.copy())
            elif self._run and (self._run.labels.total() < _RUNNING or self._cycle - self._run.end >= _RUNNING):
                events += self._close(complete=True)
        return events

    def finish(self) -> list[Event]:
        """Samples that are fed afterwards start again at time 0."""
        events = self._close(complete=bool(self._run and self._run.end < self._cycle))
        self._left, self._past, self._cycle = np.zeros(0), np.zeros(0), 0
        return events

    def _close(self, complete: bool) -> list[Event]:
        run, self._run = self._run, None
        if not run or run.labels.total() < _RUNNING or (label := _commonest(run.labels)) is Label.UNDETERMINED:
            return []
        low, high = run.levels
        kind, level = (Kind.SWELL, high) if high - 1 > 1 - low else (Kind.DIP, low)
        times = run.start / self._nominal, run.end / self._nominal
        event = Event(kind, *times, level, {self._channel}, complete=complete and run.start > 0)
        records = np.array(run.cycles[1:])  # The first may hold only part of the disturbance.
        features = cumulants(records)
        event.details["perceptron"] = _commonest(Counter(self._system.classify_by_perceptron(features)))
        if label is not Label.AMPLITUDE:
            event.kind = Kind(label)
            self._measure(event, records.ravel(), features)
        elif level < self._limits.interruption:
            event.kind = Kind.INTERRUPTION
        return [event]

    def _measure(self, event: Event, samples: Doubles, features: Doubles) -> None:
        tones = _HARMONIC_ORDERS
        if event.kind is not Kind.HARMONIC:
            event.count = self._count(features, "sub" if event.kind is Kind.SUBHARMONIC else "inter")
            tones = event.count or 3
        found = tls_esprit(samples, tones + 1)
        angles = 2 * np.pi * np.outer(np.arange(len(samples)), found)
        peaks = np.hypot(*np.linalg.lstsq(np.hstack([np.cos(angles), np.sin(angles)]), samples)[0].reshape(2, -1))
        if len(found) < 2:
            event.level = 0.0
            return
        peaks[abs(found * CYCLE - 1).argmin()] = 0
        rate = CYCLE * self._nominal
        event.frequency = frequency = float(found[peaks.argmax()] * rate)
        event.level = float(np.linalg.norm(peaks) if event.kind is Kind.HARMONIC else peaks.max())
        others = (hos_esprit(samples, tones + 1) * rate).tolist()
        event.details["hos_frequency"] = min(
            (round(f, 3) for f in others), key=lambda f: abs(f - frequency), default=None
        )
        for name in SUB_BANDS:
            low, high = band(name, self._nominal)
            if event.kind is Kind.SUBHARMONIC and low <= frequency < high:
                event.details |= {"band": name, "band_count": self._count(features, name)}

    def _count(self, features: Doubles, name: str) -> int | None:
        return int(np.bincount(self._system.count(features, name)).argmax()) or None


def _commonest(labels: Counter[Label]) -> Label:
    return labels.most_common(1)[0][0]
