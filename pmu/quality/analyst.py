"""The slow half of live power quality: a monitor for each PMU of a bank, and the waveforms to save. No I/O."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmu.quality.events import Bit, Event, Kind, Label
from pmu.quality.harmonics import WINDOW
from pmu.quality.monitor import Findings, Monitor
from pmu.quality.saving import Capture
from pmu.quality.settings import CONFIRMING_TIME
from pmu.quality.tape import Tape
from pmu.quality.watch import ANALOGS, CHANNELS, Analysis, Member, Plan
from protocol.kernels import Singles


class Outcome(NamedTuple):
    analysis: Analysis | None
    events: list[tuple[Member, Event]]
    """Those that have ended."""
    captures: list[Capture]
    hurried: bool = False
    """Whether a window that needed the tone model went without."""


class Analyst:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._followers: list[_Follower] = []
        self._blocks: list[Singles] = []
        self._fed = self._end = 0
        self._clock_codes: dict[int, int] = {}  # For each, the number of the sample after the last that had it.

    def take(
        self, end: int, samples: Singles, has_time: Callable[[], bool] = lambda: True, time_quality: int = 0
    ) -> Outcome:
        """``samples`` is shaped (PMUs, channels, samples), and ``end`` is the number of the sample after them."""
        first = end - samples.shape[2]
        outcome = Outcome(None, [], [])
        if first != self._end or not self._followers:
            outcome = self.finish()
            self._fed, self._clock_codes = first, {}
            self._followers = [_Follower(member, self._plan, first, self._clock_codes) for member in self._plan.members]
        self._blocks.append(samples)
        self._end = self._clock_codes[time_quality] = end
        if end - self._fed < WINDOW * self._plan.sample_rate:  # A monitor's cost is mostly per call.
            return outcome
        outcome = outcome._replace(hurried=self._feed(outcome, has_time))
        analogs = np.array([follower.analogs for follower in self._followers])
        monitors = [follower.monitor for follower in self._followers]
        bits = np.array(
            [sum({Bit[event.kind.name] for event in monitor.distortions}) for monitor in monitors], np.int64
        )
        return outcome._replace(analysis=Analysis(end, analogs, bits, np.array([m.rms_limits for m in monitors])))

    def finish(self) -> Outcome:
        """End every episode, and cut short the captures that are open."""
        outcome = Outcome(None, [], [])
        if self._blocks:
            self._feed(outcome, lambda: False)
        for follower in self._followers:
            follower.finish(outcome)
        self._followers = []
        return outcome

    def _feed(self, outcome: Outcome, has_time: Callable[[], bool]) -> bool:
        hurried = False
        for follower, samples in zip(self._followers, np.concatenate(self._blocks, axis=2), strict=True):
            follower.monitor.model_tones = has_time()
            hurried |= follower.feed(self._fed, samples, outcome)
        self._blocks, self._fed = [], self._end
        return hurried


class _Follower:
    """One PMU, from the sample numbered ``origin`` until there is a gap."""

    def __init__(self, member: Member, plan: Plan, origin: int, clock_codes: dict[int, int]) -> None:
        quality, rate = member.quality, plan.sample_rate
        self.monitor = Monitor(3, plan.nominal, rate, member.declared, quality.limits())
        self.analogs = [math.nan] * len(ANALOGS)
        self._member, self._plan, self._origin = member, plan, origin
        self._clock_codes = clock_codes
        self._before, self._after = round(quality.save_before * rate), round(quality.save_after * rate)
        length = self._before + self._after + round(CONFIRMING_TIME * rate)
        self._tape = Tape(len(CHANNELS), length) if quality.save else None
        self._triggers: list[tuple[int, Kind]] = []
        self._covered = (0, 0)  # the samples of the last capture
        self._fired: set[Kind] = set()
        self._distortions: list[Event] = []

    def feed(self, first: int, samples: Singles, outcome: Outcome) -> bool:
        """Returns whether the tone model was needed and skipped."""
        limits = self.monitor.rms_limits
        found = self.monitor.feed(samples[:3])
        outcome.events.extend((self._member, event) for event in found.events)
        for window in found.windows:
            self.analogs = [*(100 * window.thd), 100 * window.unbalance[0]]
        if self._tape:
            self._tape.append(first, samples)
            self._trigger(found, *limits)
            self._capture(self._tape.end, outcome)
        return any(v.label is Label.UNDETERMINED for window in found.windows for v in window.verdicts.values())

    def finish(self, outcome: Outcome) -> None:
        outcome.events.extend((self._member, event) for event in self.monitor.finish().events)
        self._capture(math.inf, outcome)

    def _trigger(self, found: Findings, low: float, high: float) -> None:
        onsets = []
        if self._fired or found.readings["state"].any():
            for end, rms, _, state in found.readings.tolist():
                for kind, beyond in ((Kind.DIP, rms < low), (Kind.SWELL, rms > high), (Kind.INTERRUPTION, True)):
                    if not state & Bit[kind.name]:
                        self._fired.discard(kind)
                    elif beyond and kind not in self._fired:
                        self._fired.add(kind)
                        onsets.append((end, kind))
        known, self._distortions = set(map(id, self._distortions)), self.monitor.distortions
        onsets += [(e.start * self._plan.sample_rate, e.kind) for e in self._distortions if id(e) not in known]
        for place, kind in sorted(onsets):
            trigger = self._origin + round(place)
            if not self._covered[0] <= trigger < self._covered[1]:
                self._triggers.append((trigger, kind))
                self._covered = trigger - self._before, max(trigger + self._after, self._covered[1])

    def _capture(self, now: float, outcome: Outcome) -> None:
        due = [(trigger, kind) for trigger, kind in self._triggers if trigger + self._after <= now]
        self._triggers = [waiting for waiting in self._triggers if waiting not in due]
        for trigger, kind in due:
            assert self._tape
            first, end = max(trigger - self._before, self._tape.start), min(trigger + self._after, self._tape.end)
            if first < end:
                timing = self._plan.nominal, self._plan.sample_rate, first, trigger
                worst = max((code for code, until in self._clock_codes.items() if until > first), default=0)
                outcome.captures.append(Capture(self._member, kind, *timing, self._tape.cut(first, end), worst))
