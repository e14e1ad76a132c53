"""Phasor methods that are one complex FIR filter: the DFTs, least error squares, the wavelet and mimic filters.

Taps are written as the literature has them: they give a peak phasor, against a cosine that peaks on the
oldest sample.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmu.estimators.base import Estimator, Phasors, Setup, cis
from pmu.estimators.pairing import WithFrequency
from pmu.estimators.wavelet import design_taps, preset_taps
from protocol.errors import InputError
from protocol.kernels import Doubles, vector_kernel


class Dot:
    """The product of each row of samples with complex taps."""

    def __init__(self, taps: Phasors) -> None:
        self._rows = np.array([taps.real, taps.imag])

    def __call__(self, windows: Doubles) -> Phasors:
        if windows.shape[1] < self._rows.shape[1]:
            raise ValueError(f"expected rows of {self._rows.shape[1]} samples or more, not {windows.shape[1]}")
        out = np.empty(len(windows), complex)
        _dot(np.ascontiguousarray(windows), self._rows, out)
        return out


class Filter:
    def __init__(self, taps: Phasors, cycle: int) -> None:
        self.taps = taps
        self.length = len(taps)
        self.phasors = Dot(taps / math.sqrt(2))
        # Off nominal, the angle is that of the instant at the filter's group delay, so the time tag goes there.
        weights = taps * cis(2 * np.pi * np.arange(self.length) / cycle)
        delay = (weights @ np.arange(self.length)[::-1] / weights.sum()).real
        self.lead = int(np.clip(math.floor(delay + 0.499), 0, self.length - 1))


def paired(setup: Setup, taps: Phasors) -> Estimator:
    return WithFrequency(setup, Filter(taps, setup.cycle))


def dft_taps(cycle: int, length: int, harmonic: int = 1) -> Phasors:
    return cis(-2 * np.pi * harmonic * np.arange(length) / cycle) * (2 / length)


def les_taps(cycle: int, length: int, harmonics: Sequence[int], *, offset: bool) -> Phasors:
    """A row for each harmonic of a least-squares fit. ``offset`` adds a straight line, for decaying DC."""
    n = np.arange(length)
    angles = 2 * np.pi * np.outer(n, harmonics) / cycle
    model = np.column_stack([np.cos(angles), np.sin(angles), *([np.ones(length), n / length] if offset else [])])
    if 2 * max(harmonics) >= cycle:
        raise InputError(f"harmonic {max(harmonics)} needs more than {cycle} samples per cycle")
    if model.shape[1] > length:
        raise InputError(f"{length} samples cannot fit {model.shape[1]} unknowns; ask for fewer harmonics")
    inverse, count = np.linalg.pinv(model), len(harmonics)
    taps: Phasors = inverse[:count] - 1j * inverse[count : 2 * count]
    return taps


def dft(setup: Setup, cycles: float) -> Estimator:
    """A whole number of cycles nulls DC and every harmonic; half a cycle, only the odd harmonics."""
    return paired(setup, dft_taps(setup.cycle, round(cycles * setup.cycle)))


def les(setup: Setup, cycles: float = 2, harmonics: int | None = None, odd: bool = False) -> Estimator:
    orders = range(1, (harmonics or min(7, setup.cycle // 2 - 1)) + 1, 2 if odd else 1)
    return paired(setup, les_taps(setup.cycle, round(cycles * setup.cycle), orders, offset=True)[0])


def wavelet(setup: Setup, **options: Any) -> Estimator:
    return paired(setup, design_taps(setup.cycle, **options))


def wavelet_preset(setup: Setup, name: str) -> Estimator:
    return paired(setup, preset_taps(name, setup.cycle))


def mimic(setup: Setup, tau: float = 1, exact: bool = False, filter: str = "dft") -> Estimator:
    """A first difference that cancels DC with a time constant of ``tau`` cycles (Benmouyal 1995), then a filter.

    Benmouyal's weight is the first-order approximation of the decay over one sample, and leaves a little DC.
    """
    cycle, samples = setup.cycle, tau * setup.cycle
    decay = math.exp(-1 / samples) if exact else samples / (1 + samples)
    lengths = {"dft": cycle, "dft-half": cycle // 2}
    taps = dft_taps(cycle, lengths[filter]) if filter in lengths else preset_taps(filter, cycle)
    return paired(setup, np.convolve(taps, [-decay, 1]) / (cis(2 * np.pi / cycle) - decay))


@vector_kernel
def _dot(windows: Doubles, taps: Doubles, out: Phasors) -> None:
    for row in range(len(windows)):
        real = imag = 0.0
        for k in range(taps.shape[1]):
            real += windows[row, k] * taps[0, k]
            imag += windows[row, k] * taps[1, k]
        out[row] = complex(real, imag)
