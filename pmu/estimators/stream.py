"""Any estimator, run along a record that arrives in blocks of any size."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmu.estimators.base import Estimates, Estimator, Samples
from protocol.kernels import Integers

_BATCH = 2**17  # samples gathered into windows at a time, so that they stay in the cache


class Stream:
    """Holds one window of history. Reports fall on the sample numbers that are multiples of ``step``.

    ``step`` defaults to the estimator's reporting period. At an RMS up to ``floor`` the voltage counts as dead.
    """

    def __init__(self, estimator: Estimator, floor: float = 0.0, step: int | None = None) -> None:
        self.estimator = estimator
        self.floor = float(floor)
        self.step = step or estimator.setup.sample_rate // estimator.setup.rate
        self._history: Samples = np.zeros((0, 0))
        self._next: int | None = None

    def feed(self, first: int, samples: Samples) -> tuple[Integers, Estimates]:
        """The sample numbers of the reports that this block completes, and a row of estimates for each.

        ``samples`` is shaped (channels, samples), and ``first`` numbers its first sample from a UTC second.
        A block that does not follow the last one starts afresh, so no window lies across a gap.
        """
        estimator, span = self.estimator, self.estimator.span
        if first != self._next:
            estimator.reset()
            self._history = np.zeros((len(samples), 0))
        start, self._next = first - self._history.shape[1], first + samples.shape[1]
        with np.errstate(over="ignore"):  # What float32 cannot hold becomes infinite, and so invalid.
            record = np.concatenate([self._history, samples], axis=1, dtype=estimator.precision)
        self._history = record[:, max(record.shape[1] - span + 1, 0) :].copy()

        earliest = start + span - 1 - estimator.lead
        tags = np.arange(earliest + -earliest % self.step, self._next - estimator.lead, self.step)
        out = Estimates.empty(len(tags), len(record))
        if len(tags):
            views = sliding_window_view(record, span, axis=1)[:, tags[0] - earliest :: self.step]
            self._run(views.swapaxes(0, 1), tags, out)
        return tags, out

    def _run(self, views: Samples, tags: Integers, out: Estimates) -> None:
        """Without state, successive reports can go through together, as if each were a PMU at the time 0."""
        estimator, channels = self.estimator, views.shape[1]
        batch = 1 if estimator.stateful else min(max(_BATCH // (channels * estimator.length), 1), len(tags))
        windows, floors = np.zeros((batch, channels, estimator.length), estimator.precision), np.full(batch, self.floor)
        for at in range(0, len(tags), batch):
            count = min(batch, len(tags) - at)
            windows[:count, :, -estimator.span :] = views[at : at + count]
            tag = int(tags[at]) if estimator.stateful else 0
            estimator.estimate(windows[:count], tag, floors[:count], out.part(slice(at, at + count)))
        if not estimator.stateful:
            out.phasors[:] *= estimator.setup.carrier(tags)[:, None]
