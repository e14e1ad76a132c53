"""A simulation tied to the clock, with the last few seconds kept for the PMUs that sample it."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmu.grid.simulation import Simulation, Stretch
from protocol.kernels import Doubles
from protocol.log import log

KEPT = 6.0
"""Seconds. It covers the longest estimator's window, and a bank's backlog."""
MAX_LEAP = 30
"""Seconds that are simulated to catch up. After a longer stop, the grid goes on from where it was."""
_AHEAD = 0.1  # seconds simulated at a time


class Piece(NamedTuple):
    time: Doubles
    phasors: NDArray[np.complex64]


class Timeline:
    """Times are seconds from the Unix second ``epoch``. Before that, the grid is at its power flow."""

    def __init__(self, simulation: Simulation, epoch: int) -> None:
        self.epoch = epoch
        self.on_failure: Callable[[str], None] = self._log_failure
        self._simulation = simulation
        rest = simulation.at_rest().phasors.astype(np.complex64)
        self._pieces = deque([Piece(np.array([-1.0, 0.0]), np.concatenate([rest, rest]))])

    def follow(self, second: int) -> None:
        """Keep up with the clock, whether or not any PMU is being read."""
        behind = second - self.epoch - int(self._simulation.time)
        if behind > MAX_LEAP or (behind < -KEPT / 2 and self._simulation.time):
            self.epoch += behind
            log.warning("%s: the clock stepped by %+d s, and the grid goes on from where it was", self, behind)
        self._reach(second - self.epoch)

    def pieces(self, second: int, first: float, last: float) -> list[Piece]:
        """Those that hold the times from ``second + first`` to ``second + last``, newest first."""
        if second - self.epoch - self._simulation.time > MAX_LEAP:
            self.follow(second)
        self._reach(second - self.epoch + last)
        found = []
        for piece in reversed(self._pieces):
            if piece.time[0] <= second - self.epoch + last:
                found.append(piece)
            if piece.time[0] <= second - self.epoch + first:
                break
        return found or [self._pieces[0]]

    def __str__(self) -> str:
        return self._simulation.model.case.title

    def _log_failure(self, failure: str) -> None:
        log.error("%s: %s. The grid starts again from its power flow", self, failure)

    def _reach(self, time: float) -> None:
        simulation = self._simulation
        while simulation.time <= time:
            for stretch in simulation.advance(min(time, simulation.time + 1) + _AHEAD):
                self._keep(stretch)

    def _keep(self, stretch: Stretch) -> None:
        if len(stretch.time) > 1:
            self._pieces.append(Piece(stretch.time, stretch.phasors.astype(np.complex64)))
        while self._pieces[0].time[-1] < stretch.time[-1] - KEPT:
            self._pieces.popleft()
        if stretch.failure:
            self.on_failure(stretch.failure)
            self._simulation.restart()
