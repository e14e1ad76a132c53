"""What a chart asks for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdc.charts.bases import Floors, Scale
from pdc.charts.buckets import Band, Buckets, wrapped
from pdc.charts.feeds import Feed
from pdc.charts.signals import Signal, Signals
from protocol.kernels import Integers, Singles


@dataclass
class ChartRequest:
    """Signals over a row of buckets: ``count`` of them from ``start``, each ``step`` nanoseconds wide."""

    names: list[Signal]
    """Either all are angles, or none."""
    reference: Signal | None
    start: int
    step: float
    count: int
    naming: Signals
    """The layout that the names are from. An earlier one in memory may have had others for the same channels."""
    scale: Scale | None = None
    """What each is divided by."""
    floors: Floors | None = None
    """Those of the ``phasors``."""

    def __post_init__(self) -> None:
        self._found: tuple[Signals, Integers] | None = None

    @cached_property
    def is_angle(self) -> bool:
        return any(name.quantity == "angle" for name in self.names)

    @cached_property
    def phasors(self) -> list[Signal]:
        """The magnitude of each angle, and then the reference's."""
        angles = [*self.names, *filter(None, [self.reference])] if self.is_angle else []
        return [name._replace(quantity="magnitude") for name in angles]

    @cached_property
    def wanted(self) -> list[Signal]:
        """All that must be read."""
        return [*(name._replace(quantity="angle") for name in self.phasors), *self.phasors] or self.names

    def buckets(self) -> Buckets:
        return Buckets(self.start, self.step, self.count, len(self.names), circular=self.is_angle)

    def band(self) -> Band:
        return Band(self.start, self.step, self.count, of_angles=self.is_angle)

    def values(self, signals: Signals, time: Integers, table: Singles, feed: Feed | None = None) -> np.ndarray:
        """With the ``feed`` that the table came from, a signal that is read from another one is absent."""
        if self._found is None or self._found[0] is not signals:
            wanted = signals.translated(self.wanted, self.naming) if feed else self.wanted
            columns, count = signals.find(wanted), len(self.names)
            if feed:
                columns[:count] = feed.columns(wanted[:count], [wanted[count]] * count if self.reference else None)
            self._found = signals, columns
        return self.shown(time, table[:, self._found[1]])

    def shown(self, time: Integers, wanted: np.ndarray) -> np.ndarray:
        """A column for each of the names, from one for each of the ``wanted``."""
        if not self.is_angle:
            return wanted / self.scale(time).astype(np.float32) if self.scale else wanted
        angles, magnitudes = np.split(wanted, 2, axis=1)
        if self.floors:
            angles = np.where(abs(magnitudes) > self.floors(time), angles, np.float32(np.nan))
        return wrapped(angles[:, :-1] - angles[:, -1:]) if self.reference else angles
