"""What a chart asks for."""

from dataclasses import dataclass

import numpy as np

from pdc.monitor.buckets import Buckets
from pdc.monitor.signals import Signal, Signals, wrapped
from protocol.kernels import Doubles, Integers, Singles


@dataclass
class Question:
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

    def values(self, signals: Signals, table: Singles) -> np.ndarray:
        if self._found is None or self._found[0] is not signals:
            self._found = signals, signals.find(self.names)
        values = table[:, self._found[1]]
        return wrapped(values - table[:, signals.find([self.reference])]) if self.reference else values
