"""Four ways from samples to poles. Each takes an array of (samples, channels) and gives discrete poles.

They do nothing but their own arithmetic: the samples are expected evenly spaced, complete and scaled.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pdc.analyses.modes.recursion import recursive_likelihood
from protocol.kernels import Doubles

Poles = NDArray[np.complex128]

EMAC_REACH = 9
"""How much further than the next sample ERA puts its last block row and column, to test each mode's prediction."""


class Indicators(NamedTuple):
    """How far to trust each pole of ERA, from 0 to 1."""

    mac: Doubles
    """Modal amplitude coherence: whether the mode's history is the exponential that its pole predicts."""
    emac: Doubles
    """Its extended form: whether the first samples predict the last, in size and in phase."""
    mpc: Doubles
    """Modal phase collinearity: whether the channels move in phase or in opposition. It is 0 for a real pole."""
    msv: Doubles
    """Mode singular value: the mode's share of the response, against the strongest oscillation."""
    cmi: Doubles
    """Consistent mode indicator: EMAC times MPC."""


def prony(samples: Doubles, order: int) -> Poles:
    """One linear predictor for all channels, by least squares, and the roots of its polynomial."""
    rows = sliding_window_view(samples, order + 1, axis=0).reshape(-1, order + 1)
    weights = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    return np.roots([1, *-weights[::-1]]).astype(complex)


class Dmd:
    """Dynamic mode decomposition of ``delays`` shifted copies of the channels. One copy gives a pole a channel."""

    def __init__(self, samples: Doubles, delays: int) -> None:
        stacked = sliding_window_view(samples, delays, axis=0).reshape(len(samples) - delays + 1, -1).T
        self._u, self.singular_values, self._vt = np.linalg.svd(stacked[:, :-1], full_matrices=False)
        self._next = stacked[:, 1:]

    def poles(self, order: int) -> Poles:
        step = self._u[:, :order].T @ self._next @ self._vt[:order].T / self.singular_values[:order]
        return np.linalg.eigvals(step).astype(complex)


class Era:
    """The eigensystem realisation algorithm (Juang and Pappa, 1985). One decomposition serves every order.

    ``response`` is shaped (samples, outputs, inputs), or (samples, outputs) for a ringdown.
    """

    def __init__(self, response: Doubles, rows: int, columns: int | None = None) -> None:
        response = response.reshape(*response.shape[:2], -1)
        self._length, self._outputs, self._inputs = response.shape
        reach = min(EMAC_REACH, self._length // 10)
        columns = columns or self._length - rows - 2 * reach
        self._row_times, self._column_times = np.arange(rows), np.arange(columns)
        self._row_times[-1] += reach
        self._column_times[-1] += reach
        times = self._row_times[:, None] + self._column_times
        now, self._next = (
            response[times + shift].transpose(0, 2, 1, 3).reshape(rows * self._outputs, -1) for shift in (0, 1)
        )
        self._u, self.singular_values, self._vt = np.linalg.svd(now, full_matrices=False)

    def poles(self, order: int) -> Poles:
        return self._realise(order)[0]

    def indicators(self, order: int) -> Indicators:
        """In the order of ``poles``."""
        poles, vectors = self._realise(order)
        root = np.sqrt(self.singular_values[:order])
        observed = ((self._u[:, :order] * root) @ vectors).T.reshape(order, -1, self._outputs)
        excited = (np.linalg.pinv(vectors) @ (root[:, None] * self._vt[:order])).reshape(order, -1, self._inputs)
        shapes, gains = observed[:, 0], excited[:, 0]
        with np.errstate(all="ignore"):  # A pole of noise may overflow. Its indicators are then 0.
            ideal = gains[:, None] * (poles[:, None] ** self._column_times)[..., None]
            mac = abs((ideal.conj() * excited).sum((1, 2))) / np.sqrt(_energy(ideal) * _energy(excited))
            emac = _foresight(observed, poles ** self._row_times[-1])
            emac *= _foresight(excited, poles ** self._column_times[-1])
            mpc = np.where(poles.imag, (abs((shapes**2).sum(1)) / _energy(shapes)) ** 2, 0)
            lasting = (abs(poles)[:, None] ** np.arange(self._length - 1)).sum(1)
            msv = np.nan_to_num(np.sqrt(np.sqrt(_energy(shapes) * _energy(gains)) * lasting), posinf=0)
            msv /= msv[poles.imag != 0].max(initial=0) or msv.max()
        return Indicators(*(np.nan_to_num(value, posinf=0) for value in (mac, emac, mpc, msv, emac * mpc)))

    def _realise(self, order: int) -> tuple[Poles, Poles]:
        root = np.sqrt(self.singular_values[:order])
        step = self._u[:, :order].T @ self._next @ self._vt[:order].T / np.outer(root, root)
        poles, vectors = np.linalg.eig(step)
        return poles.astype(complex), vectors.astype(complex)


def order_above(singular_values: Doubles, share: float) -> int:
    """How many singular values reach a share of the largest."""
    return int((singular_values >= share * singular_values[0]).sum())


def rml(samples: Doubles, order: int, noise_order: int = 0, forgetting: float = 1.0, spread: float = 1e3) -> Poles:
    """Recursive maximum likelihood for A(q) y = C(q) e, with ``order`` poles and ``noise_order`` terms of C.

    The channels share A and C. ``spread`` is the first covariance, which suits samples of unit RMS.
    """
    return np.roots([1, *recursive_likelihood(samples, order, noise_order, forgetting, spread)]).astype(complex)


def _energy(values: Poles) -> Doubles:
    return np.asarray((abs(values) ** 2).reshape(len(values), -1).sum(1))


def _foresight(blocks: Poles, growth: Poles) -> Doubles:
    """How well each mode's first block predicts its last, weighted by the first, which has not decayed."""
    ratio = blocks[:, -1] / (blocks[:, 0] * growth[:, None])
    agreement = np.minimum(abs(ratio), 1 / abs(ratio)) * np.maximum(0, 1 - abs(np.angle(ratio)) / (np.pi / 4))
    weights = abs(blocks[:, 0]) ** 2
    return np.asarray((np.nan_to_num(agreement) * weights).sum(1) / weights.sum(1))
