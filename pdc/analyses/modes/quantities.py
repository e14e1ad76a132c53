"""Turn a table's columns into channels: angles in degrees, dropouts as missing, and power from the phasors."""

import numpy as np

from pdc.analyses.modes import signals as s
from protocol.errors import InputError
from protocol.formats.readers import columns as c
from protocol.formats.readers.columns import Column
from protocol.kernels import Doubles
from protocol.text import listed


def channels_of(
    columns: list[Column], values: Doubles, angles: str | None, notes: list[str]
) -> tuple[list[s.Channel], Doubles]:
    """The measured channels, then the powers derived from them, with their samples. It changes ``values``."""
    values[~(abs(values) < s.LARGEST)] = np.nan
    measured = [i for i, column in enumerate(columns) if column.kind not in (c.TIME, c.INDEX, c.STAT, c.BIT)]
    kept = [i for i in measured if not np.isnan(values[:, i]).all()]
    if not kept:
        raise InputError("it has no signal beside the time")
    values = values[:, kept]
    columns = [c.recognised(columns[i], own) for i, own in zip(kept, values.T, strict=True)]
    for column, own in zip(columns, values.T, strict=True):
        if column.kind == s.FREQUENCY and c.is_mains_frequency(own):
            own[own == 0] = np.nan
    sets = c.phasor_sets(columns)
    sets = {key: parts for key, parts in sets.items() if key[1] not in ("0", "2") or (key[0], "a") not in sets}
    _borrow_voltages(columns, sets)
    for parts in sets.values():
        if s.VOLTAGE in parts:
            values[np.ix_(values[:, parts[s.VOLTAGE]] == 0, list(parts.values()))] = np.nan
    pairs = {key: parts for key, parts in sets.items() if len(parts) == len(c.PHASOR_PARTS)}
    if not pairs and {column.kind for column in columns} >= set(c.PHASOR_PARTS):
        unpaired = (column.name for column in columns if column.kind in (s.CURRENT, s.CURRENT_ANGLE))
        notes.append(f"no power was derived, as no voltage is named like these currents: {listed(unpaired, 4)}")
    _to_degrees(columns, values, angles, bool(pairs), notes)

    channels, powers = [s.Channel(*column[:3]) for column in columns], []
    for (owner, phase), parts in pairs.items():
        if phase not in ("", "1") and (owner, "1") in pairs:
            continue
        volts, angle, amperes, lagging = (values[:, parts[kind]] for kind in c.PHASOR_PARTS)
        voltage, current = columns[parts[s.VOLTAGE]], columns[parts[s.CURRENT]]
        power = s.active_power(volts, amperes, angle - lagging)
        power *= c.TO_BASE.get(voltage.unit, 1) * c.TO_BASE.get(current.unit, 1)
        # With no unit, 230 may be volts or kilovolts. The modes are the same either way.
        unit = "MW" if voltage.unit in ("V", "kV") or np.fmax.reduce(volts) > 2000 else ""
        if "pu" in (voltage.unit, current.unit):
            power, unit = power / 3e-6, "pu" * (voltage.unit == current.unit)
        label = f"{c.prefix(voltage.name, owner)} P{phase.upper() if phase != '1' else ''}".strip()
        channels.append(s.Channel(label, s.POWER, unit))
        powers.append(power)
    return channels, np.column_stack([values, *powers])


def _borrow_voltages(columns: list[Column], sets: dict[tuple[tuple[str, ...], str], dict[str, int]]) -> None:
    """A relay names a current by its terminal, as in STATION:IAWPM:Magnitude. It goes with the station's voltage."""

    def station(i: int) -> str:
        parts = columns[i].name.rsplit(":", 2)
        return parts[0] if len(parts) == 3 and parts[2].strip().lower().startswith("mag") else ""

    voltages: dict[tuple[str, str], list[dict[str, int]]] = {}
    for (_, phase), parts in sets.items():
        if s.VOLTAGE in parts and s.ANGLE in parts and station(parts[s.VOLTAGE]):
            voltages.setdefault((station(parts[s.VOLTAGE]), phase), []).append(parts)
    for (_, phase), parts in sets.items():
        if parts.keys() == {s.CURRENT, s.CURRENT_ANGLE}:
            found = voltages.get((station(parts[s.CURRENT]), phase), [])
            parts |= {kind: found[0][kind] for kind in (s.VOLTAGE, s.ANGLE) if len(found) == 1}


def _to_degrees(columns: list[Column], values: Doubles, asked: str | None, matters: bool, notes: list[str]) -> None:
    angles = [i for i, column in enumerate(columns) if column.kind in (s.ANGLE, s.CURRENT_ANGLE)]
    unstated = [i for i in angles if columns[i].unit not in ("deg", "rad")]
    shown = asked or next(filter(None, (c.wrapping(values[:, i]) for i in unstated)), "")
    if unstated and not shown and np.fmax.reduce(abs(values[:, unstated]), axis=None) <= 2 * np.pi:
        if matters:
            raise InputError("its angles may be degrees or radians, and power depends on which; give --angles")
        notes.append("the angles were taken as degrees; if they are radians, give --angles rad")
    for i in angles:
        if c.in_radians(columns[i].unit, asked, shown):
            values[:, i] = np.degrees(values[:, i])
        columns[i] = columns[i]._replace(unit="deg")
