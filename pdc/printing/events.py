"""``pdc events``: events as a table, JSON or CSV. They are written a page at a time, however many there are."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import orjson

from pdc.events.event import Event
from protocol.formats.styles import opened
from protocol.text import csv_cell, printable

Pages = Iterable[list[Event]]

_ROW = "{:>8}  {:<27}  {:<11}  {:<8}  {:>5}  {}\n"
_HEADINGS = ("number", "time", "kind", "active", "id", "station", "value", "limit", "message")


def write_events(pages: Pages, style: str, output: Path | None) -> None:
    with opened(output) as file:
        for text in {"table": _table, "json": _json, "csv": _csv}[style](pages):
            file.write(text.encode())


def _table(pages: Pages) -> Iterator[str]:
    heading = _ROW.format("Number", "Time", "Kind", "", "PMU", "Message")
    for page in pages:
        yield heading + "".join(map(_table_row, page))
        heading = ""
    if heading:
        yield "no events\n"


def _table_row(event: Event) -> str:
    record = event.record()
    pmu = "-" if record["id"] is None else record["id"]
    kind, message = printable(record["kind"]), printable(record["message"])
    return _ROW.format(record["number"], record["time"], kind, event.turn, pmu, message)


def _json(pages: Pages) -> Iterator[str]:
    yield '{"events": ['
    for at, page in enumerate(pages):
        yield "," * bool(at) + ",".join(f"\n  {orjson.dumps(event.record()).decode()}" for event in page)
    yield "\n]}\n"


def _csv(pages: Pages) -> Iterator[str]:
    yield ",".join(_HEADINGS) + "\n"
    for page in pages:
        yield "".join(",".join(_cell(record[key]) for key in _HEADINGS) + "\n" for record in map(Event.record, page))


def _cell(value: object) -> str:
    return csv_cell(value) if isinstance(value, str) else "" if value is None else str(value).lower()
