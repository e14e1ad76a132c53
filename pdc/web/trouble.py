"""The one judgement of trouble, for the page and for ``pdc status``, now or at a past moment. No I/O.

It rests on the events that are active, so the three cannot disagree. An event waits before it begins, so the source's
state and the frame itself are heard as well. Nothing is fine unless it is known to be.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from pdc.core.health import FOLLOWED, cause_of
from pdc.events.event import Event, name_of
from protocol.c37118.status import BY_ARRIVAL, DATA_ERROR, UNLOCKED_TIME, UNSYNCHRONISED, describe_stat
from protocol.text import plural

Json = dict[str, Any]

FINE, TROUBLE, UNKNOWN, ARCHIVED = "fine", "trouble", "unknown", "archived"
WORDS = {
    "lost": "lost",
    "late": "late",
    "offset": "clock off",
    "absent": "absent",
    "error": "error",
    "dead": "no voltage",
    "unlocked": "lock lost",
    "frequency": "frequency",
    "voltage": "voltage",
    "flat": "flat-lined",
    "gaps": "gaps",
}
"""For each cause, the worst first. Any other is a kind of event, which is its own word, and ranks as a limit does."""
LEAST_COMPLETE = 0.95
_RANKS = {cause: rank for rank, cause in enumerate(reversed(WORDS), 2)}


class Trouble(NamedTuple):
    """One thing that is wrong with a PMU. Its ``cause`` is a key of ``WORDS``, or a kind of event."""

    cause: str
    message: str

    @property
    def rank(self) -> int:
        return _RANKS.get(self.cause, _RANKS["voltage"])

    def record(self) -> Json:
        return {"cause": self.cause, "word": WORDS.get(self.cause, self.cause), "message": self.message}


class PmuFacts(NamedTuple):
    """What is known of one PMU, or of a source that has named none, apart from its events."""

    idcode: int | None
    station: str
    source: Json | None = None
    """From the status, which only the present has."""
    is_expected: bool = False
    """Whether the fleet had a frame then, with a place for it."""
    stat: int | None = None
    """None if it was absent."""
    is_dead: bool = False
    complete: float = math.nan


class Verdict(NamedTuple):
    """The judgement of one PMU: ``FINE``, ``TROUBLE``, ``UNKNOWN`` or ``ARCHIVED``, and its troubles, worst first."""

    word: str
    troubles: Sequence[Trouble] = ()

    def record(self) -> Json:
        rank = self.troubles[0].rank if self.troubles else int(self.word == UNKNOWN)
        return {"verdict": self.word, "rank": rank, "troubles": [each.record() for each in self.troubles]}


class Judge:
    """Judges each PMU, and then the fleet.

    ``events`` are those that were active. ``doubt`` says why nothing can be called fine, if so. The causes that are
    ``ignored`` raise no events, and are no trouble.
    """

    def __init__(self, events: Iterable[Event], ignored: Collection[str], doubt: str = "") -> None:
        events = sorted(events, key=lambda event: event.number)
        self.alarms = [event for event in events if cause_of(event) != FOLLOWED]
        self.following = [event.message for event in events if cause_of(event) == FOLLOWED]
        self._ignored = ignored
        self._doubt = doubt
        self._of_pmus: dict[int | None, list[Event]] = {}
        for event in self.alarms:
            self._of_pmus.setdefault(event.pmu, []).append(event)

    def pmu(self, seen: PmuFacts, namesakes: Collection[str] = ()) -> Verdict:
        """``namesakes`` are the other stations that have its id."""
        events = self._of_pmus.get(seen.idcode, ()) if seen.idcode is not None else ()
        troubles = [Trouble(cause_of(each), each.message) for each in events if each.station not in namesakes]
        for cause, text in _symptoms(seen):
            causes = {each.cause for each in troubles}
            is_explained = cause in ("absent", "gaps") and causes & {"lost", "late", "offset", "absent"}
            if not (is_explained or cause in causes or cause in self._ignored):
                name = seen.station if seen.idcode is None else name_of(seen.idcode, seen.station)
                troubles.append(Trouble(cause, f"{name}: {text}"))
        if troubles:
            return Verdict(TROUBLE, sorted(troubles, key=lambda each: -each.rank))
        return Verdict(UNKNOWN if seen.stat is None or self._doubt else FINE)

    def fleet(self, verdicts: Sequence[Verdict]) -> Json:
        """``verdicts`` are of the PMUs that should have been there."""
        troubled, unknown = (sum(each.word == word for each in verdicts) for word in (TROUBLE, UNKNOWN))
        if troubled:
            word, summary = TROUBLE, f"{troubled:,} of {plural(len(verdicts), 'PMU')} in trouble"
        elif self.alarms:
            word, summary = TROUBLE, f"{plural(len(self.alarms), 'event')} active"
        elif self._doubt or unknown or not verdicts:
            word, summary = UNKNOWN, self._doubt or f"nothing is known of {plural(unknown, 'PMU')}"
        else:
            word, summary = FINE, f"no trouble in {plural(len(verdicts), 'PMU')}"
        return {"verdict": word, "summary": summary, "troubled": troubled, "alarm_count": len(self.alarms)}


def _symptoms(seen: PmuFacts) -> Iterable[tuple[str, str]]:
    if seen.source and seen.source["state"] not in ("streaming", "connecting"):
        yield "lost", seen.source["reason"] or seen.source["state"]
    if seen.stat is None:
        if seen.is_expected:
            yield "absent", "no frame came in time"
        return
    if seen.stat & DATA_ERROR:
        yield "error", f"STAT reports an error ({describe_stat(seen.stat)})"
    if seen.stat & (UNSYNCHRONISED | UNLOCKED_TIME) and not seen.stat & BY_ARRIVAL:
        yield "unlocked", f"lock lost ({describe_stat(seen.stat)})"
    if seen.is_dead:
        yield "dead", "its main voltage is dead, so it has no angle"
    if seen.complete < LEAST_COMPLETE:
        yield "gaps", f"only {seen.complete:.0%} of the last minute's frames came in time"
