"""``pdc events``: events as a table, JSON or CSV. They are written a page at a time, however many there are."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import orjson

from pdc.events.event import Event
from protocol.formats.styles import opened
from protocol.text import csv_cell, printable

Records = Iterator[list[dict[str, Any]]]

_ROW = "{:>8}  {:<27}  {:<11}  {:<6}  {:>5}  {}\n"
_HEADINGS = ("number", "time", "kind", "active", "id", "station", "value", "limit", "message")


def write_events(pages: Iterable[list[Event]], style: str, output: Path | None) -> None:
    records = ([event.record() for event in page] for page in pages)
    with opened(output) as file:
        for text in {"table": _table, "json": _json, "csv": _csv}[style](records):
            file.write(text.encode())


def _table(pages: Records) -> Iterator[str]:
    heading = _ROW.format("Number", "Time", "Kind", "", "PMU", "Message")
    for page in pages:
        yield heading + "".join(map(_table_row, page))
        heading = ""
    if heading:
        yield "no events\n"


def _table_row(record: dict[str, Any]) -> str:
    turn, pmu = "began" if record["active"] else "over", "-" if record["id"] is None else record["id"]
    kind, message = printable(record["kind"]), printable(record["message"])
    return _ROW.format(record["number"], record["time"], kind, turn, pmu, message)


def _json(pages: Records) -> Iterator[str]:
    yield '{"events": ['
    for turn, page in enumerate(pages):
        yield "," * bool(turn) + ",".join(f"\n  {orjson.dumps(record).decode()}" for record in page)
    yield "\n]}\n"


def _csv(pages: Records) -> Iterator[str]:
    yield ",".join(_HEADINGS) + "\n"
    for page in pages:
        yield "".join(",".join(_cell(record[key]) for key in _HEADINGS) + "\n" for record in page)


def _cell(value: object) -> str:
    return csv_cell(value) if isinstance(value, str) else "" if value is None else str(value).lower()
