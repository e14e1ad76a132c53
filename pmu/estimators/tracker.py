"""What the estimators that work sample by sample share: knowing when to carry on and when to start afresh."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmu.estimators.base import Estimates, Samples, Setup
from pmu.estimators.screened import Screened
from protocol.kernels import Doubles, Integers

TUNED_CYCLE = 64
"""The samples per cycle for which the tunings are stated. They are scaled to keep their speed at other rates."""


class Tracker(Screened):
    """A PMU whose last report had no frequency starts afresh, so silence or a bad sample leaves nothing behind.

    To carry on, it needs ``overlap`` samples of the last window to be still in this one.
    """

    stateful = True

    def __init__(self, setup: Setup, span: int, lead: int, overlap: int = 1) -> None:
        super().__init__(setup, span, lead)
        self.support = span // 2
        self._most = span - overlap
        self._tag = 0
        self._shape: tuple[int, ...] | None = None
        self._following = np.zeros(0, bool)
        self._traces: list[NDArray[Any]] = []

    def reset(self) -> None:
        self._shape = None

    @abstractmethod
    def _allocate(self, pmus: int, channels: int) -> list[NDArray[Any]]:
        """Make room for the state. Returns the traces: arrays with a value for each sample, that slide with them."""

    @abstractmethod
    def _track(self, windows: Doubles, starts: Integers, tag: int, out: Estimates) -> None:
        """``starts`` is each PMU's first new sample, or 0 to start afresh."""

    def _estimate(self, windows: Samples, tag: int, floors: Doubles, out: Estimates) -> None:
        super()._estimate(windows, tag, floors, out)
        self._following = out.in_range & ~np.isnan(out.frequency)

    def _measure(self, windows: Doubles, tag: int, out: Estimates) -> None:
        advance, self._tag = tag - self._tag, tag
        if windows.shape != self._shape or not 0 < advance <= self._most:
            self._shape, self._traces = windows.shape, self._allocate(*windows.shape[:2])
            starts = np.zeros(len(windows), np.int64)
        else:
            for trace in self._traces:
                trace[..., :-advance] = trace[..., advance:]
            starts = (self.span - advance) * self._following.astype(np.int64)
        self._track(windows, starts, tag, out)
