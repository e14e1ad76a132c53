"""An instant as a user types it, in a flag or a query."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from protocol.errors import InputError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_SECOND = 2**32  # SOC has 32 bits


def parse_time(text: str) -> int:
    """Nanoseconds since 1970, from Unix seconds or ISO 8601. With no zone it is UTC."""
    spelled = text.strip().upper().removesuffix("UTC").strip()
    if re.fullmatch(r"[0-9]{1,10}(\.[0-9]*)?", spelled) and not re.fullmatch(r"(19|20)[0-9]{2}([0-9]{4})?", spelled):
        nanoseconds = int(Decimal(spelled) * 10**9)
    else:
        # In a query, the + of a zone arrives as a space.
        spelled = re.sub(
            r"(:[0-9.]+) ([0-9]{2}:?[0-9]{2})$", r"\1+\2", re.sub(r"^([0-9]{4})/([0-9]{2})/", r"\1-\2-", spelled)
        )
        try:
            time = datetime.fromisoformat(spelled)
        except ValueError:
            raise InputError(f"{text!r} is not a time: write 2026-01-31T12:00:00Z, or Unix seconds") from None
        nanoseconds = (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1) * 1000
    if not 0 <= nanoseconds <= _LAST_SECOND * 10**9:
        raise InputError(f"{text!r} is not between 1970 and 2106")
    return nanoseconds


def parse_span(start: object, end: object) -> tuple[int | None, int | None]:
    """Either may be None, or anything that prints as a time: text, Unix seconds, a datetime or a datetime64."""
    first, last = (None if each is None else parse_time(str(each)) for each in (start, end))
    if first is not None and last is not None and last <= first:
        raise InputError("the end must be after the start")
    return first, last
