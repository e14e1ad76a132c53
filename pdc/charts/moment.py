"""The fleet at one instant, from frames in memory or in an archive. No I/O."""

from collections import Counter
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from pdc.charts.buckets import ROUNDING
from pdc.charts.feeds import Feed, common_rate
from pdc.charts.frames import Frames
from pdc.charts.signals import Signal
from protocol.c37118.slots import SECOND, per_second
from protocol.kernels import Flags, Integers

WINDOW = 60 * SECOND
"""Before the instant. Completeness is counted over it."""
_REACH = SECOND // 10  # The usual rates, such as 50 and 60, have an instant in common this often.


class Attendance(NamedTuple):
    """Which of a feed's PMUs were present in some frames."""

    feed: Feed
    time: Integers
    present: Flags


class FramePlace(NamedTuple):
    """Where one PMU's frame is."""

    frames: Frames
    row: int
    position: int

    @property
    def time(self) -> int:
        return int(self.frames.time[self.row])

    @property
    def stat(self) -> int:
        return int(self.frames.stat[self.row, self.position])

    def value(self, name: Signal) -> float:
        return float(self.frames.table[self.row, self.frames.feed.signals.columns.get(name, -1)])

    def words(self) -> list[int]:
        pmus = self.frames.feed.signals.config.pmus
        first = sum(len(pmu.digitals) for pmu in pmus[: self.position])
        return list(self.frames.digitals[self.row, first : first + len(pmus[self.position].digitals)].tolist())


class Moment:
    """The last instant of some frames that is not after ``time``. They reach back by the ``WINDOW``.

    With mixed rates it is the instant of the last tenth of a second that has the most PMUs, so that angles compare.
    ``earlier`` stands for the first frames of the window, if their values are gone.
    """

    def __init__(self, window: Iterable[Frames], time: int, earlier: Iterable[Attendance] = ()) -> None:
        self.time: int | None = None
        """None if there was no frame then."""
        self.time_quality = 0
        self.feeds: dict[str, Feed] = {}
        """For each PMU that was expected then, a feed that has it."""
        self.readings: dict[str, FramePlace] = {}
        """Of those that were present. A slow PMU's is its last frame, which may be before the instant."""
        self.complete: dict[str, float] = {}
        """The share of its own slots in the window that each PMU was in."""
        self.frames: dict[str, int] = {}
        """How many that is."""
        counts: dict[Feed, np.ndarray] = {}
        periods: dict[Feed, np.ndarray] = {}
        tails = []
        for frames in chain[Attendance | Frames](earlier, window):
            if (feed := frames.feed) not in counts:
                counts[feed] = np.zeros(len(feed.rates) + 1, np.int64)
                periods[feed] = np.array([round(SECOND / per_second(rate)) for rate in feed.rates.values()], np.int64)
            counts[feed][:-1] += frames.present.sum(axis=0)
            counts[feed][-1] += len(frames.time)
            if isinstance(frames, Attendance):
                continue
            first = np.searchsorted(frames.time, time - _REACH - periods[feed].max(initial=0))
            if first < len(frames.time):
                tails.append(frames.rows(slice(first, None)))
        if tails:
            self.time = _instant(tails)
            for frames in sorted(tails, key=lambda each: int(each.time[0])):
                self._read(frames, periods[frames.feed], self.time)
            self._count(counts)

    def _read(self, frames: Frames, periods: np.ndarray, instant: int) -> None:
        ages, keys = instant - frames.time, list(frames.feed.rates)
        is_good = frames.present & (ages >= 0)[:, None] & (ages[:, None] < periods - ROUNDING)
        rows = (len(ages) - 1 - is_good[::-1].argmax(axis=0)).tolist()
        self.feeds |= dict.fromkeys(keys, frames.feed)
        for at in np.flatnonzero(is_good.any(axis=0)).tolist():
            reading = FramePlace(frames, rows[at], at)
            if keys[at] not in self.readings or self.readings[keys[at]].time < reading.time:
                self.readings[keys[at]] = reading
        self.time_quality = max([self.time_quality, *frames.time_quality[ages == 0].tolist()])

    def _count(self, counts: dict[Feed, np.ndarray]) -> None:
        came, due = dict.fromkeys(self.feeds, 0), dict.fromkeys(self.feeds, 0.0)
        for feed, own in counts.items():
            *present, slots = own.tolist()
            fastest = feed.signals.config.rate
            shares = {rate: common_rate(rate, fastest) / per_second(fastest) for rate in set(feed.rates.values())}
            for (key, rate), count in zip(feed.rates.items(), present, strict=True):
                if key in came and key not in feed.elsewhere:
                    came[key] += count
                    due[key] += slots * shares[rate]
        self.frames = came
        self.complete = {key: min(came[key] / int(count), 1) for key, count in due.items() if count >= 1}


def _instant(tails: list[Frames]) -> int:
    present = Counter[int]()
    for frames in tails:
        present.update(dict(zip(frames.time.tolist(), frames.present.sum(axis=1).tolist(), strict=True)))
    last = max(present)
    if len({rate for frames in tails for rate in frames.feed.rates.values()}) == 1:
        return last
    return max((each for each in present if each > last - _REACH), key=lambda each: (present[each], each))
