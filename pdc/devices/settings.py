"""The device table, as the PDC's settings give it."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from pdc.devices.entries import PmuEntry
from pdc.devices.table import DeviceTable
from protocol.errors import InputError
from protocol.formats.settings import File, Many, Settings, load

Entries = Annotated[Many[PmuEntry], Field(max_length=65536)]


class _DeviceFile(Settings):
    pmu: Entries


class DeviceSettings(Settings):
    """The keys that describe devices: ``[[pmu]]`` tables, and a CSV or TOML file of more."""

    pmu: Entries = []
    devices: File | None = None

    @model_validator(mode="after")
    def _read_the_table(self) -> Self:
        self.device_table  # noqa: B018, a mistake must show now, before anything has changed
        return self

    @cached_property
    def device_table(self) -> DeviceTable:
        placed = [(f"pmu[{number}]", entry) for number, entry in enumerate(self.pmu, 1)]
        places: dict[int, str] = {}
        entries: dict[int, PmuEntry] = {}
        for place, entry in placed + (_read(self.devices) if self.devices else []):
            if entry.id in entries:
                raise InputError(f"{place}: PMU {entry.id} has an entry already, at {places[entry.id]}")
            places[entry.id], entries[entry.id] = place, entry
        return DeviceTable(entries)


def _read(path: Path) -> list[tuple[str, PmuEntry]]:
    """Each entry, after its place in the file."""
    if path.suffix.lower() == ".toml":
        return [(f"{path}: pmu[{number}]", entry) for number, entry in enumerate(load(_DeviceFile, path, {}).pmu, 1)]
    from pdc.devices.rows import read_rows

    return read_rows(path)
