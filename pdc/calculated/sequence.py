"""The symmetrical components of three phases, referred to the first, and their unbalance."""

import cmath
import math
from collections.abc import Sequence
from typing import ClassVar, Self

from pydantic import model_validator

from pdc.calculated.calculation import (
    PHASES,
    Calculation,
    ChannelName,
    Columns,
    Operand,
    Results,
    Slot,
    Unfit,
    check_distinct,
    check_three_phases,
    is_usable,
)
from protocol.c37118 import config as c37
from protocol.c37118.config import PhasorChannel
from protocol.formats.settings import Many
from protocol.kernels import inline, kernel
from protocol.phases import Component

_AHEAD = cmath.rect(1, 2 * math.pi / 3)  # the operator a
_BEHIND = _AHEAD.conjugate()
_COMPONENTS = {"1": c37.POSITIVE_SEQUENCE, "2": c37.NEGATIVE_SEQUENCE, "0": c37.ZERO_SEQUENCE}


@inline
def _read(slot: Slot, column: int) -> complex:
    magnitude, angle = slot.polar[0, column, 0], slot.polar[0, column, 1]
    return complex(magnitude * math.cos(angle), magnitude * math.sin(angle))


@inline
def _write(slot: Slot, column: int, phasor: complex) -> None:
    slot.polar[0, column, 0], slot.polar[0, column, 1] = abs(phasor), math.atan2(phasor.imag, phasor.real)


@kernel
def _sequences(columns: Columns, slot: Slot) -> None:
    for row in range(len(columns.operands)):
        third = 1 / 3 if is_usable(columns, row, slot) else math.nan
        a = _read(slot, columns.operands[row, 0])
        b = _read(slot, columns.operands[row, 1])
        c = _read(slot, columns.operands[row, 2])
        positive, negative = third * (a + _AHEAD * b + _BEHIND * c), third * (a + _BEHIND * b + _AHEAD * c)
        _write(slot, columns.phasors[row, 0], positive)
        _write(slot, columns.phasors[row, 1], negative)
        _write(slot, columns.phasors[row, 2], third * (a + b + c))
        size = abs(positive)
        slot.analogs[0, columns.analogs[row, 0]] = 100 * abs(negative) / size if size > 0 else math.nan


class Sequences(Calculation):
    """The phasors "NAME1", "NAME2" and "NAME0", and the analog "NAME unbalance": negative over positive, in percent."""

    phasors: Many[ChannelName]

    run: ClassVar = staticmethod(_sequences)

    @model_validator(mode="after")
    def _has_three(self) -> Self:
        if len(self.phasors) != 3:
            raise ValueError("phasors needs three names: phases A, B and C")
        check_distinct("phasors", self.phasors)
        return self

    @property
    def operands(self) -> Sequence[str]:
        return self.phasors

    def results(self, operands: Sequence[Operand]) -> Results:
        kinds = {operand.channel.is_current: operand.channel.name for operand in operands}
        if len(kinds) > 1:
            raise Unfit(f"{kinds[False]!r} is a voltage, but {kinds[True]!r} is a current")
        check_three_phases(operands)
        phasors = [
            PhasorChannel(self.name + digit, True in kinds, component=component, modifications=c37.PSEUDO_PHASOR)
            for digit, component in _COMPONENTS.items()
        ]
        return Results(phasors, [f"{self.name} unbalance"])

    def doubt(self, operands: Sequence[Operand]) -> str:
        for operand, phase in zip(operands, PHASES, strict=True):
            if operand.verdict.component not in (phase, Component.UNKNOWN, Component.LINE_TO_LINE):
                return f"{operand} is in the place of phase {phase}"
        return ""
