"""One PMU on measured samples: timed blocks in, encoded reports out. No I/O."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pmu.description import TIME_BASE, describe
from pmu.estimation import Estimation
from pmu.estimators import find
from pmu.quality.tape import Tape
from pmu.quality.watch import Member, Plan, Watch
from pmu.settings import Pmu
from pmu.sources.base import CHANNELS
from pmu.sources.measured import Measured
from pmu.timequality import GOOD_ENOUGH, time_status
from pmu.waveforms.base import Block, Channel, joined
from pmu.waveforms.channels import references, three_phase_sets
from pmu.waveforms.resample import REACH, Even, Resampler
from protocol.c37118.config import StreamConfig
from protocol.c37118.encoder import Encoder
from protocol.c37118.slots import slot_stamp
from protocol.c37118.status import DATA_ERROR
from protocol.errors import InputError

MAX_CHANNELS = 256


def watch_for(pmu: Pmu, source: Measured) -> Watch | None:
    if not pmu.quality.enabled:
        return None
    member = Member(pmu.id, pmu.station, source.voltage or 0, pmu.quality)
    return Watch(Plan([member], pmu.nominal, pmu.sample_rate), pmu.frames_per_second)


class Meter:
    """``inputs`` are the device's own channels."""

    def __init__(self, pmu: Pmu, source: Measured, inputs: Sequence[Channel], watch: Watch | None = None) -> None:
        wires = source.wires(inputs)
        if len(wires) > MAX_CHANNELS:
            raise InputError(f"it has over {MAX_CHANNELS} inputs; choose among them with `channels`")
        channels = [wire.channel for wire in wires]
        reference = references(channels)[0]
        self.rate = pmu.frames_per_second
        self.time_error = math.inf
        self._step = pmu.sample_rate // self.rate
        self._columns = [wire.column for wire in wires]
        self._offsets, self._ratios = np.array([(wire.offset, wire.ratio) for wire in wires]).T[:, :, None]
        self._resampler = Resampler(pmu.sample_rate, [channel.skew for channel in channels])
        estimator = find(pmu.estimator)(pmu.nominal, self.rate, pmu.sample_rate, len(reference))
        rated = source.current if channels[reference[0]].quantity == "current" else source.voltage
        self._estimation = Estimation(channels, reference, estimator, rated or 0, [wire.angle for wire in wires])
        config = describe(pmu, self._estimation.phasors, estimator, source.voltage or 0, source.current or 0)
        self.config = StreamConfig(pmu.id, self.rate, (watch.describe(config) if watch else config,), TIME_BASE)
        self._encoder = Encoder([self.config])
        self._values = self._encoder.layout.new_values(1)
        self._sample_rate, self._lead = pmu.sample_rate, estimator.lead
        self._waiting: list[Block] = []
        self._slot: int | None = None  # of the last report
        self._unlocked_since: int | None = None
        self._watch = watch
        self._tape = Tape(CHANNELS, 4 * pmu.sample_rate if watch else 1)
        self._watched = _watched_rows(channels, reference)

    def feed(self, block: Block) -> Iterator[tuple[int, bytes]]:
        """The slot and the data frame of each report that the block completes."""
        if self._waiting and not (block.follows and block.second == self._waiting[0].second):
            yield from self._estimate()
        self._waiting.append(block)
        # Estimating costs much the same for few samples as for many, so they wait until a report can be made.
        needed = self._lead / self._sample_rate + REACH / min(block.rate, self._sample_rate)
        if block.second * self.rate + math.floor((block.times[-1] - needed) * self.rate) != self._slot:
            yield from self._estimate()

    def _estimate(self) -> Iterator[tuple[int, bytes]]:
        block, self._waiting = joined(self._waiting).of(self._columns), []
        for even in self._resampler.feed(block._replace(samples=(block.samples - self._offsets) * self._ratios)):
            self.time_error = even.time_error
            if self._watch:
                self._record(even)
            reports = self._estimation.feed(even)
            if len(reports.slots):
                measured, values = reports.values(), self._values
                for row, slot in enumerate(reports.slots.tolist()):
                    self._slot = slot
                    values.stat[0], values.polar[0] = measured.stat[row], measured.polar[row]
                    values.frequency[0], values.rocof[0] = measured.frequency[row], measured.rocof[row]
                    if self._watch:
                        _, quality = time_status(self.time_error, self.time_error <= GOOD_ENOUGH)
                        self._watch.mark(self._tape.read, slot * self._step, values, quality)
                    yield slot, self._encode(slot, self.time_error)

    def without_samples(self, slot: int, silent: bool) -> bytes:
        """A report with no values. While the device is ``silent`` there is no knowing its time either."""
        values = self._values
        values.stat[0], values.digitals[0] = DATA_ERROR, 0
        values.polar[0] = values.frequency[0] = values.rocof[0] = values.analogs[0] = math.nan
        return self._encode(slot, math.inf if silent else self.time_error)

    def _record(self, even: Even) -> None:
        rows = np.full((CHANNELS, even.samples.shape[1]), np.nan)
        rows[list(self._watched)] = even.samples[list(self._watched.values())]
        self._tape.append(even.first, rows)

    def _encode(self, slot: int, error: float) -> bytes:
        locked = error <= GOOD_ENOUGH
        since = slot if self._unlocked_since is None else min(self._unlocked_since, slot)
        self._unlocked_since = None if locked else since
        stat, quality = time_status(error, locked, (slot - since) / self.rate)
        self._values.stat[0] |= stat
        return self._encoder.encode(slot_stamp(slot, self.rate, TIME_BASE, quality), self._values)


def _watched_rows(channels: Sequence[Channel], reference: Sequence[int]) -> dict[int, int]:
    """Which channels stand for VA to IC in the watch on power quality."""
    groups = [*three_phase_sets(channels), *((n,) for n in range(len(channels)))]
    currents = next((group for group in groups if channels[group[0]].quantity == "current"), ())
    return dict(enumerate(reference)) | dict(enumerate(currents, 3))
