"""Phasor, frequency and ROCOF from one window of samples, with no state between reports.

The samples are demodulated at the nominal frequency and filtered with a window h and its
derivatives, which gives the phasor X0 and its time derivatives X1 and X2. With u = X1 / X0, the
frequency is off nominal by Im(u) / 2 pi, and ROCOF is Im(X2 / X0 - u^2) / 2 pi. The carrier is
part of the taps, so all of that is a few real dot products. Each row of taps is even or odd about
the centre, so samples are added or subtracted in mirrored pairs first, which halves the products.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmu.estimators.windows import Window
from protocol.kernels import Doubles, Flags, Singles, aligned_zeros, inline, vector_kernel

_LANES = 32  # Zero taps pad the window to a multiple of this, so that the vector loop has no remainder.
_GAIN_POINTS = 1024
_LEAST_GAIN = 0.5
_LEAST_SHARE = 0.05
"""Of the voltage's power, what the fundamental must hold for its frequency to mean anything."""


class Estimates(NamedTuple):
    """A row per PMU."""

    phasors: NDArray[np.complex128]
    """RMS, against a cosine at the nominal frequency that peaks on the UTC second."""
    frequency: Doubles
    """NaN when there is no voltage to measure."""
    rocof: Doubles
    in_range: Flags
    """False when the voltage is there, but not within the filter's pass band."""

    @classmethod
    def empty(cls, pmus: int, channels: int) -> "Estimates":
        return cls(np.zeros((pmus, channels), complex), np.zeros(pmus), np.zeros(pmus), np.zeros(pmus, bool))


class _Filter(NamedTuple):
    taps: Singles
    """The first half of the real and imaginary taps of X0, X1 and X2."""
    corrections: Doubles
    """One over the window's gain, at even steps of frequency offset."""
    offset_step: float
    nominal: int
    centre: int
    cycle: int


class FirEstimator:
    def __init__(self, window: Window, nominal: int, sample_rate: int) -> None:
        time, rows = window.sampled(nominal, sample_rate)
        self.service_class = window.service_class
        self.lead = len(time) // 2
        """Samples in the window after its time tag."""
        self.length = -(-len(time) // _LANES) * _LANES

        modulated = math.sqrt(2) * rows * np.exp(-2j * np.pi * nominal * time)
        self.taps = aligned_zeros((6, self.length))
        self.taps[0::2, -len(time) :], self.taps[1::2, -len(time) :] = modulated.real, modulated.imag

        halves = aligned_zeros((6, self.length // 2))
        halves[:, : self.lead + 1] = self.taps[:, -len(time) :][:, : self.lead + 1]
        halves[:, self.lead] /= 2  # The centre is its own mirror.

        offsets = np.linspace(0, min(nominal / 4, 4 * nominal / window.cycles), _GAIN_POINTS)
        gains = np.array([rows[0] @ np.cos(2 * np.pi * offset * time) for offset in offsets])
        corrections = 1 / gains[np.minimum.accumulate(gains) >= _LEAST_GAIN]
        centre = self.length - 1 - self.lead
        # numba recognises a plain tuple four times faster than a named one, which matters for a small bank.
        self._filter = tuple(_Filter(halves, corrections, float(offsets[1]), nominal, centre, sample_rate // nominal))

    def estimate(self, windows: Singles, tag: int, floors: Doubles, out: Estimates) -> None:
        """Estimate at sample number ``tag``, counted from a UTC second.

        ``windows`` is shaped (PMUs, channels, length), and its channels are three-phase sets. The first
        set is the voltage, whose frequency is measured; at an RMS under its ``floors`` it counts as dead.
        """
        pmus, channels, length = windows.shape
        if length != self.length or not channels or channels % 3:
            raise ValueError(f"expected three-phase windows of {self.length} samples, not the shape {windows.shape}")
        if out.phasors.shape != (pmus, channels) or len(floors) != pmus:
            raise ValueError(f"expected a row of {channels} phasors and a floor for each of {pmus} PMUs")
        _estimate(windows, self._filter, tag, floors, tuple(out))


@vector_kernel
def _estimate(windows: Singles, fields: Any, tag: int, floors: Doubles, arrays: Any) -> None:
    design, out = _Filter(*fields), Estimates(*arrays)
    angle = -2 * math.pi * (tag % design.cycle) / design.cycle
    carrier = complex(math.cos(angle), math.sin(angle))
    for pmu in range(len(windows)):
        window, phasors = windows[pmu], out.phasors[pmu]
        x0, x1, x2 = _filter_voltages(window, design, phasors)
        for first in range(3, len(window), 3):
            _filter_set(window, first, design, phasors)
        power, fundamental = _mean_square(window, design), x0.real**2 + x0.imag**2
        inverse = x0.conjugate() * (1 / fundamental)
        u = x1 * inverse
        offset = u.imag / (2 * math.pi)
        position = abs(offset) / design.offset_step

        dead = power <= floors[pmu] ** 2
        measured = not dead and fundamental > _LEAST_SHARE * power and position < len(design.corrections) - 1
        out.in_range[pmu] = dead or measured
        out.frequency[pmu] = design.nominal + offset if measured else math.nan
        out.rocof[pmu] = (x2 * inverse - u * u).imag / (2 * math.pi) if measured else math.nan
        factor = carrier
        if measured:
            below, above = design.corrections[int(position)], design.corrections[int(position) + 1]
            factor *= below + (above - below) * (position - int(position))
        for channel in range(len(phasors)):
            phasors[channel] *= factor


@inline
def _folded(samples: Singles, oldest: int, k: int) -> tuple[np.float32, np.float32]:
    """The sum and the difference of the k-th samples from either end of the filter."""
    early, late = samples[np.uint64(oldest + k)], samples[np.uint64(len(samples) - 1 - k)]
    return early + late, early - late


@inline
def _filter_set(window: Singles, first: int, design: _Filter, phasors: NDArray[np.complex128]) -> None:
    """X0 of three channels, which share each load of the taps."""
    taps, oldest = design.taps, 2 * design.centre + 1 - window.shape[1]
    ar = ai = br = bi = cr = ci = np.float32(0)
    for k in range(taps.shape[1]):
        a, b, c = (
            _folded(window[first], oldest, k),
            _folded(window[first + 1], oldest, k),
            _folded(window[first + 2], oldest, k),
        )
        ar, ai = ar + a[0] * taps[0, k], ai + a[1] * taps[1, k]
        br, bi = br + b[0] * taps[0, k], bi + b[1] * taps[1, k]
        cr, ci = cr + c[0] * taps[0, k], ci + c[1] * taps[1, k]
    phasors[first], phasors[first + 1], phasors[first + 2] = complex(ar, ai), complex(br, bi), complex(cr, ci)


@inline
def _filter_voltages(
    window: Singles, design: _Filter, phasors: NDArray[np.complex128]
) -> tuple[complex, complex, complex]:
    """``_filter_set`` for the first three channels, and in the same pass X0, X1 and X2 of their sequence.

    That is the positive sequence, or the negative where the phases are wired A, C, B. Either is
    p / 6 plus or minus j q / sqrt 12, with p = 2a - b - c and q = b - c, so two signals do for three.
    """
    taps, oldest = design.taps, 2 * design.centre + 1 - window.shape[1]
    ar = ai = br = bi = cr = ci = p1r = p1i = q1r = q1i = p2r = p2i = q2r = q2i = np.float32(0)
    for k in range(taps.shape[1]):
        a, b, c = _folded(window[0], oldest, k), _folded(window[1], oldest, k), _folded(window[2], oldest, k)
        p, q = (a[0] + a[0] - b[0] - c[0], a[1] + a[1] - b[1] - c[1]), (b[0] - c[0], b[1] - c[1])
        ar, ai = ar + a[0] * taps[0, k], ai + a[1] * taps[1, k]
        br, bi = br + b[0] * taps[0, k], bi + b[1] * taps[1, k]
        cr, ci = cr + c[0] * taps[0, k], ci + c[1] * taps[1, k]
        p1r, p1i = p1r + p[1] * taps[2, k], p1i + p[0] * taps[3, k]
        q1r, q1i = q1r + q[1] * taps[2, k], q1i + q[0] * taps[3, k]
        p2r, p2i = p2r + p[0] * taps[4, k], p2i + p[1] * taps[5, k]
        q2r, q2i = q2r + q[0] * taps[4, k], q2i + q[1] * taps[5, k]
    phasors[0], phasors[1], phasors[2] = complex(ar, ai), complex(br, bi), complex(cr, ci)
    p0, q0 = 2 * phasors[0] - phasors[1] - phasors[2], phasors[1] - phasors[2]
    turn = 1j / math.sqrt(12) * (1 if (p0 * q0.conjugate()).imag >= 0 else -1)
    return (
        p0 * (1 / 6) + turn * q0,
        complex(p1r, p1i) * (1 / 6) + turn * complex(q1r, q1i),
        complex(p2r, p2i) * (1 / 6) + turn * complex(q2r, q2i),
    )


@inline
def _mean_square(window: Singles, design: _Filter) -> float:
    """Of the three voltages, over the cycle around the time tag."""
    span = slice(design.centre - design.cycle // 2, design.centre + design.cycle // 2)
    a, b, c = window[0, span], window[1, span], window[2, span]
    total = np.float32(0)
    for k in range(len(a)):
        total += a[k] * a[k] + b[k] * b[k] + c[k] * c[k]
    return float(total) / (3 * len(a))
