"""Turn readings and windows into events, one for each episode. Times are seconds."""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

import numpy as np

from pmu.quality.events import Bit, Event, Kind, Limits
from pmu.quality.harmonics import WINDOW
from pmu.quality.tones import Tone
from protocol.kernels import Doubles, Table

CONFIRMING_WINDOWS = 3
"""A small step can look like a tone for one window, or two if it lies on their border."""
_UNSTEADY_WINDOWS = 10
"""A window that is not stationary says little about a tone. An episode outlasts so many."""
_EDGE_CYCLES = 3
"""The RMS passes through a dip on its way into and out of any interruption. That much dip is not an event."""
_SAME_TONE = 1.0
"""Hertz, between phases and between windows."""
_SAME_LEVEL = 1.5
"""A ratio, between the windows that confirm a tone. Any change can be fitted with tones, but only real ones stay."""
_BESIDE, _SAME_SUPPLY = 10.0, 0.05
"""Within so many hertz of the fundamental, that too must stay within so many per unit, as it does not in a swing."""
_RMS_SLACK = 0.02


class RmsEpisodes:
    """Dips, swells and interruptions."""

    def __init__(self, limits: Limits, nominal: int, sample_rate: float) -> None:
        self._limits, self._cycle, self._sample_rate = limits, 1 / nominal, sample_rate
        self.open: dict[Kind, Event] = {}
        self._interrupted = 0.0  # seconds, of the open dip

    def add(self, readings: Table) -> list[Event]:
        """Returns the events that have ended."""
        ended = []
        if len(readings) and (self.open or readings["state"].any()):
            for run in np.split(readings, np.flatnonzero(np.diff(readings["state"])) + 1):
                time, state = run["end"][0] / self._sample_rate, run["state"][0]
                for kind in (Kind.INTERRUPTION, Kind.DIP, Kind.SWELL):
                    if state & Bit[kind.name]:
                        self._extend(kind, time, run)
                    elif kind in self.open:
                        ended += self._close(kind, time)
        return ended

    def finish(self, time: float) -> list[Event]:
        for event in self.open.values():
            event.complete = False
        kinds = [kind for kind in (Kind.INTERRUPTION, Kind.DIP, Kind.SWELL) if kind in self.open]
        return [event for kind in kinds for event in self._close(kind, time)]

    def _extend(self, kind: Kind, time: float, run: Table) -> None:
        if kind not in self.open:
            from_the_first = bool(time <= self._cycle)
            self.open[kind] = Event(kind, 0 if from_the_first else time, time, 1, set(), complete=not from_the_first)
        event, limit, levels = self.open[kind], getattr(self._limits, kind), run["rms"]
        if kind is Kind.SWELL:
            event.level, beyond = float(np.fmax.reduce(levels, initial=event.level)), levels > limit
        else:
            event.level, beyond = float(np.fmin.reduce(levels, initial=event.level)), levels < limit
        event.channels.update(run["channel"][beyond].tolist())
        if kind is Kind.INTERRUPTION and Kind.DIP in self.open:
            event.channels |= self.open[Kind.DIP].channels

    def _close(self, kind: Kind, time: float) -> list[Event]:
        event = self.open.pop(kind)
        event.end = time
        if kind is Kind.INTERRUPTION:
            self._interrupted += time - event.start
        elif kind is Kind.DIP:
            interrupted, self._interrupted = self._interrupted, 0
            if interrupted and time - event.start - interrupted <= _EDGE_CYCLES * self._cycle:
                return []
        return [event]


class Sighting(NamedTuple):
    """Harmonics or one tone, above the limit in one window of one channel."""

    kind: Kind
    channel: int
    frequency: float
    level: float
    fundamental: Tone


class Swing(NamedTuple):
    """The lowest and highest Urms(1/2) of a distorted window whose fundamental is steady and within limits."""

    seen: tuple[float, float]
    possible: tuple[float, float]
    """If the distortion began or ended at the worst moment."""


@dataclass(eq=False)
class _Track:
    event: Event
    recent: deque[Sighting] = field(default_factory=lambda: deque(maxlen=CONFIRMING_WINDOWS))
    absence: float = 0
    swings: Doubles = field(default_factory=lambda: np.array([[math.inf, -math.inf]] * 2))

    @property
    def confirmed(self) -> bool:
        return len(self.recent) == CONFIRMING_WINDOWS

    def distance(self, sighting: Sighting) -> float:
        if sighting.kind is not self.event.kind:
            return math.inf
        return 0 if sighting.kind is Kind.HARMONIC else abs(self.recent[-1].frequency - sighting.frequency)

    def continues_with(self, sighting: Sighting) -> bool:
        if self.distance(sighting) > _SAME_TONE:
            return False
        if self.confirmed or sighting.kind is Kind.HARMONIC:
            return True
        last, is_beside = self.recent[-1], abs(sighting.frequency - sighting.fundamental.frequency) < _BESIDE
        is_swinging = is_beside and abs(sighting.fundamental.level - last.fundamental.level) > _SAME_SUPPLY
        return 1 / _SAME_LEVEL < sighting.level / last.level < _SAME_LEVEL and not is_swinging

    def extend(self, sighting: Sighting, end: float) -> None:
        """The level is the greatest median of three windows, so that one window at an edge cannot set it."""
        self.recent.append(sighting)
        self.absence, self.event.end = 0, end
        if self.confirmed and (level := median(past.level for past in self.recent)) > self.event.level:
            self.event.level, self.event.frequency = level, median(past.frequency for past in self.recent)

    def explains(self, excursion: Event) -> bool:
        start, end = self.event.start, self.event.end
        inside = start + WINDOW <= excursion.start and excursion.end <= end - WINDOW
        low, high = self.swings[0 if inside else 1]
        near = start - 1.25 * WINDOW <= excursion.start and excursion.end <= end + 1.25 * WINDOW
        return bool(near and low - _RMS_SLACK <= excursion.level <= high + _RMS_SLACK)


class DistortionEpisodes:
    """Harmonics, and each tone. An episode begins with three windows running, and ends with three without.

    A strong tone makes the RMS beat through the dip and swell limits many times a second. So dips and swells wait
    here until the windows around them are known, and those that the distortion explains are only counted.
    """

    def __init__(self) -> None:
        self._tracks: list[_Track] = []
        self._waiting: list[Event] = []

    @property
    def open(self) -> list[Event]:
        return [track.event for track in self._tracks if track.confirmed]

    @property
    def rms_range(self) -> tuple[float, float]:
        """How far the open episodes move the RMS by themselves. Empty, as (inf, -inf), if there are none."""
        seen = [track.swings[0] for track in self._tracks if track.confirmed] or [(math.inf, -math.inf)]
        return min(low for low, _ in seen) - _RMS_SLACK, max(high for _, high in seen) + _RMS_SLACK

    def hold(self, excursions: list[Event]) -> None:
        self._waiting += excursions

    def add(
        self, start: float, end: float, sightings: list[Sighting], steady: bool, swing: Swing | None
    ) -> list[Event]:
        """Take one window. Returns the events that are now settled."""
        seen: list[_Track] = []
        for sighting in sorted(sightings, key=lambda sighting: -sighting.level):
            track = next((track for track in seen if track.distance(sighting) <= _SAME_TONE), None)
            if not track:
                known = (track for track in self._tracks if track not in seen and track.continues_with(sighting))
                track = min(known, key=lambda track: track.distance(sighting), default=None)
                if not track:
                    track = _Track(Event(sighting.kind, start, end, 0, set(), complete=start > 0))
                    self._tracks.append(track)
                track.extend(sighting, end)
                seen.append(track)
            track.event.channels.add(sighting.channel)

        tones = [track for track in seen if track.event.kind is not Kind.HARMONIC]
        lasting = sum(track.confirmed for track in tones)
        for track in tones:
            track.event.count = max(track.event.count or 0, lasting)
        for track in seen if swing else []:
            found = np.array(swing)
            track.swings[:, 0] = np.fmin(track.swings[:, 0], found[:, 0])
            track.swings[:, 1] = np.fmax(track.swings[:, 1], found[:, 1])
        for track in self._tracks:
            if track not in seen:
                track.absence += 1 / (CONFIRMING_WINDOWS if steady else _UNSTEADY_WINDOWS)
        self._tracks = [track for track in self._tracks if track.confirmed or not track.absence]

        settled = self._release(end - (CONFIRMING_WINDOWS + 1.25) * WINDOW)
        settled += [track.event for track in self._tracks if track.absence > 0.999]
        self._tracks = [track for track in self._tracks if track.absence <= 0.999]
        return settled

    def finish(self) -> list[Event]:
        for track in self._tracks:
            track.event.complete &= track.absence > 0
        settled = self._release(math.inf) + self.open
        self._tracks = []
        return settled

    def _release(self, before: float) -> list[Event]:
        confirmed = [track for track in self._tracks if track.confirmed]
        confirmed.sort(key=lambda track: -track.event.level)
        released: list[Event] = []
        waiting: list[Event] = []
        for event in self._waiting:
            cause = next((track for track in confirmed if track.explains(event)), None)
            if cause and event.kind is not Kind.INTERRUPTION:
                cause.event.excursions += 1
            else:
                (released if event.end < before else waiting).append(event)
        self._waiting = waiting
        return released
