"""What the columns of a PMU export hold, from their headers and, where those say nothing, their values."""

import re
import unicodedata
from collections import Counter
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from protocol.c37118.config import PHASE_A
from protocol.formats.sheet_cells import MISSING
from protocol.kernels import Doubles
from protocol.text import numbered

POWER, FREQUENCY, ANGLE, OTHER, VOLTAGE = "power", "frequency", "angle", "other", "voltage"
CURRENT, CURRENT_ANGLE, ROCOF, FLAG = "current", "current angle", "rocof", "flag"
TIME, INDEX, STAT, BIT = "time", "index", "stat", "bit"
MEASURED = POWER, FREQUENCY, VOLTAGE, ANGLE, CURRENT, CURRENT_ANGLE
PHASOR_PARTS = VOLTAGE, ANGLE, CURRENT, CURRENT_ANGLE

LARGEST = 1e30
"""Some devices mark a missing value with the largest float."""
TO_BASE = {"kV": 1e3, "kA": 1e3, "mHz/s": 1e-3}

_UNITS = {
    spelling: unit
    for unit, spellings in {
        "Hz": "hz hertz",
        "mHz": "mhz",
        "Hz/s": "hz/s hz/sec",
        "rad/s": "rad/s rad/sec",
        "mHz/s": "mhz/s mhz/sec",
        "deg": "deg degs degree degrees ° grad graus",
        "rad": "rad rads radian radians",
        "V": "v volt volts vrms",
        "kV": "kv kvrms",
        "A": "a amp amps ampere amperes arms",
        "kA": "ka",
        "pu": "pu p.u.",
        "W": "w watt watts",
        "kW": "kw",
        "MW": "mw",
        "Mvar": "mvar",
        "s": "s sec secs second seconds",
        "ms": "ms msec millisecond milliseconds",
        "us": "us µs μs usec microseconds",
        "ns": "ns nanoseconds",
    }.items()
    for spelling in spellings.split()
}
_BY_UNIT = {"Hz": FREQUENCY, "mHz": FREQUENCY, "W": POWER, "kW": POWER, "MW": POWER}
_BY_UNIT |= {"V": VOLTAGE, "kV": VOLTAGE, "A": CURRENT, "kA": CURRENT, "deg": ANGLE, "rad": ANGLE}
_WORDS = {
    kind: re.compile(pattern)
    for kind, pattern in {
        STAT: r"stat|status",
        FLAG: r"id|idcode|stream|quality|valid|flags?|digitals?|timecode|fracsec",
        INDEX: r"index|sample|frame|row",
        ROCOF: r"rocof|dfdt|dfreq|df",
        TIME: r"t|time|timestamp|stamp|datetime|soc|utc|epoch|ticks|zeit|temps|tempo|tiempo",
        FREQUENCY: r"f|fq|freq\w*|frecuencia",
        VOLTAGE: r"vm|vmag|vphm|vpm",
        ANGLE: r"va|vang|vangle|vpha|vpa",
        CURRENT: r"im|imag|iphm|ipm",
        CURRENT_ANGLE: r"ia|iang|iangle|ipha|ipa",
        POWER: r"p|pe|power",
    }.items()
}
_MAGNITUDE, _ANGLE = re.compile(r"mag|magnitude|rms"), re.compile(r"ang|angle|[aâá]ngulo|winkel|theta")
_PHASOR = re.compile(r"(?:(v|u|volt|voltage)|i|cur|curr|current)([abc012+]|pos)?")
_GLUED = re.compile(r"(volt|voltage|curr?|current|(?<![a-z])(?:[vi][abc1]|[lc][123]))(mag|ang)", re.IGNORECASE)
_LINE = re.compile(r"([lc])([123])")
"""A micro-PMU's voltages are L1 to L3, and its currents C1 to C3."""
_RELAY = re.compile(r"(?<![A-Za-z0-9])([VI][ABC012])([A-Z]?)_?PM(?![A-Za-z0-9])")
"""A relay's phasor, as in VAYPM: the quantity, the phase and the terminal."""
_BRACKETED = re.compile(r"[(\[\uff08\uff3b]([^()\[\]\uff08\uff3b]*)[)\]\uff09\uff3d]\s*$")
_WITH_UNIT = re.compile(r"(.{0,64}\d)\s?([^\d\s]{1,12})")
_PART = re.compile(r"[ _:.-]?(magnitude|mag|rms|angle|ang)(?![a-z])", re.IGNORECASE)
_TOKEN = re.compile(r"[A-Z]+\d*(?![a-z])|[A-Z]?[^\W\d_A-Z]+\d*|\d+|°")


class Role(StrEnum):
    """A column's place in a data frame."""

    FREQUENCY = "frequency"
    ROCOF = "rocof"
    MAGNITUDE = "magnitude"
    ANGLE = "angle"
    ANALOG = "analog"
    DIGITAL = "digital"
    BIT = "bit"
    STAT = "stat"
    TIME_QUALITY = "time_quality"
    STREAM = "stream"
    ID = "id"
    RATE = "rate"
    NONE = "none"


class Device(NamedTuple):
    """A PMU, as far as a file tells of it."""

    station: str = ""
    id: int | None = None
    twin: int = 0
    """It tells apart two PMUs with one station and one id."""
    rate: int | None = None
    """Its DATA_RATE."""
    nominal: int | None = None


class Column(NamedTuple):
    """One series of values, and what is known of it."""

    name: str
    kind: str
    unit: str
    owner: tuple[str, ...]
    """The words that say whose it is, and not what. A voltage and a current of one owner give a power."""
    phase: str = ""
    device: Device | None = None
    role: Role | None = None
    """It is set from the start only where the format states it. Otherwise ``grouping`` infers it."""
    channel: str = ""
    """Its name within its PMU."""
    component: int | None = None
    """As CFG-3 numbers it, if the file states it."""
    bits: tuple[str, ...] = ()
    """The names in a digital word."""
    group: int = 0
    """In a long table, the number of the key whose rows it comes from."""


def describe(headers: list[list[str]], width: int) -> list[Column]:
    unit_rows = [row for row in headers[1:] if _is_of_units(row)]
    rows = [row if row is headers[-1] else _spread(row) for row in headers if row not in unit_rows]
    columns = []
    for i in range(width):
        parts: list[str] = []
        for row in rows:
            # A lower row often repeats part of the first, such as a line's name.
            if row[i] and not any(row[i] == part or (len(row[i]) > 3 and row[i] in part) for part in parts):
                parts.append(row[i])
        unit = next(filter(None, (unit_of(row[i]) for row in unit_rows)), "")
        columns.append(named(" ".join(parts), unit) if parts else Column(f"column {i + 1}", OTHER, unit, ()))
    counts = Counter(column.name for column in columns)
    return [
        column._replace(name=f"{name} ({earlier + 1})", owner=(*column.owner, f"({earlier + 1})"))
        if counts[name] > 1
        else column
        for column, (name, earlier) in zip(columns, numbered(column.name for column in columns), strict=True)
    ]


def _is_of_units(row: list[str]) -> bool:
    """A dash stands for no unit, and so says nothing either way."""
    stated = [cell for cell in row if cell.strip("()[] ").lower() not in MISSING]
    return not stated or 2 * sum(map(bool, map(unit_of, stated))) > len(stated)


def _spread(row: list[str]) -> list[str]:
    """A spreadsheet saves a cell that spans columns as its text and then empty cells."""
    spread = list(row)
    for i in range(2, len(row)):
        spread[i] = row[i] or spread[i - 1]
    return spread


def unit_of(cell: str) -> str:
    return _UNITS.get(cell.strip("()[] ").replace(" ", "").lower(), "")


def split_unit(cell: str) -> tuple[str, str]:
    """``60.0 Hz`` as its number and its unit. Any other cell is as it was, with no unit."""
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1], unit) if found and (unit := unit_of(found[2])) else (cell, "")


def named(name: str, unit: str = "") -> Column:
    """What a name says of its column."""
    text = name = unicodedata.normalize("NFC", name)
    if (bracket := _BRACKETED.search(name)) and unit_of(bracket[1]):
        unit, text = unit_of(bracket[1]), name[: bracket.start()]
    words = _TOKEN.findall(_GLUED.sub(r"\1 \2", _RELAY.sub(r"\1 \2", text)))
    # One letter at the end is more often a phase or a quantity than a unit.
    if words and unit_of(words[-1]) and (len(words[-1]) > 1 or words[-1] in ("s", "°")):
        unit = unit or unit_of(words[-1])
        words.pop()
    lower = [word.lower() for word in words]

    def last(pattern: re.Pattern[str]) -> int | None:
        return next((i for i in reversed(range(len(words))) if pattern.fullmatch(lower[i])), None)

    def column(kind: str, *used: int | None, phase: str = "") -> Column:
        return Column(name, kind, unit, tuple(word for i, word in enumerate(words) if i not in used), phase)

    magnitude, angle, phasor = last(_MAGNITUDE), last(_ANGLE), last(_PHASOR)
    match = None if phasor is None else _PHASOR.fullmatch(lower[phasor])
    if magnitude is not None or angle is not None:
        if not match and (line := last(_LINE)) is not None:
            is_current = unit in ("A", "kA") or (lower[line][0] == "c" and unit not in ("V", "kV"))
            kinds = (CURRENT, CURRENT_ANGLE) if is_current else (VOLTAGE, ANGLE)
            number = int(lower[line][1]) - 1
            found = column(kinds[angle is not None], magnitude, angle, line, phase="abc"[number])
            return found._replace(component=PHASE_A + number)
        is_current = bool(match and not match[1]) or unit in ("A", "kA")
        kinds = (CURRENT, CURRENT_ANGLE) if is_current else (VOLTAGE, ANGLE)
        return column(kinds[angle is not None], magnitude, angle, phasor, phase=(match and match[2]) or "")
    places = {kind: last(pattern) for kind, pattern in _WORDS.items()}
    if "reactive" in lower or "apparent" in lower or unit == "Mvar":
        return column(OTHER)
    if (places[FREQUENCY] is not None and places[ROCOF] is not None) or unit in ("Hz/s", "mHz/s"):
        return column(ROCOF)
    # The quantity comes last as a rule: "Line F power" is a power.
    said = max((kind for kind in places if places[kind] is not None), key=lambda kind: places[kind] or 0, default="")
    stated = _BY_UNIT.get(unit, "")
    if match and stated and stated not in (FREQUENCY, POWER) and said not in (VOLTAGE, CURRENT):
        kind = CURRENT_ANGLE if stated == ANGLE and not match[1] else stated
        # In "VA (deg)" the A is for angle, and in "VA (kV)" for the phase.
        return column(kind, phasor, phase="" if said == kind else match[2] or "")
    if said and (not stated or stated == said):
        return column(said, places[said])
    if unit in ("s", "ms", "us", "ns") and not words:
        return column(TIME)
    if match and not stated:
        return column(VOLTAGE if match[1] else CURRENT, phasor, phase=match[2] or "")
    return column(stated or OTHER)


def bare(name: str) -> str:
    """A part of a phasor's name, less its unit and the word that says which part it is."""
    text = _BRACKETED.sub(lambda found: "" if unit_of(found[1]) else found[0], name).strip()
    text = re.sub(r"[ _](?:k?v|k?a|pu|deg|rad)$", "", text, flags=re.IGNORECASE) if text.count("_") else text
    text = _PART.sub("", text).strip(" _-:./")
    return re.sub(r"(?i)^([vi])(?:m|phm|pm)$", lambda found: found[1].upper(), text)


def recognised(column: Column, values: Doubles) -> Column:
    """The column with what its values show, where its name leaves doubt."""
    if column.kind in (OTHER, FREQUENCY) and not column.unit and is_mains_frequency(values):
        return column._replace(kind=FREQUENCY, unit="Hz")
    if column.kind == OTHER and not column.unit and wrapping(values):
        return column._replace(kind=ANGLE)
    if column.kind == FREQUENCY and not column.unit and len(column.owner) == 0 and len(column.name) == 1:
        return column._replace(kind=OTHER)  # the sixth of columns named a, b, c and so on
    return column


def phasor_sets(columns: list[Column]) -> dict[tuple[tuple[str, ...], str], dict[str, int]]:
    """For each owner and phase, the first column of each of ``PHASOR_PARTS`` that it has."""
    sets: dict[tuple[tuple[str, ...], str], dict[str, int]] = {}
    for i, column in enumerate(columns):
        if column.kind in PHASOR_PARTS:
            phase = "1" if column.phase in ("+", "pos") else column.phase
            sets.setdefault((column.owner, phase), {}).setdefault(column.kind, i)
    return sets


def prefix(name: str, owner: tuple[str, ...]) -> str:
    """The name as it was written up to the owner's last word, if those words lead it."""
    at = 0
    for word in owner:
        found = name.find(word, at)
        if found < 0 or any(letter.isalnum() for letter in name[at:found]):
            return " ".join(owner)
        at = found + len(word)
    return name[:at]


def in_radians(unit: str, asked: str | None, shown: str) -> bool:
    """``asked`` is the user's word, which overrules all, and ``shown`` what the wrapping of bare angles shows."""
    return (asked or (unit if unit in ("deg", "rad") else shown)) == "rad"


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
