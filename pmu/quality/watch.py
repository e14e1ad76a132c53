"""Power quality on the reporting path of a bank of PMUs. No I/O.

Dips, swells, interruptions and the one-cycle alarm cost two kernel calls a report, and are judged here, on the
samples up to the frame's time tag. The samples are also handed to the analyst, whose harmonics, tones and
unbalance come back when they are ready, and go out with the next frame.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmu.quality.alarm import CycleAlarm
from pmu.quality.events import Bit
from pmu.quality.halfcycles import HalfCycles
from pmu.quality.settings import Quality
from protocol.c37118.config import FLOAT_ANALOGS, AnalogChannel, DigitalWord, PmuConfig
from protocol.c37118.layout import Values
from protocol.c37118.status import CLOCK_FAILED, TRIGGER
from protocol.errors import InputError
from protocol.kernels import Doubles, Integers, Singles, aligned_zeros

ANALOGS = ("THD_VA", "THD_VB", "THD_VC", "UNBALANCE")
"""In percent."""
STALE = 3.0
"""Seconds after which the analyst's last word is withdrawn, rather than repeated."""
CHANNELS = ("VA", "VB", "VC", "IA", "IB", "IC")
_RMS_ANALOG = 1
_MAGNITUDE_LOW, _MAGNITUDE_HIGH, _DIGITAL = 1, 2, 7

Read = Callable[[Integers, Singles, int, int], None]
"""``read(rows, out, end, count)`` appends to ``out`` the ``count`` samples before sample number ``end``."""


class Member(NamedTuple):
    id: int
    station: str
    voltage: float
    """The source's rated one."""
    quality: Quality

    @property
    def declared(self) -> float:
        return self.quality.voltage or float(self.voltage)


class Plan(NamedTuple):
    members: Sequence[Member]
    nominal: int
    sample_rate: int


class Analysis(NamedTuple):
    """The analyst's latest, with a row per PMU."""

    end: int
    """The number of the sample after the last that it has seen."""
    analogs: Doubles
    bits: Integers
    rms_limits: Doubles
    """So that a strong tone, beating, does not show as a train of dips and swells."""


def _stat(bits: int) -> int:
    """The one-cycle alarm comes before anything is known, so it alone is no trigger."""
    if bits & (Bit.DIP | Bit.INTERRUPTION):
        return TRIGGER | _MAGNITUDE_LOW
    if bits & Bit.SWELL:
        return TRIGGER | _MAGNITUDE_HIGH
    return TRIGGER | _DIGITAL if bits & ~Bit.CYCLE_ALARM else 0


_STATS = np.array([_stat(bits) for bits in range(1 << len(Bit))], np.uint16)


class Watch:
    def __init__(self, plan: Plan, rate: int) -> None:
        for member in plan.members:
            if not member.declared > 0:
                raise InputError(f"PMU {member.id}: its source has no rated voltage, so give quality.voltage")
        self.plan = plan
        self.hand_over: Callable[[int, Singles], None] | None = None
        """Is given the number of the sample after the last, and the new samples. It must copy them, and not wait."""
        self.time_quality = CLOCK_FAILED
        """The clock code of the samples that are being handed over."""
        voltages, limits = [m.declared for m in plan.members], [m.quality.limits() for m in plan.members]
        self._half_cycles = HalfCycles(voltages, limits, 3, plan.sample_rate / plan.nominal)
        self._alarm = CycleAlarm(plan.nominal, plan.sample_rate)
        self._peaks, self._limits = math.sqrt(2) * np.array(voltages, float), np.array(limits, float)
        self._period = plan.sample_rate // rate
        self._cycles = -(-self._period // self._alarm.length)
        self._rows = np.arange(len(voltages))
        self._samples = aligned_zeros((len(voltages), len(CHANNELS), self._period + self._half_cycles.history))
        self._shared = len(CHANNELS) if any(member.quality.save for member in plan.members) else 3
        self._end = -self._period - 1
        unknown = np.full((len(voltages), len(ANALOGS)), math.nan)
        rms_limits = np.array([(limit.dip, limit.swell) for limit in limits], float)
        self._analysis = self._no_analysis = Analysis(0, unknown, np.zeros(len(voltages), np.int64), rms_limits)

    @staticmethod
    def describe(config: PmuConfig) -> PmuConfig:
        """The analogs are floats in any format, because CFG-2 has no agreed way to scale an integer one."""
        names = [str(bit.name) for bit in Bit]
        word = DigitalWord((*names, *[""] * (16 - len(names))), valid=(1 << len(names)) - 1)
        analogs = tuple(AnalogChannel(name, kind=_RMS_ANALOG) for name in ANALOGS)
        return replace(config, format=config.format | FLOAT_ANALOGS, analogs=analogs, digitals=(word,))

    def accept(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._half_cycles.set_limits(analysis.rms_limits)

    def mark(self, read: Read, tag: int, values: Values, time_quality: int = CLOCK_FAILED) -> None:
        """Add to a report's values all that has held at any time since the last report.

        Saved waveforms state ``time_quality``, the report's clock code. Without one, they claim no good time.
        """
        self.time_quality = time_quality
        count = self._period
        if tag + 1 - self._end != count:
            count = self._samples.shape[2]
            self._half_cycles.restart()
        self._end = tag + 1
        read(self._rows, self._samples, self._end, count)
        is_fresh = 0 <= self._end - self._analysis.end < STALE * self.plan.sample_rate
        if not is_fresh and self._analysis is not self._no_analysis:
            self.accept(self._no_analysis)
        alarms = self._alarm.check(self._samples, self._cycles, self._peaks, self._limits)
        bits = self._half_cycles.states(self._samples, count) | alarms.any((1, 2)) * int(Bit.CYCLE_ALARM)
        bits |= self._analysis.bits
        values.analogs[0], values.digitals[0] = self._analysis.analogs.ravel(), bits
        values.stat[0] |= _STATS[bits]
        if self.hand_over:
            self.hand_over(self._end, self._samples[:, : self._shared, -count:])
