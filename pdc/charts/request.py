"""What a chart asks for."""

from dataclasses import dataclass

import numpy as np

from pdc.charts.buckets import Buckets
from pdc.charts.feeds import Feed
from pdc.charts.signals import Signal, Signals, wrapped
from protocol.kernels import Doubles, Integers, Singles


@dataclass
class ChartRequest:
    """Signals over a row of buckets: ``count`` of them from ``start``, each ``step`` nanoseconds wide."""

    names: list[Signal]
    scales: Doubles
    """What each is divided by."""
    reference: Signal | None
    start: int
    step: float
    count: int
    naming: Signals | None = None
    """The layout that the names are from. An earlier one in memory may have had others for the same channels."""

    def __post_init__(self) -> None:
        self._found: tuple[Signals, Integers, Integers] | None = None

    @property
    def wanted(self) -> list[Signal]:
        return [*self.names, self.reference] if self.reference else self.names

    @property
    def is_angle(self) -> bool:
        return any(name.quantity == "angle" for name in self.names)

    def buckets(self, signals: int) -> Buckets:
        return Buckets(self.start, self.step, self.count, signals, circular=self.is_angle)

    def values(self, signals: Signals, table: Singles, feed: Feed | None = None) -> np.ndarray:
        """With the ``feed`` that the table came from, a signal that is read from another one is absent."""
        if self._found is None or self._found[0] is not signals:
            wanted = signals.translated(self.wanted, self.naming) if feed and self.naming else self.wanted
            names, reference = wanted[: len(self.names)], wanted[len(self.names) :]
            columns = feed.columns(names, reference * len(names)) if feed else signals.find(names)
            self._found = signals, columns, signals.find(reference)
        values = table[:, self._found[1]]
        return wrapped(values - table[:, self._found[2]]) if self.reference else values
