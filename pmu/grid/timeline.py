"""A simulation tied to the clock, with the last few seconds kept for the PMUs that sample it."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmu.grid.settings import Event
from pmu.grid.simulation import Simulation, Stretch
from protocol.c37118.slots import SECOND
from protocol.kernels import Doubles
from protocol.log import log

KEPT = 6.0
"""Seconds. It covers the longest estimator's window, and a bank's backlog."""
MAX_LEAP = 30
"""Seconds that are simulated to catch up. After a longer stop, the grid goes on from where it was."""
AHEAD = 0.1
"""Seconds that are simulated at a time, and so how far the grid may be ahead of the clock."""


class KeptSteps(NamedTuple):
    time: Doubles
    phasors: NDArray[np.complex64]


class Timeline:
    """Times are seconds from the Unix second ``epoch``. Before that, the grid is at its power flow."""

    def __init__(
        self, simulation: Simulation, epoch: int, on_failure: Callable[[float, str], None] | None = None
    ) -> None:
        self.epoch = epoch
        self._on_failure = on_failure or self._log_failure
        self._simulation = simulation
        rest = simulation.at_rest().phasors.astype(np.complex64)
        self._pieces = deque([KeptSteps(np.array([-1.0, 0.0]), np.concatenate([rest, rest]))])

    def follow(self, second: int) -> None:
        """Keep up with the clock, whether or not any PMU is being read."""
        behind = second - self.epoch - int(self._simulation.time)
        if behind > MAX_LEAP or (behind < -KEPT / 2 and self._simulation.time):
            self.epoch += behind
            log.warning("%s: the clock stepped by %+d s, and the grid goes on from where it was", self, behind)
        self._reach(second - self.epoch)

    def pieces(self, second: int, first: float, last: float) -> list[KeptSteps]:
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

    def add(self, event: Event, instant: int) -> None:
        """Add an event whose ``at`` counts from an instant, in nanoseconds since 1970, that has not been reached."""
        self._simulation.schedule.add(event.model_copy(update={"at": self._time_of(instant) + event.at}))

    def end_added(self, instant: int) -> None:
        self._simulation.schedule.end_added(self._time_of(instant))

    def _time_of(self, instant: int) -> float:
        self.follow(instant // SECOND - 1)  # The clock may have stepped since it was last followed.
        return max((instant - self.epoch * SECOND) / SECOND, 0.0)

    def __str__(self) -> str:
        return self._simulation.model.case.title

    def _log_failure(self, time: float, failure: str) -> None:
        log.error("%s: %s. The grid starts again from its power flow", self, failure)

    def _reach(self, time: float) -> None:
        simulation = self._simulation
        while simulation.time <= time:
            for stretch in simulation.advance(min(time, simulation.time + 1) + AHEAD):
                self._keep(stretch)

    def _keep(self, stretch: Stretch) -> None:
        if len(stretch.time) > 1:
            self._pieces.append(KeptSteps(stretch.time, stretch.phasors.astype(np.complex64)))
        while self._pieces[0].time[-1] < stretch.time[-1] - KEPT:
            self._pieces.popleft()
        if stretch.failure:
            self._on_failure(float(stretch.time[-1]), stretch.failure)
            self._simulation.restart()
