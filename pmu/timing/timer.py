"""Give the samples of a free-running ADC their times. No I/O.

A block that comes unusually late is held back. If the stream catches up, the host was only slow, and nothing is
lost. If it stays late, samples were lost somewhere among those held, so all of them are dropped as a gap.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmu.timing.pulse import EdgeFinder, PulseClock
from pmu.timing.tracking import Line, Tracker
from pmu.waveforms.base import Block
from protocol.c37118.slots import SECOND
from protocol.kernels import Doubles, Flags

_PATIENCE, _MOST_PATIENCE = 0.3, 2.0  # seconds to hold blocks for; the longer while they are catching up
_MOST_HELD = 5.0  # seconds of samples
_HOST_MARGIN = 0.001
_UNSEEN_DELAY = 0.005  # what is admitted for the least delay between a sample and its arrival
_SLEW = 10e-6
"""The most that steering changes the rate, and so the frequency: 0.6 mHz at 60 Hz."""
_SILENT_PULSE = 10  # seconds before the user is told
_PULSE_STEP = 60e-6  # seconds of error that are stepped, with a pulse, rather than steered away


class Chunk(NamedTuple):
    samples: Doubles
    arrival: int
    """Of the last sample, in nanoseconds by the host's clock."""
    clipped: Flags | None = None
    lost: bool = False
    """The device says that samples were lost before these."""
    stamped: bool = False
    """``arrival`` is the kernel's stamp from when the sample was taken."""


class _Held(NamedTuple):
    chunk: Chunk
    last: int
    arrival: float


class Timer:
    """``pulse`` is the row that carries a PPS, and the sign of its edge. ``tell`` gets what the user should know."""

    def __init__(
        self, rate: float, tell: Callable[[str], None], latency: float = 0.0, pulse: tuple[int, int] | None = None
    ) -> None:
        self._rate, self._tell, self._latency, self._pulse = rate, tell, latency, pulse
        self._edges, self._clock = EdgeFinder(rate), PulseClock(rate)
        self._tracker: Tracker | None = None
        self._second = self._count = 0
        self._held: list[_Held] = []
        self._anchored = self._on_pulse = False
        self._next: float | None = None  # the time of the next sample, unless it comes after a gap
        self._mark = (0, 0.0)  # a sample and its arrival, some seconds back
        self._pulse_due = _SILENT_PULSE * rate
        self._gaps = 0  # since then

    def feed(self, chunk: Chunk, host_error: float) -> list[Block]:
        if not self._tracker:
            self._tracker = Tracker(self._rate, 0.5 / self._rate if chunk.stamped else _HOST_MARGIN)
            self._second = chunk.arrival // SECOND
            self._mark = chunk.samples.shape[1], chunk.arrival % SECOND / SECOND
        tracker = self._tracker
        self._count += chunk.samples.shape[1]
        held = _Held(chunk, self._count - 1, (chunk.arrival - self._second * SECOND) / SECOND - self._latency)
        self._check_rate(tracker, held)
        lateness, tolerance = tracker.lateness(held.last, held.arrival), tracker.tolerance(held.last)
        if chunk.lost or (self._anchored and lateness < -2 * tolerance):
            self._tell("samples were lost" if chunk.lost else "samples came early, or the host's clock stepped back")
            self._break()
            self._held = []
        self._held.append(held)
        if self._anchored and lateness <= tolerance:
            ready, self._held = self._held, []
            return [self._timed(tracker, each, host_error) for each in ready]
        if self._has_waited(tracker):
            if self._anchored:
                self._tell("samples were lost, or the host's clock stepped forward")
                self._break()
            tracker.anchor([(each.last, each.arrival) for each in self._held[len(self._held) // 3 :]])
            self._anchored, self._held = True, []
        return []

    def _break(self) -> None:
        self._anchored, self._next, self._gaps = False, None, self._gaps + 1
        self._clock.forget()

    def _has_waited(self, tracker: Tracker) -> bool:
        first, last = self._held[0], self._held[-1]
        waited = abs(last.arrival - first.arrival)
        if (waited > _MOST_PATIENCE and len(self._held) > 3) or last.last - first.last > _MOST_HELD * self._rate:
            return True
        if waited < _PATIENCE or len(self._held) < 4:
            return False
        lateness, half = [tracker.lateness(each.last, each.arrival) for each in self._held], len(self._held) // 2
        return min(lateness[half:]) > min(lateness[:half]) - tracker.tolerance(last.last) or not self._anchored

    def _check_rate(self, tracker: Tracker, held: _Held) -> None:
        """Gaps one after another are more likely a wrong setting."""
        number, arrival = self._mark
        if held.arrival - arrival > 3 or held.last - number > 30 * self._rate:
            pace = (held.last - number) / max(held.arrival - arrival, 1e-3)
            untrusted = self._gaps > 1 or (number > self._rate and not tracker.knows_rate)
            if untrusted and abs(pace / self._rate - 1) > 0.005:
                self._tell(
                    f"about {pace:,.0f} samples/s arrive, not {self._rate:,.6g}: check the rate, format and inputs"
                )
            self._mark, self._gaps = (held.last, held.arrival), 0

    def _timed(self, tracker: Tracker, held: _Held, host_error: float) -> Block:
        chunk, count = held.chunk, held.chunk.samples.shape[1]
        first = held.last - count + 1
        if tracker.observe(held.last, held.arrival) and not self._on_pulse:
            self._tell("a few samples were lost, or their delay changed, a moment ago")
            self._next = None
        line = tracker.line(held.last)
        step, settling = tracker.tolerance(held.last), 5.0
        line = line._replace(error=line.error + host_error + (1e-6 if chunk.stamped else _UNSEEN_DELAY))
        if by_pulse := self._by_pulse(held, line, host_error):
            line, step, settling = by_pulse, max(_PULSE_STEP, min(by_pulse.error, 2 / self._rate)), 1.0
        # Steering turns the angle and bends the frequency, so it is slow. A large error is a gap instead.
        start, wanted = self._next, line.at(first)
        follows = start is not None and abs(wanted - start) <= step
        start = start if follows and start is not None else wanted
        period = line.period * (1 + min(max((wanted - start) / settling, -_SLEW), _SLEW))
        self._next = start + count * period
        times = start + np.arange(count) * period
        error = line.error + abs(wanted - start)
        # Until the rate has been measured it is only a setting, and a wrong one would give a plausible frequency.
        suspect = chunk.clipped if tracker.knows_rate else np.ones(chunk.samples.shape, bool)
        return Block(self._second, times, chunk.samples, 1 / period, follows, suspect, error)

    def _by_pulse(self, held: _Held, by_host: Line, host_error: float) -> Line | None:
        if not self._pulse:
            return None
        row, sign = self._pulse
        samples = held.chunk.samples[row]
        if edge := self._edges.feed(held.last + 1 - len(samples), sign * samples):
            self._clock.add(edge, by_host.at(edge.position), host_error < math.inf)
        line = self._clock.line(held.last)
        self._on_pulse = line is not None and line.error <= by_host.error
        if edge and line:
            self._pulse_due = held.last + _SILENT_PULSE * self._rate
        elif held.last > self._pulse_due:
            self._pulse_due = held.last + _SILENT_PULSE * self._rate
            self._tell(f"no steady pulse per second is seen on input {row}")
        return line if self._on_pulse else None
