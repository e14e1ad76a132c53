"""The angle of a phasor against a reference, which may be in any PMU."""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar

from pydantic import BeforeValidator

from pdc.calculated.calculation import Calculation, ChannelName, Columns, Operand, Results, Slot, differ, is_usable
from protocol.c37118.blocks import wrapped
from protocol.kernels import kernel
from protocol.phases import Component


@kernel
def _angles(columns: Columns, slot: Slot) -> None:
    for row in range(len(columns.operands)):
        own, reference = columns.operands[row, 0], columns.operands[row, 1]
        product = slot.polar[0, own, 0] * slot.polar[0, reference, 0]
        locked = slot.locked[columns.pmus[row, 0]] and slot.locked[columns.pmus[row, 1]]
        difference = math.nan
        if locked and product != 0 and is_usable(columns, row, slot):  # A phasor of zero has no angle.
            turn = math.pi if product < 0 else 0.0  # A negative magnitude points the other way.
            difference = math.degrees(wrapped(slot.polar[0, own, 1] - slot.polar[0, reference, 1] + turn))
        slot.analogs[0, columns.analogs[row, 0]] = difference


def _with_its_pmu(reference: object) -> object:
    pmu, _, channel = str(reference).partition("/")
    if not (pmu.strip() and channel.strip()):
        raise ValueError(
            f'should be a PMU\'s id or station and one of its channels, as in "1/VA", not {reference!r:.60}'
        )
    return reference


class Angle(Calculation):
    """The analog "NAME": the degrees, within 180, by which ``channel`` leads ``reference``."""

    channel: ChannelName
    reference: Annotated[ChannelName, BeforeValidator(_with_its_pmu)]

    needs_clocks: ClassVar[bool] = True
    run: ClassVar = staticmethod(_angles)

    @property
    def operands(self) -> Sequence[str]:
        return [self.channel]

    @property
    def references(self) -> Sequence[str]:
        return [self.reference]

    def results(self, operands: Sequence[Operand]) -> Results:
        return Results(analogs=[self.name])

    def doubt(self, operands: Sequence[Operand]) -> str:
        own, reference = operands
        in_step = {own.verdict.component, reference.verdict.component} == {Component.A, Component.POSITIVE}
        return f"{own} is compared with {reference}" if differ(own, reference) and not in_step else ""
