"""The two reference filters of the standard's informative annex (IEC/IEEE 60255-118-1, annex D).

They are here to be compared with. Their image near twice the nominal frequency cancels only in a balanced
set, so on one phase their frequency and ROCOF fail the standard's own limits.
"""

import math
from functools import cached_property

import numpy as np

from pmu.estimators.base import Estimates, Estimator, Setup
from pmu.estimators.linear import Dot
from pmu.estimators.off_nominal import trusted
from pmu.estimators.pairing import WORST_TVE
from pmu.estimators.screened import REACH, Screened, voltage
from protocol.errors import InputError
from protocol.kernels import Doubles

# By nominal frequency and rate: the filter's reference frequency, and its order at 16 samples per cycle.
_M_FILTERS = {
    50: {10: (1.779, 806), 25: (4.355, 338), 50: (7.75, 142), 100: (14.1, 66)},
    60: {
        10: (1.78, 968),
        12: (2.125, 816),
        15: (2.64, 662),
        20: (3.5, 502),
        30: (5.02, 306),
        60: (8.19, 164),
        120: (16.25, 70),
    },
}


class Reference(Screened):
    """Frequency and ROCOF are differences of the angle over one sample to either side."""

    def __init__(self, setup: Setup, service_class: str, weights: Doubles) -> None:
        half = len(weights) // 2
        super().__init__(setup, len(weights) + 2, half + 1)
        self.service_class = service_class
        self._weights = weights / weights.sum()
        taps = math.sqrt(2) * self._weights * setup.carrier(np.arange(-half, half + 1))
        self._filters = [Dot(np.pad(taps * setup.carrier(shift), (1 + shift, 0))) for shift in (-1, 0, 1)]

    @cached_property
    def reach(self) -> float:
        offsets = np.linspace(0, REACH * self.setup.nominal, 91)
        time = (np.arange(len(self._weights)) - len(self._weights) // 2) / self.setup.sample_rate
        gains = np.cos(2 * np.pi * np.outer(offsets, time)) @ self._weights
        return float(offsets[np.minimum.accumulate(gains) >= 1 - WORST_TVE][-1])

    def _measure(self, windows: Doubles, tag: int, out: Estimates) -> None:
        setup, rows = self.setup, windows.reshape(-1, self.span)
        phasors = np.array([apply(rows).reshape(windows.shape[:2]) for apply in self._filters])
        track = voltage(phasors[..., : setup.phases])
        before, after = np.angle(track[1:] * track[:-1].conj()) * setup.sample_rate / (2 * np.pi)
        out.frequency[:] = setup.nominal + (before + after) / 2
        out.rocof[:] = (after - before) * setup.sample_rate
        out.phasors[:] = phasors[1] * setup.carrier(tag)
        if self.service_class == "P":
            offset = trusted(out.frequency, setup) - setup.nominal
            out.phasors[:] /= np.sin(np.pi * (setup.nominal + 1.625 * offset) / (2 * setup.nominal))


def p_class(setup: Setup) -> Estimator:
    return Reference(setup, "P", 1 - abs(np.arange(1 - setup.cycle, setup.cycle)) / setup.cycle)


def m_class(setup: Setup) -> Estimator:
    filters = _M_FILTERS[setup.nominal]
    if setup.rate not in filters:
        raise InputError(
            f"at {setup.nominal} Hz the standard has filters for rates {', '.join(map(str, filters))} only"
        )
    frequency, order = filters[setup.rate]
    half = round(order * setup.cycle / 32)
    low_pass = np.sinc(4 * frequency * np.arange(-half, half + 1) / setup.sample_rate)
    return Reference(setup, "M", np.hamming(2 * half + 1) * low_pass)
