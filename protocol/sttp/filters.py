"""Filter expressions, with which a subscriber chooses signals or rows of metadata. They are parsed, and never run.

An expression is a list, parted by semicolons, of GUIDs, keys, point tags and statements::

    FILTER [TOP n] table WHERE condition [ORDER BY column [ASC | DESC], ...]

A condition is made of comparisons, IN, LIKE and IS NULL, joined by AND, OR and NOT. As in SQL, a comparison with a
null is neither true nor false.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from protocol.kernels import Flags, Integers
from protocol.sttp.filter_tables import TRUTHS, BadFilter, Budget, Column, Key, MetadataTable
from protocol.text import listed

MAX_DEPTH = 50
"""Of brackets and NOTs, one inside another."""
_STEPS_PER_TOKEN = 8

_KEYWORD = re.compile(r"FILTER\s", re.IGNORECASE)
_GAP = re.compile(r"[\s;]*")
_TOKEN = re.compile(
    r"""\s*+(?:
        '(?P<text>(?:[^']++|'')*+)'
      | (?P<guid>\{[0-9a-f-]{36}\}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})
      | (?P<number>[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?)
      | (?P<word>\w++) | \[(?P<name>\w++)\] | `(?P<quoted>\w++)`
      | (?P<sign><>|[<>!=]=|&&|\|\||[=<>(),!])
      | (?P<end>;|\Z)
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_SYNONYMS = {"==": "=", "!=": "<>", "&&": "AND", "||": "OR", "!": "NOT"}


class Choice(NamedTuple):
    """The signals that an expression asks for."""

    rows: Integers
    """In the table's order, each once."""
    unknown: list[str]
    """The GUIDs, keys and point tags that no row has."""


def choose_signals(expression: str, table: MetadataTable, names: Mapping[str, int]) -> Choice:
    """``names`` gives the row of each GUID, key and point tag, case-folded."""
    chosen, unknown = np.zeros(table.rows, bool), []
    for item in _items(expression, [table]):
        if not isinstance(item, str):
            chosen[item[1]] = True
        elif (row := names.get(item.strip("{}'\"").casefold())) is not None:
            chosen[row] = True
        elif re.search(r"[\s=]", item):
            raise BadFilter(f"{item!r:.60} is no GUID, key or point tag; write FILTER {table.name} WHERE ...")
        else:
            unknown.append(item)
    return Choice(np.flatnonzero(chosen), unknown)


def choose_rows(expression: str, tables: Sequence[MetadataTable]) -> dict[str, Integers]:
    """The rows that are left of each table that a statement names. Several statements on one table all apply."""
    chosen: dict[str, Integers] = {}
    for item in _items(expression, tables):
        if isinstance(item, str):
            raise BadFilter(f"{item!r:.60} is not a FILTER statement")
        name, rows = item
        chosen[name] = rows[np.isin(rows, chosen[name])] if name in chosen else rows
    return chosen


def _items(expression: str, tables: Sequence[MetadataTable]) -> Iterator[str | tuple[str, Integers]]:
    """Each name as it is, and each statement as its table's name and the rows that it chooses."""
    at, budget = 0, Budget(sum(table.rows for table in tables))
    while (gap := _GAP.match(expression, at)) and (at := gap.end()) < len(expression):
        if keyword := _KEYWORD.match(expression, at):
            statement = _Statement(expression, keyword.end(), budget)
            yield statement.read(tables)
            at = statement.at
        else:
            budget.spend(_STEPS_PER_TOKEN)
            end = expression.find(";", at) % (len(expression) + 1)  # With none left, -1 becomes the length.
            yield expression[at:end].rstrip()
            at = end


class _Truth(NamedTuple):
    """The rows for which a condition holds, and those for which it fails. A null puts a row in neither."""

    holds: Flags
    fails: Flags

    def negated(self) -> "_Truth":
        return _Truth(self.fails, self.holds)


class _Statement:
    """Reads one statement by recursive descent, and works out each part of its condition on the way."""

    def __init__(self, text: str, at: int, budget: Budget) -> None:
        self.at = at
        """Where the present token ends."""
        self._text = text
        self._budget = budget
        self._kind = self._token = ""
        self._advance()

    def read(self, tables: Sequence[MetadataTable]) -> tuple[str, Integers]:
        top = self._count() if self._take("TOP") else None
        name = self._name("a table")
        if not (found := [table for table in tables if table.name.casefold() == name.casefold()]):
            raise BadFilter(f"there is no table {name!r:.60} here; use {listed(table.name for table in tables)}")
        self._table = found[0]
        self._expect("WHERE")
        rows = np.flatnonzero(self._any_of(0).holds)
        if self._take("ORDER"):
            self._expect("BY")
            keys = [self._sort_key(rows)]
            while self._take(","):
                keys.append(self._sort_key(rows))
            rows = rows[np.lexsort(keys[::-1])]
        if self._kind != "end":
            raise self._unexpected("AND, OR, ORDER BY or the end")
        self._budget.spend(0, 10 * self._table.rows)
        return self._table.name, rows[:top]

    def _any_of(self, depth: int) -> _Truth:
        truth = self._all_of(depth)
        while self._take("OR"):
            other = self._all_of(depth)
            truth = _Truth(truth.holds | other.holds, truth.fails & other.fails)
        return truth

    def _all_of(self, depth: int) -> _Truth:
        truth = self._term(depth)
        while self._take("AND"):
            other = self._term(depth)
            truth = _Truth(truth.holds & other.holds, truth.fails | other.fails)
        return truth

    def _term(self, depth: int) -> _Truth:
        if depth > MAX_DEPTH:
            raise BadFilter(f"the filter is nested over {MAX_DEPTH} deep, which is the limit")
        self._budget.spend(_STEPS_PER_TOKEN, self._table.rows)
        if self._take("NOT"):
            return self._term(depth + 1).negated()
        if self._take("("):
            truth = self._any_of(depth + 1)
            self._expect(")")
            return truth
        if self._kind == "number" or self._keyword in TRUTHS:  # as in WHERE True, or WHERE 1 = 1
            constant = self._literal()
            return self._predicate(Column("a number", [constant]), self._table.rows)
        return self._predicate(self._column())

    def _predicate(self, column: Column, repeats: int = 1) -> _Truth:
        if self._take("IS"):
            holds = column.known if self._take("NOT") else ~column.known
            self._expect("NULL")
            return _Truth(holds.repeat(repeats), ~holds.repeat(repeats))
        is_negated = self._take("NOT")
        if self._take("IN"):
            holds = column.among(self._literals())
        elif self._take("LIKE"):
            holds = column.like(str(self._literal()), self._budget)
        elif is_negated:
            raise self._unexpected("IN or LIKE")
        elif (sign := self._keyword) in ("=", "<>", "<", "<=", ">", ">="):
            self._advance()
            is_negated, literal = sign == "<>", self._literal()
            holds = column.among([literal]) if sign in ("=", "<>") else column.ordered(sign, literal, self._budget)
        elif self._kind == "end" or sign in ("AND", "OR", "ORDER", ")"):  # A column of booleans may stand alone.
            holds = column.among([1.0])
        else:
            raise self._unexpected("a comparison, IN, LIKE or IS NULL")
        truth = _Truth(holds.repeat(repeats), (column.known & ~holds).repeat(repeats))
        return truth.negated() if is_negated else truth

    def _sort_key(self, rows: Integers) -> Integers:
        self._budget.spend(len(rows))
        ranks = self._column().ranks[rows]
        if self._take("DESC"):
            return -ranks
        self._take("ASC")
        return ranks

    def _literals(self) -> list[Key]:
        self._expect("(")
        literals = [self._literal()]
        while self._take(","):
            literals.append(self._literal())
        self._expect(")")
        return literals

    def _literal(self) -> Key:
        literal: Key
        if self._kind in ("text", "guid"):
            literal = self._token.replace("''", "'")
        elif self._kind == "number":
            literal = float(self._token)
        elif self._keyword in TRUTHS:
            literal = TRUTHS[self._keyword]
        else:
            raise self._unexpected("a number, True, False or text in single quotes")
        self._advance()
        return literal

    def _count(self) -> int | None:
        """A negative one is no limit."""
        if self._kind != "number" or not re.fullmatch(r"-?[0-9]{1,10}", self._token):
            raise self._unexpected("a whole number")
        count = int(self._token)
        self._advance()
        return None if count < 0 else count

    def _column(self) -> Column:
        name = self._name("a column")
        if self._keyword == "(":
            raise BadFilter(f"functions such as {name!r:.60} are not supported")
        return self._table.column(name)

    def _name(self, wanted: str) -> str:
        if self._kind not in ("word", "name", "quoted"):
            raise self._unexpected(wanted)
        name = self._token
        self._advance()
        return name

    def _take(self, keyword: str) -> bool:
        if is_there := self._keyword == keyword:
            self._advance()
        return is_there

    def _expect(self, keyword: str) -> None:
        if not self._take(keyword):
            raise self._unexpected(keyword)

    def _advance(self) -> None:
        self._budget.spend(_STEPS_PER_TOKEN)
        if not (match := _TOKEN.match(self._text, self.at)):
            rest = self._text[self.at :].lstrip()
            cause = "a quote is not closed" if rest[0] == "'" else f"{rest[:20]!r} cannot be read"
            raise BadFilter(f"at character {len(self._text) - len(rest) + 1} of the filter, {cause}")
        self._kind, self.at = match.lastgroup or "", match.end()
        self._token, self._start = match[self._kind], match.start(self._kind)
        word = self._token.upper() if self._kind in ("word", "sign") else ""
        self._keyword = _SYNONYMS.get(word, word)

    def _unexpected(self, wanted: str) -> BadFilter:
        found = "the end" if self._kind == "end" else repr(self._token[:40])
        return BadFilter(f"at character {self._start + 1} of the filter, {wanted} should come, not {found}")
