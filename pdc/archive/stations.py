"""The names that each PMU has had, so that a renamed station keeps its history. No I/O but for one note.

A PMU is known by its id, but two devices may share one. So an id has a *history* of names for each PMU that has used
it. An id under two names at once proves nothing at first, for a rename can look like that. Only if it lasts are
they two PMUs, and even then their earlier names are kept.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from pdc.archive.channels import Channels
from pdc.archive.folder import Folder
from pdc.batches.choice import Choice
from protocol.c37118.config import PmuConfig, StreamConfig, Streams
from protocol.c37118.slots import per_second

_NOTE = "_stations.json"
MAX_NAMES = 100
"""Of one PMU, and PMUs of one id. The latest are kept."""
LASTING = 10.0
"""Seconds for which an id must come under two names, to be taken for two PMUs."""
_QUIET = 0.5  # seconds beyond two periods, after which a feed's layout is no longer in force


class _Feed(NamedTuple):
    streams: Streams
    heard: float

    def is_in_force(self, now: float) -> bool:
        return now - self.heard < _QUIET + 2 / per_second(self.streams[0].rate or 1)


class Stations:
    """What an archive knows of its PMUs' names."""

    def __init__(self, folder: Folder) -> None:
        self.channels = Channels(folder)
        self._folder = folder
        self._histories = {key: _histories_in(stored) for key, stored in folder.read_note(_NOTE).items()}
        self._changed = False
        self._last: dict[str, list[str]] = {}  # The names that each id had when it was last learned.
        self._feeds: dict[str, _Feed] = {}
        self._shared_since: dict[tuple[int, frozenset[str]], float] = {}
        self._looked = 0.0

    def hear(self, feed: str, streams: Streams, now: float) -> None:
        """Learn from the concentrator's feeds, one for each rate. Call it as slots come; ``now`` is in seconds."""
        is_new = feed not in self._feeds or self._feeds[feed].streams is not streams
        if streams:
            self._feeds[feed] = _Feed(streams, now)
        if is_new or (self._shared_since and now - self._looked >= _QUIET / 2):
            self._looked = now
            self._feeds = {name: each for name, each in self._feeds.items() if each.is_in_force(now)}
            self._look(now)

    def _look(self, now: float) -> None:
        heard: dict[int, dict[str, float]] = {}
        for feed in sorted(self._feeds.values(), key=lambda feed: feed.heard):
            for pmu in (pmu for stream in feed.streams for pmu in stream.pmus):
                heard.setdefault(pmu.idcode, {})[pmu.station] = feed.heard
        before, self._shared_since = self._shared_since, {}
        for idcode, names in heard.items():
            if len(names) > 1:
                since = self._shared_since[idcode, frozenset(names)] = before.get((idcode, frozenset(names)), now)
                if min(names.values()) - since < LASTING:
                    continue
            self._learn(f"/{idcode}", sorted(names))

    def learn(self, origin: str, configs: Iterable[StreamConfig]) -> None:
        """``configs`` are in force together. Nothing is learned of an id that they give two names."""
        names: dict[int, set[str]] = {}
        for pmu in (pmu for config in configs for pmu in config.pmus):
            names.setdefault(pmu.idcode, set()).add(pmu.station)
        for idcode, own in names.items():
            if len(own) == 1:
                self._learn(f"{origin}/{idcode}", list(own))

    def _learn(self, key: str, names: list[str]) -> None:
        """``names`` are of different PMUs, and are all that the id has now."""
        last, self._last[key] = self._last.get(key, []), names
        if names == last:
            return
        histories: list[list[str]] = []
        for history in self._histories.get(key, []):
            others = [name for name in history if name in names][1:]  # These were mistaken for new names.
            histories += [[name for name in history if name not in others], *([name] for name in others)]
        new = [name for name in names if not any(name in history for history in histories)]
        gone = [history for history in histories if not set(history) & set(names)]
        gone = [history for history in gone if set(history) & set(last)] or gone
        if len(new) == len(gone) == 1:
            gone[0][:] = [*gone[0], *new][-MAX_NAMES:]
        else:
            histories += [[name] for name in new]
        if histories != self._histories.get(key):
            self._histories[key] = histories[-MAX_NAMES:]
            self._changed = True

    def save(self) -> None:
        self.channels.save()
        if self._changed:
            self._changed, histories = False, dict(self._histories)
            try:
                self._folder.write_note(_NOTE, histories)
            except OSError:
                self._changed = True
                raise

    def names(self, origin: str, pmu: PmuConfig) -> list[str]:
        """Every name that a PMU has had, the first first."""
        histories = self._histories.get(f"{origin}/{pmu.idcode}", [])
        return next((history for history in histories if pmu.station in history), [pmu.station])

    def aliases(self, origin: str, *pmus: PmuConfig) -> tuple[PmuConfig, ...]:
        """Each PMU as it is, and under the other names that it and its channels have had."""
        pmus += tuple(dict.fromkeys(each for pmu in pmus for each in self.channels.former(origin, pmu) if each != pmu))
        others = (replace(pmu, station=name) for pmu in pmus for name in self.names(origin, pmu) if name != pmu.station)
        return (*pmus, *others)

    def aliases_anywhere(self, pmu: PmuConfig) -> list[PmuConfig]:
        """The same for a live PMU, which does not say where it is recorded from."""
        return [pmu, *(each for origin in self._origins for each in self.aliases(origin, pmu)[1:])]

    @cached_property
    def _origins(self) -> set[str]:
        return {"", *(key.rpartition("/")[0] for key in self._histories)}

    def chosen(self, origin: str, config: StreamConfig, choice: Choice) -> StreamConfig:
        if choice.is_everything:
            return config
        named = (self.aliases(origin, pmu) for pmu in config.pmus)
        pmus = (choice.channels_of(each[0], each[1:]) for each in named if any(map(choice.has, each)))
        return replace(config, pmus=tuple(pmus))


def _histories_in(stored: object) -> list[list[str]]:
    """Format 1 has one list of names for each id."""
    if not isinstance(stored, list) or not stored:
        return []
    histories = stored if all(isinstance(each, list) for each in stored) else [stored]
    return [list(map(str, history)) for history in histories]
