"""The locator: phasors in, and sources out. No I/O, and time comes from the frames' stamps.

``add`` only keeps what it is given. The work is in a ``SourceSearch``, which shares nothing that changes, and so can
run in any thread.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdc.analyses.location.ends import Ends
from pdc.analyses.location.sources import Record, source_of
from pdc.analyses.location.swings import LONGEST_GAP, PhasorWindow
from pdc.tones import MAX_TONES, Tone, is_same_frequency
from protocol.c37118.slots import SECOND
from protocol.kernels import Integers
from protocol.network.flow import Phasors

SHORTEST = 12
"""Seconds."""
EVERY = 5
"""Seconds between analyses."""
MAX_VALUES = 25_000_000
"""Instants times phasors, which are 8 bytes each: 50 s of 8,000 phasors at 60 a second. More shorten the window."""

_FIRST = 20  # seconds that are waited for, while more are coming


@dataclass(frozen=True, eq=False)
class SourceSearch:
    """One search of the kept phasors for oscillations and their sources."""

    ends: Ends
    rate: float
    parts: tuple[tuple[Integers, Phasors], ...]

    @cached_property
    def windows(self) -> list[PhasorWindow]:
        """All of the time, which finds a weak oscillation; and its second half, which finds one that is new."""
        time, phasors = (np.concatenate(arrays) for arrays in zip(*self.parts, strict=True))
        half = int(np.searchsorted(time, time[-1] - max((time[-1] - time[0]) // 2, _FIRST * SECOND)))
        starts = [0, half] if time[half] - time[0] >= EVERY * SECOND else [0]
        return [PhasorWindow(self.ends, time[start:], phasors[start:], self.rate) for start in starts]

    def tones(self) -> list[tuple[PhasorWindow, Tone]]:
        """Each with the window that shows it best."""
        found = [(window, tone) for window in self.windows for tone in window.tones()]
        best: list[tuple[PhasorWindow, Tone]] = []
        for window, tone in sorted(found, key=lambda each: rank(each[1]), reverse=True):
            if not any(window is not seen and is_same_frequency(tone.frequency, t.frequency) for seen, t in best):
                best.append((window, tone))
        return sorted(best, key=lambda each: -each[1].swing)[:MAX_TONES]

    def run(self) -> list[Record]:
        """The sources, strongest first."""
        return [source for window, tone in self.tones() if (source := source_of(window, tone))]


def rank(tone: Tone) -> tuple[bool, float]:
    """Of the windows that show one oscillation, that with the highest rank shows its source best."""
    return not tone.is_fading, tone.clarity


class Locator:
    """Keeps the last ``seconds`` of phasors, which come at up to ``rate`` a second."""

    def __init__(self, ends: Ends, rate: float, seconds: float) -> None:
        self.ends, self.rate = ends, rate
        self._span = round(seconds * SECOND)
        self._parts: deque[tuple[Integers, Phasors]] = deque()
        self._values = self._analysed = 0

    @property
    def seconds(self) -> float:
        """How much it holds."""
        return int(self._parts[-1][0][-1] - self._parts[0][0][0]) / SECOND if self._parts else 0

    @property
    def notes(self) -> list[str]:
        columns = 1 + max((max(end.voltage, end.current) for end in self.ends.all), default=0)
        fits = MAX_VALUES / columns / self.rate
        short = f"only {fits:.0f} s fit the limit of {MAX_VALUES:,} values, and {_FIRST} s are needed"
        return [*self.ends.notes, *[short] * (fits < _FIRST)]

    def add(self, time: Integers, phasors: Phasors) -> None:
        """Up to about a second of what ``ends.read`` gives."""
        if not len(time):
            return
        if self.is_jump(int(time[0])):
            self.clear()
        last = self._parts[-1][0][-1] if self._parts else time[0] - 1
        is_new = time > np.maximum.accumulate(np.append(last, time[:-1]))  # A leap second's stamps repeat.
        if is_new.any():
            with np.errstate(over="ignore"):
                self._parts.append((time[is_new], phasors[is_new].astype(np.complex64)))
            self._values += self._parts[-1][1].size
        while len(self._parts) > 1 and (time[-1] - self._parts[0][0][0] > self._span or self._values > MAX_VALUES):
            self._values -= self._parts.popleft()[1].size

    def is_jump(self, time: int) -> bool:
        """Whether frames from this time on would begin a new window."""
        return not self._parts or not -2 * SECOND < time - self._parts[-1][0][-1] <= LONGEST_GAP * SECOND

    def clear(self) -> None:
        self._parts.clear()
        self._values = self._analysed = 0

    def due(self, *, is_last: bool = False) -> SourceSearch | None:
        """The next analysis, if it is time for one. After the last frames, it always is, unless they are too few."""
        if self.seconds < SHORTEST or not self.ends.all:
            return None
        now = int(self._parts[-1][0][-1])
        if now - self._analysed < (1 if is_last else EVERY * SECOND) or (self.seconds < _FIRST and not is_last):
            return None
        self._analysed = now
        return SourceSearch(self.ends, self.rate, tuple(self._parts))
