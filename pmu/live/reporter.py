"""Send a measuring PMU's reports as its samples arrive, and say so in every slot for which they do not."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from pmu.live.meter import Meter, watch_for
from pmu.settings import Pmu
from pmu.simulated.reporter import LATE, MAX_BACKLOG
from pmu.sources.measured import Measured
from pmu.timequality import GOOD_ENOUGH
from pmu.waveforms.base import LEAST_CYCLE, Block, Channel
from pmu.waveforms.survey import is_fast_enough
from protocol.c37118.slots import SECOND, slot_at
from protocol.errors import InputError
from protocol.log import log
from protocol.text import describe_seconds
from protocol.transport.stream import Stream

TICK = 0.02
"""Seconds between calls of ``tick``."""
SILENCE = 0.8
"""Seconds that a report may be overdue, beyond two of the device's blocks, before it goes out without values."""
_FAR_OFF = 5.0  # seconds from the host's clock: what a PDC finds plausible


class MeterReporter:
    def __init__(self, pmu: Pmu, source: Measured, now: Callable[[], int] = time.time_ns) -> None:
        self.sent = self.late = self.empty = 0
        self.pmu, self.source = pmu, source
        self.watch = watch_for(pmu, source)
        self.stream = Stream(pmu.id, None, f"phasornet PMU {pmu.id}, {pmu.station}, estimator {pmu.estimator}")
        self._now = now
        self._rate = pmu.frames_per_second
        self._meter: Meter | None = None
        self._inputs: Sequence[Channel] = ()
        self._slot: int | None = None  # the next to send
        self._offset = 0  # nanoseconds from the host's clock to the last report from samples
        self._quiet, self._patience = 0.0, SILENCE
        self._locked: bool | None = None
        if inputs := source.expected_inputs():
            self.connect(inputs)

    def __str__(self) -> str:
        return f"PMU {self.pmu.id}"

    def connect(self, inputs: Sequence[Channel]) -> None:
        """Raises ``InputError`` if the settings do not fit the device's inputs."""
        if inputs == self._inputs:
            return
        old = self.stream.config
        try:
            self._meter, self._inputs = Meter(self.pmu, self.source, inputs, self.watch), inputs
        except InputError as error:
            self._inputs = ()
            raise InputError(f"{self}: {self.source.place}: {error}") from None
        new = self._meter.config
        if not old or replace(old.pmus[0], cfgcnt=0) != new.pmus[0]:
            count = (old.pmus[0].cfgcnt + 1) % 2**16 if old else 0
            self.stream.reconfigure(replace(new, pmus=(replace(new.pmus[0], cfgcnt=count),)))

    def feed(self, block: Block) -> None:
        if not (meter := self._meter) or not self._inputs:
            return
        if not is_fast_enough(block.rate, self.pmu.nominal):
            log.warning("%s gets %.6g samples/s, and needs %d per cycle", self, block.rate, LEAST_CYCLE)
            return
        self._patience = SILENCE + 1 / self._rate + 2 * min(len(block.times) / block.rate, 1)
        for slot, frame in meter.feed(block):
            self._quiet = 0.0
            self._offset = slot * SECOND // self._rate - self._now()
            if self._advance(meter, slot, silent=False):
                self._send(frame)
                self._comment(meter)

    def count_late(self, reports: int, waited: float) -> None:
        """These came of samples that had piled up, the oldest for ``waited`` seconds."""
        if waited > LATE and reports:
            self.late += min(reports, math.ceil((waited - LATE) * self._rate))
            log.warning(
                "%s is falling behind: a report left %.0f ms late; run fewer PMUs in this process", self, 1000 * waited
            )

    def tick(self, elapsed: float = TICK) -> None:
        """A late tick counts only for so much, so that a pause of this process is not blamed on the device."""
        self._quiet += min(elapsed, LATE)
        if self._meter and self._quiet > self._patience:
            log.warning("%s has no unbroken samples from %s, and marks its reports invalid", self, self.source.place)
            self._advance(self._meter, slot_at(self._now() + self._offset, self._rate), silent=True)

    def _advance(self, meter: Meter, slot: int, silent: bool) -> bool:
        """Fill the slots before this one. Returns whether it has yet to be sent."""
        if self._slot is not None and abs(slot - self._slot) > (MAX_BACKLOG + self._patience) * self._rate:
            log.warning("%s: its time stamps jump by %s", self, describe_seconds((slot - self._slot) / self._rate))
            self._slot = None
        self._slot = slot if self._slot is None else self._slot
        while self._slot < slot:
            self._send(meter.without_samples(self._slot, silent))
            self.empty += 1
        return self._slot == slot

    def _send(self, frame: bytes) -> None:
        self.stream.publish(frame)
        self.sent, self._slot = self.sent + 1, (self._slot or 0) + 1

    def _comment(self, meter: Meter) -> None:
        if (locked := meter.time_error <= GOOD_ENOUGH) != self._locked:
            self._locked = locked
            if locked:
                log.info("%s is synchronised, to within %.0f us", self, 1e6 * meter.time_error)
            else:
                known = f"may be off by {1000 * meter.time_error:.3g} ms" if meter.time_error < 10 else "is unverified"
                log.warning("%s is not synchronised, and says so in its reports: its time %s", self, known)
        if abs(self._offset) > _FAR_OFF * SECOND:
            log.warning(
                "%s: its samples are stamped %s from this host's UTC", self, describe_seconds(self._offset / SECOND)
            )
