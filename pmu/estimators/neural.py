"""Vianello's (2010, chapter 4) correction for damped sub-synchronous terms, as on a series-compensated line.

A one-cycle DFT slides through a two-cycle window. Its mean is a first estimate, and its wobble about the mean
comes only from what is neither fundamental nor harmonic. From 16 points of that wobble, a small network for
each of the real and imaginary parts predicts the mean's error. So can one linear map, and that is a filter.
``design/network.py`` trains both.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pmu.estimators.base import Estimator, Phasors, Setup, cis
from pmu.estimators.linear import paired
from pmu.estimators.numbers import stored
from pmu.estimators.pairing import WithFrequency
from protocol.kernels import Doubles, kernel

WEIGHTS_VERSION = 1
FEATURES = 16


class Network(NamedTuple):
    """One hidden layer of tanh. It works per unit of the first estimate, so volts and amperes are alike to it."""

    hidden: Doubles
    """A row for each neuron: its weights, then its bias."""
    output: Doubles
    """The neurons' weights, then the bias."""


def feature_taps(cycle: int) -> Phasors:
    """Rows of taps for the features, and a last row for the mean. Each gives half of a peak phasor."""
    n, starts = np.arange(2 * cycle), np.arange(cycle + 1)
    inside = (n >= starts[:, None]) & (n < starts[:, None] + cycle)
    sliding = inside * cis(-2 * np.pi * n / cycle) / cycle
    mean = sliding[1:].mean(axis=0)
    # The points lie at every fourth position at 64 samples per cycle. At other rates, between two positions.
    places = (cycle + 1) / 2 + cycle * (4 * np.arange(FEATURES) - 31.5) / 64
    weights = np.maximum(1 - abs(places[:, None] - starts), 0)
    return np.vstack([weights @ sliding - mean, mean])


class Corrected:
    def __init__(self, cycle: int, cosine: Network, sine: Network) -> None:
        self.length, self.lead = 2 * cycle, cycle - 1
        taps = feature_taps(cycle)
        self._taps = np.vstack([taps.real, taps.imag]).T.copy()
        self._networks = tuple(cosine), tuple(sine)

    def phasors(self, windows: Doubles) -> Phasors:
        out = np.empty(len(windows), complex)
        _correct((windows @ self._taps).reshape(len(windows), 2, FEATURES + 1), self._networks, out)
        return out


def linear_taps(cycle: int, weights: Phasors) -> Phasors:
    """``weights`` are for the features' real parts, then their imaginary parts."""
    taps = feature_taps(cycle)
    result: Phasors = 2 * (taps[-1] + weights @ np.vstack([taps[:-1].real, taps[:-1].imag]))
    return result


def network(setup: Setup) -> Estimator:
    weights = stored("neural_weights.json", WEIGHTS_VERSION)
    cosine, sine = (Network(*(np.array(weights[part][key]) for key in Network._fields)) for part in ("cosine", "sine"))
    return WithFrequency(setup, Corrected(setup.cycle, cosine, sine))


def linear(setup: Setup) -> Estimator:
    weights = np.array(stored("neural_weights.json", WEIGHTS_VERSION)["linear"]) @ [1, 1j]
    return paired(setup, linear_taps(setup.cycle, weights))


@kernel
def _correct(features: Doubles, networks: Any, out: Phasors) -> None:
    for row in range(len(features)):
        size = math.hypot(features[row, 0, FEATURES], features[row, 1, FEATURES])
        real = imag = 0.0
        for part in range(2 if size else 0):
            (hidden, output), values = networks[part], features[row, part]
            correction = output[len(hidden)]
            for neuron in range(len(hidden)):
                total = 0.0
                for k in range(FEATURES):
                    total += hidden[neuron, k] * values[k]
                correction += output[neuron] * math.tanh(total / size + hidden[neuron, FEATURES])
            real, imag = imag, values[FEATURES] + size * correction
        out[row] = math.sqrt(2) * complex(real, imag)
