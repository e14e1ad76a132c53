"""Reports from samples on the UTC grid, for any set of channels. Files and ADCs both come this way. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmu.description import COMPONENTS, DEAD_VOLTAGE
from pmu.estimators import Estimator, Stream
from pmu.estimators.base import Phasors
from pmu.waveforms.base import Channel
from pmu.waveforms.channels import sequence_names, three_phase_sets
from pmu.waveforms.resample import Even
from protocol.c37118.config import POSITIVE_SEQUENCE, PhasorChannel
from protocol.c37118.layout import Values
from protocol.c37118.status import PMU_ERROR
from protocol.kernels import Doubles, Integers, Words

_POSITIVE = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
_DEAD_CURRENT = 0.002  # of the highest seen, which may be a fault's


class Reports(NamedTuple):
    """A row per report."""

    slots: Integers
    phasors: Phasors
    frequency: Doubles
    rocof: Doubles
    stat: Words

    def values(self) -> Values:
        polar = np.stack([abs(self.phasors), np.angle(self.phasors)], axis=-1)
        none = np.zeros((len(polar), 0))
        return Values(self.stat[:, None], polar, self.frequency[:, None], self.rocof[:, None], none, none.astype("u2"))


class Estimation:
    """Each channel gets a phasor, and after those each three-phase set its positive sequence.

    Frequency is measured on ``reference``. That counts as dead well below ``rated``, or else below its highest
    level so far. ``angles`` are degrees to add to the channels' phasors.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        reference: Sequence[int],
        estimator: Estimator,
        rated: float = 0.0,
        angles: Sequence[float] = (),
    ) -> None:
        sets = three_phase_sets(channels)
        self.phasors = [
            PhasorChannel(c.name, c.quantity == "current", component=COMPONENTS.get(c.phase)) for c in channels
        ] + [
            PhasorChannel(name, channels[members[0]].quantity == "current", component=POSITIVE_SEQUENCE)
            for name, members in zip(sequence_names(channels, sets), sets, strict=True)
        ]
        self._sets = np.array(sets, int).reshape(-1, 3)
        self._reference = list(reference)
        self._order = np.array([*reference, *(n for n in range(len(channels)) if n not in reference)])
        self._places = np.argsort(self._order)
        self._turns = np.exp(1j * np.radians(angles or [0.0] * len(channels)))
        self._dead = _DEAD_CURRENT if channels[reference[0]].quantity == "current" else DEAD_VOLTAGE
        self._rated = rated
        self._stream = Stream(estimator, self._dead * rated)
        self._suspect = np.zeros(0, np.int64)  # the numbers of such samples, while a window may hold them

    def feed(self, even: Even) -> Reports:
        """A window with a missing or suspect sample, or a frequency out of range, has STAT's "PMU error"."""
        stream, estimator = self._stream, self._stream.estimator
        tags, out = stream.feed(even.first, even.samples[self._order])
        valid = out.in_range
        if len(self._suspect) or even.suspect.any():
            recent = self._suspect[(self._suspect >= even.first - estimator.span) & (self._suspect < even.first)]
            self._suspect = np.concatenate([recent, even.first + np.flatnonzero(even.suspect)])
            ends = tags + estimator.lead + 1
            valid = valid & (self._suspect.searchsorted(ends - estimator.span) == self._suspect.searchsorted(ends))
        phasors = out.phasors[:, self._places] * self._turns
        if not self._rated:
            levels = abs(phasors[valid & ~np.isnan(out.frequency)][:, self._reference])
            stream.floor = max(stream.floor, self._dead * levels.max(initial=0))
        phasors = np.concatenate([phasors, phasors[:, self._sets] @ _POSITIVE], axis=1)
        stat = np.where(valid, 0, PMU_ERROR).astype(np.uint16)
        return Reports(tags // stream.step, phasors, out.frequency, out.rocof, stat)
