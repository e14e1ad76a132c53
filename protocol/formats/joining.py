"""Join streams that come in any order, as from a capture, into one stream with one layout.

The layout is known only at the end, so the frames wait in a temporary file, as pieces for ``merged``. Unlike a live
join, this waits for every stream, and so leaves no frame out.
"""

import math
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from protocol.batches.shapes import Reshaper, joined_config, keys_in, union_of
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND, frames_and_seconds, on_grid
from protocol.errors import InputError, PhasornetError, describe
from protocol.formats.gathering import Gatherer
from protocol.formats.merging import ChosenPiece, merged
from protocol.formats.pieces import Piece, Table, series_of
from protocol.kernels import Integers

MAX_PIECES = 2**20
"""A piece is up to 1,024 frames of a stream. Each step back in time begins another."""
_PIECE_FRAMES = 1024
_ROUNDING = SECOND // 1000  # the coarsest TIME_BASE that devices use


class _Stored(NamedTuple):
    config: StreamConfig
    first: int
    last: int
    frames: int
    offset: int


class Joining:
    """Streams that wait to be joined. ``joining`` makes it. Give it every batch, and then take ``batches``."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._stored: list[_Stored] = []
        self._gatherer = Gatherer(self._store, _PIECE_FRAMES)

    def add(self, batch: Batch) -> None:
        self._gatherer.add(batch)

    def add_interleaved(self, batches: Sequence[Batch], order: Integers) -> None:
        self._gatherer.add_interleaved(batches, order)

    def span(self) -> tuple[int, int]:
        """The earliest time and the latest."""
        self._gatherer.release()
        return min((each.first for each in self._stored), default=0), max((e.last for e in self._stored), default=0)

    def rates(self) -> list[int]:
        """Each PMU's own, in the order of the joined configuration, which has only the fastest."""
        self._gatherer.release()
        result: list[int] = []
        for own in _streams(self._stored):
            found: dict[object, set[int]] = {}
            for config in _configs(own):
                for key in keys_in(config).pmus:
                    found.setdefault(key, set()).add(config.rate)
            result += map(covering_rate, found.values())
        return result

    def batches(self) -> Iterator[Batch]:
        """All with one configuration, which has every PMU and channel. A PMU is absent where it has no frame."""
        self._gatherer.release()
        if not (streams := _streams(self._stored)):
            return
        unions = [union_of(_configs(own)) for own in streams]
        # Columns are matched by id, which two streams may share. So meanwhile each PMU has a number of its own.
        numbers = count()
        apart = [replace(each, pmus=tuple(replace(pmu, idcode=next(numbers)) for pmu in each.pmus)) for each in unions]
        parts = []
        for lane, (own, union, config) in enumerate(zip(streams, unions, apart, strict=True)):
            reshaped, rows = _reshaper(union), np.arange(len(series_of(config)))
            for each in own:
                load = partial(self._load, each, reshaped, len(streams) > 1)
                ends = np.array([each.first, each.last])
                first, last = (_rounded(ends, each.config.rate) if len(streams) > 1 else ends).tolist()
                parts.append(
                    ChosenPiece(Piece(f"{lane:09}", each.config, first, last, each.frames, load), config, rows, load)
                )
        whole, filled = joined_config(unions), _reshaper(joined_config(apart))
        for batch in merged(parts, -(2**62), 2**63 - 1):
            yield filled(batch)._replace(config=whole)

    def _store(self, batch: Batch) -> None:
        if len(self._stored) == MAX_PIECES:
            raise InputError("there are too many frames, or steps back in time, to join; choose a span or fewer PMUs")
        first, last = batch.time[[0, -1]].tolist()
        self._stored.append(_Stored(batch.config, first, last, len(batch.time), self._file.tell()))
        pickle.dump(batch[1:], self._file, pickle.HIGHEST_PROTOCOL)

    def _load(self, stored: _Stored, reshaped: Reshaper, is_rounded: bool, _: object = None) -> Table:
        self._file.seek(stored.offset)
        batch = reshaped(Batch(stored.config, *pickle.load(self._file)))  # The file has no name, so it is ours alone.
        table = series_of(batch.config).table(batch, np.float64)
        return table._replace(time=_rounded(table.time, stored.config.rate)) if is_rounded else table


@contextmanager
def joining(folder: Path | None = None) -> Iterator[Joining]:
    """The frames wait in ``folder``, or else in the system's place for temporary files."""
    with tempfile.TemporaryFile(dir=folder) as file:
        yield Joining(file)


def joined(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The batches of any streams as one stream, with one configuration."""
    try:
        with joining() as streams:
            for batch in batches:
                streams.add(batch)
            yield from streams.batches()
    except OSError as error:
        if isinstance(error, PhasornetError):
            raise
        raise PhasornetError(f"cannot join the streams in {tempfile.gettempdir()}: {describe(error)}") from None


def covering_rate(rates: Iterable[int]) -> int:
    """The lowest rate that has every instant of these: 60 for 30 and 60, and 300 for 50 and 60."""
    ratios = [frames_and_seconds(rate) for rate in rates if rate]
    frames, seconds = math.lcm(*(ratio[0] for ratio in ratios)), math.gcd(*(ratio[1] for ratio in ratios))
    return frames if seconds == 1 else -seconds


def _configs(stored: list[_Stored]) -> list[StreamConfig]:
    return list({id(each.config): each.config for each in stored}.values())


def _streams(stored: list[_Stored]) -> list[list[_Stored]]:
    """The pieces of each stream. Configurations of one IDCODE are one stream, unless they are sent at the same time."""
    by_config: dict[int, list[_Stored]] = {}
    for each in stored:
        by_config.setdefault(id(each.config), []).append(each)
    by_idcode: dict[int, list[list[_Stored]]] = {}
    for own in sorted(by_config.values(), key=lambda own: own[0].first):
        namesakes = by_idcode.setdefault(own[0].config.idcode, [])
        if stream := next((other for other in namesakes if not _overlap(own, other)), None):
            stream += own
        else:
            namesakes.append(own)
    return [stream for idcode in sorted(by_idcode) for stream in by_idcode[idcode]]


def _overlap(some: list[_Stored], others: list[_Stored]) -> bool:
    reached = [-(2**63)] * 2
    for first, last, side in sorted((e.first, e.last, side) for side, own in enumerate((some, others)) for e in own):
        if first <= reached[1 - side]:
            return True
        reached[side] = max(reached[side], last)
    return False


def _reshaper(config: StreamConfig) -> Reshaper:
    return Reshaper(lambda _: config)


def _rounded(time: Integers, rate: int) -> Integers:
    """Devices round one instant differently. A stamp that is further from its instant is left as it is."""
    instants = on_grid(time, rate)
    return np.where(abs(instants - time) <= _ROUNDING, instants, time)
