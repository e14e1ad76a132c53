"""Thin signals to a row of time buckets, keeping each one's least, mean and greatest value."""

from typing import Any

import numpy as np

from protocol.kernels import Integers

SUMMARY_STEP = 2 * 10**9
"""Nanoseconds in one bucket of an archive's summaries. It is part of the archive's format."""
ROUNDING = 10_000  # nanoseconds; a stamp rounded to the microsecond may fall just before its bucket


class Buckets:
    """``start`` and ``step`` are nanoseconds. With ``circular``, values are degrees and the mean goes round."""

    def __init__(self, start: int, step: float, count: int, signals: int, *, circular: bool = False) -> None:
        self.start = start - ROUNDING
        self.end = self.start + round(step * count)
        self.step = step
        self._circular = circular
        self._low, self._high = np.full((count, signals), np.nan), np.full((count, signals), np.nan)
        self._sums = np.zeros((count, signals), complex if circular else float)
        self._counts = np.zeros((count, signals), np.int64)

    def add(self, time: Integers, values: np.ndarray) -> None:
        self.add_summaries(time, values, values, values, ~np.isnan(values))

    def add_summaries(
        self, time: Integers, low: np.ndarray, mean: np.ndarray, high: np.ndarray, counts: np.ndarray
    ) -> None:
        """Each row already stands for ``counts`` values."""
        index = np.floor((time - self.start) / self.step).astype(np.int64)
        rows = np.flatnonzero((index >= 0) & (index < len(self._counts)))
        if not len(rows):
            return
        rows = rows[np.argsort(index[rows], kind="stable")]
        buckets, firsts = np.unique(index[rows], return_index=True)
        mean, counts = np.nan_to_num(mean[rows].astype(float)), counts[rows].astype(np.int64)
        weighted = counts * (np.exp(1j * np.radians(mean)) if self._circular else mean)
        self._low[buckets] = np.fmin(self._low[buckets], np.fmin.reduceat(low[rows], firsts))
        self._high[buckets] = np.fmax(self._high[buckets], np.fmax.reduceat(high[rows], firsts))
        self._sums[buckets] += np.add.reduceat(weighted, firsts)
        self._counts[buckets] += np.add.reduceat(counts, firsts)

    def results(self, scale: Any = 1.0) -> list[dict[str, np.ndarray]]:
        """For each signal. A bucket with no value has NaN, and a count of 0."""
        mean = np.degrees(np.angle(self._sums)) if self._circular else self._sums / np.maximum(self._counts, 1)
        figures = {"min": self._low, "mean": np.where(self._counts > 0, mean, np.nan), "max": self._high}
        arrays = {name: np.ascontiguousarray((array / scale).T, np.float32) for name, array in figures.items()}
        arrays["count"] = np.ascontiguousarray(self._counts.T)
        return [{name: array[at] for name, array in arrays.items()} for at in range(self._counts.shape[1])]
