"""Which columns of a long table say whose each row is. It shows by its repeated times, not by its header. No I/O."""

import re

import numpy as np

from protocol.formats.readers import columns as c
from protocol.formats.readers.columns import Column
from protocol.kernels import Doubles, Integers

WHO = ("station", "pmu", "id", "idcode", "pmu id", "termid", "device", "stream")
"""Names of columns that name a PMU, the most telling first."""
_PART_OF_TIME = re.compile(r"frac|timecode|count|seq|sub ?sec|milli|micro|nano", re.IGNORECASE)


def plain(column: Column) -> str:
    return column.name.lower().replace("_", " ")


def repeats(times: Integers, values: Doubles, keys: list[int]) -> int:
    """How many rows have the time and the keys of an earlier one."""
    instants = np.unique(times, return_inverse=True)[1]
    return len(times) - len(np.unique(np.column_stack([instants, np.nan_to_num(values[:, keys])]), axis=0))


def find_keys(columns: list[Column], worded: list[int], times: Integers, values: Doubles) -> list[int]:
    """From rows that repeat their times. ``worded`` are the columns of text, whose values are codes."""
    who = [i for word in WHO for i, column in enumerate(columns) if plain(column) == word]
    most = int(np.unique(times, return_counts=True)[1].max())

    def recurs(i: int) -> bool:
        """A key has about as many values as an instant has rows. A measurement or a row's number has far more."""
        return len(np.unique(values[:, i])) <= 2 * most

    def may_be_key(i: int) -> bool:
        column = columns[i]
        if column.role or _PART_OF_TIME.search(column.name):
            return i in who
        return i in worded or (column.kind in (c.OTHER, c.FLAG) and not (values[:, i] % 1).any())

    # One PMU may come in several streams, so the stream is a key only if nothing else will do.
    keys = [i for i in who if plain(columns[i]) != "stream" and len(np.unique(values[:, i])) < len(times)]
    others = [i for i in range(len(columns)) if i not in keys and may_be_key(i) and recurs(i)][:20]
    tried, left = list(keys), repeats(times, values, keys)
    before = left
    while left and others:
        # Among equals, a column that names a PMU or has words goes before one of numbers, which may be the values.
        count, _, _, best = min((repeats(times, values, [*tried, i]), i not in who, i not in worded, i) for i in others)
        if left - count < 0.05 * len(times):
            break
        tried, left = [*tried, best], count
        others.remove(best)
    has_values = any(i not in tried and i not in worded and column.kind != c.TIME for i, column in enumerate(columns))
    added = sorted(tried[len(keys) :]) if left <= 0.1 * before and has_values else []
    return keys + added


def lone_keys(columns: list[Column], worded: list[int]) -> list[int]:
    """For a table that repeats no time. It may still name its one PMU, or be signals whose stamps never meet."""
    who = [i for word in WHO[:-1] for i, column in enumerate(columns) if plain(column) == word]
    values = [column for i, column in enumerate(columns) if i not in worded and column.kind not in (c.TIME, c.INDEX)]
    tags = [i for i in worded if i not in who and columns[i].kind != c.STAT]
    return who + tags[:1] if len(values) == 1 and is_value(values[0]) else who


def is_value(column: Column) -> bool:
    """Whether its name says nothing of what is measured, which a tag then must."""
    return bool(re.match(r"(?i)(val(ue|or|eur)?|wert|reading|data|measurement|column \d+)\b", column.name))


def are_interleaved(times: Integers, values: Doubles) -> bool:
    """Whether a value jumps across its range from row to row, and yet is near that of the row one stamp before."""
    lag = int(np.median(np.unique(times, return_counts=True)[1]))
    if lag < 2 or len(times) < 4 * lag:
        return False
    values = np.nan_to_num(values)
    near, next_row = (np.median(abs(values[step:] - values[:-step]), axis=0) for step in (lag, 1))
    return bool(((next_row > 5 * near) & (next_row > 0.3 * np.ptp(values, axis=0))).any())
