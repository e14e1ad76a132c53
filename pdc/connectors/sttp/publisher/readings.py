"""Batches as STTP's values and flags, and a subscriber's share of them. No I/O, and no Python for each PMU."""

from typing import NamedTuple

import numpy as np

from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.status import BY_ARRIVAL, CLOCK_ADRIFT, CLOCK_CODE
from protocol.formats.cells import absent_pmus, degrees
from protocol.formats.pieces import QUANTITIES, Series
from protocol.kernels import Flags, Integers, Singles
from protocol.sttp.flags import BAD_DATA, BAD_TIME, StateFlags, flag_signal_of_stat, flags_of_stat
from protocol.sttp.measurements import Measurements, to_ticks

_ANGLE = QUANTITIES.index("angle_rad")


class Readings(NamedTuple):
    """A row for each instant, and a column for each signal, as ``channels_of`` lists them for one PMU after another."""

    ticks: Integers
    values: Singles
    flags: StateFlags


class Converter:
    """Makes readings of the batches of one configuration."""

    def __init__(self, config: StreamConfig) -> None:
        self._series = series = Series(config)
        owners = np.concatenate([np.arange(len(config.pmus)), series.owners])
        self._order = np.argsort(owners, kind="stable")  # Each PMU's status word comes before its series.
        self._owners = owners[self._order]

    def readings(self, batch: Batch) -> Readings:
        stat = batch.values.stat
        series, angles = self._series.table(batch, np.float64).series, self._series.rows[_ANGLE]
        with np.errstate(over="ignore", invalid="ignore"):
            series[angles] = degrees(series[angles])
            values = np.concatenate([flag_signal_of_stat(stat), series.T], axis=1, dtype=np.float32)
        values = values.take(self._order, axis=1)
        # Some devices admit a lost lock only in the time quality, for which STTP has no other place.
        is_mistimed = (batch.pmu_qualities() & CLOCK_CODE >= CLOCK_ADRIFT) | (stat & BY_ARRIVAL != 0)
        flags = (flags_of_stat(stat) | is_mistimed * np.uint32(BAD_TIME)).take(self._owners, axis=1)
        flags[~np.isfinite(values)] |= BAD_DATA
        return Readings(to_ticks(batch.time), values, flags)

    def present(self, batch: Batch) -> Flags:
        """For each reading, whether its PMU sent a frame."""
        return ~absent_pmus(batch.values.stat, batch.values.frequency).take(self._owners, axis=1)


class Share(NamedTuple):
    """Some columns of the readings, and the index that a subscriber knows each by."""

    columns: Integers
    indexes: np.ndarray

    @classmethod
    def of(cls, pairs: list[tuple[int, int]]) -> "Share":
        columns, indexes = np.array(pairs, np.int64).reshape(-1, 2).T
        return cls(columns.copy(), indexes.astype(np.int32))


class MeasurementPicker:
    """Takes one subscriber's measurements from the readings.

    With an ``interval``, in ticks, each signal is sent once in each interval: at its first instant there. The intervals
    are counted from the epoch, so that all signals are thinned to the same instants.
    """

    def __init__(self, signals: int, interval: int, drops_nan: bool) -> None:
        self._interval = interval
        self._drops_nan = drops_nan
        self._latest = np.zeros(signals, np.int64)  # for each signal, the last interval in which it was sent

    def pick(self, readings: Readings, share: Share, present: Flags | None = None) -> Measurements:
        """``present`` says which of the readings may be sent at all."""
        values, flags = readings.values.take(share.columns, axis=1), readings.flags.take(share.columns, axis=1)
        indexes, ticks = np.tile(share.indexes, len(values)), readings.ticks.repeat(len(share.indexes))
        measurements = Measurements(indexes, ticks, flags.ravel(), values.ravel())
        if present is None and not (self._interval or self._drops_nan):
            return measurements
        kept = np.ones(values.shape, bool) if present is None else present.take(share.columns, axis=1)
        if self._drops_nan:
            kept &= ~np.isnan(values)
        if self._interval:
            intervals = (readings.ticks // self._interval)[:, None]
            # Time can go back, and a signal must not then stay silent until it has caught up.
            latest = self._latest[share.indexes]
            latest[latest > intervals[0]] = 0
            sent = np.maximum.accumulate(np.vstack([latest, kept * intervals]))
            kept &= sent[1:] > sent[:-1]
            self._latest[share.indexes] = sent[-1]
        return measurements.rows(kept.ravel())
