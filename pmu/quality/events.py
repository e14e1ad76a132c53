"""What counts as a disturbance, and how one is described. Levels are per unit of the declared voltage."""

from dataclasses import dataclass, field
from enum import IntFlag, StrEnum
from typing import NamedTuple

FREQUENCY_RANGE = 0.15
"""How far from nominal the fundamental is followed, per unit: 42.5 to 57.5 Hz, or 51 to 69 Hz."""


class Label(StrEnum):
    """The class of one window. The four disturbed ones are the thesis's classes 1 to 4."""

    CLEAN = "clean"
    AMPLITUDE = "amplitude"
    HARMONIC = "harmonic"
    SUBHARMONIC = "subharmonic"
    INTERHARMONIC = "interharmonic"
    NONSTATIONARY = "non-stationary"
    UNDETERMINED = "undetermined"


class Limits(NamedTuple):
    """The customary values."""

    dip: float = 0.9
    swell: float = 1.1
    interruption: float = 0.1
    hysteresis: float = 0.02
    harmonics: float = 0.08
    """Orders 2 to 40 together."""
    tone: float = 0.02
    """One sub- or inter-harmonic."""

    def label(self, fundamental: float, distortion: float) -> Label:
        """Of a steady window with no tones."""
        if not self.dip <= fundamental <= self.swell:
            return Label.AMPLITUDE
        return Label.HARMONIC if distortion > self.harmonics else Label.CLEAN


class Kind(StrEnum):
    DIP = "dip"
    SWELL = "swell"
    INTERRUPTION = "interruption"
    HARMONIC = "harmonic"
    SUBHARMONIC = "subharmonic"
    INTERHARMONIC = "interharmonic"


class Bit(IntFlag):
    """What is going on at one instant. A live PMU sends these as its digital word."""

    DIP = 1
    SWELL = 2
    INTERRUPTION = 4
    HARMONIC = 8
    SUBHARMONIC = 16
    INTERHARMONIC = 32
    CYCLE_ALARM = 64


@dataclass
class Event:
    """One episode. Times are seconds from the first sample."""

    kind: Kind
    start: float
    end: float
    level: float
    """The lowest or highest half-cycle RMS, or the greatest level of the harmonics or of the tone."""
    channels: set[int]
    """Those that passed the limit."""
    frequency: float | None = None
    """Of the tone, or of the strongest harmonic."""
    count: int | None = None
    """For a tone: the most sub- and inter-harmonics that were present at once."""
    complete: bool = True
    """False if it was under way when the samples began or ended."""
    excursions: int = 0
    """The dips and swells that were only this distortion moving the RMS, and so are not events themselves."""
    details: dict[str, object] = field(default_factory=dict)
    """What only one method knows."""

    def __str__(self) -> str:
        what = f"to {self.level:.3f} pu" if self.frequency is None else f"of {self.level:.3f} pu"
        where = "" if self.frequency is None else f" at {self.frequency:.2f} Hz"
        return f"{self.kind} {what}{where} for {'' if self.complete else 'at least '}{self.end - self.start:.3f} s"
