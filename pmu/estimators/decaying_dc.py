"""Phasors of fault currents: a DFT, less what a decaying DC term adds to it (Vianello 2010, chapter 3).

Each method has a probe: a filter that the fundamental and the odd harmonics do not pass, so that its
output is the DC term's alone. The half-cycle methods take even harmonics for DC, and amplify them.
"""

import math

import numpy as np

from pmu.estimators.base import Estimator, Phasors, Setup, cis
from pmu.estimators.linear import Dot, dft_taps, les_taps
from pmu.estimators.pairing import WithFrequency
from protocol.kernels import Doubles, kernel

_TIME_CONSTANTS = np.arange(1, 1001) * 1e-4  # seconds: the published table
_SHORTEST = 0.005  # seconds. In noise, a closed form that may choose a quicker decay does harm.
_PROBE_FREQUENCY = 53 / 60  # of nominal
_WINDOW = 36 / 64  # cycles


class DecayLookup:
    """The probe's ratio of imaginary to real part depends on the time constant alone, so it can be looked up."""

    def __init__(self, setup: Setup, taps: Phasors, probe: Phasors) -> None:
        self.length = len(probe)
        self.lead = self.length - 1 - len(taps) // 2
        self._filter, self._probe = Dot(taps / math.sqrt(2)), Dot(probe)
        decays = np.exp(-np.outer(1 / (_TIME_CONSTANTS * setup.sample_rate), np.arange(self.length)))
        probed = decays @ probe
        ratios = probed.imag / probed.real
        order = np.argsort(ratios)
        self._between = (ratios[order][1:] + ratios[order][:-1]) / 2
        self._leaks = (decays[:, : len(taps)] @ taps / probed.real / math.sqrt(2))[order]

    def phasors(self, windows: Doubles) -> Phasors:
        probed = self._probe(windows)
        ratios = np.divide(probed.imag, probed.real, out=np.zeros(len(probed)), where=probed.real != 0)
        leaks: Phasors = self._leaks[np.searchsorted(self._between, ratios)] * probed.real
        return self._filter(windows) - leaks


class Sums:
    """The probe is two sums, the second ``shift`` samples later than the first. Their ratio is the decay."""

    def __init__(self, setup: Setup, taps: Phasors, probe: Phasors, shift: int, *, whole: bool) -> None:
        self.length = len(probe)
        self.lead = self.length - 1 - len(taps) // 2
        self._filter, self._probe = Dot(taps / math.sqrt(2)), Dot(probe)
        least = math.exp(-1 / (_SHORTEST * setup.sample_rate))
        self._design = shift, whole, least, complex(setup.carrier(1)), math.sqrt(2) / len(taps)

    def phasors(self, windows: Doubles) -> Phasors:
        phasors = self._filter(windows)
        _remove_dc(phasors, self._probe(windows), self._design)
        return phasors


def vianello(setup: Setup) -> Estimator:
    """The published probe is the least-norm window with zeros at every odd harmonic: mostly zeros, in two runs."""
    half, extra = setup.cycle // 2, _extra(setup, _WINDOW)
    speed = 2 * np.pi * _PROBE_FREQUENCY / setup.cycle
    probe = _paired_with_half_cycle(cis(-speed * np.arange(extra)) / (extra * (1 + cis(half * speed))), half)
    return WithFrequency(setup, DecayLookup(setup, dft_taps(setup.cycle, half), probe))


def closed_form(setup: Setup, cycles: float = _WINDOW) -> Estimator:
    half, extra = setup.cycle // 2, _extra(setup, cycles)
    probe = _paired_with_half_cycle(np.repeat([1, 1j], extra // 2), half)
    return WithFrequency(setup, Sums(setup, dft_taps(setup.cycle, half), probe, extra // 2, whole=False))


def full_cycle(setup: Setup) -> Estimator:
    """The sums of the even and of the odd samples of a cycle hold no harmonic, even or odd."""
    probe = np.tile([1, 1j], setup.cycle // 2)
    return WithFrequency(setup, Sums(setup, dft_taps(setup.cycle, setup.cycle), probe, 1, whole=True))


def half_cycle(setup: Setup) -> Estimator:
    """After Sidhu, Zhang and Balamourougan (2005): least-squares filters, probing at an absent 13th harmonic."""
    taps = les_taps(setup.cycle, setup.cycle // 2, [*range(1, 8), 13], offset=False)
    return WithFrequency(setup, DecayLookup(setup, taps[0], taps[-1]))


def modified_half_cycle(setup: Setup) -> Estimator:
    """After Balamourougan and Sidhu (2006): half-cycle DFTs, probing at an absent 11th harmonic."""
    taps, probe = (dft_taps(setup.cycle, setup.cycle // 2, harmonic) for harmonic in (1, 11))
    return WithFrequency(setup, DecayLookup(setup, taps, probe))


def _extra(setup: Setup, cycles: float) -> int:
    """The window's samples beyond half a cycle: an even number."""
    return 2 * min(max(round((cycles - 0.5) * setup.cycle / 2), 1), setup.cycle // 4)


def _paired_with_half_cycle(weights: Phasors, half: int) -> Phasors:
    """Adding the sample half a cycle later cancels every odd harmonic."""
    return np.concatenate([weights, np.zeros(half - len(weights)), weights])


@kernel
def _remove_dc(phasors: Phasors, sums: Phasors, design: tuple[int, bool, float, complex, float]) -> None:
    shift, whole, least, turn, scale = design
    for row in range(len(phasors)):
        first, second = sums[row].real, sums[row].imag
        ratio = second / first if first else 1.0
        decay = min(max(max(ratio, 0.0) ** (1 / shift), least), 1.0)
        terms = (1 - decay ** (2.0 * shift)) / (1 - decay) if decay < 1 - 1e-9 else 2.0 * shift
        # The DC term's sum against the carrier is a geometric series: this, over 1 - decay * turn.
        ends = (first + second) * (1 - decay if whole else 1 / terms)
        phasors[row] -= scale * ends / (1 - decay * turn)
