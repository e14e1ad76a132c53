"""Silva's (2010) design of one-cycle filters from a wavelet's smooth and a least-squares fit.

The smooth of the maximal-overlap discrete wavelet transform is a circulant matrix that passes the
fundamental and little above the second harmonic. Some of its rows are fitted with those two.
"""

import math
from typing import Any

import numpy as np

from pmu.estimators.base import Phasors, cis
from protocol.errors import InputError
from protocol.kernels import Doubles

_PRESET_ROWS = {"f1": (2, 15), "f2": (4, 15)}
_MOST_MOMENTS = 38
_LEAST_GAIN = 0.01


def preset_taps(name: str, sample_cycle: int) -> Phasors:
    """Silva calls the wavelet of F1 and F2 Daub8, for its 8 taps. It has 4 vanishing moments, so it is db4 here."""
    return design_taps(sample_cycle, "db4", 16, _PRESET_ROWS[name])


def design_taps(
    sample_cycle: int,
    family: str = "db4",
    cycle: int | None = None,
    rows: tuple[int, int] | None = None,
    level: int | None = None,
) -> Phasors:
    """Taps for ``sample_cycle`` samples per cycle, of a design at ``cycle``. ``rows`` are the first and last kept."""
    cycle = cycle or sample_cycle
    first, last = rows or (cycle // 8, cycle - 1)
    if cycle > sample_cycle:
        raise InputError(f"a design for {cycle} samples per cycle cannot run on {sample_cycle}; raise the sample rate")
    if not first + 3 <= last < cycle:
        raise InputError(f"rows should be four or more of 0 to {cycle - 1}, not {first}-{last}")
    gains = smooth_gains(family, cycle, level)
    if gains[1] < _LEAST_GAIN:
        raise InputError(f"the smooth of level {level} has lost the fundamental; ask for a lower level")
    kept = np.arange(first, last + 1)
    smooth = np.fft.ifft(gains / gains[1]).real[np.subtract.outer(kept, np.arange(cycle))]
    angles = 2 * np.pi * kept / cycle
    model = np.column_stack([np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)])
    fit = np.linalg.pinv(model) @ smooth
    return _resampled(fit[0] - 1j * fit[1], sample_cycle)


def smooth_gains(family: str, cycle: int, level: int | None = None) -> Doubles:
    """At harmonics 0 to ``cycle - 1``. The default level is the deepest whose filter fits in a cycle."""
    taps, gains = _half_band(family, np.arange(cycle) / cycle)
    level = level or max(math.trunc(math.log2((cycle - 1) / (taps - 1))) + 1, 1)
    product: Doubles = np.prod([gains[np.arange(cycle) * 2**stage % cycle] for stage in range(level)], axis=0)
    return product


def _half_band(family: str, frequencies: Doubles) -> tuple[int, Doubles]:
    """The scaling filter's length, and the gain of one stage of analysis and synthesis."""
    # A symlet differs from Daubechies' wavelet only in phase, which the two passes cancel.
    daubechies = {f"{kind}{order}": order for kind in ("db", "sym") for order in range(1, _MOST_MOMENTS + 1)}
    if moments := {"haar": 1, **daubechies}.get(family):
        sine = np.sin(np.pi * frequencies) ** 2
        flat = sum(float(math.comb(moments - 1 + k, k)) * sine**k for k in range(moments))
        return 2 * moments, (1 - sine) ** moments * flat
    analysis, synthesis = _scaling_filters(family)
    both = np.convolve(analysis, synthesis)
    if not abs(both.sum()) > 0:
        raise InputError(f"{family} is not a low-pass filter")
    return len(analysis), abs(cis(2 * np.pi * np.outer(frequencies, np.arange(len(both)))) @ both / both.sum())


def _scaling_filters(family: str) -> tuple[Any, Any]:
    try:
        taps = [float(tap) for tap in family.split("/")]
        if len(taps) > 1 and all(abs(tap) < 1e6 for tap in taps):
            return taps, taps[::-1]
    except ValueError:
        pass
    choices = "haar, dbN, symN, or the scaling filter's taps as A/B/C/D"
    try:
        import pywt
    except ImportError:
        raise InputError(f"family should be {choices}; for others, run: pip install PyWavelets") from None
    if family not in pywt.wavelist(kind="discrete"):
        raise InputError(f"there is no wavelet {family!r}: give one of PyWavelets' discrete wavelets, {choices}")
    return pywt.Wavelet(family).dec_lo, pywt.Wavelet(family).rec_lo


def _resampled(taps: Phasors, cycle: int) -> Phasors:
    """One-cycle taps with the same gain at DC and at each harmonic that these can see, and none at the higher."""
    if cycle == len(taps):
        return taps
    orders = np.arange(-((len(taps) - 1) // 2), (len(taps) + 1) // 2)
    gains = np.zeros(cycle, complex)
    gains[orders] = len(taps) * np.fft.ifft(taps)[orders]
    return np.fft.fft(gains) / cycle
