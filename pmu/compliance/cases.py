"""The standard's test signals, and what a perfect PMU would report of each."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmu import standard
from pmu.estimators.base import Phasors, cis
from pmu.sources.scenario import turns_at
from pmu.standard import Limits
from protocol.kernels import Doubles

STEADY_SECONDS = 5.0
_RUN = 256  # A tone is the product of a run this long and one value for each run, which spares most of the cosines.


@dataclass(frozen=True)
class Case:
    """A balanced signal, per unit, that is judged from ``start`` to ``end``. Times count from a whole second.

    A ramp or a step begins at the time ``at``. Other parts of the signal are timed from 1970, as a virtual PMU's are.
    """

    test: str
    series: str
    """Its curve in the test's plot."""
    x: float
    """Its place on that curve."""
    frequency: float
    start: float = 0.0
    end: float = STEADY_SECONDS
    voltage: float = 1.0
    current: float | None = None
    """None where only the voltages are needed."""
    degrees: float = 0.0
    harmonic: int = 0
    tone: float = 0.0
    level: float = 0.0
    level_degrees: float = 0.0
    """The size and the angle of the harmonic or the tone."""
    swing: float = 0.0
    kx: float = 0.0
    ka: float = 0.0
    at: float = 0.0
    rocof: float = 0.0
    duration: float = 0.0
    step: float = 0.0
    step_degrees: float = 0.0

    def truth(self, time: Doubles, nominal: int, epoch: int = 0) -> tuple[Phasors, Doubles, Doubles]:
        """Phase A's phasor per unit of its steady size, the frequency and ROCOF. ``epoch`` is the Unix second of 0."""
        size, angle = self._envelope(time, epoch)
        turns = turns_at(self.frequency, epoch) + (self.frequency - nominal) * time
        swing, ramped = self._swing_angle(time, epoch) - np.pi, np.clip(time - self.at, 0, self.duration)
        frequency = self.frequency + self.rocof * ramped - self.ka * self.swing * np.sin(swing)
        rocof: Any = self.rocof * ((ramped > 0) & (ramped < self.duration))
        rocof = rocof - 2 * np.pi * self.ka * self.swing**2 * np.cos(swing)
        return size * cis(angle + 2 * np.pi * turns), frequency, rocof

    def samples(self, first: int, count: int, sample_rate: int, phases: int) -> Doubles:
        """The voltages, then any currents, with the time 0 at sample 0."""
        changing = self.swing or self.rocof or self.step or self.step_degrees
        size, angle = self._envelope((first + np.arange(count if changing else 1)) / sample_rate, 0)
        lags = -2 * np.pi / 3 * np.arange(phases)
        waves = _waves(_tone(self.frequency, first, count, sample_rate) * (size * cis(angle)), cis(lags))
        if self.level:
            tone = _tone(self.tone or self.harmonic * self.frequency, first, count, sample_rate)
            waves += _waves(tone, self.level * cis((self.harmonic or 1) * lags + math.radians(self.level_degrees)))
        return waves * self.voltage if self.current is None else np.vstack([waves * self.voltage, waves * self.current])

    def _swing_angle(self, time: Doubles, epoch: int) -> Doubles:
        return 2 * np.pi * (turns_at(self.swing, epoch) + self.swing * time)

    def _envelope(self, time: Doubles, epoch: int) -> tuple[Any, Any]:
        size: Any = 1.0
        angle: Any = math.radians(self.degrees)
        if self.swing:
            wave = np.cos(self._swing_angle(time, epoch))
            size, angle = size + self.kx * wave, angle - self.ka * wave
        if self.rocof:
            ramped = np.clip(time - self.at, 0, self.duration)
            angle = angle + np.pi * self.rocof * ramped * (2 * (time - self.at) - ramped)
        if self.step or self.step_degrees:
            after = time >= self.at - 1e-9
            size, angle = size + self.step * after, angle + math.radians(self.step_degrees) * after
        return size, angle


def _tone(frequency: float, first: int, count: int, sample_rate: int) -> Phasors:
    speed = 2 * np.pi * frequency / sample_rate
    return np.outer(cis(speed * np.arange(first, first + count, _RUN)), cis(speed * np.arange(_RUN))).ravel()[:count]


def _waves(vector: Phasors, phasors: Phasors) -> Doubles:
    weights = math.sqrt(2) * np.column_stack([phasors.real, -phasors.imag])
    return np.asarray(weights @ vector.view(np.float64).reshape(-1, 2).T)


def highest_harmonic(nominal: int, sample_rate: int) -> int:
    return min(standard.HIGHEST_HARMONIC, (sample_rate - 1) // (2 * nominal))


def cases(limits: Limits, sample_rate: int) -> list[Case]:
    found = _steady(limits, sample_rate)
    if limits.out_of_band:
        found += _out_of_band(limits)
    return [*found, *_modulation(limits), *_ramps(limits), *_steps(limits)] if limits.dynamic else found


def _spaced(low: float, high: float, step: float) -> list[float]:
    """Both ends included."""
    return sorted({round(float(value), 6) for value in (*np.arange(low, high, step), high)})


def _steady(limits: Limits, sample_rate: int) -> list[Case]:
    nominal, reach = limits.nominal, limits.frequency_range
    found = [Case("frequency", "", at, at) for at in _spaced(nominal - reach, nominal + reach, 0.1)]
    for size in _spaced(limits.least_voltage, 1.2, 0.1):
        found.append(Case("magnitude", "voltage", 100 * size, nominal, voltage=size, current=1))
    found += [Case("magnitude", "current", 100 * size, nominal, current=size) for size in _spaced(0.1, 2, 0.1)]
    found += [Case("angle", "", at, nominal, degrees=at) for at in _spaced(-180, 180, 30)]
    # Every report meets a harmonic at the same angle. One angle would hide its FE, and the other its RFE.
    return found + [
        Case("harmonics", "", order, nominal, harmonic=order, level=limits.harmonic_level, level_degrees=degrees)
        for order in range(2, highest_harmonic(nominal, sample_rate) + 1)
        for degrees in (0, 90)
    ]


def _out_of_band(limits: Limits) -> list[Case]:
    """The tones are closest together at the edge of the band, where a filter is weakest."""
    nominal, rate = limits.nominal, limits.rate
    distances = rate / 2 + rate / 30 * np.concatenate([np.arange(30), 30 * 1.15 ** np.arange(15)])
    tones = {round(float(tone), 6) for tone in (*(nominal - distances), *(nominal + distances), 10, 2 * nominal)}
    return [
        Case("out-of-band", f"at {frequency:g} Hz", tone, frequency, tone=tone, level=standard.TONE_LEVEL)
        for frequency in (nominal - rate / 20, nominal, nominal + rate / 20)
        for tone in sorted(tones)
        if 10 <= tone <= 2 * nominal and abs(tone - nominal) >= rate / 2
    ]


def _modulation(limits: Limits) -> list[Case]:
    depth = standard.MODULATION_DEPTH
    return [
        Case(test, "", swing, limits.nominal, end=max(STEADY_SECONDS, 2 / swing), swing=swing, kx=kx, ka=ka)
        for test, kx, ka in (("amplitude-modulation", depth, 0), ("phase-modulation", 0, depth))
        for swing in _spaced(0.1, limits.modulation_range, 0.2)
    ]


def _ramps(limits: Limits) -> list[Case]:
    reach, left_out = limits.ramp_range, limits.ramp_exclusion
    duration = 2 * reach / standard.RAMP_RATE
    return [
        Case(
            "ramp",
            f"{rocof:+g} Hz/s",
            0,
            limits.nominal - math.copysign(reach, rocof),
            left_out,
            duration - left_out,
            rocof=rocof,
            duration=duration,
        )
        for rocof in (standard.RAMP_RATE, -standard.RAMP_RATE)
    ]


def _steps(limits: Limits) -> list[Case]:
    """Equivalent-time sampling: each repeat moves the step by a part of the reporting period.

    The standard's ten repeats are too few for P class at a low rate, where they would be half a cycle apart.
    """
    repeats = max(10, math.ceil(20 / (limits.response_times[0] * limits.rate)))
    watched = max(1.5 * limits.response_times[2], 0.5)
    first = math.ceil(watched)
    kinds = [
        ("magnitude-step", f"{100 * size:+g} %", size, 0.0) for size in np.array([1, -1]) * standard.STEP_MAGNITUDE
    ]
    kinds += [("angle-step", f"{size:+g}°", 0.0, size) for size in (standard.STEP_DEGREES, -standard.STEP_DEGREES)]
    return [
        Case(test, series, 0, limits.nominal, at - watched, at + watched, at=at, step=size, step_degrees=degrees)
        for test, series, size, degrees in kinds
        for at in (first + np.arange(repeats) / (repeats * limits.rate)).tolist()
    ]
