"""Addresses, IDCODEs and names as fields of a settings file."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from pydantic import Field, PlainValidator, ValidationInfo

from protocol.c37118.frames import MAX_IDCODE
from protocol.transport.address import Address, parse_output, parse_source


def _validator(parse: Callable[[str, Path], Address]) -> PlainValidator:
    def validate(value: object, info: ValidationInfo) -> Address:
        if isinstance(value, Address):
            return value
        if not isinstance(value, str):
            raise ValueError(f"should be an address in quotes, not {value!r:.60}")
        return parse(value, (info.context or {}).get("folder", Path()))

    return PlainValidator(validate)


Idcode = Annotated[int, Field(ge=1, le=MAX_IDCODE)]
Name = Annotated[str, Field(max_length=255)]
SourceUrl = Annotated[Address, _validator(parse_source)]
OutputUrl = Annotated[Address, _validator(parse_output)]
