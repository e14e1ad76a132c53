"""Cut a record that has a time for each sample into blocks, and take the rounding out of those times. No I/O."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from pmu.waveforms.base import Block
from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.kernels import Doubles, Flags, Integers

_JUMP = 1.4
"""A step this much longer than its neighbour is a gap, or a change of rate. One lost sample makes it 2."""
_ENOUGH = 4096  # samples to fit a line to


def timed_blocks(chunks: Iterable[tuple[Integers, Doubles]], place: object) -> Iterator[Block]:
    """From times in nanoseconds, and samples shaped (channels, times)."""
    second = None
    before = np.zeros(0, np.int64)  # the last two times of the chunk before
    for stamps, samples in _gathered(chunks):
        second = int(stamps[0]) // SECOND if second is None else second
        joined = np.concatenate([before, stamps - second * SECOND])
        steps = np.diff(joined)
        if (steps < 0).any():
            at = int((steps < 0).argmax())
            raise InputError(f"{place}: time goes back by {-steps[at] / SECOND:g} s")
        if not steps.any():
            raise InputError(f"{place}: time does not advance, so the sample rate is unknown")
        starts = np.concatenate([[True], _breaks(steps, place)])[len(before) :]
        edges = sorted({0, *np.flatnonzero(starts).tolist(), len(stamps)})
        for begin, end in pairwise(edges):
            times = _smoothed(joined[len(before) + begin : len(before) + end] / SECOND)
            period = (times[-1] - times[0]) / (len(times) - 1) if times[-1] > times[0] else steps.mean() / SECOND
            if times[-1] > times[0] or len(times) == 1:
                yield Block(second, times, samples[:, begin:end], float(1 / period), not starts[begin])
        before = joined[-2:]


def _gathered(chunks: Iterable[tuple[Integers, Doubles]]) -> Iterator[tuple[Integers, Doubles]]:
    """Join chunks, so that none is short, not even the last."""
    ready: list[tuple[Integers, Doubles]] = []
    growing: list[tuple[Integers, Doubles]] = []

    def joined(parts: list[tuple[Integers, Doubles]]) -> tuple[Integers, Doubles]:
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts], axis=1)

    for chunk in chunks:
        growing.append(chunk)
        if sum(len(part[0]) for part in growing) >= min(_ENOUGH, 2**21 // max(len(chunk[1]), 1)):
            if ready:
                yield joined(ready)
            ready, growing = growing, []
    if any(len(part[0]) for part in ready + growing):
        yield joined(ready + growing)


def _breaks(steps: Integers, place: object) -> Flags:
    """Which steps do not continue a steady run."""
    tick, usual = int(np.gcd.reduce(steps)), int(np.sort(steps)[len(steps) // 2])
    near = steps[abs(steps - usual) <= tick]
    if usual <= 3 * tick and np.sum(near != usual) > max(len(steps) // 200, 2):
        # The times have too few digits for their rate, so that steps differ by a tick from rounding alone.
        return np.asarray(steps > math.ceil(near.mean() / tick - 0.002) * tick)
    around = np.concatenate([steps[:1], steps, steps[-1:]]).astype(float)
    around[around == 0] = np.inf
    breaks: Flags = (steps > _JUMP * np.minimum(around[:-2], around[2:])) | (steps == 0)
    if breaks.sum() > max(len(steps) // 10, 8):
        raise InputError(
            f"{place}: its times are not evenly spaced: the steps run from {steps.min() / SECOND:g} to "
            f"{steps.max() / SECOND:g} s. Export it with a fixed step, and with enough digits"
        )
    return breaks


def _smoothed(times: Doubles) -> Doubles:
    """A straight line, if the times differ from it only as much as their steps differ from each other."""
    if len(times) < 3:
        return times
    index, steps = np.arange(len(times)) - (len(times) - 1) / 2, np.diff(times)
    middle = times.mean()
    line: Doubles = middle + index * (index @ (times - middle) / (index @ index))
    if abs(times - line).max() <= np.ptp(steps) + 1e-9:
        return line
    if steps.min() > 0:
        return times
    half = len(times) // 2
    return np.concatenate([_smoothed(times[:half]), _smoothed(times[half:])]) if half > 64 else line
