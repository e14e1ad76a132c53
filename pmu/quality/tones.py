"""The tone model: describe 200 ms as a sum of sinusoids, and label the window by what they are. Nothing is trained."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft

from pmu.quality.events import FREQUENCY_RANGE, Label, Limits
from pmu.quality.harmonics import THD_ORDERS, hann
from pmu.quality.sinusoids import Sinusoids
from protocol.kernels import Doubles

MIN_SAMPLES = 24
_SAMPLES_PER_CYCLE = 32
_USABLE = 0.4  # of the decimated rate
# In hertz:
_NEAR_NOMINAL = 2.5
_DRIFT_REACH = 8
_ON_HARMONIC = 0.5
_SLOWEST_BEAT = 1.9
_UNRESOLVED = 1.2
_LOWEST = 2  # Anything slower is a wandering offset.
# Per unit:
_STEADY_ENVELOPE = 0.007
_STEADY_SHARE = 0.02  # of a tone's own level
_STEADY_RESIDUAL = 0.005


class Tone(NamedTuple):
    frequency: float
    level: float


class Verdict(NamedTuple):
    label: Label
    fundamental: Tone
    tones: list[Tone]
    """The sub- and inter-harmonics, strongest first. There are none in a window that is not stationary."""
    harmonics: Doubles
    """The levels of orders 2 and up, with those tones taken out."""
    distortion: float
    """Their root sum of squares, less the noise."""


class _Wave(NamedTuple):
    frequency: float
    phasor: complex

    @property
    def level(self) -> float:
        return abs(self.phasor)


class ToneModel:
    def __init__(self, nominal: int, sample_rate: float, limits: Limits = Limits()) -> None:  # noqa: B008
        self._nominal, self._sample_rate, self._limits = nominal, sample_rate, limits
        self._step = step = max(1, int(sample_rate / (_SAMPLES_PER_CYCLE * nominal)))
        self._rate = sample_rate / step
        self._lags = np.arange(-6 * step, 6 * step + 1) if step > 1 else np.zeros(1)
        taps = np.sinc(self._lags / step) * np.kaiser(len(self._lags), 7)
        self._taps = taps / taps.sum()
        self.reach = _USABLE * self._rate
        """The highest tone that it finds, in hertz."""

    def judge(self, samples: Doubles, supply: float | None = None) -> Verdict:
        """``samples`` are per unit of the declared peak. For a real supply, also give its measured frequency."""
        limits = self._limits
        windows = np.lib.stride_tricks.sliding_window_view(samples, len(self._taps))[:: self._step]
        size = len(windows) // 2 * 2
        if size < MIN_SAMPLES:
            raise ValueError(f"{len(samples)} samples are too few for the tone model")
        model, radians = Sinusoids(np.einsum("ij,j->i", windows[:size], self._taps)), 2 * math.pi / self._rate
        fit = model.fit(2.5 * self._nominal * radians, limits.tone, radians)
        frequencies = fit.frequencies / radians
        usable = frequencies <= self.reach
        gains = np.cos(np.outer(2 * np.pi * frequencies[usable] / self._sample_rate, self._lags)) @ self._taps
        waves = list(map(_Wave, frequencies[usable].tolist(), (fit.phasors[usable] / gains).tolist()))

        time = (np.arange(size) - (size - 1) / 2) / self._rate
        waves = _without_drift(waves, self._fundamental(waves).frequency, time)
        first = self._fundamental(waves)
        waves = _without_wander(waves, first.frequency, time) if supply else waves
        doubt = math.sqrt(2 * model.noise / size)  # The standard deviation of a level.
        strangers = [
            wave
            for wave in waves
            if wave.level > max(limits.tone, 6 * doubt) and _is_stranger(wave, first, doubt * self._rate / size)
        ]
        crowded = sum(wave.frequency < 2 * first.frequency for wave in strangers) > 3
        stationary = fit.residual <= 2 * model.noise + _STEADY_RESIDUAL**2 and not crowded
        if supply and (not stationary or _fluctuates(strangers, first.frequency, supply)):
            stationary, first = False, first._replace(frequency=supply)
        strangers = sorted(strangers if stationary else [], key=lambda wave: -wave.level)

        centre = (len(self._taps) - 1 + (size - 1) * self._step) / 2
        harmonics, distortion = self._harmonics(samples, centre, first.frequency, strangers)
        if not stationary:
            label = Label.NONSTATIONARY
        elif strangers:
            label = Label.SUBHARMONIC if strangers[0].frequency < first.frequency else Label.INTERHARMONIC
        else:
            label = limits.label(first.level, distortion)
        tones = [Tone(wave.frequency, wave.level) for wave in strangers]
        return Verdict(label, Tone(first.frequency, first.level), tones, harmonics, distortion)

    def _fundamental(self, waves: list[_Wave]) -> _Wave:
        """The strongest near nominal. An island may run further off, and is not a sub-harmonic for that."""
        for reach, least in ((_NEAR_NOMINAL, self._limits.interruption), (FREQUENCY_RANGE * self._nominal, 0)):
            near = [wave for wave in waves if abs(wave.frequency - self._nominal) <= reach and wave.level > least]
            if near:
                return max(near, key=lambda wave: wave.level)
        return _Wave(self._nominal, 0)

    def _harmonics(self, samples: Doubles, centre: float, first: float, others: list[_Wave]) -> tuple[Doubles, float]:
        """From the whole band, since the model stops near order 12."""
        time = (np.arange(len(samples)) - centre) / self._sample_rate
        for wave in others:
            samples = samples - wave.level * np.cos(2 * np.pi * wave.frequency * time + np.angle(wave.phasor))
        size = next_fast_len(4 * len(samples), real=True)
        powers = abs(rfft(samples * hann(len(samples)), size) * (4 / len(samples))) ** 2
        bins = np.rint(np.arange(2, THD_ORDERS + 1) * first * size / self._sample_rate).astype(int)
        found = powers[bins[bins < len(powers) - 1]]
        floor = np.median(powers[::4]) / math.log(2)  # The power of noise is exponentially distributed.
        excess = (found - floor).sum()
        return np.sqrt(found), math.sqrt(excess) if excess > 5 * floor * math.sqrt(len(found)) else 0.0


def _without_drift(waves: list[_Wave], fundamental: float, time: Doubles) -> list[_Wave]:
    """A tone whose frequency drifts is fitted as several. Unlike real neighbours, together they do not beat."""
    kept: list[_Wave] = []
    clusters: dict[int, list[_Wave]] = {}
    for wave in waves:
        order = round(wave.frequency / fundamental)
        near = order and abs(wave.frequency - order * fundamental) <= _DRIFT_REACH
        (clusters.setdefault(order, []) if near else kept).append(wave)
    for cluster in clusters.values():
        merged, unsteadiness = _merged(cluster, time)
        kept += [merged] if unsteadiness < _STEADY_ENVELOPE else cluster
    return kept


def _without_wander(waves: list[_Wave], fundamental: float, time: Doubles) -> list[_Wave]:
    """The same for the other tones of a real supply: a drive's wander in frequency, and a resonance's grow."""
    kept = [wave for wave in waves if abs(math.remainder(wave.frequency, fundamental)) < _SLOWEST_BEAT]
    for cluster in _chains(sorted(set(waves) - set(kept), key=lambda wave: wave.frequency), _DRIFT_REACH):
        merged, unsteadiness = _merged(cluster, time)
        is_one = unsteadiness < _STEADY_SHARE * merged.level
        kept += [merged] if is_one else [_merged(close, time)[0] for close in _chains(cluster, _UNRESOLVED)]
    return kept


def _chains(rising: list[_Wave], gap: float) -> list[list[_Wave]]:
    chains: list[list[_Wave]] = []
    for wave in rising:
        if not chains or wave.frequency - chains[-1][-1].frequency > gap:
            chains.append([])
        chains[-1].append(wave)
    return chains


def _merged(waves: list[_Wave], time: Doubles) -> tuple[_Wave, float]:
    """One tone in their place, and the standard deviation of its level."""
    if len(waves) == 1:
        return waves[0], 0.0
    carrier = max(waves, key=lambda wave: wave.level).frequency
    envelope = np.asarray(sum(w.phasor * np.exp(2j * np.pi * (w.frequency - carrier) * time) for w in waves))
    angle, levels = np.unwrap(np.angle(envelope)), abs(envelope)
    offset = float(angle @ time / (time @ time) / (2 * np.pi))
    return _Wave(carrier + offset, complex(levels.mean() * np.exp(1j * angle.mean()))), float(levels.std())


def _is_stranger(wave: _Wave, first: _Wave, doubt: float) -> bool:
    """Is it further from every harmonic than the two frequencies are uncertain? ``doubt`` is in pu per second."""
    order = max(round(wave.frequency / first.frequency), 1)
    margin = _ON_HARMONIC
    if order > 1 and first.level:
        margin = max(margin, 2.75 * doubt * math.hypot(1 / wave.level, order / first.level))  # Five Cramer-Rao bounds.
    return wave.frequency >= _LOWEST and abs(wave.frequency - order * first.frequency) > margin


def _fluctuates(strangers: list[_Wave], fitted: float, measured: float) -> bool:
    """A power swing or a recovery is fitted as tones close beside the fundamental. They also pull its fitted
    frequency aside, and then its own harmonics look like strangers."""
    return any(
        abs(wave.frequency - fitted) < _SLOWEST_BEAT
        or (abs(fitted - measured) < _ON_HARMONIC and abs(math.remainder(wave.frequency, measured)) < _ON_HARMONIC)
        for wave in strangers
    )
