"""Samples with their times, from a file or a device."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from protocol.kernels import Doubles, Flags
from protocol.log import log

LEAST_CYCLE = 8
"""Samples per cycle, below which no phasor is estimated."""


class Channel(NamedTuple):
    name: str
    unit: str = ""
    quantity: str = ""
    """``voltage``, ``current``, ``other`` for what is no waveform (an angle, an RMS value), or empty if unknown."""
    phase: str = ""
    """``A``, ``B``, ``C``, ``N``, ``AB``, ``BC``, ``CA``, or empty."""
    circuit: str = ""
    skew: float = 0.0
    """Seconds after a block's times at which this channel was sampled."""


class Block(NamedTuple):
    """Samples at a steady rate, or one that changes smoothly. There is no gap within a block."""

    second: int
    """The Unix second from which ``times`` count. A float of Unix time would lose the angle."""
    times: Doubles
    samples: Doubles
    """Shaped (channels, times). NaN is a missing value."""
    rate: float
    follows: bool
    """Whether it continues the last block, with no gap and no sudden change of rate."""
    suspect: Flags | None = None
    """Shaped like the samples: those that are clipped, or that their source doubts."""
    time_error: float = 0.0
    """Seconds that the times may be off UTC, as far as the source admits. Infinite if it cannot say."""

    def of(self, columns: Sequence[int]) -> "Block":
        rows = list(columns)
        return self._replace(samples=self.samples[rows], suspect=None if self.suspect is None else self.suspect[rows])

    def part(self, span: slice) -> "Block":
        return self._replace(
            times=self.times[span],
            samples=self.samples[:, span],
            follows=self.follows or bool(span.start),
            suspect=None if self.suspect is None else self.suspect[:, span],
        )


def joined(blocks: Sequence[Block]) -> Block:
    """Blocks that follow each other, and count from the same second."""
    if len(blocks) == 1:
        return blocks[0]
    suspect = [np.zeros(each.samples.shape, bool) if each.suspect is None else each.suspect for each in blocks]
    return blocks[0]._replace(
        times=np.concatenate([each.times for each in blocks]),
        samples=np.concatenate([each.samples for each in blocks], axis=1),
        suspect=np.concatenate(suspect, axis=1),
        time_error=max(each.time_error for each in blocks),
    )


class Recording(ABC):
    """A waveform file. Opening it reads only its header, and ``blocks`` may be called more than once."""

    def __init__(self, path: Path, description: str, channels: list[Channel]) -> None:
        self.path = path
        self.files = [path]
        self.description = description
        self.channels = channels
        self.station = path.stem
        self.nominal: int | None = None
        """50 or 60, if the file says."""
        self.trigger: int | None = None
        """Nanoseconds since 1970."""
        self.notes: list[str] = []
        """What the user should be told. Reading to the end may add to it."""
        self.done = 0.0
        """The share of the file that has been read."""
        self._told = 0

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Every channel, in order of time. Stretches that hold an envelope and not samples are left out."""

    def note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def tell(self) -> None:
        """Log the notes that have not been logged."""
        for note in self.notes[self._told :]:
            log.warning("%s: %s", self.path, note, extra={"topic": note})
        self._told = len(self.notes)


def flat_tops(at_limit: Flags) -> Flags | None:
    """Three samples in a row at full scale. A file that was scaled to fit touches it once without clipping."""
    runs = at_limit[:, :-2] & at_limit[:, 1:-1] & at_limit[:, 2:]
    return np.pad(runs, ((0, 0), (1, 1))) if runs.any() else None
