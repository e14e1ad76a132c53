"""The low-pass windows of the P and M class filters.

Unlike the standard's own example filters they reject the image near twice the nominal frequency, which
cancels by itself only in a balanced set.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pmu.estimators.numbers import stored
from protocol.kernels import Doubles

WINDOWS_VERSION = 1


class FilterWindow(Protocol):
    def sampled(self, nominal: int, sample_rate: int) -> tuple[Doubles, Doubles]:
        """The times of the taps, and a row of taps each for the phasor and its first and second derivatives."""


@dataclass(frozen=True)
class Cosines:
    """``h(t) = sum of a[m] cos(2 pi m t / T)`` over ``|t| <= T / 2``, from ``design/filters.py``.

    T is a whole number of cycles, so that its nulls fall on the harmonics.
    """

    cycles: int
    coefficients: tuple[float, ...]

    def sampled(self, nominal: int, sample_rate: int) -> tuple[Doubles, Doubles]:
        time, rows = self.unscaled(nominal, sample_rate)
        return time, rows / rows[0].sum()

    def unscaled(self, nominal: int, sample_rate: int) -> tuple[Doubles, Doubles]:
        """The rows are h, -h' and h''."""
        half = self.cycles * sample_rate // (2 * nominal)
        time = np.arange(-half, half + 1) / sample_rate
        speed = 2 * np.pi * np.arange(len(self.coefficients)) * nominal / self.cycles
        angle, a = np.outer(speed, time), np.array(self.coefficients)
        rows = np.array([a @ np.cos(angle), (a * speed) @ np.sin(angle), -(a * speed**2) @ np.cos(angle)])
        rows[:, [0, -1]] /= 2
        return time, rows


class Brief:
    """1.8 cycles, for P class at twice the nominal rate, where a report is due one cycle after its time tag.

    No window so short has derivatives that reject both the harmonics and the image, so each row is a filter of
    its own. It is a one-cycle mean, which nulls the harmonics, after the shaping filter of least noise that has
    the right moments and two more zeros in the image's band.
    """

    def sampled(self, nominal: int, sample_rate: int) -> tuple[Doubles, Doubles]:
        cycle = sample_rate // nominal
        half, mean = 13 * cycle // 32, np.convolve(np.ones(cycle), [0.5, 0.5]) / cycle
        taps = np.arange(-half, half + 1)
        noise, t = np.convolve(mean, mean)[cycle + np.subtract.outer(taps, taps)], taps / cycle
        # With the mean's own zero between them, these are Chebyshev's points for the class's range of 2 Hz.
        angles = 2 * np.pi * np.outer(2 + np.array([-1, 1]) * math.sqrt(3) / nominal, t)

        def shaped(moments: dict[int, float], zeros: Doubles) -> Doubles:
            conditions, values = np.vstack([*(t**power for power in moments), zeros]), [*moments.values(), 0, 0]
            directions = np.linalg.solve(noise, conditions.T)
            return np.array(directions @ np.linalg.solve(conditions @ directions, values))

        slope = shaped({1: 1}, np.sin(angles))
        # With the same droop as the slope's, the ratio of the two is the frequency up to the fifth order.
        level = shaped({0: 1, 2: float(slope @ t**3) / 3}, np.cos(angles))
        bend = shaped({0: 0, 2: 2}, np.cos(angles))
        rows = np.array([np.convolve(row, mean) * nominal**n for n, row in enumerate((level, slope, bend))])
        return (np.arange(rows.shape[1]) - rows.shape[1] // 2) / sample_rate, rows


def p_class(nominal: int, rate: int) -> FilterWindow:
    """The usual window, unless half of it would take two reporting periods."""
    usual = _cosines(stored("windows.json", WINDOWS_VERSION)["P"])
    return usual if usual.cycles / (2 * nominal) < 2 / rate else Brief()


def m_class(nominal: int, rate: int) -> FilterWindow:
    """Its stop band starts at half the reporting rate, so a slower rate needs a longer window.

    A rate with no design of its own gets the next narrower one. The standard asks no filtering below 10 reports/s.
    """

    def fit(design: dict[str, Any]) -> tuple[float, bool]:
        spare = max(rate, 10) / nominal - design["rate"] / design["nominal"]
        return spare if spare >= 0 else math.inf, design["nominal"] != nominal

    return _cosines(min(stored("windows.json", WINDOWS_VERSION)["M"], key=fit))


def _cosines(design: dict[str, Any]) -> Cosines:
    return Cosines(design["cycles"], tuple(design["coefficients"]))
