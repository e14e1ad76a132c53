"""The names that each PMU has had, so that a renamed station keeps its history."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from pdc.archive.folder import Folder
from pdc.batches.choice import Choice
from protocol.c37118.config import PmuConfig, StreamConfig

_NOTE = "_stations.json"
MAX_NAMES = 100
"""Of one PMU. The latest are kept."""


class Stations:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._names: dict[str, list[str]] = folder.read_note(_NOTE)
        self._changed = False

    def learn(self, origin: str, configs: Iterable[StreamConfig]) -> None:
        """``configs`` are in force together. Two PMUs among them that share an id are not one with two names."""
        pmus = [pmu for config in configs for pmu in config.pmus]
        counts = Counter(pmu.idcode for pmu in pmus)
        for pmu in pmus:
            key = f"{origin}/{pmu.idcode}"
            known = self._names.get(key, [])
            names = [] if counts[pmu.idcode] > 1 else list(dict.fromkeys([*known, pmu.station]))[-MAX_NAMES:]
            self._changed |= names != known
            self._names[key] = names

    def save(self) -> None:
        if self._changed:
            self._changed, names = False, dict(self._names)
            try:
                self._folder.write_note(_NOTE, names)
            except OSError:
                self._changed = True
                raise

    def aliases(self, origin: str, *pmus: PmuConfig) -> tuple[PmuConfig, ...]:
        """Each PMU as it is, and under each other name that it has had."""
        result = list(pmus)
        for pmu in pmus:
            known = self._names.get(f"{origin}/{pmu.idcode}")
            if isinstance(known, list) and pmu.station in known:
                result += [replace(pmu, station=str(name)) for name in known if name != pmu.station]
        return tuple(result)

    def chosen(self, origin: str, config: StreamConfig, choice: Choice) -> StreamConfig:
        pmus = (pmu for pmu in config.pmus if any(map(choice.has, self.aliases(origin, pmu))))
        return replace(config, pmus=tuple(map(choice.channels_of, pmus)))
