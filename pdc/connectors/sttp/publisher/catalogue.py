"""Every signal that a publisher offers: its metadata, and where its values are. No I/O."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

from pdc.connectors.sttp.publisher.devices import (
    DEVICE_COLUMNS,
    PHASOR_COLUMNS,
    SIGNAL_COLUMNS,
    Description,
    Key,
    Published,
    Row,
)
from pdc.workers.pipe import Layout
from protocol.sttp.filter_tables import Cell, MetadataTable
from protocol.sttp.filters import Choice, choose_signals
from protocol.sttp.metadata_writer import MetadataWriter
from protocol.text import numbered

_ACTIVE_NAMES = {
    "DeviceAcronym": "Device",
    "SignalAcronym": "SignalType",
    "ProtocolName": "Protocol",
    "CompanyAcronym": "Company",
    "Label": "PhasorLabel",
    "Type": "PhasorType",
}


class PublishedSignal(NamedTuple):
    """One signal of the catalogue."""

    guid: bytes
    feed: str
    column: int
    """Among the readings of its feed."""
    recorded_as: tuple[int, str] | None
    """Its PMU's id and station in the archive. None if another PMU has both too."""
    key: Key


class Catalogue:
    """The signals of some layouts, under a publisher's ``name``.

    It takes the PMUs that have not changed from the catalogue ``before``, so that a change holds the data up less.
    """

    def __init__(
        self, name: str, layouts: Mapping[str, Layout], updated: datetime, before: "Catalogue | None" = None
    ) -> None:
        self.name = name
        self._updated = updated
        pmus = list(_published(layouts))
        self.shared_ids = {idcode for idcode, count in Counter(each.pmu.idcode for each in pmus).items() if count > 1}
        self._descriptions: dict[tuple[str, str], Description] = {}
        places = numbered(f"{each.pmu.idcode}@{each.identity.source}" for each in pmus)
        for each, acronym, (place, turn) in zip(pmus, _acronyms(pmus), places, strict=True):
            # None of those that share an id gets its plain GUIDs, which would pass to another while it was away.
            unique = f"{place}#{turn}" if each.pmu.idcode in self.shared_ids else str(each.pmu.idcode)
            old = before._descriptions.get((unique, acronym)) if before else None
            new = old if old and old.published == each else Description(name, unique, acronym, each)
            self._descriptions[unique, acronym] = new
        described = list(self._descriptions.values())
        self.signals = list(_signals(described))
        self.by_guid = {signal.guid: signal for signal in self.signals}
        self._devices = [each.device for each in described]
        self._phasors = [row for each in described for row in each.phasors]
        self._details = [row for each in described for row in each.signals]

    def describes_the_same(self, other: "Catalogue") -> bool:
        return (self._devices, self._phasors, self._details) == (other._devices, other._phasors, other._details)

    def choose(self, expression: str) -> Choice:
        """Raises ``BadFilter``."""
        return choose_signals(expression, self._active, self._names)

    @cached_property
    def metadata(self) -> MetadataWriter:
        tables = [
            MetadataTable("DeviceDetail", _cells(self._devices, DEVICE_COLUMNS)),
            MetadataTable("MeasurementDetail", _cells(self._details, SIGNAL_COLUMNS)),
            MetadataTable(
                "PhasorDetail", {"ID": range(1, len(self._phasors) + 1), **_cells(self._phasors, PHASOR_COLUMNS)}
            ),
        ]
        return MetadataWriter(tables, self._updated)

    @cached_property
    def _active(self) -> MetadataTable:
        """ActiveMeasurements, which is never sent. It joins the other tables, under other names for some columns."""
        devices = {row["Acronym"]: row for row in self._devices}
        phasors = {(row["DeviceAcronym"], row["SourceIndex"]): row for row in self._phasors}
        of_device = [devices[row["DeviceAcronym"]] for row in self._details]
        of_phasor = [phasors.get((row["DeviceAcronym"], row["PhasorSourceIndex"]), {}) for row in self._details]
        cells = _cells(self._details, SIGNAL_COLUMNS)
        cells |= _cells(of_device, "AccessID ProtocolName CompanyAcronym FramesPerSecond Longitude Latitude")
        cells |= _cells(of_phasor, "Label Type Phase BaseKV")
        return MetadataTable(
            "ActiveMeasurements", {_ACTIVE_NAMES.get(name, name): each for name, each in cells.items()}
        )

    @cached_property
    def _names(self) -> dict[str, int]:
        columns = "SignalID", "ID", "PointTag"
        return {str(row[column]).casefold(): at for at, row in enumerate(self._details) for column in columns}


def _published(layouts: Mapping[str, Layout]) -> Iterator[Published]:
    """The fastest first, and at one rate in the order of the sources."""
    for feed, layout in sorted(layouts.items(), key=lambda each: -each[1].streams[0].rate):
        pmus = [replace(pmu, cfgcnt=0) for stream in layout.streams for pmu in stream.pmus]
        for pmu, device, identity in zip(pmus, layout.devices, layout.identities, strict=True):
            yield Published(feed, layout.streams[0].rate, pmu, device, identity)


def _acronyms(pmus: Sequence[Published]) -> list[str]:
    """An importer knows a device by its acronym, which must be unique and has no lower case or punctuation."""
    plain = [re.sub(r"\W+", "_", each.pmu.station.upper()).strip("_") for each in pmus]
    counts, acronyms = Counter(plain), dict[str, None]()
    for name, each in zip(plain, pmus, strict=True):
        stem = name if name and counts[name] == 1 else f"{name or 'PMU'}_{each.pmu.idcode}"
        is_taken = stem in acronyms or (stem != name and stem in counts)
        acronyms[f"{stem}#{len(acronyms) + 1}" if is_taken else stem] = None  # No other acronym can have a "#".
    return list(acronyms)


def _signals(descriptions: Sequence[Description]) -> Iterator[PublishedSignal]:
    names = [(each.published.pmu.idcode, each.published.identity.recorded.station) for each in descriptions]
    namesakes, widths = Counter(names), Counter[str]()
    for each, name in zip(descriptions, names, strict=True):
        feed, recorded_as = each.published.feed, name if namesakes[name] == 1 else None
        for column, (guid, key) in enumerate(zip(each.guids, each.keys, strict=True), widths[feed]):
            yield PublishedSignal(guid, feed, column, recorded_as, key)
        widths[feed] += len(each.guids)


def _cells(rows: Sequence[Row], columns: str) -> dict[str, Sequence[Cell]]:
    return {column: [row.get(column) for row in rows] for column in columns.split()}
