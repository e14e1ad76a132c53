"""Where a command's report goes: tables or JSON, printed or in a file, or an HTML page.

Mistakes in ``--format`` and ``--output`` are found before the work. The file is opened only after it, so that a
run that fails or is interrupted leaves an older report as it was.
"""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from protocol.errors import InputError, describe
from protocol.formats import html_report
from protocol.formats.reports import Report, Tables, report_writer
from protocol.formats.styles import ReportStyle, choose


class Destination:
    """``inputs`` are the files that the command reads. With no ``pages``, it has no HTML form."""

    def __init__(
        self, style: ReportStyle | None, path: Path | None, inputs: Iterable[Path] = (), *, pages: bool = True
    ) -> None:
        self.style, self.path = style, path
        if path:
            check_writable(path, inputs)
            if not pages and is_page(None, path):
                raise InputError(f"{path}: this report has no page; name the file .json or .txt")
            if not (is_page(style, path) or style or path.suffix.lower() in (".json", ".txt")):
                raise InputError(f"{path}: name the file {'.html, ' * pages}.json or .txt, or give --format")
            if not is_page(style, path):
                choose(ReportStyle, style, path)

    def write(self, report: Report, tables: Tables, page: Callable[[], html_report.Report] | None = None) -> None:
        if page and self.path and is_page(self.style, self.path):
            page().write(self.path)
        else:
            with report_writer(self.style, self.path) as write:
                write(report, tables)


def is_page(style: str | None, path: Path) -> bool:
    named = path.suffix.lower() in (".html", ".htm")
    if named and style:
        raise InputError(f"--format {style} does not agree with the extension of {path}")
    return named


def check_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    try:
        exists = path.exists()
        if exists and any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(f"{path} is the input itself; name another file")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; name a file")
    except OSError as error:
        raise InputError(f"cannot write {path}: {describe(error)}") from None
    if not os.access(path if exists else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")
