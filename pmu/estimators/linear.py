"""Phasor methods that are one complex FIR filter: the DFTs and least error squares."""

import math

import numpy as np

from pmu.estimators.base import Estimator, Phasors, Setup, cis
from pmu.estimators.pairing import WithFrequency
from protocol.kernels import Doubles, vector_kernel


class Filter:
    """``taps`` give a peak phasor against a cosine that peaks on the oldest sample, as the literature has them."""

    def __init__(self, taps: Phasors, cycle: int) -> None:
        self.taps = taps
        self.length = len(taps)
        self._rows = np.array([taps.real, taps.imag]) / math.sqrt(2)
        # Off nominal, the angle is that of the instant at the filter's group delay, so the time tag goes there.
        weights = taps * np.exp(2j * np.pi * np.arange(self.length) / cycle)
        delay = (weights @ np.arange(self.length)[::-1] / weights.sum()).real
        self.lead = int(np.clip(math.floor(delay + 0.499), 0, self.length - 1))

    def phasors(self, windows: Doubles) -> Phasors:
        out = np.empty(len(windows), complex)
        _filter(windows, self._rows, out)
        return out


def paired(setup: Setup, taps: Phasors) -> Estimator:
    return WithFrequency(setup, Filter(taps, setup.cycle))


def dft_taps(cycle: int, length: int, harmonic: int = 1) -> Phasors:
    return cis(-2 * np.pi * harmonic * np.arange(length) / cycle) * (2 / length)


def dft(setup: Setup, cycles: float) -> Estimator:
    """A whole number of cycles nulls DC and every harmonic; half a cycle, only the odd harmonics."""
    return paired(setup, dft_taps(setup.cycle, round(cycles * setup.cycle)))


@vector_kernel
def _filter(windows: Doubles, taps: Doubles, out: Phasors) -> None:
    for row in range(len(windows)):
        real = imag = 0.0
        for k in range(taps.shape[1]):
            real += windows[row, k] * taps[0, k]
            imag += windows[row, k] * taps[1, k]
        out[row] = complex(real, imag)
