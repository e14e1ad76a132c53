"""Formulas bound to the columns of one layout, and run in each slot. No I/O."""

from collections.abc import Hashable, Sequence
from itertools import accumulate, groupby
from operator import attrgetter

import numpy as np

from pdc.batches.selection import Keys
from pdc.calculated.binding import Formula
from pdc.calculated.calculation import Columns, Slot
from pdc.calculated.clocks import judge_clocks
from pdc.calculated.table import KINDS
from protocol.c37118.layout import Values
from protocol.kernels import Integers


def possible(formulas: Sequence[Formula], present: Keys) -> tuple[list[Formula], Keys]:
    """The formulas whose operands are there, and the columns with their results added at the end."""
    kept, phasors = [], set(present.phasors) if formulas else set()
    for formula in formulas:
        if all(place.phasor in phasors for place in formula.operands):
            phasors.update(formula.phasors)
            kept.append(formula)
    return kept, present._replace(
        phasors=[*present.phasors, *(key for formula in kept for key in formula.phasors)],
        analogs=[*present.analogs, *(key for formula in kept for key in formula.analogs)],
    )


class Calculator:
    """Adds the calculated columns to a slot's values, with one kernel call for each kind.

    ``present`` names the columns that it is given, and ``sizes`` says how many of their PMUs each stream has.
    """

    def __init__(self, formulas: Sequence[Formula], present: Keys, sizes: Sequence[int]) -> None:
        formulas, self.keys = possible(formulas, present)
        pmus, phasors, analogs = ({key: at for at, key in enumerate(keys)} for keys in self.keys[:3])
        self._calls = [
            (kind.run, _columns(list(group), pmus, phasors, analogs))
            for kind, group in groupby(formulas, attrgetter("kind"))
        ]
        self._adds_phasors = len(self.keys.phasors) > len(present.phasors)
        self._needs_clocks = any(formula.kind.needs_clocks for formula in formulas)
        self._polar = np.zeros((1, len(self.keys.phasors), 2))
        self._analogs = np.zeros((1, len(self.keys.analogs)))
        self._firsts = np.array([0, *accumulate(sizes)], np.int64)
        self._qualities = np.zeros(len(present.pmus), np.int64)
        self._locked = np.zeros(len(present.pmus), np.bool_)

    def apply(self, values: Values, qualities: Integers | int) -> Values:
        """``qualities`` is each PMU's time quality, or the one that all have. The result lasts until the next call."""
        polar = values.polar
        if self._adds_phasors:
            self._polar[:, : polar.shape[1]] = polar
            polar = self._polar
        self._analogs[:, : values.analogs.shape[1]] = values.analogs
        if self._needs_clocks:
            self._qualities[:] = qualities
            judge_clocks(values.stat, self._qualities, self._firsts, self._locked)
        slot = Slot(values.stat, polar, self._analogs, self._locked)
        for run, columns in self._calls:
            run(columns, slot)
        return values._replace(polar=polar, analogs=self._analogs)


def _columns(
    formulas: list[Formula], pmus: dict[Hashable, int], phasors: dict[Hashable, int], analogs: dict[Hashable, int]
) -> Columns:
    return Columns(
        np.array([[pmus[place.pmu] for place in each.operands] for each in formulas], np.int64),
        np.array([[phasors[place.phasor] for place in each.operands] for each in formulas], np.int64),
        np.array([[phasors[key] for key in each.phasors] for each in formulas], np.int64),
        np.array([[analogs[key] for key in each.analogs] for each in formulas], np.int64),
    )


def warm_calculations() -> None:
    """Compile or load every kernel, so that a reload that adds a calculation holds up no slot."""
    none = np.zeros((0, 0), np.int64)
    slot = Slot(np.zeros((1, 0), np.uint16), np.zeros((1, 0, 2)), np.zeros((1, 0)), np.zeros(0, np.bool_))
    judge_clocks(slot.stat, np.zeros(0, np.int64), np.zeros(1, np.int64), slot.locked)
    for kind in KINDS.values():
        kind.run(Columns(none, none, none, none), slot)
