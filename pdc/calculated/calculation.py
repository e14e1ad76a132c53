"""What every kind of calculation has: its settings, its judgement of its inputs, and a kernel."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, ClassVar, NamedTuple

from pydantic import AfterValidator, Field

from protocol.c37118.config import PhasorChannel
from protocol.c37118.status import DATA_ERROR
from protocol.formats.settings import Lower, Settings
from protocol.kernels import Doubles, Flags, Integers, Words, inline
from protocol.phases import Component, Verdict
from protocol.transport.fields import Ids

PHASES = (Component.A, Component.B, Component.C)
_LONGEST_NAME = 240  # CFG-3 holds 255 bytes, and a result adds a word.


def _trimmed(name: str) -> str:
    if not name.strip() or len(name.encode()) > _LONGEST_NAME:
        raise ValueError(f"should be a name of 1 to {_LONGEST_NAME} bytes")
    return name.strip()


ChannelName = Annotated[str, AfterValidator(_trimmed)]


class Unfit(Exception):
    """A calculation cannot be made on a PMU. The message says why."""


class Operand(NamedTuple):
    """A phasor that a calculation reads, and what is known of its phase."""

    channel: PhasorChannel
    verdict: Verdict

    def __str__(self) -> str:
        component = self.verdict.component
        words = {each: f"phase {each}" for each in PHASES} | {
            each: f"{each} sequence" for each in (Component.POSITIVE, Component.NEGATIVE, Component.ZERO)
        }
        return f"{self.channel.name!r} ({words.get(component, component)})"


class Results(NamedTuple):
    """The channels that a calculation adds to a PMU."""

    phasors: Sequence[PhasorChannel] = ()
    analogs: Sequence[str] = ()


class Columns(NamedTuple):
    """Where a kernel reads and writes. Each array has a row for each time that its kind is calculated."""

    pmus: Integers
    """The PMU of each operand."""
    operands: Integers
    phasors: Integers
    analogs: Integers


class Slot(NamedTuple):
    """One instant's values, as ``Values`` has them, with room for the results."""

    stat: Words
    polar: Doubles
    analogs: Doubles
    locked: Flags
    """Whether each PMU's clock can be trusted. It is filled in only for a kind that ``needs_clocks``."""


class Calculation(Settings):
    """A ``[[calculate]]``: channels to add to some PMUs. Each kind is a subclass."""

    needs_clocks: ClassVar[bool] = False

    kind: Lower[str]
    name: ChannelName
    pmus: Annotated[Ids, Field(min_length=1)] | None = None

    @property
    @abstractmethod
    def operands(self) -> Sequence[str]:
        """The PMU's own phasors that the kernel reads, in its order. Their number is fixed for a kind."""

    @property
    def references(self) -> Sequence[str]:
        """The phasors that it reads after those, each as ``PMU/CHANNEL``."""
        return ()

    @abstractmethod
    def results(self, operands: Sequence[Operand]) -> Results:
        """What it makes of the PMU's own phasors. Raises ``Unfit`` if that would be wrong."""

    @abstractmethod
    def doubt(self, operands: Sequence[Operand]) -> str:
        """What looks like a mistake, but may be meant; or nothing. The references are among the operands."""

    @staticmethod
    @abstractmethod
    def run(columns: Columns, slot: Slot) -> None:
        """The kernel. It writes every result, as NaN if it is absent."""


def check_distinct(key: str, names: Sequence[str]) -> None:
    if len({name.casefold() for name in names}) < len(names):
        raise ValueError(f"{key} names a channel twice")


def check_three_phases(operands: Sequence[Operand]) -> None:
    """Raise if what is stated of three phasors shows that they are not one of each phase."""
    if all(each.verdict.component is Component.LINE_TO_LINE for each in operands):
        return
    seen: dict[Component, Operand] = {}
    for operand in (each for each in operands if each.verdict.stated):
        if operand.verdict.component not in PHASES:
            raise Unfit(f"{operand} is not one of three phases")
        if (other := seen.setdefault(operand.verdict.component, operand)) is not operand:
            raise Unfit(f"{other} and {operand} are of the same phase")


def differ(one: Operand, other: Operand) -> bool:
    """Whether two phasors are known, or guessed, to be of different phases."""
    components = {one.verdict.component, other.verdict.component}
    return len(components) == 2 and Component.UNKNOWN not in components


@inline
def is_usable(columns: Columns, row: int, slot: Slot) -> bool:
    """Whether every operand of a row is a number, from a PMU whose STAT reports no error."""
    total, stat = 0.0, 0
    for k in range(columns.operands.shape[1]):
        total += slot.polar[0, columns.operands[row, k], 0] + slot.polar[0, columns.operands[row, k], 1]
        stat |= slot.stat[0, columns.pmus[row, k]]
    return math.isfinite(total) and not stat & DATA_ERROR
