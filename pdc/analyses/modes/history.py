"""What the live monitor remembers: every PMU's frequency and power for a short time, and a few PMUs' for long.

Frames of any rate become ten ticks a second. Each is shared between the ticks on either side of it, which is a
triangular filter with no state, so streams may come in any order and in batches of any size.
"""

import zlib
from collections import Counter
from typing import NamedTuple

import numpy as np

from pdc.analyses.modes import frames
from pdc.analyses.modes.prepare import Window
from pdc.analyses.modes.signals import FREQUENCY, POWER, Channel
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.kernels import Integers, Singles
from protocol.phases import power_pairs

RATE = 10
RECENT = 32 * RATE
MAX_PMUS = 20_000
AMBIENT_PMUS = 32

_LATENESS = 3 * RATE  # ticks by which one stream of an output may trail another
_OPEN = 4 * RATE  # ticks that are being summed
_TICK = SECOND // RATE
_LARGEST = 10, 1e6  # hertz off nominal, and megawatts

Key = tuple[int, str]


class _Stream(NamedTuple):
    config: StreamConfig
    pmus: Integers
    """Positions in the stream of those that are watched."""
    columns: Integers
    nominals: Integers
    powered: Integers
    voltages: Integers
    currents: Integers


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
        ticks = batch.time // _TICK
        known = self._streams.get(batch.config.idcode)
        self._heard[batch.config.idcode] = int(ticks[-1])
        if not known or known.config is not batch.config:
            self._arrange(batch.config)
        stream = self._streams[batch.config.idcode]

        values = np.full((len(ticks), len(stream.pmus), 2), np.nan)
        values[..., 0] = batch.values.frequency[:, stream.pmus] - stream.nominals
        values[:, stream.powered, 1] = frames.power(batch.values.polar, stream.voltages, stream.currents)
        good = frames.usable(batch)[:, stream.pmus, None] & (abs(values) < _LARGEST)
        both = np.stack([np.where(good, values, 0), good], axis=1, dtype=np.float32)
        later = (batch.time % _TICK / _TICK).astype(np.float32)
        starts = np.flatnonzero(np.diff(ticks, prepend=-1))
        for start, end in zip(starts, [*starts[1:], len(ticks)], strict=True):
            tick = int(ticks[start])
            self._close(tick - _LATENESS)
            for at, weights in ((tick, 1 - later[start:end]), (tick + 1, later[start:end])):
                if at >= self.closed:
                    row = 2 * (at % _OPEN)
                    self._sums[row : row + 2, stream.columns] += np.einsum("t,t...->...", weights, both[start:end])
        self._close(min(heard for heard in self._heard.values() if abs(heard - ticks[-1]) <= _LATENESS))

    def latest(self, ticks: int) -> Singles:
        return self.recent[np.arange(self.closed - ticks, self.closed) % RECENT]

    def recent_window(self, ticks: int, pmus: Integers) -> Window:
        return self._window(self.recent[np.arange(self.closed - ticks, self.closed)[:, None] % RECENT, pmus], pmus)

    def long_window(self) -> Window:
        ticks = np.arange(max(self.first, self.closed - len(self._long)), self.closed)
        return self._window(self._long[ticks % len(self._long)], self._watched)

    def disturbed(self, ticks: int) -> None:
        """Keep the last ticks out of the ambient record."""
        self._long[np.arange(self.closed - ticks, self.closed) % len(self._long)] = np.nan

    def _window(self, values: Singles, pmus: Integers) -> Window:
        kinds = ("frequency", FREQUENCY, "Hz"), ("P", POWER, "MW")
        channels = [Channel(f"{self._labels[pmu]} {name}", *kind) for pmu in pmus for name, *kind in kinds]
        time = np.arange(-len(values), 0) / RATE
        window = Window(channels, values.reshape(len(values), -1).astype(float), time, RATE)
        return window.columns(np.flatnonzero(~np.isnan(window.values).all(axis=0)).tolist())

    def _close(self, until: int) -> None:
        if not -RECENT < until - self.closed < len(self._long):  # The time has jumped.
            self.first = self.closed = until
            self.recent[:], self._long[:], self._sums[:], self.figures[:] = np.nan, np.nan, 0, 0
        for tick in range(self.closed, until):
            if tick >= self.closed + _OPEN:
                self._long[tick % len(self._long)] = np.nan
                if until - tick <= RECENT:
                    self.recent[tick % RECENT] = np.nan
                continue
            sums = self._sums[2 * (tick % _OPEN) :][:2]
            # Half the weight still gives a fair mean, so a frame lost here and there makes no gap.
            # What is full differs, because a slow PMU is absent between its frames.
            self._full[0] = np.maximum(0.98 * self._full[0], sums[1])
            enough = sums[1] > 0.45 * self._full[0]
            self.recent[tick % RECENT] = np.where(enough, sums[0] / np.maximum(sums[1], 1e-9), np.nan)
            self._long[tick % len(self._long)] = self.recent[tick % RECENT, self._watched]
            sums[:] = 0
        self.closed = max(self.closed, until)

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
    pmus: list[tuple[int, int, int]] = []
    pairs, first = [], 0
    for position, pmu in enumerate(config.pmus):
        if _key(pmu) in free:
            pairs += [(len(pmus), first + v, first + i) for v, i, _ in power_pairs(pmu)[:1]]
            pmus.append((position, free.pop(_key(pmu)), pmu.nominal))
        first += len(pmu.phasors)
    return _Stream(config, *(column for rows in (pmus, pairs) for column in np.array(rows, np.int64).reshape(-1, 3).T))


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
