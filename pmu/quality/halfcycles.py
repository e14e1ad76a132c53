"""Urms(1/2), the RMS of one cycle refreshed each half cycle, and the dips, swells and interruptions that it shows.

The definitions follow IEC 61000-4-30. Each channel's windows end on the zero crossings of its own fundamental,
which are found from the last window's phasor, so harmonics and noise cannot add or move one. A window is always
one measured period long: after a phase jump the windows slide to the new crossings, and with no voltage they
run on at the last frequency. A reading is stamped with its window's end.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmu.quality.events import FREQUENCY_RANGE, Bit, Limits
from protocol.kernels import Doubles, Singles, Table, inline, kernel

_PERIODS = 9
"""The period is the median of so many measurements. A phase jump spoils three."""
_SLIDE = 1 / 16  # cycles, at most, for each half cycle
_LEAST_LEVEL = 0.05
_STEADY = 0.05
_DIP, _SWELL, _INTERRUPTION = int(Bit.DIP), int(Bit.SWELL), int(Bit.INTERRUPTION)

_CIRCUIT = np.dtype(
    [(name, np.float64) for name in ("voltage", *Limits._fields)] + [("state", np.int64), ("seen", np.int64)]
)
_CHANNEL = np.dtype(
    [(name, np.float64) for name in ("end", "period", "rms", "centre", "angle", "level")]
    + [("periods", np.float64, (_PERIODS,)), ("measured", np.int64), ("heard", np.bool_)]
)
READING = np.dtype([("end", np.float64), ("rms", np.float64), ("channel", np.int64), ("state", np.int64)])
"""``end`` is a sample number, ``rms`` is per unit or NaN, and ``state`` is the circuit's ``Bit`` after it."""


class HalfCycles:
    """Follows circuits of one or three channels. Sample numbers count from the first that it is given."""

    def __init__(self, voltages: Sequence[float], limits: Sequence[Limits], channels: int, cycle: float) -> None:
        """``cycle`` is the nominal period, in samples."""
        self.history = math.ceil(cycle / (1 - FREQUENCY_RANGE)) + 2
        """How many samples must be given again with the new ones."""
        self._cycle = cycle
        self._circuits = np.array([(v, *limit, 0, 0) for v, limit in zip(voltages, limits, strict=True)], _CIRCUIT)
        self._channels = np.zeros((len(voltages), channels), _CHANNEL)
        self._unused = np.zeros(0, READING)
        self.restart()

    def restart(self) -> None:
        self._end = 0
        self._circuits["state"] = self._circuits["seen"] = 0
        self._channels[:] = 0
        self._channels["end"], self._channels["period"], self._channels["rms"] = self._cycle - 0.5, self._cycle, 1

    def set_limits(self, limits: Doubles) -> None:
        """A row of the dip and the swell limit for each circuit."""
        self._circuits["dip"], self._circuits["swell"] = limits.T

    def readings(self, samples: Singles, count: int) -> Table:
        """Take ``count`` new samples of a single circuit, at the end of an array shaped (1, channels, samples)."""
        spacing = self._cycle / (1 + FREQUENCY_RANGE) * (0.5 - _SLIDE)
        out = np.zeros(self._channels.size * (int(count / spacing) + 2), READING)
        return out[: self._advance(samples, count, out)]

    def states(self, samples: Singles, count: int) -> np.ndarray:
        """Take ``count`` new samples of every circuit. Returns each one's ``Bit`` for all that held at any time."""
        self._advance(samples, count, self._unused)
        return self._circuits["seen"]

    def _advance(self, samples: Singles, count: int, out: Table) -> int:
        circuits, channels, size = samples.shape
        needed = count + min(self._end, self.history)
        if circuits != len(self._circuits) or channels < self._channels.shape[1] or size < needed:
            raise ValueError(f"expected {needed} samples of {self._channels.shape} channels, not {samples.shape}")
        self._end += count
        return _track(samples, self._end - size, self._cycle, self._circuits, self._channels, out)


@kernel
def _track(samples: Singles, first: int, cycle: float, circuits: Table, channels: Table, out: Table) -> int:
    count = 0
    for index in range(len(circuits)):
        circuit, phases = circuits[index], channels[index]
        circuit["seen"] = circuit["state"]
        while True:
            # The three-phase rules need the channels' readings in order of time.
            due = 0
            for channel in range(1, len(phases)):
                if phases[channel]["end"] < phases[due]["end"]:
                    due = channel
            end = phases[due]["end"]
            if end - first > samples.shape[2] - 0.5:
                break
            rms = _measure(samples[index, due], first, cycle, circuit["voltage"], phases[due])
            if math.isfinite(rms):
                phases[due]["rms"], phases[due]["heard"] = rms, True
                circuit["state"] = _next_state(circuit, phases)
                circuit["seen"] |= circuit["state"]
            elif not phases[due]["heard"]:  # A phase that is not wired has no say. One with a gap keeps its last.
                phases[due]["rms"] = math.nan
            if count < len(out):
                reading = out[count]
                reading["end"], reading["rms"], reading["channel"] = end, rms, due
                reading["state"] = circuit["state"]
                count += 1
    return count


@inline
def _measure(samples: Singles, first: int, cycle: float, voltage: float, channel: Any) -> float:
    """The RMS of the window that is due. Also sets the next one."""
    end = channel["end"] - first
    period = min(channel["period"], end + 0.5, channel["end"] + 0.5)
    start, step = end - period, 2 * math.pi / period
    # Sample n stands for the time from n - 1/2 to n + 1/2, so those at the ends count in part.
    low, high = int(start + 0.5), min(int(end + 0.5), len(samples) - 1)
    centre = end - period / 2
    cosine, sine = math.cos(step * (low - centre)), math.sin(step * (low - centre))
    turn_cosine, turn_sine = math.cos(step), math.sin(step)
    square = with_cosine = with_sine = cosines = mixed = 0.0
    for n in range(low, high + 1):
        weight = min(n + 0.5, end) - max(n - 0.5, start)
        part = weight * samples[n]
        square, with_cosine, with_sine = (
            square + part * samples[n],
            with_cosine + part * cosine,
            with_sine + part * sine,
        )
        cosines, mixed = cosines + weight * cosine * cosine, mixed + weight * cosine * sine
        cosine, sine = cosine * turn_cosine - sine * turn_sine, sine * turn_cosine + cosine * turn_sine
    # With few samples to a cycle, such a sum misses a sine's RMS by up to 1 %. So the fundamental is fitted and
    # counted exactly, and only the rest is summed.
    sines = period - cosines
    determinant = cosines * sines - mixed * mixed
    real = (with_cosine * sines - with_sine * mixed) / determinant
    imag = (with_cosine * mixed - with_sine * cosines) / determinant
    fundamental, rest = (real * real + imag * imag) / 2, (square - real * with_cosine + imag * with_sine) / period

    level, angle = math.sqrt(fundamental) / voltage, math.atan2(imag, real)
    slide = 0.0
    if _LEAST_LEVEL < level < math.inf:
        slide = min(max(-_wrapped(angle / math.pi - 0.5) / 2, -_SLIDE), _SLIDE)
        if abs(level - channel["level"]) < _STEADY * level:
            elapsed = centre + first - channel["centre"]
            slip = _wrapped((angle - channel["angle"] - step * elapsed) / (2 * math.pi))
            _note_frequency(channel, (1 / period + slip / elapsed) * cycle, cycle)
    channel["centre"], channel["angle"], channel["level"] = centre + first, angle, level
    channel["end"] += channel["period"] * (0.5 + slide)
    return math.sqrt(fundamental + abs(rest)) / voltage


@inline
def _wrapped(turns: float) -> float:
    return turns - math.floor(turns + 0.5)


@inline
def _note_frequency(channel: Any, per_unit: float, cycle: float) -> None:
    periods = channel["periods"]
    periods[channel["measured"] % _PERIODS] = cycle / min(max(per_unit, 1 - FREQUENCY_RANGE), 1 + FREQUENCY_RANGE)
    channel["measured"] += 1
    count = min(channel["measured"], _PERIODS)
    for candidate in range(count):
        shorter = longer = 0
        for other in range(count):
            shorter += periods[other] < periods[candidate]
            longer += periods[other] > periods[candidate]
        if 2 * max(shorter, longer) <= count:
            channel["period"] = periods[candidate]


@inline
def _next_state(circuit: Any, phases: Table) -> int:
    """A dip or swell begins with any channel and ends with all. An interruption begins with all and ends with any."""
    lowest, highest = math.inf, 0.0
    for channel in range(len(phases)):
        rms = phases[channel]["rms"]
        lowest, highest = rms if rms < lowest else lowest, rms if rms > highest else highest
    state, hysteresis = circuit["state"], circuit["hysteresis"]
    dip = lowest < circuit["dip"] + (hysteresis if state & _DIP else 0.0)
    swell = highest > circuit["swell"] - (hysteresis if state & _SWELL else 0.0)
    dead = highest < circuit["interruption"] + (hysteresis if state & _INTERRUPTION else 0.0)
    return int(dip * _DIP + swell * _SWELL + dead * _INTERRUPTION)
