"""What a stream carries, whichever of CFG-1, CFG-2 and CFG-3 described it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

from protocol.c37118.frames import BODY_OFFSET

# The bits of FORMAT
POLAR = 1
FLOAT_PHASORS = 2
FLOAT_ANALOGS = 4
FLOAT_FREQUENCY = 8
ALL_FLOAT = FLOAT_PHASORS | FLOAT_ANALOGS | FLOAT_FREQUENCY

# A phasor's component, as CFG-3 numbers it
ZERO_SEQUENCE, POSITIVE_SEQUENCE, NEGATIVE_SEQUENCE = 0, 1, 2
PHASE_A, PHASE_B, PHASE_C = 4, 5, 6
# CFG-3 has no number for these, which only a device table states. They go out as not stated.
NEUTRAL, LINE_TO_LINE = 8, 9

# What has been done to a phasor, as CFG-3 flags it
INTERPOLATED, DOWN_SAMPLED_BY_PICKING, DOWN_SAMPLED_BY_FILTER = 1 << 1, 1 << 3, 1 << 4
CALIBRATED_MAGNITUDE, CALIBRATED_ANGLE = 1 << 7, 1 << 8
PSEUDO_PHASOR = 1 << 10
"""It is combined from other phasors."""

PHUNIT_STEP = 1e-5
"""Volts or amperes per count of CFG-2's conversion factor."""


def integer_scale(largest: float) -> float:
    """The finest scale that CFG-2 can state at which a signed 16-bit count reaches ``largest``."""
    return min(max(math.ceil(largest / 32767 / PHUNIT_STEP), 1), 0xFFFFFF) * PHUNIT_STEP


def format_bits(numbers: str, coordinates: str) -> int:
    """FORMAT, from the words that settings use: float or integer, and polar or rectangular."""
    return (ALL_FLOAT if numbers == "float" else 0) | (POLAR if coordinates == "polar" else 0)


@dataclass(frozen=True, slots=True)
class PhasorChannel:
    """The value is ``scale`` times the magnitude on the wire, at its angle minus ``angle_offset``."""

    name: str
    is_current: bool = False
    scale: float = 1.0
    angle_offset: float = 0.0
    component: int | None = None
    modifications: int = 0
    user_flags: int = 0
    unused_factor: int = 0
    """The conversion factor that CFG-2 gave a float channel, which the standard says to ignore."""


@dataclass(frozen=True, slots=True)
class AnalogChannel:
    """The value is ``scale`` times the number on the wire, plus ``offset``."""

    name: str
    scale: float = 1.0
    offset: float = 0.0
    kind: int = 0
    user_factor: int = 1
    """ANUNIT's factor. Its meaning is the user's, so it is passed on and never applied."""


@dataclass(frozen=True, slots=True)
class DigitalWord:
    names: tuple[str, ...] = ("",) * 16
    normal: int = 0
    valid: int = 0xFFFF


@dataclass(frozen=True, slots=True)
class PmuConfig:
    idcode: int
    station: str
    nominal: int = 60
    format: int = POLAR | ALL_FLOAT
    phasors: tuple[PhasorChannel, ...] = ()
    analogs: tuple[AnalogChannel, ...] = ()
    digitals: tuple[DigitalWord, ...] = ()
    cfgcnt: int = 0
    # Only CFG-3 carries the rest. Infinity is its way to say "unknown".
    global_id: bytes = bytes(16)
    latitude: float = math.inf
    longitude: float = math.inf
    elevation: float = math.inf
    service_class: str = ""
    window_us: int = 0
    group_delay_us: int = 0

    @property
    def channel_names(self) -> list[str]:
        """In the order of CHNAM."""
        names = [phasor.name for phasor in self.phasors] + [analog.name for analog in self.analogs]
        return names + [name for word in self.digitals for name in word.names]

    @property
    def block_size(self) -> int:
        """Bytes in a data frame."""
        return (
            2
            + len(self.phasors) * (8 if self.format & FLOAT_PHASORS else 4)
            + (8 if self.format & FLOAT_FREQUENCY else 4)
            + len(self.analogs) * (4 if self.format & FLOAT_ANALOGS else 2)
            + len(self.digitals) * 2
        )


@dataclass(frozen=True)
class StreamConfig:
    idcode: int
    rate: int
    """DATA_RATE: frames per second, or minus the seconds per frame."""
    pmus: tuple[PmuConfig, ...]
    time_base: int = 1_000_000

    @cached_property
    def block_offsets(self) -> tuple[int, ...]:
        """Where each PMU's block starts in a data frame, and last where the CRC does."""
        offsets = [BODY_OFFSET]
        for pmu in self.pmus:
            offsets.append(offsets[-1] + pmu.block_size)
        return tuple(offsets)

    @cached_property
    def data_size(self) -> int:
        return self.block_offsets[-1] + 2


Streams = tuple[StreamConfig, ...]
"""Those of one output. Its *slot* is a data frame of each, end to end."""


def frame_spans(streams: Iterable[StreamConfig]) -> list[slice]:
    """Where each stream's frame lies in a slot."""
    return [slice(*span) for span in pairwise([0, *accumulate(stream.data_size for stream in streams)])]
