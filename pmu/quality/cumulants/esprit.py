"""The frequencies of a known number of real tones, in turns per sample, by rotational invariance."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmu.quality.cumulants.slices import slices
from protocol.kernels import Doubles

_MAX_COLUMNS = 256


def tls_esprit(samples: Doubles, tones: int) -> Doubles:
    """Roy and Kailath (1989). Rising, and fewer than ``tones`` if the samples do not hold so many."""
    order, columns = 2 * tones, min(len(samples) // 2, _MAX_COLUMNS)
    if columns <= order:
        return np.zeros(0)
    hankel = np.ascontiguousarray(sliding_window_view(samples, columns))
    space = _right_singular(hankel)[:, :order]
    blocks = _right_singular(np.hstack([space[:-1], space[1:]]))
    rotation = -blocks[:order, order:] @ np.linalg.pinv(blocks[order:, order:])
    roots = np.linalg.eigvals(rotation)
    return np.sort(np.angle(roots[roots.imag > 0])) / (2 * np.pi)


def hos_esprit(samples: Doubles, tones: int) -> Doubles:
    """After Chiang and Nikias (1989): the same on the fourth-order cumulant, to which Gaussian noise adds nothing.

    The lags must not wrap round the window. That would make every tone a multiple of the window's own frequency.
    """
    return tls_esprit(slices(samples, range(len(samples) // 2), circular=False)[0, :, 2], tones)


def _right_singular(matrix: Doubles) -> Doubles:
    """As columns, strongest first."""
    return np.asarray(np.linalg.eigh(matrix.T @ matrix)[1][:, ::-1])
