"""What a circuit's readings and windows add up to, in memory that does not grow with the recording."""

import math
from collections import Counter
from typing import Any

import numpy as np

from pmu.quality.harmonics import MIN_CYCLES_FOR_FREQUENCY, Spectrum
from pmu.quality.monitor import Findings, MeasuredWindow
from pmu.quality.tones import Tone
from protocol.kernels import Doubles

_TREND_POINTS = 2000
_GROUPINGS = ("subgroups", "groups", "interharmonic_subgroups", "interharmonic_groups")


class Spread:
    """The least, mean and greatest of each of several quantities. NaN is left out."""

    def __init__(self, size: int) -> None:
        self._least, self._greatest = np.full(size, math.nan), np.full(size, math.nan)
        self._total, self._count = np.zeros(size), np.zeros(size, np.int64)

    def add(self, rows: Doubles) -> None:
        if len(rows):
            self._least = np.fmin(self._least, np.fmin.reduce(rows))
            self._greatest = np.fmax(self._greatest, np.fmax.reduce(rows))
            self._total += np.nansum(rows, axis=0)
            self._count += np.isfinite(rows).sum(axis=0)

    def record(self, n: int, scale: float = 1.0) -> dict[str, float] | None:
        if not self._count[n]:
            return None
        figures = {"min": self._least[n], "mean": self._total[n] / self._count[n], "max": self._greatest[n]}
        return {name: rounded(scale * figure) for name, figure in figures.items()}


class _Windows:
    def __init__(self, channels: int) -> None:
        self.thd, self.unbalance, self.frequency = Spread(channels), Spread(2), Spread(1)
        self.counts = np.zeros(channels, np.int64)
        self.powers: Any = 0.0
        self.cycles = 0

    def add(self, windows: list[MeasuredWindow]) -> None:
        windows = [window for window in windows if np.isfinite(window.thd).any()]
        self.cycles = self.cycles or max((window.spectrum.cycles for window in windows), default=0)
        self.thd.add(np.array([window.thd for window in windows]))
        self.unbalance.add(np.array([window.unbalance for window in windows]))
        spectra = [window.spectrum for window in windows if window.spectrum.cycles >= MIN_CYCLES_FOR_FREQUENCY]
        self.frequency.add(np.array([[spectrum.frequency] for spectrum in spectra]))
        for window in windows:
            if window.spectrum.cycles == self.cycles:  # A stretch under 200 ms has other bins.
                live = np.isfinite(window.thd)
                self.powers = self.powers + np.where(live[:, None], abs(window.spectrum.bins) ** 2, 0)
                self.counts += live


class Summary:
    def __init__(self, channels: int, nominal: int, duration: float, level: float) -> None:
        self._level, self._nominal = level, nominal
        self._rms = Spread(channels)
        self._calm, self._flagged = _Windows(channels), _Windows(channels)
        self._labels: list[Counter[str]] = [Counter() for _ in range(channels)]
        self._tones: list[list[Tone]] = [[] for _ in range(channels)]
        self._alarms, self._cycles = np.zeros(channels, np.int64), 0
        self.trend_step = max(duration / _TREND_POINTS, 0.7 / nominal)
        self.trend = np.full((2, channels, int(duration / self.trend_step) + 1), math.nan)
        """The lowest and the highest Urms(1/2) of each channel in each step, per unit."""

    def add(self, found: Findings, start: float, sample_rate: float, judged: bool) -> None:
        """``start`` is the time of the monitor's first sample."""
        readings = found.readings
        rows = np.full((len(readings), len(self._labels)), math.nan)
        rows[np.arange(len(rows)), readings["channel"]] = readings["rms"]
        self._rms.add(rows)
        steps = ((start + readings["end"] / sample_rate) / self.trend_step).astype(int)
        places = readings["channel"], steps.clip(0, self.trend.shape[2] - 1)
        np.fmin.at(self.trend[0], places, readings["rms"])
        np.fmax.at(self.trend[1], places, readings["rms"])
        self._alarms += found.alarms.sum(axis=1)
        self._cycles += found.alarms.shape[1]
        self._calm.add([window for window in found.windows if not (window.flagged and judged)])
        self._flagged.add([window for window in found.windows if window.flagged and judged])
        for window in found.windows:
            for channel, verdict in window.verdicts.items():
                self._labels[channel][verdict.label] += 1
                self._tones[channel] = verdict.tones

    @property
    def _windows(self) -> _Windows:
        """Those outside dips, swells and interruptions, if there are any."""
        return self._calm if self._calm.cycles else self._flagged

    @property
    def is_flagged(self) -> bool:
        return not self._calm.cycles and bool(self._flagged.cycles)

    def spectrum(self) -> Spectrum | None:
        """The RMS of each bin over the windows, per unit of the fundamental's subgroup. NaN for a dead channel."""
        windows = self._windows
        if not windows.cycles:
            return None
        whole = Spectrum(self._nominal, windows.cycles, np.sqrt(windows.powers).astype(complex))
        with np.errstate(invalid="ignore"):
            return whole._replace(bins=whole.bins / whole.subgroups()[:, 1:2])

    def measurements(self, channel: int) -> dict[str, Any]:
        spectrum, live = self.spectrum(), self._windows.counts[channel]
        groupings = {
            name: [round(100 * level, 3) for level in getattr(spectrum, name)()[channel].tolist()] if live else None
            for name in _GROUPINGS
        }
        return {
            "rms": self._rms.record(channel, self._level),
            "frequency": self._windows.frequency.record(0) if live else None,
            "thd": self._windows.thd.record(channel, 100),
            "unbalance": self._windows.unbalance.record(0, 100),
            "zero_sequence": self._windows.unbalance.record(1, 100),
            "flagged": self.is_flagged,
            "spectrum": groupings if live else None,
        }

    def judgement(self, channel: int) -> dict[str, Any]:
        return {"cycles": self._cycles, "alarms": int(self._alarms[channel]), "labels": dict(self._labels[channel])}

    def last_tones(self, channel: int) -> list[Tone]:
        return self._tones[channel]


def rounded(value: float) -> float:
    """To seven figures, which is more than any recording holds."""
    return float(f"{value:.7g}")
