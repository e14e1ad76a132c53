"""A whole estimator from a method that gives only phasors."""

from typing import Protocol

import numpy as np

from pmu.estimators.base import Estimates, Phasors, Setup
from pmu.estimators.screened import FAINT, REACH, Screened, voltage
from protocol.kernels import Doubles


class PhasorMethod(Protocol):
    length: int
    lead: int

    def phasors(self, windows: Doubles) -> Phasors:
        """An RMS phasor for each row of samples, against a nominal cosine that peaks on the row's first."""


class WithFrequency(Screened):
    """Frequency and ROCOF from the method's own angle at the time tag, half a cycle before and a cycle before.

    Half a cycle is one period of the ripple that a single phase has off nominal, which therefore cancels.
    Looking only backwards leaves the method as quick as it was.
    """

    def __init__(self, setup: Setup, method: PhasorMethod) -> None:
        super().__init__(setup, method.length + setup.cycle, method.lead)
        self.method = method

    def _measure(self, windows: Doubles, tag: int, out: Estimates) -> None:
        nominal, phases, half = self.setup.nominal, self.setup.phases, self.setup.cycle // 2
        out.phasors[:] = self._phasors(windows, 2 * half, tag)
        earlier = [self._phasors(windows[:, :phases], start, tag) for start in (0, half)]
        track = voltage(np.array([*earlier, out.phasors[:, :phases]]))
        before, after = np.angle(track[1:] * track[:-1].conj()) * nominal / np.pi
        out.frequency[:] = nominal + after + (after - before) / 2
        out.rocof[:] = (after - before) * 2 * nominal
        followed = (abs(track).min(axis=0) > FAINT * abs(track).max(axis=0)) & (abs(before) <= REACH * nominal)
        out.frequency[~followed] = np.nan

    def _phasors(self, windows: Doubles, start: int, tag: int) -> Phasors:
        rows = np.ascontiguousarray(windows[..., start : start + self.method.length]).reshape(-1, self.method.length)
        phasors: Phasors = self.method.phasors(rows) * self.setup.carrier(tag + self.lead + 1 - self.span + start)
        return phasors.reshape(windows.shape[:2])
