"""Frequency from a turning vector: the extended complex Kalman filter, the q-PLL and complex LMS.

The methods are those of Zukovski (2014), who gives no tunings; these are ours. They are so quick that 2 % of
unbalance swings them by a hertz, so by default the negative sequence is filtered out first, and a report is
their mean over the cycle around its time tag.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmu.estimators.base import Estimates, Phasors, Setup, cis
from pmu.estimators.off_nominal import centred_dft, trusted
from pmu.estimators.tracker import TUNED_CYCLE, Tracker
from protocol.kernels import Doubles, Integers, inline, kernel

_PHASES = cis(2 * np.pi / 3 * np.arange(3))
_FIRST_PAIRS = 8


class Loop(Tracker):
    """``average`` and ``settling`` are in cycles.

    At an average of 0, three phases reach the loop unfiltered, and a report is its newest value.
    """

    def __init__(self, setup: Setup, average: float = 1, settling: int = 3) -> None:
        self._averaged = max(round(average * setup.cycle), 1)
        self._margin = setup.cycle // 4 if average or setup.phases == 1 else 0
        self._inner = (settling + max(math.ceil(average), 1)) * setup.cycle
        lead = self._averaged // 2 + self._margin
        super().__init__(setup, self._inner + 2 * self._margin, lead, overlap=self._averaged + 3 * self._margin + 1)
        self._nominal_speed = 2 * math.pi / setup.cycle

    @abstractmethod
    def _follow(self, vector: Phasors, starts: Integers) -> None:
        """Extend ``speeds`` (radians per sample) and ``followed`` (the loop's own vector)."""

    def _allocate(self, pmus: int, channels: int) -> list[NDArray[Any]]:
        self.state = np.zeros((pmus, 5), complex)
        self.speeds, self.followed = np.zeros((pmus, self._inner)), np.zeros((pmus, self._inner), complex)
        self._backwards = np.zeros(pmus, bool)
        return [self.speeds, self.followed]

    def _track(self, windows: Doubles, starts: Integers, tag: int, out: Estimates) -> None:
        setup, half = self.setup, self.setup.cycle // 2
        self._follow(self._vector(windows, starts == 0), np.maximum(starts - 2 * self._margin, 0))
        hertz = setup.sample_rate / (2 * np.pi)
        out.frequency[:] = self.speeds[:, -self._averaged :].mean(axis=1) * hertz
        earlier = self.speeds[:, -self._averaged - half : -half].mean(axis=1) * hertz
        out.rocof[:] = (out.frequency - earlier) * 2 * setup.nominal
        out.phasors[:] = self._phasors(windows, starts, tag, trusted(out.frequency, setup))

    def _phasors(self, windows: Doubles, starts: Integers, tag: int, frequency: Doubles) -> Phasors:
        return centred_dft(windows, frequency, self.oldest(tag), tag, self.setup)

    def _vector(self, windows: Doubles, fresh: NDArray[np.bool_]) -> Phasors:
        """The voltage as a vector that turns forwards, as long as the peak."""
        vector: Any = 2 * windows[:, 0]
        if self.setup.phases == 3:
            vector = (windows[:, 0] + _PHASES[1] * windows[:, 1] + _PHASES[2] * windows[:, 2]) * (2 / 3)
            self._backwards[fresh] = (vector[fresh, 1:] * vector[fresh, :-1].conj()).sum(axis=1).imag < 0
            vector.imag[self._backwards] *= -1
        if margin := self._margin:
            # A double zero at minus the nominal frequency, where one phase has its image and three their unbalance.
            turn = cis(self._nominal_speed * margin)
            sides = turn * vector[:, 2 * margin :] + turn.conj() * vector[:, : -2 * margin]
            vector = (2 * vector[:, margin:-margin] - sides) / (4 * turn.imag**2)
        return np.asarray(vector)

    def _filter_gain(self, speed: Doubles) -> Any:
        """Of ``_vector``, at this many radians per sample."""
        angle = self._nominal_speed * self._margin
        return (np.sin((angle + speed * self._margin) / 2) / math.sin(angle)) ** 2 if self._margin else 1


class Pll(Loop):
    def _follow(self, vector: Phasors, starts: Integers) -> None:
        natural = 300 / (60 * self.setup.cycle)  # 300 rad/s at 60 Hz
        tuning = self._nominal_speed, math.sqrt(2) * natural, natural**2
        _pll(vector, starts, tuning, self.state, self.speeds, self.followed)


class Lms(Loop):
    def _follow(self, vector: Phasors, starts: Integers) -> None:
        step = 1 - 0.95 ** (TUNED_CYCLE / self.setup.cycle)
        _lms(vector, starts, complex(cis(self._nominal_speed)), step, self.state, self.speeds)


class Eckf(Loop):
    """Its state is the vector and the factor by which that changes in a sample, so it also has a phasor."""

    @property
    def damping(self) -> Doubles:
        """Each PMU's rate of growth, per second."""
        rates: Doubles = np.log(abs(self.state[:, 0])) * self.setup.sample_rate
        return rates

    def _follow(self, vector: Phasors, starts: Integers) -> None:
        scale = TUNED_CYCLE / self.setup.cycle
        tuning = 1e-2, 3e-6 * scale**4, 1e-5 * scale**2, 1e-4 * scale**2
        bases = np.sqrt(np.mean(abs(vector[:, -self.setup.cycle :]) ** 2, axis=1))
        _eckf(vector, starts, bases, tuning, self.state, self.speeds, self.followed)

    def _phasors(self, windows: Doubles, starts: Integers, tag: int, frequency: Doubles) -> Phasors:
        """The voltages' positive sequence is the filter's own. The DFT gives the rest."""
        phasors = super()._phasors(windows, starts, tag, frequency)
        if self.setup.phases == 3:
            since, speed = (
                np.arange(self._averaged) - (self._averaged - 1) // 2,
                2 * np.pi / self.setup.sample_rate * frequency,
            )
            turned = self.followed[:, -self._averaged :] * cis(-speed * since) / self._filter_gain(speed)
            own = turned.mean(axis=1) * self.setup.carrier(tag) / math.sqrt(2)
            order = np.where(self._backwards[:, None], _PHASES.conj(), _PHASES)
            change = own - (phasors[:, :3] * order).mean(axis=1)
            phasors[:, :3] += np.where(np.isfinite(change), change, 0)[:, None] * order.conj()
        return phasors


@inline
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inline
def _unit(value: complex) -> complex:
    return value * (1 / math.sqrt(_squared(value))) if _squared(value) > 0 else 0j


@kernel
def _pll(
    vector: Phasors, starts: Integers, tuning: tuple[float, ...], state: Phasors, speeds: Doubles, followed: Phasors
) -> None:
    nominal, proportional, integral = tuning
    for pmu in range(len(vector)):
        u, angle, total = vector[pmu], state[pmu, 0].real, state[pmu, 0].imag
        if not starts[pmu]:
            angle, total = math.atan2(u[0].imag, u[0].real), 0.0
        for k in range(starts[pmu], len(u)):
            followed[pmu, k] = complex(math.cos(angle), math.sin(angle))
            error = (_unit(u[k]) * followed[pmu, k].conjugate()).imag
            total += integral * error
            speeds[pmu, k] = nominal + proportional * error + total
            angle += speeds[pmu, k]
        state[pmu, 0] = complex(angle % (2 * math.pi), total)


@kernel
def _lms(vector: Phasors, starts: Integers, nominal: complex, step: float, state: Phasors, speeds: Doubles) -> None:
    for pmu in range(len(vector)):
        u, weight = vector[pmu], state[pmu, 0] if starts[pmu] else nominal
        for k in range(max(starts[pmu], 1), len(u)):
            # The larger of the two powers, so that a vector that passes close to zero cannot throw the weight.
            power = max(_squared(u[k - 1]), _squared(u[k]) / 4)
            if power > 0:
                weight += (u[k] - weight * u[k - 1]) * u[k - 1].conjugate() * (step / power)
            speeds[pmu, k] = math.atan2(weight.imag, weight.real)
        state[pmu, 0] = weight


@kernel
def _eckf(
    vector: Phasors,
    starts: Integers,
    bases: Doubles,
    tuning: tuple[float, ...],
    state: Phasors,
    speeds: Doubles,
    followed: Phasors,
) -> None:
    """The covariance is Hermitian, so three numbers hold it. It is per unit of ``bases``."""
    noise, drift, wander, doubt = tuning
    for pmu in range(len(vector)):
        u, base, kept = vector[pmu], bases[pmu] if bases[pmu] else 1.0, state[pmu]
        factor, value, p11, p12, p22 = kept[0], kept[1] * (1 / base), kept[2].real, kept[3], kept[4].real
        if not starts[pmu]:
            factor, size = 0j, 0.0
            for k in range(_FIRST_PAIRS):
                factor += _unit(u[k + 1] * u[k].conjugate())
                size += math.sqrt(_squared(u[k])) / _FIRST_PAIRS
            factor, value, p11, p12, p22 = _unit(factor), _unit(u[0]) * (size / base), doubt, 0j, 1.0
        for k in range(starts[pmu], len(u)):
            weight = 1 / (p22 + noise)
            surprise = (u[k] * (1 / base) - value) * weight
            factor, value = factor + p12 * surprise, value + p22 * surprise
            p11, p12, p22 = p11 - _squared(p12) * weight, p12 * (noise * weight), p22 * noise * weight
            speeds[pmu, k], followed[pmu, k] = math.atan2(factor.imag, factor.real), value * base
            crossed = 2 * (value * p12 * factor.conjugate()).real
            p22 = _squared(value) * p11 + crossed + _squared(factor) * p22 + wander
            p11, p12 = p11 + drift, p11 * value.conjugate() + p12 * factor.conjugate()
            value *= factor
        kept[0], kept[1], kept[2], kept[3], kept[4] = factor, value * base, p11, p12, p22
