"""What the columns of a PMU export hold, from their headers and, where those say nothing, their values."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from pdc.analyses.modes import signals as s
from protocol.kernels import Doubles
from protocol.text import numbered

TIME, INDEX, STAT = "time", "index", "stat"

_UNITS = {
    spelling: unit
    for unit, spellings in {
        "Hz": "hz hertz",
        "mHz": "mhz",
        "Hz/s": "hz/s hz/sec",
        "deg": "deg degs degree degrees ° grad graus",
        "rad": "rad rads radian radians",
        "V": "v volt volts",
        "kV": "kv",
        "A": "a amp amps ampere amperes",
        "kA": "ka",
        "pu": "pu p.u.",
        "W": "w watt watts",
        "kW": "kw",
        "MW": "mw",
        "Mvar": "mvar",
        "s": "s sec secs second seconds",
        "ms": "ms msec millisecond milliseconds",
        "us": "us µs microseconds",
        "ns": "ns nanoseconds",
    }.items()
    for spelling in spellings.split()
}
_BY_UNIT = {"Hz": s.FREQUENCY, "mHz": s.FREQUENCY, "Hz/s": s.ROCOF, "W": s.POWER, "kW": s.POWER, "MW": s.POWER}
_BY_UNIT |= {"V": s.VOLTAGE, "kV": s.VOLTAGE, "A": s.CURRENT, "kA": s.CURRENT, "deg": s.ANGLE, "rad": s.ANGLE}
_WORDS = {
    kind: re.compile(pattern)
    for kind, pattern in {
        STAT: r"stat|status",
        s.FLAG: r"id|idcode|stream|quality|valid|flags?|digitals?|timecode|fracsec",
        INDEX: r"index|sample|frame|row",
        s.ROCOF: r"rocof|dfdt|dfreq|df",
        TIME: r"t|time|timestamp|stamp|datetime|soc|utc|epoch|ticks|zeit|temps|tempo|tiempo",
        s.FREQUENCY: r"f|fq|freq\w*|frecuencia",
        s.VOLTAGE: r"vm|vmag|vphm|vpm",
        s.ANGLE: r"va|vang|vangle|vpha|vpa",
        s.CURRENT: r"im|imag|iphm|ipm",
        s.CURRENT_ANGLE: r"ia|iang|iangle|ipha|ipa",
        s.POWER: r"p|pe|power",
    }.items()
}
_MAGNITUDE, _ANGLE = re.compile(r"mag|magnitude|rms"), re.compile(r"ang|angle|[aâá]ngulo|winkel|theta")
_PHASOR = re.compile(r"(?:(v|u|volt|voltage)|i|cur|curr|current)([abc012+]|pos)?")
_GLUED = re.compile(r"(volt|voltage|curr?|current|(?<![a-z])[vi][abc1])(mag|ang)", re.IGNORECASE)
_TOKEN = re.compile(r"[A-Z]+\d*(?![a-z])|[A-Z]?[^\W\d_A-Z]+\d*|\d+|°")


class Column(NamedTuple):
    name: str
    kind: str
    unit: str
    owner: tuple[str, ...]
    """The words that say whose it is, and not what. A voltage and a current of one owner give a power."""
    phase: str = ""


def describe(headers: list[list[str]], width: int) -> list[Column]:
    unit_rows = [row for row in headers[1:] if 2 * sum(map(bool, map(_unit, row))) > sum(map(bool, row))]
    rows = [row if row is headers[-1] else _spread(row) for row in headers if row not in unit_rows]
    columns = []
    for i in range(width):
        parts: list[str] = []
        for row in rows:
            # A lower row often repeats part of the first, such as a line's name.
            if row[i] and not any(row[i] == part or (len(row[i]) > 3 and row[i] in part) for part in parts):
                parts.append(row[i])
        unit = next(filter(None, (_unit(row[i]) for row in unit_rows)), "")
        columns.append(_column(" ".join(parts), unit) if parts else Column(f"column {i + 1}", s.OTHER, unit, ()))
    counts = Counter(column.name for column in columns)
    return [
        column._replace(name=f"{name} ({earlier + 1})", owner=(*column.owner, f"({earlier + 1})"))
        if counts[name] > 1
        else column
        for column, (name, earlier) in zip(columns, numbered(column.name for column in columns), strict=True)
    ]


def _spread(row: list[str]) -> list[str]:
    """A spreadsheet saves a cell that spans columns as its text and then empty cells."""
    spread = list(row)
    for i in range(2, len(row)):
        spread[i] = row[i] or spread[i - 1]
    return spread


def _unit(cell: str) -> str:
    return _UNITS.get(cell.strip("()[] ").lower(), "")


def _column(name: str, unit: str) -> Column:
    text = name
    if (bracket := re.search(r"[(\[]([^()\[\]]*)[)\]]\s*$", name)) and _unit(bracket[1]):
        unit, text = _unit(bracket[1]), name[: bracket.start()]
    words = _TOKEN.findall(_GLUED.sub(r"\1 \2", text))
    # One letter at the end is more often a phase or a quantity than a unit.
    if words and _unit(words[-1]) and (len(words[-1]) > 1 or words[-1] in ("s", "°")):
        unit = unit or _unit(words[-1])
        words.pop()
    lower = [word.lower() for word in words]

    def last(pattern: re.Pattern[str]) -> int | None:
        return next((i for i in reversed(range(len(words))) if pattern.fullmatch(lower[i])), None)

    def column(kind: str, *used: int | None, phase: str = "") -> Column:
        return Column(name, kind, unit, tuple(word for i, word in enumerate(words) if i not in used), phase)

    magnitude, angle, phasor = last(_MAGNITUDE), last(_ANGLE), last(_PHASOR)
    match = None if phasor is None else _PHASOR.fullmatch(lower[phasor])
    if magnitude is not None or angle is not None:
        is_current = bool(match and not match[1]) or unit in ("A", "kA")
        kinds = (s.CURRENT, s.CURRENT_ANGLE) if is_current else (s.VOLTAGE, s.ANGLE)
        return column(kinds[angle is not None], magnitude, angle, phasor, phase=(match and match[2]) or "")
    places = {kind: last(pattern) for kind, pattern in _WORDS.items()}
    if "reactive" in lower or unit == "Mvar":
        return column(s.OTHER)
    if (places[s.FREQUENCY] is not None and places[s.ROCOF] is not None) or unit == "Hz/s":
        return column(s.ROCOF)
    # The quantity comes last as a rule: "Line F power" is a power.
    named = max((kind for kind in places if places[kind] is not None), key=lambda kind: places[kind] or 0, default="")
    stated = _BY_UNIT.get(unit, "")
    if match and stated and stated not in (s.FREQUENCY, s.POWER) and named not in (s.VOLTAGE, s.CURRENT):
        kind = s.CURRENT_ANGLE if stated == s.ANGLE and not match[1] else stated
        # In "VA (deg)" the A is for angle, and in "VA (kV)" for the phase.
        return column(kind, phasor, phase="" if named == kind else match[2] or "")
    if named and (not stated or stated == named):
        return column(named, places[named])
    if unit in ("s", "ms", "us", "ns") and not words:
        return column(TIME)
    if match and not stated:
        return column(s.VOLTAGE if match[1] else s.CURRENT, phasor, phase=match[2] or "")
    return column(stated or s.OTHER)


def wrapping(values: Doubles) -> str:
    """``deg`` or ``rad`` if the values jump by a whole turn as a wrapped angle does, and otherwise nothing."""
    known = values[~np.isnan(values)]
    steps = abs(np.diff(known))
    for unit, turn in (("deg", 360), ("rad", 2 * np.pi)):
        fits = len(steps) and 0.9 * turn < steps.max() and max(np.ptp(known), abs(known).max()) < 1.001 * turn
        if fits and ((steps > 0.15 * turn) & (steps < 0.85 * turn)).mean() < 0.01:
            return unit
    return ""


def is_mains_frequency(values: Doubles) -> bool:
    known = values[~np.isnan(values) & (values != 0)]
    return any(len(known) and (abs(known - nominal) < 1).mean() > 0.95 for nominal in (50, 60))
