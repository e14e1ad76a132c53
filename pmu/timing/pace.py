"""The rate of an ADC that states none, from its first second of samples. No I/O."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pmu.timing.timer import Chunk
from protocol.c37118.slots import SECOND
from protocol.kernels import Doubles

_SPAN = 1.0  # seconds
_LEAST_CHUNKS, _MOST_CHUNKS = 10, 2000
_PARTS = 5  # of the span. Each one's earliest stamp is nearly free of the interrupt's latency.
_MOST_WANDER = 100e-6
"""Seconds by which those may stray from a line. That is 2 degrees, and a crystal's wander is under a microsecond."""


class Pace(NamedTuple):
    rate: float
    is_steady: bool
    """False if the kernel's stamps show that no clock paces the samples. Arrivals are too rough to show it."""


def measure(chunks: Iterable[Chunk]) -> Pace | None:
    """It takes the chunks that it needs. None if they end first."""
    points: list[tuple[int, float]] = []
    count, first = 0, None
    for chunk in chunks:
        first = chunk.arrival if first is None else first
        count += chunk.samples.shape[1]
        points.append((count, (chunk.arrival - first) / SECOND))
        if len(points) >= (_LEAST_CHUNKS if abs(points[-1][1]) >= _SPAN else _MOST_CHUNKS):
            counts, times = np.array(points).T
            return _fit(counts, times, chunk.stamped)
    return None


def _fit(counts: Doubles, times: Doubles, stamped: bool) -> Pace:
    # The median is not moved by a backlog at the start, or by a short stall of the host.
    half = len(counts) // 2
    period = float(np.median((times[half:] - times[:-half]) / (counts[half:] - counts[:-half])))
    if period <= 0:
        return Pace(0.0, False)
    lags = times - period * counts
    earliest = [part[lags[part].argmin()] for part in np.array_split(np.arange(len(lags)), _PARTS)]
    x, y = counts[earliest], lags[earliest]
    wander = np.ptp(y - np.polyval(np.polyfit(x, y, 1), x))
    return Pace(1 / period, not stamped or bool(wander <= _MOST_WANDER))
