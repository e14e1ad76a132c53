"""What the checks need of a stream, in bounded memory: counts and ranges of all its frames, and a sample of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.c37118.status import ABSENT, BY_ARRIVAL, CLOCK_CODE, DATA_ERROR, PMU_ERROR, UNLOCKED_TIME, UNSYNCHRONISED

SAMPLE = 400
"""The frames that are kept. They are drawn at random, since a fixed stride could miss a slower PMU's every time."""
_NO_LOCK = UNSYNCHRONISED | BY_ARRIVAL | UNLOCKED_TIME


class Range(NamedTuple):
    """Of one value. All three are NaN if it was never sent."""

    least: float
    mean: float
    greatest: float


class Excerpt(NamedTuple):
    """Some frames, with a row for each. What STAT disowns is NaN."""

    magnitude: np.ndarray
    angle: np.ndarray
    turn: np.ndarray
    """How far each angle has moved since it was last sent, in radians."""
    interval: np.ndarray
    """The seconds since then."""
    frequency: np.ndarray


class Flags(NamedTuple):
    """What a PMU said of itself. Each count is of frames."""

    frames: int
    valid: int
    errors: int
    unlocked: int
    error_stat: int
    unlocked_stat: int
    """The worst STAT of a frame with an error, and of one with no lock."""
    time_error: int
    """The highest code of STAT bits 8 to 6."""
    quality: int
    """The highest clock code of the time quality."""
    longest_absence: int


class Seen(NamedTuple):
    """All that was seen of one PMU."""

    pmu: PmuConfig
    rate: int
    flags: Flags
    sample: Excerpt
    magnitudes: list[Range]
    frequency: Range
    rocof: Range
    analogs: list[Range]
    digitals: list[tuple[int, int]]
    """Each word's latest value, and its bits that changed."""


class _Ranges:
    def __init__(self, width: int) -> None:
        self._least, self._greatest = np.full((2, width), np.nan)
        self._sum, self._count = np.zeros((2, width))

    def add(self, values: np.ndarray) -> None:
        is_known = np.isfinite(values)
        values = np.where(is_known, values, np.nan)
        self._least = np.fmin(self._least, np.fmin.reduce(values))
        self._greatest = np.fmax(self._greatest, np.fmax.reduce(values))
        self._sum += values.sum(0, where=is_known)
        self._count += is_known.sum(0)

    def each(self) -> list[Range]:
        means = self._sum / np.where(self._count, self._count, np.nan)
        return list(map(Range, self._least.tolist(), means.tolist(), self._greatest.tolist()))


class StreamSampler:
    """Takes the batches of one configuration, in order, and gives what was ``seen`` of each PMU."""

    def __init__(self, config: StreamConfig) -> None:
        self.config = config
        count = len(config.pmus)
        self._owners = [
            np.repeat(np.arange(count), [len(getattr(pmu, kind)) for pmu in config.pmus])
            for kind in ("phasors", "analogs", "digitals")
        ]
        phasors, analogs, words = map(len, self._owners)
        self._ranges = [_Ranges(width) for width in (phasors, count, count, analogs)]
        self._counts, self._worst = (np.zeros((rows, count), np.int64) for rows in (4, 5))
        self._absence = np.zeros(count, np.int64)
        self._words, self._ones, self._zeros = np.zeros((3, words), np.uint16)
        self._last_angle, self._last_time = np.full(phasors, np.nan), np.zeros(phasors, np.int64)
        self._sample = Excerpt._make(np.zeros((0, width), np.float32) for width in (*[phasors] * 4, count))
        self._random, self._lots = np.random.default_rng(0), np.zeros(0)

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, batch: Batch) -> None:
        if not len(batch.time):
            return
        values, (of_phasor, of_analog, of_word) = batch.values, self._owners
        is_valid = values.stat & DATA_ERROR == 0
        self._add_flags(batch, is_valid)
        self._add_words(values.digitals, is_valid[:, of_word])
        magnitude, angle = (np.where(is_valid[:, of_phasor], values.polar[..., part], np.nan) for part in (0, 1))
        frequency, rocof = (np.where(is_valid, each, np.nan) for each in (values.frequency, values.rocof))
        analogs = np.where(is_valid[:, of_analog], values.analogs, np.nan)
        for ranges, each in zip(self._ranges, (magnitude, frequency, rocof, analogs), strict=True):
            ranges.add(each)
        new = magnitude, angle, *self._turns(batch.time, angle), frequency
        lots = np.concatenate([self._lots, self._random.random(len(batch.time))])
        kept = np.sort(np.argsort(lots)[:SAMPLE])
        self._lots = lots[kept]
        both = zip(self._sample, new, strict=True)
        self._sample = Excerpt(*(np.concatenate(arrays, dtype=np.float32)[kept] for arrays in both))

    def seen(self) -> Iterator[Seen]:
        magnitudes, frequencies, rocofs, analogs = (ranges.each() for ranges in self._ranges)
        words = list(zip(self._words.tolist(), (self._ones & self._zeros).tolist(), strict=True))
        flags = np.concatenate([self._counts, self._worst]).T.tolist()
        edges = [np.searchsorted(owners, np.arange(len(flags) + 1)).tolist() for owners in self._owners]
        for at, pmu in enumerate(self.config.pmus):
            own, own_analogs, own_words = (slice(each[at], each[at + 1]) for each in edges)
            *phasors, frequency = self._sample
            sample = Excerpt._make(
                each.astype(float) for each in (*(each[:, own] for each in phasors), frequency[:, at])
            )
            ranges = magnitudes[own], frequencies[at], rocofs[at], analogs[own_analogs]
            yield Seen(pmu, self.config.rate, Flags(*flags[at]), sample, *ranges, words[own_words])

    def _add_flags(self, batch: Batch, is_valid: np.ndarray) -> None:
        stat = batch.values.stat
        is_there = stat & DATA_ERROR != ABSENT
        has_error, is_unlocked = stat & PMU_ERROR != 0, is_there & (stat & _NO_LOCK != 0)
        is_to_blame = is_there
        if batch.qualities is None:  # A frame has its worst PMU's time quality, which is not held against the others.
            is_to_blame = is_there & (is_unlocked | ~is_unlocked.any(axis=1, keepdims=True))
        self._counts += [each.sum(0) for each in (np.ones_like(is_valid), is_valid, has_error, is_unlocked)]
        rows = np.arange(1, len(stat) + 1)[:, None]
        absences = rows - np.maximum.accumulate(np.where(is_there, rows, -self._absence))  # in frames, so far
        self._absence = absences[-1].copy()
        words: list[np.ndarray] = [stat, stat, stat >> 6 & 7, batch.pmu_qualities() & CLOCK_CODE, absences]
        counted = zip(words, (has_error, is_unlocked, is_there, is_to_blame, ~is_there), strict=True)
        self._worst = np.maximum(self._worst, [word.max(0, where=where, initial=0) for word, where in counted])

    def _add_words(self, words: np.ndarray, is_valid: np.ndarray) -> None:
        self._ones |= np.bitwise_or.reduce(words * is_valid)
        self._zeros |= np.bitwise_or.reduce(~words * is_valid)
        latest = words[len(words) - 1 - is_valid[::-1].argmax(0), np.arange(words.shape[1])]
        self._words = np.where(is_valid.any(0), latest, self._words)

    def _turns(self, time: np.ndarray, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angles = np.vstack([self._last_angle, angle])
        times = np.vstack([self._last_time, np.broadcast_to(time[:, None], angle.shape)])
        sent = np.maximum.accumulate(np.isfinite(angles) * np.arange(len(angles))[:, None])
        angles, times = np.take_along_axis(angles, sent, 0), np.take_along_axis(times, sent, 0)
        self._last_angle, self._last_time = angles[-1].copy(), times[-1].copy()
        return angle - angles[:-1], (time[:, None] - times[:-1]) / SECOND
