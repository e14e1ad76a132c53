"""The live monitor's heavy work. A job holds its own copy of the data, so it can run in any thread."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdc.analyses.modes import ambient, prepare, ringdown
from pdc.analyses.modes.envelope import Envelope, envelope
from pdc.analyses.modes.locate import SETTLING, switchings
from pdc.analyses.modes.prepare import EvenSamples
from pdc.analyses.modes.results import Mode, ModeAnalysis
from pdc.analyses.modes.settings import Modes
from pdc.analyses.modes.signals import FREQUENCY
from pdc.tones import detrended

SHORTEST, LONGEST = 10.0, 20.0
"""Seconds of a ringdown's first analysis, and of its last."""
SHORTEST_AMBIENT = 100.0

_MOST_ROUGHNESS = 0.25
_LEAST_SHARE = 0.1


class PoorDamping(NamedTuple):
    """A mode that is damped too little, by its pole and by its envelope."""

    mode: Mode
    envelope_damping: float
    size: float
    """Now, as a multiple of the least swing that matters."""


class JobOutcome(NamedTuple):
    kind: str
    tick: int
    """The one after the job's last."""
    analysis: ModeAnalysis | None
    findings: list[PoorDamping]


@dataclass(frozen=True, eq=False)
class ModeJob:
    """One analysis of a window, as a ringdown or as ambient noise."""

    kind: str
    tick: int
    window: EvenSamples
    """Its time counts back from ``tick``."""
    settings: Modes
    onset: float = -np.inf
    """When the disturbance began, in the window's time."""
    still_excited: bool = True

    def run(self) -> JobOutcome:
        try:
            with np.errstate(all="ignore"):
                analysis, findings = self._ambient() if self.kind == "ambient" else self._ringdown()
        except np.linalg.LinAlgError:  # Data with no structure at all can defeat a decomposition.
            analysis, findings = None, []
        return JobOutcome(self.kind, self.tick, analysis, findings)

    def _ringdown(self) -> tuple[ModeAnalysis | None, list[PoorDamping]]:
        window, notes = self.window, list[str]()
        jumps = window.time[switchings(window.values, window.rate)]
        start = jumps[-1] + SETTLING if len(jumps) and jumps[-1] > self.onset - 3 else self.onset
        if start < -LONGEST and not self.still_excited:
            return None, []
        window = window.rows(slice(int(np.searchsorted(window.time, max(start, -LONGEST))), None))
        if window.seconds < SHORTEST:
            return None, []
        window, stretches = prepare.complete_part(prepare.without_holes(window, notes), None, notes)
        if not stretches or window.rows(stretches[0]).seconds < SHORTEST:
            return None, []
        window = prepare.distinct(window.rows(stretches[0]), [slice(None)], notes)
        if not window.channels:
            return None, []
        analysis = ringdown.analyse(window, "era", None, notes)
        findings = []
        for mode in self._suspects(analysis, margin=0):
            found, size = self._envelope(window, mode)
            if found.damping < self.settings.damping_limit and found.roughness < _MOST_ROUGHNESS:
                findings.append(PoorDamping(mode, found.damping, size))
        return analysis, findings

    def _ambient(self) -> tuple[ModeAnalysis | None, list[PoorDamping]]:
        notes: list[str] = []
        window = prepare.without_holes(self.window, notes)
        window, stretches = prepare.complete_part(window, ambient.SHORTEST_STRETCH, notes)
        if sum(window.rows(rows).seconds for rows in stretches) < SHORTEST_AMBIENT:
            return None, []
        window = prepare.distinct(window, stretches, notes)
        if not window.channels:
            return None, []
        analysis = ambient.analyse(window, stretches, "era", None, notes)
        latest = window.rows(stretches[-1]).rows(slice(-round(LONGEST * window.rate), None))
        findings = []
        for mode in self._suspects(analysis, margin=1):
            # Noise makes the swings' own envelope wander. It is the correlation's that shows the damping.
            correlation = analysis._curves.samples
            scales = prepare.scales(window.channels, correlation)
            decay = envelope(correlation * scales, mode.shape * scales, mode.frequency, window.rate).damping
            now, size = self._envelope(latest, mode)
            if decay < self.settings.damping_limit and now.size > 0.5 and latest.time[-1] > -LONGEST:
                findings.append(PoorDamping(mode, decay, size))
        return analysis, findings

    def _suspects(self, analysis: ModeAnalysis, margin: float) -> list[Mode]:
        return [
            mode
            for mode in analysis.modes
            if mode.confident
            and mode.share >= _LEAST_SHARE
            and mode.damping + margin * (mode.damping_spread or 0) < self.settings.damping_limit
        ]

    def _envelope(self, window: EvenSamples, mode: Mode) -> tuple[Envelope, float]:
        samples = detrended(window.values)
        scales = prepare.scales(window.channels, samples)
        found = envelope(samples * scales, mode.shape * scales, mode.frequency, window.rate)
        least = [self.settings.swing_hz if c.kind == FREQUENCY else self.settings.swing_mw for c in window.channels]
        return found, found.size * float((abs(mode.shape) / least).max())
