"""The one-cycle DFT of a tone that is not at the nominal frequency, and its exact inverse.

The DFT of the window from sample w is ``D = P X + Q exp(-2j theta w) conj(X)``, where X is the true phasor at w.
P is the filter's gain at the offset, and Q its gain for the image near twice nominal (Zukovski 2014, 2.2).
"""

from typing import Any

import numpy as np

from pmu.estimators.base import Phasors, Setup, cis
from pmu.estimators.screened import REACH
from protocol.kernels import Doubles


def trusted(frequency: Doubles, setup: Setup) -> Doubles:
    """A column to correct by. Currents can flow on a dead line, so nominal stands in for an absent frequency."""
    return np.where(abs(frequency - setup.nominal) <= REACH * setup.nominal, frequency, setup.nominal)[:, None]


def gain(offset: Any, setup: Setup) -> Phasors:
    """Of a one-cycle mean, at this many hertz: P at ``f - f0``, and Q at ``-f - f0``."""
    turns = offset / setup.sample_rate
    result: Phasors = cis(np.pi * turns * (setup.cycle - 1)) * np.sinc(setup.cycle * turns) / np.sinc(turns)
    return result


def corrected(dft: Phasors, frequency: Any, first: Any, setup: Setup, after: float = 0) -> Phasors:
    """The true phasor ``after`` samples into the window that starts at sample number ``first``."""
    offset = frequency - setup.nominal
    p, q = gain(offset, setup), gain(-frequency - setup.nominal, setup)
    start = (p.conj() * dft - q * setup.carrier(2 * first) * dft.conj()) / (abs(p) ** 2 - abs(q) ** 2)
    result: Phasors = start * cis(2 * np.pi * offset * after / setup.sample_rate)
    return result


def centred_dft(windows: Doubles, frequency: Doubles, oldest: int, tag: int, setup: Setup) -> Phasors:
    """RMS phasors at ``tag``, from the cycle nearest to it, in windows that start at sample number ``oldest``."""
    cycle = setup.cycle
    start = min(max(tag - oldest - cycle // 2, 0), windows.shape[-1] - cycle)
    taps = setup.carrier(oldest + start + np.arange(cycle)) * (np.sqrt(2) / cycle)
    samples = windows[..., start : start + cycle]
    dft = samples @ taps.real + 1j * (samples @ taps.imag)
    return corrected(dft, frequency, oldest + start, setup, tag - oldest - start)
