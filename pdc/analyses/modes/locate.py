"""Where in a record the oscillation is: how active each instant is, and when the network was switched."""

import warnings

import numpy as np

from pdc.analyses.modes.prepare import EvenSamples, runs
from pdc.analyses.modes.signals import ANGLE, CURRENT_ANGLE
from protocol.kernels import Doubles, Flags

LONGEST_RINGDOWN = 30.0
SHORTEST_RINGDOWN = 15.0
AMBIENT_FROM = 90.0
"""Seconds. A longer record in which nothing stands out is taken as ambient noise."""
SETTLING = 0.3
"""Seconds after a switching in which the PMU's filter and the machines' dampers still ring."""

_STANDS_OUT = 4  # times the median. The envelope of noise through one mode peaks near 3 in ten minutes.
_SUDDEN = 5.0  # seconds in which a disturbance reaches its peak. A slower rise is a growing oscillation.
_SMEAR = 3.0  # seconds by which smoothing spreads a jump
_GROWTH = 20.0
_ABRUPT = 12  # times the usual third difference


def smoothed(values: Doubles, width: int) -> Doubles:
    """A moving mean of the values that are there. It stays centred at the ends, where a trend would else show."""
    known = ~np.isnan(values)
    at = np.arange(len(values))
    reach = np.minimum(np.minimum(at, at[::-1]), width // 2)
    low, high = at - reach, at + reach + 1
    sums, counts = (np.cumsum(np.insert(part, 0, 0, axis=0), axis=0) for part in (np.nan_to_num(values), known))
    return np.where(known, (sums[high] - sums[low]) / np.maximum(counts[high] - counts[low], 1), np.nan)


def swings(values: Doubles, rate: float) -> Doubles:
    """Each channel's moving RMS over two seconds, from about 0.15 to 3 Hz."""
    values = values - np.fmin.reduce(values, axis=0)
    band = smoothed(values, int(0.15 * rate)) - smoothed(values, int(4 * rate))
    return np.sqrt(np.maximum(smoothed(band**2, int(2 * rate)), 0))


def switchings(values: Doubles, rate: float) -> Flags:
    """The samples at which a quarter of the channels jump or kink, as no swing of a rotor can make them."""
    found = np.zeros(len(values), bool)
    block = max(round(3 * rate), 12)
    if len(values) < block + 3:
        return found
    jerks = abs(np.diff(values, 3, axis=0))
    starts = np.minimum(np.arange(0, len(jerks), block), len(jerks) - block)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A block may be all gap.
        usual = np.nan_to_num(np.nanmedian(jerks[starts[:, None] + np.arange(block)], axis=1))
    around = np.pad(usual, ((1, 1), (0, 0)))
    usual = np.maximum(usual, np.maximum(around[:-2], around[2:]))
    steps = abs(np.diff(values, axis=0))
    resolution = np.fmin.reduce(np.where(steps > 0, steps, np.inf), axis=0)
    least = np.maximum(5 * resolution, 0.05 * np.fmax.reduce(swings(values, rate), axis=0))
    abrupt = jerks > np.maximum(_ABRUPT * usual, least)[np.arange(len(jerks)) // block]
    moving = np.isfinite(resolution) & ~np.isnan(jerks)
    found[2:-1] = abrupt.sum(axis=1) >= np.maximum(moving.sum(axis=1) / 4, 1)
    return found


def widened(flags: Flags, reach: int) -> Flags:
    return np.convolve(flags, np.ones(2 * reach + 1))[reach:-reach] > 0


class Activity:
    """How much a window swings at each instant, and so which of its rows are worth analysing."""

    def __init__(self, window: EvenSamples) -> None:
        self._rate = window.rate
        values = window.values.copy()
        angles = window.of_kind(ANGLE, CURRENT_ANGLE)
        # Off the nominal frequency they turn for ever.
        values[:, angles] = np.diff(values[:, angles], axis=0, prepend=np.nan)
        self.switched = switchings(values, window.rate)
        sizes = swings(values, window.rate)
        known = ~np.isnan(sizes)
        sizes = np.nan_to_num(sizes)
        sizes /= np.maximum(sizes.sum(axis=0) / np.maximum(known.sum(axis=0), 1), 1e-300)
        # The geometric mean, so that a glitch in a few channels counts for less than a swing in all.
        logarithms = np.where(known, np.log(sizes + 0.01), 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        self.level: Doubles = np.exp(logarithms) * known.any(axis=1)
        levels = self.level[known.any(axis=1)] if known.any() else self.level
        self._floor, self._median = float(np.quantile(levels, 0.1)), float(np.median(levels))
        self.is_ambient = bool(window.seconds > AMBIENT_FROM and self.level.max() < _STANDS_OUT * self._median)

    def largest(self) -> slice:
        """The ringdown after the largest disturbance, or the growth of an oscillation that had none."""
        level, sudden = self.level, self._samples(_SUDDEN)
        late = np.flatnonzero(self.switched[-sudden:])
        if len(late) and len(level) > 3 * sudden:  # The record ends before that one can ring.
            level = level[: len(level) - sudden + late[0] - self._samples(_SMEAR)]
        peak = int(level.argmax())
        near = np.flatnonzero(self.switched[: min(peak + sudden, len(level))])
        if len(near) and near[-1] > peak - sudden:
            return self.after(int(near[-1]) + self._samples(SETTLING))
        first = int(near[-1]) + self._samples(SETTLING) if len(near) else 0
        quiet = np.flatnonzero(level[first:peak] < self._floor + 0.25 * (level[peak] - self._floor))
        if len(quiet) < self._samples(1) or level[peak] < 2 * self._floor:
            return self.after(first)
        if peak - first - quiet[-1] < sudden and len(level) - peak > sudden:
            return self.after(peak + self._samples(SETTLING))
        end = first + int(np.argmax(level[first:] > 0.7 * level[peak]))
        end = len(level) if len(level) - peak <= sudden else max(end, first + self._samples(SHORTEST_RINGDOWN))
        return slice(max(first, end - self._samples(_GROWTH)), end)

    def after(self, first: int) -> slice:
        """From a sample until the swings sink into the noise, or the network is switched again."""
        while len(soon := np.flatnonzero(self.switched[first : first + self._samples(_SUDDEN)])):
            first += int(soon[-1]) + self._samples(SETTLING)
        level = self.level[first : first + self._samples(LONGEST_RINGDOWN)]
        end = len(level)
        if len(level) and level.max() > 2 * self._floor:
            loud = level >= min(max(1.5 * self._floor, self._median), level.max())
            end = max(runs(loud)[0].stop, self._samples(SHORTEST_RINGDOWN))
        again = np.flatnonzero(self.switched[first : first + end])
        return slice(first, first + (int(again[0]) - self._samples(SETTLING) if len(again) else end))

    def unswitched(self) -> slice:
        """All that follows the last switching, or if that is too little, the longest stretch with none."""
        calm = runs(~widened(self.switched, self._samples(SETTLING))) or [slice(0, len(self.level))]
        if calm[-1].stop - calm[-1].start >= self._samples(_SUDDEN):
            return calm[-1]
        return max(calm, key=lambda rows: rows.stop - rows.start)

    def _samples(self, seconds: float) -> int:
        return max(round(seconds * self._rate), 2)
