"""Thin signals to a row of time buckets, keeping each one's least, mean and greatest value."""

import numpy as np

from protocol.kernels import Integers

SUMMARY_STEP = 2 * 10**9
"""Nanoseconds in one bucket of an archive's summaries. It is part of the archive's format."""
DAY_STEP = 60 * 10**9
"""The same for the summaries of a whole day."""
ROUNDING = 10_000  # nanoseconds; a stamp rounded to the microsecond may fall just before its bucket


def wrapped(angles: np.ndarray) -> np.ndarray:
    """The same angles within plus or minus 180 degrees."""
    return np.asarray(angles - 360 * np.rint(angles / 360))


class Buckets:
    """A row of time buckets for some signals. ``start`` and ``step`` are nanoseconds.

    With ``circular``, values are degrees. Their mean then goes round, and their least and greatest are on either
    side of it, past 180 if need be.
    """

    def __init__(self, start: int, step: float, count: int, signals: int, *, circular: bool = False) -> None:
        self.start = start - ROUNDING
        self.end = self.start + round(step * count)
        self.step = step
        self._circular = circular
        # Angles have their extremes twice: with the circle cut at 180 degrees, and at 0.
        self._low, self._high = np.full((2, count, signals, 1 + circular), np.nan)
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
        for extremes, pick, values in ((self._low, np.fmin, low[rows]), (self._high, np.fmax, high[rows])):
            cuts = np.stack([values, values % 360], axis=-1) if self._circular else values[..., None]
            extremes[buckets] = pick(extremes[buckets], pick.reduceat(cuts, firsts))
        self._sums[buckets] += np.add.reduceat(weighted, firsts)
        self._counts[buckets] += np.add.reduceat(counts, firsts)

    def results(self) -> list[dict[str, np.ndarray]]:
        """For each signal. A bucket with no value has NaN, and a count of 0."""
        mean = np.degrees(np.angle(self._sums)) if self._circular else self._sums / np.maximum(self._counts, 1)
        low, high = self._low[..., 0], self._high[..., 0]
        if self._circular:
            is_across = self._high[..., 1] - self._low[..., 1] < high - low - 1e-3
            turn = np.where(mean < 0, 360, 0)
            low = np.where(is_across, self._low[..., 1] - turn, low)
            high = np.where(is_across, self._high[..., 1] - turn, high)
            mean = np.where(high - low < 180, low + wrapped(mean - low), mean)  # Exactly 180 comes back as either.
        figures = {"min": low, "mean": np.where(self._counts > 0, mean, np.nan), "max": high}
        arrays = {name: np.ascontiguousarray(array.T, np.float32) for name, array in figures.items()}
        arrays["count"] = np.ascontiguousarray(self._counts.T)
        return [{name: array[at] for name, array in arrays.items()} for at in range(self._counts.shape[1])]


class Band(Buckets):
    """The least and the greatest of many signals together, so that no PMU's excursion hides behind the choice."""

    def __init__(self, start: int, step: float, count: int, *, of_angles: bool) -> None:
        super().__init__(start, step, count, 1)
        self._of_angles = of_angles

    def add_summaries(
        self, time: Integers, low: np.ndarray, mean: np.ndarray, high: np.ndarray, counts: np.ndarray
    ) -> None:
        if self._of_angles:  # One that stays about 180 degrees is kept on one side, or it would fill the circle.
            stays = (abs(low) > 170).sum(axis=0) == (~np.isnan(low)).sum(axis=0)
            low = high = np.where(stays & (low > 0).any(axis=0), low % 360, low)
        low = np.fmin.reduce(low, axis=1, keepdims=True, initial=np.nan)
        high = np.fmax.reduce(high, axis=1, keepdims=True, initial=np.nan)
        super().add_summaries(time, low, low, high, ~np.isnan(low))

    def extremes(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in self.results()[0].items() if name in ("min", "max")}
