"""The true rate and offset of a free-running ADC, from when its samples arrive. No I/O.

A block can only arrive late, so the earliest arrivals mark the time of the samples. Arrivals are gathered in
half-second bins. The rate is the slope of a line through two minutes of them, fitted both to their minima and to
their means, since which is steadier depends on the jitter. A gap moves the line, and keeps its slope.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from protocol.kernels import Doubles

_BIN = 0.5  # seconds
_BINS = 240
_RECENT = 40  # bins that set the offset
_SHIFTED = 3  # bins in a row off the line, which show a loss too small to see in one block
_MOST_SLOPE = 0.1  # that the line follows
_BELIEVED_SLOPE = 0.02  # Further from the stated rate, the setting is wrong, or a backlog is draining.
_UNKNOWN_RATE = 0.003  # as a standard error: a ceramic resonator may be 1 % off


class Line(NamedTuple):
    """Sample n was taken at ``start + n * period`` seconds, to within ``error``."""

    start: float
    period: float
    error: float

    def at(self, number: float) -> float:
        return self.start + number * self.period


class _Bin(NamedTuple):
    """Here x is a sample's time at the stated rate, and its lag is the arrival less x."""

    run: int
    x_least: float
    least: float
    x_mean: float
    mean: float


class Tracker:
    """``margin`` is the lateness, in seconds, that never counts as a sign of lost samples."""

    def __init__(self, rate: float, margin: float) -> None:
        self._period = 1 / rate
        self._margin = margin
        self._bins: deque[_Bin] = deque(maxlen=_BINS)
        self._filling: list[tuple[float, float]] = []
        self._run = 0
        self._slope, self._slope_error = 0.0, _UNKNOWN_RATE
        self._x = self._lag = 0.0  # a point on the line
        self._scatter = math.inf
        self.jitter = 0.0
        """How much later than the earliest a block arrives, on average."""

    @property
    def knows_rate(self) -> bool:
        return self._scatter < math.inf and abs(self._slope) < _BELIEVED_SLOPE

    def lateness(self, number: int, arrival: float) -> float:
        x = number * self._period
        return arrival - x - self._lag - self._slope * (x - self._x)

    def tolerance(self, number: int) -> float:
        """The most lateness that jitter and the doubt about the rate explain."""
        return self._margin + 2.2 * self.jitter + self._drift(number)

    def line(self, number: int) -> Line:
        """With its error near that sample. The least delay of an arrival cannot be seen, and is not in it."""
        start = self._lag - self._slope * self._x
        return Line(start, self._period * (1 + self._slope), self.jitter + self._drift(number))

    def anchor(self, arrivals: list[tuple[int, float]]) -> None:
        """Start again from these, at first or after a gap."""
        lateness = [self.lateness(*arrival) for arrival in arrivals]
        number, arrival = arrivals[int(np.argmin(lateness))]
        self._x, self._lag = number * self._period, arrival - number * self._period
        self._run, self._filling = self._run + 1, []
        if len(self._bins) < _SHIFTED:
            self.jitter = float(np.median(lateness) - min(lateness))

    def observe(self, number: int, arrival: float) -> bool:
        """Returns whether it has found that samples were lost a moment ago."""
        x = number * self._period
        self._filling.append((x, arrival - x))
        if x - self._filling[0][0] < _BIN:
            return False
        xs, lags = np.array(self._filling).T
        least = int(np.argmin(lags - self._slope * xs))
        self._bins.append(_Bin(self._run, xs[least], lags[least], xs.mean(), lags.mean()))
        self._filling = []
        shifted = self._split_off_shift(number)
        self._fit()
        return shifted

    def _drift(self, number: int) -> float:
        return 3 * self._slope_error * abs(number * self._period - self._x)

    def _split_off_shift(self, number: int) -> bool:
        newest = [self._bins[-n] for n in range(min(_SHIFTED, len(self._bins)), 0, -1)]
        if len(self._bins) < 4 * _SHIFTED or newest[0].run != self._run:
            return False
        offsets = np.array([b.least - self._lag - self._slope * (b.x_least - self._x) for b in newest])
        if max(offsets.min(), -offsets.max()) < 6 * self._scatter + self._margin / 2 + self._drift(number):
            return False
        self._run += 1
        for n, each in enumerate(newest):
            self._bins[n - _SHIFTED] = each._replace(run=self._run)
        return True

    def _fit(self) -> None:
        runs, x_least, least, x_mean, mean = np.array(self._bins).T
        fits = [_slope(runs, x_least, least), _slope(runs, x_mean, mean)]
        if all(fits):
            slopes, errors, scatters = np.array(fits).T
            slope, self._slope_error = np.average(slopes, weights=errors**-2), min(errors.min(), _UNKNOWN_RATE)
            self._slope = slope * slope**2 / (slope**2 + errors.min() ** 2)  # What may be noise is not applied.
            self._slope, self._scatter = min(max(self._slope, -_MOST_SLOPE), _MOST_SLOPE), scatters[0]
        lags = least - self._slope * x_least
        recent = np.flatnonzero(runs == self._run)[-_RECENT:]
        self._x = x_least[recent].mean()
        self._lag = np.quantile(lags[recent], 0.25) + self._slope * self._x
        self.jitter = float(np.median((mean - self._slope * x_mean - lags)[-_RECENT:]))


def _slope(runs: Doubles, x: Doubles, y: Doubles) -> tuple[float, float, float] | None:
    """One slope for all runs, without the outliers; its standard error; and the points' scatter."""
    for last in (False, True):
        _, run, counts = np.unique(runs, return_inverse=True, return_counts=True)
        if (freedom := len(x) - len(counts) - 1) < 2:
            return None
        dx, dy = (values - (np.bincount(run, values) / counts)[run] for values in (x, y))
        slope = float(dx @ dy / (dx @ dx))
        misses = dy - slope * dx
        if not last and freedom > 4:
            off = abs(misses - np.median(misses))
            kept = off <= 6 * np.median(off) + 1e-9
            runs, x, y = runs[kept], x[kept], y[kept]
    # A few points can lie on a line by luck.
    scatter = math.sqrt(misses @ misses / freedom) * (1 + 6 / freedom) + 1e-9
    return slope, scatter / math.sqrt(dx @ dx), scatter
