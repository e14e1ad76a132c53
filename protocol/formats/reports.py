"""A command's report, as JSON or as tables."""

import io
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from protocol.formats.styles import ReportStyle, choose, opened
from protocol.text import printable

Report = dict[str, Any]
Tables = Callable[[Report], Iterator[RenderableType]]

_WIDE = 200  # for a file or a pipe, where nothing should be cut


@contextmanager
def report_writer(style: ReportStyle | None, path: Path | None) -> Iterator[Callable[[Report, Tables], None]]:
    style = choose(ReportStyle, style, path)

    def write(report: Report, tables: Tables) -> None:
        if style is ReportStyle.JSON:
            file.write(json.dumps(report, indent=2).encode() + b"\n")
        elif not path and sys.stdout.isatty():
            Console().print(*tables(report), sep="\n")
        else:
            text = io.StringIO()
            Console(file=text, width=_WIDE, soft_wrap=True).print(*tables(report), sep="\n")
            file.write("".join(line.rstrip() + "\n" for line in text.getvalue().splitlines()).encode())

    with opened(path) as file:
        yield write


def text_cell(value: object, style: str = "") -> Text:
    """A device's words are never read as markup."""
    return Text(printable(str(value)), style)


def rows_table(headings: list[str], rows: list[list[Text]], left: set[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, header_style="bold")
    for heading in headings:
        table.add_column(heading, justify="left" if heading in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def facts_table(facts: dict[str, object]) -> Table:
    grid = Table.grid(padding=(0, 2))
    for name, value in facts.items():
        grid.add_row(Text(name, "bold"), text_cell(value))
    return grid
