"""A table of phasors as signals. They keep the file's own names and units, so that a pattern can choose them."""

import numpy as np

from pdc.analyses.modes import signals as s
from pdc.analyses.modes.quantities import channels_of
from protocol.c37118.slots import SECOND
from protocol.c37118.status import DATA_ERROR
from protocol.errors import InputError
from protocol.formats.readers import columns as c
from protocol.formats.readers.columns import Column
from protocol.formats.readers.stamps import fit_grid
from protocol.formats.readers.tabular import Tabular
from protocol.kernels import Doubles
from protocol.text import listed, plural


def from_table(table: Tabular) -> s.MeasuredChannels:
    blocks, rows = [], 0
    for block in table.blocks():
        blocks.append(block)
        s.check_size(rows := rows + len(block[0]), len(table.columns))
    if rows < 2:
        raise InputError(f"{table.path} has {plural(rows, 'row')} of data")
    times, values = (np.concatenate(each) for each in zip(*blocks, strict=True))
    del blocks
    notes = list(table.notes)
    if (is_repeat := np.append(False, times[1:] <= np.maximum.accumulate(times)[:-1])).any():
        times, values, rows = times[~is_repeat], values[~is_repeat], int((~is_repeat).sum())
        notes.append("a leap second's second pass is left out")
    if table.left_out:
        notes.append(f"columns of text left out: {listed((name for name, _ in table.left_out), 5)}")
    try:
        # Only the steps between stamps matter, so within one day it makes no difference which number is the month.
        if table.has_doubtful_dates and times[0] // (86400 * SECOND) != times[-1] // (86400 * SECOND):
            raise InputError("its dates may have the day or the month first; give --dates dmy or --dates mdy")
        grid = fit_grid((times - times[0]) / SECOND, table.hints.rate)
        _mask_errors(table.columns, values)
        slots, firsts = np.unique(grid.slots, return_index=True)
        if len(slots) < rows:  # PMUs may round one instant differently.
            values, apart = values[firsts], values
            for row in np.setdiff1d(np.arange(rows), firsts):
                own = values[np.searchsorted(slots, grid.slots[row])]
                own[:] = np.where(np.isnan(own), apart[row], own)
        channels, values = channels_of(table.columns, values, table.hints.angles, notes)
    except InputError as error:
        raise type(error)(f"{table.path}: {error}") from None
    origin = table.earliest / SECOND if table.clock.is_elapsed else 0.0
    date = table.earliest if table.clock.is_dated and not table.has_doubtful_dates else None
    return s.MeasuredChannels(channels, values, slots, grid.rate, origin, date, notes)


def _mask_errors(columns: list[Column], values: Doubles) -> None:
    """A STAT word that reports an error makes its PMU's values missing."""
    groups: dict[int, list[int]] = {}
    for i, column in enumerate(columns):
        groups.setdefault(column.group, []).append(i)
    for own in groups.values():
        words = [i for i in own if columns[i].kind == c.STAT]
        owned: dict[tuple[str, ...], list[int]] = {}
        for i in own:
            if columns[i].kind != c.STAT:
                owned.setdefault(columns[i].owner if len(words) > 1 else (), []).append(i)
        for i in words:
            bad = np.nan_to_num(values[:, i]).clip(0, 0xFFFF).astype(np.int64) & DATA_ERROR != 0
            values[np.ix_(bad, owned.get(columns[i].owner if len(words) > 1 else (), []))] = np.nan
