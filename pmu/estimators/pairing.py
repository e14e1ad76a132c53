"""A whole estimator from a method that gives only phasors, or only frequency."""

from functools import cached_property
from typing import Protocol

import numpy as np

from pmu.estimators.base import Estimates, Phasors, Setup, cis
from pmu.estimators.off_nominal import centred_dft, trusted
from pmu.estimators.screened import FAINT, REACH, Screened, voltage
from protocol.kernels import Doubles

WORST_TVE = 0.1
"""A method that assumes the nominal frequency is out of its range where a pure tone would be this wrong."""


class PhasorMethod(Protocol):
    length: int
    lead: int

    def phasors(self, windows: Doubles) -> Phasors:
        """An RMS phasor for each row of samples, against a nominal cosine that peaks on the row's first."""


class FrequencyMethod(Protocol):
    length: int
    lead: int

    def frequencies(self, windows: Doubles) -> Doubles:
        """In hertz, for each row of samples."""


def turning(phasors: Phasors, nominal: int, reach: float) -> tuple[Doubles, Doubles]:
    """Frequency and ROCOF at the last of three instants, half a cycle apart, from the shape (3, PMUs, phases).

    Half a cycle is one period of the ripple that a single phase has off nominal, which therefore cancels.
    """
    track = voltage(phasors)
    before, after = np.angle(track[1:] * track[:-1].conj()) * nominal / np.pi
    followed = (abs(track).min(axis=0) > FAINT * abs(track).max(axis=0)) & (abs(before) <= reach)
    return np.where(followed, nominal + after + (after - before) / 2, np.nan), (after - before) * 2 * nominal


def _rows(windows: Doubles, start: int, length: int) -> Doubles:
    return np.ascontiguousarray(windows[..., start : start + length]).reshape(-1, length)


class WithFrequency(Screened):
    """Frequency from the method's own angle over the last cycle. Looking back leaves it as quick as it was."""

    def __init__(self, setup: Setup, method: PhasorMethod) -> None:
        super().__init__(setup, method.length + setup.cycle, method.lead)
        self.method, self.support = method, method.length

    @cached_property
    def reach(self) -> float:
        """Found by trial, so that it holds for any options and for a user's method."""
        nominal, method = self.setup.nominal, self.method
        offsets = REACH * nominal * np.concatenate([np.geomspace(1e-4, 0.02, 6), np.linspace(0.04, 1, 49)])
        speeds = 2 * np.pi / self.setup.sample_rate * np.outer(offsets, [-1, -1, 1, 1]).ravel()
        starts = np.tile([1, 1j], len(speeds) // 2)
        tones = starts[:, None] * cis(np.outer(speeds + 2 * np.pi / self.setup.cycle, np.arange(method.length)))
        errors = abs(method.phasors(np.sqrt(2) * tones.real) - starts * cis(speeds * (method.length - 1 - method.lead)))
        right = np.logical_and.accumulate(errors.reshape(-1, 4).max(axis=1) <= WORST_TVE)
        return float(offsets[max(right.sum() - 1, 0)])

    def _measure(self, windows: Doubles, tag: int, out: Estimates) -> None:
        phases, half = self.setup.phases, self.setup.cycle // 2
        out.phasors[:] = self._phasors(windows, 2 * half, tag)
        track = [*(self._phasors(windows[:, :phases], start, tag) for start in (0, half)), out.phasors[:, :phases]]
        out.frequency[:], out.rocof[:] = turning(np.array(track), self.setup.nominal, self.reach)

    def _phasors(self, windows: Doubles, start: int, tag: int) -> Phasors:
        phasors = self.method.phasors(_rows(windows, start, self.method.length))
        return phasors.reshape(windows.shape[:2]) * self.setup.carrier(self.oldest(tag) + start)


class WithPhasors(Screened):
    """ROCOF from the frequency half a cycle earlier. Phasors, unless the method has its own, from a corrected DFT."""

    def __init__(self, setup: Setup, method: FrequencyMethod, phasor_method: PhasorMethod | None = None) -> None:
        super().__init__(setup, method.length + setup.cycle // 2, method.lead)
        self.method, self._phasor_method = method, phasor_method
        self.support = max(method.length, setup.cycle)

    def _measure(self, windows: Doubles, tag: int, out: Estimates) -> None:
        setup, length = self.setup, self.method.length
        start = self.span - length
        earlier, out.frequency[:] = (self._frequency(windows, at) for at in (start - setup.cycle // 2, start))
        out.rocof[:] = (out.frequency - earlier) * 2 * setup.nominal
        if self._phasor_method:
            phasors = self._phasor_method.phasors(_rows(windows, start, length))
            out.phasors[:] = phasors.reshape(windows.shape[:2]) * setup.carrier(self.oldest(tag) + start)
        else:
            out.phasors[:] = centred_dft(windows, trusted(out.frequency, setup), self.oldest(tag), tag, setup)

    def _frequency(self, windows: Doubles, start: int) -> Doubles:
        """The phases' mean, weighted by their power so that a dead one has no say."""
        rows = _rows(windows[:, : self.setup.phases], start, self.method.length)
        weights = rows.var(axis=1).reshape(-1, self.setup.phases)
        weights[weights < FAINT * weights.max(axis=1, keepdims=True)] = 0
        votes = np.where(weights > 0, weights * self.method.frequencies(rows).reshape(weights.shape), 0)
        mean: Doubles = votes.sum(axis=1) / weights.sum(axis=1)
        return mean
