"""Formulas bound to the columns of one layout, and run in each slot. No I/O."""

from collections.abc import Hashable, Sequence
from itertools import accumulate, groupby
from operator import attrgetter

import numpy as np

from pdc.calculated.binding import Formula
from pdc.calculated.calculation import Columns, Slot
from pdc.calculated.clocks import judge_clocks
from pdc.calculated.table import KINDS
from protocol.batches.selection import Keys
from protocol.c37118.layout import Values
from protocol.kernels import Doubles, Integers, kernel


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
    ``keys`` names those that it returns. They are in the ``wanted`` order where that has them all, so that an output
    of every channel need not sort them again.
    """

    def __init__(self, formulas: Sequence[Formula], present: Keys, sizes: Sequence[int], wanted: Keys) -> None:
        formulas, keys = possible(formulas, present)
        self._adds_phasors = len(keys.phasors) > len(present.phasors)
        self.keys = keys._replace(
            phasors=_in_order(keys.phasors, wanted.phasors) if self._adds_phasors else keys.phasors,
            analogs=_in_order(keys.analogs, wanted.analogs),
        )
        pmus, phasors, analogs = ({key: at for at, key in enumerate(keys)} for keys in self.keys[:3])
        self._calls = [
            (kind.run, _columns(list(group), pmus, phasors, analogs))
            for kind, group in groupby(formulas, attrgetter("kind"))
        ]
        self._own_phasors = np.array([phasors[key] for key in present.phasors], np.int64)
        self._own_analogs = np.array([analogs[key] for key in present.analogs], np.int64)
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
            _spread(polar[0], self._own_phasors, self._polar[0])
            polar = self._polar
        self._analogs[0][self._own_analogs] = values.analogs[0]
        if self._needs_clocks:
            self._qualities[:] = qualities
            judge_clocks(values.stat, self._qualities, self._firsts, self._locked)
        slot = Slot(values.stat, polar, self._analogs, self._locked)
        for run, columns in self._calls:
            run(columns, slot)
        return values._replace(polar=polar, analogs=self._analogs)


def _in_order(keys: list[Hashable], wanted: list[Hashable]) -> list[Hashable]:
    return wanted if len(wanted) == len(keys) and set(wanted) == set(keys) else keys


@kernel
def _spread(polar: Doubles, columns: Integers, wider: Doubles) -> None:
    for at, column in enumerate(columns):
        wider[column, 0], wider[column, 1] = polar[at, 0], polar[at, 1]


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
    _spread(slot.polar[0], np.zeros(0, np.int64), slot.polar[0])
    for kind in KINDS.values():
        kind.run(Columns(none, none, none, none), slot)
