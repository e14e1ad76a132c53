"""Run one of the methods on prepared samples, at an order that it chooses if it is given none."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdc.analyses.modes import methods, poles
from pdc.analyses.modes.methods import Dmd, Era, Indicators, Poles
from protocol.errors import InputError
from protocol.kernels import Doubles

METHODS = ("era", "prony", "dmd", "rml")
MAX_ORDER = 200
FEWEST_SAMPLES = 20

_MOST_CHOSEN = 40
_MOST_ROWS = 480  # of the Hankel matrix, whose decomposition is nearly all of the cost
_ROUNDING = 1e-6  # of the largest singular value. Files seldom carry more digits of a swing.
_CLEAN = 18  # dB
_ABOVE_NOISE = 3  # times the median singular value, which is a little over where those of white noise end


class Found(NamedTuple):
    eigenvalues: Poles
    order: int
    indicators: Indicators | None = None


def identify(samples: Doubles, rate: float, method: str, order: int | None, floor: float = _ROUNDING) -> Found:
    """``floor`` is the share of the largest singular value under which ERA and DMD look for nothing."""
    count, channels = samples.shape
    if order and order > (count - 2) // 2 - methods.EMAC_REACH * (method == "era" and order > 4):
        raise InputError(f"an order of {order} needs more than the {count} samples of this window")
    if method == "prony":
        order = order or min(count // 4, 150)
        return Found(poles.eigenvalues(methods.prony(samples, order), rate), order)
    if method == "rml":
        order = order or min(count // 4, max(30, min(round(2 * rate), 60)))
        unit = samples / np.sqrt((samples**2).mean())
        return Found(poles.eigenvalues(methods.rml(unit, order, spread=1e6), rate), order)

    rows = max(min(count // 3, _MOST_ROWS // channels), math.ceil((order or 0) / channels) + 1)
    realisation = Era(samples, rows) if method == "era" else Dmd(samples, rows)
    sizes = realisation.singular_values
    if order:
        order = min(order, methods.order_above(sizes, 1e-14))
    else:
        most = methods.order_above(sizes, max(floor, _ABOVE_NOISE * np.median(sizes) / sizes[0]))
        order = _unsplit_order(realisation.poles, min(max(most, 2), _MOST_CHOSEN), samples, rate)
    indicators = realisation.indicators(order) if isinstance(realisation, Era) else None
    return Found(poles.eigenvalues(realisation.poles(order), rate), order, indicators)


def _unsplit_order(poles_at: Callable[[int], Poles], most: int, samples: Doubles, rate: float) -> int:
    """The highest order at which the strongest mode is in one piece.

    A real swing changes its frequency a little as it decays. Given poles to spare, a method follows that with
    two or three of nearly one frequency, which largely cancel and whose dampings mean nothing.
    """
    for order in range(most, 2, -1):
        values = poles.eigenvalues(poles_at(order), rate)
        if not _is_split(values[values.imag >= 0], samples, rate):
            return order
    return min(most, 2)


def _is_split(values: Poles, samples: Doubles, rate: float) -> bool:
    fit, seconds = poles.fit(samples, values, rate), len(samples) / rate
    energies = fit.energies.sum(axis=1) * poles.oscillates(values, seconds, rate)
    strongest = int(energies.argmax())
    if not energies[strongest]:
        return False
    bins_apart = abs(poles.frequency(values - values[strongest])) * seconds
    bins_apart[strongest] = np.inf
    shapes = fit.residues / np.maximum(np.linalg.norm(fit.residues, axis=1, keepdims=True), 1e-300)
    alike = abs(shapes.conj() @ shapes[strongest]) ** 2
    # Two true modes may be as close if they differ in shape, but it takes clean data to tell them apart.
    is_clean = poles.snr(samples, fit.fitted, np.ones(1)) > _CLEAN
    halves = ((bins_apart < 1.5) & (alike > 0.7)) | ((bins_apart < 0.7) & (not is_clean))
    return bool(energies[halves].sum() > 0.01 * energies[strongest])
