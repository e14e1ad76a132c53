"""``pdc.read``: a capture, or a span of an archive, in memory."""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any, overload

import numpy as np

from pdc.batches.choice import Channels, Choice, Pmus
from pdc.batches.shapes import Reshaper, end_to_end, rows_of
from pdc.client.frame import Catalogue, Frame, Reading, find
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch, Decoder
from protocol.c37118.receiver import DataFrame
from protocol.errors import InputError, require
from protocol.formats.capture import Capture
from protocol.formats.times import parse_span
from protocol.kernels import Integers
from protocol.log import log
from protocol.text import listed, numbered, plural

MAX_BYTES = 4 * 2**30


class Recording:
    """The frames of a capture or an archive, in order. ``recording["NORTH"]`` gives one PMU's values over time."""

    problems: list[str]
    """What had to be skipped."""

    def __init__(self, batches: list[Batch], order: Integers, problems: list[str], *, follow_ids: bool = False) -> None:
        """With ``follow_ids``, a station's name also finds the frames in which its PMU had another."""
        self._follow_ids = follow_ids
        self.problems = problems
        self._parts = [(Catalogue(batch.config), batch) for batch in batches]
        self._part_of = order
        self._row_of = np.zeros(len(order), np.int64)
        self._positions = np.split(np.argsort(self._part_of, kind="stable"), np.cumsum(np.bincount(order))[:-1])
        for positions in self._positions:
            self._row_of[positions] = np.arange(len(positions))

    @cached_property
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
            ids = {own.ids[column] for own, _ in self._parts for column in own.by_station.all(key)}
            if self._follow_ids and len(ids) == 1 and all(len(own.by_id.all(*ids)) <= 1 for own, _ in self._parts):
                return self.pmu(*ids)
            return self._series(key, "by_station", "station")
        if isinstance(key, slice):
            return list(map(self._frame, range(len(self))[key]))
        return self._frame(key)

    def pmu(self, id: int) -> Reading:
        return self._series(id, "by_id", "PMU id")

    def __repr__(self) -> str:
        return f"<Recording of {plural(len(self), 'frame')}: {', '.join(self.stations[:20])}>"

    def _frame(self, position: int) -> Frame:
        catalogue, batch = self._parts[self._part_of[position]]
        return Frame(catalogue, batch, int(self._row_of[position]))

    def _series(self, key: object, attribute: str, what: str) -> Reading:
        readings, positions, identities = [], [], {}
        for (catalogue, batch), own in zip(self._parts, self._positions, strict=True):
            if (index := getattr(catalogue, attribute)).all(key):
                column = index.find(key)
                readings.append(catalogue.reading(batch, slice(None), column))
                positions.append(own)
                identities[0 if self._follow_ids else catalogue.config.idcode, catalogue.ids[column]] = key
        if not readings:
            find(
                key,
                list(dict.fromkeys(name for part in self._parts for name in getattr(part[0], attribute).names)),
                what,
            )
        find(key, list(identities.values()), what)
        if not self._follow_ids and _are_two_stations(readings):
            names = listed(map(repr, dict.fromkeys(reading.station for reading in readings)))
            raise KeyError(f"{what} {key!r} is sent by several stations at once ({names}); choose by name instead")
        return readings[0] if len(readings) == 1 else _joined(readings, np.argsort(np.concatenate(positions)))


def read(
    path: str | PathLike[str], *, start: object = None, end: object = None, pmus: Pmus = None, channels: Channels = None
) -> Recording:
    """Read an archive, raw C37.118 bytes, a pcap or a pcapng. Raises ``protocol.InputError`` if that gives no frame.

    ``start`` and ``end`` are ISO 8601 text, Unix seconds, a datetime or a datetime64; the end is left out.
    ``pmus`` and ``channels`` are as for ``subscribe``.
    """
    if "://" in str(path):
        raise InputError(f"{path} is an address: give it to pdc.subscribe")
    path, (first, last), choice = Path(path), parse_span(start, end), Choice(pmus, channels)
    if path.is_dir():
        return _read_archive(path, first, last, choice)
    batches, order, problems = _read_capture(path)
    if unmatched := "" if choice.is_everything else choice.unmatched(batch.config for batch in batches):
        raise InputError(f"{path}: {unmatched}")
    chosen, kept = Reshaper(choice.of), np.zeros(len(order), bool)
    for number, batch in enumerate(batches):
        rows = (
            (batch.time >= (first or 0)) & (batch.time < (last or 2**63 - 1)) & bool(chosen.config(batch.config).pmus)
        )
        kept[order == number], batches[number] = rows, chosen(batch if rows.all() else rows_of(batch, rows))
    if not kept.any():
        raise InputError(f"{path} has no frame in that span")
    used, order = np.unique(order[kept], return_inverse=True)
    return Recording([batches[number] for number in used], order, problems)


def _read_archive(path: Path, start: int | None, end: int | None, choice: Choice) -> Recording:
    require("pyarrow", "archive", "an archive")
    from pdc.archive.reader import Archive

    with Archive(path, start, end) as archive:
        batches, size = list[Batch](), 0
        for batch in archive.batches(archive.choose(choice)):
            batches.append(batch)
            if (size := size + sum(array.nbytes for array in batch.values)) > MAX_BYTES:
                raise InputError(
                    f"{path}: that is over the limit of {MAX_BYTES >> 30} GiB; choose a span, PMUs or channels"
                )
    if not batches:
        raise InputError(f"{path} has no readable frame in that span")
    runs = [end_to_end(list(run)) for _, run in groupby(batches, lambda batch: id(batch.config))]
    order = np.repeat(np.arange(len(runs)), [len(run.time) for run in runs])
    return Recording(runs, order, archive.problems, follow_ids=True)


def _read_capture(path: Path) -> tuple[list[Batch], Integers, list[str]]:
    """A batch for each configuration, and for each frame the number of its batch."""
    capture = Capture(path)
    numbers: dict[StreamConfig, int] = {}
    # Hashing a large configuration is slow, so each object is looked up once, and kept so that its id stays its own.
    seen: dict[int, tuple[StreamConfig, int]] = {}
    frames: list[bytearray] = []
    order, size = [], 0
    for _, event in capture:
        if isinstance(event, DataFrame):
            if id(event.config) not in seen:
                seen[id(event.config)] = event.config, numbers.setdefault(event.config, len(numbers))
                frames += [bytearray()] * (len(numbers) - len(frames))
            order.append(seen[id(event.config)][1])
            frames[order[-1]] += event.raw
            if (size := size + len(event.raw)) > MAX_BYTES // 2:  # Decoding doubles it.
                raise InputError(
                    f"{path} is over the limit of {MAX_BYTES >> 30} GiB; convert it with `pdc decode`, or split it"
                )
    if not order:
        raise capture.no_data()
    for problem in capture.problems():
        log.warning("%s", f"{path}: skipped {problem}")
    return [Decoder(config).decode(frames[n]) for config, n in numbers.items()], np.array(order), capture.problems()


def _are_two_stations(readings: list[Reading]) -> bool:
    """Whether two names have a frame for one instant. A station that was renamed has one name at a time."""
    times: dict[str, list[np.ndarray]] = {}
    for reading in readings:
        times.setdefault(reading.station, []).append(reading.time)
    if len(times) < 2:
        return False
    instants = np.concatenate([np.unique(np.concatenate(own)) for own in times.values()])
    return len(np.unique(instants)) < len(instants)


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
        plain("time_quality"),
    )
