"""The column names that phasornet itself writes. They say exactly what each is, so nothing is inferred. No I/O."""

import re
from urllib.parse import unquote

from protocol.formats.csv_table import FIXED
from protocol.formats.readers import columns as c
from protocol.formats.readers.columns import Column, Device, Role

_FIXED_ROLES = {role.value: role for role in (Role.FREQUENCY, Role.ROCOF, Role.STAT, Role.TIME_QUALITY, Role.STREAM)}
_FIXED_ROLES |= {"id": Role.ID, "rate": Role.RATE} | dict.fromkeys(("time", "station", "valid"), Role.NONE)


def is_long(names: list[str]) -> bool:
    return tuple(names[: len(FIXED)]) == FIXED


def is_wide(names: list[str]) -> bool:
    return [name.rpartition(":")[2] for name in names[:4]] == ["time", "id", "rate", "stat"]


def long_columns(names: list[str]) -> list[Column]:
    return without_numbers([own_column(name, unguarded(name)) for name in names])


def wide_columns(names: list[str]) -> list[Column]:
    halves = [unguarded(name).rpartition(":") for name in names]
    devices = devices_of([station for station, _, _ in halves])
    return without_numbers(
        [
            own_column(name, unquote(own))._replace(device=devices[station] if colon else None)
            for name, (station, colon, own) in zip(names, halves, strict=True)
        ]
    )


def devices_of(stations: list[str]) -> dict[str, Device]:
    """From the halves before the colon."""
    known = dict.fromkeys(stations)
    return {name: Device(unquote(unnumbered(name, known)), twin=at) for at, name in enumerate(known)}


def own_column(name: str, own: str) -> Column:
    """``own`` is the name within its PMU, such as ``VA magnitude``."""
    column, (channel, _, part) = c.named(own)._replace(name=name), own.rpartition(" ")
    if own in _FIXED_ROLES:
        is_label = _FIXED_ROLES[own] in (Role.ID, Role.RATE, Role.STREAM, Role.NONE)
        kind = c.FLAG if is_label and own != "time" else column.kind
        return column._replace(role=_FIXED_ROLES[own], kind=kind, unit="Hz" * (own == "frequency"))
    if re.fullmatch(r"digital \d+", own):
        return column._replace(role=Role.DIGITAL)
    part, channel = (part, channel) if channel else (own, "")
    if part == "value":
        kind = c.OTHER if column.kind in (c.TIME, c.INDEX, c.STAT) else column.kind
        return column._replace(role=Role.ANALOG, kind=kind, channel=channel)
    if part in ("magnitude", "angle"):
        # CSV does not say which phasors are currents.
        is_current = column.kind in (c.CURRENT, c.CURRENT_ANGLE) or bool(re.match(r"I[ABCN0-9+-]", channel))
        kind = ((c.VOLTAGE, c.ANGLE), (c.CURRENT, c.CURRENT_ANGLE))[is_current][part == "angle"]
        return column._replace(role=Role(part), kind=kind, channel=channel, unit="deg" * (part == "angle"))
    return column


def without_numbers(columns: list[Column]) -> list[Column]:
    """Give repeated channels their own names back."""
    names: dict[object, set[str]] = {}
    for column in columns:
        names.setdefault((column.device, column.role), set()).add(column.channel)
    return [each._replace(channel=unnumbered(each.channel, names[each.device, each.role])) for each in columns]


def unnumbered(name: str, others: set[str] | dict[str, None]) -> str:
    """``VA (2)`` is a second ``VA``, if there is a first."""
    found = re.fullmatch(r"(.*) \([0-9]+\)", name)
    return found[1] if found and found[1] in others else name


def unguarded(cell: str) -> str:
    """Without the mark that keeps a spreadsheet from running it."""
    return cell[1:] if re.match(r"'\s*[=+@-]", cell) else cell
