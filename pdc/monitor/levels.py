"""Each voltage's usual level, which stands in for the nominal voltage that C37.118 does not carry."""

import numpy as np

from pdc.monitor.signals import Signal, Signals, phasor_signals
from protocol.c37118.slots import per_second
from protocol.kernels import Doubles, Integers, Singles

TIME_CONSTANT = 600.0
"""Seconds. Until a voltage has been seen for that long, its level is its mean so far."""
_DEAD = 0.5  # per unit; a bus that stays below it must not become the usual


class Levels:
    def __init__(self, signals: Signals, before: "Levels | None") -> None:
        self._names = [
            name
            for key, pmu in signals.pmus.items()
            for name, phasor in zip(phasor_signals(key, pmu, "magnitude"), pmu.phasors, strict=True)
            if not phasor.is_current
        ]
        self._positions = {name: at for at, name in enumerate(self._names)}
        self._columns = signals.find(self._names)
        self._most = TIME_CONSTANT * per_second(signals.config.rate)
        # The last of each is for a name that is not here.
        self._levels, self._counts = np.full(len(self._names) + 1, np.nan), np.zeros(len(self._names) + 1)
        if before:
            kept = before.find(self._names)
            self._levels[:-1], self._counts[:-1] = before._levels[kept], before._counts[kept]

    def find(self, names: list[Signal]) -> Integers:
        return np.array([self._positions.get(name, -1) for name in names], np.int64)

    def at(self, positions: Integers) -> Doubles:
        return self._levels[positions]

    def add(self, table: Singles) -> None:
        levels, counts = self._levels[:-1], self._counts[:-1]
        for row in table[:, self._columns]:
            fresh = (row > 0) & ~(row * _DEAD < levels)  # first seen, or energised
            live = fresh | (row > _DEAD * levels)
            levels[fresh], counts[fresh] = row[fresh], 0
            counts += live
            levels += np.where(live, row - levels, 0) / counts.clip(1, self._most)
