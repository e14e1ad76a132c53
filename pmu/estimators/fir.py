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

from pmu.estimators import windows as designs
from pmu.estimators.base import Estimates, Estimator, Phasors, Samples, Setup
from protocol.kernels import Doubles, Flags, Singles, aligned_zeros, inline, vector_kernel

_LANES = 32  # Zero taps pad the window to a multiple of this, so that the vector loop has no remainder.
_SINGLE = np.dtype(np.float32)
_GAIN_POINTS = 1024
_LEAST_GAIN = 0.5
_LEAST_SHARE = 0.05
"""Of the voltage's power, what the fundamental must hold for its frequency to mean anything."""


class _Filter(NamedTuple):
    taps: Singles
    """The first half of the real and imaginary taps of X0, X1 and X2."""
    corrections: Doubles
    """One over the window's gain, at even steps of frequency offset."""
    offset_step: float
    nominal: int
    centre: int
    cycle: int


def p_class(setup: Setup) -> Estimator:
    return FirEstimator(setup, "P", designs.p_class(setup.nominal, setup.rate))


def m_class(setup: Setup) -> Estimator:
    return FirEstimator(setup, "M", designs.m_class(setup.nominal, setup.rate))


class FirEstimator(Estimator):
    precision = np.float32

    def __init__(self, setup: Setup, service_class: str, window: designs.FilterWindow) -> None:
        nominal = setup.nominal
        time, rows = window.sampled(nominal, setup.sample_rate)
        super().__init__(setup, len(time), len(time) // 2, -(-len(time) // _LANES) * _LANES)
        self.service_class = service_class

        modulated = math.sqrt(2) * rows * np.exp(-2j * np.pi * nominal * time)
        self.taps = aligned_zeros((6, self.length))
        self.taps[0::2, -self.span :], self.taps[1::2, -self.span :] = modulated.real, modulated.imag

        halves = aligned_zeros((6, min(self.length // 2, self.span)))
        halves[:, : self.lead + 1] = self.taps[:, -self.span :][:, : self.lead + 1]
        halves[:, self.lead] /= 2  # The centre is its own mirror.

        offsets = np.linspace(0, min(nominal / 4, 2 / time[-1]), _GAIN_POINTS)
        gains = _gains(rows[0], time, offsets)
        corrections = 1 / gains[np.minimum.accumulate(gains) >= _LEAST_GAIN]
        centre = self.length - 1 - self.lead
        # numba recognises a plain tuple four times faster than a named one, which matters for a small bank.
        self._filter = tuple(_Filter(halves, corrections, float(offsets[1]), nominal, centre, setup.cycle))
        self._kernel = _estimate if setup.phases == 3 else _estimate_one_phase

    def _estimate(self, windows: Samples, tag: int, floors: Doubles, out: Estimates) -> None:
        self._kernel(np.asarray(windows, _SINGLE), self._filter, tag, floors, *out)


def _gains(taps: Doubles, time: Doubles, offsets: Doubles) -> Doubles:
    """The gain is so smooth a function of the offset that a few values of it give all the others."""
    curve = np.polynomial.Chebyshev.interpolate(
        lambda at: np.cos(2 * np.pi * np.outer(at, time)) @ taps, 24, [0, offsets[-1]]
    )
    return np.array(curve(offsets))


@vector_kernel
def _estimate(
    windows: Singles,
    fields: Any,
    tag: int,
    floors: Doubles,
    found: Phasors,
    frequency: Doubles,
    rocof: Doubles,
    valid: Flags,
) -> None:
    design, out = _Filter(*fields), Estimates(found, frequency, rocof, valid)
    carrier, channels = _carrier(design, tag), windows.shape[1]
    for pmu in range(len(windows)):
        window, phasors = windows[pmu], out.phasors[pmu]
        derivatives = _filter_voltages(window, design, phasors)
        for first in range(3, channels, 3):
            _filter_set(window, min(first, channels - 3), design, phasors)
        _conclude(derivatives, _mean_square(window, 3, design), floors[pmu], carrier, design, out, pmu)


@vector_kernel
def _estimate_one_phase(
    windows: Singles,
    fields: Any,
    tag: int,
    floors: Doubles,
    found: Phasors,
    frequency: Doubles,
    rocof: Doubles,
    valid: Flags,
) -> None:
    design, out = _Filter(*fields), Estimates(found, frequency, rocof, valid)
    carrier = _carrier(design, tag)
    for pmu in range(len(windows)):
        window, phasors = windows[pmu], out.phasors[pmu]
        for channel in range(len(window)):
            phasors[channel] = _filter_one(window[channel], design, 0)
        derivatives = phasors[0], _filter_one(window[0], design, 1), _filter_one(window[0], design, 2)
        _conclude(derivatives, _mean_square(window, 1, design), floors[pmu], carrier, design, out, pmu)


@inline
def _carrier(design: _Filter, tag: int) -> complex:
    angle = -2 * math.pi * (tag % design.cycle) / design.cycle
    return complex(math.cos(angle), math.sin(angle))


@inline
def _conclude(
    derivatives: tuple[complex, complex, complex],
    power: float,
    floor: float,
    carrier: complex,
    design: _Filter,
    out: Estimates,
    pmu: int,
) -> None:
    """Frequency and ROCOF, and with them the phasors' correction for the window's gain."""
    x0, x1, x2 = derivatives
    fundamental = x0.real**2 + x0.imag**2
    inverse = x0.conjugate() * (1 / fundamental)
    u = x1 * inverse
    offset = u.imag / (2 * math.pi)
    position = abs(offset) / design.offset_step

    dead = power <= floor**2
    measured = not dead and fundamental > _LEAST_SHARE * power and position < len(design.corrections) - 1
    out.frequency[pmu] = design.nominal + offset if measured else math.nan
    out.rocof[pmu] = (x2 * inverse - u * u).imag / (2 * math.pi) if measured else math.nan
    factor = carrier
    if measured:
        below, above = design.corrections[int(position)], design.corrections[int(position) + 1]
        factor *= below + (above - below) * (position - int(position))
    valid, phasors = dead or measured, out.phasors[pmu]
    for channel in range(len(phasors)):
        phasors[channel] *= factor
        if not abs(phasors[channel].real) + abs(phasors[channel].imag) < math.inf:
            valid, phasors[channel] = False, complex(math.nan, math.nan)
    out.in_range[pmu] = valid


@inline
def _folded(samples: Singles, oldest: int, k: int) -> tuple[np.float32, np.float32]:
    """The sum and the difference of the k-th samples from either end of the filter."""
    early, late = samples[np.uint64(oldest + k)], samples[np.uint64(len(samples) - 1 - k)]
    return early + late, early - late


@inline
def _filter_one(samples: Singles, design: _Filter, derivative: int) -> complex:
    taps, oldest = design.taps, 2 * design.centre + 1 - len(samples)
    odd = derivative % 2
    on_sums, on_differences = taps[2 * derivative + odd], taps[2 * derivative + 1 - odd]
    sums = differences = np.float32(0)
    for k in range(taps.shape[1]):
        pair = _folded(samples, oldest, k)
        sums, differences = sums + pair[0] * on_sums[k], differences + pair[1] * on_differences[k]
    return complex(differences, sums) if odd else complex(sums, differences)


@inline
def _filter_set(window: Singles, first: int, design: _Filter, phasors: Phasors) -> None:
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
def _filter_voltages(window: Singles, design: _Filter, phasors: Phasors) -> tuple[complex, complex, complex]:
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
def _mean_square(window: Singles, phases: int, design: _Filter) -> float:
    """Of the voltages, over the cycle around the time tag."""
    span = slice(design.centre - design.cycle // 2, design.centre + design.cycle // 2)
    a, b, c = window[0, span], window[phases // 2, span], window[phases - 1, span]
    total = np.float32(0)
    for k in range(len(a)):
        total += a[k] * a[k] + b[k] * b[k] + c[k] * c[k]
    return float(total) / (3 * len(a))
