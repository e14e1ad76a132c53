"""Keep the waveforms around triggers as COMTRADE records, in a folder of bounded size."""

import re
from collections import deque
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from pmu.quality.events import Kind
from pmu.quality.settings import record_bytes
from pmu.quality.watch import CHANNELS, Member
from protocol.c37118.slots import SECOND
from protocol.errors import InputError, PhasornetError, describe
from protocol.formats.comtrade_config import Analog
from protocol.formats.comtrade_writer import write_comtrade
from protocol.kernels import Singles

MAX_RECORDS = 50_000
_OURS = re.compile(rf"\d{{8}}T\d{{6}}\.\d{{3}}Z_pmu\d+_({'|'.join(Kind)})\.(cfg|dat)")
"""Nothing else in the folder is counted or deleted."""
_ANALOGS = [Analog(name, "V" if name[0] == "V" else "A", name[1]) for name in CHANNELS]


class Capture(NamedTuple):
    member: Member
    kind: Kind
    nominal: int
    sample_rate: int
    first: int
    """Sample numbers, from 1970."""
    trigger: int
    samples: Singles
    time_quality: int = 0
    """The worst clock code since the first sample."""


class Folder:
    """When it is full, the oldest records make room, those of earlier runs included."""

    def __init__(self, path: Path, limit: float) -> None:
        self._path, self._limit = path, limit
        sizes: dict[str, int] = {}
        try:
            path.mkdir(parents=True, exist_ok=True)
            for file in path.iterdir():
                if _OURS.fullmatch(file.name) and file.is_file():
                    sizes[file.stem] = sizes.get(file.stem, 0) + file.stat().st_size
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else describe(error)
            raise InputError(f"cannot save waveforms in {path}: {cause}") from None
        self._records = deque(sorted(sizes.items()))
        self._size = sum(sizes.values())

    def save(self, capture: Capture) -> Path:
        start, trigger = (number * SECOND // capture.sample_rate for number in (capture.first, capture.trigger))
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=trigger // 1000)
        stem = f"{moment:%Y%m%dT%H%M%S}.{moment.microsecond // 1000:03}Z_pmu{capture.member.id}_{capture.kind}"
        needed = record_bytes(capture.samples.shape[1])
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            while self._records and (self._size + needed > self._limit or len(self._records) >= MAX_RECORDS):
                oldest, size = self._records[0]
                for file in self._files(oldest):
                    file.unlink(missing_ok=True)
                self._records.popleft()
                self._size -= size
            header = self._files(stem)[0]
            station, nominal, rate = capture.member.station, capture.nominal, capture.sample_rate
            with write_comtrade(
                header, station, _ANALOGS, nominal=nominal, rate=rate, start=start, trigger=trigger
            ) as out:
                out.write(capture.samples, time_quality=capture.time_quality)
            size = sum(file.stat().st_size for file in self._files(stem))
        except PhasornetError:
            raise
        except OSError as error:
            raise PhasornetError(f"cannot save waveforms in {self._path}: {describe(error)}") from None
        self._records.append((stem, size))
        self._size += size
        return header

    def _files(self, stem: str) -> list[Path]:
        return [self._path / f"{stem}.{suffix}" for suffix in ("cfg", "dat")]


def open_folders(members: list[Member]) -> dict[Path, Folder]:
    """By the path in the settings. PMUs that share a folder share the least of their limits."""
    places = {member.quality.save: member.quality.save.resolve() for member in members if member.quality.save}
    limits: dict[Path, float] = {}
    for member in members:
        if member.quality.save:
            place, limit = places[member.quality.save], 1e6 * member.quality.save_megabytes
            limits[place] = min(limits.get(place, limit), limit)
    folders = {place: Folder(place, limit) for place, limit in limits.items()}
    return {path: folders[place] for path, place in places.items()}
