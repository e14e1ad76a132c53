"""The recursion of RML (Ljung and Söderström, 1983)."""

import numpy as np

from protocol.kernels import Doubles, inline, kernel


def recursive_likelihood(samples: Doubles, order: int, noise_order: int, forgetting: float, spread: float) -> Doubles:
    """The coefficients of A after the last sample."""
    size, channels = order + noise_order, samples.shape[1]
    parameters = np.zeros(size)
    past = np.zeros((channels, size)), np.zeros((channels, noise_order + 1, size))
    samples = np.array(samples, float, order="C")
    _recurse(samples, order, float(forgetting), parameters, spread * np.eye(size), past, np.zeros((3, size)))
    return parameters[:order]


@kernel
def _recurse(
    samples: Doubles,
    order: int,
    forgetting: float,
    parameters: Doubles,
    covariance: Doubles,
    past: tuple[Doubles, Doubles],
    scratch: Doubles,
) -> None:
    size = len(parameters)
    direction, trial = scratch[0], scratch[1]
    for k in range(len(samples)):
        for channel in range(samples.shape[1]):
            regressors, gradients, value = past[0][channel], past[1][channel], samples[k, channel]
            residual = 0.0
            # A ringdown does not start from rest, so nothing is learnt until the regressors are all real samples.
            if k >= order:
                _filter(regressors, gradients, parameters[order:])
                gradient = gradients[0]
                for i in range(size):
                    direction[i] = _dot(covariance[i], gradient)
                memory = forgetting if channel == 0 else 1.0
                scale = 1 / (memory + _dot(gradient, direction))
                error = value - _dot(regressors, parameters)
                for i in range(size):
                    trial[i] = parameters[i] + direction[i] * scale * error
                    for j in range(size):
                        covariance[i, j] = (covariance[i, j] - direction[i] * direction[j] * scale) / memory
                # Only C must be stable. To ask it of A would hide every growing mode.
                if _is_stable(trial[order:], scratch[2]):
                    for i in range(size):
                        parameters[i] = trial[i]
                residual = value - _dot(regressors, parameters)
            _push(regressors[:order], -value)
            _push(regressors[order:], residual)


@inline
def _filter(regressors: Doubles, gradients: Doubles, c: Doubles) -> None:
    """The regressors through 1 / C. ``gradients`` keeps the results, newest first."""
    for i in range(len(regressors)):
        total = regressors[i]
        for lag in range(len(c), 0, -1):
            gradients[lag, i] = gradients[lag - 1, i]
            total -= c[lag - 1] * gradients[lag, i]
        gradients[0, i] = total


@inline
def _is_stable(coefficients: Doubles, work: Doubles) -> bool:
    """Whether all roots are inside the unit circle, by Schur and Cohn's reduction."""
    for i in range(len(coefficients)):
        work[i] = coefficients[i]
    for last in range(len(coefficients) - 1, -1, -1):
        reflection = work[last]
        if not abs(reflection) < 1:
            return False
        for i in range((last + 1) // 2):
            low, high = work[i], work[last - 1 - i]
            work[i] = (low - reflection * high) / (1 - reflection**2)
            work[last - 1 - i] = (high - reflection * low) / (1 - reflection**2)
    return True


@inline
def _dot(one: Doubles, two: Doubles) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * two[i]
    return total


@inline
def _push(values: Doubles, newest: float) -> None:
    for i in range(len(values) - 1, -1, -1):
        values[i] = values[i - 1] if i else newest
