"""A recording as stretches of evenly spaced samples, and a first look at each channel's fundamental."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmu.waveforms.base import Block
from pmu.waveforms.resample import resampled
from pmu.waveforms.selection import Selection
from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.kernels import Doubles

_FASTEST = 100_000
_REDUCED_CYCLE = 1024  # samples, for a recording faster than that
_EVEN = 1e-5  # how far the rate may vary, per unit, for the samples to be used as they are
_CENSUS_CYCLE = 24
_CENSUS_SECONDS = 600
_CENSUS_VALUES = 2**22


class EvenStretch(NamedTuple):
    start: float
    """Seconds from the recording's first sample."""
    samples: Doubles
    follows: bool


class Census(NamedTuple):
    """A row per channel and a column per nominal cycle, for the first ten minutes. Missing samples read as zero."""

    phasors: NDArray[np.complex128]
    """RMS."""
    powers: Doubles
    """The mean square of everything."""


class Playback:
    """Making one reads the file through. A file at one rate is then played as it is, and any other is resampled."""

    def __init__(self, selection: Selection, progress: Callable[[], None] = lambda: None) -> None:
        self._selection, self._progress = selection, progress
        self.origin = 0
        """Of the first sample, in nanoseconds since 1970."""
        self.duration = 0.0
        self.gaps = -1
        self.missing = np.zeros(len(selection.channels), np.int64)
        self.clipped = np.zeros(len(selection.channels), np.int64)
        self._steps, self._span, self._rates = 0, 0.0, (math.inf, 0.0)
        blocks = self._observed()
        self.census = self._take_census(blocks)
        for _ in blocks:
            pass
        slowest, fastest = self._rates
        self._as_recorded = fastest <= min(slowest * (1 + _EVEN), _FASTEST)
        self.rate = self._steps / self._span
        if not self._as_recorded:
            self.rate = round(fastest) if fastest <= _FASTEST else _REDUCED_CYCLE * selection.nominal
        self.skews = np.array([channel.skew * self._as_recorded for channel in selection.channels])

    def pieces(self, rate: int | None = None) -> Iterator[EvenStretch]:
        """At ``self.rate``, unless another is given."""
        if self._as_recorded and not rate:
            for block in self._selection.blocks():
                yield EvenStretch(self._seconds(block, 0), block.samples, block.follows)
                self._progress()
            return
        rate, end = rate or int(self.rate), None
        for even in self._selection.on_grid(rate):
            yield EvenStretch((even.first * SECOND // rate - self.origin) / SECOND, even.samples, even.first == end)
            end = even.first + even.samples.shape[1]
            self._progress()

    def _seconds(self, block: Block, sample: int) -> float:
        return (block.second * SECOND - self.origin) / SECOND + float(block.times[sample])

    def _observed(self) -> Iterator[Block]:
        for block in self._selection.blocks():
            if self.gaps < 0:
                self.origin = block.second * SECOND + round(block.times[0] * SECOND)
            self.gaps += self.gaps < 0 or not block.follows
            self.duration = self._seconds(block, -1) + 1 / block.rate
            self.missing += np.isnan(block.samples).sum(axis=1)
            self.clipped += 0 if block.suspect is None else block.suspect.sum(axis=1)
            # Rates that change within a block show in its parts.
            marks = np.unique(np.linspace(0, len(block.times) - 1, 9).astype(int))
            spans = np.diff(block.times[marks])
            rates = [block.rate, *(np.diff(marks)[spans > 0] / spans[spans > 0]).tolist()]
            self._rates = min(self._rates[0], *rates), max(self._rates[1], *rates)
            self._steps, self._span = self._steps + len(block.times), self._span + len(block.times) / block.rate
            yield block
            self._progress()

    def _take_census(self, blocks: Iterator[Block]) -> Census:
        selection, size = self._selection, _CENSUS_CYCLE
        most = min(_CENSUS_SECONDS * selection.nominal, _CENSUS_VALUES // len(selection.channels))
        carrier = np.exp(-2j * np.pi * np.arange(size) / size) * math.sqrt(2) / size
        phasors, powers = [], []
        count, end, left = 0, None, np.zeros(0)
        for even in resampled(blocks, size * selection.nominal, [channel.skew for channel in selection.channels]):
            samples = np.hstack([left, even.samples]) if even.first == end else even.samples
            end, whole = even.first + even.samples.shape[1], samples.shape[1] // size
            cycles, left = np.nan_to_num(samples[:, : whole * size]), samples[:, whole * size :]
            cycles = cycles.reshape(len(samples), whole, size)
            phasors.append(cycles @ carrier.real + 1j * (cycles @ carrier.imag))
            powers.append((cycles**2).mean(axis=2))
            if (count := count + whole) >= most:
                break
        if not count:
            raise InputError(f"{selection.recording.path} is too short: power quality needs over a cycle without a gap")
        return Census(np.hstack(phasors), np.hstack(powers))
