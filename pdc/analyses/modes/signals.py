"""Measured channels on one grid of time, whatever they were read from, and choosing among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from protocol.errors import InputError
from protocol.formats.readers import columns as c
from protocol.kernels import Doubles, Integers
from protocol.text import listed

POWER, FREQUENCY, ANGLE, OTHER, VOLTAGE, CURRENT, CURRENT_ANGLE, ROCOF, FLAG = KINDS = (
    c.POWER,
    c.FREQUENCY,
    c.ANGLE,
    c.OTHER,
    c.VOLTAGE,
    c.CURRENT,
    c.CURRENT_ANGLE,
    c.ROCOF,
    c.FLAG,
)
"""From the kind that shows electromechanical modes best to the one that shows nothing."""

LARGEST = c.LARGEST
MAX_VALUES = 100_000_000
"""Samples times channels: an hour of 900 channels at 30 a second."""


class Channel(NamedTuple):
    name: str
    kind: str = OTHER
    unit: str = ""


@dataclass(frozen=True, eq=False)
class MeasuredChannels:
    """The samples of some channels, as they were recorded, with a row for each instant that has any."""

    channels: list[Channel]
    values: Doubles
    """Shaped (rows, channels). NaN is missing, and angles are degrees."""
    slots: Integers
    """Each row's number of steps from the first. It only rises, and skips where frames are missing."""
    rate: float
    origin: float = 0.0
    """The time of the first row, in the file's own seconds."""
    date: int | None = None
    """The same in nanoseconds since 1970, if the file says."""
    notes: list[str] = field(default_factory=list)

    @property
    def gaps(self) -> Integers:
        """The number of frames missing in each gap."""
        present = self.slots[~np.isnan(self.values).all(axis=1)]
        steps = np.diff(present)
        return steps[steps > 1] - 1

    def choose(self, patterns: Sequence[str]) -> list[int]:
        """The channels that each pattern matches, in any letter case. If they are of several kinds, the best."""
        chosen: list[int] = []
        with np.errstate(invalid="ignore"):
            varies = np.fmax.reduce(self.values, axis=0) > np.fmin.reduce(self.values, axis=0)
        for pattern in patterns or ["*"]:
            word = pattern.strip().casefold()
            names = [channel.name.casefold() for channel in self.channels]
            found = [i for i, name in enumerate(names) if name == word]
            found = found or [i for i, name in enumerate(names) if _matches(name, word)]
            if not found:
                shown = listed((channel.name for channel in self.channels), 12)
                raise InputError(f"no signal matches {pattern!r:.60} among {shown}")
            found = [i for i in found if varies[i]] or found
            best = min(KINDS.index(self.channels[i].kind) for i in found)
            chosen += [i for i in found if self.channels[i].kind == KINDS[best]]
        return list(dict.fromkeys(chosen))


def _matches(name: str, pattern: str) -> bool:
    """A pattern also matches the leading words alone, so that a PMU's name stands for its channels."""
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern} *")


def active_power(volts: Doubles, amperes: Doubles, degrees_between: Doubles) -> Doubles:
    """Of three balanced phases, in MW, from a voltage to neutral."""
    return np.asarray(3e-6 * volts * amperes * np.cos(np.radians(degrees_between)))


def check_size(rows: int, channels: int) -> None:
    if rows * channels > MAX_VALUES:
        raise InputError(
            f"{rows:,} instants of {channels:,} signals are over the limit of {MAX_VALUES:,} values; "
            "take a shorter stretch"
        )
