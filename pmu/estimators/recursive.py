"""The recursive DFT, corrected off nominal (Zukovski 2014, 2.2)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmu.estimators.base import Estimates, Phasors, Setup
from pmu.estimators.off_nominal import corrected, trusted
from pmu.estimators.pairing import turning
from pmu.estimators.tracker import Tracker
from protocol.kernels import Doubles, Integers, kernel

# The correction needs the frequency, which comes from corrected phasors. Each round gains about a digit.
_ROUNDS = 5


class RecursiveDft(Tracker):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, 2 * setup.cycle, setup.cycle // 2 - 1, overlap=setup.cycle)
        self._taps = setup.carrier(np.arange(setup.cycle)) * (math.sqrt(2) / setup.cycle)
        self._second = 0

    def _allocate(self, pmus: int, channels: int) -> list[NDArray[Any]]:
        self._sums = np.zeros((pmus, channels), complex)
        self._trace = np.zeros((pmus, self.setup.phases, self.span), complex)
        return [self._trace]

    def _track(self, windows: Doubles, starts: Integers, tag: int, out: Estimates) -> None:
        setup, oldest = self.setup, self.oldest(tag)
        if tag // setup.sample_rate != self._second:  # Rounding would otherwise stay in the sums for ever.
            self._second, starts[:] = tag // setup.sample_rate, 0
        _slide(windows, starts, self._taps, oldest % setup.cycle, self._sums, self._trace)

        firsts = np.arange(3) * (setup.cycle // 2)
        dfts = np.moveaxis(self._trace[..., firsts + setup.cycle - 1], 2, 0)
        out.frequency[:] = setup.nominal
        for _ in range(_ROUNDS):
            offset = np.clip(np.nan_to_num(out.frequency - setup.nominal), -2 * self.reach, 2 * self.reach)
            phasors = corrected(dfts, setup.nominal + offset[:, None], oldest + firsts[:, None, None], setup)
            out.frequency[:], out.rocof[:] = turning(phasors, setup.nominal, 2 * self.reach)
        first = oldest + setup.cycle
        out.phasors[:] = corrected(self._sums, trusted(out.frequency, setup), first, setup, tag - first)


@kernel
def _slide(windows: Doubles, starts: Integers, taps: Phasors, oldest: int, sums: Phasors, trace: Phasors) -> None:
    cycle = len(taps)
    for pmu in range(len(windows)):
        for channel in range(windows.shape[1]):
            samples, total = windows[pmu, channel], sums[pmu, channel] if starts[pmu] else 0j
            at = (oldest + starts[pmu]) % cycle
            for k in range(starts[pmu], len(samples)):
                total += (samples[k] - (samples[k - cycle] if k >= cycle else 0.0)) * taps[at]
                at = at + 1 if at + 1 < cycle else 0
                if channel < trace.shape[1]:
                    trace[pmu, channel, k] = total
            sums[pmu, channel] = total
