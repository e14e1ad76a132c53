"""The one-cycle alarm: a quick sign that something is wrong, which does not say what.

A constant and orders 1 to 10 of the nominal frequency are fitted to one cycle. The alarm is raised if the
fundamental is outside the dip and swell limits, or the rest is above the limit for harmonics. Both limits are
widened by what the noise, known from the fit's residual, could explain.
"""

import math

import numpy as np

from pmu.quality.events import Limits
from protocol.kernels import Doubles, Flags, Singles, vector_kernel

_ORDERS = 10


class CycleAlarm:
    def __init__(self, nominal: int, sample_rate: float) -> None:
        self.length = round(sample_rate / nominal)
        orders = np.arange(1, min(_ORDERS, (self.length - 3) // 2) + 1)
        angles = 2 * np.pi * nominal / sample_rate * np.outer(np.arange(self.length), orders)
        waves = np.stack([np.cos(angles), np.sin(angles)], 2).reshape(self.length, -1)
        # An orthonormal basis gives the residual with no second pass, and the triangle turns it back into peaks.
        basis, triangle = np.linalg.qr(np.column_stack([waves, np.full(self.length, math.sqrt(0.5))]))
        self._basis, self._peaks = np.ascontiguousarray(basis.T), np.ascontiguousarray(np.linalg.inv(triangle))
        self._scratch = np.zeros(len(triangle))

    def check(self, samples: Singles, cycles: int, peaks: Doubles, limits: Doubles) -> Flags:
        """Judge the last ``cycles`` cycles of the first channels of each circuit. Missing samples raise no alarm.

        ``samples`` is shaped (circuits, channels, samples). Each circuit has a declared peak, and a row of
        ``Limits``. The result is shaped (circuits, up to three channels, cycles).
        """
        if cycles * self.length > samples.shape[2] or not len(samples) == len(peaks) == len(limits):
            raise ValueError(f"cannot judge {cycles} cycles of {len(peaks)} circuits in the shape {samples.shape}")
        out = np.zeros((len(samples), min(samples.shape[1], 3), cycles), bool)
        _check(samples, self._basis, self._peaks, peaks, limits, self._scratch, out)
        return out


_DIP, _SWELL, _HARMONICS = map(Limits._fields.index, ("dip", "swell", "harmonics"))


@vector_kernel
def _check(
    samples: Singles, basis: Doubles, to_peaks: Doubles, peaks: Doubles, limits: Doubles, parts: Doubles, out: Flags
) -> None:
    terms, length = basis.shape
    for circuit in range(out.shape[0]):
        for channel in range(out.shape[1]):
            for cycle in range(out.shape[2]):
                window = samples[circuit, channel, samples.shape[2] - (out.shape[2] - cycle) * length :]
                residual = fundamental = rest = 0.0
                for n in range(length):
                    residual += np.float64(window[n]) * window[n]
                for term in range(terms):
                    total = 0.0
                    for n in range(length):
                        total += basis[term, n] * window[n]
                    parts[term] = total
                    residual -= total * total
                for term in range(terms):
                    total = 0.0
                    for other in range(terms):
                        total += to_peaks[term, other] * parts[other]
                    if term < 2:
                        fundamental += total * total
                    else:
                        rest += total * total
                square = peaks[circuit] * peaks[circuit]
                variance = 2 * abs(residual) / (length - terms) / length / square  # of each fitted peak
                level, doubt = math.sqrt(fundamental / square), 3 * math.sqrt(variance)
                out[circuit, channel, cycle] = (
                    level < limits[circuit, _DIP] - doubt
                    or level > limits[circuit, _SWELL] + doubt
                    or rest / square
                    > limits[circuit, _HARMONICS] * limits[circuit, _HARMONICS] + 2 * (terms - 1) * variance
                )
