"""What every estimator is given, and what it gives back."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.kernels import Doubles, Flags

Phasors = NDArray[np.complex128]
Samples = NDArray[np.floating[Any]]


def cis(angles: Any) -> Phasors:
    """Unit phasors at these angles, in radians."""
    phasors: Phasors = np.exp(1j * angles)
    return phasors


class Setup(NamedTuple):
    nominal: int
    rate: int
    """Reports per second."""
    sample_rate: int
    phases: int = 3
    """How many of the first channels, one or three, are the voltage whose frequency is measured."""

    @property
    def cycle(self) -> int:
        """Samples in a nominal cycle: always a whole, even number."""
        return self.sample_rate // self.nominal

    def carrier(self, samples: Any) -> Phasors:
        """``exp(-j 2 pi f0 t)`` at these sample numbers. Whole cycles are dropped first, to keep the angle exact."""
        return cis(-2 * np.pi / self.cycle * (samples % self.cycle))


class Estimates(NamedTuple):
    """A row per PMU, or per report."""

    phasors: Phasors
    """RMS, against a cosine at the nominal frequency that peaks on the UTC second. NaN after a non-finite sample."""
    frequency: Doubles
    """NaN when there is no voltage to measure, or none within the estimator's range."""
    rocof: Doubles
    in_range: Flags
    """False when the voltage is there but outside the estimator's range, or when a sample is not finite."""

    @classmethod
    def empty(cls, pmus: int, channels: int) -> "Estimates":
        return cls(np.zeros((pmus, channels), complex), np.zeros(pmus), np.zeros(pmus), np.zeros(pmus, bool))

    def part(self, rows: slice) -> "Estimates":
        """A view of some rows."""
        return Estimates(self.phasors[rows], self.frequency[rows], self.rocof[rows], self.in_range[rows])


class Estimator(ABC):
    """Windows of samples in, one report for each out.

    Building one compiles nothing, so it is also the way to learn its window. A ``stateful`` one carries
    on from its last call if the windows overlap, and otherwise starts afresh from the oldest sample.
    Its window is long enough to settle in, so no estimator needs a first few reports thrown away.
    """

    service_class = "P"
    stateful = False
    precision: type[np.floating[Any]] = np.float64
    """The most that it can use. Every estimator takes float32 windows."""

    def __init__(self, setup: Setup, span: int, lead: int, length: int | None = None) -> None:
        self.setup = setup
        self.span = span
        """Samples that a report depends on."""
        self.lead = lead
        """How many of those come after its time tag."""
        self.support = span
        """How many of the last a phasor needs. Frequency can need more."""
        self.length = length or span
        """Samples in the windows that it takes. Only the last ``span`` are read."""

    def estimate(self, windows: Samples, tag: int, floors: Doubles, out: Estimates) -> None:
        """Estimate at sample number ``tag``, counted from one UTC second, the same in every call.

        ``windows`` is shaped (PMUs, channels, length). Every channel gets a phasor. At an RMS up to its
        ``floors``, a PMU's voltage counts as dead.
        """
        pmus, channels, length = windows.shape
        if length != self.length or channels < self.setup.phases:
            raise ValueError(f"expected {self.setup.phases} or more windows of {self.length}, not {windows.shape}")
        if out.phasors.shape != (pmus, channels) or len(floors) != pmus:
            raise ValueError(f"expected a row of {channels} phasors and a floor for each of {pmus} PMUs")
        self._estimate(windows, tag, floors, out)

    def reset(self) -> None:  # noqa: B027
        """Forget the past: the next windows are other PMUs', or do not continue the last ones."""

    @abstractmethod
    def _estimate(self, windows: Samples, tag: int, floors: Doubles, out: Estimates) -> None: ...
