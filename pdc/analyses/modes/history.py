"""What the live monitor remembers: every PMU's frequency and power for a short time, and a few PMUs' for long.

Frames of any rate become ten ticks a second. Each is shared between the ticks on either side of it, which is a
triangular filter with no state, so streams may come in any order and in batches of any size.
"""

import math
import zlib
from collections import Counter
from typing import NamedTuple

import numpy as np

from pdc.analyses.modes import frames
from pdc.analyses.modes.prepare import EvenSamples
from pdc.analyses.modes.signals import FREQUENCY, POWER, Channel
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.layout import Values
from protocol.c37118.slots import SECOND
from protocol.c37118.status import DATA_ERROR
from protocol.kernels import Doubles, Integers, Singles, Table, inline, kernel
from protocol.phases import power_pairs

RATE = 10
RECENT = 32 * RATE
MAX_PMUS = 20_000
AMBIENT_PMUS = 32

_LATENESS = 3 * RATE  # ticks by which one stream of an output may trail another
_OPEN = 4 * RATE  # ticks that are being summed
_TICK = SECOND // RATE
_LARGEST = 10.0, 1e6  # hertz off nominal, and megawatts
# A PMU's position in its stream and its column here; and the phasors that give its power, or -1.
_PMU = np.dtype([(field, np.int64) for field in ("position", "column", "nominal", "voltage", "current")])

Key = tuple[int, str]


class _Stream(NamedTuple):
    config: StreamConfig
    pmus: Table
    """Those that are watched."""


class _Rings(NamedTuple):
    """The arrays of a ``History``, for its kernel."""

    sums: Singles
    full: Singles
    recent: Singles
    long: Singles
    watched: Integers


class History:
    """Arrays are shaped (ticks, PMUs, 2): the frequency's deviation in Hz, then the power in MW."""

    def __init__(self, ambient_ticks: int) -> None:
        self.keys: list[Key] = []
        self.closed = 0
        """The first tick since 1970 that is not yet final."""
        self.first = 0
        """The tick at which time last started afresh."""
        self.recent: Singles = np.zeros((RECENT, 0, 2), np.float32)
        self.figures: Singles = np.zeros((3, 0, 2), np.float32)
        """Rows for the monitor's own figures about each channel, which follow it through changes of layout."""
        self._long: Singles = np.zeros((ambient_ticks, 0, 2), np.float32)
        self._sums: Singles = np.zeros((2 * _OPEN, 0, 2), np.float32)
        self._full: Singles = np.zeros((1, 0, 2), np.float32)
        self._watched: Integers = np.zeros(0, np.int64)
        self._labels: list[str] = []
        self._streams: dict[int, _Stream] = {}
        self._heard: dict[int, int] = {}

    def add(self, batch: Batch) -> None:
        if batch.config.rate < RATE or not len(batch.time):
            return
        last, known = int(batch.time[-1]) // _TICK, self._streams.get(batch.config.idcode)
        self._heard[batch.config.idcode] = last
        if not known or known.config is not batch.config:
            self._arrange(batch.config)
        pmus, values = self._streams[batch.config.idcode].pmus, Values(*map(np.ascontiguousarray, batch.values))
        rings = _Rings(self._sums, self._full, self.recent, self._long, self._watched)
        until, row = min(heard for heard in self._heard.values() if abs(heard - last) <= _LATENESS), 0
        while True:
            row, self.closed = _add(pmus, batch.time, values, row, rings, self.closed, until)
            if row == len(batch.time):
                return
            self.first = self.closed = int(batch.time[row]) // _TICK - _LATENESS  # The time has jumped.
            self.recent[:], self._long[:], self._sums[:], self.figures[:] = np.nan, np.nan, 0, 0

    def swings(self, ticks: int) -> Doubles:
        """The amplitude of a sine with the RMS that each channel has had about a straight line, in the last ticks.

        It is NaN if much is missing.
        """
        swings = np.empty(self.recent.shape[1:])
        _measure_swings(self.recent.reshape(RECENT, -1), self.closed - ticks, ticks, swings.reshape(-1))
        return swings

    def recent_window(self, ticks: int, pmus: Integers) -> EvenSamples:
        return self._window(self.recent[np.arange(self.closed - ticks, self.closed)[:, None] % RECENT, pmus], pmus)

    def long_window(self) -> EvenSamples:
        ticks = np.arange(max(self.first, self.closed - len(self._long)), self.closed)
        return self._window(self._long[ticks % len(self._long)], self._watched)

    def disturbed(self, ticks: int) -> None:
        """Keep the last ticks out of the ambient record."""
        self._long[np.arange(self.closed - ticks, self.closed) % len(self._long)] = np.nan

    def _window(self, values: Singles, pmus: Integers) -> EvenSamples:
        kinds = ("frequency", FREQUENCY, "Hz"), ("P", POWER, "MW")
        channels = [Channel(f"{self._labels[pmu]} {name}", *kind) for pmu in pmus for name, *kind in kinds]
        time = np.arange(-len(values), 0) / RATE
        window = EvenSamples(channels, values.reshape(len(values), -1).astype(float), time, RATE)
        return window.columns(np.flatnonzero(~np.isnan(window.values).all(axis=0)).tolist())

    def _arrange(self, config: StreamConfig) -> None:
        now = self._heard[config.idcode]
        self._heard = {idcode: tick for idcode, tick in self._heard.items() if abs(now - tick) < RECENT}
        configs = {idcode: stream.config for idcode, stream in self._streams.items() if idcode in self._heard}
        configs[config.idcode] = config
        keys = list(dict.fromkeys(_key(pmu) for _, each in sorted(configs.items()) for pmu in each.pmus))[:MAX_PMUS]
        self.keys = _renamed(self.keys, keys)
        # A hash picks much the same PMUs whichever others come and go.
        watched = sorted(sorted(range(len(keys)), key=lambda i: zlib.crc32(ascii(keys[i]).encode()))[:AMBIENT_PMUS])
        self._long = _moved(self._long, [self.keys[i] for i in self._watched], [keys[i] for i in watched], np.nan)
        self.recent = _moved(self.recent, self.keys, keys, np.nan)
        self._sums, self._full, self.figures = (
            _moved(array, self.keys, keys, 0) for array in (self._sums, self._full, self.figures)
        )
        self.keys, self._watched, self._labels = keys, np.array(watched, np.int64), frames.labels(keys)
        free = {key: column for column, key in enumerate(keys)}
        self._streams = {idcode: _stream(each, free) for idcode, each in configs.items()}


def _key(pmu: PmuConfig) -> Key:
    return pmu.idcode, pmu.station


def _stream(config: StreamConfig, free: dict[Key, int]) -> _Stream:
    """Takes its PMUs' columns out of ``free``, so that a PMU that comes twice is counted once."""
    pmus, first = [], 0
    for position, pmu in enumerate(config.pmus):
        if _key(pmu) in free:
            pair = next(((first + voltage, first + current) for voltage, current, _ in power_pairs(pmu)), (-1, -1))
            pmus.append((position, free.pop(_key(pmu)), pmu.nominal, *pair))
        first += len(pmu.phasors)
    return _Stream(config, np.array(pmus, _PMU))


def _renamed(old: list[Key], new: list[Key]) -> list[Key]:
    """The old keys under their stations' new names, so that their history goes on. Not where an id is shared."""
    before, after, names = Counter(i for i, _ in old), Counter(i for i, _ in new), dict(new)
    return [(i, names[i] if before[i] == after[i] == 1 else name) for i, name in old]


def _moved(array: Singles, old: list[Key], new: list[Key], absent: float) -> Singles:
    if old == new:
        return array
    places = {key: column for column, key in enumerate(old)}
    kept = [column for column, key in enumerate(new) if key in places]
    moved = np.full((len(array), len(new), 2), absent, np.float32)
    moved[:, kept] = array[:, [places[new[column]] for column in kept]]
    return moved


@kernel
def _add(
    pmus: Table, time: Integers, values: Values, first: int, rings: _Rings, closed: int, until: int
) -> tuple[int, int]:
    """Take the rows from ``first`` on, and then close the ticks before ``until``. It stops where the time jumps.

    Returns the row that it has come to, and the first tick that is open.
    """
    for row in range(first, len(time)):
        tick, later = time[row] // _TICK, np.float32(time[row] % _TICK / _TICK)
        if not -RECENT < tick - _LATENESS - closed < len(rings.long):
            return row, closed
        closed = _close(rings, closed, tick - _LATENESS)
        weights = np.float32(1 - later if tick >= closed else 0), np.float32(later if tick + 1 >= closed else 0)
        places = 2 * (tick % _OPEN), 2 * ((tick + 1) % _OPEN)
        for pmu in pmus:
            frequency = values.frequency[row, pmu["position"]]
            if values.stat[row, pmu["position"]] & DATA_ERROR or not frequency:  # as `frames.usable` has it
                continue
            both = frequency - pmu["nominal"], _power(values.polar, row, pmu["voltage"], pmu["current"])
            for kind in range(2):
                for side in range(2 if abs(both[kind]) < _LARGEST[kind] else 0):
                    rings.sums[places[side], pmu["column"], kind] += weights[side] * np.float32(both[kind])
                    rings.sums[places[side] + 1, pmu["column"], kind] += weights[side]
    return len(time), _close(rings, closed, until)


@inline
def _power(polar: Doubles, row: int, voltage: int, current: int) -> float:
    """As ``frames.power`` gives it."""
    if voltage < 0:
        return math.nan
    between = polar[row, voltage, 1] - polar[row, current, 1]
    return float(3e-6 * polar[row, voltage, 0] * polar[row, current, 0] * math.cos(between))


@inline
def _close(rings: _Rings, closed: int, until: int) -> int:
    for tick in range(closed, until):
        recent, long = rings.recent[tick % RECENT], rings.long[tick % len(rings.long)]
        if tick >= closed + _OPEN:
            long[:] = math.nan
            if until - tick <= RECENT:
                recent[:] = math.nan
            continue
        sums, weights, full = rings.sums[2 * (tick % _OPEN)], rings.sums[2 * (tick % _OPEN) + 1], rings.full[0]
        for column in range(len(recent)):
            for kind in range(2):
                # Half the weight still gives a fair mean, so a frame lost here and there makes no gap.
                # What is full differs, because a slow PMU is absent between its frames.
                weight = weights[column, kind]
                full[column, kind] = max(np.float32(0.98) * full[column, kind], weight)
                recent[column, kind] = sums[column, kind] / weight if weight > 0.45 * full[column, kind] else math.nan
                sums[column, kind] = weights[column, kind] = 0
        for at, column in enumerate(rings.watched):
            long[at, 0], long[at, 1] = recent[column, 0], recent[column, 1]
    return max(closed, until)


@kernel
def _measure_swings(recent: Singles, first: int, ticks: int, swings: Doubles) -> None:
    for column in range(len(swings)):
        count = times = values = time_squares = squares = products = 0.0
        for time in range(ticks):
            value = np.float64(recent[(first + time) % RECENT, column])
            if not math.isnan(value):
                count, times, values = count + 1, times + time, values + value
                time_squares, squares, products = time_squares + time**2, squares + value**2, products + time * value
        along = (products - times * values / count) ** 2 / max(time_squares - times**2 / count, 1)
        energy = max(squares - values**2 / count - along, 0)
        swings[column] = math.sqrt(2 * energy / count) if 2 * count > ticks else math.nan
