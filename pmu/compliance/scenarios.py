"""The authors' own test signals: A and B are Vianello's, C is after Silva, D and E Zukovski's.

They are stated for 60 Hz. At 50 Hz every frequency and time is scaled, so the samples are the same.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmu.estimators.base import Phasors, cis
from protocol.kernels import Doubles

Waves = Callable[[Doubles, float], Doubles]
"""Rows of samples at some times, in cycles, for a DC term with some time constant."""


class Scenario(NamedTuple):
    summary: str
    waves: Waves
    peak: complex
    """The first row's phasor, until the event."""
    cycles: int
    """The published length, over which errors are averaged."""
    cycle: int
    """The published samples per cycle."""
    estimators: str
    tau: float | None = None
    """Of the decaying DC, in cycles, where it can be chosen."""
    event: int = 0
    """In cycles. An event at 0 is the signal's start, after silence."""
    unscored: int = 0
    """Cycles after the event in which no estimator is scored, however short its window."""
    shift: float = 0.0
    """The event's change of frequency, per unit."""
    base: float = 1.0
    """The peak that is 1 pu."""

    def truth(self, time: Doubles) -> tuple[Phasors, Doubles]:
        """The RMS phasor and the frequency per unit, at times in cycles."""
        turned = cis(2 * np.pi * self.shift * np.maximum(time - self.event, 0))
        return turned * (self.peak / math.sqrt(2)), np.where(time >= self.event, 1 + self.shift, 1.0)


def _cos(turns: Doubles, angle: float = 0) -> Doubles:
    return np.cos(2 * np.pi * turns + angle)


def _a(time: Doubles, tau: float) -> Doubles:
    harmonics = (1, 1, 0.3), (3, 0.75, 1.1), (5, 0.5, 2.0), (7, 0.25, 4.0)
    return np.array([10 * np.exp(-time / tau) + sum(peak * _cos(k * time, angle) for k, peak, angle in harmonics)])


def _b(time: Doubles, tau: float) -> Doubles:
    tones = 3 * np.exp(-time / 1.8) * _cos(time / 2, np.pi / 4) + 3 * np.exp(-time / 3) * _cos(time / 3, np.pi / 6)
    harmonics = sum(peak * _cos(k * time) for k, peak in enumerate((0.75, 0.5, 0.35, 0.25, 0.15, 0.1), 2))
    return np.array([10 * _cos(time, np.pi / 3) + tones + 10 * np.exp(-time / tau) + harmonics])


def _c(time: Doubles, tau: float) -> Doubles:
    return np.array([np.exp(-time / tau) - _cos(time)])


_PEAK = 127 * math.sqrt(2)


def _d(time: Doubles, tau: float) -> Doubles:
    return _PEAK * _cos(time - np.arange(3)[:, None] / 3)


def _e(time: Doubles, tau: float) -> Doubles:
    return _d(time + 0.05 * np.maximum(time - 2, 0), tau)


SCENARIOS = {
    "A": Scenario(
        "1 pu with odd harmonics, under 10 pu of decaying DC",
        _a,
        complex(cis(0.3)),
        8,
        64,
        "dft-half dft mimic vianello vianello-closed vianello-full",
        tau=2,
    ),
    "B": Scenario(
        "10 pu with two damped sub-synchronous tones, decaying DC and harmonics",
        _b,
        complex(10 * cis(np.pi / 3)),
        7,
        64,
        "dft dft-two les prony-known esprit neural neural-linear",
        tau=3,
        unscored=2,
    ),
    "C": Scenario(
        "a fully offset fault current",
        _c,
        -1,
        8,
        16,
        "dft-half dft F1 F2 mimic mimic:filter=f1 mimic:filter=f2",
        tau=1.7,
    ),
    "D": Scenario(
        "three balanced phases of 127 V, switched on", _d, _PEAK, 4, 64, "P dft kalman kalman-pll", base=_PEAK
    ),
    "E": Scenario(
        "three balanced phases of 127 V, with a step of 5 % in frequency",
        _e,
        _PEAK,
        4,
        64,
        "P dft-recursive kalman kalman-pll eckf q-pll lms",
        event=2,
        shift=0.05,
        base=_PEAK,
    ),
}
