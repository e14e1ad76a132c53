"""The completeness report's heat maps: a row for each day and a cell for each hour, in UTC."""

from collections.abc import Iterator

import numpy as np

from pdc.archive.completeness import Completeness
from pdc.archive.journal import HOUR
from protocol.c37118.slots import SECOND
from protocol.formats.html_report import Report, Square
from protocol.text import describe_seconds, percent

# From pale to dark, so that the order survives grey print and colour blindness. Most of the range is near 100 %.
_SCALE = (
    (1.0, "#3fae7a40", "100 %"),  # Translucent, so that it recedes in either theme.
    (0.999, "#f7e59b", "99.9 % or more"),
    (0.99, "#f5b755", "99 %"),
    (0.9, "#e8762c", "90 %"),
    (0.5, "#c5302b", "50 %"),
    (0.0, "#8c1458", "less"),
)
_MAX_PMUS, _MAX_ROWS = 30, 400
_HOURS = [f"{hour:02d}" for hour in range(24)]


def add_heat_maps(page: Report, counted: Completeness, names: dict[int, str]) -> None:
    """One of all PMUs together, and one of the worst. ``names`` are by the PMUs' numbers, worst first."""
    if not counted.hours:
        return
    days, down = _days(counted), _downtime(counted)
    page.heading("Available frames, by day and hour")
    keys = [Square(colour, name) for _, colour, name in _SCALE]
    page.legend([*keys, Square("", "PDC down for some or all of it", is_hatched=True), Square("", "none expected")])
    page.heat_map(_HOURS, [(_date(day), list(_squares(counted, day, slice(None), down))) for day in days])
    short = [at for at in names if counted.ledger.frames[at, :-1].any()]
    if shown := short[: min(_MAX_PMUS, max(_MAX_ROWS // len(days), 1))]:
        some = len(shown) < len(short)
        page.heading(f"The worst {len(shown)} of {len(short):,} incomplete PMUs" if some else "Each incomplete PMU")
        rows: list[tuple[str, list[Square]]] = []
        for at in shown:
            own = {} if counted.pmus[at].origin else down
            rows += [(names[at], [])] * (len(days) > 1)
            for day in days:
                label = _date(day) if len(days) > 1 else names[at]
                rows.append((label, list(_squares(counted, day, slice(at, at + 1), own))))
        page.heat_map(_HOURS, rows)


def _days(counted: Completeness) -> list[int]:
    """Those with frames, and the month after each, so that an outage shows and a stray old capture costs little."""
    last = (counted.span[1] - 1) // HOUR // 24
    known = {hour // 24 for hour in counted.hours} | {counted.span[0] // HOUR // 24}
    return sorted({later for day in known for later in range(day, min(day + 31, last) + 1)})


def _downtime(counted: Completeness) -> dict[int, int]:
    """Nanoseconds in each hour."""
    down: dict[int, int] = {}
    for start, end in counted.down:
        for hour in range(start // HOUR, (end - 1) // HOUR + 1):
            down[hour] = down.get(hour, 0) + min(end, (hour + 1) * HOUR) - max(start, hour * HOUR)
    return down


def _squares(counted: Completeness, day: int, pmus: slice, down: dict[int, int]) -> Iterator[Square]:
    for hour in range(24 * day, 24 * day + 24):
        expected, good = counted.hours[hour][:, pmus].sum(axis=1).tolist() if hour in counted.hours else (0, 0)
        colour = next(colour for least, colour, _ in _SCALE if good >= least * expected) if expected else ""
        text = f"{percent(good, expected)}, {good:,} of {expected:,} frames" if expected else "none expected"
        text += f"; PDC down for {describe_seconds(down[hour] / SECOND)}" if hour in down else ""
        yield Square(colour, f"{_date(day)} {hour % 24:02d}:00 UTC: {text}", is_hatched=hour in down)


def _date(day: int) -> str:
    return str(np.datetime64(day, "D"))
