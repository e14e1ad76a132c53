"""Filter expressions, against SQLite's answers to the same conditions."""

import sqlite3
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.sttp.filter_tables import BadFilter, MetadataTable
from protocol.sttp.filters import choose_rows, choose_signals

GUID = "3dfb6c1e-94ae-5c47-b327-c1571083d2c5"
CELLS = {
    "Device": ["SHELBY", "SHELBY", "O'Hare; east", "north", None, "SHELBY2"],
    "SignalType": ["FREQ", "VPHA", "IPHA", "STAT", "FREQ", None],
    "Rate": [30, 30, 60, None, 120, 50],
    "Internal": [True, True, False, True, None, True],
    "SignalID": [GUID, *"bcdef"],
}
TABLE = MetadataTable("ActiveMeasurements", CELLS)


def rows(condition, top=""):
    return choose_rows(f"FILTER {top} ActiveMeasurements WHERE {condition}", [TABLE])[TABLE.name].tolist()


_texts = st.sampled_from(["'shelby'", "'FREQ'", "'O''HARE; EAST'", "'NORTH'", "'p'", "''"])
_patterns = st.text("%shelbypa2", max_size=4).map("'{}'".format) | st.sampled_from(["'%PHA'", "'s%l%y%'", "'%e%e%'"])
_signs = st.sampled_from(["=", "==", "<>", "!=", "<", "<=", ">", ">="])
_columns, _not = st.sampled_from(["Device", "[signaltype]"]), st.sampled_from(["", "NOT"])
_comparisons = st.one_of(
    st.builds("{} {} {}".format, _columns, _signs, _texts),
    st.builds("Rate{}{}".format, _signs, st.sampled_from([-1, 30, 50.5, 60])),
    st.builds("{} {} in ({},{})".format, _columns, _not, _texts, _texts),
    st.builds("{} {} LIKE {}".format, _columns, _not, _patterns),
    st.builds("{} IS {} NULL".format, _columns, _not),
    st.sampled_from(["True", "false", "1 = 1", "Internal", "Internal = False", "Internal <> 0"]),
)
_conditions = st.recursive(
    _comparisons,
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["AND", "or"]), inner)
        | st.builds("{} ({})".format, _not, inner)
        | inner.map("NOT {}".format)
    ),
    max_leaves=8,
)


@given(_conditions)
def test_a_condition_chooses_the_rows_that_sqlite_does(condition):
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE t (Device COLLATE NOCASE, SignalType COLLATE NOCASE, Rate, Internal, SignalID)")
        database.executemany("INSERT INTO t VALUES (?, ?, ?, ?, ?)", zip(*CELLS.values(), strict=True))
        expected = [row for (row,) in database.execute(f"SELECT rowid - 1 FROM t WHERE {condition}")]
    assert rows(condition) == expected


def test_what_sqlite_spells_otherwise():
    assert rows("Device LIKE 'shel*' && !(Rate = '50')") == [0, 1]
    assert rows(f"SignalID = {{{GUID.upper()}}}") == rows(f"SignalID IN ({GUID}, '{{{GUID}}}')") == [0]
    assert rows("Internal = 'true' ORDER BY Rate DESC, SignalType DESC", top="TOP 3") == [5, 1, 0]
    assert rows("True", top="TOP 0") == []


def test_a_list_mixes_names_and_statements_and_reports_what_is_unknown():
    names = {GUID: 0, "ppa:12": 1, "north:fq": 3}
    expression = f" {{{GUID.upper()}}};PPA:12; ;filter activemeasurements where Device = 'o''hare; east';North:FQ;PPA:9"
    chosen, unknown = choose_signals(expression, TABLE, names)
    assert (chosen.tolist(), unknown) == ([0, 1, 2, 3], ["PPA:9"])
    with pytest.raises(BadFilter, match="write FILTER ActiveMeasurements WHERE"):
        choose_signals("SignalType = 'FREQ'", TABLE, names)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("", "character 34 of the filter, a column should come, not the end"),
        ("Device = 'SHELBY", "character 43 of the filter, a quote is not closed"),
        ("Device = SHELBY", "text in single quotes should come, not 'SHELBY'"),
        ("Devise = 'A'", "no column 'Devise'; it has Device, SignalType"),
        ("Rate > 'fast'", "Rate holds numbers"),
        ("__import__('os')", "functions such as '__import__' are not supported"),
        ("Rate * 2 = 60", "cannot be read"),
        ("(True", r"\) should come"),
        ("(" * 51 + "True" + ")" * 51, "nested over 50 deep"),
        ("NOT " * 5000 + "True", "nested over 50 deep"),
        ("True; FILTER Devices WHERE True", "no table 'Devices'"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named(condition, message):
    with pytest.raises(BadFilter, match=message):
        rows(condition)


def test_the_cost_is_bounded_and_leaves_room_for_real_filters():
    tags = [f"{'a' * 40}{number}" for number in range(20_000)]
    table = MetadataTable("T", {"Tag": tags})

    def count(condition):
        return len(choose_rows(f"FILTER T WHERE {condition}", [table])["T"])

    assert count(f"Tag IN ({','.join(map(repr, tags))})") == 20_000
    assert count(" OR ".join(f"Tag = '{tag}'" for tag in tags[:2000])) == 2000
    assert count(f"Tag LIKE '{'%a' * 20}%b'") == 0  # A regular expression would never finish.
    with pytest.raises(BadFilter, match="over 1,200,000 steps"):
        count(" OR ".join(["Tag LIKE '%a%b'"] * 100))
