"""A stretch of a stream as arrays, or as a pandas DataFrame."""

from typing import Any

import numpy as np

from pdc.client.frame import Catalogue, Measurements
from protocol.c37118.decoder import Batch
from protocol.errors import require
from protocol.formats.cells import iso_times
from protocol.text import plural, told_apart


class Window(Measurements):
    """Like a ``Frame``, with time as the first axis. Every reporting instant has a row, absent if nothing came."""

    __slots__ = ()

    def __init__(self, catalogue: Catalogue, batch: Batch) -> None:
        super().__init__(catalogue, batch, slice(None))

    @property
    def time(self) -> np.ndarray:
        """UTC, in nanoseconds."""
        return self._batch.time.view("datetime64[ns]")

    @property
    def time_quality(self) -> np.ndarray:
        return self._batch.time_quality

    def __len__(self) -> int:
        return len(self._batch.time)

    def to_pandas(self) -> Any:
        """Indexed by UTC. The columns are the station and then "frequency", "VA magnitude" and so on, as in CSV."""
        return data_frame(self._batch)

    def __repr__(self) -> str:
        start = iso_times(self._batch.time[:1])[0]
        return f"<Window of {plural(len(self), 'frame')} from {start}: {plural(len(self.ids), 'PMU')}>"


def data_frame(batch: Batch) -> Any:
    """A batch as a pandas DataFrame, with a row for each frame and a column for each station and signal.

    ``protocol.formats.joining.joined`` gives several streams one layout, and ``end_to_end`` makes one batch.
    """
    require("pandas", "pandas", "a DataFrame")
    import pandas

    window = Window(Catalogue(batch.config), batch)
    columns: dict[tuple[str, str], np.ndarray] = {}
    for station, pmu in zip(told_apart(window.stations), window.pmus, strict=True):
        own = {"stat": pmu.stat, "valid": pmu.valid, "frequency": pmu.frequency, "rocof": pmu.rocof}
        for column, name in enumerate(told_apart(pmu.phasor_names)):
            own |= {f"{name} magnitude": pmu.magnitude[:, column], f"{name} angle": pmu.angle[:, column]}
        own |= {f"{name} value": pmu.analogs[:, column] for column, name in enumerate(told_apart(pmu.analog_names))}
        own |= {f"digital {number}": words for number, words in enumerate(pmu.digitals.T, 1)}
        columns |= {(station, name): values for name, values in own.items()}
    table = pandas.DataFrame(columns, index=pandas.DatetimeIndex(window.time, tz="UTC", name="time"))
    return table.rename_axis(columns=["station", "signal"])
