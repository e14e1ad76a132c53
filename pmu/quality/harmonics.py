"""Harmonic and inter-harmonic groups, THD and unbalance, after the definitions of IEC 61000-4-7.

The transform is rectangular and spans a whole number of the supply's actual cycles: 10 at 50 Hz, 12 at 60 Hz.
To that end the window is resampled with a windowed sinc. A spline would weaken the high orders.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len, rfft

from pmu.quality.events import FREQUENCY_RANGE
from protocol.kernels import Doubles, Singles, vector_kernel

WINDOW = 0.2
"""Seconds, at the nominal frequency."""
THD_ORDERS = 40
MAX_ORDER = 50
MIN_CYCLES_FOR_FREQUENCY = 4
MARGIN = 32
"""The samples that resampling needs on either side of a window."""
_PHASES = 1024
_FLAT = 0.46  # of the sample rate
_TURN = np.exp(2j * np.pi / 3)
_SEQUENCES = np.array([[1, 1, 1], [1, _TURN, _TURN**2], [1, _TURN**2, _TURN]]) / 3


class Spectrum(NamedTuple):
    """Every result is an RMS with a row per channel. Column h is order h, or what lies between h and h + 1."""

    frequency: float
    cycles: int
    bins: NDArray[np.complex128]
    """RMS phasors, ``cycles`` to an order, ending just short of a whole order."""

    @property
    def orders(self) -> int:
        return int(self.bins.shape[1] // self.cycles - 1)

    def subgroups(self) -> Doubles:
        """Each harmonic with the bin on either side."""
        return self._gathered(self._adjacent, [1] * (1 + 2 * self._adjacent))

    def groups(self) -> Doubles:
        """Each harmonic with all the bins that are nearest to it. A bin half-way is shared."""
        reach = self.cycles // 2
        return self._gathered(reach, [0.5 if 2 * abs(k) == self.cycles else 1 for k in range(-reach, reach + 1)])

    def interharmonic_groups(self) -> Doubles:
        return self._gathered(0, [0] + [1] * (self.cycles - 1))

    def interharmonic_subgroups(self) -> Doubles:
        """The centred ones: without the bins that a harmonic's subgroup takes."""
        return self._gathered(0, [0, 0] + [1] * (self.cycles - 3))

    def unbalance(self, skews: Doubles) -> tuple[float, float]:
        """Negative and zero sequence over positive, for three phases. Phases wired A, C, B give the same."""
        phasors = self.bins[:, self.cycles] * np.exp(-2j * np.pi * self.frequency * skews)
        zero, *rotating = abs(_SEQUENCES @ phasors)
        return (min(rotating) / max(rotating), zero / max(rotating)) if max(rotating) > 0 else (math.nan, math.nan)

    @property
    def _adjacent(self) -> int:
        return int(self.cycles >= 3)

    def _gathered(self, before: int, weights: Sequence[float]) -> Doubles:
        index = self.cycles * np.arange(self.orders + 1)[:, None] + np.arange(len(weights)) - before
        powers = self.bins.real**2 + self.bins.imag**2
        return np.asarray(np.sqrt((powers[:, np.clip(index, 0, powers.shape[1] - 1)] * (index >= 0)) @ weights))


@lru_cache(8)
def hann(size: int) -> Doubles:
    return np.asarray(0.5 - 0.5 * np.cos(2 * np.pi * np.arange(size) / size))


def highest_order(nominal: int, sample_rate: float) -> int:
    return min(int(_FLAT * sample_rate / nominal), MAX_ORDER)


def fundamental_frequency(samples: Singles, nominal: int, sample_rate: float, least: float) -> float | None:
    """Of all the channels together, from the Hann spectrum's three bins at its peak. None under an RMS of ``least``."""
    size = samples.shape[1]
    cycles = size * nominal / sample_rate
    low, high = round(cycles * (1 - FREQUENCY_RANGE)), round(cycles * (1 + FREQUENCY_RANGE))
    if cycles < MIN_CYCLES_FOR_FREQUENCY - 0.1:
        return None
    bins = rfft(samples * hann(size))[:, : high + 2]
    levels = np.linalg.norm(bins[np.isfinite(bins[:, 0])], axis=0) * math.sqrt(8) / size
    peak = low + int(levels[low : high + 1].argmax())
    below, at, above = levels[peak - 1 : peak + 2]
    if not at > least:
        return None
    frequency = (peak + 2 * (above - below) / (below + 2 * at + above)) * sample_rate / size
    return float(np.clip(frequency, nominal * (1 - FREQUENCY_RANGE), nominal * (1 + FREQUENCY_RANGE)))


def spectrum(
    samples: Singles, start: float, cycles: int, frequency: float, sample_rate: float, orders: int
) -> Spectrum:
    """Of the ``cycles`` that begin at sample ``start``, which need not be whole."""
    period = sample_rate / frequency
    length = cycles * period
    first, last = math.floor(start) - MARGIN, math.ceil(start + length) + MARGIN + 1
    if first < 0 or last > samples.shape[1]:
        stretch = _continued(samples, first, last, period)
    else:
        stretch = np.ascontiguousarray(samples[:, first:last])
    even = np.empty((len(samples), next_fast_len(math.ceil(length), real=True)))
    _resample(stretch, start - first, length / even.shape[1], _sinc_table(), even)
    bins = np.zeros((len(samples), cycles * (orders + 1)), complex)
    found = rfft(even)[:, : min(bins.shape[1], math.ceil(length / 2))] * (math.sqrt(2) / even.shape[1])
    bins[:, : found.shape[1]] = found
    bins[:, 0] /= math.sqrt(2)
    return Spectrum(frequency, cycles, bins)


def _continued(samples: Singles, first: int, last: int, period: float) -> Singles:
    """Past the ends of a record, its first and last cycles repeat."""
    size, places = samples.shape[1], np.arange(first, last, dtype=float)
    places += period * (np.ceil(np.maximum(-places, 0) / period) - np.ceil(np.maximum(places - size + 1, 0) / period))
    places = np.clip(places, 0, size - 1)
    below = places.astype(int)
    lower, upper = samples[:, below], samples[:, np.minimum(below + 1, size - 1)]
    return np.ascontiguousarray(lower + (upper - lower) * (places - below), np.float32)


@cache
def _sinc_table() -> Singles:
    distances = np.arange(1 - MARGIN, MARGIN + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    taps = np.sinc(distances) * np.i0(7.5 * np.sqrt(1 - (distances / MARGIN) ** 2))
    return np.asarray(taps / taps.sum(1, keepdims=True), np.float32)


@vector_kernel
def _resample(samples: Singles, start: float, step: float, table: Singles, out: Doubles) -> None:
    for channel in range(len(out)):
        for k in range(out.shape[1]):
            place = start + k * step
            whole = int(place)
            taps, near = table[int((place - whole) * _PHASES + 0.5)], samples[channel, whole + 1 - MARGIN :]
            total = np.float32(0)
            for n in range(2 * MARGIN):
                total += taps[n] * near[n]
            out[channel, k] = total
