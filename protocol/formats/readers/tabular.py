"""A file whose values stand in columns, and whose PMUs must be found among them."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

from protocol.c37118.decoder import Batch
from protocol.errors import InputError
from protocol.formats.readers.base import Contents, PhasorFile
from protocol.formats.readers.clock import Clock
from protocol.formats.readers.columns import Column
from protocol.formats.readers.streams import Streams
from protocol.formats.readers.survey import ColumnSurvey
from protocol.kernels import Doubles, Integers

BLOCK_VALUES = 2**19


class Tabular(PhasorFile):
    """A subclass gives the columns and their values. This makes PMUs, streams and batches of them."""

    columns: list[Column]
    clock: Clock
    earliest: int
    """The first stamp, as the file has it."""
    states_pmus = False
    """Whether its format says which PMU and channel each column is."""
    has_doubtful_dates = False
    """Whether they may have the day or the month first. They were then read with the day first."""
    station = ""
    """The name for a PMU whose columns give none."""
    nominal: int | None = None
    left_out: tuple[tuple[str, str], ...] = ()

    @abstractmethod
    def blocks(self) -> Iterator[tuple[Integers, Doubles]]:
        """Times, with a row of ``columns`` for each. NaN is absent.

        They only rise, but for a leap second's second pass, which begins a block.
        """

    def contents(self) -> Contents:
        contents = self._streams.contents
        return contents._replace(left_out=self.left_out + contents.left_out)

    def batches(self) -> Iterator[Batch]:
        return self._streams.batches(self.blocks())

    def has_mixed_rates(self) -> bool:
        try:
            rates = {config.rate for config in self.contents().configs}
        except InputError:
            return False
        return len(rates) > 1 and all(rates)

    @cached_property
    def _streams(self) -> Streams:
        try:
            if self.has_doubtful_dates:
                raise InputError("its dates may have the day or the month first; give --dates dmy or --dates mdy")
            survey = ColumnSurvey(self.columns, self.blocks())
            streams = Streams(survey, self.blocks, self.hints, self.station, self.nominal, self.note)
        except InputError as error:
            raise InputError(f"{self.path}: {str(error).removeprefix(f'{self.path}: ')}") from None
        if streams.contents.first < 10**17:
            self.note("it has no dates, so its frames are stamped from 1970")
        return streams
