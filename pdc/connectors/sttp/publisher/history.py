"""Find a subscriber's signals in the archive, and read them as measurements."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pdc.connectors.sttp.publisher.catalogue import PublishedSignal
from pdc.connectors.sttp.publisher.devices import Key, keys_of
from pdc.connectors.sttp.publisher.readings import Converter, MeasurementPicker, Share
from pdc.connectors.sttp.publisher.subscription import Subscription
from protocol.batches.shapes import PerConfig
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.errors import PhasornetError
from protocol.sttp.measurements import Measurements
from protocol.text import plural

if TYPE_CHECKING:
    from pdc.archive.reader import Archive

BLOCK = 2**15
"""Measurements. Encoding so many keeps the live subscribers waiting for about a millisecond."""

Indexes = dict[Key, int]
"""The subscriber's index for each key of one PMU's signals."""


class AnswerEnd(NamedTuple):
    """The end of an answer."""

    text: str
    has_failed: bool = False


@dataclass(frozen=True)
class HistoryQuery:
    """What one historical subscription needs of an archive."""

    archive: Path
    subscription: Subscription
    signals: int
    wanted: dict[int, dict[str, Indexes]]
    """By each PMU's id, and then its station."""
    shared_ids: Collection[int]
    """Those that several published PMUs have."""

    @classmethod
    def of(
        cls, archive: Path, subscription: Subscription, signals: Sequence[PublishedSignal], shared_ids: Collection[int]
    ) -> "HistoryQuery":
        wanted: dict[int, dict[str, Indexes]] = {}
        for index, signal in enumerate(signals):
            if signal.recorded_as:
                idcode, station = signal.recorded_as
                wanted.setdefault(idcode, {}).setdefault(station, {})[signal.key] = index
        return cls(archive, replace(subscription, expression=""), len(signals), wanted, shared_ids)

    def answer(self) -> Iterator[Measurements | AnswerEnd]:
        """Blocks in the order of time, with nothing for a PMU while it was absent, and last the outcome."""
        from pdc.archive.reader import Archive  # The publisher imports this module too, and has no use for pyarrow.

        assert self.subscription.span
        picker, count = MeasurementPicker(self.signals, self.subscription.interval, self.subscription.drops_nan), 0
        try:
            with Archive(self.archive, *self.subscription.span) as archive:
                search = _Search(self, archive)
                plans = PerConfig(lambda config: (Converter(config), search.share(config)))
                for batch in archive.batches(archive.parts(search.shape)):
                    if len(batch.time):
                        converter, share = plans(batch.config)
                        found = picker.pick(converter.readings(batch), share, converter.present(batch))
                        count += len(found.ticks)
                        yield from (found.rows(slice(at, at + BLOCK)) for at in range(0, len(found.ticks), BLOCK))
        except PhasornetError as error:
            yield AnswerEnd(f"the archive cannot be read: {error}", has_failed=True)
            return
        text = f"the replay has ended, after {plural(count, 'value')}"
        if archive.problems:
            yield AnswerEnd(f"{text}, but some may be missing: a part of the archive cannot be read", has_failed=True)
        else:
            yield AnswerEnd(text if count else "the archive has nothing of those signals in that span")


class _Search:
    """Tells which recorded PMUs are the wanted ones: by id, and by station too where several have had the id."""

    def __init__(self, query: HistoryQuery, archive: "Archive") -> None:
        self._wanted = query.wanted
        self._stations = archive.stations
        self._found: dict[tuple[int, str], Indexes] = {}
        layouts = {(piece.origin, id(piece.config)): piece for piece in archive.pieces}.values()
        owners = {(p.idcode, self._stations.names(each.origin, p)[0]) for each in layouts for p in each.config.pmus}
        self._shared = {idcode for idcode, count in Counter(idcode for idcode, _ in owners).items() if count > 1}
        self._shared.update(query.shared_ids)

    def shape(self, origin: str, config: StreamConfig) -> StreamConfig:
        """What to read of a recorded stream."""
        pmus = []
        for pmu in config.pmus:
            stations, names = self._wanted.get(pmu.idcode, {}), self._stations.names(origin, pmu)
            for station in stations:
                if station in names or pmu.idcode not in self._shared:
                    self._found[pmu.idcode, pmu.station] = stations[station]
                    pmus.append(_trimmed(pmu, stations[station]))
                    break
        return replace(config, pmus=tuple(pmus))

    def share(self, config: StreamConfig) -> Share:
        """Of the readings of what was read. PMUs that cannot be told apart are left out."""
        counts = Counter((pmu.idcode, pmu.station) for pmu in config.pmus)
        found = {pmu: indexes for pmu, indexes in self._found.items() if counts[pmu] == 1}
        indexes = (found.get((pmu.idcode, pmu.station), {}).get(key) for pmu in config.pmus for key in keys_of(pmu))
        return Share.of([(column, index) for column, index in enumerate(indexes) if index is not None])


def _trimmed(pmu: PmuConfig, indexes: Indexes) -> PmuConfig:
    """Namesakes stay together, so that each keeps its turn."""
    names = {name for (_, name), _ in indexes}
    phasors = tuple(each for each in pmu.phasors if each.name in names)
    return replace(pmu, phasors=phasors, analogs=tuple(each for each in pmu.analogs if each.name in names))
