"""What ``pdc locate`` does: go through a phasor file, and locate each oscillation where it shows best."""

from dataclasses import dataclass

import numpy as np

from pdc.analyses.location.ends import ends_of
from pdc.analyses.location.locator import SHORTEST, Locator, SourceSearch, rank
from pdc.analyses.location.settings import Location
from pdc.analyses.location.sources import Record, source_of
from pdc.analyses.location.swings import LONGEST_GAP
from pdc.charts.frames import by_second
from pdc.network.meters import Meters
from pdc.offline.playback import Playback
from pdc.tones import Tone, is_same_frequency
from protocol.c37118.slots import per_second
from protocol.errors import InputError
from protocol.formats.cells import iso_times
from protocol.network.case import Case

MAX_SOURCES = 100


@dataclass
class _Episode:
    """One oscillation, from the first window that shows it to the last."""

    tone: Tone
    end: int
    source: Record | None = None


class FileOscillations:
    """The oscillations of a recording. Give it the locator's jobs in order."""

    def __init__(self) -> None:
        self.has_data = False
        """Whether any window had an end that could be used."""
        self._episodes: list[_Episode] = []

    def take(self, job: SourceSearch) -> None:
        for window, tone in job.tones():
            own = (each for each in self._episodes if is_same_frequency(each.tone.frequency, tone.frequency))
            if not (episode := next((each for each in own if each.end >= window.start), None)):
                self._episodes.append(episode := _Episode(tone, window.end))
            episode.end = window.end
            if not episode.source or rank(tone) > rank(episode.tone):
                episode.tone, episode.source = tone, source_of(window, tone) or episode.source
        self.has_data = self.has_data or not job.windows[0].is_empty
        self._episodes = sorted(self._episodes, key=lambda each: -each.tone.swing)[: MAX_SOURCES + 1]

    def sources(self) -> list[Record]:
        """Strongest first."""
        return [each.source for each in self._episodes if each.source]


def locate_in(playback: Playback, case: Case | None, settings: Location) -> Record:
    path, config = playback.path, playback.config
    ends = ends_of(config, Meters(case, config, playback.devices) if case else None)
    if not ends.all:
        raise InputError(f"{path} has no PMU with a voltage and a current of one phase, so no flow can be found")
    if not config.rate:
        raise InputError(f"{path}: its frames come at no steady rate; resample it at one")
    locator, survey = Locator(ends, per_second(config.rate), settings.window), FileOscillations()
    for batch in playback.batches():
        phasors = ends.read(batch)
        for rows in by_second(batch.time):
            time = batch.time[rows]
            if job := locator.due(is_last=locator.is_jump(int(time[0]))):
                survey.take(job)
            locator.add(time, phasors[rows])
    if job := locator.due(is_last=True):
        survey.take(job)
    if not survey.has_data:
        raise InputError(
            f"{path}: no current has {SHORTEST} s of valid frames without a gap of over {LONGEST_GAP:g} s in that span"
            + "; a PMU that is dead, in error or unlocked does not count" * bool(ends.case)
        )
    sources, (start, end) = survey.sources(), iso_times(np.array([playback.first, playback.last]))
    notes = [*locator.notes, *[f"only the {MAX_SOURCES} strongest are listed"] * (len(sources) > MAX_SOURCES)]
    return {
        "sources": sources[:MAX_SOURCES],
        "network": ends.case and ends.case.title,
        "file": str(path),
        "start": start,
        "end": end,
        "currents": len(ends.all),
        "notes": notes,
    }
