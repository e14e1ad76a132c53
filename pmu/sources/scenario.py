"""The settings of a simulated signal, and the stretches of time into which its events cut it."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from itertools import accumulate
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from protocol.formats.settings import Lower, Many, Settings

MAX_EVENTS = 1000
MAX_COMPONENTS = 100

Rms = Annotated[float, Field(ge=0, le=1e8)]
Hertz = Annotated[float, Field(gt=0, le=1e5)]
Degrees = Annotated[float, Field(ge=-3600, le=3600)]
PerUnit = Annotated[float, Field(ge=0, le=1)]
Seconds = Annotated[float, Field(ge=0, le=1e8)]

_TURN = cmath.exp(-2j * math.pi / 3)


class Harmonic(Settings):
    order: Annotated[int, Field(ge=2, le=1000)]
    level: PerUnit
    angle: Degrees = 0


class Tone(Settings):
    frequency: Hertz
    level: PerUnit
    angle: Degrees = 0


class Modulation(Settings):
    frequency: Annotated[float, Field(gt=0, le=100)]
    amplitude: PerUnit = 0
    angle: Annotated[float, Field(ge=0, le=180)] = 0


class Event(Settings):
    kind: Lower[Literal["step", "ramp", "fault"]]
    at: Seconds
    duration: Annotated[float, Field(gt=0, le=1e8)] | None = None
    voltage: Rms | None = None
    current: Rms | None = None
    angle: Degrees | None = None
    lag: Degrees | None = None
    frequency: Hertz | None = None
    rocof: Annotated[float, Field(ge=-1000, le=1000)] | None = None
    phases: Lower[Literal["a", "b", "c", "ab", "ba", "bc", "cb", "ca", "ac", "abc"]] = "abc"
    time_constant: Annotated[float, Field(ge=1e-4, le=100)] = 0.04

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        required, optional = {
            "step": (set(), {"voltage", "current", "angle", "lag", "frequency"}),
            "ramp": ({"rocof", "duration"}, set()),
            "fault": ({"duration"}, {"voltage", "current", "lag", "phases", "time_constant"}),
        }[self.kind]
        given = self.model_fields_set - {"kind", "at"}
        if extra := given - required - optional:
            raise ValueError(f"a {self.kind} has no {min(extra)!r}; it takes {', '.join(sorted(required | optional))}")
        if required - given or not given:
            raise ValueError(f"a {self.kind} needs {' and '.join(sorted(required)) or ' or '.join(sorted(optional))}")
        return self


class Scenario(Settings):
    frequency: Hertz | None = None
    voltage: Rms = 7200
    angle: Degrees = 0
    current: Rms = 100
    lag: Degrees = 20
    unbalance: PerUnit = 0
    harmonics: Annotated[Many[Harmonic], Field(max_length=MAX_COMPONENTS)] = []
    tones: Annotated[Many[Tone], Field(max_length=MAX_COMPONENTS)] = []
    noise: PerUnit = 0
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    modulation: Modulation | None = None
    events: Annotated[Many[Event], Field(max_length=MAX_EVENTS)] = []


@dataclass(frozen=True)
class Segment:
    """The signal from ``start`` until the next event. Times count from the scenario's epoch."""

    start: float
    turns: float
    """The angle of the carrier at ``start``."""
    frequency: float
    rocof: float
    phasors: tuple[complex, ...]
    """Three voltages and three currents, RMS, against the carrier."""
    offsets: tuple[float, ...] = (0.0,) * 6
    """The decaying DC at ``start``."""
    time_constant: float = 1.0

    def continued(self, start: float) -> "Segment":
        elapsed = start - self.start
        decay = math.exp(-elapsed / self.time_constant)
        return replace(
            self,
            start=start,
            turns=(self.turns + self.frequency * elapsed + self.rocof * elapsed**2 / 2) % 1,
            frequency=self.frequency + self.rocof * elapsed,
            offsets=tuple(offset * decay for offset in self.offsets),
        )


def turns_at(frequency: float, second: int) -> float:
    """The angle of a tone that peaked in 1970. In floats it would be off by up to 0.01 degrees."""
    return float(Fraction(repr(frequency)) * second % 1)


class Course(NamedTuple):
    """A signal from some time on: its state then, and the beginnings and ends of events that are still to come."""

    signal: Scenario
    segment: Segment
    faults: tuple[Event, ...] = ()
    edges: tuple[tuple[float, bool, Event], ...] = ()

    @classmethod
    def of(cls, signal: Scenario, nominal: int, epoch: int) -> "Course":
        """``epoch`` is the Unix second from which events are timed."""
        frequency = signal.frequency or float(nominal)
        turns = turns_at(frequency, epoch) + signal.angle / 360
        return cls(signal, Segment(0.0, turns, frequency, 0.0, _phasors(signal, ()))).with_events(signal.events)

    def with_events(self, events: Sequence[Event]) -> "Course":
        edges = [*self.edges, *((event.at, True, event) for event in events)]
        edges += [(event.at + event.duration, False, event) for event in events if event.duration]
        return self._replace(edges=tuple(sorted(edges, key=lambda edge: edge[:2])))

    def since(self, time: float) -> "Course":
        """The same signal from a time on, with the events before that forgotten."""
        past = [edge for edge in self.edges if edge[0] < time]
        return reduce(Course._after, past, self)._replace(edges=self.edges[len(past) :])

    def segments(self) -> list[Segment]:
        """The first also holds before its start."""
        return [course.segment for course in accumulate(self.edges, Course._after, initial=self)]

    def _after(self, edge: tuple[float, bool, Event]) -> "Course":
        (time, begins, event), signal, faults = edge, self.signal, self.faults
        segment = before = self.segment.continued(time)
        if event.kind == "step":
            changes = event.model_dump(include={"voltage", "current", "angle", "lag"}, exclude_none=True)
            jump = (changes.get("angle", signal.angle) - signal.angle) / 360
            signal = signal.model_copy(update=changes)
            segment = replace(segment, turns=segment.turns + jump, frequency=event.frequency or segment.frequency)
        elif event.kind == "ramp":
            segment = replace(segment, rocof=segment.rocof + (1 if begins else -1) * (event.rocof or 0))
        else:
            faults = (*faults, event) if begins else tuple(fault for fault in faults if fault is not event)
        segment = replace(segment, phasors=_phasors(signal, faults))
        if event.kind == "fault":
            offsets = _continuous(before, segment) if begins else (0.0,) * 6
            segment = replace(segment, offsets=offsets, time_constant=event.time_constant)
        return Course(signal, segment, faults)


def _phasors(signal: Scenario, faults: Sequence[Event]) -> tuple[complex, ...]:
    balance = [_TURN**phase + signal.unbalance * _TURN**-phase for phase in range(3)]
    voltages = [signal.voltage * unit for unit in balance]
    currents = [cmath.rect(signal.current, -math.radians(signal.lag)) * unit for unit in balance]
    for fault in faults:
        for phase in map("abc".index, fault.phases):
            voltages[phase] = (0.3 * signal.voltage if fault.voltage is None else fault.voltage) * _TURN**phase
            current = 10 * signal.current if fault.current is None else fault.current
            currents[phase] = cmath.rect(current, -math.radians(80 if fault.lag is None else fault.lag)) * _TURN**phase
    return (*voltages, *currents)


def _continuous(before: Segment, after: Segment) -> tuple[float, ...]:
    """Current in an inductance cannot jump. The DC offset is what makes up the difference."""
    carrier = math.sqrt(2) * cmath.exp(2j * math.pi * after.turns)
    jumps = [((old - new) * carrier).real for old, new in zip(before.phasors, after.phasors, strict=True)]
    return (0.0, 0.0, 0.0, *(jumps[channel] + before.offsets[channel] for channel in range(3, 6)))
