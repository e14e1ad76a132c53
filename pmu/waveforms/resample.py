"""Move samples onto the UTC grid, whose sample n is at n / sample_rate seconds since 1970. No I/O.

Each new sample is a windowed sinc over the old ones around its time, widened when the rate goes down so that it
also stops aliases. It is centred, so it adds no delay to the time stamps. Below a third of the lower rate its
gain is within 0.03 % of 1. Within its reach of a gap or an end, a polynomial through six samples takes over.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmu.waveforms.base import Block
from protocol.kernels import Doubles, Flags, inline, vector_kernel

REACH = 8
"""Samples, at the lower of the two rates, that are read on either side."""
MAX_REACH = 2**20

_STEPS = 1024
_OFFSETS = np.arange((REACH + 2) * _STEPS) / _STEPS
_SINC = np.sinc(_OFFSETS) * np.i0(8 * np.sqrt(np.maximum(1 - (_OFFSETS / REACH) ** 2, 0))) * (_OFFSETS < REACH)
_POINTS = 6
_SLACK = 0.01  # of a sample: how far outside the old samples a new one may lie, to allow for rounded times


class Even(NamedTuple):
    """Samples on the UTC grid."""

    first: int
    """The number of the first. A block that does not start where the last one ended comes after a gap."""
    samples: Doubles
    suspect: Flags
    """For each instant, whether a suspect sample of any channel lies beside it."""
    time_error: float = 0.0


class Resampler:
    def __init__(self, sample_rate: int, skews: Sequence[float]) -> None:
        self._sample_rate = sample_rate
        self._skews, self._groups = np.unique(np.array(skews, float), return_inverse=True)
        self._held: Block | None = None
        self._suspect = np.zeros(0, bool)
        self._next = 0  # counted from the held block's second

    def feed(self, block: Block) -> list[Even]:
        """What can now be computed. The last few samples wait for the next block, or for ``finish``."""
        out = [] if block.follows else self.finish()
        suspect = np.zeros(len(block.times), bool)
        if block.suspect is not None:
            block.suspect.any(axis=0, out=suspect)
        if held := self._held:
            times = np.concatenate([held.times, block.times + (block.second - held.second)])
            samples = np.concatenate([held.samples, block.samples], axis=1)
            self._held = block._replace(second=held.second, times=times, samples=samples, suspect=None)
            self._suspect = np.concatenate([self._suspect, suspect])
        elif len(block.times):
            self._held = block._replace(samples=np.ascontiguousarray(block.samples), suspect=None)
            self._suspect = suspect
            self._next = math.ceil((block.times[0] + self._skews[-1]) * self._sample_rate - _SLACK)
        return out + self._emit(last=False)

    def finish(self) -> list[Even]:
        out, self._held = self._emit(last=True), None
        return out

    def _emit(self, last: bool) -> list[Even]:
        if not (held := self._held):
            return []
        ratio = held.rate / self._sample_rate
        width = min(ratio, MAX_REACH / REACH) if ratio > 1.01 else 1.0
        reach, count = math.ceil(REACH * width), len(held.times)
        if count < (2 if last else 2 * reach + 2):
            return []
        until = held.times[-1 if last else -1 - reach] + self._skews[0]
        numbers = np.arange(self._next, math.floor(until * self._sample_rate + _SLACK * last) + 1)
        if not len(numbers):
            return []
        times, index = numbers / self._sample_rate, np.arange(count, dtype=float)
        positions = np.array([np.interp(times - skew, held.times, index) for skew in self._skews])
        samples, weights = np.empty((len(held.samples), len(numbers))), np.empty(max(2 * reach, _POINTS))
        _interpolate(np.ascontiguousarray(held.samples), positions, self._groups, width, _SINC, weights, samples)
        suspect = np.zeros(len(numbers), bool)
        if self._suspect.any():
            total = np.concatenate([[0], np.cumsum(self._suspect)])
            begins, ends = (positions[-1] - width + 1).clip(0), (positions[0] + width + 1).clip(max=count)
            suspect = total[ends.astype(int)] > total[begins.astype(int)]

        self._next = int(numbers[-1]) + 1
        kept = slice(max(int(positions[-1, -1]) - reach - 1, 0), None)
        self._held, self._suspect = held.part(kept), self._suspect[kept]
        return [Even(held.second * self._sample_rate + int(numbers[0]), samples, suspect, held.time_error)]


def resampled(blocks: Iterable[Block], sample_rate: int, skews: Sequence[float]) -> Iterator[Even]:
    """``skews`` has an entry for each channel of the blocks."""
    resampler = Resampler(sample_rate, skews)
    for block in blocks:
        # In pieces, because a slow record grows on its way to a fast grid.
        size = max(int(2**20 / len(skews) * min(block.rate / sample_rate, 1)), 1)
        for start in range(0, len(block.times), size):
            yield from resampler.feed(block.part(slice(start, start + size)))
    yield from resampler.finish()


@vector_kernel
def _interpolate(
    samples: Doubles,
    positions: Doubles,
    groups: np.ndarray,
    width: float,
    sinc: Doubles,
    weights: Doubles,
    out: Doubles,
) -> None:
    """Channels with one skew form a group, which has a row of positions and shares the weights."""
    for k in range(out.shape[1]):
        known = -1
        first = taps = 0
        for channel in range(len(samples)):
            if groups[channel] != known:
                known = groups[channel]
                first, taps = _weigh(positions[known, k], samples.shape[1], width, sinc, weights)
            row, total = samples[channel, first : first + taps], 0.0
            for tap in range(len(row)):
                total += weights[tap] * row[tap]
            out[channel, k] = total


@inline
def _weigh(position: float, count: int, width: float, sinc: Doubles, weights: Doubles) -> tuple[int, int]:
    """Fill in the weights. Returns the first sample that they apply to, and how many there are."""
    if width == 1 and abs(position - round(position)) < 1e-6:
        weights[0] = 1
        return round(position), 1
    reach = math.ceil(REACH * width)
    first, taps = int(position) - reach + 1, 2 * reach
    if first < 0 or first + taps > count:
        taps = min(_POINTS, count)
        first = min(max(int(position) - taps // 2 + 1, 0), count - taps)
        for tap in range(taps):
            weights[tap] = 1
            for other in range(taps):
                if other != tap:
                    weights[tap] *= (position - first - other) / (tap - other)
        return first, taps
    total = 0.0
    for tap in range(taps):
        at = abs(first + tap - position) * (_STEPS / width)
        below = sinc[np.uint64(at)]
        weights[tap] = below + (sinc[np.uint64(at) + np.uint64(1)] - below) * (at - math.floor(at))
        total += weights[tap]
    for tap in range(taps):
        weights[tap] *= 1 / total
    return first, taps
