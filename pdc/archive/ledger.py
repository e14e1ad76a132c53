"""Add up runs of frames into each PMU's counts and gaps. No I/O.

A run is a stretch of time in which one PMU's frames, at one rate, had one grade. A frame reaches to the next slot.
Runs wait here until their time is settled, and then only sums are kept, so memory does not grow with the gaps.
PMUs are numbered from 0, and times are nanoseconds since 1970.
"""

import numpy as np
from numpy.typing import NDArray

from pdc.archive.tallies import ABSENT, SYNCHRONISED
from protocol.c37118.slots import nearest_slots, per_second, slot_times
from protocol.kernels import Integers

Records = NDArray[np.void]

RUN = np.dtype([("pmu", "i4"), ("start", "i8"), ("end", "i8"), ("rate", "i2"), ("grade", "i1"), ("is_local", "?")])
GAP = np.dtype([("pmu", "i4"), ("start", "i8"), ("end", "i8"), ("frames", "i8"), ("length", "i8")])
"""Its ``length`` leaves out any time within it in which the PMU was not expected."""
LONGEST = 10
"""Gaps of each PMU that are kept. All are counted."""


class Ledger:
    """The counts so far. Call ``add`` with all the runs that begin before a time, and then ``settle`` up to it."""

    def __init__(self, start: int) -> None:
        self.settled = start
        self.waiting = 0
        """How many runs are held."""
        self.frames = np.zeros((0, SYNCHRONISED + 1), np.int64)
        """For each PMU, its frames of each grade."""
        self.listed = np.zeros(0, np.int64)
        """For each PMU, the time in which it was expected."""
        self.gaps = np.zeros(0, np.int64)
        self.longest = np.zeros(0, GAP)
        """By PMU, and then the longest first."""
        self._runs = [np.zeros(0, RUN)]
        self._open = np.zeros(0, GAP)

    def add(self, runs: Records) -> None:
        self._runs.append(runs)
        self.waiting += len(runs)

    def settle(self, end: int, pmus: int) -> tuple[Integers, list[tuple[int, int]]]:
        """Count up to ``end``. Returns what that adds to ``frames``, and its stretches with no run of a local PMU."""
        start, self.settled = self.settled, end
        runs = np.concatenate(self._runs)
        self._runs = [runs[runs["end"] > end]]
        self.waiting = len(self._runs[0])
        runs["start"], runs["end"] = runs["start"].clip(start, end), runs["end"].clip(start, end)
        runs = runs[runs["start"] < runs["end"]]
        holes = _holes(runs[runs["is_local"]], start, end)
        runs = _once_each(runs[np.lexsort((runs["start"], runs["pmu"]))])
        frames, added = _frames_in(runs), np.zeros((pmus, SYNCHRONISED + 1), np.int64)
        np.add.at(added, (runs["pmu"], runs["grade"]), frames)
        if more := pmus - len(self.frames):
            self.frames = np.pad(self.frames, ((0, more), (0, 0)))
            self.listed, self.gaps = np.pad(self.listed, (0, more)), np.pad(self.gaps, (0, more))
        self.frames += added
        np.add.at(self.listed, runs["pmu"], runs["end"] - runs["start"])
        self._find_gaps(runs[frames > 0], frames[frames > 0])
        return added, holes

    def close(self) -> None:
        """Count the gaps that have not ended."""
        self._keep(self._open)
        self._open = self._open[:0]

    def _find_gaps(self, runs: Records, frames: Integers) -> None:
        """Only a received frame ends a gap, so one that goes on through a restart of the PDC is still one."""
        if not len(runs):
            return
        parts = np.zeros(len(runs), GAP)
        parts["pmu"], parts["start"], parts["end"] = runs["pmu"], runs["start"], runs["end"]
        parts["frames"], parts["length"] = frames * (runs["grade"] == ABSENT), runs["end"] - runs["start"]
        parts = np.concatenate([self._open, parts])
        parts = parts[np.argsort(parts["pmu"], kind="stable")]
        firsts = np.flatnonzero(np.diff(2 * parts["pmu"] + (parts["frames"] > 0), prepend=-1))
        joined = parts[firsts]
        joined["end"] = np.maximum.reduceat(parts["end"], firsts)
        for field in ("frames", "length"):
            joined[field] = np.add.reduceat(parts[field], firsts)
        is_gap, is_last = joined["frames"] > 0, np.diff(joined["pmu"], append=-1) != 0
        self._open = joined[is_gap & is_last]
        self._keep(joined[is_gap & ~is_last])

    def _keep(self, gaps: Records) -> None:
        self.gaps += np.bincount(gaps["pmu"], minlength=len(self.gaps))
        gaps = np.concatenate([self.longest, gaps])
        # Equal gaps differ by the microsecond to which their ends are rounded.
        gaps = gaps[np.lexsort((gaps["start"], -((gaps["length"] + 50_000) // 100_000), gaps["pmu"]))]
        self.longest = gaps[np.arange(len(gaps)) - np.searchsorted(gaps["pmu"], gaps["pmu"]) < LONGEST]


def _holes(runs: Records, start: int, end: int) -> list[tuple[int, int]]:
    order = np.argsort(runs["start"])
    reached, following = np.maximum.accumulate(np.r_[start, runs["end"][order]]), np.r_[runs["start"][order], end]
    is_hole = reached < following
    return list(zip(reached[is_hole].tolist(), following[is_hole].tolist(), strict=True))


def _frames_in(runs: Records) -> Integers:
    frames = np.zeros(len(runs), np.int64)
    for rate in np.unique(runs["rate"]).tolist():
        own = runs["rate"] == rate
        frames[own] = _first_slots(runs["end"][own], rate) - _first_slots(runs["start"][own], rate)
    return frames


def _first_slots(times: Integers, rate: int) -> Integers:
    """At or after each time."""
    slots = nearest_slots(times, rate)
    return slots + (slot_times(slots, rate) < times)


def _once_each(runs: Records) -> Records:
    """Leave each PMU one run at a time. They come and go in order of PMU and start.

    Runs overlap where an instant was recorded twice, and around a change of rate, when two streams list the PMU.
    """
    overlaps = (runs["pmu"][1:] == runs["pmu"][:-1]) & (runs["start"][1:] < runs["end"][:-1])
    if not overlaps.any():
        return runs
    doubled = set(runs["pmu"][1:][overlaps].tolist())
    each = np.split(runs, np.flatnonzero(np.diff(runs["pmu"])) + 1)
    return np.concatenate([_best_of(own) if own["pmu"][0] in doubled else own for own in each])


def _best_of(runs: Records) -> Records:
    """At each time, the run of the best grade; and of those the fastest, whose instants would otherwise be lost."""
    edges = np.unique(np.r_[runs["start"], runs["end"]])
    best = np.repeat(runs[:1], len(edges) - 1)
    best["start"], best["end"], best["grade"] = edges[:-1], edges[1:], -1
    kinds = set(zip(runs["grade"].tolist(), runs["rate"].tolist(), strict=True))
    for grade, rate in sorted(kinds, key=lambda kind: (kind[0], per_second(kind[1]))):
        own = runs[(runs["grade"] == grade) & (runs["rate"] == rate)]
        begun, ended = (np.searchsorted(np.sort(own[edge]), edges[:-1], "right") for edge in ("start", "end"))
        best["grade"][begun > ended], best["rate"][begun > ended] = grade, rate
    return best[best["grade"] >= 0]
