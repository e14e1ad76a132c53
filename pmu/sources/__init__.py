"""Sources of samples, and the table that names their kinds. A kind's module is imported when it is used."""

from importlib import import_module
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo

from pmu.sources.base import SourceSettings
from protocol.text import suggestion

KINDS = {
    "signal": "signal.Signal",
    "grid": "grid.Grid",
    "iio": "iio.Iio",
    "sound": "sound.Sound",
    "raw": "raw.Raw",
    "openpmu": "openpmu.OpenPmu",
    "sv": "process_bus.ProcessBus",
    "recording": "playback.Playback",
}
"""Each is a ``SourceSettings`` class in this package."""


def kind_in(table: Any) -> str | None:
    """The kind that a table from the settings file states."""
    items = table.items() if isinstance(table, dict) else ()
    return next((str(value).strip().lower() for key, value in items if key.strip().lower() == "kind"), None)


def _validate(table: Any, info: ValidationInfo) -> SourceSettings:
    if isinstance(table, SourceSettings):
        return table
    kind = kind_in(table) or "signal"
    if kind not in KINDS:
        raise ValueError(f"there is no kind {kind!r:.60}: {suggestion(kind, list(KINDS))}")
    module, name = KINDS[kind].split(".")
    model: type[SourceSettings] = getattr(import_module(f"{__name__}.{module}"), name)
    return model.model_validate(table, context=info.context)


Source = Annotated[SourceSettings, PlainValidator(_validate)]
