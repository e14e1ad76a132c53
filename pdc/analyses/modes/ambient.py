"""The modes of a system that only noise is shaking.

The correlation of such signals decays as a ringdown of the same system would, so the ringdown methods
apply to it. It is summed within each stretch that has no gap, and never across one.
"""

import math

import numpy as np

from pdc.analyses.modes import methods, poles, prepare
from pdc.analyses.modes.identify import Found, identify
from pdc.analyses.modes.prepare import EvenSamples
from pdc.analyses.modes.results import MOST_MODES, Curves, Estimate, ModeAnalysis, described
from pdc.analyses.modes.signals import ANGLE, CURRENT_ANGLE, FREQUENCY
from pdc.tones import detrended
from protocol.kernels import Doubles

SHORTEST_STRETCH = 20.0
"""Seconds without a gap that are worth adding."""
BAND = 0.1, 2.5

_RATE = 10
_LAGS = 8.0  # seconds
_FIRST_LAG = 0.25  # seconds. Measurement noise is correlated with itself until then.
_REFERENCES = 3
_SCATTER = 0.5


def analyse(
    window: EvenSamples, stretches: list[slice], method: str, order: int | None, notes: list[str]
) -> ModeAnalysis:
    factor = max(int(window.rate // _RATE), 1)
    rate = window.rate / factor
    values = prepare.relative(window, ANGLE, CURRENT_ANGLE, FREQUENCY)
    parts = [_without_drift(prepare.decimated(values[rows], factor), rate) for rows in stretches]
    whole = np.concatenate(parts)
    seconds, scales = len(whole) / rate, prepare.scales(window.channels, whole)
    axes = scales[:, None] * prepare.principal_axes(whole * scales)
    components = [part @ axes for part in parts]
    found = _identify(components, rate, method, order)
    others = [_identify(half, rate, method, order).eigenvalues for half in _halves(components)]

    references = axes[:, :_REFERENCES]
    time, correlation = _correlation(parts, references, rate)
    upper = np.flatnonzero(found.eigenvalues.imag >= 0)
    eigenvalues = found.eigenvalues[upper]
    flat = correlation.reshape(len(time), -1)
    fit = poles.fit(flat, eigenvalues, rate)

    modes, strongest = [], []
    for k, value in enumerate(eigenvalues):
        hertz, damping = poles.frequency(value), poles.damping(value)
        if not (BAND[0] <= hertz <= min(BAND[1], 0.4 * rate) and abs(damping) < 25):
            continue
        # A mode adds shape[i] * conj(shape[j]) / 2 to the correlation of signals i and j.
        products = (fit.residues[k] * fit.curves[0, k] * np.exp(-value * time[0])).reshape(len(axes), -1)
        own = (references * products).sum(axis=0)
        best = int(own.real.argmax())
        shape = products[:, best] * math.sqrt(2 / max(abs(own[best]), 1e-300))
        share = float((abs(shape * scales) ** 2).sum() / 2 / ((whole * scales) ** 2).mean(axis=0).sum())
        if share < 0.01 or own[best].real < 0.5 * abs(own[best]):
            continue
        # However well two halves happen to agree, a record holds only so many independent swings.
        scatter = 100 * math.sqrt(max(damping, 0) / 100 / (2 * math.pi * hertz * seconds))
        spread = poles.damping_spread(value, others, _LAGS * 3)
        spread = None if spread is None else max(spread, 3.5 * scatter)
        pairs = found.indicators._asdict().items() if found.indicators else ()
        indicators = {name: float(column[upper[k]]) for name, column in pairs}
        confident = spread is not None and spread <= max(1.5, 0.5 * damping)
        estimate = Estimate(complex(value), min(share, 1), spread, bool(confident), indicators)
        modes.append(described(estimate, shape, window.channels))
        strongest.append((share, best))
    shown = max(strongest, default=(0, 0))[1]
    fitted = fit.fitted.reshape(correlation.shape)
    return ModeAnalysis(
        modes=sorted(modes, key=lambda mode: -mode.share)[:MOST_MODES],
        eigenvalues=found.eigenvalues,
        kind="ambient",
        method=method,
        order=found.order,
        rate=window.rate,
        start=float(window.time[stretches[0].start]),
        end=float(window.time[stretches[-1].stop - 1]),
        signals=[channel.name for channel in window.channels],
        units=[channel.unit for channel in window.channels],
        snr=poles.snr(correlation[..., shown], fitted[..., shown], scales),
        notes=notes,
        _kinds=[channel.kind for channel in window.channels],
        _curves=Curves(time, correlation[..., shown], fitted[..., shown]),
    )


def _identify(parts: list[Doubles], rate: float, method: str, order: int | None) -> Found:
    if method == "rml":
        # The recursion runs through one stretch, at a rate at which its poles are spread round the circle.
        factor = max(int(rate // 5), 1)
        longest = prepare.decimated(max(parts, key=len), factor)[:, :_REFERENCES]
        order = order or 12
        found = methods.rml(longest / np.sqrt((longest**2).mean()), order, min(order, 2))
        return Found(poles.eigenvalues(found, rate / factor), order)
    _, correlation = _correlation(parts, np.eye(parts[0].shape[1])[:, :_REFERENCES], rate)
    flat = correlation.reshape(len(correlation), -1)
    # An estimated correlation is wrong by about this share, in a way that looks like more modes.
    floor = _SCATTER * math.sqrt(_LAGS * rate / sum(map(len, parts)))
    return identify(flat @ prepare.principal_axes(flat), rate, method, order, floor)


def _without_drift(values: Doubles, rate: float) -> Doubles:
    """The gain is that of a second-order Butterworth high-pass, whose own poles are too damped to pass for a mode."""
    values = detrended(values)
    ratio = np.fft.rfftfreq(2 * len(values), 1 / rate) / BAND[0]
    gain = ratio**2 / np.sqrt(1 + ratio**4)
    for column in values.T:  # All at once would take several times the record's memory.
        column[:] = np.fft.irfft(np.fft.rfft(np.concatenate([column, column[::-1]])) * gain)[: len(column)]
    return values


def _correlation(parts: list[Doubles], references: Doubles, rate: float) -> tuple[Doubles, Doubles]:
    """The lags in seconds, and at each the correlation of every channel with some mixtures of them."""
    lags = np.arange(math.ceil(_FIRST_LAG * rate), max(round(_LAGS * rate), 24))
    sums, counts = np.zeros((len(lags), *references.shape)), np.zeros(len(lags))
    for part in parts:
        mixtures = part @ references
        for i, lag in enumerate(lags[lags < len(part)]):
            sums[i] += part[lag:].T @ mixtures[:-lag]
            counts[i] += len(part) - lag
    return lags / rate, sums / np.maximum(counts, 1)[:, None, None]


def _halves(parts: list[Doubles]) -> list[list[Doubles]]:
    return [[part[: len(part) // 2] for part in parts], [part[len(part) // 2 :] for part in parts]]
