"""The modes of a stretch with no gap and no switching, in which the system swings freely."""

import math
from typing import NamedTuple

import numpy as np

from pdc.analyses.modes import poles, prepare
from pdc.analyses.modes.identify import FEWEST_SAMPLES, Found, identify
from pdc.analyses.modes.methods import Poles
from pdc.analyses.modes.prepare import EvenSamples
from pdc.analyses.modes.results import MOST_MODES, Curves, Estimate, ModeAnalysis, described
from pdc.analyses.modes.signals import ANGLE, CURRENT_ANGLE
from pdc.tones import detrended
from protocol.kernels import Doubles

_MOST_SAMPLES = 1200  # that a method is given. A longer window is decimated first.
_LEAST_SHARE = 1e-5
_MOST_DOUBTFUL_DAMPING = 25  # Beyond it, a mode that is not sure is a method's way of drawing a bump.
_LEAST_CYCLES = 2.5
_LEAST_PROMINENCE = 30  # A mode's energy over that of the misfit near its frequency. Noise alone reaches about 10.


class _Searched(NamedTuple):
    """The poles of one view of the channels, and those of them that pass for modes."""

    found: Found
    estimates: list[Estimate]


def analyse(window: EvenSamples, method: str, order: int | None, notes: list[str]) -> ModeAnalysis:
    factor = math.ceil(len(window.time) / _MOST_SAMPLES)
    if factor > 1:
        notes.append(f"the window is long, so modes above {0.4 * window.rate / factor:.3g} Hz were not looked for")
    views = [detrended(view) for view in prepare.views(window)]
    if len(views) > 1 and abs(views[0]).max() < 1e-9 * abs(views[1]).max():
        del views[0]  # The channels differ by a constant.
    (found, estimates), *others = (_search(window, view, factor, method, order) for view in views)
    values = found.eigenvalues
    for other in others:
        # The common frequency is mostly drift, which passes for slow modes. Only what is sure and new counts.
        def is_new(value: complex, known: list[Estimate] = estimates) -> bool:
            return all(abs(poles.frequency(value - each.eigenvalue)) > 1 / window.seconds for each in known)

        sure = [estimate for estimate in estimates if estimate.confident]
        extra = [estimate for estimate in other.estimates if estimate.confident and is_new(estimate.eigenvalue, sure)]
        estimates = [estimate for estimate in estimates if is_new(estimate.eigenvalue, extra)]
        estimates = estimates + extra if sure else extra + estimates
        upper = [value for value in other.found.eigenvalues if value.imag >= 0 and is_new(value, estimates)]
        values = np.array([*(value for value in values if is_new(value, extra)), *upper, *(e[0] for e in extra)])

    samples = detrended(prepare.relative(window, ANGLE, CURRENT_ANGLE))
    upper_values = values[values.imag >= 0]
    fit = poles.fit(samples, upper_values, window.rate)
    places = [int(abs(upper_values - estimate.eigenvalue).argmin()) for estimate in estimates[:MOST_MODES]]
    shapes = [fit.residues[place] * fit.curves[0, place] for place in places]
    return ModeAnalysis(
        modes=[described(*pair, window.channels) for pair in zip(estimates, shapes, strict=False)],
        eigenvalues=values,
        kind="ringdown",
        method=method,
        order=found.order,
        rate=window.rate,
        start=float(window.time[0]),
        end=float(window.time[-1]),
        signals=[channel.name for channel in window.channels],
        units=[channel.unit for channel in window.channels],
        snr=poles.snr(samples, fit.fitted, prepare.scales(window.channels, samples)),
        notes=notes,
        _kinds=[channel.kind for channel in window.channels],
        _curves=Curves(window.time, samples, fit.fitted),
    )


def _search(window: EvenSamples, view: Doubles, factor: int, method: str, order: int | None) -> _Searched:
    view = view * prepare.scales(window.channels, view)
    samples, rate = prepare.decimated(view @ prepare.principal_axes(view), factor), window.rate / factor
    found = identify(samples, rate, method, order)
    upper = np.flatnonzero(found.eigenvalues.imag >= 0)
    values = found.eigenvalues[upper]
    fit = poles.fit(samples, values, rate)
    shares = fit.energies.sum(axis=1) / (samples**2).sum()
    misfit = ((samples - fit.fitted) ** 2).sum() / (samples**2).sum()
    others = _second_opinions(samples, rate, method, order)

    estimates = []
    for k in np.argsort(-shares):
        value = complex(values[k])
        prominence = _prominence(fit, int(k), value, samples, rate)
        if shares[k] < _LEAST_SHARE or prominence < 5 or not poles.oscillates(values[k], window.seconds, rate):
            continue
        pairs = found.indicators._asdict().items() if found.indicators else ()
        indicators = {name: float(column[upper[k]]) for name, column in pairs}
        spread = poles.damping_spread(value, others, window.seconds)
        confident = (
            spread is not None
            and spread <= max(1.0, 0.2 * abs(poles.damping(value)) * (shares[k] > 1e-3))
            and prominence >= _LEAST_PROMINENCE
            and poles.frequency(value) * window.seconds >= _LEAST_CYCLES
            and min(2 * misfit, 0.1) < shares[k] < 2  # With more than all there is, it cancels against another.
        )
        if not confident and abs(poles.damping(value)) > _MOST_DOUBTFUL_DAMPING:
            continue
        # Poles of noise come in groups that largely cancel, so one in doubt counts only for what it explains.
        explained = (fit.curves[:, k] @ samples @ fit.residues[k]).real / (samples**2).sum()
        share = min(shares[k], 1 if confident else max(explained, 0), 1)
        if share >= _LEAST_SHARE:
            estimates.append(Estimate(value, float(share), spread, bool(confident), indicators))
    return _Searched(found, sorted(estimates, key=lambda estimate: -estimate.share))


def _second_opinions(samples: Doubles, rate: float, method: str, order: int | None) -> list[Poles]:
    """The eigenvalues of the window without its start, and without its end. A true mode does not mind."""
    count = len(samples)
    parts = [samples[count // 10 :], samples[: count - count // 4]]
    if len(parts[1]) < FEWEST_SAMPLES:
        return []
    return [identify(part, rate, method, order and min(order, len(part) // 4)).eigenvalues for part in parts]


def _prominence(fit: poles.Fit, k: int, value: complex, samples: Doubles, rate: float) -> float:
    """A mode's energy against what the fit leaves unexplained in a bin near its frequency, in the mode's shape."""
    shape = fit.residues[k] / max(np.linalg.norm(fit.residues[k]), 1e-300)
    spectrum = abs(np.fft.rfft(samples - fit.fitted, axis=0) @ shape.conj()) ** 2 * 2 / len(samples)
    centre = round(poles.frequency(value) * len(samples) / rate)
    return float(fit.energies[k].sum() / max(spectrum[max(centre - 6, 1) : centre + 7].mean(), 1e-300))
