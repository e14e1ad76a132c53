"""The low-pass windows of the P and M class filters.

Each is ``h(t) = sum of a[m] cos(2 pi m t / T)`` over ``|t| <= T / 2``, with T a whole number of
cycles so that its nulls fall on the harmonics. The coefficients are minimax designs against the
limits of IEC/IEEE 60255-118-1. Unlike the standard's own example filters they also reject the
image near twice the nominal frequency, which cancels by itself only in a balanced set.
"""

import math
from dataclasses import dataclass

import numpy as np

from protocol.kernels import Doubles


@dataclass(frozen=True)
class Window:
    service_class: str
    cycles: int
    coefficients: tuple[float, ...]

    def sampled(self, nominal: int, sample_rate: int) -> tuple[Doubles, Doubles]:
        """The times of the taps, and a row each of h, -h' and h'', scaled so that h sums to 1."""
        half = self.cycles * sample_rate // (2 * nominal)
        time = np.arange(-half, half + 1) / sample_rate
        speed = 2 * np.pi * np.arange(len(self.coefficients)) * nominal / self.cycles
        angle, a = np.outer(speed, time), np.array(self.coefficients)
        rows = np.array([a @ np.cos(angle), (a * speed) @ np.sin(angle), -(a * speed**2) @ np.cos(angle)])
        rows[:, [0, -1]] /= 2
        return time, rows / rows[0].sum()


def p_class() -> Window:
    return Window("P", 3, (1, 1.4261094, 0.4488271, 0, -0.0246243, -0.0019067))


def m_class(nominal: int, rate: int) -> Window:
    """Its stop band starts at half the reporting rate, so a slower rate needs a longer window."""
    if rate >= nominal:
        return Window("M", 9, (1, 1.9623241, 1.3915525, 0.4685457, 0.0387982, -0.0005191))
    # Ten reporting periods of a flat-topped design. The standard asks no filtering below 10 frames/s.
    cycles = math.ceil(10 * nominal / max(rate, 10))
    return Window("M", cycles, (1, 2.007101, 1.9235111, 1.2628856, 0.3483616, 0.0053791, 0.0034929))
