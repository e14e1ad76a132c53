"""Events for the triggers that PMUs raise themselves, by STAT bit 11."""

from itertools import accumulate

import numpy as np

from pdc.charts.feeds import Feed
from pdc.events.event import Event, name_of
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.c37118.status import TRIGGER, trigger_reason
from protocol.formats.cells import absent_pmus

Raised = dict[str, tuple[int, set[str]]]
"""For each PMU whose trigger is set: when it began, and the causes that have been reported."""


class Triggers:
    """The triggers of the PMUs that are read from one feed. ``raised`` is shared by all feeds and layouts."""

    def __init__(self, feed: Feed, raised: Raised) -> None:
        self._pmus = list(feed.signals.pmus.items())
        self._own = np.array([key not in feed.elsewhere for key, _ in self._pmus])
        self._first_words = [0, *accumulate(len(pmu.digitals) for _, pmu in self._pmus)]
        self._raised = raised
        self._active = np.array([key in raised for key, _ in self._pmus]) & self._own
        self._seen = np.zeros(len(self._pmus), np.uint16)
        self._words = np.zeros(self._first_words[-1], np.uint16)
        self._owners = np.repeat(np.arange(len(self._pmus)), np.diff(self._first_words))

    def check(self, batch: Batch) -> list[Event]:
        values, events = batch.values, list[Event]()
        if not (self._active.any() or (values.stat & TRIGGER).any()):
            return events
        present = ~absent_pmus(values.stat, values.frequency) & self._own
        for time, stat, words, here in zip(batch.time.tolist(), values.stat, values.digitals, present, strict=True):
            raised, changed = stat & TRIGGER != 0, stat != self._seen
            changed[self._owners[words != self._words]] = True
            self._seen, self._words = stat, words
            for at in np.flatnonzero(here & ((raised != self._active) | (raised & changed))).tolist():
                self._active[at] = raised[at]
                events += self._note(at, time, int(stat[at]), words[self._first_words[at] :].tolist())
        return events

    def _note(self, at: int, time: int, stat: int, words: list[int]) -> list[Event]:
        key, pmu = self._pmus[at]
        if stat & TRIGGER:
            causes = [trigger_reason(stat)]
            for word, bits in zip(pmu.digitals, words, strict=False):
                unusual = (bits ^ word.normal) & word.valid
                causes += [name for bit, name in enumerate(word.names) if name and unusual >> bit & 1]
            _, reported = self._raised.setdefault(key, (time, set()))
            if reported.issuperset(causes):
                return []
            reported.update(causes)
            text = ", ".join(causes)
        else:
            text = f"ended after {(time - self._raised.pop(key)[0]) / SECOND:.2f} s"
        subject = f"{name_of(pmu.idcode, pmu.station)} trigger"
        return [Event(time, "trigger", bool(stat & TRIGGER), subject, text, pmu.idcode, pmu.station, key=key)]
