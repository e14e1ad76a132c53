"""The two detectors that the thesis is compared with, in its appendix A."""

import math

import numpy as np
from scipy.signal import lfilter

from pmu.quality.cumulants.slices import fisher_ratio, slices
from protocol.kernels import Doubles, Flags

SETTLING_CYCLES = 5
_RADIUS = 0.99  # At 256 samples per cycle. Other rates get the same bandwidth.


class RmsDetector:
    """After Gu et al. (2004), simplified: one cycle's RMS lies over three standard deviations from the clean mean."""

    def __init__(self, clean: Doubles) -> None:
        levels = _rms(clean)
        self._mean, self._reach = levels.mean(), 3 * levels.std()

    def alarms(self, records: Doubles) -> Flags:
        return np.asarray(abs(_rms(records) - self._mean) > self._reach)


class NotchDetector:
    """After Marques (2007): a notch takes out the fundamental, and Bayes's rule judges the cumulants of the rest.

    A record is ``SETTLING_CYCLES`` for the filter, and then the cycle to judge. The features are C2 and C4,
    each at its two best lags by the Fisher ratio. It sees a sag or swell begin and end, but not last.
    """

    def __init__(self, clean: Doubles, disturbed: Doubles, cycle: float) -> None:
        self._cycle = cycle
        rests = self._rest(np.vstack([clean, disturbed]))
        is_clean = np.arange(len(rests)) < len(clean)
        ratios = fisher_ratio(slices(rests, range(rests.shape[1] // 2)), is_clean)
        self._orders = np.array([0, 0, 2, 2])
        self._lags = np.argsort(-ratios[:, [0, 2]], axis=0)[:2].T.ravel()
        features = self._features(rests)
        self._classes = [(part.mean(0), part.var(0)) for part in (features[is_clean], features[~is_clean])]

    def alarms(self, records: Doubles) -> Flags:
        features = self._features(self._rest(records))
        clean, disturbed = (((features - mean) ** 2 / var + np.log(var)).sum(1) for mean, var in self._classes)
        return np.asarray(disturbed < clean)

    def _rest(self, records: Doubles) -> Doubles:
        radius, middle = _RADIUS ** (256 / self._cycle), -2 * math.cos(2 * math.pi / self._cycle)
        return np.asarray(lfilter([1, middle, 1], [1, radius * middle, radius**2], records)[:, -round(self._cycle) :])

    def _features(self, rests: Doubles) -> Doubles:
        return slices(rests, self._lags)[:, np.arange(len(self._lags)), self._orders]


def _rms(records: Doubles) -> Doubles:
    return np.asarray(np.sqrt((records**2).mean(1)))
