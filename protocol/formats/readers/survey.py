"""What a table's values show of its columns, from one pass in bounded memory. No I/O."""

from collections.abc import Iterable

import numpy as np

from protocol.formats.readers import columns as c
from protocol.formats.readers.columns import Column
from protocol.kernels import Doubles, Integers


class ColumnSurvey:
    """The size and the usual value of each column, and the table's first and last time."""

    def __init__(self, columns: list[Column], blocks: Iterable[tuple[Integers, Doubles]]) -> None:
        self.columns = list(columns)
        """With what their first values show."""
        self.is_filled = np.zeros(len(columns), bool)
        self.usual = np.full(len(columns), np.nan)
        """The median of each one's first values that are not 0."""
        self.largest = np.zeros(len(columns))
        self.wrapping = ""
        """The unit that the angles with none show by wrapping, if they do."""
        self.first, self.last = 2**63 - 1, -(2**63)
        for times, values in blocks:
            self.first, self.last = min(self.first, int(times[0])), max(self.last, int(times[-1]))
            self._add(values)

    def _add(self, values: Doubles) -> None:
        sizes = np.fmax.reduce(abs(values), axis=0)
        for i in np.flatnonzero(~np.isnan(sizes) & ~self.is_filled):
            if not self.columns[i].role:
                self.columns[i] = c.recognised(self.columns[i], values[:, i])
        for i in np.flatnonzero((sizes > 0) & np.isnan(self.usual)):
            self.usual[i] = np.quantile(values[abs(values[:, i]) > 0, i], 0.5, method="lower")
        self.is_filled |= ~np.isnan(sizes)
        self.largest = np.fmax(self.largest, sizes)
        if not self.wrapping:
            shown = (c.wrapping(values[:, i]) for i, column in enumerate(self.columns) if is_bare_angle(column))
            self.wrapping = next(filter(None, shown), "")


def is_bare_angle(column: Column) -> bool:
    return column.kind in (c.ANGLE, c.CURRENT_ANGLE) and column.unit not in ("deg", "rad")
