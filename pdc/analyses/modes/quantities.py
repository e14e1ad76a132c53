"""Turn a table's columns into channels: angles in degrees, dropouts as missing, and power from the phasors."""

import numpy as np

from pdc.analyses.modes import columns as c
from pdc.analyses.modes import signals as s
from pdc.analyses.modes.columns import Column
from pdc.devices.phases import Component, guess
from protocol.errors import InputError
from protocol.kernels import Doubles

_PHASOR_PARTS = (s.VOLTAGE, s.ANGLE, s.CURRENT, s.CURRENT_ANGLE)
_TO_BASE = {"kV": 1e3, "kA": 1e3}


def channels_of(
    columns: list[Column], values: Doubles, angles: str | None, notes: list[str]
) -> tuple[list[s.Channel], Doubles]:
    """``values`` is changed in place."""
    values[~(abs(values) < s.LARGEST)] = np.nan
    measured = [i for i, column in enumerate(columns) if column.kind not in (c.TIME, c.INDEX, c.STAT)]
    kept = [i for i in measured if not np.isnan(values[:, i]).all()]
    if not kept:
        raise InputError("it has no signal beside the time")
    values = values[:, kept]
    columns = [_recognised(columns[i], own) for i, own in zip(kept, values.T, strict=True)]
    for column, own in zip(columns, values.T, strict=True):
        if column.kind == s.FREQUENCY and c.is_mains_frequency(own):
            own[own == 0] = np.nan
    sets = _phasor_sets(columns)
    for parts in sets.values():
        if s.VOLTAGE in parts:
            values[np.ix_(values[:, parts[s.VOLTAGE]] == 0, list(parts.values()))] = np.nan
    pairs = {key: parts for key, parts in sets.items() if len(parts) == len(_PHASOR_PARTS)}
    _to_degrees(columns, values, angles, bool(pairs), notes)

    channels, powers = [s.Channel(*column[:3]) for column in columns], []
    for (owner, phase), parts in pairs.items():
        if phase not in ("", "1") and (owner, "1") in pairs:
            continue
        volts, angle, amperes, lagging = (values[:, parts[kind]] for kind in _PHASOR_PARTS)
        voltage, current = columns[parts[s.VOLTAGE]], columns[parts[s.CURRENT]]
        power = s.active_power(volts, amperes, angle - lagging)
        power *= _TO_BASE.get(voltage.unit, 1) * _TO_BASE.get(current.unit, 1)
        # With no unit, 230 may be volts or kilovolts. The modes are the same either way.
        unit = "MW" if voltage.unit in ("V", "kV") or np.nanmax(volts) > 2000 else ""
        if "pu" in (voltage.unit, current.unit):
            power, unit = power / 3e-6, "pu" * (voltage.unit == current.unit)
        label = f"{_prefix(voltage.name, owner)} P{phase.upper() if phase != '1' else ''}".strip()
        channels.append(s.Channel(label, s.POWER, unit))
        powers.append(power)
    return channels, np.column_stack([values, *powers])


def _recognised(column: Column, values: Doubles) -> Column:
    if column.kind in (s.OTHER, s.FREQUENCY) and not column.unit and c.is_mains_frequency(values):
        return column._replace(kind=s.FREQUENCY, unit="Hz")
    if column.kind == s.OTHER and not column.unit and c.wrapping(values):
        return column._replace(kind=s.ANGLE)
    if column.kind == s.FREQUENCY and not column.unit and len(column.owner) == 0 and len(column.name) == 1:
        return column._replace(kind=s.OTHER)  # the sixth of columns named a, b, c and so on
    return column


def _phasor_sets(columns: list[Column]) -> dict[tuple[tuple[str, ...], str], dict[str, int]]:
    sets: dict[tuple[tuple[str, ...], str], dict[str, int]] = {}
    for i, column in enumerate(columns):
        if column.kind in _PHASOR_PARTS:
            (verdict,) = guess([(f"V{column.phase}", False)])
            phase = "1" if verdict.component is Component.POSITIVE else column.phase
            sets.setdefault((column.owner, phase), {}).setdefault(column.kind, i)
    return {key: parts for key, parts in sets.items() if key[1] not in ("0", "2") or (key[0], "a") not in sets}


def _prefix(name: str, owner: tuple[str, ...]) -> str:
    """The name as it was written up to the owner's last word, if those words lead it."""
    at = 0
    for word in owner:
        found = name.find(word, at)
        if found < 0 or any(letter.isalnum() for letter in name[at:found]):
            return " ".join(owner)
        at = found + len(word)
    return name[:at]


def _to_degrees(columns: list[Column], values: Doubles, asked: str | None, matters: bool, notes: list[str]) -> None:
    angles = [i for i, column in enumerate(columns) if column.kind in (s.ANGLE, s.CURRENT_ANGLE)]
    unstated = [i for i in angles if columns[i].unit not in ("deg", "rad")]
    shown = asked or next(filter(None, (c.wrapping(values[:, i]) for i in unstated)), "")
    if unstated and not shown and np.nanmax(abs(values[:, unstated])) <= 2 * np.pi:
        if matters:
            raise InputError("its angles may be degrees or radians, and power depends on which; give --angles")
        notes.append("the angles were taken as degrees; if they are radians, give --angles rad")
    for i in angles:
        if (asked or (shown if i in unstated else columns[i].unit)) == "rad":
            values[:, i] = np.degrees(values[:, i])
        columns[i] = columns[i]._replace(unit="deg")
