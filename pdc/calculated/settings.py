"""The calculated channels, as the PDC's settings give them."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from pdc.calculated.calculation import Calculation
from pdc.calculated.table import KINDS
from protocol.formats.settings import Many, Settings
from protocol.text import suggestion

MAX_CALCULATIONS = 10_000


def _of_its_kind(table: object) -> object:
    if not isinstance(table, dict):
        return table
    kind = next((value for key, value in table.items() if key.strip().lower() == "kind"), None)
    if kind is None:
        raise ValueError(f"kind is required: one of {', '.join(KINDS)}")
    if (name := str(kind).strip().lower()) not in KINDS:
        raise ValueError(f"unknown kind {kind!r:.60}: {suggestion(name, list(KINDS))}")
    return KINDS[name].model_validate(table)


class CalculationSettings(Settings):
    """The keys that ask for calculated channels."""

    calculate: Annotated[
        Many[Annotated[Calculation, BeforeValidator(_of_its_kind)]], Field(max_length=MAX_CALCULATIONS)
    ] = []
