"""The last seconds of a fleet, on one grid of ticks whatever each PMU's rate. No I/O.

Values are interpolated between a PMU's frames. A magnitude of voltage is the lowest since the tick before, so that
no dip falls between two ticks.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdc.charts.feeds import Feed
from pdc.charts.signals import Signal, phasor_signals
from protocol.c37118 import status
from protocol.c37118.config import PSEUDO_PHASOR, PmuConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND, per_second
from protocol.kernels import Bytes, Integers, Singles, Table, Words, inline, kernel
from protocol.phases import Component, identify

RATE = 30
"""Ticks a second."""
KEPT = 18 * RATE
UNLOCKED, IN_ERROR = -1, -2
"""A PMU's state, which is otherwise 0."""

_LINEAR, _ANGLE, _LOWEST = range(3)
_NEAR_ZERO = (Component.NEGATIVE, Component.ZERO, Component.NEUTRAL)
_ROUNDING = 0.03  # of a tick: the millisecond to which some devices round their stamps
_NO_FREQUENCY = 15  # hertz from nominal. A device with nothing to measure may send 0.
_COLUMN = np.dtype([("way", np.int64), *((name, float) for name in ("reach", "tick", "value", "lowest"))])


class Columns(NamedTuple):
    """Where each quantity is in a row. The first three have a column for each PMU."""

    frequency: slice
    angle: slice
    state: slice
    voltage: slice
    current: slice


class KeptPmus:
    """The PMUs of one layout, and the columns that are kept of them."""

    def __init__(self, whole: Feed) -> None:
        signals = whole.signals
        self.keys, self.pmus = list(signals.pmus), list(signals.pmus.values())
        mains = [signals.voltages.get(key, Signal(key, "none")) for key in self.keys]
        channels = [_channels(key, pmu, main) for key, pmu, main in zip(self.keys, self.pmus, mains, strict=True)]
        groups = [
            [Signal(key, "frequency") for key in self.keys],
            [main._replace(quantity="angle") for main in mains],
            [Signal(key, "frequency") for key in self.keys],  # They only hold the places of the states.
            [name for voltages, _ in channels for name in voltages],
            [name for _, currents in channels for name in currents],
        ]
        edges = np.cumsum([0, *map(len, groups)]).tolist()
        self.columns = Columns(*map(slice, edges, edges[1:]))
        self.names = [name for group in groups for name in group]
        positions = {key: at for at, key in enumerate(self.keys)}
        self.owners = np.array([positions[name.pmu] for name in self.names], np.int64)
        """For each column, its PMU's position."""
        self.is_main = np.array([name == mains[positions[name.pmu]] for name in self.names])
        self.nominal = np.array([pmu.nominal for pmu in self.pmus], np.float32)
        self.periods = np.array([RATE / per_second(whole.rates[key] or RATE) for key in self.keys])
        """In ticks."""


class History:
    """A ring of rows, one for each tick since 1970. Frequencies count from nominal, and NaN is absent."""

    def __init__(self, feeds: Sequence[Feed]) -> None:
        self.fleet = fleet = KeptPmus(feeds[0])
        self.newest = 0
        self._ring = np.empty((KEPT, len(fleet.names)), np.float32)
        self._row = np.empty(len(fleet.names), np.float32)
        self._states: Table = np.zeros(len(fleet.names), _COLUMN)
        self._states["way"][fleet.columns.angle] = _ANGLE
        self._states["way"][fleet.columns.state.start : fleet.columns.voltage.stop] = _LOWEST
        self._states["reach"] = 2.5 * fleet.periods[fleet.owners]  # One lost frame is bridged.
        self._sources = {feed: feed.columns(fleet.names) for feed in feeds}
        self.clear(0)

    def clear(self, tick: int) -> None:
        self.newest = tick
        self._ring[:] = np.nan
        self._states["tick"], self._states["lowest"] = -np.inf, np.inf

    def add(self, feed: Feed, batch: Batch, table: Singles) -> int:
        """Returns the tick that the frames reach. They must be within a few seconds of the newest one."""
        qualities = batch.time_quality[:, None] if batch.qualities is None else batch.qualities
        flags = np.ascontiguousarray(batch.values.stat), np.ascontiguousarray(qualities)
        sources = self._sources[feed], self.fleet.nominal
        self.newest = _add(self._states, sources, batch.time, table, flags, self._row, self._ring, self.newest)
        return tick_of(int(batch.time[-1]) + round(_ROUNDING * SECOND / RATE))

    def rows(self, start: int, end: int, columns: slice = slice(None)) -> Singles:
        """A copy. Ticks that are not in the ring are absent."""
        if self.newest - KEPT < start <= end <= self.newest + 1 and start // KEPT == end // KEPT:
            return self._ring[start % KEPT : end % KEPT, columns].copy()
        ticks = np.arange(start, end)
        rows = np.ascontiguousarray(self._ring[ticks % KEPT, columns])
        rows[(ticks > self.newest) | (ticks <= self.newest - KEPT)] = np.nan
        return rows


def tick_of(time: int) -> int:
    return time * RATE // SECOND


def time_of(tick: int) -> int:
    return tick * SECOND // RATE


def _channels(key: str, pmu: PmuConfig, main: Signal) -> tuple[list[Signal], list[Signal]]:
    """Every phase's voltage, since a fault may be on one alone; and the currents, in positive sequence if sent."""
    voltages, currents, positive = list[Signal](), list[Signal](), list[Signal]()
    for name, phasor, verdict in zip(phasor_signals(key, pmu, "magnitude"), pmu.phasors, identify(pmu), strict=True):
        if name != main and (verdict.component in _NEAR_ZERO or phasor.modifications & PSEUDO_PHASOR):
            continue
        (currents if phasor.is_current else voltages).append(name)
        if phasor.is_current and verdict.component is Component.POSITIVE:
            positive.append(name)
    return voltages, positive or currents


@kernel
def _add(
    states: Table,
    sources: tuple[Integers, Singles],
    time: Integers,
    table: Singles,
    flags: tuple[Words, Bytes],
    values: Singles,
    ring: Singles,
    newest: int,
) -> int:
    """Returns the newest tick. The time qualities have a column for each PMU, or one for all."""
    (columns, nominal), (stat, qualities) = sources, flags
    pmus = len(nominal)
    for row in range(len(time)):
        for column in range(len(columns)):
            values[column] = table[row, columns[column]]
        for pmu in range(pmus):
            place, frequency = columns[pmu], values[pmu] - nominal[pmu]  # A frequency's column is its PMU's.
            quality = qualities[row, min(place, qualities.shape[1] - 1)]
            state = _state_of(stat[row, place], quality) if place >= 0 else math.nan
            values[pmu] = math.nan if abs(frequency) > _NO_FREQUENCY else frequency
            values[pmus + pmu] = math.nan if state < 0 else values[pmus + pmu]
            values[2 * pmus + pmu] = state
        now = time[row] // SECOND * RATE + time[row] % SECOND * (RATE / SECOND)
        while newest < math.floor(now + _ROUNDING):
            newest += 1
            ring[newest % KEPT] = math.nan
        _resample(states, now, values, ring)
    return newest


@inline
def _state_of(stat: int, quality: int) -> float:
    if stat & status.DATA_ERROR == status.ABSENT:
        return math.nan
    if stat & status.PMU_ERROR:
        return IN_ERROR
    is_adrift = quality & status.CLOCK_CODE >= status.CLOCK_ADRIFT
    return UNLOCKED if is_adrift or stat & (status.UNSYNCHRONISED | status.BY_ARRIVAL) else 0


@inline
def _resample(states: Table, now: float, values: Singles, ring: Singles) -> None:
    last = math.floor(now + _ROUNDING)
    for column in range(len(states)):
        state, value = states[column], float(values[column])
        span = now - state["tick"]
        if math.isnan(value) or span <= 0:
            continue
        change = value - state["value"]
        if state["way"] == _ANGLE:
            change -= 360 * np.rint(change / 360)
        if span > state["reach"]:
            first, change, state["lowest"] = math.ceil(now - _ROUNDING), 0.0, math.inf
        else:
            first = math.floor(state["tick"] + _ROUNDING) + 1
        for tick in range(first, last + 1):
            found = value - change * (now - tick) / span
            ring[tick % KEPT, column] = min(found, state["lowest"]) if state["way"] == _LOWEST else found
            state["lowest"] = math.inf
        if now > last + _ROUNDING:
            state["lowest"] = min(state["lowest"], value)
        state["tick"], state["value"] = now, value
