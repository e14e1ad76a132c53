"""Times that depend on the present."""

import numpy as np
import pytest

from protocol.errors import InputError
from protocol.formats.times import parse_span, parse_time


def at(text):
    return int(np.datetime64(text, "ns").astype(int))


NOW = at("2027-01-15T08:30:10.5")


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("now", "2027-01-15T08:30:10.5"),
        (" Today ", "2027-01-15"),
        ("yesterday", "2027-01-14"),
        ("yesterday 9:05", "2027-01-14T09:05"),
        ("-2h", "2027-01-15T06:30:10.5"),
        ("\N{MINUS SIGN}1.5H", "2027-01-15T07:00:10.5"),
        ("-1h30m", "2027-01-15T07:00:10.5"),
        ("now - 90 min", "2027-01-15T07:00:10.5"),
        ("2 days ago", "2027-01-13T08:30:10.5"),
        ("-1w 10.5s", "2027-01-08T08:30"),
        ("2027-01-15 08:00:05 UTC", "2027-01-15T08:00:05"),
        ("08:00:05.25", "2027-01-15T08:00:05.25"),
        ("23:59:00 UTC", "2027-01-14T23:59"),
        ("01-15 06:00", "2027-01-15T06:00"),
        ("12-31 18:00", "2026-12-31T18:00"),
    ],
)
def test_a_time_may_be_told_from_the_present(text, meant):
    assert parse_time(text, NOW) == at(meant)


@pytest.mark.parametrize("text", ["2h", "-2", "-1M", "-1 month", "-500ms", "-9999w", "25:00", "13-01 00:00", "today 8"])
def test_what_is_unclear_is_refused_by_name(text):
    with pytest.raises(InputError, match=text):
        parse_time(text, NOW)


def test_a_time_of_day_ends_a_span_after_its_start():
    assert parse_span("yesterday", "today", NOW) == (at("2027-01-14"), at("2027-01-15"))
    assert parse_span("08:00", "09:00", NOW) == (at("2027-01-15T08"), at("2027-01-15T09"))
    assert parse_span("2020-02-28 23:50", "00:10", NOW)[1] == at("2020-02-29T00:10")
