"""The linear Kalman filter, alone and paired with a PLL as in Zukovski's (2014) low-cost PMU.

Its state is each channel's phasor against a reference that turns. Against the nominal frequency it lags any
other signal, by 6 % at 3 Hz off. Against the PLL's angle the phasor stands still, and the lag goes.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmu.estimators.base import Estimates, Phasors, Setup, cis
from pmu.estimators.loops import Pll
from pmu.estimators.pairing import turning
from pmu.estimators.screened import REACH
from pmu.estimators.tracker import TUNED_CYCLE, Tracker
from protocol.kernels import Doubles, Integers, kernel

_FIRST_VARIANCE, _PROCESS_NOISE = 1e4, 0.1  # per unit of the measurement's variance


class _Filters:
    """The gains do not depend on the samples, so a PMU's channels share one covariance."""

    def __init__(self, setup: Setup, q: float, pmus: int, channels: int) -> None:
        self.peaks, self._covariance = np.zeros((pmus, channels), complex), np.zeros((pmus, 3))
        self._noise = q * (TUNED_CYCLE / setup.cycle) ** 2

    def run(self, windows: Doubles, references: Phasors, starts: Integers, trace: Phasors) -> None:
        samples, references = np.ascontiguousarray(windows), np.ascontiguousarray(references)
        _kalman(samples, references, starts, self._noise, self._covariance, self.peaks, trace)


def _cycles(q: float) -> int:
    """A window long enough for the gain to reach its steady value. A smaller ``q`` is slower, and rejects more."""
    return max(4, math.ceil(0.2 / math.sqrt(q)))


class Kalman(Tracker):
    def __init__(self, setup: Setup, q: float = _PROCESS_NOISE) -> None:
        super().__init__(setup, _cycles(q) * setup.cycle, 0)
        self._q = q

    @cached_property
    def reach(self) -> float:
        """Where its lag is an error of about 10 %."""
        return min(REACH / 2, 0.7 * math.sqrt(self._q)) * self.setup.nominal

    def _allocate(self, pmus: int, channels: int) -> list[NDArray[Any]]:
        self._filters = _Filters(self.setup, self._q, pmus, channels)
        self.trace = np.zeros((pmus, self.setup.phases, self.span), complex)
        """The voltages' peak phasors after each sample of the window."""
        return [self.trace]

    def _track(self, windows: Doubles, starts: Integers, tag: int, out: Estimates) -> None:
        setup = self.setup
        reference = setup.carrier(self.oldest(tag) + np.arange(self.span)).conj()
        self._filters.run(windows, np.tile(reference, (len(windows), 1)), starts, self.trace)
        out.phasors[:] = self._filters.peaks / math.sqrt(2)
        track = np.moveaxis(self.trace[..., -1 - setup.cycle :: setup.cycle // 2], 2, 0)
        out.frequency[:], out.rocof[:] = turning(track, setup.nominal, self.reach)


class KalmanPll(Pll):
    def __init__(self, setup: Setup, average: float = 1, q: float = _PROCESS_NOISE) -> None:
        super().__init__(setup, average, _cycles(q) - 1)
        self._q = q

    def _allocate(self, pmus: int, channels: int) -> list[NDArray[Any]]:
        self._filters = _Filters(self.setup, self._q, pmus, channels)
        return super()._allocate(pmus, channels)

    def _phasors(self, windows: Doubles, starts: Integers, tag: int, frequency: Doubles) -> Phasors:
        """The filter stops at the time tag, while the PLL has run on to the end of the span that it averages."""
        margin, end = self._margin, self.span - self.lead
        references, no_trace = self._steadied()[:, : end - margin], np.zeros((len(windows), 0, 0), complex)
        self._filters.run(windows[..., margin:end], references, np.maximum(starts - self.lead - margin, 0), no_trace)
        peaks: Phasors = self._filters.peaks * references[:, -1:] * self.setup.carrier(tag)
        return peaks / math.sqrt(2)

    def _steadied(self) -> Phasors:
        """The PLL's angle, averaged as its frequency is. Its ripple would otherwise pass straight into the phasors."""
        half, angles = self._averaged // 2, np.cumsum(self.speeds, axis=1) - self.speeds
        if not half:
            return self.followed
        totals = np.cumsum(angles, axis=1) - angles / 2
        means = (totals[:, 2 * half :] - totals[:, : -2 * half]) / (2 * half)
        return self.followed * cis(np.pad(means - angles[:, half:-half], ((0, 0), (half, half))))


@kernel
def _kalman(
    windows: Doubles,
    references: Phasors,
    starts: Integers,
    noise: float,
    covariance: Doubles,
    peaks: Phasors,
    trace: Phasors,
) -> None:
    for pmu in range(len(windows)):
        pxx, pxy, pyy = covariance[pmu, 0], covariance[pmu, 1], covariance[pmu, 2]
        if not starts[pmu]:
            pxx, pxy, pyy = _FIRST_VARIANCE, 0.0, _FIRST_VARIANCE
            for channel in range(windows.shape[1]):
                peaks[pmu, channel] = 0
        for k in range(starts[pmu], windows.shape[2]):
            hx, hy = references[pmu, k].real, -references[pmu, k].imag
            vx, vy = pxx * hx + pxy * hy, pxy * hx + pyy * hy
            weight = 1 / (hx * vx + hy * vy + 1)
            for channel in range(windows.shape[1]):
                peak = peaks[pmu, channel]
                surprise = weight * (windows[pmu, channel, k] - hx * peak.real - hy * peak.imag)
                peaks[pmu, channel] = peak + complex(vx * surprise, vy * surprise)
                if channel < trace.shape[1]:
                    trace[pmu, channel, k] = peaks[pmu, channel]
            pxx, pxy, pyy = pxx - vx * vx * weight + noise, pxy - vx * vy * weight, pyy - vy * vy * weight + noise
        covariance[pmu, 0], covariance[pmu, 1], covariance[pmu, 2] = pxx, pxy, pyy
