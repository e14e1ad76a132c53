"""The time of an ADC's samples, from a pulse per second on one of its channels. No I/O.

An edge is timed by the area under it. For a pulse that has passed the same filter as the other channels, that
includes just the delay that they have, so the delay cancels. A line through the recent edges gives every sample's
time. The host's clock only numbers the seconds.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from pmu.timing.tracking import Line
from protocol.kernels import Doubles

_LOCK = 3  # pulses in step before they are believed
_SMOOTH_PULSES, _SHARP_PULSES = 20, 60  # An edge that falls between two samples needs more averaging.
_RECEIVER = 1e-6  # seconds: a GNSS receiver's own error, with its cable
_WANDER = 10e-6  # seconds a second that a plain crystal is taken to drift, once the pulse is overdue
_OVERDUE = 1.5
_DOUBTFUL = 0.25  # seconds between the pulse and the host's second, beyond which the second's number may be wrong


class Edge(NamedTuple):
    position: float
    """In samples."""
    sharp: bool
    """No sample lies on the slope, so the position is known only to half a sample."""


class EdgeFinder:
    """It needs no threshold: the edge is the one rise in a second that stands far above the rest."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._lag = max(round(rate / 1000), 4)
        self._held = np.zeros(0)
        self._parts: list[Doubles] = []
        self._end = self._looked = self._searched = 0

    def feed(self, first: int, samples: Doubles) -> Edge | None:
        if first != self._end:
            self._held, self._parts, self._looked, self._searched = np.zeros(0), [], first, first
        self._parts.append(samples)
        self._end = first + len(samples)
        if self._end - self._looked < self._rate / 10:
            return None
        lag, room = self._lag, 8 * self._lag
        self._held = x = np.nan_to_num(np.concatenate([self._held[-round(1.1 * self._rate) :], *self._parts]))
        self._parts, self._looked, start = [], self._end, self._end - len(x)
        rises, begin = x[lag:] - x[:-lag], max(self._searched - start, room)
        if len(x) < 1.1 * self._rate or begin >= len(rises) - room:
            return None
        at = begin + int(rises[begin:].argmax())
        if at >= len(rises) - room:  # It may not have ended yet.
            self._searched = start + len(rises) - 2 * room
            return None
        self._searched, rise = start + len(rises) - room, rises[at]
        alone = np.sum(rises > 0.5 * rise) <= 4 * lag * math.ceil(len(x) / self._rate)
        if not (alone and rise > max(0.6 * rises.max(), 15 * np.median(abs(rises[::7])))):
            return None
        self._searched = start + at + round(self._rate / 2)
        position, sharp = _locate(x[at - room : at + lag + room], room, lag)
        return Edge(start + at - room + position, sharp)


def _locate(x: Doubles, at: int, lag: int) -> tuple[float, bool]:
    """The rise is greatest from ``at`` to ``at + lag``."""
    low, peak = np.median(x[at - 3 * lag : at - lag]), x[at : at + 3 * lag].max()
    share = (x - low) / max(peak - low, x[at + lag] - x[at])
    middle = at - lag + int((share[at - lag :] >= 0.5).argmax())  # the first sample past half way
    before, after = share[middle - 1 :: -1], share[middle:]
    on_slope = int((before < 0.1).argmax() + (after > 0.85).argmax())
    half = min(max(3 * on_slope, 3), 5 * lag)
    low, high = (np.median(x[start : start + 3]) for start in (middle - half - 3, middle + half))
    sharp = before[0] < 0.03 and after[0] > 0.97
    if high - low < 0.7 * (peak - low):  # The pulse is over too soon to have a top.
        return middle - (after[0] - 0.5) / max(after[0] - before[0], 0.5), sharp
    return middle + half - 0.5 - np.sum(x[middle - half : middle + half] - low) / (high - low), sharp


class PulseClock:
    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._edges: deque[tuple[int, Edge]] = deque(maxlen=_SHARP_PULSES)
        self._stray: Edge | None = None
        self._line: Line | None = None
        self._doubtful = False

    def forget(self) -> None:
        """After a gap, the count of samples since the last pulse is unknown."""
        self._edges.clear()
        self._line = self._stray = None

    def line(self, number: int) -> Line | None:
        """With its error at that sample."""
        if not self._line:
            return None
        overdue = max((number - self._edges[-1][1].position) / self._rate - _OVERDUE, 0)
        # One pulse out of step is noise, or else the first sign that samples were lost.
        stray = self._line.at(self._stray.position) if self._stray else 0.0
        doubts = _WANDER * overdue + abs(stray - round(stray)) + self._doubtful
        return self._line._replace(error=self._line.error + doubts)

    def add(self, edge: Edge, host_time: float, host_synchronised: bool) -> None:
        if self._edges and not self._in_step(edge, self._edges[-1][1]):
            stray, self._stray = self._stray, edge
            if self._line and not (stray and self._in_step(edge, stray)):
                return
            self.forget()
        self._stray = None
        second = round(host_time)
        if self._edges:
            counted = self._edges[-1][0] + round(self._since(edge, self._edges[-1][1]))
            if counted != second and host_synchronised:
                self.forget()
            else:
                second = counted
        self._doubtful = abs(host_time - second) > _DOUBTFUL and (self._doubtful or not self._edges)
        self._edges.append((second, edge))
        if len(self._edges) >= _LOCK:
            self._fit()

    def _since(self, edge: Edge, earlier: Edge) -> float:
        period = 1 / self._rate
        if len(self._edges) > 1:
            (first_second, first), (last_second, last) = self._edges[0], self._edges[-1]
            period = (
                self._line.period if self._line else (last_second - first_second) / (last.position - first.position)
            )
        return (edge.position - earlier.position) * period

    def _in_step(self, edge: Edge, earlier: Edge) -> bool:
        seconds = self._since(edge, earlier)
        if len(self._edges) == 1:
            return abs(seconds - 1) < 0.02
        sharp = edge.sharp or earlier.sharp
        allowed = (1.6 if sharp else 0.3) / self._rate + 2 * _WANDER * seconds
        return round(seconds) > 0 and abs(seconds - round(seconds)) < allowed

    def _fit(self) -> None:
        sharp = 2 * sum(edge.sharp for _, edge in self._edges) > len(self._edges)
        edges = list(self._edges)[-(_SHARP_PULSES if sharp else _SMOOTH_PULSES) :]
        last_second, last = edges[-1]
        seconds = np.array([second - last_second for second, _ in edges], float)
        positions = np.array([edge.position - last.position for _, edge in edges])
        rate, here = np.polyfit(seconds, positions, 1)
        misses, count = positions - (here + rate * seconds), len(edges)
        # Twice the standard error of the line, a pulse and a half beyond its last point
        spread = math.sqrt(1 / count + (_OVERDUE - seconds.mean()) ** 2 / (count * seconds.var()))
        error = 2 * math.sqrt(misses @ misses / (count - 2)) * (1 + 2 / (count - 2)) * spread
        if sharp:  # Averaging helps only as far as the pulses have fallen all over the time between two samples.
            phases = np.sort((last.position + here + rate * seconds) % 1)
            error = max(error, np.diff(phases, append=phases[0] + 1).max() / 2)
        self._line = Line(last_second - (last.position + here) / rate, 1 / rate, error / rate + _RECEIVER)
