"""Some seconds of phasors: the tones in them, and how each branch end swings at a tone's frequency.

The energy that leaves a bus by a branch is the integral of P dθ + Q d(ln V), over the deviations from their trends
(Chen, Min and Hu, 2013). At one frequency its mean slope is a cross spectrum, so it needs no filter and no fit.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdc.analyses.location.ends import Ends
from pdc.tones import HIGHEST, Tone, detrended, tones
from protocol.c37118.slots import SECOND
from protocol.kernels import Doubles, Integers
from protocol.network.flow import Phasors

LONGEST_GAP = 5.0
"""Seconds. An angle cannot be followed across a longer one."""

_BAND = np.array([0, -0.03, 0.03])  # Hz about a tone, which may wander
_SEARCHED = 128  # ends in which tones are looked for, the liveliest
_LEAST_SWING = 1e-3  # of a branch's flow. Rounding and an estimator's ripple make smaller tones.
_LEAST_GAIN = 0.6  # what must be left of a tone after an end's gaps are filled
_DEAD_VOLTAGE, _DEAD_CURRENT = 0.3, 1e-3  # per unit


class Amplitudes(NamedTuple):
    """Complex peak amplitudes at one frequency. The last axis is the branch ends."""

    p: Phasors
    q: Phasors
    angle: Phasors
    log_voltage: Phasors

    def energy(self, frequency: float) -> Doubles:
        """The energy that leaves the bus each second, in the unit of power times radians."""
        return np.asarray(np.pi * frequency * (self.p * self.angle.conj() + self.q * self.log_voltage.conj()).imag)


class Flows(NamedTuple):
    """What the ends that could be used show of one tone."""

    ends: Integers
    energy: Doubles
    mw: Doubles
    mvar: Doubles
    """Amplitudes."""
    left_out: dict[int, str]
    """Why each of the other ends could not be."""


class _Group(NamedTuple):
    """Ends that have values at the same instants."""

    ends: Integers
    rows: Integers
    step: float
    """The usual seconds between their values."""
    spread: Any
    """The matrix that interpolates those rows onto the even grid."""
    present: Doubles
    """On that grid: 1, or 0 in a gap."""


class PhasorWindow:
    """Phasors at rising times, as ``Ends.read`` gives them. Each PMU may have a rate and gaps of its own."""

    def __init__(self, ends: Ends, time: Integers, phasors: Phasors, rate: float) -> None:
        self.ends, self.phasors = ends, phasors
        self.start, self.end = int(time[0]), int(time[-1])
        self._rate, self._seconds = rate, (time - time[0]) / SECOND
        self._grid = np.arange(round(self._seconds[-1] * rate) + 1) / rate
        self._voltages = phasors[:, [end.voltage for end in ends.all]]
        with np.errstate(all="ignore"):
            self._powers = ends.mva * self._voltages * phasors[:, [end.current for end in ends.all]].conj()
            volts = abs(self._voltages)
            known = (abs(self._powers) < 1e6) & (volts < 1e7) & (volts > (_DEAD_VOLTAGE if ends.case else 1e-6))
        alike: dict[bytes, list[int]] = {}
        for at, pattern in enumerate(np.packbits(known, axis=0).T):
            alike.setdefault(pattern.tobytes(), []).append(at)
        self._left_out: dict[int, str] = {}
        self._groups = [group for own in alike.values() if (group := self._group(np.array(own), known[:, own[0]]))]

    @property
    def is_empty(self) -> bool:
        return not self._groups

    def tones(self) -> list[Tone]:
        """In the active and reactive powers. Their swings are in MW or Mvar."""
        if self.is_empty:
            return []
        # Interpolation mirrors a tone about half a PMU's rate, so slow ones are searched only if all are slow.
        step = 1.01 * max(0.1, min(group.step for group in self._groups))
        groups = [group for group in self._groups if group.step <= step]
        powers = [self._powers[np.ix_(group.rows, group.ends)] for group in groups]
        spreads = np.concatenate([each.var(axis=0) for each in powers])
        owners = [(number, at) for number, group in enumerate(groups) for at in range(len(group.ends))]
        chosen = [owners[at] for at in np.argsort(-spreads)[:_SEARCHED]]
        even = np.column_stack([groups[number].spread @ powers[number][:, at] for number, at in chosen])
        present = np.column_stack([groups[number].present for number, _ in chosen] * 2)
        found = tones(np.hstack([even.real, even.imag]), self._rate, present=present, highest=min(HIGHEST, 0.5 / step))
        return [tone for tone in found if tone.swing > _LEAST_SWING * abs(even[:, tone.signal % len(chosen)]).mean()]

    def flows(self, frequency: float) -> Flows:
        taper = np.hanning(len(self._grid))[:, None]
        waves = detrended(2 * taper / taper.sum() * np.exp(-2j * np.pi * self._grid[:, None] * (frequency + _BAND)))
        found, left_out = np.full((3, len(self.ends.all)), np.nan), dict(self._left_out)
        for group in self._groups:
            weights = (group.spread.T @ waves).T
            # A pure tone, taken through the same gaps, shows how much of the real one is lost in them.
            gains = abs(weights @ np.exp(2j * np.pi * frequency * self._seconds[group.rows])) / 2
            if gains[0] < _LEAST_GAIN:
                left_out |= dict.fromkeys(group.ends.tolist(), f"too few frames for {frequency:.2f} Hz")
                continue
            voltages, powers = (each[np.ix_(group.rows, group.ends)] for each in (self._voltages, self._powers))
            turns = np.angle(voltages[1:] * voltages[:-1].conj())
            angles = np.vstack([np.zeros(len(group.ends)), turns.cumsum(axis=0, dtype=float)])
            signals = powers.real, powers.imag, angles, np.log(abs(voltages))
            both = np.vstack([weights.real, weights.imag])  # A product of real matrices is several times as fast.
            parts = (np.split(both @ each.astype(float), 2) for each in signals)
            own = Amplitudes(*(real + 1j * imaginary for real, imaginary in parts))
            energy = own.energy(frequency).sum(axis=0) / (gains**2).sum()
            found[:, group.ends] = energy, abs(own.p[0]) / gains[0], abs(own.q[0]) / gains[0]
            # These would pass for branches that no energy crosses, and so hide a source behind them.
            is_open = abs(powers).max(axis=0) <= (_DEAD_CURRENT * self.ends.mva if self.ends.case else 0)
            left_out |= dict.fromkeys(group.ends[(powers == powers[0]).all(axis=0)].tolist(), "frozen values")
            left_out |= dict.fromkeys(group.ends[is_open].tolist(), "no current")
        used = np.setdiff1d(np.arange(len(self.ends.all)), list(left_out))
        return Flows(used, found[0, used], found[1, used], found[2, used], left_out)

    def snapshot(self) -> Phasors:
        """The row with the most values."""
        return np.asarray(self.phasors[np.isfinite(self.phasors).sum(axis=1).argmax()])

    def _group(self, ends: Integers, known: np.ndarray) -> _Group | None:
        rows = np.flatnonzero(known)
        seconds = self._seconds[rows]
        if len(rows) < 10 or np.diff(seconds, prepend=0, append=self._seconds[-1]).max() > LONGEST_GAP:
            reason = f"a gap of over {LONGEST_GAP:g} s" if len(rows) else "absent, dead, in error or unlocked"
            self._left_out |= dict.fromkeys(ends.tolist(), reason)
            return None
        steps = np.diff(seconds)
        before = (np.searchsorted(seconds, self._grid) - 1).clip(0, len(steps) - 1)
        share = (self._grid - seconds[before]) / steps[before]
        step, places = float(np.median(steps)), (np.tile(np.arange(len(before)), 2), np.append(before, before + 1))
        present = (steps[before] < max(0.25, 1.5 * step)) & (abs(share - 0.5) < 1.5)
        spread = sparse.csr_array((np.append(1 - share, share).clip(0, 1), places), (len(before), len(rows)))
        return _Group(ends, rows, step, spread, present.astype(float))
