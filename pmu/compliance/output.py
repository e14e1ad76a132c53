"""Where a report goes: tables or JSON, or an HTML page with the tables still printed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from protocol.errors import InputError
from protocol.formats import html_report
from protocol.formats.reports import Report, Tables, report_writer
from protocol.formats.styles import ReportStyle, opened

Write = Callable[[Report, Tables, Callable[[], html_report.Report]], None]


@contextmanager
def destination(style: ReportStyle | None, path: Path | None) -> Iterator[Write]:
    """The file is opened first, so that a long run does not end in a name that cannot be written."""
    suffix = path.suffix.lower() if path else ""
    if path and not style and suffix not in (".html", ".htm", ".json", ".txt"):
        raise InputError(f"{path}: name the file .html, .json or .txt, or give --format")
    if suffix not in (".html", ".htm"):
        with report_writer(style, path) as write:
            yield lambda report, tables, page: write(report, tables)
        return
    with opened(path) as file:

        def write_both(report: Report, tables: Tables, page: Callable[[], html_report.Report]) -> None:
            file.write(page().html().encode())
            with report_writer(style, None) as write:
                write(report, tables)

        yield write_both
