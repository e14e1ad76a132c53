"""``pmu.estimate``."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmu.offline.job import EstimationJob
from pmu.waveforms import MAX_SAMPLE_RATE
from pmu.waveforms.base import Block, Recording
from pmu.waveforms.channels import distinct, recognise
from pmu.waveforms.selection import Selection
from protocol.c37118.slots import SECOND
from protocol.c37118.status import DATA_ERROR
from protocol.errors import InputError
from protocol.formats.times import parse_time
from protocol.kernels import Doubles
from protocol.text import plural, suggestion

_CHUNK_VALUES = 2**18


@dataclass(frozen=True, eq=False, repr=False)
class Phasors:
    """A row per report, and in ``magnitude``, ``angle`` and ``phasors`` a column for each of ``phasor_names``.

    Magnitudes are RMS and angles degrees. An absent value is NaN.
    """

    phasor_names: tuple[str, ...]
    nominal: int
    rate: int
    time: np.ndarray
    """UTC, as ``datetime64[ns]``."""
    valid: np.ndarray
    frequency: np.ndarray
    rocof: np.ndarray
    magnitude: np.ndarray
    angle: np.ndarray

    @property
    def phasors(self) -> np.ndarray:
        return np.asarray(self.magnitude * np.exp(1j * np.radians(self.angle)))

    def __getitem__(self, channel: str) -> np.ndarray:
        """One channel's phasors, as complex numbers."""
        if not isinstance(channel, str):
            raise TypeError(f"give a channel's name, not {channel!r:.40}; reports are the rows of .phasors and .time")
        names = [name.lower() for name in self.phasor_names]
        if channel.lower() not in names:
            raise KeyError(f"there is no channel {channel!r}: {suggestion(channel, names)}")
        exact = channel in self.phasor_names
        return self.phasors[:, self.phasor_names.index(channel) if exact else names.index(channel.lower())]

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"<Phasors: {plural(len(self), 'report')} of {', '.join(self.phasor_names)}>"


def estimate(
    samples: ArrayLike,
    sample_rate: float,
    *,
    nominal: int | None = None,
    rate: int | None = None,
    estimator: str = "P",
    start: float | str | datetime | np.datetime64 = 0.0,
    names: Sequence[str] | None = None,
) -> Phasors:
    """Synchrophasors of one channel, or of several in the rows or the columns: time is the longer axis.

    ``nominal`` is 50 or 60, and is found from the samples if not given. ``rate``, in reports per second, defaults
    to it. ``start`` is the time of the first sample: Unix seconds, ISO 8601 or a date, UTC if it has no zone.
    Channels with ``names`` like VA, VB and VC form a three-phase set, which also gets its positive sequence.
    NaN is a missing sample. A doubt is logged as a warning, and a mistake raises ``protocol.InputError``.
    """
    array = _channels_first(samples)
    if not 0 < sample_rate <= MAX_SAMPLE_RATE:
        raise InputError(f"a sample rate of {sample_rate:g} is impossible")
    if nominal not in (None, 50, 60):
        raise InputError(f"nominal should be 50 or 60, not {nominal}")
    if rate is not None and rate % 1:
        raise InputError(f"the rate should be a whole number of reports per second, not {rate}")
    names = [names] if isinstance(names, str) else [""] * len(array) if names is None else list(map(str, names))
    if len(names) != len(array):
        raise InputError(f"there are {plural(len(names), 'name')} for {plural(len(array), 'channel')}")
    recording = _Array(array, sample_rate, _nanoseconds(start), names)
    selection = Selection(recording, ["*"], nominal and int(nominal))
    job = EstimationJob(selection, estimator, None if rate is None else int(rate))
    batches = list(job.batches())
    recording.tell()

    def joined(field: str) -> Any:
        return np.concatenate([getattr(batch.values, field) for batch in batches])

    polar = joined("polar")
    return Phasors(
        tuple(phasor.name for phasor in job.config.pmus[0].phasors),
        selection.nominal,
        job.rate,
        np.concatenate([batch.time for batch in batches]).view("datetime64[ns]"),
        joined("stat")[:, 0] & DATA_ERROR == 0,
        joined("frequency")[:, 0],
        joined("rocof")[:, 0],
        polar[..., 0],
        np.degrees(polar[..., 1]),
    )


def _channels_first(samples: ArrayLike) -> Doubles:
    try:
        if np.iscomplexobj(samples):
            raise InputError("they are complex")
        array: Doubles = np.ma.filled(np.ma.asarray(samples, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"the samples should be an array of real numbers: {error}") from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"the samples should have one axis, or two with several channels, not the shape {array.shape}")
    array = np.atleast_2d(array)
    return array.T if len(array) > array.shape[1] else array


def _nanoseconds(start: float | str | datetime | np.datetime64) -> int:
    if isinstance(start, str):
        return parse_time(start)
    if isinstance(start, datetime):
        start = np.datetime64(start.astimezone(UTC).replace(tzinfo=None) if start.tzinfo else start)
    if isinstance(start, np.datetime64):
        if abs(int(start.astype("datetime64[s]").astype(np.int64))) < 9e9:
            return int(start.astype("datetime64[ns]").astype(np.int64))
    elif abs(start) < 9e9:
        return math.floor(start) * SECOND + round(start % 1 * SECOND)
    raise InputError(f"a start of {start} is impossible")


class _Array(Recording):
    def __init__(self, samples: Doubles, rate: float, start: int, names: list[str]) -> None:
        super().__init__(Path("the array"), "array", distinct(map(recognise, names)))
        self._samples, self._rate, self._start = samples, rate, start

    def blocks(self) -> Iterator[Block]:
        (second, fraction), size = divmod(self._start, SECOND), max(_CHUNK_VALUES // len(self._samples), 1)
        for at in range(0, self._samples.shape[1], size):
            part = self._samples[:, at : at + size]
            times = fraction / SECOND + (at + np.arange(part.shape[1])) / self._rate
            yield Block(second, times, np.where(abs(part) < 1e30, part, np.nan), self._rate, at > 0)
