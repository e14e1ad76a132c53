"""One estimator run along a recording, in bounded memory."""

import math
from collections.abc import Iterator

import numpy as np

from pmu.description import TIME_BASE
from pmu.estimation import Estimation
from pmu.estimators import Estimator, Method, find
from pmu.timequality import GOOD_ENOUGH, time_status
from pmu.waveforms.selection import Selection
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.errors import InputError
from protocol.text import describe_seconds, plural

MAX_RATE = 4800
"""Reports per second."""
_MOST_CYCLE = 256  # Faster records are filtered down to this many samples per cycle, which loses no harmonic to 80.
_MOST_GRID = 2048  # samples per cycle that it may take to have one at each report. A filter's design is cubic in it.
_BATCH_VALUES = 2**16
_GENERAL = ("P", "dft-two", "dft", "dft-half")


class EstimationJob:
    """``rate`` and ``config`` are final once the first batch has come."""

    def __init__(self, selection: Selection, estimator: str | None, rate: int | None) -> None:
        if rate is not None and not 1 <= rate <= MAX_RATE:
            raise InputError(f"the rate should be from 1 to {MAX_RATE:,} reports/s, not {rate}")
        if rate and math.lcm(2 * selection.nominal, rate) > _MOST_GRID * selection.nominal:
            raise InputError(f"{rate} reports/s fit no practical grid of samples; try {round(rate, -1)}")
        self.selection = selection
        self.method = find(estimator or "P")
        self._chosen_rate = rate
        self._configure(rate or selection.nominal)

    def _configure(self, rate: int) -> None:
        selection, estimator = self.selection, self._build(self.method, rate)
        self.rate, self._sample_rate, self._span = rate, estimator.setup.sample_rate, estimator.span
        level = float(selection.levels[list(selection.reference)].max())
        self._estimation = Estimation(selection.channels, selection.reference, estimator, level)
        pmu = PmuConfig(1, selection.recording.station, selection.nominal, phasors=tuple(self._estimation.phasors))
        self.config = StreamConfig(1, rate, (pmu,), TIME_BASE)

    def _build(self, method: Method, rate: int) -> Estimator:
        """A little under the file's own rate will do, so that 2,401 samples/s are estimated at 2,400."""
        nominal = self.selection.nominal
        sample_rate = method.sample_rate(nominal, rate, min(0.99 * self.selection.rate, _MOST_CYCLE * nominal))
        return method(nominal, rate, sample_rate, len(self.selection.reference))

    def batches(self) -> Iterator[Batch]:
        """There is no report where a window would lie across a gap. None at all is an error that says why."""
        recording, count, stretches = self.selection.recording, 0, 0
        longest, begin, end = (0, 0), 0, None
        # At a high rate, a block of samples would give more reports than should be held as text.
        size = max(_BATCH_VALUES // len(self.selection.channels), 1) * (self._sample_rate // self.rate)
        for even in self.selection.on_grid(self._sample_rate):
            if even.first != end:
                begin, stretches = even.first, stretches + 1
            end = even.first + even.samples.shape[1]
            longest = max(longest, (end - begin, begin))
            stat, quality = time_status(even.time_error, even.time_error <= GOOD_ENOUGH)
            for at in range(0, even.samples.shape[1], size):
                part = even._replace(
                    first=even.first + at, samples=even.samples[:, at : at + size], suspect=even.suspect[at : at + size]
                )
                reports = self._estimation.feed(part)
                if len(reports.slots):
                    count += len(reports.slots)
                    seconds, rest = np.divmod(reports.slots, self.rate)
                    times = seconds * SECOND + (2 * rest * SECOND + self.rate) // (2 * self.rate)
                    values = reports._replace(stat=reports.stat | np.uint16(stat)).values()
                    yield Batch(self.config, times, np.full(len(times), quality, np.uint8), values)
        if not count:
            yield from self._when_too_short(longest[1] / self._sample_rate % 1, longest[0], stretches)
        elif stretches > 1:
            recording.note(f"it has {plural(stretches - 1, 'gap')}, and no phasor is estimated across a gap")

    def _when_too_short(self, start: float, length: int, stretches: int) -> Iterator[Batch]:
        """If only the reporting instants are too far apart, and the user chose no rate, report more often."""
        recording, nominal, seconds = self.selection.recording, self.selection.nominal, length / self._sample_rate
        rates = [nominal * times for times in (1, 2, 4, 8, 16)]

        def rate_that_fits(method: Method) -> int | None:
            for rate in [self.rate, *(rate for rate in rates if rate > self.rate)]:
                estimator = self._build(method, rate)
                period = 1 / estimator.setup.sample_rate
                tag = math.ceil((start + (estimator.span - 1 - estimator.lead) * period) * rate - 1e-4) / rate
                if tag + estimator.lead * period <= start + seconds - 0.999 / self._sample_rate:
                    return rate
            return None

        if (rate := rate_that_fits(self.method)) and rate > self.rate and not self._chosen_rate:
            recording.note(f"it is too short for {self.rate} reports/s, so there are {rate}")
            self._configure(rate)
            yield from self.batches()
            return
        what = f"the longest of its {stretches:,} unbroken parts" if stretches > 1 else "it"
        cause = f"estimator {self.method.name} needs {describe_seconds(self._span / self._sample_rate)}"
        if length >= self._span:
            cause += " around a reporting instant"
        advice = f"Even the shortest, {_GENERAL[-1]}, needs more"
        for method in map(find, _GENERAL):
            if rate := rate_that_fits(method):
                needs_rate = self._chosen_rate and rate != self.rate
                advice = f"Try --estimator {method.name}" + (f" --rate {rate}" if needs_rate else "")
                break
        recording.tell()
        raise InputError(
            f"{recording.path} is too short: {what} lasts {describe_seconds(seconds)}, and {cause}. {advice}"
        )
