"""``pdc.read``: a whole capture in memory."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, overload

import numpy as np

from pdc.frame import Catalogue, Frame, Reading, find
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch, Decoder
from protocol.c37118.receiver import DataFrame
from protocol.formats.capture import Capture
from protocol.formats.text import numbered, plural
from protocol.log import log


class Recording:
    """The frames of a capture, in its order. ``recording["NORTH"]`` gives one PMU's values over time."""

    def __init__(self, parts: list[tuple[Catalogue, Batch]], order: list[int], problems: list[str]) -> None:
        self.problems = problems
        """What had to be skipped."""
        self._parts = parts
        self._part_of = np.array(order)
        self._row_of = np.zeros(len(order), np.int64)
        self._positions = np.split(np.argsort(self._part_of, kind="stable"), np.cumsum(np.bincount(order))[:-1])
        for positions in self._positions:
            self._row_of[positions] = np.arange(len(positions))

    @property
    def stations(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(station for catalogue, _ in self._parts for station in catalogue.stations))

    def __len__(self) -> int:
        return len(self._part_of)

    def __iter__(self) -> Iterator[Frame]:
        return map(self._frame, range(len(self)))

    @overload
    def __getitem__(self, key: int) -> Frame: ...
    @overload
    def __getitem__(self, key: slice) -> list[Frame]: ...
    @overload
    def __getitem__(self, key: str) -> Reading: ...
    @overload
    def __getitem__(self, key: tuple[str, str]) -> np.ndarray: ...
    def __getitem__(self, key: int | slice | str | tuple[str, str]) -> Any:
        if isinstance(key, tuple):
            return self[key[0]][key[1]]
        if isinstance(key, str):
            return self._series(key, "stations", "station")
        if isinstance(key, slice):
            return list(map(self._frame, range(len(self))[key]))
        return self._frame(key)

    def pmu(self, id: int) -> Reading:
        return self._series(id, "ids", "PMU id")

    def __repr__(self) -> str:
        return f"<Recording of {plural(len(self), 'frame')}: {', '.join(self.stations[:20])}>"

    def _frame(self, position: int) -> Frame:
        catalogue, batch = self._parts[self._part_of[position]]
        return Frame(catalogue, batch, int(self._row_of[position]))

    def _series(self, key: object, attribute: str, what: str) -> Reading:
        readings, positions, identities = [], [], {}
        for (catalogue, batch), own in zip(self._parts, self._positions, strict=True):
            if key in getattr(catalogue, attribute):
                column = find(key, getattr(catalogue, attribute), what)
                readings.append(catalogue.reading(batch, slice(None), column))
                positions.append(own)
                identities[catalogue.config.idcode, catalogue.ids[column]] = key
        if not readings:
            find(
                key,
                list(dict.fromkeys(name for part in self._parts for name in getattr(part[0], attribute))),
                what,
            )
        find(key, list(identities.values()), what)
        return readings[0] if len(readings) == 1 else _joined(readings, np.argsort(np.concatenate(positions)))


def read(path: str | PathLike[str]) -> Recording:
    """Decode raw C37.118 bytes, a pcap or a pcapng. Raises ``protocol.InputError`` if it has no data frame."""
    capture = Capture(Path(path))
    numbers: dict[StreamConfig, int] = {}
    # Hashing a large configuration is slow, so each object is looked up once, and kept so that its id stays its own.
    seen: dict[int, tuple[StreamConfig, int]] = {}
    frames: list[bytearray] = []
    order = []
    for _, event in capture:
        if isinstance(event, DataFrame):
            if id(event.config) not in seen:
                seen[id(event.config)] = event.config, numbers.setdefault(event.config, len(numbers))
                frames += [bytearray()] * (len(numbers) - len(frames))
            order.append(seen[id(event.config)][1])
            frames[order[-1]] += event.raw
    if not order:
        raise capture.no_data()
    for problem in capture.problems():
        log.warning("%s", f"{path}: skipped {problem}")
    parts = [(Catalogue(config), Decoder(config).decode(frames[number])) for config, number in numbers.items()]
    return Recording(parts, order, capture.problems())


def _joined(readings: list[Reading], order: np.ndarray) -> Reading:
    """One PMU across changes of configuration. A channel is absent while it was not sent."""

    def plain(attribute: str) -> np.ndarray:
        return np.asarray(np.concatenate([getattr(reading, attribute) for reading in readings])[order])

    def by_name(attribute: str, names: list[tuple[Any, ...]], absent: float) -> tuple[tuple[Any, ...], np.ndarray]:
        keys = [numbered(each) for each in names]
        columns = {key: column for column, key in enumerate(dict.fromkeys(key for each in keys for key in each))}
        blocks = [np.full((len(reading.time), len(columns)), absent) for reading in readings]
        for block, reading, own in zip(blocks, readings, keys, strict=True):
            block[:, [columns[key] for key in own]] = getattr(reading, attribute)
        return tuple(name for name, _ in columns), np.concatenate(blocks)[order]

    phasor_names, magnitude = by_name("magnitude", [reading.phasor_names for reading in readings], np.nan)
    _, angle = by_name("angle", [reading.phasor_names for reading in readings], np.nan)
    analog_names, analogs = by_name("analogs", [reading.analog_names for reading in readings], np.nan)
    _, digitals = by_name("digitals", [tuple(range(reading.digitals.shape[1])) for reading in readings], -1)
    time, stat, frequency, rocof = map(plain, ("time", "stat", "frequency", "rocof"))
    last = readings[-1]
    return Reading(
        last.id,
        last.station,
        phasor_names,
        analog_names,
        time,
        stat,
        frequency,
        rocof,
        magnitude,
        angle,
        analogs,
        digitals,
    )
