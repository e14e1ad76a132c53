"""Events for the triggers that PMUs raise themselves, by STAT bit 11."""

from itertools import accumulate

import numpy as np

from pdc.events import Event, name_of
from pdc.monitor.signals import Signals
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.c37118.status import TRIGGER, trigger_reason
from protocol.formats.cells import absent_pmus


class Triggers:
    def __init__(self, signals: Signals, before: "Triggers | None") -> None:
        self._pmus = list(signals.pmus.items())
        self._first_words = [0, *accumulate(len(pmu.digitals) for _, pmu in self._pmus)]
        # When each trigger began, and the causes that have been reported.
        self._raised: dict[str, tuple[int, set[str]]] = before._raised if before else {}
        self._active = np.array([key in self._raised for key, _ in self._pmus])
        self._seen = np.zeros(len(self._pmus), np.uint16)
        self._words = np.zeros(self._first_words[-1], np.uint16)
        self._owners = np.repeat(np.arange(len(self._pmus)), np.diff(self._first_words))

    def check(self, batch: Batch) -> list[Event]:
        values, events = batch.values, list[Event]()
        if not (self._active.any() or (values.stat & TRIGGER).any()):
            return events
        present = ~absent_pmus(values.stat, values.frequency)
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
        return [Event(time, "trigger", bool(stat & TRIGGER), subject, text, pmu.idcode, pmu.station)]
