"""Numbers and dates, as people, spreadsheets and instruments spell them."""

import math
import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache

from protocol.c37118.slots import SECOND

MISSING = frozenset(
    ["", "-", "--", "---", "\u2013", "\u2014", "?", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "nat"]
) | {"inf", "-inf", "+inf", "infinity", "-infinity", "\u221e", "-\u221e", "#value!", "#div/0!", "#num!"}

_GROUP_MARKS = " \u00a0\u202f\u2009'\u2019"
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(rf"[+-]?[1-9]\d{{0,2}}([.,{_GROUP_MARKS}])\d{{3}}(\1\d{{3}})*((?!\1)[.,]\d*)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_NEGATED = re.compile(r"\(\s*([\d.,][^()]*?)\s*\)|([\d.,].*?) ?-")
"""A spreadsheet's (30.5), and a ledger's 30.5-."""
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
"""The full-width forms of an East Asian keyboard, and the minus sign."""

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,]))(?:(\d{1,2}):)?(\d{1,2}):(\d{1,2})(?:[.,:](\d{1,12}))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d{1,2}):?(\d\d)?)?$",
    re.ASCII | re.IGNORECASE,
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?([-/. ]) ?(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ] ?(\d{1,4})",
    re.ASCII,
)
_ZONE_NAME = re.compile(
    r"(.*:\d\d[-+\d:., ]*?(?: ?[ap]\.?m\b\.?)?) ?[(\[]?"
    r"([a-z]{1,4}t|msk|mes?z|(?:utc|gmt)(?: ?[+-][\d:]+)?|[a-z]+/[-/_a-z]+)[)\]]?",
    re.ASCII | re.IGNORECASE,
)
_HEADER_ZONE = re.compile(r"(?<![A-Za-z])(?:(?:UTC|GMT) ?([+-])(\d\d?):?(\d\d)?|([A-Z]{3,4}))[)\] ]*$", re.ASCII)
_ZONES = {"WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8}
_ZONES |= {"HST": -10, "BRT": -3, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AWST": 8, "AEST": 10, "AEDT": 11}
_ZONES |= {"NZST": 12, "NZDT": 13}
"""Hours ahead of UTC."""
_UNCLEAR_ZONES = ("CST", "IST", "BST", "AST")  # Each is in wide use for several zones.
_LONGEST = 64  # characters of a number or a date
_DAY = 86400 * SECOND


class Ambiguous(ValueError):
    """A cell can be read in two ways, and nothing else in the file says which."""


def parse_number(cell: str, decimal: str | None = ".") -> float:
    """NaN for an empty cell or a word for one.

    ``decimal`` settles only the likes of 1,234 and 1.234. None refuses the first of those, and ``?`` both.
    """
    text = _in_ascii(cell).removeprefix("'")
    if text.lower() in MISSING:
        return math.nan
    if len(text) > _LONGEST:
        raise ValueError("is not a number")
    text = _signed(text)
    if either := _EITHER.fullmatch(text):
        if decimal is None and either[1] == ",":
            raise Ambiguous("may have a decimal comma or a thousands separator; save the numbers with a decimal point")
        if decimal == "?":
            raise Ambiguous("may have a decimal point or a thousands separator; add a 0, or leave the separator out")
        text = text if either[1] == (decimal or ".") else text.replace(either[1], "")
    elif not _PLAIN.fullmatch(text):
        if not (grouped := _GROUPED.fullmatch(text)):
            raise ValueError("is not a number")
        text = text.replace(grouped[1], "")
    value = float(text.replace(",", ".").lower().replace("d", "e"))
    return value if math.isfinite(value) else math.nan


def _in_ascii(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def _signed(text: str) -> str:
    negated = text.endswith((")", "-")) and _NEGATED.fullmatch(text)
    return f"-{negated[1] or negated[2]}" if negated else text


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the cells show beyond doubt, if any does."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        cell = _signed(_in_ascii(cell[:_LONGEST]))
        if _EITHER.fullmatch(cell):
            continue
        if _PLAIN.fullmatch(cell):
            for mark in votes:
                votes[mark] += mark in cell
        elif grouped := _GROUPED.fullmatch(cell):
            if grouped[3]:
                votes[grouped[3][0]] += 1
            elif grouped[1] in votes:
                votes["," if grouped[1] == "." else "."] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def parse_time(cell: str, day_first: bool | None = None, ahead: int = 0) -> int:
    """Nanoseconds since 1970 for a date, or since midnight for a time of day.

    With no zone of its own, a time is so many minutes ``ahead`` of UTC.
    """
    if len(cell) > _LONGEST:
        raise ValueError("is not a date or a time")
    cell = _in_ascii(cell)
    if not (clock := _CLOCK.search(cell)):
        named = _ZONE_NAME.fullmatch(cell)
        return _in_zone(named[1].rstrip(), named[2], day_first) if named else _days(cell, day_first) * _DAY
    hours, minutes, seconds, fraction, half, utc, sign, zone_hours, zone_minutes = clock.groups()
    day = cell[: clock.start()].rstrip(" T_,t")
    if hours is None and fraction and cell[clock.start(4) - 1] == ":" and len(fraction) in (8, 11, 5 if day else 0):
        # Some recorders leave out the point: 11:28:18581309.
        hours, minutes, seconds, fraction = minutes, seconds, fraction[:2], fraction[2:]
    elif (
        hours is None and not fraction
    ):  # 12:30 is hours and minutes, but a spreadsheet's 12:30.5 is minutes and seconds.
        hours, minutes, seconds = minutes, seconds, "0"
    hour = int(hours or 0)
    if hour > (12 if half else 24) or int(minutes) > 59 or int(seconds) > 60:
        raise ValueError("is not a time of day")
    if half:
        hour = hour % 12 + 12 * (half.lower() == "p")
    zone = _minutes(sign, zone_hours, zone_minutes) if sign else 0 if utc else ahead
    whole = 3600 * hour + 60 * (int(minutes) - zone) + int(seconds)
    return (_days(day, day_first) * _DAY if day else 0) + whole * SECOND + int((fraction or "").ljust(9, "0")[:9])


def _minutes(sign: str, hours: str, minutes: str | None) -> int:
    return int(f"{sign}1") * (60 * int(hours) + int(minutes or 0))


def header_zone(header: str) -> int:
    """Minutes ahead of UTC, from the likes of ``Time (EST)`` and ``Time UTC+1``. 0 if it names no zone."""
    if not (found := _HEADER_ZONE.search(header[-_LONGEST:])):
        return 0
    sign, hours, minutes, name = found.groups()
    if name in _UNCLEAR_ZONES:
        raise Ambiguous(f"its zone {name} is ambiguous, so the times are taken as UTC; put the offset, as in (UTC-6)")
    return _minutes(sign, hours, minutes) if sign else 60 * _ZONES.get(name, 0)


def _in_zone(local: str, zone: str, day_first: bool | None) -> int:
    """A time that is followed by a zone's name. An offset before the name, as in -0500 EST, has said it all."""
    if not (clock := _CLOCK.search(local)):
        raise ValueError("is not a date or a time")
    time, name = parse_time(local, day_first), zone.upper()
    if clock[7]:
        return time
    if name.startswith(("UTC", "GMT")) and _CLOCK.search(spelled := f"{local} {zone}"):
        return parse_time(spelled, day_first)
    if name in _ZONES:
        return time - _ZONES[name] * 3600 * SECOND
    if not (zone.isupper() or "/" in zone or name in _UNCLEAR_ZONES):  # A remark, such as "12:00 start".
        raise ValueError("is not a date or a time")
    raise Ambiguous(f"has the zone {zone}, which is ambiguous or unknown; put its offset, as in -06:00")


@lru_cache(maxsize=64)
def _days(text: str, day_first: bool | None) -> int:
    if not (match := _DATE.fullmatch(text.lower())):
        raise ValueError("is not a date or a time")
    first, mark, second, third = match.groups()
    if first.isalpha():
        month, day, year = first, second, third
    elif len(first) == 4:
        year, month, day = first, second, third
    elif second.isalpha() or int(first) > 12 or int(first) == int(second) or (mark == "." and day_first is None):
        day, month, year = first, second, third
    elif int(second) > 12:
        month, day, year = first, second, third
    elif day_first is None:
        raise Ambiguous("may have the day or the month first; give --dates dmy or --dates mdy")
    else:
        day, month, year = (first, second, third) if day_first else (second, first, third)
    try:
        full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
        when = date(full_year, _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month), int(day))
    except ValueError:
        raise ValueError("is not a date") from None
    if not 1800 <= when.year <= 2200:  # Nanoseconds in 64 bits reach little further.
        raise ValueError("is not a date between 1800 and 2200")
    return (when - date(1970, 1, 1)).days


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """What the first date that can be read only one way shows."""
    for cell in cells:
        if match := re.match(r"(\d{1,2})[-/](\d{1,2})[-/]\d", cell, re.ASCII):
            first, second = int(match[1]), int(match[2])
            if max(first, second) > 12:
                return first > 12
    return None


def kind_of(cell: str) -> str:
    """``empty``, ``number``, ``time`` or ``text``."""
    if cell.lower() in MISSING:
        return "empty"
    if cell.endswith((")", "-")) and cell.strip("()-").isdecimal():  # A header may number its columns (1), (2).
        return "text"
    try:
        parse_number(cell)
    except ValueError:
        try:
            parse_time(cell, day_first=True)
        except Ambiguous:
            return "time"
        except ValueError:
            return "text"
        return "time"
    return "number"
