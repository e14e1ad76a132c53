"""The ranges and limits of IEC/IEEE 60255-118-1:2018, which is IEEE C37.118.1-2011 as amended in 2014.

The 2014 and 2018 texts were not at hand. The limits are those of NIST's PMU calibration software, and the
ranges those of the 2011 text and of Tarter's (2022) implementation. What none of them confirms has a ``doubt``.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

REQUIRED_RATES = {50: (10, 25, 50, 100), 60: (10, 12, 15, 20, 30, 60, 120)}
MODULATION_DEPTH = 0.1
STEP_MAGNITUDE, STEP_DEGREES = 0.1, 10
RAMP_RATE = 1.0
TONE_LEVEL = 0.1
HIGHEST_HARMONIC = 50

# FE and RFE under modulation, by the highest modulation frequency.
_MODULATION = {
    "P": {1: (0.03, 0.6), 1.2: (0.04, 0.8), 1.5: (0.05, 1.3), 2: (0.06, 2.3)},
    "M": {2: (0.12, 2.3), 2.4: (0.14, 3.3), 3: (0.18, 5.1), 4: (0.24, 9.0), 5: (0.30, 14)},
}


class Errors(NamedTuple):
    """Limits on TVE in percent, FE in Hz and RFE in Hz/s. None is no limit."""

    tve: float
    fe: float | None = None
    rfe: float | None = None


@dataclass(frozen=True)
class Limits:
    service_class: str
    nominal: int
    rate: int

    def _by_class(self, p: float, m: float) -> float:
        return p if self.service_class == "P" else m

    @property
    def dynamic(self) -> bool:
        """Below 10 reports/s there are no dynamic or out-of-band tests."""
        return self.rate >= 10

    @property
    def frequency_range(self) -> float:
        return self._by_class(2, min(max(self.rate / 5, 2), 5))

    @property
    def steady(self) -> Errors:
        return Errors(1, 0.005, self._by_class(0.4, 0.1))

    @property
    def least_voltage(self) -> float:
        return self._by_class(0.8, 0.1)

    @property
    def harmonic_level(self) -> float:
        return self._by_class(0.01, 0.1)

    @property
    def harmonics(self) -> Errors:
        return self.steady if self.service_class == "P" else Errors(1, 0.025 if self.rate > 20 else 0.005)

    @property
    def out_of_band(self) -> Errors | None:
        return Errors(1.3, 0.01) if self.service_class == "M" and self.dynamic else None

    @property
    def modulation_range(self) -> float:
        return self._by_class(min(self.rate / 10, 2), min(self.rate / 5, 5))

    @property
    def modulation(self) -> Errors:
        """The tabled limits are roundings of these formulas, which serve for other rates."""
        highest = self.modulation_range
        formulas = self._by_class(0.03, 0.06) * highest, 0.18 * math.pi * highest**2
        return Errors(3, *_MODULATION[self.service_class].get(highest, formulas))

    @property
    def ramp_range(self) -> float:
        return 7 / 3 if (self.service_class, self.rate) == ("M", 12) else self.frequency_range

    @property
    def ramp(self) -> Errors:
        return Errors(1, 0.01, self._by_class(0.4, 0.2))

    @property
    def ramp_exclusion(self) -> float:
        """Seconds at either end of a ramp that are not judged."""
        return self._by_class(2, 7) / min(self.rate, self.nominal)

    @property
    def ramp_doubt(self) -> str:
        periods = self._by_class(2, 7)
        return f"above the nominal rate, {periods} cycles at each end are left out" if self.rate > self.nominal else ""

    @property
    def response_times(self) -> tuple[float, float, float]:
        """Seconds for which a step may keep TVE, FE and RFE over their steady limits."""
        if self.service_class == "P":
            return 2 / self.nominal, 4.5 / self.nominal, 6 / self.nominal
        period = 1 / min(self.rate, self.nominal)
        return 7 * period, 14 * period, 14 * period

    @property
    def delay(self) -> float:
        return 1 / (4 * self.rate)

    @property
    def overshoot(self) -> float:
        """Percent of the step."""
        return self._by_class(5, 10)

    @property
    def latency(self) -> float:
        return self._by_class(2, 7) / self.rate

    @property
    def latency_doubt(self) -> str:
        return (
            "M class latency is taken as 7 reporting periods; the 2011 text has 5" if self.service_class == "M" else ""
        )
