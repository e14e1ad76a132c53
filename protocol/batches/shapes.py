"""Batches side by side, end to end, and in another configuration's shape."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from protocol.batches.selection import Keys, Selection
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.layout import Values
from protocol.c37118.slots import per_second
from protocol.c37118.status import ABSENT, worst_quality
from protocol.kernels import Bytes, Integers
from protocol.text import numbered

T = TypeVar("T")


class PerConfig(Generic[T]):
    """Something made once for each configuration. Hashing a large one for every frame would cost too much."""

    def __init__(self, make: Callable[[StreamConfig], T]) -> None:
        self._make = make
        self._made: dict[int, list[tuple[StreamConfig, T]]] = {}

    def __call__(self, config: StreamConfig) -> T:
        # A few for each IDCODE, because two devices in a capture may share one.
        made = self._made.setdefault(config.idcode, [])
        for known, value in made:
            if known is config:
                return value
        value = self._make(config)
        made[:] = [(config, value), *made[:15]]
        return value


def rows_of(batch: Batch, rows: slice | np.ndarray) -> Batch:
    qualities = None if batch.qualities is None else batch.qualities[rows]
    return Batch(batch.config, batch.time[rows], batch.time_quality[rows], batch.values.rows(rows), qualities)


def with_qualities(batch: Batch, qualities: Bytes) -> Batch:
    """The batch with a time quality for each PMU. Each frame's own becomes the worst of them."""
    worst = worst_quality(qualities)
    return batch._replace(time_quality=worst, qualities=None if (qualities == worst[:, None]).all() else qualities)


def absent_batch(config: StreamConfig, time: Integers) -> Batch:
    count, pmus = len(time), config.pmus
    phasors, analogs, digitals = (sum(len(getattr(p, kind)) for p in pmus) for kind in Keys._fields[1:])
    values = Values(
        np.full((count, len(pmus)), ABSENT, np.uint16),
        np.full((count, phasors, 2), np.nan),
        np.full((count, len(pmus)), np.nan),
        np.full((count, len(pmus)), np.nan),
        np.full((count, analogs), np.nan),
        np.zeros((count, digitals), np.uint16),
    )
    return Batch(config, time, np.zeros(count, np.uint8), values)


def spread_over(batch: Batch, time: Integers, rows: Integers) -> Batch:
    """The batch's frames at ``rows`` of ``time``, and absent ones elsewhere."""
    result = absent_batch(batch.config, time)
    result.time_quality[rows] = batch.time_quality
    for target, array in zip(result.values, batch.values, strict=True):
        np.asarray(target)[rows] = array
    if batch.qualities is None:
        return result
    qualities = np.zeros(result.values.stat.shape, np.uint8)
    qualities[rows] = batch.qualities
    return result._replace(qualities=qualities)


def joined_config(configs: Sequence[StreamConfig]) -> StreamConfig:
    """Several streams as one, under the first's IDCODE. It may be more than a frame could hold."""
    if len(configs) == 1:
        return configs[0]
    rate = max((config.rate for config in configs if config.rate), key=per_second, default=0)
    return replace(configs[0], rate=rate, pmus=tuple(pmu for config in configs for pmu in config.pmus))


def side_by_side(config: StreamConfig, batches: Sequence[Batch]) -> Batch:
    """Batches of the same instants, whose configurations ``config`` joins. Each PMU keeps its time quality."""
    if len(batches) == 1:
        return batches[0]
    joined = Batch(config, batches[0].time, batches[0].time_quality, _concatenated(batches, axis=1))
    if all(batch.qualities is None for batch in batches) and len({b.time_quality.tobytes() for b in batches}) == 1:
        return joined
    return with_qualities(joined, np.concatenate([batch.pmu_qualities() for batch in batches], axis=1))


def end_to_end(batches: Sequence[Batch]) -> Batch:
    """Across a change of configuration, a channel is absent while it was not sent."""
    configs = list({id(batch.config): batch.config for batch in batches}.values())
    if len(configs) > 1:
        reshaped = Reshaper(lambda _: union)
        union = union_of(configs)
        batches = [reshaped(batch) for batch in batches]
    time, quality = np.concatenate([b.time for b in batches]), np.concatenate([b.time_quality for b in batches])
    is_mixed = any(batch.qualities is not None for batch in batches)
    qualities = np.concatenate([batch.pmu_qualities() for batch in batches]) if is_mixed else None
    return Batch(batches[-1].config, time, quality, _concatenated(batches, axis=0), qualities)


def _concatenated(batches: Sequence[Batch], axis: int) -> Values:
    return Values(*(np.concatenate(arrays, axis) for arrays in zip(*(batch.values for batch in batches), strict=True)))


def union_of(configs: Sequence[StreamConfig]) -> StreamConfig:
    """Every PMU and channel that any has. A PMU is known by its id, and keeps its latest name."""
    pmus: dict[object, PmuConfig] = {}
    for config in configs:
        for key, pmu in zip(numbered(pmu.idcode for pmu in config.pmus), config.pmus, strict=True):
            old = pmus.setdefault(key, pmu)
            if old != pmu:
                pmus[key] = replace(
                    pmu,
                    phasors=_merged(old.phasors, pmu.phasors, lambda phasor: (phasor.name, phasor.is_current)),
                    analogs=_merged(old.analogs, pmu.analogs, lambda analog: analog.name),
                    digitals=_merged(old.digitals, pmu.digitals, lambda word: word.names),
                )
    return replace(configs[-1], rate=joined_config(configs).rate, pmus=tuple(pmus.values()))


def _merged(old: Sequence[T], new: Sequence[T], name: Callable[[T], object]) -> tuple[T, ...]:
    before, after = (dict(zip(numbered(map(name, each)), each, strict=True)) for each in (old, new))
    return tuple((before | after).values())


def keys_in(config: StreamConfig) -> Keys:
    pmus = list(zip(numbered(pmu.idcode for pmu in config.pmus), config.pmus, strict=True))
    return Keys(
        [key for key, _ in pmus],
        list(numbered((key, phasor.name, phasor.is_current) for key, pmu in pmus for phasor in pmu.phasors)),
        list(numbered((key, analog.name) for key, pmu in pmus for analog in pmu.analogs)),
        list(numbered((key, word.names) for key, pmu in pmus for word in pmu.digitals)),
    )


class Reshaper:
    """Gives each batch the configuration that ``shape`` makes of its own, column by column."""

    def __init__(self, shape: Callable[[StreamConfig], StreamConfig]) -> None:
        def plan(config: StreamConfig) -> tuple[StreamConfig, Selection, bool]:
            shaped = shape(config)
            wanted, present = keys_in(shaped), keys_in(config)
            return shaped, Selection(wanted, present), not set(wanted.pmus) <= set(present.pmus)

        self._plans = PerConfig(plan)

    def config(self, config: StreamConfig) -> StreamConfig:
        return self._plans(config)[0]

    def __call__(self, batch: Batch) -> Batch:
        config, selection, adds_pmus = self._plans(batch.config)
        shaped = Batch(config, batch.time, batch.time_quality, selection.apply(batch.values))
        if batch.qualities is None and not (adds_pmus and batch.time_quality.any()):
            return shaped
        return with_qualities(shaped, selection.qualities(batch.pmu_qualities()))
