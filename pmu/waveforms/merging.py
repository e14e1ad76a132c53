"""A merging unit's frames as blocks of samples. No I/O.

smpCnt gives the time within the second. Arrival gives only the number of the second, because its delay, about a
millisecond, would be 20 degrees.
"""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from pmu.waveforms.base import Block
from pmu.waveforms.channels import recognise
from protocol.c37118.slots import SECOND
from protocol.errors import FrameError
from protocol.formats import sampled_values as sv

CHANNELS = [recognise(f"{symbol}{phase}", unit) for symbol, unit in ("IA", "VV") for phase in "abcn"]
RATES = (4000, 4800, 5760, 12800, 14400, 15360)
"""Those of 9-2LE and IEC 61869-9."""
NOMINALS = {4000: 50, 12800: 50, 5760: 60, 15360: 60}
"""The other rates are used at either frequency."""

_SCALES = np.array([[0.001]] * 4 + [[0.01]] * 4)
_DOUBTS = sv.VALIDITY | sv.OVERFLOW | sv.OUT_OF_RANGE | sv.FAILURE | sv.TEST
_SYNCHRONISED = 4e-6  # seconds: what 9-2LE asks of a merging unit that says so
_DOUBTFUL = 0.25  # seconds between arrival and sample time, beyond which the second's number may be wrong
_REORDERING = 0.1  # seconds by which a copy or a late frame may trail
_DISTRUST = 2 * SECOND  # for which a stated rate is doubted. A wrong one is contradicted again each second.
_MAX_WAITING = 40_000
_MAX_OTHERS = 20


class MergingUnit:
    """Follows one stream: the one named, or else the first seen. ``tell`` gets what the user should know."""

    def __init__(self, stream: str | None, rate: int | None, tell: Callable[[str], None]) -> None:
        self.stream = stream
        self.rate = rate
        self.others: set[str] = set()
        self.contradicted: int | None = None
        """When smpCnt last showed that the stated rate is not the stream's, which puts every sample at a wrong time."""
        self._count = 0  # the last smpCnt
        self._stated = rate is not None
        self._chosen = stream is not None
        self._tell = tell
        self._parser = sv.SampleParser()
        self._waiting: list[tuple[int, sv.Sample]] = []
        self._searched = 0
        self._last: int | None = None  # the newest sample's number since 1970
        self._lag = 0  # nanoseconds from its time to its arrival

    def feed(self, frames: Iterable[tuple[int, bytes]], type_at: int = 12, last: bool = False) -> list[Block]:
        """Each frame comes with its arrival, in nanoseconds. Samples wait until smpCnt has shown the rate."""
        for arrival, frame in frames:
            try:
                samples = self._parser.parse(frame, type_at)
            except FrameError as error:
                self._tell(f"{error}, and was left out")
                continue
            for sample in samples:
                self.stream = sample.stream if self.stream is None else self.stream
                if sample.stream == self.stream:
                    self._waiting.append((arrival, sample))
                elif sample.stream not in self.others and len(self.others) < _MAX_OTHERS:
                    self.others.add(sample.stream)
                    if not self._chosen:
                        self._tell(f"stream {self.stream!r:.70} is read, and not {sample.stream!r:.70}")
        if self.rate is None:
            self._find_rate(last)
        return self._blocks(self.rate) if self.rate and self._waiting else []

    def _find_rate(self, last: bool) -> None:
        """From where the count wraps, or in a capture too short for that, from its pace."""
        counts = [sample.number for _, sample in self._waiting[self._searched :]]
        self._searched = max(len(self._waiting) - 1, 0)
        for before, after in pairwise(counts):
            if before - after > 300 and before < 10**6:
                near = [rate for rate in RATES if 0 < rate - before <= 64]
                if near or (not after and (before + 1) % 10 == 0):
                    self.rate, self._searched = near[0] if near else before + 1, 0
                    return
        if last and len(self._waiting) > 1:
            (began, first), (ended, final) = self._waiting[0], self._waiting[-1]
            pace = (final.number - first.number) * SECOND / max(ended - began, 1)
            self.rate = next((rate for rate in RATES if abs(pace / rate - 1) < 0.03), None)
        if len(self._waiting) > _MAX_WAITING:
            self._tell("smpCnt does not start again each second, so it gives no time")
            self._waiting, self._searched = [], 0

    def _blocks(self, rate: int) -> list[Block]:
        waiting, self._waiting = self._waiting, []
        before, kept = self._last, []
        numbers: list[int] = []
        for arrival, sample in waiting:
            length, self._count = self._count + 1, sample.number
            if self._stated and (sample.number >= rate or (not sample.number and length in RATES and length != rate)):
                self.contradicted = arrival
                self._tell(f"smpCnt does not count {rate:,} samples a second; correct sample_rate, or leave it out")
            elif sample.number >= rate:
                self._tell(f"smpCnt goes beyond the {rate:,} samples of a second")
            if sample.number >= rate:
                if not self._stated and not numbers:
                    self.rate = self._last = None
                    return []
                continue
            # An unsynchronised count drifts through the host's second, and must not flip between two of them.
            within = sample.number * SECOND // rate
            second = (arrival - self._lag - within + SECOND // 2) // SECOND
            if abs(arrival - second * SECOND - within) > 0.75 * SECOND:
                second = (arrival - within + SECOND // 2) // SECOND
            number = second * rate + sample.number
            if self._last is None or not 0 <= self._last - number < _REORDERING * rate:
                self._last, self._lag = number, arrival - second * SECOND - within
                numbers.append(number)
                kept.append(sample)
        if not kept:
            return []
        words = np.frombuffer(b"".join([sample.data for sample in kept]), ">i4").reshape(-1, 8, 2).T
        samples = np.where(words[1] & sv.VALIDITY == sv.INVALID, np.nan, words[0] * _SCALES)
        suspect = (words[1] & _DOUBTS != 0) | [sample.simulated for sample in kept]
        suspect |= self.contradicted is not None and abs(waiting[0][0] - self.contradicted) < _DISTRUST
        locked = np.array([sample.synch == sv.GLOBAL_CLOCK for sample in kept])
        steps = np.diff(numbers, prepend=numbers[0] if before is None else before)
        edges = np.flatnonzero((steps[1:] != 1) | (locked[1:] != locked[:-1])) + 1
        blocks = []
        for begin, end in pairwise([0, *edges.tolist(), len(kept)]):
            second, first = divmod(numbers[begin], rate)
            error = math.inf if not locked[begin] else _SYNCHRONISED if abs(self._lag) < _DOUBTFUL * SECOND else 1.0
            times, span = (first + np.arange(end - begin)) / rate, slice(begin, end)
            blocks.append(Block(second, times, samples[:, span], rate, steps[begin] == 1, suspect[:, span], error))
        return blocks
