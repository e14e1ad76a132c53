"""What all estimators but P and M share: the checks that keep a wrong value from looking right.

A method sees only finite samples, in double precision. Its frequency is published only if the voltage
is alive, is mostly fundamental by a plain DFT's account, and lies within the method's ``reach`` of nominal.
"""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from pmu.estimators.base import Estimates, Estimator, Phasors, Samples, Setup
from protocol.kernels import Doubles, Flags, vector_kernel

REACH = 0.15
"""The widest range, per unit of nominal. It takes in the standard's 5 Hz, and leaves out a 50 Hz grid taken for 60."""
FAINT = 0.01
"""A phasor below this part of its neighbours has no angle worth following."""

_LEAST_SHARE = 0.1  # of the power. A lone tone in a one-cycle DFT's first side lobe passes for 8 %.
_SIZES = (
    0.03,
    4,
)  # per unit of the samples' RMS. A phasor outside them is a method's rounding, or noise that it amplified.

_SEQUENCES = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), [1, -1])) / 3


class Screened(Estimator):
    def __init__(self, setup: Setup, span: int, lead: int) -> None:
        span = max(span, setup.cycle)
        super().__init__(setup, span, lead)
        carrier = setup.carrier(np.arange(setup.cycle))
        self._carrier = np.array([carrier.real, carrier.imag])
        self._judged = int(np.clip(span - 1 - lead - setup.cycle // 2, 0, span - setup.cycle))

    @cached_property
    def reach(self) -> float:
        """How far from nominal, in hertz, a frequency can be and still be in range."""
        return REACH * self.setup.nominal

    def oldest(self, tag: int) -> int:
        """The number of a window's first sample."""
        return tag + self.lead + 1 - self.span

    @abstractmethod
    def _measure(self, windows: Doubles, tag: int, out: Estimates) -> None:
        """Fill in the phasors, the frequency and ROCOF."""

    def _estimate(self, windows: Samples, tag: int, floors: Doubles, out: Estimates) -> None:
        nominal, phases = self.setup.nominal, self.setup.phases
        samples = np.array(windows, np.float64, order="C")
        broken, (power, share) = np.empty(out.phasors.shape, bool), np.empty((2, len(samples)))
        _screen(samples, phases, self._judged, self._carrier, broken, power, share)
        with np.errstate(all="ignore"):
            self._measure(samples, tag, out)
            out.phasors[broken | ~np.isfinite(out.phasors)] = complex(math.nan, math.nan)
            dead = power <= floors**2
            measured = ~dead & (share > _LEAST_SHARE) & (abs(out.frequency - nominal) <= self.reach)
            size = abs(out.phasors[:, :phases]).max(axis=1) / np.sqrt(power)
            measured &= (size > _SIZES[0]) & (size < _SIZES[1])
        out.frequency[~measured] = out.rocof[~measured] = math.nan
        out.in_range[:] = (dead | measured) & ~np.isnan(out.phasors).any(axis=1)


def voltage(phasors: Phasors) -> Phasors:
    """One phasor to follow at each instant, from the shape (instants, PMUs, phases).

    Of three phases that is the positive sequence, or the negative where they are wired A, C, B.
    """
    if phasors.shape[2] == 1:
        return phasors[..., 0]
    both = phasors @ _SEQUENCES
    positive, negative = abs(both).sum(axis=0).T
    stronger: Phasors = np.where(positive >= negative, both[..., 0], both[..., 1])
    return stronger


@vector_kernel
def _screen(
    windows: Doubles, phases: int, first: int, carrier: Doubles, broken: Flags, power: Doubles, share: Doubles
) -> None:
    """Zero each channel that has a non-finite sample, and weigh the voltage over the cycle from ``first``."""
    cycle = carrier.shape[1]
    for pmu in range(len(windows)):
        squares = steady = fundamental = 0.0
        for channel in range(windows.shape[1]):
            samples, total = windows[pmu, channel], 0.0
            for k in range(len(samples)):
                total += samples[k] * samples[k]
            broken[pmu, channel] = not total < math.inf
            if broken[pmu, channel]:
                for k in range(len(samples)):
                    samples[k] = 0
            if channel < phases:
                mean = real = imag = 0.0
                for k in range(cycle):
                    x = samples[np.uint64(first + k)]
                    squares, mean = squares + x * x, mean + x
                    real, imag = real + x * carrier[0, k], imag + x * carrier[1, k]
                steady += mean * mean / cycle
                fundamental += 2 * (real * real + imag * imag) / cycle
        power[pmu] = squares / (phases * cycle)
        # An offset is left out, because some methods exist to see past it.
        share[pmu] = fundamental / max(squares - steady, FAINT**2 * squares)
