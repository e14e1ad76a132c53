"""Fit a constant and an unknown number of sinusoids to a window: ESPRIT for a start, then Gauss-Newton.

Time counts from the window's centre. The samples' even part then holds only the cosines, and their odd part only
the sines, so every matrix falls into two of half the size. Frequencies are radians per sample.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from protocol.kernels import Doubles, inline, vector_kernel

_ABOVE_NOISE = 5
_LEAST_PEAK = 2e-4
_MAX_COLUMNS = 128
_MAX_TONES = 24
_STEPS = 30
_WORK = 18e6
"""Multiply-adds for all the steps on one window. Noise or a transient could be refined for ever, to no purpose."""
_SETTLED = 0.02
_ADDED_TONES = 2
_MAX_PRUNED = 6
_WORTH_A_TONE = 20
"""The gain in L ln(residual power) for which a larger model is accepted. Noise splits a tone once in 5,000 tries."""
_LEAST_POWER = 1e-12
"""Residuals below it are rounding, which a larger model must not be rewarded for fitting."""


class Fit(NamedTuple):
    frequencies: Doubles
    phasors: NDArray[np.complex128]
    """Peaks, with their angles at the window's centre."""
    residual: float
    """Its power."""


class Sinusoids:
    """The samples must be even in number."""

    def __init__(self, samples: Doubles) -> None:
        half = len(samples) // 2
        late, early = samples[half:], samples[half - 1 :: -1]
        self._parts = np.array([late + early, late - early]) / 2
        self._size, self._work = len(samples), _WORK
        powers, self._directions = _subspace(samples - samples.mean())
        self.noise = max(float(np.median(powers)), _LEAST_POWER)
        """The power of the white noise."""
        strong = powers > max(_ABOVE_NOISE * self.noise, _LEAST_PEAK**2 * len(powers) / 4)
        self._tones = min((int(strong.sum()) + 1) // 2, len(powers) // 4, _MAX_TONES)

    def fit(self, below: float, least: float, gap: float) -> Fit:
        """The best model. Tones that lie close together can pass for one, so the few that are ``below`` a
        frequency and above the ``least`` peak are each tried as a pair, ``gap`` to either side."""
        best = self._refined(self._esprit(self._tones))
        for tones in range(self._tones + 1, min(self._tones + _ADDED_TONES, _MAX_TONES) + 1) if self._tones else ():
            if self._work <= 0:
                break
            starts, found = [self._esprit(tones)], best.frequencies
            suspects = np.flatnonzero((found < below) & (abs(best.phasors) > least))
            for index in suspects if 2 <= len(suspects) <= 4 else ():
                starts.append(np.append(found, found[index] + gap))
                starts[-1][index] -= gap
            larger = min(map(self._refined, starts), key=lambda fit: fit.residual)
            if not self._is_worth_it(larger, best):
                break
            best = larger
            # A start that was one tone too rich can still have led out of a false minimum.
            fewer = [np.delete(best.frequencies, index) for index in np.flatnonzero(best.frequencies < below)]
            smaller = min(map(self._refined, fewer[:_MAX_PRUNED]), key=lambda fit: fit.residual, default=best)
            if smaller is not best and not self._is_worth_it(best, smaller):
                return smaller
        return best

    def _is_worth_it(self, larger: Fit, smaller: Fit) -> bool:
        return self._size * math.log(smaller.residual / larger.residual) > _WORTH_A_TONE

    def _esprit(self, tones: int) -> Doubles:
        space = self._directions[:, : 2 * tones]
        early, late, last = space[:-1], space[1:], space[-1]
        # The columns are orthonormal, so dropping their last row changes the normal equations by rank one.
        product = early.T @ late
        roots = np.linalg.eigvals(product + np.outer(last, last @ product) / max(1 - last @ last, 1e-9))
        return np.asarray(np.angle(roots[roots.imag > 0]))

    def _refined(self, start: Doubles) -> Fit:
        count = len(start)
        size = 2 * count + 2
        frequencies, grams = np.array([start, start]), np.empty((2, 2, size, size))
        rows, normal = np.empty((2, size, self._parts.shape[1])), np.empty((count + 1, count + 1))
        rows[:, 0], rows[:, -1] = [[1], [0]], self._parts
        cost = size**2 * (size + rows.shape[2])
        best, power, steps = _descend(
            frequencies, self.noise, int(min(max(self._work / cost, 1), _STEPS)), rows, grams, normal
        )
        self._work -= steps * cost
        cosines, sines = grams[best, :, 1 : count + 1, -1]
        # A step may have crossed zero or the Nyquist frequency, beyond which the same wave has another name.
        folded = (frequencies[best] + np.pi) % (2 * np.pi) - np.pi
        phasors = (cosines - 1j * np.sign(folded) * sines) * np.cos((frequencies[best] - folded) / 2)
        return Fit(abs(folded), phasors, power)


def _subspace(samples: Doubles) -> tuple[Doubles, Doubles]:
    """The eigenvalues and eigenvectors of the forward-backward covariance, strongest first."""
    half = min(len(samples) // 3, _MAX_COLUMNS) // 2
    hankel = sliding_window_view(samples, 2 * half)
    left, right = hankel[:, :half], hankel[:, : half - 1 : -1]
    values, vectors = np.linalg.eigh([part.T @ part for part in (left + right, left - right)])
    directions = np.block([[vectors[0], vectors[1]], [vectors[0, ::-1], -vectors[1, ::-1]]]) / math.sqrt(2)
    order = np.argsort(-values.ravel())
    return values.ravel()[order] / (2 * len(hankel)), directions[:, order]


@vector_kernel
def _descend(
    frequencies: Doubles, noise: float, most: int, rows: Doubles, grams: Doubles, normal: Doubles
) -> tuple[int, float, int]:
    """Gauss-Newton on the frequencies alone, damped when a step fails. The peaks follow by linear least squares.

    ``frequencies`` and ``grams`` hold two models, the best so far and a trial. Returns which is best, its power,
    and the steps taken.
    """
    count, best, power, damping = frequencies.shape[1], 1, math.inf, 0.0
    steps = 0
    while steps < most:
        steps += 1
        trial = _project(frequencies[1 - best], noise, rows, grams[1 - best])
        gain = 2 * rows.shape[2] * math.log(power / trial)
        if gain > 0:
            best, power, damping = 1 - best, trial, damping / 8
        else:
            damping = 8 * damping + 1e-3
        if not abs(gain) > _SETTLED:
            break
        even, odd = grams[best, 0], grams[best, 1]
        for i in range(count):
            cosine, sine = even[1 + i, -1], odd[1 + i, -1]
            for j in range(count + 1):
                scales = (even[1 + j, -1], odd[1 + j, -1]) if j < count else (1.0, 1.0)
                at = 1 + count + i, 1 + count + j
                normal[i, j] = cosine * scales[0] * even[at] + sine * scales[1] * odd[at]
            normal[i, i] *= 1 + damping
        _eliminate(normal, count, 0.0)
        for i in range(count):
            frequencies[1 - best, i] = frequencies[best, i] + normal[i, count]
    return best, power, steps


@inline
def _project(frequencies: Doubles, noise: float, rows: Doubles, grams: Doubles) -> float:
    """The residual power. ``rows`` are, for the even and the odd part: the constant, the waves, their
    derivatives by frequency, and the samples. Eliminating the constant and the waves from their products leaves
    the peaks in the last column, and below them the equations of the next step."""
    count, size, half = len(frequencies), rows.shape[1], rows.shape[2]
    for k in range(count):
        cosine, sine = math.cos(frequencies[k] / 2), math.sin(frequencies[k] / 2)
        turn = cosine * cosine - sine * sine, 2 * sine * cosine
        for n in range(half):
            rows[0, 1 + k, n], rows[0, 1 + count + k, n] = cosine, -(n + 0.5) * sine
            rows[1, 1 + k, n], rows[1, 1 + count + k, n] = sine, (n + 0.5) * cosine
            cosine, sine = cosine * turn[0] - sine * turn[1], sine * turn[0] + cosine * turn[1]
    for part in range(2):
        for i in range(size):
            for j in range(i + 1):
                one, other, total = rows[part, i], rows[part, j], 0.0
                for n in range(half):
                    total += one[n] * other[n]
                grams[part, i, j] = grams[part, j, i] = total
        # A peak is of the order of 1. Without that prior, two tones can close up and grow without bound, cancelling.
        for i in range(count + 1):
            grams[part, i, i] += noise
        _eliminate(grams[part], count + 1, 1e-8 * half)
    return float(abs(grams[0, -1, -1] + grams[1, -1, -1]) / half + _LEAST_POWER)


@inline
def _eliminate(matrix: Doubles, unknowns: int, least: float) -> None:
    """Gauss-Jordan. An unknown that the earlier ones already explain, such as a repeated tone, is left at zero."""
    for k in range(unknowns):
        pivot = matrix[k]
        scale = 1 / pivot[k] if pivot[k] > least else 0.0
        for j in range(len(pivot)):
            pivot[j] *= scale
        for i in range(len(matrix)):
            row = matrix[i]
            factor = 0.0 if i == k else row[k]
            for j in range(len(row)):
                row[j] -= factor * pivot[j]
