"""Prony's method and ESPRIT: fit damped exponentials, and keep those at the fundamental.

As in Vianello (2010, chapter 4), the window is two cycles and goes through a one-cycle cosine filter, which
removes the harmonics. ``order`` counts poles: two for each sinusoid and one for decaying DC. The work is
LAPACK's, on all rows at once.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmu.estimators.base import Estimator, Phasors, Setup, cis
from pmu.estimators.linear import Dot, dft_taps
from pmu.estimators.pairing import WithFrequency
from pmu.estimators.screened import REACH
from protocol.errors import InputError
from protocol.kernels import Doubles

_ORDER = 7
_POINTS = 64  # per cycle, at most. Closer samples add cost and rounding, and tell no more.
_ROUNDING = 1e-15  # Singular values below this part of the largest count as zero.


class Exponentials:
    """``find`` gives the poles of each row of filtered samples, which are ``stride`` samples apart."""

    def __init__(self, setup: Setup, find: Callable[[Doubles], Phasors], stride: int, count: int) -> None:
        cycle = self._cycle = setup.cycle
        self._find, self._stride = find, stride
        self.length = cycle + stride * (count - 1)
        self.lead = (self.length - 1) // 2
        self._tag = self.length - 1 - self.lead
        self._cosine = dft_taps(cycle, cycle).real
        self._prefilter = np.zeros((self.length, count))
        for column in range(count):
            self._prefilter[column * stride : column * stride + cycle, column] = self._cosine
        start = (self.length - cycle) // 2
        self._plain = Dot(np.pad(dft_taps(cycle, cycle) * setup.carrier(start) / math.sqrt(2), (start, 0)))

    def phasors(self, windows: Doubles) -> Phasors:
        filtered, speed = windows @ self._prefilter, 2 * np.pi / self._cycle
        poles = self._find(filtered)
        rates = np.log(np.clip(abs(poles), 1e-6, 1e6)) + 1j * np.angle(poles)
        # Each exponential is scaled to 1 at its larger end, so that none overflows.
        origins = np.where(rates.real > 0, filtered.shape[1] - 1, 0)
        basis = np.exp(rates[:, None] * (np.arange(filtered.shape[1])[:, None] - origins[:, None]))
        amplitudes = _solve(basis, filtered[..., None])[..., 0]

        # Noise or an imposed pole can split the fundamental over two close poles, so all that are near count.
        near = abs(rates / self._stride - 1j * speed) <= REACH * speed * (1 + 1e-6)
        rates = np.where(near, rates / self._stride, 1j * speed)
        gains = np.exp(rates[..., None] * np.arange(self._cycle)) @ self._cosine
        at_tag = (near * amplitudes / gains * np.exp(rates * (self._tag - origins * self._stride))).sum(axis=1)
        # With no pole near, there is no fundamental or the window holds a step. A DFT is sane in both cases.
        return np.where(near.any(axis=1), math.sqrt(2) * at_tag * cis(-speed * self._tag), self._plain(windows))


def prony(setup: Setup, order: int = _ORDER) -> Estimator:
    """The original form: as many samples as unknowns, spread over the cycle."""
    stride = max(setup.cycle // max(2 * order - 1, 4), 1)
    return _paired(setup, lambda filtered: _predictor_roots(filtered, order), order, stride, 2 * order)


def least_squares(setup: Setup, order: int = _ORDER, stride: int | None = None) -> Estimator:
    """With no pole given, neighbouring points are so alike that double precision cannot tell seven poles apart."""
    stride = stride or math.ceil(2 * setup.cycle / _POINTS)
    return _paired(setup, lambda filtered: _predictor_roots(filtered, order), order, stride)


def known_frequency(setup: Setup, order: int = _ORDER, stride: int | None = None) -> Estimator:
    """The fundamental's poles are given. The others come from what a notch at nominal leaves."""
    stride = stride or _default_stride(setup)
    pole = complex(cis(2 * np.pi * stride / setup.cycle))

    def find(y: Doubles) -> Phasors:
        others = _predictor_roots(y[:, 2:] - 2 * pole.real * y[:, 1:-1] + y[:, :-2], order - 2)
        return np.column_stack([others, np.tile([pole, pole.conjugate()], (len(y), 1))])

    return _paired(setup, find, order, stride)


def esprit(setup: Setup, order: int = _ORDER, stride: int | None = None) -> Estimator:
    def find(filtered: Doubles) -> Phasors:
        hankel = sliding_window_view(filtered, max(filtered.shape[1] // 2, order + 1), axis=1).swapaxes(1, 2)
        vectors, strengths, _ = np.linalg.svd(hankel, full_matrices=False)
        # A direction that holds only rounding would bring a pole from nowhere. Without it, that pole is 0.
        space = vectors[..., :order] * (strengths[:, None, :order] > _ROUNDING * strengths[:, None, :1])
        return np.linalg.eigvals(_solve(space[:, :-1], space[:, 1:])).astype(complex)

    return _paired(setup, find, order, stride)


def _default_stride(setup: Setup) -> int:
    return math.ceil(setup.cycle / _POINTS)


def _paired(
    setup: Setup, find: Callable[[Doubles], Phasors], order: int, stride: int | None, count: int | None = None
) -> Estimator:
    stride = stride or _default_stride(setup)
    count = count or setup.cycle // stride + 1
    if count < 2 * order:
        raise InputError(f"order {order} needs {2 * order} points and has {count}; lower the order or the stride")
    estimator = WithFrequency(setup, Exponentials(setup, find, stride, count))
    estimator.reach = REACH * setup.nominal  # They fit any pure tone, and a trial would hold up the first report.
    return estimator


def _predictor_roots(series: Doubles, order: int) -> Phasors:
    """Of the polynomial that best predicts each sample from the ``order`` before it."""
    runs = sliding_window_view(series, order + 1, axis=1)
    companion = np.tile(np.eye(order, k=1), (len(series), 1, 1))
    companion[:, -1] = _solve(runs[..., :-1], runs[..., -1:])[..., 0]
    return np.linalg.eigvals(companion).astype(complex)


def _solve(matrices: Any, sides: Any) -> Any:
    """The least-norm, least-squares solution of each system. A pseudo-inverse, formed first, would lose digits."""
    left, strengths, right = np.linalg.svd(matrices, full_matrices=False)
    inverse = np.divide(1, strengths, out=np.zeros_like(strengths), where=strengths > _ROUNDING * strengths[:, :1])
    return right.conj().swapaxes(1, 2) @ (inverse[..., None] * (left.conj().swapaxes(1, 2) @ sides))
