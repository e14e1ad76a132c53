"""A span of a phasor file, read as the PDC's monitor would have seen it, in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pdc.calculated.calculation import Calculation
from pdc.charts.feeds import Feed
from pdc.charts.signals import Signals
from pdc.client.files import ArchiveFile, Bounds, check_rereadable, open_file
from pdc.devices.table import DeviceTable
from pdc.offline.fitting import Fitting
from protocol.c37118.decoder import Batch
from protocol.command.progress import progress
from protocol.errors import InputError
from protocol.formats.joining import joining
from protocol.formats.readers.base import Cut, Hints, PhasorFile
from protocol.log import log


class Playback:
    """All of a file's streams side by side, under one configuration. A PMU is absent where it has no frame."""

    def __init__(
        self, file: PhasorFile, cut: Cut, table: DeviceTable, calculations: Sequence[Calculation], stack: ExitStack
    ) -> None:
        self.path, contents = file.path, file.contents()
        self.origin = contents.first
        """The time of the file's first frame, in nanoseconds since 1970, as ``first`` and ``last`` are."""
        self.first, self.last = max(contents.first, cut.start or 0), min(contents.last, cut.end or contents.last)
        self._read: Callable[[], Iterator[Batch]] = lambda: cut.batches(file.batches())
        rates: list[int] = []
        if len(contents.configs) > 1:
            streams = stack.enter_context(joining())
            for batch in self._shown(self._read(), "Joining the streams of"):
                streams.add(batch)
            self._read, rates = streams.batches, streams.rates()
        if not (first := next(self._read(), None)):
            raise InputError(f"{file.path} has no frame" + " in that span" * bool(cut.start or cut.end))
        config = first.config
        own_names = file.archive.stations.channels.own_names if isinstance(file, ArchiveFile) else lambda pmu: {}
        self._fitting = Fitting(config, rates or [config.rate] * len(config.pmus), table, calculations, own_names)
        self.config, self.devices, self.rates = self._fitting.config, self._fitting.devices, self._fitting.rates
        """``devices`` and ``rates`` have an item for each PMU: its entry in the device table, and its own DATA_RATE."""
        if not self.config.pmus:
            raise InputError(f"the settings drop every PMU of {file.path}")
        self.problems = self._fitting.problems
        """What the settings say that does not fit the file."""

    def feed(self) -> Feed:
        """For ``Measurements.arrange``, which then takes the batches as it does live."""
        return Feed(Signals(self.config, devices=self.devices), self.rates)

    def batches(self) -> Iterator[Batch]:
        """All under ``config``, and of any length. It may be called again."""
        return map(self._fitting, self._shown(self._read(), "Analysing"))

    def _shown(self, batches: Iterator[Batch], doing: str) -> Iterator[Batch]:
        with progress(f"{doing} {self.path.name}", self.last - self.first + 1) as report:
            for batch in batches:
                yield batch
                report(int(batch.time[-1]) - self.first)


@contextmanager
def playing(
    path: Path,
    table: DeviceTable,
    calculations: Sequence[Calculation] = (),
    hints: Hints | None = None,
    start: str | None = None,
    end: str | None = None,
) -> Iterator[Playback]:
    """``start`` and ``end`` are seconds into the file, or times. What the user should know goes to the log."""
    bounds = Bounds.parse(start, end)
    check_rereadable(path)
    with ExitStack() as stack:
        with progress(f"Reading {path.name}") as report:
            file = stack.enter_context(open_file(path, hints, report, bounds.times))
            span = bounds.span(file)
        playback = Playback(file, Cut(*span), table, calculations, stack)
        for problem in playback.problems:
            log.warning("%s", problem, extra={"topic": problem})
        yield playback
        for remark in file.remarks():
            log.warning("%s", remark, extra={"topic": remark})
