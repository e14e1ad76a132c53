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

    def __post_init__(self) -> None:
        self._found: tuple[Signals, Integers] | None = None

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
            references = [self.reference] * len(self.names) if self.reference else None
            self._found = signals, feed.columns(self.names, references) if feed else signals.find(self.names)
        values = table[:, self._found[1]]
        return wrapped(values - table[:, signals.find([self.reference])]) if self.reference else values
