"""What follows from poles, whichever method found them: eigenvalues, residues, and the FM score."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pdc.analyses.modes.methods import Poles
from protocol.kernels import Doubles, Flags

MOST_DAMPING = 40.0
FM_REACH = 0.1
"""The distance, in 1/s, within which an estimate counts for a reference eigenvalue."""


def eigenvalues(poles: Poles, rate: float) -> Poles:
    """In 1/s."""
    return np.asarray(np.log(np.where(poles == 0, 1e-300, poles)) * rate)


def frequency(eigenvalue: Any) -> Any:
    return eigenvalue.imag / (2 * np.pi)


def damping(eigenvalue: Any) -> Any:
    """In percent."""
    return -100 * eigenvalue.real / np.maximum(abs(eigenvalue), 1e-300)


def oscillates(values: Poles, seconds: float, rate: float) -> Flags:
    """Which eigenvalues a window can show as oscillations: the others are drift, or die within a cycle."""
    hertz = frequency(values)
    return np.asarray((hertz * seconds >= 1.5) & (hertz < 0.45 * rate) & (abs(damping(values)) < MOST_DAMPING))


class Fit(NamedTuple):
    """Samples as a straight line plus a sum of exponentials. A pair of poles is one entry."""

    curves: Poles
    """Each eigenvalue's exponential, shaped (samples, eigenvalues), with a largest magnitude of 1."""
    residues: Poles
    """Shaped (eigenvalues, channels). A mode's part of the samples is the real part of its curve times this."""
    fitted: Doubles

    @property
    def energies(self) -> Doubles:
        """Of each mode, in each channel."""
        plain, squared = (abs(self.curves) ** 2).sum(0)[:, None], (self.curves**2).sum(0)[:, None]
        return np.asarray((plain * abs(self.residues) ** 2 + (squared * self.residues**2).real) / 2)


def fit(samples: Doubles, values: Poles, rate: float) -> Fit:
    """Least squares for the residues. ``values`` holds one eigenvalue of each pair."""
    time = np.arange(len(samples))[:, None] / rate
    curves = np.exp(values * time - np.maximum(values.real, 0) * time[-1])
    basis = np.hstack([curves.real, -curves.imag, np.ones_like(time), time / time[-1]])
    # Poles that only mimic the straight line make the basis nearly singular, hence the cut-off.
    weights = np.linalg.lstsq(basis, samples, rcond=1e-10)[0]
    count = len(values)
    return Fit(curves, weights[:count] + 1j * weights[count : 2 * count], basis @ weights)


def snr(samples: Doubles, fitted: Doubles, scales: Doubles) -> float:
    """In dB."""
    signal, error = np.linalg.norm(samples * scales), np.linalg.norm((samples - fitted) * scales)
    return float(20 * np.log10(signal / max(error, 1e-15 * signal)))


def damping_spread(value: complex, others: list[Poles], seconds: float) -> float | None:
    """How far other analyses put a mode's damping, in points. None if one of them does not find the mode."""
    spreads = []
    for values in others:
        nearest = values[abs(values - value).argmin()]
        if abs(frequency(nearest - value)) > max(0.03 * frequency(value), 0.4 / seconds):
            return None
        spreads.append(float(abs(damping(nearest) - damping(value))))
    return max(spreads, default=None)


def fm_score(estimates: Iterable[complex], reference: Iterable[complex]) -> float:
    """The magnitude factor of Eng (2019): 1 when every reference eigenvalue is found exactly.

    Each match within ``FM_REACH`` earns one less its distance, and the nearest are matched first. Both
    members of a pair count, whether or not both are given. False estimates cost nothing.
    """
    found, wanted = _with_conjugates(estimates), _with_conjugates(reference)
    distances = abs(found[:, None] - wanted)
    total = 0.0
    while distances.size and distances.min() <= FM_REACH:
        row, column = np.unravel_index(distances.argmin(), distances.shape)
        total += 1 - distances[row, column]
        distances[row], distances[:, column] = np.inf, np.inf
    return float(total / len(wanted))


def _with_conjugates(values: Iterable[complex]) -> Poles:
    given = np.array(list(values), complex)
    lone = [value for value in given.conj() if not np.isclose(value, given, rtol=1e-6, atol=0).any()]
    return np.concatenate([given, lone])
